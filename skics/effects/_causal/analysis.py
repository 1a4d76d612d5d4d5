"""Fit the two models, in one of two ways, and put their predictions together."""

from typing import Any, NamedTuple

import numpy as np

from skics._core.arrays import Array
from skics._core.messages import warn
from skics._inputs.dataset import Dataset, read_dataset
from skics._inputs.formula.coding import Coding
from skics._inputs.membership import warn_if_sizes_stand_alone
from skics._inputs.table import Table
from skics.effects._causal.cross_fitting import cross_fit
from skics.effects._causal.estimator import DoublyRobust
from skics.effects._causal.models import Models
from skics.effects._causal.observed import Observed, under_weighting
from skics.effects._causal.parametric import Predictor, fit_in_place
from skics.effects._causal.propensity import Propensity
from skics.effects._causal.roles import Roles
from skics.effects._causal.targets import Target, Tilt
from skics.effects._setting import Column, settings_of
from skics.exceptions import EstimandWarning
from skics.model_selection._candidates import formulas_of
from skics.model_selection._study import read_study


class Question(NamedTuple):
    """The arguments of `causal_means` that say what to estimate, and how."""

    target: str
    treated: Any
    cov_type: str
    cv: Any


class Analysis(NamedTuple):
    """The means, with all that is needed to judge and to describe them.

    Attributes
    ----------
    values : (A * S,) those of `means`, with NaN where the outcome model gives none.
    influences : (clusters, A * S), corrected but for any factor that all clusters share.
    probabilities : (A, n).
    n_parameters : of both models, if they were followed through.
    n_splits : if they were cross-fitted.
    coding : that of the outcome model's formula.
    """

    target: Target
    probabilities: Array
    tilt: Tilt
    means: DoublyRobust
    values: Array
    influences: Array
    n_parameters: int = 0
    n_splits: int | None = None
    coding: Coding | None = None


def through_both_fits(models: Models, roles: Roles, question: Question) -> Analysis:
    """Fit each model once, and follow each cluster through their parameters."""
    cov_type, fit = question.cov_type, None
    if roles.outcome is None:
        data = _without_a_model(roles, models.weighting)
    else:
        seen = roles.for_outcome
        fit = fit_in_place(models.outcome, seen)
        data = fit.data
    observed = Observed.of(data, roles, models)
    target = Target.of(question.target, question.treated, observed)
    propensity, probabilities, slopes = Propensity.of(models.propensity, observed).fit()
    probabilities = target.checked(probabilities)
    tilt, predictions = target.tilt(probabilities, is_cross_fitted=False), None
    if fit is not None:
        column = Column(seen.table, roles.seen_treatment, "treatment")
        settings = settings_of(fit, [column], [(arm,) for arm in observed.arms.labels], most=1)
        predictors = [Predictor(fit, setting) for setting in settings]
        predictions, of_means = map(
            np.concatenate, zip(*(one.predict() for one in predictors), strict=True)
        )
        _warn_if_unmoved(predictions, observed)

    means = DoublyRobust.of(observed, tilt, predictions)
    values, influences = means.values, means.own_influences(cov_type)
    influences += means.through_propensity(
        propensity, target.log_slopes(probabilities, slopes), cov_type
    )
    n_parameters = propensity.fit.solution.objective.rank
    if fit is not None:
        through, is_unknown = means.through_outcome(predictors, of_means[:, 0], cov_type)
        values, influences = np.where(is_unknown, np.nan, values), influences + through
        n_parameters += fit.solution.objective.rank
    return Analysis(
        target, probabilities, tilt, means, values, influences, n_parameters, coding=data.coding
    )


def by_cross_fitting(models: Models, roles: Roles, question: Question) -> Analysis:
    """Fit each model in every fold, and take its predictions as given."""
    assert roles.outcome is not None
    study = read_study([roles.outcome], roles.for_outcome, models.weighting)
    observed = Observed.of(under_weighting(study.truth, models.weighting), roles, models)
    target = Target.of(question.target, question.treated, observed)
    propensity = Propensity.of(models.propensity, observed)
    found = cross_fit(study, roles.outcome, propensity, observed, question.cv)
    _warn_if_unmoved(found.predictions, observed)
    probabilities = target.checked(found.probabilities)
    tilt = target.tilt(probabilities, is_cross_fitted=True)
    means = DoublyRobust.of(observed, tilt, found.predictions)
    influences = means.own_influences(question.cov_type)
    formulas, table = formulas_of(models.outcome), roles.rows.table
    coding = Coding.of(formulas[0], table, [], True) if formulas else None
    return Analysis(
        target, probabilities, tilt, means, means.values, influences, 0, found.n_splits, coding
    )


def _without_a_model(roles: Roles, weighting: str) -> Dataset:
    rows = roles.rows
    data = read_dataset(Table(np.empty((rows.n_rows, 0))), rows.y, rows.arguments)
    warn_if_sizes_stand_alone(data.membership.clusters.codes, data.membership.amounts, weighting)
    return under_weighting(data, weighting)


def _warn_if_unmoved(predictions: Array, observed: Observed) -> None:
    if (predictions == predictions[0]).all() and np.ptp(observed.y):
        warn(
            f"The outcome model predicts the same under every treatment, so it does not use "
            f"{observed.arms.name!r}. If there is an effect, the means then rest on the propensity "
            "model alone. Let that column through a Pipeline's earlier steps, or penalise less.",
            EstimandWarning,
        )
