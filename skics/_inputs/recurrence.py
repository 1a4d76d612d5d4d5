"""Rows that are intervals of one member's follow-up, and so are no members themselves.

Each `table` here is that of a `Survival`.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data
from skics._core.clusters import Clusters, stable_order
from skics._core.messages import warn
from skics._inputs.ids import factorize
from skics._inputs.membership import Membership
from skics._inputs.survival import ENTRY, EVENT, EXIT, stratified_times
from skics.exceptions import SuspiciousGroupsWarning

# With fewer clusters of several rows, either pattern could be chance.
_ENOUGH_CLUSTERS = 10
NAME_THE_MEMBERS = (
    "Pass each row's member as members=, which is the same as groups if each cluster is one, and "
    "each interval's start as entry=, or its length as exposure=. For survival to a first event, "
    "also drop each member's rows after that event."
)
ONE_ROW_EACH = (
    "Pass one row for each member, with the time and the cause of its first event. If the rows "
    "are members already, state their number as cluster_size=."
)


class Joined(NamedTuple):
    """For each member, the row in which its follow-up starts and the row in which that ends."""

    first: Array
    last: Array


class Links(NamedTuple):
    """The rows that start just as another ends, and those others. There are as many of each."""

    is_later: Array
    is_earlier: Array


def links(keys: Array, table: Array, after_events: bool = True) -> Links:
    """Pair rows of one key, where one enters just as the other leaves. No end serves twice."""
    span = table[:, EXIT].max() + 1
    entries = keys * span + table[:, ENTRY]
    exits = keys * span + table[:, EXIT]
    if not after_events:
        exits = np.where(table[:, EVENT] > 0, -1, exits)
    return Links(_has_partner(entries, exits), _has_partner(exits, entries))


def are_intervals(clusters: Clusters, stated_sizes: Array | None, table: Array) -> bool:
    """Tell whether the times, or the stated sizes, show that some member has several rows.

    One member can enter by chance just as another leaves. So that must be true of every row that
    enters after its cluster's start, or else leave exactly the stated number of members.
    """
    if table[0, ENTRY] < 0:
        return False
    is_later = links(clusters.codes, table).is_later
    if not is_later.any():
        return False
    starts = np.minimum.reduceat(table[clusters.order, ENTRY], clusters.starts)
    if (is_later | (table[:, ENTRY] == starts[clusters.codes])).all():
        return True
    n_members = clusters.sum(clusters.members_per_row * ~is_later)
    return stated_sizes is not None and bool((n_members[clusters.codes] == stated_sizes).all())


def are_disjoint(clusters: Clusters, table: Array) -> bool:
    """Tell whether no two rows of a cluster are ever at risk together."""
    order = np.lexsort([table[:, EXIT], clusters.codes])
    is_next = np.diff(clusters.codes[order]) == 0
    return bool((table[order[1:], ENTRY] >= table[order[:-1], EXIT])[is_next].all())


def check_intervals(members: Clusters, table: Array, is_final: Array | None = None) -> None:
    """Require that no member is twice at risk in one stratum, nor after a row that `is_final`."""
    exit, entry = stratified_times(table)
    order = stable_order(exit)
    order = order[stable_order(members.codes[order])]
    is_next = np.diff(members.codes[order]) == 0
    earlier, later = order[:-1][is_next], order[1:][is_next]
    if (overlaps := later[entry[later] < exit[earlier]]).size:
        remedy = (
            "Check for repeated rows, and for members of one cluster that share a label."
            if table[0, ENTRY] >= 0
            else "Pass each interval's start as entry=. If each follows the last, sort by time "
            "and take frame.groupby([cluster, member])[time].shift(fill_value=0)."
        )
        raise ValueError(
            f"members shows that {_how_many(members, overlaps)} at risk in two rows at once. "
            f"{remedy}"
        )
    if is_final is not None and (too_late := later[is_final[earlier]]).size:
        raise ValueError(
            f"members shows that {_how_many(members, too_late)} followed after an event that ends "
            "follow-up. If it is marked in all of a member's rows, mark it in the last alone; if "
            "follow-up really went on, drop the later rows. For an event that can recur, pass it "
            "as the event of mean_count."
        )


def _how_many(members: Clusters, rows: Array) -> str:
    count = len(np.unique(members.codes[rows]))
    return "1 member is" if count == 1 else f"{count:,} members are"


def keys_of(clusters: Clusters, columns: Iterable[Data]) -> Array:
    """Return codes that are equal for rows of one cluster that agree in all the columns."""
    keys = clusters.codes
    for column in columns:
        codes, distinct = factorize(column)
        keys = pd.factorize(keys * (len(distinct) + 1) + codes)[0]
    return keys


def join_pieces(rows: Membership, table: Array, columns: Iterable[Data]) -> Joined | None:
    """Undo a split of the follow-up; None if there was none, or if `columns` change at a cut.

    Members of a cluster that agree in all the columns are interchangeable, so it does not matter
    which of their ends goes with which start.
    """
    clusters = rows.members or rows.clusters
    if table[0, ENTRY] < 0 or clusters.sizes.max() == 1:
        return None
    if not (n_cuts := links(clusters.codes, table, after_events=False).is_later.sum()):
        return None
    if rows.members is None and not are_intervals(clusters, rows.cluster_size, table):
        return None
    keys = keys_of(clusters, columns)
    cuts = links(keys, table, after_events=False)
    if cuts.is_later.sum() < n_cuts:
        return None
    first, last = np.flatnonzero(~cuts.is_later), np.flatnonzero(~cuts.is_earlier)
    by_entry = np.lexsort([table[first, ENTRY], keys[first]])
    by_exit = np.lexsort([table[last, EXIT], keys[last]])
    partners = np.empty_like(last)
    partners[by_entry] = last[by_exit]
    return Joined(first, partners)


def warn_if_rows_are_intervals(
    clusters: Clusters,
    events: Array,
    table: Array | None = None,
    has_exposure: bool = False,
    remedy: str = NAME_THE_MEMBERS,
) -> None:
    """Warn, for weights from counted rows, if a cluster's rows seem to follow one another.

    Without entry times, the sign is that every row of a cluster but one ends in an event. With
    exposures it is also that events never recur in a cluster, as a death cannot.
    """
    has_several = clusters.sizes > 1
    if has_several.sum() < _ENOUGH_CLUSTERS or not np.ptp(clusters.sizes):
        return
    if (
        table is not None
        and table[0, ENTRY] >= 0
        and (are_disjoint(clusters, table) or are_intervals(clusters, None, table))
    ):
        _warn(remedy)
        return
    if not ((events == 0) | (events == 1)).all():
        return
    n_events = clusters.sum(events)
    censored = (clusters.sizes - n_events)[has_several]
    are_recurrent = censored.max() == 1 and censored.mean() > 0.5
    if are_recurrent or (
        has_exposure and clusters.never_recur(n_events.sum(), (n_events > 0).sum())
    ):
        _warn(remedy)


def warn_if_rows_may_be_intervals(clusters: Clusters, table: Array) -> None:
    """Warn if any row enters after another of its cluster has left."""
    first_exits = np.minimum.reduceat(table[clusters.order, EXIT], clusters.starts)
    if (table[:, ENTRY] >= first_exits[clusters.codes]).any():
        _warn(NAME_THE_MEMBERS)


def _has_partner(own: Array, others: Array) -> Array:
    """Mark as many of each value in `own` as there are of it in `others`."""
    order, others = np.argsort(own, kind="stable"), np.sort(others)
    ordered = own[order]
    n_before = np.arange(len(own)) - np.searchsorted(ordered, ordered)
    n_others = np.searchsorted(others, ordered, "right") - np.searchsorted(others, ordered)
    has_partner = np.empty(len(own), dtype=bool)
    has_partner[order] = n_before < n_others
    return has_partner


def _warn(remedy: str) -> None:
    warn(
        "Each cluster's rows look like successive intervals of one member, as for recurrent "
        "events or the time between visits. Its size then depends on its events, and weighting by "
        f"that biases the rates. {remedy}",
        SuspiciousGroupsWarning,
    )
