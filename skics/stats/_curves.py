"""Weighted curves for times to an event: survival, hazard, incidence and the mean count."""

from dataclasses import replace
from typing import Any, TypeVar, Unpack

import numpy as np

from skics._core.arrays import Array, Data
from skics._core.checks import check_option
from skics._core.clusters import stable_order
from skics._core.description import Description
from skics._core.distributions import effective_count
from skics._core.messages import undefined, warn
from skics._core.names import level_text
from skics._inference.influences import inflation
from skics._inputs.causes import censored_level
from skics._inputs.formula.operands import plain_levels
from skics._inputs.keywords import Common, looked_up, statistic
from skics._inputs.sample import Sample, name_of
from skics._inputs.survival import ENTRY, EVENT, EXIT, Survival
from skics._sandwich.types import SANDWICHES
from skics.exceptions import DegenerateDataWarning
from skics.stats._curve_result import CurveResult, KaplanMeierResult, Levels
from skics.stats._curve_sums import Curve, Rows
from skics.stats._degenerate import ONE_CLUSTER
from skics.stats._follow_up import follow_up, read_follow_up

Result = TypeVar("Result", bound=CurveResult)
# Before the last entry, an event among fewer rows than this can ruin all that follows.
_TINY_RISK_SET = 5
# For a mean count, a row's event is coded as the sum of those of these that end it.
_RECURRENT, _TERMINAL = 1, 2


@statistic()
def kaplan_meier(
    time: Data,
    event: Data,
    *,
    by: Data = None,
    entry: Data = None,
    members: Data = None,
    cov_type: str = "CR0",
    **common: Unpack[Common],
) -> KaplanMeierResult:
    r"""Estimate the survival curve of a typical member of a typical cluster.

    Censoring must be independent of the event.

    Parameters
    ----------
    {time_and_event}
    {curve_options}

    Returns
    -------
    result : KaplanMeierResult
        With ``summary``, ``at``, ``restricted_mean``, ``median`` and ``plot``.

    See Also
    --------
    skics.stats.logrank : A test of equal hazards.
    skics.stats.cumulative_incidence : Curves for competing events.

    Notes
    -----
    The estimate is :math:`\hat S(t) = \prod_{s \le t} \{1 - dN(s)/Y(s)\}`, where the events
    :math:`dN` and the numbers at risk :math:`Y` are sums of row weights. Confidence intervals are
    formed on the log-log scale.

    {curve_note}

    References
    ----------
    {kaplan_1958}
    {cong_2007}
    {royston_2013}

    Examples
    --------
    >>> from skics import stats
    >>> stats.kaplan_meier([1, 2, 3], [1, 1, 0], groups=["a", "a", "b"]).survival
    array([0.75, 0.5 , 0.5 ])
    """
    sample = read_follow_up(common, {"by": by}, entry, members, time=time, event=event)
    return _curves(KaplanMeierResult, "survival", sample, cov_type)


@statistic()
def nelson_aalen(
    time: Data,
    event: Data,
    *,
    by: Data = None,
    entry: Data = None,
    members: Data = None,
    cov_type: str = "CR0",
    **common: Unpack[Common],
) -> CurveResult:
    r"""Estimate the cumulative hazard of a typical member of a typical cluster.

    With a row for each interval of a member's follow-up, it is the cumulative rate of a recurrent
    event among the living. If members can die, that overstates the mean number of events, which
    ``mean_count`` gives.

    Parameters
    ----------
    {time_and_event}
    {curve_options}

    Returns
    -------
    result : CurveResult
        With ``summary``, ``at``, ``report`` and ``plot``.

    See Also
    --------
    skics.stats.kaplan_meier : Survival curves.
    skics.stats.mean_count : The mean number of recurrent events.

    Notes
    -----
    The estimate is :math:`\sum_{s \le t} dN(s)/Y(s)`, where the events :math:`dN` and the numbers
    at risk :math:`Y` are sums of row weights. Confidence intervals are formed on the log scale.

    {curve_note}

    References
    ----------
    {aalen_1978}
    {cong_2007}

    Examples
    --------
    >>> from skics import stats
    >>> stats.nelson_aalen([1, 2, 3], [1, 1, 0], groups=["a", "a", "b"]).evaluate([1, 2]).round(2)
    array([0.25, 0.58])
    """
    sample = read_follow_up(common, {"by": by}, entry, members, time=time, event=event)
    return _curves(CurveResult, "hazard", sample, cov_type)


@statistic()
def cumulative_incidence(
    time: Data,
    cause: Data,
    *,
    censored: Any = None,
    by: Data = None,
    entry: Data = None,
    members: Data = None,
    cov_type: str = "CR0",
    **common: Unpack[Common],
) -> CurveResult:
    r"""Estimate the probability of each of several competing events, after Aalen and Johansen.

    Parameters
    ----------
    {time_and_cause}
    {censored}
    {curve_options}

    Returns
    -------
    result : CurveResult
        With ``summary``, ``at``, ``restricted_mean``, ``report`` and ``plot``.

    See Also
    --------
    skics.stats.gray_test : A test of equal incidences.
    skics.ClusterWeightedFineGrayRegression : A model of one cause's incidence.

    Notes
    -----
    The estimate for cause :math:`k` is :math:`\sum_{s \le t} \hat S(s-)\, dN_k(s)/Y(s)`. The events
    :math:`dN_k` and the numbers at risk :math:`Y` are sums of row weights, and :math:`\hat S` is
    the Kaplan-Meier curve for any cause. Confidence intervals are formed on the logit scale.

    {curve_note}

    References
    ----------
    {aalen_1978}

    Examples
    --------
    >>> from skics import stats
    >>> stats.cumulative_incidence([1, 2, 3], [1, 2, 0], groups=["a", "a", "b"]).evaluate(2)
    array([0.25, 0.25])
    """
    cause = looked_up(common, cause=cause)["cause"]
    sample = read_follow_up(common, {"by": by, "cause": cause}, entry, members, time=time)
    factor = sample.factors["cause"]
    censored = censored_level(cause, factor.labels, censored)
    is_cause = np.array([label != censored for label in factor.labels])
    causes = [("cause", plain_levels([label for label in factor.labels if label != censored]))]
    codes = (np.cumsum(is_cause) * is_cause)[factor.codes]
    factors = {name: one for name, one in sample.factors.items() if name != "cause"}
    columns, names = [sample.x, codes, *sample.columns[1:]], (sample.names[0], name_of(cause))
    sample = replace(sample, columns=columns, names=names, factors=factors)
    return _curves(CurveResult, "incidence", sample, cov_type, causes, plain_levels([censored])[0])


@statistic()
def mean_count(
    time: Data,
    event: Data,
    *,
    terminal: Data = None,
    by: Data = None,
    entry: Data = None,
    members: Data = None,
    cov_type: str = "CR0",
    **common: Unpack[Common],
) -> CurveResult:
    r"""Estimate the mean number of recurrent events by each time, where death may end them.

    Give each interval of a member's follow-up a row, with its start as ``entry`` and its member as
    ``members``. Censoring must be independent of both kinds of event.

    Parameters
    ----------
    time : array-like of shape (n_samples,)
        When each interval ends.
    event : array-like of shape (n_samples,)
        1 or True if it ends in the recurrent event, and otherwise 0 or False.
    terminal : array-like of shape (n_samples,), default=None
        Likewise for an event after which no more can occur, such as death. A row may have both.
    {curve_options}

    Returns
    -------
    result : CurveResult
        With ``summary``, ``at``, ``report`` and ``plot``.

    See Also
    --------
    skics.stats.nelson_aalen : The cumulative rate among the living.
    skics.ClusterWeightedCoxRegression : With ``entry`` and ``members``, a model of that rate.

    Notes
    -----
    The estimate is :math:`\sum_{s \le t} \hat S(s-)\, dN(s)/Y(s)`. The recurrences :math:`dN` and
    the numbers at risk :math:`Y` are sums of row weights, and :math:`\hat S` is the Kaplan-Meier
    curve of the terminal event. Without one, it is Nelson and Aalen's. Those who die count with the
    events that they had, so early deaths lower it. Confidence intervals are formed on the log
    scale.

    {curve_note}

    References
    ----------
    {ghosh_2000}

    Examples
    --------
    >>> from skics import stats
    >>> rows = {"terminal": [0, 0, 1], "entry": [0, 3, 0], "members": ["a", "a", "b"]}
    >>> stats.mean_count([3, 5, 2], [1, 1, 0], groups=["a", "a", "b"], **rows).evaluate(5)
    1.0
    """
    ends = {} if terminal is None else {"terminal": terminal}
    sample = read_follow_up(common, {"by": by}, entry, members, time=time, event=event, **ends)
    times, codes, *rest = sample.columns
    if terminal is not None:
        codes = _RECURRENT * codes + _TERMINAL * rest.pop(0)
    return _curves(CurveResult, "count", replace(sample, columns=[times, codes, *rest]), cov_type)


def _curves(
    result: type[Result],
    kind: str,
    sample: Sample,
    cov_type: str,
    labels: Levels | None = None,
    censored: Any = None,
) -> Result:
    check_option("cov_type", cov_type, SANDWICHES)
    n_causes = len(labels[0][1]) if labels else 1
    n_omitted = int(np.count_nonzero(~sample.kept))
    least_final = {"hazard": None, "count": _TERMINAL}.get(kind, 1)
    sample, survival = follow_up(sample, least_final, are_intervals_usual=kind == "count")
    by = sample.factors.get("by")
    order = stable_order(survival.table[:, EXIT])
    curves = []
    for code, label in enumerate([None] if by is None else by.labels):
        rows = order if by is None else order[by.codes[order] == code]
        where = "" if by is None else f" for {by.name} = {level_text(label)}"
        curves.append(_curve(kind, n_causes, sample, survival, rows, cov_type, where))
    return result(
        n_clusters=sample.clusters.count,
        _kind=kind,
        _cov_type=cov_type,
        _by=[] if by is None else [(by.name, plain_levels(by.labels))],
        _causes=labels or [],
        _curves=curves,
        _description=replace(
            _describe(sample, kind, cov_type, labels, censored), n_omitted=n_omitted
        ),
    )


def _describe(
    sample: Sample, kind: str, cov_type: str, causes: Levels | None, censored: Any
) -> Description:
    labels = causes[0][1] if causes else [None]
    codes = sample.columns[1].astype(np.intp)
    if kind == "count":
        codes &= _RECURRENT
    counts = np.bincount(codes, sample.clusters.counts, len(labels) + 1)[1:]
    described = replace(sample, names=sample.names[:2]).describe(
        kind,
        cov_type=cov_type,
        n_events=dict(zip(labels, counts.tolist(), strict=True)),
        censored=censored,
        time_column=sample.names[0] if sample.names else None,
    )
    entry = ("entry",) if len(sample.columns) == 3 else ()
    return replace(described, arguments=(*(described.arguments or ()), *entry))


def _curve(
    kind: str,
    n_causes: int,
    sample: Sample,
    survival: Survival,
    order: Array,
    cov_type: str,
    where: str,
) -> Curve:
    """Estimate one level's curves, from its rows in `order` of leaving."""
    exit, causes, entry = (survival.table[:, column].take(order) for column in (EXIT, EVENT, ENTRY))
    codes, weights = sample.clusters.codes[order], sample.weights()[order]
    members = sample.clusters.members_per_row[order].astype(np.int64)
    is_new = np.diff(exit, prepend=-1) > 0
    shares = np.bincount(codes, weights, sample.clusters.count) / weights.sum()
    steps = np.searchsorted(exit[is_new], entry, "right") if entry[0] >= 0 else entry + 1
    factors, is_terminal = inflation(shares, cov_type), None
    if kind == "count":
        causes, is_terminal = causes & _RECURRENT, causes >= _TERMINAL
    rows = Rows(codes, weights, causes, steps, np.cumsum(is_new) - 1, factors, is_terminal)
    times = survival.times[exit[is_new]]
    _warn_of_risk_sets(rows, times, survival.times[entry] if entry[0] >= 0 else None, where)
    values, parts = zip(*(rows.curve(kind, cause + 1) for cause in range(n_causes)), strict=True)
    errors, effective_clusters = (
        np.array(part) for part in zip(*map(rows.errors, parts), strict=True)
    )
    errors[np.isin(values, [0] if kind in ("hazard", "count") else [0, 1])] = 0  # not rounding
    # An incidence, a count or a survival of zero rests also on those whom an event has removed.
    is_wider = (rows.survival == 0) if kind == "survival" else kind != "hazard"
    before = np.maximum(np.append(1, rows.survival[:-1]), 1e-12)
    whole = float(effective_count(shares))
    effective_clusters = np.minimum(
        np.where(is_wider, effective_clusters / before, effective_clusters), whole
    )
    if np.count_nonzero(shares) < 2:
        errors[:] = undefined(ONE_CLUSTER, f"The standard error{where}")
    return Curve(
        times=times,
        n_left=np.cumsum(members[::-1])[::-1][is_new],
        entries=np.sort(survival.times[entry.repeat(members)]) if entry[0] >= 0 else np.empty(0),
        rows=rows,
        values=np.array(values),
        errors=errors,
        effective_clusters=effective_clusters,
        n_events=np.bincount(rows.exit, members * (causes > 0)),
        n_members=int(sample.membership.count_members(0 * order, 1, order)[0]),
        n_terminal=None if is_terminal is None else int(members @ is_terminal),
    )


def _warn_of_risk_sets(rows: Rows, times: Array, entries: Array | None, where: str) -> None:
    """Warn of a step, before the last entry, that leaves no row or has an event among few."""
    if entries is None:
        return
    # Every curve ends in a tiny risk set, so it matters only where a real one follows.
    later = np.append(np.maximum.accumulate(rows.n_at_risk[::-1])[::-1][1:], 0)
    is_early = (later >= min(_TINY_RISK_SET, rows.n_at_risk.max())) & (
        np.arange(len(times)) < rows.entry.max()
    )
    n_after = rows.n_at_risk - np.bincount(rows.exit)
    # Rows that enter just as the others leave keep the follow-up unbroken.
    n_after += np.isin(times, entries)
    has_event = np.bincount(rows.exit, (rows.causes > 0) | rows.has_ended) > 0
    is_tiny = has_event & (rows.n_at_risk < _TINY_RISK_SET)
    if (is_bad := is_early & (is_tiny | (n_after == 0))).any():
        warn(
            f"Delayed entry leaves the risk set{where} empty or tiny at time {times[is_bad][0]:g}, "
            "so the curve after that cannot be trusted. Start later: count each cluster's size, "
            "and pass it as cluster_size=; then drop the rows that end before some time, and raise "
            "the others' entry to it. The curve is then of those who reach that time.",
            DegenerateDataWarning,
        )
