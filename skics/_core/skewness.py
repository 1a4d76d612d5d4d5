"""How skewed an estimate is, which makes its own standard error mislead.

The skewness of a sum of z times independent errors is that of the errors times the `imbalance` of
z. The first is pooled over all rows or clusters. An estimate's own influences are no guide, because
an interval misses when the sample lacks the large cluster, and such a sample looks symmetric.
"""

from typing import NamedTuple

import numpy as np

from skics._core.arrays import Array
from skics._core.clusters import Clusters

# By Good and Turing, the share of members whose value occurs once is the chance that the next one
# has a new value. Below this, the sample has shown the outcome's tail.
_MOST_UNSEEN = 0.05


class Moments(NamedTuple):
    """For each estimate, the sums of z^2 and z^3 over members, and of those of clusters' sums."""

    squares: Array
    cubes: Array
    cluster_squares: Array
    cluster_cubes: Array


class Skewness(NamedTuple):
    """The size of the errors' skewness.

    Attributes
    ----------
    of_events : that of a row, if most members are at one end of the outcome; else 0.
    of_clusters : that of a cluster's mean residual; 0 if the outcome has only two values.
    is_tail_seen : whether the outcome has so few values that the sample shows its tail.
    """

    of_events: float = 0.0
    of_clusters: float = 0.0
    is_tail_seen: bool = False

    def of_estimates(self, moments: Moments) -> tuple[Array, Array]:
        """Return the skewness of some estimates that comes from rare events, and from a tail."""
        squares = np.maximum(moments.squares, 1e-200)
        # A column that varies within clusters has a variance that their sums do not show.
        larger = np.maximum(moments.cluster_squares, squares)
        between = self.of_clusters * np.abs(moments.cluster_cubes) / larger**1.5
        # Where the clusters' own skewness is known, the rows need only speak for the rest.
        variance = larger if self.of_clusters else squares
        within = self.of_events * np.abs(moments.cubes) / variance**1.5
        if self.is_tail_seen:
            return np.maximum(within, between), np.zeros_like(between)
        return within, between


def skewness_of(values: Array, counts: Array | None = None) -> float:
    """Return the size of the skewness of some values, each of which stands for `counts`."""
    n_members = len(values) if counts is None else counts.sum()
    mean = values.mean() if counts is None else counts @ values / n_members
    deviations = values - mean
    largest = np.abs(deviations).max()
    return float(imbalance(deviations / largest, counts) * np.sqrt(n_members)) if largest else 0.0


def skewness_of_errors(y: Array, residuals: Array, clusters: Clusters) -> Skewness:
    """Measure the errors of an outcome `y`, from its (n,) `residuals`."""
    counts, of_events = clusters.counts, rarity(y, clusters.counts)
    if np.count_nonzero(y == y.min()) + np.count_nonzero(y == y.max()) >= len(y):
        return Skewness(of_events)
    sums = clusters.sum(residuals if counts is None else residuals * counts)
    is_tail_seen = False
    if of_events:
        repeats = np.bincount(np.unique(y, return_inverse=True)[1], counts)
        is_tail_seen = bool(np.count_nonzero(repeats == 1) < _MOST_UNSEEN * repeats.sum())
    return Skewness(of_events, skewness_of(sums / clusters.n_members), is_tail_seen)


def rarity(y: Array, counts: Array | None = None) -> float:
    """Return the size of an outcome's skewness if most members are at one end of it, and else 0.

    `counts` is how many members each row stands for.
    """

    def total(is_counted: Array) -> float:
        return float(np.count_nonzero(is_counted) if counts is None else counts @ is_counted)

    low, high, n_members = y.min(), y.max(), len(y) if counts is None else counts.sum()
    if low == high or 2 * max(total(y == low), total(y == high)) <= n_members:
        return 0.0
    return skewness_of(y, counts)


def imbalance(z: Array, counts: Array | None = None) -> Array:
    """Return the skewness of the sum of z times independent errors whose own skewness is one."""
    squares = z * z if counts is None else (counts * z.T * z.T).T
    return np.abs((squares * z).sum(axis=0)) / np.maximum(squares.sum(axis=0), 1e-200) ** 1.5
