"""Prepare a sample of times to an event, whose columns are the time, the event and any entry."""

from dataclasses import replace

import numpy as np

from skics._inputs.recurrence import join_pieces, warn_if_rows_are_intervals
from skics._inputs.sample import Sample
from skics._inputs.survival import EVENT, Survival, ranked


def follow_up(sample: Sample) -> tuple[Sample, Survival]:
    """Return the members that have any weight, with split follow-up joined, and their ranks."""
    if len(sample.columns) == 3:
        sample = _joined(sample)
    sample = sample.weighted_rows()
    survival = ranked(*sample.columns)
    if sample.membership.counts_rows(sample.weighting):
        warn_if_rows_are_intervals(sample.clusters, survival.table[:, EVENT] > 0, survival.table)
    return sample, survival


def _joined(sample: Sample) -> Sample:
    rows = sample.membership
    columns = [*(factor.codes for factor in sample.factors.values()), *rows.amounts.values()]
    joined = join_pieces(rows.clusters, rows.cluster_size, ranked(*sample.columns).table, columns)
    if joined is None:
        return sample
    time, event, entry = sample.columns
    is_first = np.zeros(len(time), dtype=bool)
    is_first[joined.first] = True
    columns = [time[joined.last], event[joined.last], entry[joined.first]]
    return replace(sample.subset(is_first), columns=columns)
