"""Mean predictions with a column set to given values, and each cluster's influence on them."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import logit

from skics._core.arrays import Array, nan_where
from skics._core.directions import depends_on
from skics._core.messages import listing, warn
from skics._core.results import exponentiated, wald_table
from skics._estimators.degeneracy import warn_of_few_clusters
from skics._estimators.model import Fit
from skics._fitting.linear_predictor import LinearPredictor
from skics._inputs.features import Features
from skics._sandwich.covariance import has_sandwich
from skics._sandwich.types import COV_TYPES, influences
from skics._sandwich.uncertainty import Uncertainty
from skics.effects._setting import Setting
from skics.exceptions import DegenerateDataWarning

SCALES = ("difference", "ratio", "odds_ratio")


@dataclass(frozen=True)
class Standardised:
    """Adjusted means, as `offset` plus `means`, with all that inference on them needs.

    Attributes
    ----------
    influence : (clusters, values), or any matrix with the same cross-products.
    gradients : (values, rank) the derivatives of the means in theta.
    uncertainty : the fields of the model's `Uncertainty`.
    terms, changed : the model's terms, and which of them change with the column that is set.
    """

    offset: float
    means: Array
    influence: Array
    gradients: Array
    uncertainty: dict[str, Any]
    terms: list[str]
    changed: Array

    def contrasts(self, matrix: Array, scale: str) -> tuple[Array, Array, Array]:
        """Return estimates, influences and df of (q, values) contrasts on a scale's test scale."""
        values, slopes = self._on_scale(scale, np.abs(matrix).sum(axis=0) > 0)
        is_known = ~np.isnan(values)
        weights = matrix * np.where(is_known, slopes, 0)
        estimate = np.where(
            matrix[:, ~is_known].any(axis=1), np.nan, matrix @ np.nan_to_num(values)
        )
        if scale == "difference":
            estimate += matrix.sum(axis=1) * self.offset
        uncertainty, gradients = Uncertainty(**self.uncertainty), weights @ self.gradients
        errors = nan_where(estimate[:, None], uncertainty.standard_errors(gradients))
        df = uncertainty.degrees_of_freedom(gradients, errors)[:, 0]
        return estimate, nan_where(errors.T, self.influence @ weights.T), df

    def warn_of_few_clusters(self) -> None:
        index = pd.Index(self.terms, name="term")
        warn_of_few_clusters(Uncertainty(**self.uncertainty), index, self.changed)

    def _on_scale(self, scale: str, used: Array) -> tuple[Array, Array]:
        """Return the means' logarithms or log odds, if need be, and the slopes of those."""
        if scale == "difference":
            return self.means, np.ones(len(self.means))
        means = np.where(used, self.offset + self.means, np.nan)
        is_odds = scale == "odds_ratio"
        if (outside := (means <= 0) | (is_odds & (means >= 1))).any():
            raise ValueError(
                f"scale={scale!r} needs means that are positive{' and below 1' * is_odds}, but "
                f"one is {means[outside][0]:.3g}. Use scale='difference'."
            )
        return (logit(means), 1 / (means * (1 - means))) if is_odds else (np.log(means), 1 / means)


def effects_table(
    estimate: Array, influence: Array, df: Array, scale: str, level: float, index: pd.Index
) -> pd.DataFrame:
    """Tabulate the result of `Standardised.contrasts`, and say why any of it is NaN."""
    errors = np.linalg.norm(influence, axis=0)
    if np.isnan(errors).any():
        warn(
            f"{listing(index[np.isnan(errors)])} cannot be estimated, or given an error, and so "
            "are NaN. The data lack some combination of levels, or a term has no standard error. "
            "Drop an interaction, or merge rare levels.",
            DegenerateDataWarning,
        )
    table = wald_table(estimate, errors, df, level, index)
    return table if scale == "difference" else exponentiated(table)


def standardise(fit: Fit, setting: Setting, values: list[Any]) -> Standardised:
    """Average the predictions under each value, with the weights of the fit."""
    uncertainty = cast(Uncertainty, fit.uncertainty)
    rows = fit.data.membership
    clusters = fit.clusters
    # An exposure is an offset, and no part of a row's weight in the mean.
    weights = fit.solution.objective.weights / rows.amounts.get("exposure", 1)
    weights = weights / weights.sum()
    passes = [_predict(fit, setting.features(fit, value), weights) for value in values]
    sums, gradients, marks, estimable = map(np.array, zip(*passes, strict=True))
    changed = (marks != (marks[0] if len(values) > 1 else _predict(fit, None, weights)[2])).any(
        axis=0
    )
    if not changed.any():
        raise setting.unused()

    means, shares = sums.sum(axis=1), clusters.sum(weights)
    influence = (sums - np.outer(means, shares)).T  # from the sampling of covariates
    if has_sandwich(fit.solution, clusters):
        influence /= (1 - shares[:, None]) ** COV_TYPES[uncertainty.cov_type].power
        for batch in influences(fit.solution, clusters, uncertainty.cov_type)[0]:
            influence[batch.members] += batch.values[:, 0, : gradients.shape[1]] @ gradients.T
        rank = fit.solution.objective.rank
        influence *= (
            COV_TYPES[uncertainty.cov_type].factor(clusters.count, rows.sizes.sum(), rank) ** 0.5
        )
    means[~estimable | depends_on(gradients, fit.solution.undetermined)] = np.nan
    offset = float(cast(LinearPredictor, fit.solution.objective).y_shift[0])
    return Standardised(
        offset, means, influence, gradients, vars(uncertainty), fit.index.tolist(), changed
    )


def _predict(
    fit: Fit, features: Features | None, weights: Array
) -> tuple[Array, Array, Array, bool]:
    """Make one pass over some features, or those that were fitted.

    Return each cluster's weighted sum of predictions, the gradient of their total, a checksum of
    each column, and whether every row obeys the relations between aliased columns.
    """
    uncertainty, design = cast(Uncertainty, fit.uncertainty), fit.solution.objective.design
    design = design if features is None else design.on(features)
    coef, predicted = design.block_basis @ fit.solution.estimate, np.empty(len(weights))
    gradient, marks, estimable = np.zeros(len(coef)), np.zeros(design.width), True
    for rows, raw, block in design.raw_blocks():
        predicted[rows] = mean = fit.link.inverse(block.times(coef)[:, 0])
        gradient += block.moment(weights[rows] * fit.link.slope(mean))
        marks += raw.moment(np.linspace(1, 2, len(mean)))
        if not design.kept.all():
            estimable &= bool(uncertainty.is_estimable(raw.joined()).all())
    return fit.clusters.sum(weights * predicted), gradient @ design.block_basis, marks, estimable
