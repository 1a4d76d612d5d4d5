"""Prepare a sample of times to an event, whose columns are the time, the event and any entry."""

from dataclasses import replace

import numpy as np

from skics._core.arrays import Data
from skics._inputs.keywords import Common
from skics._inputs.recurrence import (
    NAME_THE_MEMBERS,
    check_intervals,
    join_pieces,
    warn_if_rows_are_intervals,
    warn_if_rows_may_be_intervals,
)
from skics._inputs.sample import Sample, read_sample
from skics._inputs.survival import ENTRY, EVENT, STRATUM, Survival, check_events, ranked


def read_follow_up(
    common: Common, factors: dict[str, Data], entry: Data, members: Data, **columns: Data
) -> Sample:
    """Read the time, any columns of events, and any entry, in that order."""
    _, *events = columns
    columns |= {} if entry is None else {"entry": entry}
    sample = read_sample(common, factors, members=members, **columns)
    for name, values in zip(events, sample.columns[1:], strict=False):
        check_events(values, name, " For competing causes, use cumulative_incidence or gray_test.")
    return sample


def follow_up(
    sample: Sample,
    least_final: int | None = None,
    are_intervals_usual: bool = False,
    remedy: str = NAME_THE_MEMBERS,
) -> tuple[Sample, Survival]:
    """Return the members that have any weight, with split follow-up joined, and their ranks.

    No member can be followed after an event whose code is at least `least_final`. Where
    `are_intervals_usual`, it is enough for a warning that some row could follow another.
    """
    survival = ranked(*sample.columns)
    if (used := _joined(sample, survival).weighted_rows()) is not sample:
        sample, survival = used, ranked(*used.columns)
    rows, table = sample.membership, survival.table
    if "strata" in sample.factors:
        table[:, STRATUM] = sample.factors["strata"].codes
    if rows.members is not None:
        is_final = None if least_final is None else table[:, EVENT] >= least_final
        check_intervals(rows.members, table, is_final)
    if rows.counts_rows(sample.weighting) and are_intervals_usual and table[0, ENTRY] >= 0:
        warn_if_rows_may_be_intervals(sample.clusters, table)
    elif rows.counts_rows(sample.weighting):
        warn_if_rows_are_intervals(sample.clusters, table[:, EVENT] > 0, table, remedy=remedy)
    return sample, survival


def _joined(sample: Sample, survival: Survival) -> Sample:
    rows = sample.membership
    columns = [*(factor.codes for factor in sample.factors.values()), *rows.amounts.values()]
    joined = join_pieces(rows, survival.table, columns)
    if joined is None:
        return sample
    time, event, entry = sample.columns
    is_first = np.zeros(len(time), dtype=bool)
    is_first[joined.first] = True
    columns = [time[joined.last], event[joined.last], entry[joined.first]]
    return replace(sample.subset(is_first), columns=columns)
