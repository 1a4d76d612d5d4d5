"""Score tests of a centre, and the intervals that come from inverting them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from skics._core.arrays import Array
from skics._core.clusters import Clusters
from skics._core.results import TestResult
from skics._core.ties import signed_ties, signs
from skics.stats._hodges_lehmann import hodges_lehmann_of
from skics.stats._quantiles import quantile_of
from skics.stats._search import average_neighbours, first_step, value_neighbours


def standardised(scores: Array, total: float | None = None) -> float:
    """Return the sum of cluster scores (or `total`) over their length; NaN if all are zero."""
    length = float(np.linalg.norm(scores))
    # Rank scores are of order one, so this is far below any that is not zero.
    if length <= 1e-13 * np.sqrt(len(scores)):
        return np.nan
    return float(scores.sum() if total is None else total) / length


def centre_statistic(x: Array, clusters: Clusters, center: float, method: str) -> float:
    """Return the z of the sign test, or of either signed-rank test."""
    if method == "sign":
        return standardised(clusters.mean(signs(x, center)))
    (sign, ties), weights, m = signed_ties(x, center), clusters.weights(), clusters.count
    if method == "weighted":
        return standardised(clusters.sum(sign * ties.mid_ranks(weights)) / (m * clusters.sizes))
    total = (weights * sign) @ (1 + ties.among_others(clusters))
    scores = clusters.sum(weights * sign * (1 + (m - 1) * ties.pooled()))
    return standardised(scores / m, total / m)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MeanResult(TestResult):
    """A test of a mean, whose variance is taken about the null value."""

    def _limit(self, side: int, critical: Any) -> Any:
        if np.isnan(self.statistic):
            return np.nan
        # |z| never exceeds the root of the number of clusters.
        room = 1 - critical**2 / self.n_clusters
        margin = critical * (self.standard_error / np.sqrt(room) if room > 0 else np.inf)
        return self.estimate + side * margin


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CentreResult(TestResult):
    """A sign or signed-rank test. It keeps the data, to search for what is asked for later."""

    _x: Array
    _codes: Array
    _method: str

    @cached_property
    def estimate(self) -> float:
        """The weighted median, or for signed ranks the Hodges-Lehmann estimate."""
        clusters = Clusters(self._codes)
        if self._method == "sign":
            return float(quantile_of(self._x, clusters.weights(), 0.5))
        return hodges_lehmann_of(self._x, clusters) if clusters.count > 1 else np.nan

    def _limit(self, side: int, critical: Any) -> Any:
        if np.isnan(self.statistic):
            return np.nan
        # The upper limit is the lower limit of the mirrored data. Sorted rows are faster to rank.
        order = np.argsort(-side * self._x)
        x, clusters = -side * self._x[order], Clusters(self._codes[order])

        def is_accepted(center: float) -> bool:
            z = centre_statistic(x, clusters, center, self._method)
            return bool(np.nan_to_num(z) <= critical)

        reach = x[-1] - x[0]
        if is_accepted(x[0] - reach):
            return side * np.inf
        if not is_accepted(x[-1] + reach):
            return -side * np.inf
        neighbours = value_neighbours if self._method == "sign" else average_neighbours
        return -side * first_step(x, neighbours, is_accepted) + 0.0
