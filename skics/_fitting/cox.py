"""Cox's partial likelihood, with weights on both the events and the risk sets."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skics._core.arrays import CACHE_SIZE, Array, block_rows, check_memory, spans, transposed
from skics._core.clusters import Clusters, stable_order
from skics._fitting.block import Block
from skics._fitting.coordinates import Coordinates, WithoutIntercept
from skics._fitting.coupled import Coupled
from skics._fitting.design import Design
from skics._fitting.objective import Totals, Verdict
from skics._fitting.risk_sets import Hazards, RiskSets, bands_of
from skics._inputs.features import Features
from skics._inputs.survival import ENTRY, EVENT, EXIT, STRATUM, stratified_times

# Risks spread over this many bands mean that a column orders the events perfectly.
_MOST_BANDS = 64
_LARGE_THETA = 30


class _Sorted(NamedTuple):
    """The rows in order of time, so that sums over risk sets read memory in order."""

    order: Array
    x: Array
    weights: Array
    sets: RiskSets


@dataclass(frozen=True)
class PartialLikelihood(Coupled):
    """`y` is the table of a `Survival`."""

    efron: bool
    are_rows_linked = True

    @classmethod
    def build(cls, features: Features, table: Array, weights: Array, efron: bool) -> Self:
        """Factor the design. `weights` is rescaled in place."""
        weights /= weights.sum()
        if table[:, STRATUM].any() or table[0, ENTRY] >= 0:
            features = _without_baseline_aliases(features, _linked_sets(table), weights)
        return cls(Design(features, weights, intercept=True), table, weights, efron)

    @property
    def coordinates(self) -> Coordinates:
        return WithoutIntercept(self.design)

    def start(self) -> Array:
        return np.zeros((self.rank, 1))

    def verdict(self, theta: Array) -> Verdict | None:
        has_run_off = np.linalg.norm(theta) > _LARGE_THETA and (
            len(np.unique(bands_of(self._sorted.x @ theta[:, 0]))) > _MOST_BANDS
        )
        return Verdict.UNDETERMINED if has_run_off or not self.y[:, EVENT].any() else None

    def totals(self, theta: Array, curvature: Array | None = None) -> Totals:
        _, x, weights, sets = self._sorted
        if not len(sets.events):
            return Totals(0.0, np.zeros(self.rank), np.zeros((self.rank,) * 2), True)
        eta = x @ theta[:, 0]
        hazards = Hazards(sets, weights, eta)
        value = hazards.mass @ hazards.log_at_risk - weights[sets.events] @ eta[sets.events]
        if curvature is not None:
            return Totals(value, hazards.martingale @ x, curvature, False)
        curvature = _gram(x, hazards.expected) - _gram(hazards.means(x), hazards.mass)
        return Totals(value, hazards.martingale @ x, curvature, True)

    def cluster_scores(self, theta: Array, clusters: Clusters) -> Iterator[tuple[Array, Array]]:
        in_order = Clusters(clusters.codes[self._sorted.order])
        scores = self._hazards(theta).cluster_scores(self._sorted.x, in_order)
        yield np.arange(clusters.count), scores[:, None]

    def cluster_roots(
        self, theta: Array, clusters: Clusters, basis: Array
    ) -> Iterator[tuple[Array, Array]]:
        remedy = "Use fewer columns, or cov_type='CR1'."
        check_memory(3.0 * clusters.count * self.rank**2, "The clusters' curvatures", remedy)
        in_order = Clusters(clusters.codes[self._sorted.order])
        curvatures = self._hazards(theta).cluster_curvatures(self._sorted.x @ basis, in_order)
        for span in spans(clusters.count, CACHE_SIZE // self.rank**2):
            values, vectors = np.linalg.eigh(curvatures[span])
            roots = transposed(vectors * np.sqrt(np.maximum(values, 0))[:, None])
            yield np.arange(span.start, span.stop), roots

    def misfit(self, theta: Array) -> Array:
        misfit = np.empty(len(self.y))
        misfit[self._sorted.order] = np.abs(self._hazards(theta).martingale)
        return misfit / self.weights

    def typical_curvature(self) -> float:
        return float(self.weights @ self.y[:, EVENT])

    def baseline(self, theta: Array) -> tuple[Array, Array]:
        """Return a row of `y` for each event time, and the log cumulative hazard there at X = 0."""
        order, _, _, sets = self._sorted
        hazards, rows = self._hazards(theta), np.empty(len(sets.n_steps), dtype=np.intp)
        rows[sets.time_of_event] = order[sets.events]
        logs = np.log(hazards.mass) - hazards.log_at_risk
        # Raising each stratum far above the one before starts its running sum afresh.
        lift = (np.ptp(logs) + 60) * self.y[rows, STRATUM][sets.time_of_step]
        cumulative = np.logaddexp.accumulate(logs + lift) - lift
        at_zero = self.design.terms()[0, 1:] @ theta[:, 0]
        return self.y[rows], cumulative[np.cumsum(sets.n_steps) - 1] + at_zero

    @cached_property
    def _sorted(self) -> _Sorted:
        order = stable_order(self.y[:, EXIT])
        if self.y[:, STRATUM].any():
            order = order[stable_order(self.y[order, STRATUM])]
        x, basis = np.empty((len(order), self.rank)), self.design.block_basis[:, 1:]
        for span in spans(len(order), block_rows(self.design.width)):
            x[span] = self.design.block(order[span]).times(basis)
        table = self.y.T.take(order, axis=1).T
        return _Sorted(order, x, self.weights[order], RiskSets(table, self.efron))

    def _hazards(self, theta: Array) -> Hazards:
        _, x, weights, sets = self._sorted
        return Hazards(sets, weights, x @ theta[:, 0])


def _gram(x: Array, weights: Array) -> Array:
    blocks = spans(len(x), block_rows(x.shape[1]))
    return np.sum([Block(x[rows], 0).gram(weights[rows]) for rows in blocks], axis=0)


def _linked_sets(table: Array) -> Clusters:
    """Group the rows that risk sets connect. A row that is in none is by itself."""
    exit, entry = stratified_times(table)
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
