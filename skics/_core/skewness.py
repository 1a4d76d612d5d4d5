"""How skewed an estimate is, which makes its own standard error mislead.

The skewness of a sum of z times independent errors is that of the errors times the `imbalance` of
z. The first is pooled over all rows or clusters. An estimate's own influences are no guide, because
an interval misses when the sample lacks the large cluster, and such a sample looks symmetric.
"""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from skics._core.arrays import Array
from skics._core.clusters import Clusters
from skics._core.storage import storable

# By Good and Turing, the share of members whose value occurs once is the chance that the next one
# has a new value. Below this, the sample has shown the outcome's tail.
_MOST_UNSEEN = 0.05
# The skewness of a normal sample is beyond this many standard errors in one sample of a hundred.
_EVIDENT = 2.58
# Events with this skewness, a risk of 15%, are rare: they make up most of a sandwich.
RARE = 2
# No estimate is warned of below this skewness, so less need not be known well.
SLIGHT = 0.25


@storable("outcome values")
class Values(Enum):
    """What an outcome's values are like, which decides what can be done about its skewness."""

    BINARY = "binary"
    POSITIVE = "positive"
    RELATIVE = "relative"  # positive, with errors that a model takes as shares of the mean
    QUANTILE = "quantile"  # whether each lies beyond a fitted quantile
    RATES = "rates"
    TIME_LOST = "time lost"
    OTHER = "other"


class Moments(NamedTuple):
    """For each estimate, the sums of z^2 and z^3 over members, and of those of clusters' sums."""

    squares: Array
    cubes: Array
    cluster_squares: Array
    cluster_cubes: Array


@storable("skewness")
class Skewness(NamedTuple):
    """The size of the errors' skewness.

    Attributes
    ----------
    of_events : that of a row, if most members are at one end of the outcome; else 0.
    of_clusters : that of a cluster's mean residual; 0 if the outcome has only two values.
    is_tail_seen : whether the outcome has so few values that the sample shows its tail.
    n_clusters_with_events : how many have a member who is not at that end.
    of_members : that of a member's residual, if `of_events` is 0 and chance does not explain it.
    """

    of_events: float = 0.0
    of_clusters: float = 0.0
    is_tail_seen: bool = False
    n_clusters_with_events: float = np.inf
    values: Values = Values.BINARY
    of_members: float = 0.0

    @classmethod
    def worst_of(cls, outcomes: Sequence["Skewness"]) -> "Skewness":
        """Return one that speaks for several outcomes."""
        values = {one.values for one in outcomes}
        return cls(
            of_events=max(one.of_events for one in outcomes),
            of_clusters=max(one.of_clusters for one in outcomes),
            is_tail_seen=all(one.is_tail_seen for one in outcomes),
            n_clusters_with_events=min(one.n_clusters_with_events for one in outcomes),
            values=values.pop() if len(values) == 1 else Values.OTHER,
            of_members=max(one.of_members for one in outcomes),
        )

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
        # The clusters' sums of z vanish for a contrast within them, but its rows may be lopsided.
        of_rows = self.of_members * np.abs(moments.cubes) / larger**1.5
        return within, np.maximum(between, of_rows)


@storable("coskewness")
class Coskewness(NamedTuple):
    """The skewness of the `errors`, and the `Moments` of n estimates two at a time.

    Attributes
    ----------
    squares, cubes : (n, n) the sums of z_a z_b and of z_a^2 z_b over members.
    cluster_squares, cluster_cubes : the same of the clusters' sums.
    """

    errors: Skewness
    squares: Array
    cubes: Array
    cluster_squares: Array
    cluster_cubes: Array

    @classmethod
    def of_independent(cls, errors: Skewness, moments: Moments) -> "Coskewness":
        """Return that of estimates which rest on different rows."""
        return cls(errors, *map(np.diag, moments))

    def of_combinations(self, weights: Array) -> tuple[Array, Array]:
        """Return `Skewness.of_estimates` for (k, n) combinations c.

            sum (c'z)^3 = 3 sum_ab c_a^2 c_b sum z_a^2 z_b - 2 sum_a c_a^3 sum z_a^3.

        That is exact for two estimates, and for more unless three of them rest on the same rows.
        """

        def squared(sums: Array) -> Array:
            return np.einsum("ka,ka->k", weights @ sums, weights)

        def cubed(sums: Array) -> Array:
            of_pairs = np.einsum("ka,ka->k", weights**2 @ sums, weights)
            return 3 * of_pairs - 2 * weights**3 @ sums.diagonal()

        of_members = squared(self.squares), cubed(self.cubes)
        of_clusters = squared(self.cluster_squares), cubed(self.cluster_cubes)
        return self.errors.of_estimates(Moments(*of_members, *of_clusters))


def skewness_of(values: Array, counts: Array | None = None) -> float:
    """Return the size of the skewness of some values, each of which stands for `counts`."""
    n_members = len(values) if counts is None else counts.sum()
    mean = values.mean() if counts is None else counts @ values / n_members
    deviations = values - mean
    if not (largest := max(deviations.max(), -deviations.min())):
        return 0.0
    deviations /= largest
    return float(imbalance(deviations, counts) * np.sqrt(n_members))


def skewness_of_events(y: Array, clusters: Clusters) -> Skewness:
    """Measure an outcome `y` by the members who are not at its commoner end."""
    is_event = _events(y, clusters.counts)
    if is_event is None:
        return Skewness()
    n_clusters = np.count_nonzero(np.bincount(clusters.codes[is_event]))
    return Skewness(skewness_of(y, clusters.counts), n_clusters_with_events=float(n_clusters))


def skewness_of_errors(
    y: Array, residuals: Array, clusters: Clusters, offset: float = 0.0
) -> Skewness:
    """Measure the errors of an outcome, which is `y` plus `offset`, from its (n,) `residuals`."""
    counts, events, low = clusters.counts, skewness_of_events(y, clusters), y.min()
    if np.count_nonzero(y == low) + np.count_nonzero(y == y.max()) >= len(y):
        return events
    sums = clusters.sum(residuals if counts is None else residuals * counts)
    values = Values.POSITIVE if low + offset > 0 else Values.OTHER
    found = events._replace(of_clusters=skewness_of(sums / clusters.n_members), values=values)
    if events.of_events:
        repeats = np.bincount(np.unique(y, return_inverse=True)[1], counts)
        is_tail_seen = bool(np.count_nonzero(repeats == 1) < _MOST_UNSEEN * repeats.sum())
        return found._replace(is_tail_seen=is_tail_seen)
    if _is_evident(of_members := skewness_of(residuals, counts), clusters.n_members.sum()):
        return found._replace(of_members=of_members)
    # A few clusters often look skewed by chance, but then their members do not.
    is_chance = found.of_clusters > SLIGHT and not _is_evident(found.of_clusters, clusters.count)
    return found._replace(of_clusters=0.0) if is_chance else found


def _is_evident(skewness: float, n: float) -> bool:
    """Tell whether n normal values would seldom be so skewed."""
    standard_error = np.sqrt(6 * max(n - 2, 0) / ((n + 1) * (n + 3)))
    return bool(skewness > _EVIDENT * standard_error)


def rarity(y: Array) -> float:
    """Return the size of an outcome's skewness if most rows are at one end of it, and else 0."""
    return 0.0 if _events(y, None) is None else skewness_of(y)


def _events(y: Array, counts: Array | None) -> Array | None:
    """Tell which rows are not at the end of an outcome where most members are, if there is one."""
    low, high, n_members = y.min(), y.max(), len(y) if counts is None else counts.sum()
    for end in (low, high) if low < high else ():
        is_event = y != end
        if 2 * (np.count_nonzero(is_event) if counts is None else counts @ is_event) < n_members:
            return is_event
    return None


def imbalance(z: Array, counts: Array | None = None) -> Array:
    """Return the skewness of the sum of z times independent errors whose own skewness is one."""
    counted = z if counts is None else (counts * z.T).T
    squares, cubes = np.einsum("n...,n...", counted, z), np.einsum("n...,n...,n...", counted, z, z)
    return np.abs(cubes) / np.maximum(squares, 1e-200) ** 1.5
