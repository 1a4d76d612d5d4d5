"""Read times, events, entry times and strata."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.ties import Ties
from skics._inputs.features import DROP_OR_IMPUTE
from skics._inputs.formula.operands import plain_levels
from skics._inputs.ids import encode
from skics._inputs.numeric import float_column
from skics._inputs.outcomes import read_outcome

# The columns of a survival outcome as the fit sees it. Times are ranks, with -1 for no entry.
# A fifth column may count the members of each row.
EXIT, EVENT, ENTRY, STRATUM, COUNT = range(5)
_FORMS = (
    "Pass two columns, time and then event; or scikit-survival's structured array; or a formula "
    "such as 'Surv(time, event) ~ x'. Pass any start times as entry=."
)


class Survival(NamedTuple):
    """An (n, 4) table of integers, the `times` that its ranks stand for, and any strata."""

    table: Array
    times: Array
    strata: list[Any] | None


def from_records(y: Data) -> Data:
    """Turn scikit-survival's structured array into two columns, and leave all else alone."""
    if not isinstance(y, np.ndarray) or y.dtype.names is None:
        return y
    names = sorted(y.dtype.names, key=lambda name: y[name].dtype == bool)
    if [y[name].dtype == bool for name in names] != [False, True]:
        raise ValueError(f"A structured y needs a boolean event and a time. {_FORMS}")
    return pd.DataFrame({name: y[name] for name in names})


def read_survival(y: Data, n_rows: int, entry: Data = None, strata: Data = None) -> Survival:
    """Read a model's y, and the arguments that go with it."""
    values = read_outcome(from_records(y), n_rows, several=True, roles=("time", "event"))
    if values.shape[1:] != (2,):
        raise ValueError(f"y must hold a time and an event, but has shape {values.shape}. {_FORMS}")
    check_events(values[:, 1], "The event, the second column of y,")
    start = None if entry is None else float_column(entry, "entry", DROP_OR_IMPUTE)
    found = ranked(values[:, 0], values[:, 1], start)
    if strata is None:
        return found
    found.table[:, STRATUM], labels = encode(strata, "strata", DROP_OR_IMPUTE, are_levels=True)
    return found._replace(strata=plain_levels(labels))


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
            "the day of entry, move entry a little earlier; otherwise drop such rows."
        )
    return Survival(table, both[ties.order[ties.starts]], None)


def stratified_times(table: Array) -> tuple[Array, Array]:
    """Return exit and entry times on one axis, on which the strata follow one another."""
    times = table[:, [EXIT, ENTRY]].T + 1
    if table[:, STRATUM].any():  # ranked afresh, so that the axis is no longer than the table
        times += table[:, STRATUM] * (times.max() + 1)
        times = np.unique(times.ravel(), return_inverse=True)[1].reshape(2, -1)
    return times[0], times[1]
