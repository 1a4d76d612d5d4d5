"""Notice rows that are intervals of one member's follow-up, and so are no members."""

import numpy as np

from skics._core.arrays import Array
from skics._core.clusters import Clusters, stable_order
from skics._core.messages import warn
from skics._inputs.survival import ENTRY, EXIT
from skics.exceptions import SuspiciousGroupsWarning

# With fewer clusters of several rows, either pattern could be chance.
_ENOUGH_CLUSTERS = 10


def warn_if_rows_are_intervals(
    clusters: Clusters, events: Array, table: Array | None = None
) -> None:
    """Warn, for weights from counted rows, if a cluster's rows seem to follow one another.

    `table` is that of a `Survival`. Without entry times, the sign is that every row of a cluster
    but one ends in an event.
    """
    has_several = clusters.sizes > 1
    if has_several.sum() < _ENOUGH_CLUSTERS or not np.ptp(clusters.sizes):
        return
    if table is not None and table[0, ENTRY] >= 0:
        entry, exit = table[:, ENTRY], table[:, EXIT]
        order = stable_order(exit)
        order = order[stable_order(clusters.codes[order])]
        is_next = np.diff(clusters.codes[order]) == 0
        if (entry[order[1:]] >= exit[order[:-1]])[is_next].all():
            _warn()
            return
    censored = clusters.sum(events == 0)[has_several]
    if censored.max() == 1 and censored.mean() > 0.5 and ((events == 0) | (events == 1)).all():
        _warn()


def _warn() -> None:
    warn(
        "Each cluster's rows look like successive intervals of one member, as for recurrent "
        "events. Its size then counts its events, and weighting by that makes rates too low. State "
        "the number of members as cluster_size=, which is 1 if each cluster is one member.",
        SuspiciousGroupsWarning,
    )
