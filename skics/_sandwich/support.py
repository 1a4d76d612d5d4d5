"""How often a test with an uncorrected sandwich errs, judged from the design alone.

The sandwich is too small on average, as each cluster pulls the fit towards itself, and it is noisy
where few clusters inform a term. Both follow from the clusters' leverages L_i. The residuals are
no guide, because they are smallest just when a test misleads.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skics._core.arrays import EPS, Array, block_rows
from skics._core.clusters import Clusters
from skics._core.distributions import effective_count, type_one_error
from skics._core.skewness import Moments, Skewness
from skics._core.storage import storable
from skics._fitting.design import Design

# These five only decide how much is computed. `_inference.concerns` judges the result.
# A term with more effective clusters than this is not one cluster's alone.
FEW_EFFECTIVE = 6
# With no leverage above one in this many, the columns are too alike to be worth telling apart.
_MANY_EFFECTIVE = 40
# Nor are they told apart in a design of more entries than this, unless one may have few clusters.
_LARGE_DESIGN = 2e7
# Nor for their skewness, if that is below this for all.
_SLIGHT_SKEWNESS = 0.25
# Leverages below this need not be known exactly.
_NEGLIGIBLE_LEVERAGE = 0.01
# The correlation of two rows of a cluster, in the working model for the variance of the sandwich.
_WORKING_CORRELATION = 0.5


# Without a design to judge from, the clusters' variances are taken to differ as they usually do,
# which makes a sandwich this many times as noisy.
_UNEVEN = 1.5


@storable("support")
@dataclass(frozen=True)
class Support:
    """What the design says of the sandwich of each of an outcome's parameters.

    Attributes
    ----------
    effective : the effective number of clusters, 1 / sum(h_i^2) for partial leverages h_i. It is
        infinite where it is surely not few.
    inverse_df : the sum of the squares of the clusters' shares in its variance, which is 1 / df.
    leverage : a cluster's whole leverage per term, averaged by its partial leverage.
    shortfall : the share of its variance that the sandwich misses.
    skewness : that of its estimate, from rare events.
    strata : the further share that is lost to the baselines of a Cox model's strata.
    long_tail : the skewness of its estimate, from that of the clusters' mean residuals.
    rarity : the skewness of one row's events.
    """

    effective: Array
    inverse_df: Array
    leverage: Array
    shortfall: Array
    skewness: Array
    strata: Array
    long_tail: Array
    rarity: Array

    @classmethod
    def of_means(cls, effective: Array) -> "Support":
        """Return that of means, each of which rests on an effective number of clusters."""
        shares, zeros = 1 / np.maximum(effective, 1), np.zeros(len(effective))
        return cls(
            effective, np.minimum(_UNEVEN * shares, 1), zeros, shares, zeros, zeros, zeros, zeros
        )

    def of_parameters(self, positions: Array) -> "Support":
        """Select some parameters, counting on through all outcomes."""
        return Support(*(values.take(positions, mode="wrap") for values in vars(self).values()))

    def error_rates(self, q: int, df: float, factor: float, power: float) -> Array:
        """Return how often 5% tests on `df` reject: of each parameter, or of q contrasts of all.

        `factor` multiplies the covariance, and `power` is that of its correction for leverage.
        """
        parts = (self.inverse_df, self.leverage, self.shortfall, self.strata)
        inverse_df, leverage, shortfall, strata = (
            part if q == 1 else part.mean() for part in parts
        )
        # The two sums of squares of the clusters' parts in the standardised covariance, over q.
        of_traces = np.maximum(q * leverage, inverse_df)
        of_entries = np.maximum(np.minimum(of_traces, shortfall), inverse_df)
        # The fit uses up as much of the df as of the variance: one in M, for a mean.
        left = np.maximum(1 - shortfall, 1e-3)
        true_df = left * (q + 1) / np.maximum(of_traces + of_entries, EPS)
        bias = factor * left ** (1 - 2 * power) * (1 - strata)
        return np.broadcast_to(type_one_error(q, df, true_df, bias), self.inverse_df.shape)


class _Measures(NamedTuple):
    """Sums over clusters, one for each column, from which its `Support` follows."""

    squared_leverages: Array
    inverse_df: Array
    leverage: Array
    shortfall: Array
    moments: Moments


def support_of(
    design: Design,
    weights: Array,
    clusters: Clusters,
    columns: Array,
    strata: Array | None = None,
    skewness: Skewness | None = None,
) -> Support:
    """Return the `Support` of some of the design's columns."""
    of_rows = _leverages(design, weights, clusters)
    whole, totals = clusters.sum(of_rows), clusters.sum(weights)
    inverse_df = 1 / effective_count(totals**2)
    is_large = len(weights) * design.width > _LARGE_DESIGN
    is_even = max(whole.max(), inverse_df) * (FEW_EFFECTIVE if is_large else _MANY_EFFECTIVE) <= 1
    # No column's imbalance is much above the root of a row's leverage, or of a cluster's.
    skewness = skewness or Skewness()
    most_skewness = max(
        skewness.of_events * np.sqrt(of_rows.max()), skewness.of_clusters * np.sqrt(whole.max())
    )
    if is_even and (is_large or most_skewness < _SLIGHT_SKEWNESS):
        typical = [0, inverse_df, whole @ whole / design.rank, of_rows @ of_rows / design.rank]
        squares, inverse_dfs, leverage, shortfall = np.outer(typical, np.ones(design.width))
        measures = _Measures(squares, inverse_dfs, leverage, shortfall, Moments(*[squares] * 4))
    else:
        measures = _by_column(design, weights, clusters, of_rows)
    squares = measures.squared_leverages[columns]
    from_events, from_tail = skewness.of_estimates(measures.moments)
    lost = np.zeros(design.width) if strata is None else _lost_to(strata, design, weights, clusters)
    return Support(
        effective=np.where(squares > 0, 1 / np.maximum(squares, EPS), np.inf),
        inverse_df=measures.inverse_df[columns],
        leverage=measures.leverage[columns] / design.rank,
        shortfall=measures.shortfall[columns],
        skewness=from_events[columns],
        strata=lost[columns],
        long_tail=from_tail[columns],
        rarity=np.full(len(squares), skewness.of_events),
    )


def _leverages(design: Design, weights: Array, clusters: Clusters) -> Array:
    """Return the rows' leverages, or a cheaper bound on them if even that is negligible."""
    if design.rank < _NEGLIGIBLE_LEVERAGE * clusters.count and not design.is_sparse:
        bounds = weights * design.bounds_on_squared_lengths()
        if clusters.sum(bounds).max() < _NEGLIGIBLE_LEVERAGE:
            return bounds
    return weights * design.squared_lengths()


def _unit_terms(design: Design) -> Array:
    """Return the (rank, width) contrasts of theta that the parameters are, of length one."""
    terms = design.terms()
    lengths = np.linalg.norm(terms, axis=1)
    return terms.T / np.where(lengths > 0, lengths, 1)


def _by_column(design: Design, weights: Array, clusters: Clusters, of_rows: Array) -> _Measures:
    """Measure each column, after taking out of it what the others explain."""
    width, units = design.width, _unit_terms(design)
    coef = design.block_basis @ units
    whole, totals = clusters.sum(of_rows), clusters.sum(weights)
    counts = clusters.counts
    of_members = of_rows if counts is None else of_rows / counts
    over_rows, over_clusters = np.zeros((2, width)), np.zeros((8, width))

    def moments_of(rows: Array) -> Array:
        partialled = np.ascontiguousarray(design.block(rows).times(coef).T)
        moments = np.empty((3, width, len(rows)))
        np.multiply(partialled, weights[rows], out=moments[0])
        np.multiply(moments[0], partialled, out=moments[1])
        # A row that counts several members has their sum of squares, and of cubes.
        of_member = moments[0] if counts is None else moments[0] / counts[rows]
        np.multiply(moments[0], of_member, out=moments[2])
        over_rows[0] += moments[1] @ of_members[rows]
        over_rows[1] += np.einsum("pn,pn->p", moments[2], of_member)
        return moments.reshape(3 * width, -1)

    to_theta = np.linalg.pinv(units).T if design.rank < width else np.linalg.inv(units).T
    for members, moments in clusters.sums_in_blocks(moments_of, block_rows(width) // 4):
        sums, partial_leverage, independent = moments.reshape(3, width, -1)
        squared_sums = sums * sums
        variances = _WORKING_CORRELATION * squared_sums + (1 - _WORKING_CORRELATION) * independent
        # L_i^2 is taken as that of the cluster's mean row, and those of its rows apart.
        of_mean = ((to_theta @ sums) ** 2).sum(axis=0) / totals[members] ** 2
        of_mean *= 1 - 1 / clusters.n_members[members]
        over_clusters += [
            np.einsum("pm,pm->p", partial_leverage, partial_leverage),
            variances.sum(axis=1),
            np.einsum("pm,pm->p", variances, variances),
            partial_leverage @ whole[members],
            squared_sums @ of_mean,
            independent.sum(axis=1),
            squared_sums.sum(axis=1),
            np.einsum("pm,pm->p", squared_sums, sums),
        ]
    squares, variance, squared_variances, leverage, of_means, independent = over_clusters[:6]
    between, cubed_sums = over_clusters[6:]
    of_own_rows, cubes = over_rows
    return _Measures(
        squared_leverages=squares,
        inverse_df=squared_variances / np.maximum(variance**2, 1e-300),
        leverage=leverage,
        shortfall=of_own_rows + of_means,
        moments=Moments(independent, cubes, between, cubed_sums),
    )


def _lost_to(strata: Array, design: Design, weights: Array, clusters: Clusters) -> Array:
    """Return the share of each column's variance that the strata's own means take from clusters."""
    layers = Clusters(strata)
    totals = layers.sum(weights)
    x = design.orthonormal(slice(None))
    x -= (layers.summing(weights) @ x / totals[:, None])[layers.codes]
    x = x @ np.linalg.pinv(x.T @ (x * weights[:, None]), 1e-10, hermitian=True) @ design.terms().T
    cells, codes = np.unique(clusters.codes * layers.count + layers.codes, return_inverse=True)
    sums = Clusters(codes).summing(weights) @ x
    return (1 / totals[cells % layers.count]) @ sums**2 / np.maximum(weights @ x**2, 1e-300)
