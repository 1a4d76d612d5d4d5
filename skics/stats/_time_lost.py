"""The time lost to events before a horizon, of which a restricted mean is nearly the mean.

Where events are rare it is zero for most rows, so few clusters inform that mean, and it is skewed.
"""

from typing import NamedTuple, Self

import numpy as np

from skics._core.arrays import Array
from skics._core.distributions import effective_count
from skics._core.skewness import Coskewness, Moments, Skewness, Values, skewness_of
from skics._core.ties import count_up_to
from skics.stats._curve_sums import Curve, Rows


class TimeLost(NamedTuple):
    """A curve's rows, with (causes, n) arrays: which had the event, and the time lost."""

    rows: Rows
    has_event: Array
    amounts: Array

    @classmethod
    def of(cls, curve: Curve, horizon: Array) -> Self:
        rows, causes = curve.rows, np.arange(1, len(curve.values) + 1)[:, None]
        has_event = (rows.causes == causes) & (rows.exit < count_up_to(curve.times, horizon))
        return cls(rows, has_event, has_event * (horizon - curve.times[rows.exit]))

    def effective_clusters(self) -> Array:
        """Return, for each cause, the effective number of clusters with events."""
        events = [np.bincount(self.rows.codes, self.rows.weights * own) for own in self.has_event]
        return effective_count(np.transpose(events))

    def by_cluster(self) -> tuple[Array, Array]:
        """Return the shares of the curve's clusters, and their (causes, clusters) mean losses."""
        codes, weights = self.rows.codes, self.rows.weights
        totals = np.bincount(codes, weights)
        sums = np.array([np.bincount(codes, weights * own) for own in self.amounts])
        return totals[totals > 0] / totals.sum(), sums[:, totals > 0] / totals[totals > 0]


def coskewness_of_areas(curves: list[TimeLost]) -> Coskewness:
    """Measure each curve's mean for each cause, whose skewness is pooled over the curves."""
    shares, losses = zip(*(one.by_cluster() for one in curves), strict=True)
    of_causes = [skewness_of(own) for own in np.hstack(losses)]
    squares = np.repeat([z @ z for z in shares], len(of_causes))
    # The causes differ in skewness, so that goes into the cubes, relative to the largest.
    largest, zeros = max(of_causes), np.zeros(len(squares))
    cubes = np.outer([z @ z**2 for z in shares], of_causes).ravel() / (largest or 1)
    errors = Skewness(largest, values=Values.TIME_LOST)
    return Coskewness.of_independent(errors, Moments(squares, cubes, zeros, zeros))
