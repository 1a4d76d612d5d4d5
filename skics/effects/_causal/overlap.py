"""How much of the target an arm may have failed to sample.

An interval misses when the sample lacks the rare member with a huge weight, and that sample's own
weights look harmless. So this reads the propensities of all rows, whatever they got.

Take the rows that would weigh most in an arm, as far as the arm expects one of them. It has none in
over a third of samples. If they hold the share S of the target, and lie one standard deviation from
the rest, the arm's mean is then off by S standard deviations. With n effective clusters, its
standard error allows for a share of 1 / n, so the bias in standard errors is (S - 1 / n) sqrt(n).
"""

import numpy as np

from skics._core.arrays import Array
from skics._core.quantiles import quantile_of
from skics.effects._causal.observed import Observed


def overlap_biases(
    observed: Observed, probabilities: Array, tilt: Array, effective: Array
) -> Array:
    """Return that bias for (arms, subgroups) means, with those `effective` numbers of clusters.

    `probabilities` is (arms, n), and `tilt` is the (n,) h of the target.
    """
    clusters, biases = observed.clusters, np.zeros(effective.shape)
    # How many times each row's treatment was chosen: for each member, or once for its cluster.
    choices = clusters.members_per_row
    if clusters.is_constant_within(observed.arms.codes):
        choices = choices / clusters.n_members[clusters.codes]
    elif observed.membership.members is not None:
        members = observed.membership.members
        choices = choices / members.sizes[members.codes]
    for subgroup in range(effective.shape[1]):
        rows = np.flatnonzero((observed.subgroups.codes == subgroup) & (tilt > 0))
        h, own_choices = tilt[rows], choices[rows]
        target = observed.weights[rows] * h
        for arm, chances in enumerate(probabilities.take(rows, axis=1)):
            if (n := effective[arm, subgroup]) > 0:
                share = _share_of_the_rarest(chances / h, chances * own_choices, target)
                biases[arm, subgroup] = (share - 1 / n) * np.sqrt(n)
    return biases


def _share_of_the_rarest(order: Array, expected: Array, target: Array) -> float:
    """Return the share of the `target` in the first rows by `order`, of which one is `expected`."""
    if (total := expected.sum()) <= 1:
        return 1.0
    last = quantile_of(order, expected / total, 1 / total)
    is_before, is_tied = order < last, order == last
    of_tied = (1 - expected @ is_before) / (expected @ is_tied)
    return float((target @ is_before + of_tied * (target @ is_tied)) / target.sum())
