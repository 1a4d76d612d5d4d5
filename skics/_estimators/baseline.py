"""A Cox model's baseline hazard at some times, and each cluster's influence on it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skics._core.arrays import Array, check_memory
from skics._core.clusters import Clusters
from skics._core.distributions import effective_count
from skics._core.ties import count_up_to
from skics._fitting.cox import PartialLikelihood
from skics._inputs.survival import ENTRY, EXIT, STRATUM


@dataclass(frozen=True)
class Baseline:
    """The cumulative hazard where the orthonormal columns are zero, at K times in each stratum.

    Attributes
    ----------
    strata : (n,) each row's.
    hazard : (strata, K).
    gradient : (strata, K, rank) its derivative in theta.
    influence : (cells, K) on the hazard of a cell's own stratum, with theta held. A cell is the
        rows of one cluster in one stratum, and `cells` holds those two codes as a (2, cells) array.
    variance_parts : (cells, K) each cell's part in the hazard's working variance.
    has_ended : (strata, K) whether a time lies beyond the stratum's follow-up.
    is_origin : (K,) whether no member has been at risk yet.
    counts : (K,) the effective number of clusters at risk.
    counts_by_stratum : (strata, K) the same in each stratum.
    """

    strata: Array
    hazard: Array
    gradient: Array
    influence: Array
    cells: Array
    variance_parts: Array
    has_ended: Array
    is_origin: Array
    counts: Array
    counts_by_stratum: Array

    @classmethod
    def of(
        cls,
        objective: PartialLikelihood,
        theta: Array,
        clusters: Clusters,
        axis: Array,
        times: Array,
    ) -> Self:
        """`axis` holds the times that the ranks in the objective's table stand for."""
        order, x, weights, sets = objective.in_order
        hazards, table, k = objective.hazards(theta), sets.table, len(times)
        strata, ranks = Clusters(table[:, STRATUM]), count_up_to(axis, times)
        place = np.argsort(np.argsort(ranks))  # of each time, among the sorted ones

        def up_to_each_time(codes: Array, count: int, *changes: tuple[Array, Array]) -> Array:
            """Sum values, each from its rank of time onwards, as a (count, K) array."""
            sums = np.zeros(count * (k + 1))
            for rank, values in changes:
                bins = codes * (k + 1) + np.searchsorted(np.sort(ranks), rank, "right")
                sums += np.bincount(bins, values, len(sums))
            return np.cumsum(sums.reshape(count, -1), axis=1)[:, place]

        rows = sets.row_of_time[sets.time_of_step]
        of_step, when = strata.codes[rows], table[rows, EXIT]
        inverse = np.exp(-hazards.log_at_risk)
        steps, means = hazards.event_weights * inverse, hazards.means(x)
        hazard, *moments = (
            up_to_each_time(of_step, strata.count, (when, steps * factor))
            for factor in (1, *means.T)
        )

        # A row that has left adds its whole part. One at risk takes off its risk times the sum of
        # steps / (weight at risk) since its entry.
        whole = -hazards.integrals(inverse)
        whole[sets.events] += weights[sets.events] * sets.at_places(inverse)[sets.place_of_event]
        risk, span = weights * np.exp(x @ theta[:, 0]), len(axis) + 1
        last = np.searchsorted(
            of_step * span + when, strata.codes * span + table[:, ENTRY], "right"
        )
        keys = clusters.codes[order] * strata.count + strata.codes
        cells, codes = np.unique(keys, return_inverse=True)
        check_memory(
            4.0 * len(cells) * k, f"The baseline's influences at {k:,} times", "Ask for fewer."
        )
        entry, exit, cell_of = (
            table[:, ENTRY],
            table[:, EXIT],
            np.array(divmod(cells, strata.count)),
        )
        at_risk = up_to_each_time(codes, len(cells), (entry, risk), (exit, -risk))

        def by_cell(increments: Array, of_leavers: Array) -> Array:
            """Sum each row's risk times the increments while it is at risk, or what it leaves."""
            so_far = np.append(0, Clusters(of_step).running_sum(increments))
            early = risk * np.where(np.append(-1, of_step)[last] == strata.codes, so_far[last], 0)
            totals = up_to_each_time(of_step, strata.count, (when, increments))
            changes = (entry, -early), (exit, of_leavers + early)
            return up_to_each_time(codes, len(cells), *changes) + at_risk * totals[cell_of[1]]

        influence = -by_cell(steps * inverse, -whole)
        variance_parts = by_cell(steps * inverse**2, hazards.integrals(inverse**2)).clip(0)

        left = up_to_each_time(
            clusters.codes[order], clusters.count, (entry, weights), (exit + 1, -weights)
        )
        of_cells = up_to_each_time(codes, len(cells), (entry, weights), (exit + 1, -weights))
        in_strata = Clusters(cell_of[1]).summing(np.ones(len(cells)))
        by_stratum = (in_strata @ of_cells) ** 2 / np.maximum(in_strata @ of_cells**2, 1e-300)
        ends = axis[np.maximum.reduceat(exit, strata.starts)]
        has_ended = times > ends[:, None] + 1e-10 * np.abs(ends[:, None])
        origin = axis[entry.min()] if entry[0] >= 0 else 0
        is_origin = (times <= origin) & (times < axis[exit.min()])
        of_rows = np.empty_like(strata.codes)
        of_rows[order] = strata.codes
        gradient = -np.stack(moments, axis=-1)
        return cls(
            of_rows,
            hazard,
            gradient,
            influence,
            cell_of,
            variance_parts,
            has_ended,
            is_origin,
            effective_count(left),
            by_stratum,
        )
