"""A model of ours, whose predictions are followed through to each cluster's influence."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from skics._core.arrays import Array
from skics._core.directions import depends_on
from skics._estimators.degeneracy import has_cluster_dummies, warn_of_cluster_dummies
from skics._estimators.model import Fit
from skics._estimators.weighted_calls import split_pipeline
from skics._sandwich.covariance import has_sandwich
from skics._sandwich.fitted import obey_relations
from skics._sandwich.influence import single_cluster_directions
from skics._sandwich.types import COV_TYPES, influences, uncorrected
from skics.effects._setting import Settings
from skics.model_selection._candidates import stages_of
from skics.model_selection._rows import Rows, fit_transformer


def fit_in_place(model: Any, rows: Rows) -> Fit:
    """Fit a model of ours, or a Pipeline that ends in one."""
    places, last = stages_of(model)
    for place in places[:-1]:
        rows = fit_transformer(place.step, rows)
    X, y, keywords = rows.for_model(last)
    return Fit.of(split_pipeline(model)[0], last, last._fit_whole(X, y, **keywords))


@dataclass(frozen=True)
class Predictor:
    """The P linear predictors of a fit, for the n rows that count under one `setting`."""

    fit: Fit
    setting: Settings

    @classmethod
    def as_fitted(cls, fit: Fit) -> Self:
        features = fit.data.membership.select(fit.data.features)
        return cls(fit, Settings.of(fit.solution.objective.design, features))

    def predict(self) -> tuple[Array, Array]:
        """Return the (K, n) means or probabilities, and their (K, P, n) slopes."""
        theta = self.fit.solution.estimate[:, 0]
        coef, shift = (self._of_block @ theta).T, self._of_move @ theta
        eta = np.concatenate([block.times(coef) for _, _, block in self._blocks()]) + shift
        values, slopes = self.fit.link.means(eta)
        return values.T + self.fit.solution.objective.outcome_offset, np.moveaxis(slopes, 0, -1)

    def gradients(self, derivatives: Array, subgroups: Array, n_subgroups: int) -> Array:
        """Apply the chain rule to the (E, P, n) derivatives of E sums in each row's predictors.

        Return the (E, subgroups, rank) gradients in theta of each subgroup's own sums.
        """
        n_sums, n_predictors, _ = derivatives.shape
        shape = (n_sums, n_subgroups, n_predictors)
        times_x, totals = np.zeros(()), np.zeros(())
        for rows, _, block in self._blocks(int(np.prod(shape))):
            is_in = subgroups[rows] == np.arange(n_subgroups)[:, None, None]
            own = (derivatives[:, None, :, rows] * is_in).reshape(-1, is_in.shape[-1])
            times_x, totals = times_x + block.moment(own), totals + own.sum(axis=1)
        of_rows = np.einsum("espw,pwr->esr", times_x.reshape(*shape, -1), self._of_block)
        return of_rows + totals.reshape(shape) @ self._of_move

    def is_estimable(self) -> Array:
        """Tell which rows still obey the relations between the fit's aliased columns."""
        design, fitted = self.fit.solution.objective.design, self.as_fitted(self.fit)
        if design.kept.all():
            return np.ones(self.setting.features.n_rows, dtype=bool)
        aliases, pairs = design.aliases(), zip(self._blocks(), fitted._blocks(), strict=True)
        changes = (own.joined() - raw.joined() for (_, own, _), (_, raw, _) in pairs)
        return np.concatenate(
            [obey_relations(one + self.setting.moves, aliases) for one in changes]
        )

    def _blocks(self, width: int = 1) -> Any:
        return self.fit.solution.objective.design.on(self.setting.features).raw_blocks(width)

    @cached_property
    def _of_block(self) -> Array:
        """(P, width, rank) what maps theta to the coefficients of a block's columns."""
        objective = self.fit.solution.objective
        return objective.design.block_basis @ objective.coordinates.predictors()

    @cached_property
    def _of_move(self) -> Array:
        """(P, rank) what maps theta to the part of the predictors that all rows share."""
        objective = self.fit.solution.objective
        moved = self.setting.moves @ objective.design.basis @ objective.coordinates.predictors()
        return moved[:, 0]


@dataclass(frozen=True)
class ThroughFit:
    """The (clusters, E) influences G'u_i that E estimates have through a fit's theta.

    `single_cluster` holds the directions of theta that one cluster determines alone.
    """

    influences: Array
    single_cluster: Array

    @classmethod
    def of(cls, fit: Fit, gradients: Array, cov_type: str) -> Self:
        """Take the (E, rank) gradients G, and correct each u_i as `cov_type` does."""
        solution, clusters, rank = fit.solution, fit.clusters, fit.solution.objective.rank
        found = np.full((clusters.count, len(gradients)), 0.0 if solution.converged else np.nan)
        directions = [np.empty((0, rank))]
        if has_sandwich(solution, clusters):
            for batch in influences(solution, clusters, cov_type)[0]:
                found[batch.members] = batch.values[:, 0, :rank] @ gradients.T
                directions.append(batch.single_cluster)
            if COV_TYPES[cov_type].influences is uncorrected:
                directions.append(single_cluster_directions(solution, clusters))
        single_cluster = np.vstack(directions)
        if has_cluster_dummies(single_cluster, clusters.count):
            warn_of_cluster_dummies(fit.outcome.link)
        return cls(found, single_cluster)

    def rest_on_one_cluster(self, changes: Array) -> Array:
        """Tell which of (E, rank) changes in the linear predictor only one cluster informs."""
        return depends_on(changes, self.single_cluster)
