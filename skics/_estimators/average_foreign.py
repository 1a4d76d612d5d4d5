"""Resample any scikit-learn estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.utils import get_tags

from skics._core.arrays import EPS, Array, Data
from skics._core.design import Design
from skics._core.features import Features, read_features
from skics._core.losses import SquaredLoss
from skics._core.problem import Problem
from skics._core.resampling import (
    Resampling,
)
from skics._core.tables import column_labels, take_rows, without_column
from skics._core.uncertainty import Uncertainty
from skics._estimators import foreign_models
from skics._estimators.averaging import Average, Averager, lone_in_design, mc_errors_of
from skics._estimators.degeneracy import warn_of_errors
from skics._estimators.foreign_draws import ForeignDraws, level_codes
from skics._estimators.inference import Parameters
from skics._estimators.inputs import read_labels, read_outcome, warn_of_class_order
from skics._estimators.voting import decision_rule
from skics._estimators.weighted_calls import part_without_weights

# What a base seems to do is checked against the outputs of this many draws, on this many rows.
_CHECKED_DRAWS = 10
_CHECKED_ROWS = 500


def average_foreign(run: Averager, estimator: Any, y: Data) -> Average:
    """Average any scikit-learn regressor or classifier."""
    n_rows, labels = run.table.shape[0], column_labels(y)
    features, classes = None, None
    if foreign_models.needs_finite_numbers(estimator):
        features = run.membership.select(read_features(run.table, run.position))
    if is_classifier(estimator):
        given, y = y, read_labels(y, n_rows)
        classes = np.unique(run.membership.select(y))
        if foreign_models.is_linear(estimator):
            warn_of_class_order(given, classes)
    else:
        y = read_outcome(y, n_rows, several=get_tags(estimator).target_tags.multi_output)
    if foreign_models.is_linear(estimator) or run.cov_type is not None:
        run.check_sizes(len(run.names) + 1)
    weights = run.membership.weights("cluster")
    resampling = run.resampling(y)
    draws = _draws(run, estimator, run.membership.select(y), features, classes)
    if run.cov_type is not None:
        _check_has_coefficients(draws, resampling)
    tally = run.draw(resampling, draws)
    rows = np.unique(np.linspace(0, len(draws.y) - 1, _CHECKED_ROWS).astype(np.intp))
    models, table = tally.models[:_CHECKED_DRAWS], take_rows(draws.table, rows)
    rule = None if classes is None else decision_rule(models, table, classes)
    if len(tally.rows) < len(tally.models):
        return Average(tally, classes, rule=rule)

    example, link = models[0], None
    intercept = foreign_models.has_intercept(example)
    each = tally.table().reshape(len(tally.models), -1, draws.table.shape[1] + intercept)
    values, merged = each.mean(axis=0), None
    if foreign_models.can_merge(models, each[:_CHECKED_DRAWS], table):
        merged = foreign_models.with_parameters(example, values)
    if features is not None:
        numbers = features.dense(rows)
        links = {foreign_models.find_link(model, table, numbers) for model in models}
        link = links.pop() if len(links) == 1 else None
        if classes is not None:
            labels = foreign_models.coefficient_labels(example, table, numbers)
    if labels is None or len(labels) != len(values):
        labels = [f"y{k}" for k in range(len(values))]
    shape = np.shape(example.intercept_) if hasattr(example, "intercept_") else None
    parameters = Parameters(
        values, intercept, link, labels if example.coef_.ndim == 2 else None, shape
    )
    uncertainty = None
    if run.cov_type is not None:
        covariance = run.covariance(resampling, draws, tally)
        uncertainty = _uncertainty(run, covariance, values, features, weights, intercept)
    return Average(tally, classes, merged, parameters, mc_errors_of(each), uncertainty, rule)


def _draws(
    run: Averager, estimator: Any, y: Array, features: Features | None, classes: Array | None
) -> ForeignDraws:
    table, weights = without_column(run.table, run.position), run.membership.sample_weight
    if run.membership.rows is not None:
        table = take_rows(table, run.membership.rows)
    if weights is not None and (part := part_without_weights(estimator)) is not None:
        raise ValueError(
            f"sample_weight was given, but {type(part).__name__}.fit does not take it. "
            "Leave it out, or choose another estimator."
        )
    design = None
    if features is not None and foreign_models.is_barely_penalised(estimator):
        design = Design(features, np.full(len(y), 1 / len(y)), estimator.fit_intercept)
    levels = level_codes(table) if features is None and not sparse.issparse(table) else []
    # Probabilities of absent classes are simply zero; coefficients and margins do not exist.
    takes_any = hasattr(estimator, "predict_proba") and not foreign_models.is_linear(estimator)
    n_classes = 0 if classes is None else len(classes)
    return ForeignDraws(estimator, table, y, weights, design, levels, n_classes, takes_any)


def _check_has_coefficients(draws: ForeignDraws, resampling: Resampling) -> None:
    """Fit a few draws first, rather than learn this after all of them."""
    trial = replace(resampling, n_jobs=1, verbose=0).within_clusters(draws, 2)
    if trial.models and not trial.rows:
        raise ValueError(
            f"cov_type='bootstrap' needs an estimator with coef_, which "
            f"{type(draws.estimator).__name__} lacks. Use cov_type=None; for a Pipeline, put "
            "the resampler inside it as the last step."
        )


def _uncertainty(
    run: Averager,
    covariance: Array,
    values: Array,
    features: Features | None,
    weights: Array,
    intercept: bool,
) -> Uncertainty:
    (k, width), m = values.shape, run.membership.clusters.count
    sizes, lone, aliases = np.ones(width), np.empty((0, width)), None
    if features is not None:
        zeros = np.zeros((features.n_rows, 1))
        problem = Problem.build(features, zeros, weights, SquaredLoss(), intercept)
        sizes = np.hypot(problem.design.norms, problem.design.shift)
        sizes[sizes == 0] = 1
        aliases = problem.design.aliases()
        lone = (
            problem.design.parameters(lone_in_design(problem, run.membership.clusters).T).T * sizes
        )
    # Theta is the parameters in units of their columns, as a penalty can identify aliased ones.
    covariance = covariance * np.outer(np.tile(sizes, k), np.tile(sizes, k)) * (m > 1)
    noise = 64 * EPS * np.abs(values) @ sizes
    uncertainty = run.uncertainty(
        np.zeros(width), np.diag(1 / sizes), covariance, lone, noise, aliases
    )
    warn_of_errors(uncertainty, lone, run.terms(intercept), np.zeros(width, dtype=bool))
    return uncertainty
