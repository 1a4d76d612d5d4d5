"""Predict each row under some settings, and add up the predictions and their derivatives."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np

from skics._core.arrays import Array, transposed
from skics._core.clusters import Clusters
from skics._estimators.model import Fit
from skics._estimators.predictions import Prediction
from skics._fitting.block import Block
from skics._inputs.features import Features
from skics._inputs.sample import Factor
from skics._sandwich.fitted import ModelCovariance
from skics.effects._setting import Settings


class Sums(NamedTuple):
    """Weighted sums over the rows, under V settings and in S subgroups, of K predictions m_ij.

    Attributes
    ----------
    by_cluster : (V, clusters, S, K) sum_j w_ij m_ij.
    gradients : (V, S, K, rank) sum_ij w_ij dm_ij / dtheta, with any baseline fixed.
    baseline_slopes : (V, strata, S, K) the same for the baseline of each stratum.
    stratum_weights : (V, strata, S) sum_ij w_ij in each stratum.
    is_estimable : (V, S) whether the data can tell the prediction of every row.
    """

    by_cluster: Array
    gradients: Array
    baseline_slopes: Array
    stratum_weights: Array
    is_estimable: Array


@dataclass(frozen=True)
class Averager:
    """Adds up a `prediction` with `weights` that sum to one in each of the rows' `subgroups`.

    `shares` holds the (clusters, S) sums W_i. A row that is in no subgroup has no weight.
    """

    fit: Fit
    prediction: Prediction
    subgroups: Array
    weights: Array
    shares: Array

    @classmethod
    def of(cls, fit: Fit, prediction: Prediction, subgroups: Factor, average: str) -> Self:
        clusters, size, codes = fit.clusters, len(subgroups.labels), subgroups.codes.clip(0)
        weights = fit.solution.objective.weights * (subgroups.codes >= 0)
        if average == "members":  # an exposure is then an offset, and no part of a row's weight
            weights /= fit.data.membership.exposure_of_members
        weights /= np.bincount(codes, weights)[codes]
        shares = np.bincount(clusters.codes * size + codes, weights, clusters.count * size)
        return cls(fit, prediction, codes, weights, shares.reshape(-1, size))

    @property
    def width(self) -> int:
        """How many slopes each row has under one setting."""
        return self.shares.shape[1] * self._n_predictions * len(self._predictors)

    def sums(self, settings: Settings) -> Sums:
        """Make one pass over the rows."""
        fit, baseline = self.fit, self.prediction.baseline
        v, (m, size), k = len(settings.moves), self.shares.shape, self._n_predictions
        # A row's eta under setting v is its block times `coef`, plus `offsets[v]`.
        design = fit.solution.objective.design.on(settings.features)
        maps = design.block_basis @ self._predictors
        moved = settings.moves @ design.basis @ self._predictors
        coef, offsets = ((part @ fit.solution.estimate)[:, :, 0].T for part in (maps, moved))

        n_strata = 0 if baseline is None else len(baseline.hazard)
        by_cluster, baseline_slopes = np.zeros((v, m, size, k)), np.zeros((v, n_strata, size, k))
        stratum_weights = np.zeros((v, n_strata, size, 1))
        slopes_times_x, total_slopes = np.zeros(()), np.zeros(())
        is_estimable = np.tile(np.count_nonzero(self.shares, axis=0) > min(size - 1, 1), (v, 1))
        for rows, raw, block in design.raw_blocks(v * self.width):
            weights, subgroups = self.weights[rows, None], self.subgroups[rows]
            strata = self._strata(settings, rows)
            predicted = self.prediction.at(block.times(coef) + offsets[:, None], strata)
            _add(
                by_cluster, fit.clusters.codes[rows] * size + subgroups, predicted.values * weights
            )
            if strata is not None and predicted.baseline_slopes is not None:
                cells = strata * size + subgroups
                _add(baseline_slopes, cells, predicted.baseline_slopes * weights)
                _add(stratum_weights, cells, np.broadcast_to(weights, (v, *weights.shape)))
            in_subgroups = (subgroups == np.arange(size)[:, None]) * weights.T
            slopes = in_subgroups[:, None] * transposed(
                predicted.slopes.reshape(v, 1, len(weights), -1)
            )
            slopes = slopes.reshape(-1, len(weights))
            slopes_times_x = slopes_times_x + block.moment(slopes)
            total_slopes = total_slopes + slopes.sum(axis=1)
            if not design.kept.all():
                is_estimable &= self._keeps_relations(settings, rows, raw)

        # By the chain rule, dm / dtheta is the slope in eta times the row's columns.
        gradients = slopes_times_x.reshape(v, size, k, -1) @ maps.reshape(-1, maps.shape[2])
        gradients += np.einsum("vskp,pvr->vskr", total_slopes.reshape(v, size, k, -1), moved)
        return Sums(by_cluster, gradients, baseline_slopes, stratum_weights[..., 0], is_estimable)

    @cached_property
    def _predictors(self) -> Array:
        return self.fit.solution.objective.coordinates.predictors()

    @cached_property
    def _n_predictions(self) -> int:
        return int(np.prod([len(level.values) for level in self.prediction.levels]))

    @cached_property
    def _fitted(self) -> Features:
        return self.fit.data.membership.select(self.fit.data.features)

    def _strata(self, settings: Settings, rows: slice) -> Array | None:
        """Return the baseline's strata: the rows' own as (n,), or those that are set as (V, 1)."""
        if (baseline := self.prediction.baseline) is None:
            return None
        if settings.stratum_rows is None:
            return baseline.strata[rows]
        return baseline.strata[settings.stratum_rows, None]

    def _keeps_relations(self, settings: Settings, rows: slice, raw: Block) -> Array:
        """Tell, as (V, S), where some rows still obey the relations between aliased columns."""
        covariance = cast(ModelCovariance, self.fit.uncertainty)
        change = raw.joined() - raw._replace(x=self._fitted.dense(rows)).joined()
        is_kept = np.ones((len(settings.moves), self.shares.shape[1]), dtype=bool)
        for at, move in enumerate(settings.moves):
            if settings.stratum_rows is not None:
                move = move - self._move_of_stratum(settings.stratum_rows[at], rows)
            is_broken = ~covariance.is_estimable(change + move) & (self.weights[rows] > 0)
            is_kept[at, self.subgroups[rows][is_broken]] = False
        return is_kept

    def _move_of_stratum(self, target: int, rows: slice) -> Array:
        """Return how columns that the baselines absorb change, as rows join another's stratum."""
        strata = Clusters(cast(Array, self.fit.solution.objective.strata))
        own = self._fitted.dense(strata.first_rows[strata.codes[rows]])
        return np.pad(self._fitted.dense(np.array([target])) - own, [(0, 0), (1, 0)])


def _add(sums: Array, cells: Array, values: Array) -> None:
    """Add (V, n, K) values to their (n,) or (V, n) cells of a (V, ..., K) array."""
    v, _, k = values.shape
    places = cells[..., None] * k + np.arange(k) + np.arange(v)[:, None, None] * sums[0].size
    np.add.at(sums.ravel(), places.ravel(), values.ravel())
