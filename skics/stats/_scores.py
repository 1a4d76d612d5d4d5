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


def centre_statistic(
    x: Array, clusters: Clusters, weights: Array, center: float, method: str
) -> float:
    """Return the z of the sign test, or of either signed-rank test; `weights` sum to one."""
    m = clusters.count
    if method == "sign":
        return standardised(m * clusters.sum(weights * signs(x, center)))
    sign, ties = signed_ties(x, center)
    if method == "weighted":
        return standardised(m * clusters.sum(weights * sign * ties.mid_ranks(weights)))
    weights = clusters.weights()
    total = (weights * sign) @ (1 + ties.among_others(clusters))
    scores = clusters.sum(weights * sign * (1 + (m - 1) * ties.pooled()))
    return standardised(scores / m, total / m)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MeanResult(TestResult):
    """A test of a mean, whose variance is taken about the null value.

    `_shares` holds the sums of W_i^2 and of W_i s_i, for the clusters' shares and scores.
    """

    _shares: tuple[float, float]

    def _limit(self, side: int, critical: Any) -> Any:
        if np.isnan(self.statistic):
            return np.nan
        # The limits are the roots d of d^2 = critical^2 sum((s_i - d W_i)^2).
        squares, cross = self._shares
        room = critical**-2.0 - squares if critical else np.inf
        if room <= 0 or np.isinf(room):
            return self.estimate + side * critical * (np.inf if critical else 0)
        reach = np.sqrt(cross**2 + room * self.standard_error**2)
        return self.estimate + (side * np.sign(critical) * reach - cross) / room


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CentreResult(TestResult):
    """A sign or signed-rank test. It keeps the data, to search for what is asked for later."""

    _x: Array
    _codes: Array
    _method: str
    _weights: Array

    @cached_property
    def estimate(self) -> float:
        """The weighted median, or for signed ranks the Hodges-Lehmann estimate."""
        clusters = Clusters(self._codes)
        if self._method == "sign":
            return float(quantile_of(self._x, self._weights, 0.5))
        return hodges_lehmann_of(self._x, clusters, self._weights) if clusters.count > 1 else np.nan

    def _limit(self, side: int, critical: Any) -> Any:
        if np.isnan(self.statistic):
            return np.nan
        # The upper limit is the lower limit of the mirrored data. Sorted rows are faster to rank.
        order = np.argsort(-side * self._x)
        x, clusters = -side * self._x[order], Clusters(self._codes[order])
        weights = self._weights[order]

        def is_accepted(center: float) -> bool:
            z = centre_statistic(x, clusters, weights, center, self._method)
            return bool(np.nan_to_num(z) <= critical)

        reach = x[-1] - x[0]
        if is_accepted(x[0] - reach):
            return side * np.inf
        if not is_accepted(x[-1] + reach):
            return -side * np.inf
        neighbours = value_neighbours if self._method == "sign" else average_neighbours
        return -side * first_step(x, neighbours, is_accepted) + 0.0
