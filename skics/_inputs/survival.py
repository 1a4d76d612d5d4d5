"""Read times, events, entry times and strata."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.checks import check_lengths
from skics._core.ties import Ties
from skics._inputs.causes import Causes, guess_censored_level
from skics._inputs.containers import as_table, columns_of
from skics._inputs.features import DROP_OR_IMPUTE
from skics._inputs.formula.operands import plain_levels
from skics._inputs.ids import encode
from skics._inputs.numeric import float_column
from skics._inputs.outcomes import NO_OUTCOME, read_outcome

# The columns of a survival outcome as the fit sees it. Times are ranks, with -1 for no entry.
# A fifth column may count the members of each row. Where causes compete, the event is the one of
# interest, and two more columns hold which rows had another, and their level of `censoring_by`.
EXIT, EVENT, ENTRY, STRATUM, COUNT, COMPETING, CENSORING = range(7)
_FOR_CAUSES = " For the risk of one of several causes, use ClusterWeightedFineGrayRegression."
_FORMS = (
    "Pass two columns, time and then event; or scikit-survival's structured array; or a formula "
    "such as 'Surv(time, event) ~ x'. Pass any start times as entry=."
)


class Survival(NamedTuple):
    """A table of integers, the `times` that its ranks stand for, and any strata and causes."""

    table: Array
    times: Array
    strata: list[Any] | None
    causes: Causes | None = None


def from_records(y: Data) -> Data:
    """Turn scikit-survival's structured array into two columns, and leave all else alone."""
    if not isinstance(y, np.ndarray) or y.dtype.names is None:
        return y
    names = sorted(y.dtype.names, key=lambda name: y[name].dtype == bool)
    if [y[name].dtype == bool for name in names] != [False, True]:
        raise ValueError(f"A structured y needs a boolean event and a time. {_FORMS}")
    return pd.DataFrame({name: y[name] for name in names})


def read_survival(
    y: Data,
    n_rows: int,
    entry: Data = None,
    strata: Data = None,
    censoring_by: Data = None,
    *,
    causes: Causes | None = None,
    is_fit: bool = False,
) -> Survival:
    """Read a model's y, and the arguments that go with it. With `causes`, it has no entry.

    Only a fit requires that its rows have those causes.
    """
    if causes is None:
        values = read_outcome(from_records(y), n_rows, several=True, roles=("time", "event"))
        _check_two_columns(values.shape)
        check_events(values[:, 1], "The event, the second column of y,", _FOR_CAUSES)
        start = None if entry is None else float_column(entry, "entry", DROP_OR_IMPUTE)
        found = ranked(values[:, 0], values[:, 1], start)
    else:
        found = _read_causes(y, n_rows, causes, is_fit)
        if censoring_by is not None and is_fit:
            found.table[:, CENSORING] = _read_censoring_levels(censoring_by)
    if strata is None:
        return found
    found.table[:, STRATUM], labels = encode(strata, "strata", DROP_OR_IMPUTE, are_levels=True)
    return found._replace(strata=plain_levels(labels))


def _check_two_columns(shape: tuple[int, ...]) -> None:
    if tuple(shape[1:]) != (2,):
        raise ValueError(f"y must hold a time and an event, but has shape {shape}. {_FORMS}")


def _read_causes(y: Data, n_rows: int, causes: Causes, is_fit: bool) -> Survival:
    if y is None:
        raise ValueError(NO_OUTCOME)
    _check_two_columns((table := as_table(from_records(y))).shape)
    check_lengths(X=n_rows, y=table.shape[0])
    time, cause = columns_of(table)
    times = float_column(time, "time", DROP_OR_IMPUTE)
    codes, distinct = encode(cause, "cause", DROP_OR_IMPUTE, are_levels=True)
    labels = tuple(plain_levels(distinct))
    if is_fit:
        causes = causes.checked(cause, labels)
    elif causes.censored is None:
        causes = causes._replace(censored=guess_censored_level(cause, labels))
    return with_causes(ranked(times, 0 * codes), causes, codes, labels)


def _read_censoring_levels(censoring_by: Data) -> Array:
    codes, levels = encode(censoring_by, "censoring_by", DROP_OR_IMPUTE, are_levels=True)
    if 2 * len(levels) > len(codes) > 2:
        raise ValueError(
            f"censoring_by has {len(levels):,} levels in {len(codes):,} rows, too few rows for a "
            "curve of censoring in each. Cut a measurement into a few groups, as pandas.qcut does."
        )
    return codes


def with_causes(
    survival: Survival, causes: Causes, codes: Array, labels: tuple[Any, ...]
) -> Survival:
    """Mark the events of interest and those that compete, from the rows' codes into `labels`."""
    is_event = np.array([label == causes.of_interest for label in labels], dtype=bool)
    is_censored = np.array([label == causes.censored for label in labels], dtype=bool)
    table = np.zeros((len(codes), CENSORING + 1), dtype=np.int64, order="F")
    table[:, :COUNT], table[:, COUNT] = survival.table, 1
    table[:, EVENT], table[:, COMPETING] = is_event[codes], ~(is_event | is_censored)[codes]
    return survival._replace(table=table, causes=causes)


def is_competing(table: Array) -> Array:
    """Tell which rows failed of a cause that competes with the event."""
    return table[:, COMPETING] > 0 if table.shape[1] > COMPETING else np.zeros(len(table), bool)


def with_competing_at_risk(table: Array) -> Array:
    """Return the table as if those rows were followed beyond all others, with no event."""
    if not (competes := is_competing(table)).any():
        return table
    table = table[:, :COUNT].copy(order="F")
    table[competes, EXIT] = table[:, EXIT].max() + 1
    return table


def check_events(event: Array, name: str, remedy: str = "") -> None:
    """Require 0 and 1, as any other coding would have to be guessed."""
    if ((event != 0) & (event != 1)).any():
        raise ValueError(
            f"{name} must be 1 or True for an event, and 0 or False for censoring, but holds "
            f"{', '.join(map('{:g}'.format, np.unique(event)[:6]))}. Check that the time comes "
            f"first, and say which code is the event, as in status == 2.{remedy}"
        )


def ranked(time: Array, event: Array, entry: Array | None = None) -> Survival:
    """Rank checked times. Those that differ by rounding alone are tied."""
    both = time if entry is None else np.concatenate([time, entry])
    ties, table = Ties.of(both), np.zeros((len(time), 4), dtype=np.int64, order="F")
    ranks = ties.dense()
    table[:, EXIT], table[:, EVENT] = ranks[: len(time)], event
    table[:, ENTRY] = -1 if entry is None else ranks[len(time) :]
    if (is_late := table[:, ENTRY] >= table[:, EXIT]).any():
        raise ValueError(
            f"entry is not before the time in {is_late.sum()} row(s), first at position "
            f"{is_late.argmax()}. A row is at risk for entry < t <= time. If its event came on "
            "the day of entry, move entry a little earlier; otherwise drop such rows. For a death "
            "on the day of a recurrence, mark both in one row."
        )
    return Survival(table, both[ties.order[ties.starts]], None)


def stratified_times(table: Array) -> tuple[Array, Array]:
    """Return exit and entry times on one axis, on which the strata follow one another."""
    times = table[:, [EXIT, ENTRY]].T + 1
    if table[:, STRATUM].any():  # ranked afresh, so that the axis is no longer than the table
        times += table[:, STRATUM] * (times.max() + 1)
        times = np.unique(times.ravel(), return_inverse=True)[1].reshape(2, -1)
    return times[0], times[1]
