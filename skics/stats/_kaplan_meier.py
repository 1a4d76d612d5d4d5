"""The weighted Kaplan-Meier curve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, running_sum
from skics._core.checks import check_confidence_level
from skics._core.clusters import Clusters
from skics._core.docstrings import public, shared_docs
from skics._core.plotting import axes, steps_with_band
from skics._core.results import ConfidenceInterval, critical_value, plain
from skics._core.ties import Ties, count_up_to
from skics._inputs.numeric import float_column, float_points
from skics._inputs.sample import read_sample
from skics._inputs.survival import check_events
from skics.stats._degenerate import ONE_CLUSTER, undefined

# A product of fractions that is one half may come out above it by this much.
_ROUNDING = 1e-12


@public("skics.stats")
@dataclass(frozen=True, eq=False, repr=False)
class KaplanMeierResult:
    """A survival curve, as ``kaplan_meier`` returns it. After the last time it stays level.

    Attributes
    ----------
    times : ndarray of shape (n_times,)
        The distinct times of events and of censoring, sorted.
    survival : ndarray of shape (n_times,)
        The chance of no event up to each.
    n_clusters : int
        The number of clusters.

    Examples
    --------
    >>> from skics import stats
    >>> stats.kaplan_meier([1, 2, 3], [1, 1, 0], groups=["a", "a", "b"]).median
    2.0
    """

    times: Array
    survival: Array
    n_clusters: int
    _log_errors: Array
    _n_at_risk: Array

    @property
    def median(self) -> float:
        """The first time at which survival is one half or less; infinity if it is not reached."""
        return self._first_at_half(self.survival)

    @shared_docs
    def median_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return the first times at which the curve's limits are one half or less.

        Parameters
        ----------
        {confidence_level}

        Returns
        -------
        low, high : float
            A named tuple. A limit that is not reached is infinite. The curve has no limits where
            it is 0, so if the lower one first reaches one half there, ``low`` is minus infinity.
        """
        has_band = self.survival > 0
        limits = self._limits(confidence_level)
        low, high = (self._first_at_half(np.where(has_band, limit, 1)) for limit in limits)
        return ConfidenceInterval(-np.inf if low > self.median else low, high)

    def evaluate(self, t: Data) -> Any:
        """Return the chance of no event up to some times.

        Parameters
        ----------
        t : float or array-like
            The times.

        Returns
        -------
        survival : float or ndarray, shaped as ``t``
            NaN where ``t`` is NaN.
        """
        return plain(self._at(t, self.survival, 1))

    @shared_docs
    def summary(self, times: Data = None, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate survival with its cluster-robust error and log-log limits.

        Parameters
        ----------
        times : array-like of shape (n_times,), default=None
            None means all the times of events.
        {confidence_level}

        Returns
        -------
        table : DataFrame of shape (n_times, 5)
            Columns ``estimate, std_error, ci_low, ci_high``, and ``n_at_risk``, which counts rows.
            Where the estimate is 0 or 1, the limits equal it and say nothing.
        """
        points = self.times[np.diff(self.survival, prepend=1) < 0]
        if times is not None:
            points = float_column(np.atleast_1d(times), "times", "Pass finite times.")
        low, high = self._limits(confidence_level)
        columns = {
            "estimate": self._at(points, self.survival, 1),
            "std_error": self._at(points, self.survival * self._log_errors, 0),
            "ci_low": self._at(points, low, 1),
            "ci_high": self._at(points, high, 1),
            "n_at_risk": np.append(0, self._n_at_risk[::-1])[
                count_up_to(-self.times[::-1], -points)
            ],
        }
        return pd.DataFrame(columns, index=pd.Index(points, name="time"))

    @shared_docs
    def plot(
        self, ax: Any = None, *, confidence_level: float | None = 0.95, **line_style: Any
    ) -> list[Any]:
        """Draw the curve as steps, over its pointwise confidence band.

        Parameters
        ----------
        {step_options}
        """
        band = None if confidence_level is None else self._limits(confidence_level)
        ax = axes(ax)
        start = self.times[0] / 1.1 if ax.get_xscale() == "log" else min(self.times[0], 0)
        x, y = np.append(start, self.times), np.append(1, self.survival)
        lines = steps_with_band(ax, x, y, self.times, band, line_style)
        ax.set(xlabel="Time", ylabel="Share with no event", ylim=(0, 1.02))
        return lines

    def _at(self, t: Data, values: Array, before: float) -> Array:
        points = float_points(t, "t")
        found = np.append(before, values)[count_up_to(self.times, points)]
        return np.where(np.isnan(points), np.nan, found)

    def _limits(self, confidence_level: float) -> tuple[Array, Array]:
        critical = critical_value((1 + check_confidence_level(confidence_level)) / 2)
        is_inside = (self.survival > 0) & (self.survival < 1)
        hazard = -np.log(np.where(is_inside, self.survival, 0.5))
        with np.errstate(over="ignore"):
            factor = np.exp(critical * self._log_errors / hazard)
        return self.survival**factor, self.survival ** (1 / factor)

    def _first_at_half(self, values: Array) -> float:
        if np.isnan(values).any():
            return np.nan
        return float(np.append(self.times[values <= 0.5 + _ROUNDING], np.inf)[0])

    def __repr__(self) -> str:
        return f"KaplanMeierResult(median={self.median:.4g}, n_clusters={self.n_clusters})"


@shared_docs
def kaplan_meier(
    time: Data, event: Data, *, groups: Data, weighting: str = "cluster", nan_policy: str = "raise"
) -> KaplanMeierResult:
    """Estimate the survival curve of a typical member of a typical cluster.

    Censoring must be independent of the event.

    Parameters
    ----------
    {time_and_event}
    {summary_options}

    Returns
    -------
    result : KaplanMeierResult
        With ``summary``, ``evaluate``, ``median`` and ``plot``.

    Examples
    --------
    >>> from skics import stats
    >>> stats.kaplan_meier([1, 2, 3], [1, 1, 0], groups=["a", "a", "b"]).survival
    array([0.75, 0.5 , 0.5 ])
    """
    sample = read_sample(groups, nan_policy, time=time, event=event)
    check_events(sample.columns[1], "event")
    weights = sample.weights(weighting)
    rows = np.flatnonzero(weights)
    ties = Ties.of(sample.x[rows])
    rows = rows[ties.order]
    weights, is_event = weights[rows], sample.columns[1][rows]
    at_risk = _from_the_end(weights)[ties.starts]
    events = np.add.reduceat(weights * is_event, ties.starts)
    left = np.append(at_risk[1:], 0) + np.add.reduceat(weights * (1 - is_event), ties.starts)
    survival = np.cumprod(np.where(events > 0, left / at_risk, 1))
    if sample.clusters.count < 2:
        errors = np.full(len(survival), undefined(ONE_CLUSTER, "The standard error"))
    else:
        left = np.where(left > 0, left, np.inf)  # the curve is zero there, whatever the weights
        greenwood = np.cumsum(events / (at_risk * left))
        time_of_row = np.repeat(np.arange(len(left)), np.diff(ties.starts, append=len(rows)))
        own = weights * (is_event / left[time_of_row] - greenwood[time_of_row])
        errors = _log_errors(
            Clusters(sample.clusters.codes[rows]), weights, own, greenwood, ties.ends
        )
    times = sample.x[rows[ties.starts]]
    return KaplanMeierResult(
        times, survival, sample.clusters.count, errors, len(rows) - ties.starts
    )


def _log_errors(
    clusters: Clusters, weights: Array, own: Array, greenwood: Array, ends: Array
) -> Array:
    """Return the error of log survival at the `ends` of ties, from rows in order of time.

    A cluster's influence is a - b C, where a sums `own` over its rows that have left, b is its
    weight still at risk, and C is `greenwood`. Each row changes one cluster's a^2, ab and b^2.
    """
    a = _within(clusters, own)
    b = clusters.sum(weights)[clusters.codes] - _within(clusters, weights)
    a_before, b_before = a - own, b + weights
    squares = running_sum(a**2 - a_before**2)[ends]
    # These two end at zero, so summing from the end keeps the tail accurate.
    products = np.append(_from_the_end(a_before * b_before - a * b), 0)[ends + 1]
    at_risk = np.append(_from_the_end(b_before**2 - b**2), 0)[ends + 1]
    return np.sqrt(np.maximum(squares - 2 * greenwood * products + greenwood**2 * at_risk, 0))


def _within(clusters: Clusters, values: Array) -> Array:
    """Return the running sum of each row's own cluster."""
    return pd.Series(values).groupby(clusters.codes).cumsum().to_numpy()


def _from_the_end(values: Array) -> Array:
    return running_sum(values[::-1])[::-1]
