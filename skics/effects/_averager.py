"""One pass over the rows: their mean predictions under some settings, and the derivatives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from skics._core.arrays import Array, transposed
from skics._core.clusters import Clusters
from skics._core.distributions import effective_count
from skics._estimators.baseline import Baseline
from skics._estimators.model import Fit
from skics._fitting.cox import PartialLikelihood
from skics._inputs.features import Features
from skics._inputs.sample import Factor
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.types import COV_TYPES
from skics.effects._setting import Settings

# A time is beyond a subgroup's follow-up if it is so in strata that hold this share of its weight.
_MOST_ENDED = 0.05


@dataclass(frozen=True)
class Averager:
    """Averages the K predictions of each row in S subgroups, where `weights` sum to one.

    `shares` is (clusters, S). A row that is in no subgroup has no weight.
    """

    fit: Fit
    subgroups: Array
    weights: Array
    shares: Array
    baseline: Baseline | None

    @classmethod
    def of(cls, fit: Fit, subgroups: Factor, times: list[float] | None, average: str) -> "Averager":
        objective, clusters, size = fit.solution.objective, fit.clusters, len(subgroups.labels)
        weights, codes = objective.weights * (subgroups.codes >= 0), subgroups.codes.clip(0)
        if average == "members":  # an exposure is then an offset, and no part of a row's weight
            weights /= fit.data.membership.amounts.get("exposure", 1)
        weights /= np.bincount(codes, weights)[codes]
        shares = np.bincount(clusters.codes * size + codes, weights, clusters.count * size)
        baseline = None
        if times is not None and isinstance(objective, PartialLikelihood):
            axis = fit.outcome.details.times
            baseline = Baseline.of(objective, fit.solution.theta, clusters, axis, np.array(times))
        return cls(fit, codes, weights, shares.reshape(-1, size), baseline)

    def counts(self, stratum_rows: Array | None) -> Array:
        """Return each subgroup's effective number of clusters; for a survival, of those at risk."""
        whole, baseline = effective_count(self.shares)[:, None], self.baseline
        if baseline is None:
            return whole
        if stratum_rows is None:
            return np.minimum(whole, baseline.counts)
        return np.minimum(whole, baseline.counts_by_stratum[baseline.strata[stratum_rows], None])

    def baseline_parts(self, stratum_rows: Array | None) -> Array:
        """Return the clusters' parts in the baseline's working variance, as (clusters, V, 1, K)."""
        baseline, n_clusters = cast(Baseline, self.baseline), len(self.shares)
        clusters, strata = baseline.cells
        is_used = np.ones((len(strata), 1), dtype=bool)
        if stratum_rows is not None:
            is_used = strata[:, None] == baseline.strata[stratum_rows]
        of_cells = is_used[:, :, None, None] * baseline.variance_parts[:, None, None]
        return np.add.reduceat(of_cells, np.searchsorted(clusters, np.arange(n_clusters)))

    def __call__(self, settings: Settings) -> tuple[Array, Array, Array]:
        """Average under each of V settings.

        Return the (V, S, K) means; the (V, clusters, S, K) influences, but for those through theta;
        and the (V, S, K, rank) gradients in theta.
        """
        influence, gradients, by_stratum, is_estimable = self._sums(settings)
        means = influence.sum(axis=1)
        influence -= self.shares[:, :, None] * means[:, None]
        if (baseline := self.baseline) is not None:
            m, (clusters, strata) = len(self.shares), baseline.cells
            gradients += np.einsum("vtsk,tkr->vskr", by_stratum, baseline.gradient)
            of_cells = by_stratum[:, strata] * baseline.influence[:, None]
            influence += np.add.reduceat(of_cells, np.searchsorted(clusters, np.arange(m)), axis=1)
            # Before any event, survival is exactly 1.
            means[np.einsum("vtsk,tk->vsk", by_stratum, baseline.hazard) == 0] = 1
            influence.swapaxes(0, 1)[:, means == 1] = 0
            means[self._share_ended(baseline, settings) > _MOST_ENDED] = np.nan
        means[~is_estimable] = np.nan
        power = COV_TYPES[cast(ModelCovariance, self.fit.uncertainty).cov_type].power
        influence /= np.maximum(1 - self.shares, 1e-12)[:, :, None] ** power
        return means, influence, gradients

    def _share_ended(self, baseline: Baseline, settings: Settings) -> Array:
        """Return the (V, S, K) share of weight in strata whose follow-up has ended."""
        size, n_strata = self.shares.shape[1], len(baseline.hazard)
        held = np.zeros((len(settings.moves), n_strata, size, 1))
        cells = self._strata(baseline, settings, slice(None)) * size + self.subgroups
        _add(held, cells, np.broadcast_to(self.weights[:, None], (len(held), len(self.weights), 1)))
        return transposed(held[..., 0]) @ baseline.has_ended

    def _strata(self, baseline: Baseline, settings: Settings, rows: slice) -> Array:
        """Return the rows' strata: their own as (n,), or those that are set as (V, 1)."""
        if settings.stratum_rows is None:
            return baseline.strata[rows]
        return baseline.strata[settings.stratum_rows, None]

    @property
    def width(self) -> int:
        """How many slopes each row has under one setting."""
        return self.shares.shape[1] * self._n_predictions * self._n_predictors

    @cached_property
    def _n_predictors(self) -> int:
        return len(self.fit.solution.objective.coordinates.predictors())

    @cached_property
    def _n_predictions(self) -> int:
        return self._means(np.zeros((1, 1, self._n_predictors)), np.zeros(1, dtype=np.intp))[0].size

    def _sums(self, settings: Settings) -> tuple[Array, Array, Array, Array]:
        """Return the weighted sums of the means by cluster, and of their slopes in theta.

        Also those in the baseline hazard, as (V, strata, S, K); and which (V, S) are estimable.
        """
        fit, baseline = self.fit, self.baseline
        v, (m, size), k = len(settings.moves), self.shares.shape, self._n_predictions
        objective, uncertainty = fit.solution.objective, cast(ModelCovariance, fit.uncertainty)
        fitted = fit.data.membership.select(fit.data.features)
        design = objective.design.on(settings.features)
        predictors = objective.coordinates.predictors()
        maps, moved = design.block_basis @ predictors, settings.moves @ design.basis @ predictors
        coef, offsets = ((part @ fit.solution.estimate)[:, :, 0].T for part in (maps, moved))
        n_strata = 0 if baseline is None else len(baseline.hazard)
        sums, by_stratum = np.zeros((v, m, size, k)), np.zeros((v, n_strata, size, k))
        moments, totals = np.zeros(()), np.zeros(())
        is_estimable = np.tile(np.count_nonzero(self.shares, axis=0) > min(size - 1, 1), (v, 1))
        for rows, raw, block in design.raw_blocks(v * self.width):
            weights, subgroups = self.weights[rows], self.subgroups[rows]
            strata = None if baseline is None else self._strata(baseline, settings, rows)
            means, slopes, per_hazard = self._means(block.times(coef) + offsets[:, None], strata)
            _add(sums, fit.clusters.codes[rows] * size + subgroups, means * weights[:, None])
            if strata is not None:
                _add(by_stratum, strata * size + subgroups, per_hazard * weights[:, None])
            placed = (subgroups == np.arange(size)[:, None]) * weights
            slopes = placed[:, None] * transposed(slopes.reshape(v, 1, len(weights), -1))
            slopes = slopes.reshape(-1, len(weights))
            moments, totals = moments + block.moment(slopes), totals + slopes.sum(axis=1)
            if not design.kept.all():  # a setting must not break a relation between columns
                change = raw.joined() - raw._replace(x=fitted.dense(rows)).joined()
                for at, move in enumerate(settings.moves):
                    if settings.stratum_rows is not None:
                        move = move - self._move_of_stratum(fitted, settings.stratum_rows[at], rows)
                    is_broken = ~uncertainty.is_estimable(change + move) & (weights > 0)
                    is_estimable[at, subgroups[is_broken]] = False
        gradients = moments.reshape(v, size, k, -1) @ maps.reshape(-1, maps.shape[2])
        gradients += np.einsum("vskp,pvr->vskr", totals.reshape(v, size, k, -1), moved)
        return sums, gradients, by_stratum, is_estimable

    def _move_of_stratum(self, fitted: Features, target: int, rows: slice) -> Array:
        """Return how columns that the baselines absorb change, as rows join another's stratum."""
        strata = Clusters(cast(Baseline, self.baseline).strata)
        own = fitted.dense(strata.first_rows[strata.codes[rows]])
        return np.pad(fitted.dense(np.array([target])) - own, [(0, 0), (1, 0)])

    def _means(self, eta: Array, strata: Array | None) -> tuple[Array, Array, Any]:
        """Return the (V, n, K) means, and their slopes in eta and in any baseline hazard."""
        if self.baseline is None:
            means, slopes = self.fit.link.means(eta.reshape(-1, eta.shape[2]))
            return means.reshape(*eta.shape[:2], -1), slopes, None
        hazard, risk = self.baseline.hazard[strata], np.exp(eta)
        survival = np.exp(-risk * hazard)
        per_hazard = -risk * survival
        return survival, per_hazard * hazard, per_hazard


def _add(sums: Array, cells: Array, values: Array) -> None:
    """Add (V, n, K) values to their (n,) or (V, n) cells of a (V, ..., K) array."""
    v, _, k = values.shape
    places = cells[..., None] * k + np.arange(k) + np.arange(v)[:, None, None] * sums[0].size
    np.add.at(sums.ravel(), places.ravel(), values.ravel())
