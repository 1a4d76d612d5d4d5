"""Cox's partial likelihood, with weights on both the events and the risk sets.

In the notation of `risk_sets`, the loss and the score are

    -log L = sum_s dN(s) log S0(s) - sum_j w_j event_j eta_j,
    U = sum_j w_j event_j x_j - sum_s dN(s) xbar(s) = sum_j M_j x_j.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skics._core.arrays import CACHE_SIZE, Array, block_rows, check_memory, spans, transposed
from skics._core.clusters import Clusters, stable_order
from skics._core.skewness import Skewness, skewness_of_events
from skics._core.storage import storable
from skics._fitting.competing import risk_sets_of
from skics._fitting.coordinates import Coordinates, WithoutIntercept
from skics._fitting.coupled import Coupled
from skics._fitting.design import Design
from skics._fitting.objective import Totals, Verdict, rescale
from skics._fitting.risk_sets import Hazards, RiskSets, bands_of
from skics._inputs.features import Features
from skics._inputs.survival import (
    ENTRY,
    EVENT,
    EXIT,
    STRATUM,
    stratified_times,
    with_competing_at_risk,
)

# Risks spread over this many bands mean that a column orders the events perfectly.
_MOST_BANDS = 64
_LARGE_THETA = 30
_NUDGE = 1e-12


class _Sorted(NamedTuple):
    """The rows in order of time, so that sums over risk sets read memory in order."""

    order: Array
    x: Array
    weights: Array
    sets: RiskSets


@storable("cox rows")
@dataclass(frozen=True)
class CoxRows:
    """A fitted model's rows in order of time, with their clusters' `codes`."""

    table: Array
    codes: Array
    x: Array
    eta: Array
    weights: Array
    efron: bool

    def hessian_factors(self) -> Iterator[tuple[Array, Array]]:
        """Yield some clusters' codes, and the K_i whose K_i'K_i are their Hessians."""
        clusters, rank = Clusters(self.codes), self.x.shape[1]
        remedy = "Use fewer columns, or cov_type='CR1'."
        check_memory(3.0 * clusters.count * rank**2, "The clusters' Hessians", remedy)
        hazards = Hazards(
            risk_sets_of(self.table.astype(np.int64), self.efron, self.weights),
            self.weights,
            self.eta,
        )
        hessians = hazards.cluster_hessians(self.x, clusters)
        for span in spans(clusters.count, CACHE_SIZE // rank**2):
            # Rounding can leave an eigenvalue just below zero, which a small nudge usually lifts.
            nudges = _NUDGE * np.einsum("maa->m", hessians[span])[:, None, None] + 1e-30
            try:
                factors = np.linalg.cholesky(hessians[span] + nudges * np.eye(rank))
            except np.linalg.LinAlgError:
                values, vectors = np.linalg.eigh(hessians[span])
                factors = vectors * np.sqrt(np.maximum(values, 0))[:, None]
            hessians[span] = transposed(factors)  # in place, as these are the fit's largest array
            yield np.arange(span.start, span.stop), hessians[span]


@dataclass(frozen=True)
class PartialLikelihood(Coupled):
    """`y` is the table of a `Survival`. If it has competing events, this is Fine and Gray's."""

    efron: bool
    are_rows_linked = hides_leverage = True

    @classmethod
    def build(
        cls, features: Features, table: Array, weights: Array, efron: bool, alpha: float = 0.0
    ) -> Self:
        """Factor the design. `weights` is rescaled in place."""
        ridge = rescale(weights, alpha)
        if not alpha and (table[:, STRATUM].any() or table[0, ENTRY] >= 0):
            features = _without_baseline_aliases(features, _linked_sets(table), weights)
        return cls(Design(features, weights, intercept=True, ridge=ridge), table, weights, efron)

    @property
    def coordinates(self) -> Coordinates:
        return WithoutIntercept(self.design)

    @property
    def strata(self) -> Array | None:
        return self.y[:, STRATUM] if self.y[:, STRATUM].any() else None

    def start(self) -> Array:
        return np.zeros((self.rank, 1))

    def verdict(self, theta: Array) -> Verdict | None:
        has_run_off = np.linalg.norm(theta) > _LARGE_THETA and (
            len(np.unique(bands_of(self.in_order.x @ theta[:, 0]))) > _MOST_BANDS
        )
        return Verdict.UNDETERMINED if has_run_off or not self.y[:, EVENT].any() else None

    def loss_totals(self, theta: Array, hessian: Array | None = None) -> Totals:
        _, x, weights, sets = self.in_order
        if not len(sets.events):
            return Totals(0.0, np.zeros(self.rank), np.zeros((self.rank,) * 2), True)
        eta = x @ theta[:, 0]
        hazards = Hazards(sets, weights, eta)
        value = hazards.event_weights @ hazards.log_s0 - weights[sets.events] @ eta[sets.events]
        score = hazards.martingale @ x
        if hessian is not None:
            return Totals(value, score, hessian, False)
        return Totals(value, score, hazards.hessian(x), True)

    def cluster_scores(self, theta: Array, clusters: Clusters) -> Iterator[tuple[Array, Array]]:
        ordered = Clusters(clusters.codes[self.in_order.order])
        scores = self.hazards(theta).cluster_scores(self.in_order.x, ordered)
        yield np.arange(clusters.count), scores[:, None]

    def cluster_factors(
        self, theta: Array, clusters: Clusters, basis: Array
    ) -> Iterator[tuple[Array, Array]]:
        return self.factor_recipe(theta, clusters, basis).hessian_factors()

    def factor_recipe(self, theta: Array, clusters: Clusters, basis: Array) -> CoxRows:
        order, x, weights, sets = self.in_order
        table, codes = sets.table.astype(np.int32), clusters.codes[order]
        return CoxRows(table, codes, x @ basis, x @ theta[:, 0], weights, self.efron)

    def skewness(self, theta: Array, clusters: Clusters) -> Skewness:
        events = self.y[:, EVENT]
        is_rare = np.average(events, weights=clusters.counts) < 0.5  # rare censoring is harmless
        return skewness_of_events(events, clusters) if is_rare else Skewness()

    def row_parts(self, theta: Array) -> tuple[Array, Array, Array]:
        x, residuals, scales = self.hazards(theta).row_parts(self.in_order.x)
        back = np.argsort(self.in_order.order)
        return x[back], residuals[back], scales[back]

    def misfit(self, theta: Array) -> Array:
        misfit = np.empty(len(self.y))
        misfit[self.in_order.order] = np.abs(self.hazards(theta).martingale)
        return misfit / self.weights

    def typical_hessian(self) -> float:
        return float(self.weights @ self.y[:, EVENT])

    def baseline(self, theta: Array) -> tuple[Array, Array]:
        """Return a row of `y` for each event time, and the log cumulative hazard there at X = 0."""
        sets = self.in_order.sets
        hazards, rows = self.hazards(theta), sets.table.T.take(sets.row_of_time, axis=1).T
        logs = np.log(hazards.event_weights) - hazards.log_s0  # log dH
        # Raising each stratum far above the one before starts its running sum afresh.
        lift = (np.ptp(logs) + 60) * rows[sets.time_of_step, STRATUM]
        cumulative = np.logaddexp.accumulate(logs + lift) - lift
        at_zero = self.design.terms()[0, 1:] @ theta[:, 0]
        return rows, cumulative[np.cumsum(sets.n_steps) - 1] + at_zero

    @cached_property
    def in_order(self) -> _Sorted:
        order = stable_order(self.y[:, EXIT])
        if self.y[:, STRATUM].any():
            order = order[stable_order(self.y[order, STRATUM])]
        x, basis = np.empty((len(order), self.rank)), self.design.block_basis[:, 1:]
        for span in spans(len(order), block_rows(self.design.width)):
            x[span] = self.design.block(order[span]).times(basis)
        table, weights = self.y.T.take(order, axis=1).T, self.weights[order]
        return _Sorted(order, x, weights, risk_sets_of(table, self.efron, weights))

    def hazards(self, theta: Array) -> Hazards:
        """Return the risk sets of the rows `in_order`."""
        _, x, weights, sets = self.in_order
        return Hazards(sets, weights, x @ theta[:, 0])


def _linked_sets(table: Array) -> Clusters:
    """Group the rows that risk sets connect. A row that is in none is by itself."""
    exit, entry = stratified_times(with_competing_at_risk(table))
    steps = np.cumsum(np.bincount(exit, table[:, EVENT]) > 0)
    first, last = steps[entry], steps[exit]  # a row is at risk in the steps first <= k < last
    size, is_used = steps[-1] + 2, last > first
    # How many rows are at risk both in a step and in the one before.
    bridges = np.bincount(first[is_used] + 1, minlength=size) - np.bincount(
        last[is_used], minlength=size
    )
    sets = np.cumsum(np.cumsum(bridges) == 0)
    return Clusters(np.where(is_used, sets[first], size + np.arange(len(table)) + 1))


def _without_baseline_aliases(features: Features, sets: Clusters, weights: Array) -> Features:
    """Zero the columns that the sets and earlier columns explain, so that they are aliased."""
    x = features.dense(slice(None))
    within = x - x[sets.first_rows][sets.codes]
    kept = Design(Features(within, *x.shape), weights, intercept=True).kept[1:]
    return features if kept.all() else Features(x * kept, *x.shape)
