"""Fine and Gray's risk sets, in which a row stays after it has failed of a competing cause.

A row j that so failed at T_j is at risk at each later time t, with

    Y_j(t) = G(t-) / G(T_j-),

where G is the weighted Kaplan-Meier curve of censoring in its *group*: its stratum, and its level
of `censoring_by`. So a group adds G(t-) A(t) to a sum over the risk set, where A(t) is the running
sum of its competing rows' values over G(T_j-). Both G and A change only at the group's own times.
Each *spell* between two of those therefore enters and leaves the risk sets as a row does, and no
row is repeated, however many groups there are.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skics._core.arrays import Array, accumulate
from skics._core.clusters import Clusters, stable_order
from skics._fitting.risk_sets import NARROW_BAND, Risks, RiskSets
from skics._inputs.ids import factorize
from skics._inputs.survival import CENSORING, EVENT, EXIT, STRATUM, is_competing


def risk_sets_of(table: Array, efron: bool, weights: Array) -> RiskSets:
    """Return Fine and Gray's risk sets, which are Cox's if no row has a competing event."""
    if is_competing(table).any():
        return SubdistributionSets(table, efron, weights)
    return RiskSets(table, efron)


@dataclass(frozen=True)
class _CarriedRisks(Risks):
    """The rows' own changes, and those of the spells that carry the competing rows on.

    Attributes
    ----------
    rows : the competing rows, group after group and in order of time.
    factors : their risks over G(T_j-).
    spells : (places, rows) the changes, as multiples of the running sums over those rows.
    """

    rows: Array
    factors: Array
    spells: Any

    def changes_of(self, values: Array) -> Array:
        carried = values.take(self.rows, axis=0)
        np.multiply(carried.T, self.factors, out=carried.T)
        changes = super().changes_of(values)
        changes += self.spells @ accumulate(carried)
        return changes

    def accrued(self, placed: Array, clusters: Clusters | None) -> Array:
        totals, carried = super().accrued(placed, clusters), self.spells.T @ placed
        accumulate(carried[::-1])
        owners = self.rows if clusters is None else clusters.codes[self.rows]
        layout = (self.factors, owners, np.arange(len(owners) + 1))
        totals += sparse.csc_array(layout, (len(totals), len(owners))) @ carried
        return totals


class SubdistributionSets(RiskSets):
    """Unlike Cox's, these depend on the weights, through G.

    Attributes
    ----------
    extrapolated : at each step, the weight that is carried on beyond its group's last time. It is
        zero if no row at all is censored, as G is then surely one.
    """

    def __init__(self, table: Array, efron: bool, weights: Array) -> None:
        super().__init__(table, efron)
        exit, levels = table[:, EXIT], table[:, CENSORING]
        groups = factorize(table[:, STRATUM] * (levels.max() + 1) + levels)[0]
        order = stable_order(exit)
        if groups.any():
            order = order[stable_order(groups[order])]
        # The distinct times of each group, one group after another.
        is_new = np.diff((groups * (exit.max() + 1) + exit)[order], prepend=-1) > 0
        time_of_row, row_of_time = np.cumsum(is_new) - 1, order[is_new]
        times, competes = Clusters(groups[row_of_time]), is_competing(table)[order]

        own, is_censored = weights[order], ~competes & (table[order, EVENT] == 0)
        leaving, censored = (np.bincount(time_of_row, w) for w in (own, own * is_censored))
        before, after = _uncensored(times, leaving, censored)
        n_competing = np.bincount(time_of_row[competes], minlength=len(row_of_time))
        self._rows, self._before = order[competes], before[time_of_row[competes]]
        self._spells = self._changes_of_spells(times, row_of_time, after, n_competing)
        self.extrapolated = np.zeros(len(self.time_of_step))
        if levels.any() and is_censored.any():
            is_final = np.diff(times.codes, append=-1) != 0
            spells = self._changes_of_spells(times, row_of_time, after * is_final, n_competing)
            changes = spells @ np.cumsum(weights[self._rows] / self._before)
            self.extrapolated += np.cumsum(changes[::-1])[::-1][: len(self.time_of_step)]
        self.band = NARROW_BAND
        self.least_share = after.min(where=after > 0, initial=self.least_share)

    def risks(self, of_rows: Array) -> Risks:
        own, factors = super().risks(of_rows), of_rows[self._rows] / self._before
        return _CarriedRisks(own.changes, own.row_of_entry, self._rows, factors, self._spells)

    def _changes_of_spells(
        self, times: Clusters, row_of_time: Array, uncensored: Array, n_competing: Array
    ) -> Any:
        """Return `_CarriedRisks.spells`, from each time's G and its number of competing rows."""
        strata, first = self.table[:, STRATUM], self.steps_passed[row_of_time]
        # A group's last spell lasts to the end of its stratum.
        ends = np.zeros(strata.max() + 1, dtype=np.intp)
        np.maximum.at(ends, strata[row_of_time], first)
        last, final = np.roll(first, -1), times.starts + times.sizes - 1
        last[final] = ends[strata[row_of_time[final]]]
        so_far = np.cumsum(n_competing)
        of_earlier_groups = (so_far - n_competing)[times.starts][times.codes]
        used = np.flatnonzero((last > first) & (so_far > of_earlier_groups) & (uncensored > 0))
        in_steps = _differences(first[used], last[used], uncensored[used], self.n_places)
        in_sums = _differences(of_earlier_groups[used], so_far[used], 1.0, len(self._rows))
        return (in_steps.T @ in_sums).tocsr()


def _uncensored(times: Clusters, leaving: Array, censored: Array) -> tuple[Array, Array]:
    """Return G just before and just after each time, from the weights that then leave.

    Events come first at a tie, so those who have one are not then at risk of censoring.
    """
    is_last = np.diff(times.codes, append=-1) != 0
    following = np.where(is_last, 0, np.roll(leaving, -1))
    staying = Clusters(times.codes[::-1]).running_sum(following[::-1])[::-1]
    logs = -np.log1p(censored / np.where(is_last, np.inf, staying))
    after = np.exp(times.running_sum(logs))
    return after / np.exp(logs), after * ~(is_last & (censored > 0))


def _differences(low: Array, high: Array, factors: Array | float, size: int) -> Any:
    """Return the matrix that takes running sums to multiples of the sums over low <= k < high."""
    columns = np.column_stack([low, high]).ravel() - 1
    signed = np.outer(np.broadcast_to(factors, len(low)), [-1, 1]).ravel() * (columns >= 0)
    layout = (signed, columns.clip(0), np.arange(0, len(columns) + 1, 2))
    return sparse.csr_array(layout, (len(low), size))
