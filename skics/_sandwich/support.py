"""How often a test with an uncorrected sandwich errs, judged from the design alone.

The sandwich is too small on average, as each cluster pulls the fit towards itself, and it is noisy
where few clusters bear on a term. Both follow from the clusters' leverages L_i. The residuals are
no guide, because they are smallest just when a test misleads.
"""

from dataclasses import dataclass

import numpy as np

from skics._core.arrays import EPS, Array, block_rows
from skics._core.clusters import Clusters
from skics._core.laws import effective_count, true_level
from skics._core.storage import storable
from skics._fitting.design import Design

# These four only decide how much is computed. `_inference.concerns` judges the result.
# A term with more effective clusters than this is not one cluster's alone.
FEW_EFFECTIVE = 6
# With no leverage above one in this many, the columns are too alike to be worth telling apart.
_MANY_EFFECTIVE = 40
# Nor are they told apart in a design of more entries than this, unless one may have few clusters.
_LARGE_DESIGN = 2e7
# Nor for their skewness, if that is below this for all.
_SLIGHT_SKEWNESS = 0.25
# The correlation of two rows of a cluster, in the working model for the noise of the sandwich.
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
    noise : the sum of the squares of the clusters' shares in its variance, which is 1 / df.
    leverage : a cluster's whole leverage per term, averaged by its partial leverage.
    shortfall : the share of its variance that the sandwich misses.
    skewness : that of its estimate.
    strata : the further share that is lost to the baselines of a Cox model's strata.
    """

    effective: Array
    noise: Array
    leverage: Array
    shortfall: Array
    skewness: Array
    strata: Array

    @classmethod
    def of_counts(cls, counts: Array) -> "Support":
        """Return that of means, each of which rests on an effective number of clusters."""
        shares, zeros = 1 / np.maximum(counts, 1), np.zeros(len(counts))
        return cls(counts, np.minimum(_UNEVEN * shares, 1), zeros, shares, zeros, zeros)

    def of_parameters(self, positions: Array) -> "Support":
        """Select some parameters, counting on through all outcomes."""
        return Support(*(values.take(positions, mode="wrap") for values in vars(self).values()))

    def error_rates(self, q: int, df: float, factor: float, power: float) -> Array:
        """Return how often 5% tests on `df` reject: of each parameter, or of q contrasts of all.

        `factor` multiplies the covariance, and `power` is that of its correction for leverage.
        """
        parts = (self.noise, self.leverage, self.shortfall, self.strata)
        noise, leverage, shortfall, strata = (part if q == 1 else part.mean() for part in parts)
        # The two sums of squares of the clusters' parts in the standardised covariance, over q.
        of_traces = np.maximum(q * leverage, noise)
        of_entries = np.maximum(np.minimum(of_traces, shortfall), noise)
        # The fit uses up as much of the df as of the variance: one in M, for a mean.
        left = np.maximum(1 - shortfall, 1e-3)
        true_df = left * (q + 1) / np.maximum(of_traces + of_entries, EPS)
        bias = factor * left ** (1 - 2 * power) * (1 - strata)
        return np.broadcast_to(true_level(q, df, true_df, bias), self.noise.shape)


def support_of(
    design: Design,
    weights: Array,
    clusters: Clusters,
    columns: Array,
    strata: Array | None = None,
    rarity: float = 0.0,
) -> Support:
    """Return the `Support` of some of the design's columns."""
    of_rows = weights * design.squared_lengths()
    whole, totals = clusters.sum(of_rows), clusters.sum(weights)
    noise = 1 / effective_count(totals**2)
    is_large = len(weights) * design.width > _LARGE_DESIGN
    is_even = max(whole.max(), noise) * (FEW_EFFECTIVE if is_large else _MANY_EFFECTIVE) <= 1
    # No column's imbalance is much above the root of a row's leverage.
    if is_even and (is_large or rarity**2 * of_rows.max() < _SLIGHT_SKEWNESS**2):
        mean = [0, noise, whole @ whole / design.rank, of_rows @ of_rows / design.rank, 0]
        parts = np.repeat(mean, design.width).reshape(len(mean), -1)
    else:
        parts = _by_column(design, weights, clusters, of_rows)
    squares, noises, leverage, shortfall, imbalance = parts[:, columns]
    lost = np.zeros(design.width) if strata is None else _lost_to(strata, design, weights, clusters)
    return Support(
        effective=np.where(squares > 0, 1 / np.maximum(squares, EPS), np.inf),
        noise=noises,
        leverage=leverage / design.rank,
        shortfall=shortfall,
        skewness=rarity * imbalance,
        strata=lost[columns],
    )


def _unit_terms(design: Design) -> Array:
    """Return the (rank, width) contrasts of theta that the parameters are, of length one."""
    terms = design.terms()
    lengths = np.linalg.norm(terms, axis=1)
    return terms.T / np.where(lengths > 0, lengths, 1)


def _by_column(design: Design, weights: Array, clusters: Clusters, of_rows: Array) -> Array:
    """Return sum(h_i^2), the noise, leverage, shortfall and `imbalance`, as a (5, width) array."""
    units = _unit_terms(design)
    coef, to_theta = design.block_basis @ units, np.linalg.pinv(units)
    whole, totals, found = clusters.sum(of_rows), clusters.sum(weights), np.zeros((7, design.width))
    for members, pieces in clusters.batches(block_rows(design.width) // 4):
        sums, moments, cubes = np.zeros(()), np.zeros(()), np.zeros(())
        for rows, present in pieces:
            partialled = design.block(rows.ravel()).times(coef).reshape(*rows.shape, -1)
            w = (weights[rows] * present)[:, None]
            sums = sums + (w @ partialled)[:, 0]
            squares = partialled * partialled
            moments = moments + np.hstack([w, w * w, w * of_rows[rows][:, None]]) @ squares
            cubes = cubes + (w * w * w @ (squares * partialled))[:, 0]
        partial, independent, own = moments.swapaxes(0, 1)
        variances = _WORKING_CORRELATION * sums**2 + (1 - _WORKING_CORRELATION) * independent
        # L_i^2 is taken as that of the cluster's mean row, and those of its rows apart.
        of_mean = ((sums @ to_theta) ** 2).sum(axis=1) / totals[members] ** 2
        of_mean *= 1 - 1 / clusters.sizes[members]
        missed = own + of_mean[:, None] * sums**2
        parts = [partial**2, variances, variances**2, whole[members, None] * partial, missed]
        parts += [cubes, independent]
        found += np.sum(parts, axis=1)
    squares, variance, spread, leverage, shortfall, cubes, independent = found
    noise = spread / np.maximum(variance**2, 1e-300)
    imbalance = np.abs(cubes) / np.maximum(independent, 1e-200) ** 1.5
    return np.array([squares, noise, leverage, shortfall, imbalance])


def _lost_to(strata: Array, design: Design, weights: Array, clusters: Clusters) -> Array:
    """Return the share of each column's variance that the strata's own means take from clusters."""
    layers = Clusters(strata)
    totals = layers.sum(weights)
    x = design.orthonormal(slice(None))
    x -= (layers.members(weights).T @ x / totals[:, None])[layers.codes]
    x = x @ np.linalg.pinv(x.T @ (x * weights[:, None]), 1e-10, hermitian=True) @ design.terms().T
    cells, codes = np.unique(clusters.codes * layers.count + layers.codes, return_inverse=True)
    sums = Clusters(codes).members(weights).T @ x
    return (1 / totals[cells % layers.count]) @ sums**2 / np.maximum(weights @ x**2, 1e-300)
