"""Check that each row that is to be averaged over is a member, and no part of one."""

import numpy as np

from skics._core.messages import warn
from skics._estimators.model import Fit
from skics._inputs.recurrence import are_disjoint, are_intervals, keys_of, links
from skics._inputs.survival import ENTRY
from skics.exceptions import SuspiciousGroupsWarning

_ROUNDING = 1e-9
_SEVERAL_ROWS = (
    "Adjusted survival averages over members, but {} shows that some member has several rows, "
    "between which a covariate changes, an event occurs or follow-up is broken. Pass one row for "
    "each member, with its covariates at entry and its first event."
)


def check_rows_of_survival(fit: Fit) -> None:
    """Refuse follow-up in several rows. Plain splits were joined when the rows were read."""
    rows, clusters, table = fit.data.membership, fit.clusters, fit.solution.objective.y
    if rows.members is not None:
        if rows.members.sizes.max() > 1:
            raise ValueError(_SEVERAL_ROWS.format("members"))
        return
    if table[0, ENTRY] < 0 or (clusters.sizes == 1).all():
        return
    has_gaps = _outnumber_their_sizes(fit) and are_disjoint(clusters, table)
    if has_gaps or are_intervals(clusters, rows.cluster_size, table):
        raise ValueError(_SEVERAL_ROWS.format("entry"))
    if rows.cluster_size is not None and (rows.cluster_size == rows.sizes[clusters.codes]).all():
        return
    if not links(clusters.codes, table, after_events=False).is_later.any():
        return
    keys = keys_of(clusters, rows.select(fit.data.features).dense(slice(None)).T)
    if n_linked := links(keys, table, after_events=False).is_later.sum():
        warn(
            f"{n_linked:,} row(s) enter just as a like row of their cluster is censored, and were "
            "averaged over as members of their own. That is wrong if follow-up was split. Pass "
            "each row's member as members=, which settles it.",
            SuspiciousGroupsWarning,
        )


def check_rows_of_rates(fit: Fit) -> None:
    """Warn if the mean of the rows' rates is no mean over members."""
    rows = fit.data.membership
    if "exposure" in rows.amounts and rows.members is None and _outnumber_their_sizes(fit):
        warn(
            "Clusters have more rows than cluster_size has members, so a member's exposure may be "
            "split between rows. The mean of the rows' rates then favours long follow-up. Pass "
            "each row's member as members=, or use average='exposure', which no split changes.",
            SuspiciousGroupsWarning,
        )


def _outnumber_their_sizes(fit: Fit) -> bool:
    sizes, clusters = fit.data.membership.cluster_size, fit.clusters
    if sizes is None:
        return False
    return bool(np.any(clusters.sum(clusters.members_per_row / sizes) > 1 + _ROUNDING))
