"""Curves over time, as the functions for times to an event return them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.checks import check_confidence_level, check_flag, check_number, check_option
from skics._core.description import Description
from skics._core.docstrings import public, shared_docs
from skics._core.messages import Phrase
from skics._core.results import ConfidenceInterval, plain, table_to_plain
from skics._core.storage import Stored
from skics._core.ties import count_up_to
from skics._display.curve_plot import CurveAxes, Drawn, draw_curves
from skics._display.report import Report
from skics._display.text import NOT_REACHED, estimate_texts, median_texts
from skics._estimates.estimates import Estimates, check_size
from skics._estimates.levels import Level, Role, labelled, level_of_times, product_index
from skics._inference.advice import warn_about
from skics._inference.concerns import LEAST_DF, Evidence
from skics._inference.df_rules import Fixed, Satterthwaite
from skics._inference.engine import Inference, inference_on_means
from skics._inference.influences import InfluenceCovariance
from skics._inference.scales import IDENTITY, LOG, LOG_LOG, LOGIT, Scale
from skics._inference.shares import WeightedMeans
from skics._inputs.numeric import float_column, float_points, read_times
from skics._sandwich.support import Support
from skics._sandwich.types import COV_TYPES
from skics.stats._curve_sums import Curve
from skics.stats._time_lost import TimeLost, coskewness_of_areas

# A product of fractions that is one half may come out above it by this much.
_ROUNDING = 1e-12


Levels = list[tuple[str, list[Any]]]


class Kind(NamedTuple):
    """A curve's name, the scale of its limits, its value before any event, and its area's name."""

    quantity: str
    scale: Scale
    start: float
    area: str | None


KINDS = {
    "survival": Kind("Survival", LOG_LOG, 1.0, "Restricted mean"),
    "incidence": Kind("Cumulative incidence", LOGIT, 0.0, "Mean time lost"),
    "hazard": Kind("Cumulative hazard", LOG, 0.0, None),
    "count": Kind("Mean count", LOG, 0.0, None),
}


@public("skics.stats")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurveResult(Stored):
    """A curve for each level of ``by`` and each cause. After its last time, a curve stays level.

    Attributes
    ----------
    n_clusters : int
        The number of clusters.

    Examples
    --------
    >>> from skics import stats
    >>> stats.nelson_aalen([1, 2, 3], [1, 1, 0], groups=["a", "a", "b"]).evaluate(1)
    0.25
    """

    n_clusters: int
    _kind: str
    _cov_type: str
    _by: Levels  # empty, or the one index level
    _causes: Levels
    _curves: list[Curve]
    _description: Description

    @property
    def times(self) -> Array:
        """The distinct times of events and of censoring, sorted, of shape (n_times,)."""
        return np.unique(np.concatenate([curve.times for curve in self._curves]))

    def evaluate(self, t: Data) -> Any:
        """Return the curves' values at some times.

        Parameters
        ----------
        t : float or array-like
            The times.

        Returns
        -------
        values : float or ndarray of shape ([n_levels,] [n_causes,] ...)
            NaN where ``t`` is NaN.
        """
        points, start = float_points(t, "t"), KINDS[self._kind].start
        values = [curve.look_up(curve.values, points, start) for curve in self._curves]
        shape = [len(labels) for _, labels in self._by + self._causes]
        return plain(np.where(np.isnan(points), np.nan, values).reshape((*shape, *points.shape)))

    @shared_docs
    def summary(self, times: Data = None, confidence_level: float = 0.95) -> pd.DataFrame:
        """Tabulate the curves with their standard errors and pointwise confidence intervals.

        Parameters
        ----------
        times : array-like of shape (n_times,), default=None
            None means all the times of each curve's events. Times that you choose get a warning if
            too few clusters are then at risk.
        {confidence_level}

        Returns
        -------
        table : DataFrame of shape (n_rows, 5)
            Columns ``estimate, std_error, ci_low, ci_high``, and ``n_at_risk``, a plain count.
            The index is any ``by``, any cause, and the time.
        """
        tables, start = [], KINDS[self._kind].start
        all_effective, all_df = [np.empty(0)], [np.empty(0)]
        for curve in self._curves:
            if times is None:
                points = curve.times[np.diff(curve.values, prepend=start).any(axis=0)]
            else:
                points = float_column(np.atleast_1d(times), "times", "Pass finite times.")
            values, errors, effective_clusters, df, (low, high) = self._at_points(
                curve, points, confidence_level
            )
            if times is not None:  # every whole curve ends with few at risk
                all_effective.append(effective_clusters[errors > 0])
                all_df.append(df[errors > 0])
            columns = {"estimate": values, "std_error": errors, "ci_low": low, "ci_high": high}
            columns["n_at_risk"] = np.tile(_n_at_risk(curve, points), len(values))
            index = product_index([*self._causes, ("time", points)])
            tables.append(pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index))
        self._warn_of_concerns(np.concatenate(all_effective), np.concatenate(all_df))
        return (
            pd.concat(tables, keys=self._by[0][1], names=[self._by[0][0]])
            if self._by
            else tables[0]
        )

    def at(self, times: Data) -> Estimates:
        """Estimate the curves at some times, so that they can be compared.

        Parameters
        ----------
        times : float or array-like of shape (n_times,)
            A time beyond a curve's follow-up gives NaN, unless all its members had an event.

        Returns
        -------
        estimates : Estimates
            The index is any ``by``, any cause, and the time. Curves that share clusters are
            correlated.
        """
        points, kind = read_times(times), KINDS[self._kind]
        each = [self._values_at(curve, points) for curve in self._curves]
        values, errors, effective_clusters = (np.array(part) for part in zip(*each, strict=True))
        for curve, some in zip(self._curves, values, strict=True):
            some[:, self._is_unknown(curve, points)] = np.nan

        def time_weights(curve: Curve) -> Any:
            return (np.arange(len(curve.times)) == k - 1 for k in count_up_to(curve.times, points))

        levels = [*self._index_levels(), level_of_times(points.tolist())]
        is_origin = np.array([_is_origin(curve, points) for curve in self._curves])
        inference = self._inference(time_weights, effective_clusters, is_sure=errors == 0)
        # At its origin a curve is known exactly, however few the clusters.
        is_exact = np.broadcast_to(is_origin[:, None], values.shape).ravel()
        effective_clusters = np.where(is_exact, np.inf, inference.effective_clusters)
        inference = replace(inference, effective_clusters=effective_clusters)
        return self._estimates(kind.quantity, values, inference, levels, kind.scale)

    def restricted_mean(self, horizon: float) -> Estimates:
        """Estimate the area under each curve from time 0; not for a hazard or a mean count.

        Parameters
        ----------
        horizon : float
            Where the area ends. It must lie within the follow-up of each curve that ends in
            censoring.

        Returns
        -------
        estimates : Estimates
            The mean time without the event, or for an incidence the mean time lost to each cause.
            The index is any ``by`` and any cause, or else the horizon.
        """
        kind, end = KINDS[self._kind], np.array([check_number("horizon", horizon, 0)])
        if kind.area is None or min(curve.times[0] for curve in self._curves) < 0:
            raise ValueError(
                "A restricted mean needs kaplan_meier or cumulative_incidence, from time 0."
            )
        if short := [curve for curve in self._curves if self._is_unknown(curve, end)]:
            # All its digits, as a rounded limit might be beyond the follow-up too.
            last = np.format_float_positional(min(curve.times[-1] for curve in short), trim="-")
            raise ValueError(
                f"horizon={horizon:g} is beyond the follow-up of a curve. Use at most {last}."
            )

        def time_weights(curve: Curve) -> list[Array]:
            return [np.diff(np.minimum(curve.times, end), append=end)]

        first = [min(curve.times[0], horizon) * kind.start for curve in self._curves]
        areas = [
            a + curve.values @ time_weights(curve)[0]
            for a, curve in zip(first, self._curves, strict=True)
        ]
        followed = np.array([self._effective_followed(curve, end) for curve in self._curves])
        levels = self._index_levels() or [Level("horizon", [float(horizon)], Role.REPEAT)]
        inference = self._inference(time_weights, followed, is_sure=False)
        lost = [TimeLost.of(curve, end) for curve in self._curves]
        if isinstance(inference.df_rule, Satterthwaite):
            # An area is also a mean of the time lost, which only the clusters with events inform.
            with_events = np.ravel([one.effective_clusters() for one in lost])
            most = Fixed(np.maximum(np.minimum(inference.effective_clusters, with_events) - 1, 1))
            inference = replace(inference, df_rule=replace(inference.df_rule, most=most))
        else:
            inference = inference.with_coskewness(coskewness_of_areas(lost))
        name = f"{kind.area} to {horizon:g}"
        return self._estimates(name, np.array(areas), inference, levels, IDENTITY)

    @shared_docs
    def plot(
        self,
        ax: Any = None,
        *,
        confidence_level: float | None = 0.95,
        risk_table: bool | str = False,
        censor_marks: bool = False,
        labels: Mapping[Any, str] | None = None,
        **line_style: Any,
    ) -> list[Any]:
        """Draw the curves as steps, over their pointwise confidence bands.

        A band stops where its degrees of freedom fall below four.

        Parameters
        ----------
        risk_table : bool or "events", default=False
            Write the number at risk under each tick of the time axis, and for "events" the
            cumulative events too. The numbers follow later changes of the ticks and range.
        censor_marks : bool, default=False
            Mark the times of censoring on each curve.
        {labels}
            The time's column or "time", and the quantity, such as "Survival", name the axes.
        {step_options}
        """
        if isinstance(risk_table, str):
            check_option("risk_table", risk_table, ("events",))
        else:
            check_flag("risk_table", risk_table)
        check_flag("censor_marks", censor_marks)
        kind, drawn, labels = KINDS[self._kind], [], self._description.with_index_labels(labels)
        levels = labelled(self._index_levels(), labels, ["time", kind.quantity])
        names = levels[0].values if self._by else [""]
        causes = _cause_names(levels[-1]) if self._causes else []
        for name, curve in zip(names, self._curves, strict=True):
            level_of_band = 0.95 if confidence_level is None else confidence_level
            values, _, _, df, band = self._at_points(curve, curve.times, level_of_band)
            band = np.where((values == kind.start) | (df < LEAST_DF), np.nan, band)
            drawn.append(
                Drawn(
                    name=name,
                    causes=causes,
                    times=curve.times,
                    values=values,
                    band=None if confidence_level is None else band,
                    is_censored=curve.is_censored,
                    n_at_risk=partial(_n_at_risk, curve),
                    n_events=curve.events_up_to,
                )
            )
        shown = labels or {}
        about = CurveAxes(
            legend=levels[0].name if self._by and levels[0].name != "by" else "",
            x=shown.get("time", "Time"),
            y=shown.get(kind.quantity, kind.quantity),
            outcome=self._description.about_outcome(shown),
            start=kind.start,
            is_share=kind.scale.high == 1,
        )
        return draw_curves(ax, drawn, about, risk_table, censor_marks, line_style)

    @shared_docs
    def report(self, labels: Mapping[Any, str] | None = None, *, times: Data = None) -> Report:
        """Tabulate each curve's members and events, and for survival its median.

        Parameters
        ----------
        {labels}
        times : float or array-like of shape (n_times,), default=None
            Add the estimates at these times, with their 95% intervals. For their contrasts, use
            ``at(times).report(scale=...)``.

        Returns
        -------
        report : Report
            It prints, shows in a notebook, and goes to ``save_table``.
        """
        quantity, curves = KINDS[self._kind].quantity, self._curves
        labels = self._description.with_index_labels(labels)
        levels = labelled(self._index_levels(), labels, ["time", quantity])
        columns = {"n": [f"{curve.n_members:,}" for curve in curves]}
        columns["Events"] = [f"{curve.n_events.sum():,.0f}" for curve in curves]
        if any(curve.n_terminal for curve in curves):
            columns["Terminal events"] = [f"{curve.n_terminal:,}" for curve in curves]
        own, notes = self._report_columns()
        columns |= own
        if times is not None:
            points, name = read_times(times), (labels or {}).get(quantity, quantity)
            texts = estimate_texts(self.at(points).summary(), is_ratio=False)
            causes = [f", {one}" for one in _cause_names(levels[-1])] if self._causes else [""]
            headings = [f"{name} at {t:.12g}{cause} (95% CI)" for cause in causes for t in points]
            columns |= {text: texts[at :: len(headings)] for at, text in enumerate(headings)}
        facts = {"Clusters": f"{self.n_clusters:,}"} | self._description.omission_facts()
        facts |= self._description.weight_facts() | {"Covariance": self._cov_type} | notes
        if self._causes:
            facts["Events"] = "of all causes together"
        table = pd.DataFrame(columns, product_index(levels[:1]) if self._by else ["Overall"])
        title = type(self).__name__ if self._kind == "survival" else quantity
        return Report(title, facts, table_to_plain(table))

    def _report_columns(self) -> tuple[dict[str, list[str]], dict[str, str]]:
        """Return any further columns of a report, and the notes that explain them."""
        return {}, {}

    def _warn_of_concerns(self, effective_clusters: Array, df: Array) -> None:
        """Warn of the curves as a whole, and of points with these clusters at risk and df."""
        if self.n_clusters < 2:
            return
        names = [
            Phrase("the curves"),
            *[Phrase("times with few at risk")] * len(effective_clusters),
        ]
        support = Support.of_means(np.append(np.inf, effective_clusters))
        df = np.append(np.inf, df)
        warn_about(Evidence(names, self._cov_type, self.n_clusters, support=support, df=df))

    def _df(self, curve: Curve, points: Array, effective_clusters: Array) -> Array:
        """Return the (causes, points) degrees of freedom."""
        kind = COV_TYPES[self._cov_type]
        if not kind.has_own_df:
            return np.full(effective_clusters.shape, kind.df(self.n_clusters))
        n_steps = count_up_to(curve.times, points)
        causes = range(1, len(curve.values) + 1)
        return np.array([curve.rows.df(self._kind, cause, n_steps) for cause in causes])

    def _index_levels(self) -> list[Level]:
        by = [Level(name, values, Role.COMPARED) for name, values in self._by]
        return by + [Level(name, values, Role.REPEAT) for name, values in self._causes]

    def _values_at(self, curve: Curve, points: Array) -> tuple[Array, Array, Array]:
        """Return (causes, points) values, standard errors and effective clusters."""
        return (
            curve.look_up(curve.values, points, KINDS[self._kind].start),
            curve.look_up(curve.errors, points, 0),
            curve.look_up(curve.effective_clusters, points, curve.effective_clusters[0, 0]),
        )

    def _at_points(self, curve: Curve, points: Array, level: float) -> tuple[Array, ...]:
        """Return `_values_at`, their df, and a pair of limits."""
        kind, level = KINDS[self._kind], check_confidence_level(level)
        values, errors, effective_clusters = self._values_at(curve, points)
        df = self._df(curve, points, effective_clusters)
        effective_clusters = np.where(_is_origin(curve, points), np.inf, effective_clusters)
        return (
            values,
            errors,
            effective_clusters,
            df,
            kind.scale.limits(values, errors, df, (1 + level) / 2, effective_clusters),
        )

    def _is_unknown(self, curve: Curve, points: Array) -> Array:
        """Tell which times are beyond follow-up, if any member was then still without an event."""
        last = curve.values[:, -1]
        if self._kind == "count":
            survival = curve.rows.survival[-1]
        else:
            survival = {"survival": last[0], "incidence": 1 - last.sum(), "hazard": 1.0}[self._kind]
        is_beyond = count_up_to(-curve.times[::-1], -points) == 0
        return is_beyond & (survival > _ROUNDING)

    def _effective_followed(self, curve: Curve, end: Array) -> Array:
        """Return, for each cause, the effective number of clusters that are followed to the end."""
        values, _, effective_clusters = self._values_at(curve, end)
        if self._kind == "survival":  # those who have had their event were followed too
            return effective_clusters / np.maximum(values, _ROUNDING)
        return effective_clusters

    def _inference(
        self, time_weights: Callable[[Curve], Any], effective_clusters: Array, is_sure: Any
    ) -> Inference[InfluenceCovariance]:
        """Return that on sums of each curve over time. Those that are sure have no variance."""
        check_size([effective_clusters.size], self.n_clusters, "Ask for fewer times.")
        influences, weights, variance_parts = [], [], []
        has_own_df = COV_TYPES[self._cov_type].has_own_df
        for curve in self._curves:
            rows = curve.rows
            own = np.bincount(rows.codes, rows.weights, self.n_clusters)
            for cause in range(1, len(curve.values) + 1):
                influences.append(
                    rows.influences(rows.curve(self._kind, cause)[1], time_weights(curve))
                )
                weights += [own] * influences[-1].shape[1]
                if has_own_df:
                    variance_parts += rows.variance_parts(self._kind, cause, time_weights(curve))
        influence, parts = np.hstack(influences) * ~np.ravel(is_sure), np.transpose(weights)
        working = None
        if has_own_df:
            # Before a curve's first event, its working variance has no parts yet.
            of_variance = np.transpose(variance_parts)
            shares = np.where(of_variance.any(axis=0), of_variance, parts)
            working = WeightedMeans.of(shares, 1 / parts.sum(axis=0))
        effective_clusters = effective_clusters.ravel()
        return inference_on_means(influence, parts, self._cov_type, effective_clusters, working)

    def _estimates(
        self,
        quantity: str,
        values: Array,
        inference: Inference[InfluenceCovariance],
        levels: list[Level],
        scale: Scale,
    ) -> Estimates:
        return Estimates._of(
            quantity,
            values.ravel(),
            inference,
            [levels[0]._replace(role=Role.COMPARED), *levels[1:]],
            scale,
            self._description,
            n_members=np.repeat([curve.n_members for curve in self._curves], values[0].size),
            why_missing="a time is beyond follow-up, or a level lies in one cluster",
        )

    def __repr__(self) -> str:
        parts = "".join(f"{name}={labels}, " for name, labels in self._by + self._causes)
        return f"CurveResult({KINDS[self._kind].quantity!r}, {parts}n_clusters={self.n_clusters})"


@public("skics.stats")
class KaplanMeierResult(CurveResult):
    """Survival curves, as ``kaplan_meier`` returns them: a ``CurveResult`` with medians.

    Attributes
    ----------
    n_clusters : int
        The number of clusters.

    Examples
    --------
    >>> from skics import stats
    >>> stats.kaplan_meier([1, 2, 3], [1, 1, 0], groups=["a", "a", "b"]).median
    2.0
    """

    @property
    def survival(self) -> Array:
        """The chance of no event up to each of ``times``, of shape ([n_levels,] n_times)."""
        return self.evaluate(self.times)

    @property
    def median(self) -> Any:
        """The first time at which survival is one half or less; infinity if it is not reached.

        With ``by``, a Series.
        """
        return self._by_level([_first_at_half(curve, curve.values[0]) for curve in self._curves])

    @shared_docs
    def median_interval(self, confidence_level: float = 0.95) -> ConfidenceInterval:
        """Return the first times at which the curve's confidence limits are one half or less.

        Parameters
        ----------
        {confidence_level}

        Returns
        -------
        low, high : float, or with ``by`` a Series
            A named tuple. A limit that is not reached is infinite. Limits where the curve is 0 or
            1 are not used, so if only those reach one half, ``low`` is minus infinity.
        """
        found = []
        for curve in self._curves:
            (values,), *_, band = self._at_points(curve, curve.times, confidence_level)
            low, high = (_first_at_half(curve, np.where(values % 1, b[0], 1)) for b in band)
            found.append((-np.inf if low > _first_at_half(curve, values) else low, high))
        return ConfidenceInterval(*map(self._by_level, zip(*found, strict=True)))

    def _report_columns(self) -> tuple[dict[str, list[str]], dict[str, str]]:
        limits = (self.median, *self.median_interval())
        medians = np.column_stack([np.atleast_1d(values) for values in limits])
        notes = {NOT_REACHED: "not reached"} if np.isinf(medians).any() else {}
        return {"Median (95% CI)": median_texts(medians)}, notes

    def _by_level(self, values: Any) -> Any:
        return pd.Series(values, product_index(self._by)) if self._by else values[0]

    def __repr__(self) -> str:
        if self._by:
            return repr(self.report())
        return f"KaplanMeierResult(median={self.median:.4g}, n_clusters={self.n_clusters})"


def _cause_names(causes: Level) -> list[str]:
    return [f"cause {name}" if name.isdigit() else name for name in causes.values]


def _n_at_risk(curve: Curve, points: Array) -> Array:
    """Count the members with entry < t <= time."""
    n_later = count_up_to(-curve.times[::-1], -points)
    return np.append(0, curve.n_left[::-1])[n_later] - count_up_to(-curve.entries[::-1], -points)


def _is_origin(curve: Curve, points: Array) -> Array:
    """Tell at which times no member has yet been at risk, so that the curve is known exactly."""
    origin = curve.entries[0] if len(curve.entries) else 0
    return (points <= origin) & (points < curve.times[0])


def _first_at_half(curve: Curve, values: Array) -> float:
    if np.isnan(values).any():
        return np.nan
    return float(np.append(curve.times[values <= 0.5 + _ROUNDING], np.inf)[0])
