"""Sorting, the rule for ties, and weighted mid-ranks."""

from dataclasses import dataclass

import numpy as np

from skics._core.arrays import EPS, Array
from skics._core.clusters import Clusters, stable_order

# Values may be differences of unseen, larger numbers, whose rounding errors they inherit.
_TIED = 1e-10
_ZERO = 1e-12


def is_constant(x: Array, operands: Array | float = 0.0) -> bool:
    """Tell whether values differ by rounding alone; `operands` are what they were computed from."""
    low, high = x.min(), x.max()
    return bool(high - low <= 4 * EPS * max(-low, high, np.max(operands)))


def signs(x: Array, center: float) -> Array:
    """Return the sign of ``x - center``, which is 0 where they differ by rounding alone."""
    difference = x - center
    size = np.abs(difference)
    bound = 4 * EPS * abs(center)
    if ((size > bound) & (size <= bound + _ZERO * size.max())).any():
        bound += _ZERO * np.quantile(size[size > 0], 0.9, method="lower")
    return np.sign(difference) * (size > bound)


@dataclass(frozen=True)
class Ties:
    """A sorting `order` of rows, and where each run of tied values `starts` in it."""

    order: Array
    starts: Array

    @classmethod
    def exact(cls, x: Array) -> "Ties":
        """Tie only equal values."""
        order = np.argsort(x)
        return cls(order, _starts(np.diff(x[order]) != 0))

    @classmethod
    def of(cls, x: Array, center: float = 0.0, spread: float | None = None) -> "Ties":
        """Also tie values that differ by rounding; `center` is what was subtracted to get them."""
        order = np.argsort(x)
        ordered = x[order]
        gaps, size = np.diff(ordered), np.abs(ordered)
        spread = ordered[-1] - ordered[0] if spread is None else spread
        tolerance = 4 * EPS * (size + abs(center)) + _TIED * np.minimum(size, spread)
        apart = gaps > tolerance[1:]
        starts = _starts(apart)
        if len(starts) <= np.count_nonzero(gaps):
            # A long chain of small gaps is densely packed data, not one value.
            lengths = np.diff(starts, append=len(x))
            is_wide = ordered[starts + lengths - 1] - ordered[starts] > 2 * tolerance[starts]
            starts = _starts(apart | (np.repeat(is_wide, lengths)[1:] & (gaps != 0)))
        return cls(order, starts)

    @property
    def ends(self) -> Array:
        """The last position of each run."""
        return np.append(self.starts[1:], len(self.order)) - 1

    def dense(self) -> Array:
        """Return the number of each row's run."""
        return self._to_rows(np.arange(len(self.starts)))

    def mid_ranks(self, weights: Array) -> Array:
        """Return, for each row, the weight below it plus half the weight tied with it."""
        runs = weights[self.order]
        if len(self.starts) < len(runs):
            runs = np.add.reduceat(runs, self.starts)
        return self._to_rows(np.cumsum(runs) - runs / 2)

    def within(self, clusters: Clusters) -> "Ties":
        """Return the same ties inside each cluster, cluster after cluster."""
        order = self.order[stable_order(clusters.codes[self.order])]
        is_new = (np.diff(self.dense()[order]) != 0) | (np.diff(clusters.codes[order]) != 0)
        return Ties(order, _starts(is_new))

    def among_others(self, clusters: Clusters) -> Array:
        """Return, for each row, the sum of every other cluster's own mid-distribution there."""
        place = self.within(clusters).mid_ranks(np.ones(len(self.order)))
        own = (place - clusters.starts[clusters.codes]) * clusters.weights()
        return self.mid_ranks(clusters.weights()) - own

    def pooled(self) -> Array:
        """Return the unweighted mid-distribution function at each row."""
        return self.mid_ranks(np.ones(len(self.order))) / len(self.order)

    def _to_rows(self, per_run: Array) -> Array:
        if len(per_run) < len(self.order):
            per_run = np.repeat(per_run, np.diff(self.starts, append=len(self.order)))
        result = np.empty_like(per_run)
        result[self.order] = per_run
        return result


def signed_ties(x: Array, center: float) -> tuple[Array, Ties]:
    """Return the signs of ``x - center``, and the ties among their sizes."""
    sign = signs(x, center)
    return sign, Ties.of((x - center) * sign, center, float(np.ptp(x)))


def _starts(is_new: Array) -> Array:
    return np.flatnonzero(np.concatenate([[True], is_new]))


def count_up_to(ordered: Array, points: Array) -> Array:
    """Count the sorted values at or below each point, with those above by rounding alone."""
    size = np.abs(np.where(np.isfinite(points), points, 0))
    spread = np.ptp(ordered) if len(ordered) else 0
    return np.searchsorted(
        ordered, points + 4 * EPS * size + _TIED * np.minimum(size, spread), "right"
    )
