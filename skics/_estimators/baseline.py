"""A Cox model's baseline hazard at some times, and what estimating it adds to an influence.

With dN(s) the weighted events, and S0 and xbar as in `_fitting.risk_sets`, Breslow's estimate and
its derivative in theta are

    H(t) = sum over s <= t of dN(s) / S0(s),
    dH(t) / dtheta = - sum over s <= t of xbar(s) dH(s).

With theta fixed, a cluster whose own parts of those sums are dN_i and S0_i has the influence

    sum over s <= t of {dN_i(s) - S0_i(s) dH(s)} / S0(s).

Its working variance is the Poisson one, the sum of S0_i(s) dH(s) / S0(s)^2.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from skics._core.arrays import CACHE_SIZE, Array, check_memory, spans, transposed
from skics._core.clusters import Clusters
from skics._core.distributions import effective_count
from skics._core.ties import count_up_to
from skics._fitting.cox import PartialLikelihood
from skics._inputs.ids import factorize
from skics._inputs.survival import ENTRY, EXIT, STRATUM

# A time is beyond a subgroup's follow-up if it is so in strata that hold this share of its weight.
_MOST_ENDED = 0.05


class Contribution(NamedTuple):
    """What a baseline adds to (V, S, K) averages: V settings, S subgroups and K times.

    Attributes
    ----------
    influences : (clusters, V, S, K) with theta fixed.
    gradients : (V, S, K, rank) in theta.
    variance_parts : the clusters' parts in the working variance, which broadcast to `influences`.
    is_exact : (V, S, K) whether no event has yet occurred, so that the average is 0 or 1.
    is_unknown : (V, S, K) whether the time is beyond follow-up.
    effective_clusters : those at risk, which broadcast to (V, S, K).
    """

    influences: Array
    gradients: Array
    variance_parts: Array
    is_exact: Array
    is_unknown: Array
    effective_clusters: Array


@dataclass(frozen=True)
class Baseline:
    """The cumulative hazard where the orthonormal columns are zero, at K times in each stratum.

    Attributes
    ----------
    strata : (n,) each row's.
    hazard : (strata, K).
    gradient : (strata, K, rank) its derivative in theta.
    influence : (cells, K) on the hazard of a cell's own stratum, with theta fixed. A cell is the
        rows of one cluster in one stratum, and `cells` holds those two codes as a (2, cells) array.
    variance_parts : (cells, K) each cell's part in the hazard's working variance.
    has_ended : (strata, K) whether a time lies beyond the stratum's follow-up.
    is_origin : (K,) whether no member has been at risk yet.
    effective_clusters : (K,) the effective number of clusters at risk.
    effective_by_stratum : (strata, K) the same in each stratum.
    """

    strata: Array
    hazard: Array
    gradient: Array
    influence: Array
    cells: Array
    variance_parts: Array
    has_ended: Array
    is_origin: Array
    effective_clusters: Array
    effective_by_stratum: Array

    def contribution(
        self, slopes: Array, weights: Array, stratum_rows: Array | None
    ) -> Contribution:
        """Return what it adds to averages that have these (V, strata, S, K) slopes in it.

        `weights` is (V, strata, S), each stratum's share of each average. If the settings choose
        the stratum, `stratum_rows` holds a row from each one's.
        """
        clusters, strata = self.cells
        first_cells = np.flatnonzero(np.diff(clusters, prepend=-1))
        is_used, effective_clusters = np.ones((len(strata), 1), dtype=bool), self.effective_clusters
        if stratum_rows is not None:
            is_used = strata[:, None] == self.strata[stratum_rows]
            effective_clusters = self.effective_by_stratum[self.strata[stratum_rows], None]
        influences = slopes.swapaxes(0, 1)[strata] * self.influence[:, None, None]
        variance_parts = is_used[:, :, None, None] * self.variance_parts[:, None, None]
        return Contribution(
            influences=np.add.reduceat(influences, first_cells),
            gradients=np.einsum("vtsk,tkr->vskr", slopes, self.gradient),
            variance_parts=np.add.reduceat(variance_parts, first_cells),
            is_exact=np.einsum("vtsk,tk->vsk", slopes, self.hazard) == 0,
            is_unknown=transposed(weights) @ self.has_ended > _MOST_ENDED,
            effective_clusters=effective_clusters,
        )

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
        inverse = np.exp(-hazards.log_s0)  # 1 / S0
        steps, means = hazards.event_weights * inverse, hazards.means(x)  # dH and xbar
        hazard, *moments = (
            up_to_each_time(of_step, strata.count, (when, steps * factor))
            for factor in (1, *means.T)
        )

        cells = Clusters(factorize(clusters.codes[order] * strata.count + strata.codes)[0])
        cell_of = np.array([cells.one_of_each(c) for c in (clusters.codes[order], strata.codes)])
        check_memory(
            4.0 * cells.count * k, f"The baseline's influences at {k:,} times", "Ask for fewer."
        )

        def by_cell(values: Array) -> Array:
            """Return each cell's sum of S0_i(s) values(s) dH(s) up to each time."""
            are_up_to = (when[:, None] < ranks[some] for some in spans(k, CACHE_SIZE // len(when)))
            return np.hstack([hazards.integrals(values[:, None] * one, cells) for one in are_up_to])

        entry, exit, events = table[:, ENTRY], table[:, EXIT], sets.events
        jumps = weights[events] * sets.at_places(inverse)[sets.place_of_event]  # dN_i / S0
        influence = up_to_each_time(cells.codes[events], cells.count, (exit[events], jumps))
        influence -= by_cell(inverse)
        variance_parts = by_cell(inverse**2).clip(0)

        left = up_to_each_time(
            clusters.codes[order], clusters.count, (entry, weights), (exit + 1, -weights)
        )
        of_cells = up_to_each_time(cells.codes, cells.count, (entry, weights), (exit + 1, -weights))
        in_strata = Clusters(cell_of[1]).summing(np.ones(cells.count))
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
