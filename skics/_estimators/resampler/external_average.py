"""Resample any scikit-learn estimator."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.linear_model import QuantileRegressor
from sklearn.utils import get_tags

from skics._core.arrays import EPS, Array
from skics._core.messages import listing, warn
from skics._estimators.model import WeightedModel
from skics._estimators.resampler import external_checks
from skics._estimators.resampler.external_checks import dense_if_needed
from skics._estimators.resampler.external_draws import (
    N_CONSTANT,
    ExternalDraws,
    constant_columns,
    level_codes,
)
from skics._estimators.resampler.plan import Plan
from skics._estimators.resampler.voting import decision_rule
from skics._estimators.state import Layout
from skics._estimators.weighted_calls import final_step, part_without_weights
from skics._estimators.wording import BY_LINK, MEAN, of_log_link, of_quantile
from skics._fitting.design import Design
from skics._inputs.containers import column_labels, own_order, take_rows
from skics._inputs.features import Features
from skics._inputs.outcomes import read_labels, read_outcome, warn_of_class_order
from skics._resampling.draws import Resampling, Tally
from skics._sandwich.fitted import ModelCovariance
from skics._sandwich.influence import single_cluster_in_design
from skics._sandwich.support import support_of
from skics.exceptions import DegenerateDataWarning

# What a base seems to do is checked against the outputs of this many draws, on this many rows.
_CHECKED_DRAWS = 10
_CHECKED_ROWS = 500


class ExternalAverage(NamedTuple):
    """A finished resampling; `merged` is one model that stands for all draws, if there is one."""

    tally: Tally
    classes: Array | None
    rule: str | None
    merged: Any = None
    layout: Layout | None = None
    uncertainty: ModelCovariance | None = None


def average_external(plan: Plan, estimator: Any) -> ExternalAverage:
    """Average any scikit-learn regressor or classifier."""
    y, n_rows, membership = plan.data.y, plan.data.n_rows, plan.data.membership
    labels, features, classes = column_labels(y), None, None
    if external_checks.needs_finite_numbers(estimator):
        features = membership.select(plan.data.features)
    if is_classifier(estimator):
        given, y = y, read_labels(y, n_rows)
        classes = np.unique(membership.select(y))
        if external_checks.is_linear(estimator):
            warn_of_class_order(given, classes.tolist())
    else:
        y = read_outcome(y, n_rows, several=get_tags(estimator).target_tags.multi_output)
    if external_checks.is_linear(estimator) or plan.cov_type is not None:
        plan.check_sizes(len(plan.names) + 1)
    weights = membership.weights("cluster")
    resampling = plan.resampling(y)
    draws = _draws(plan, estimator, membership.select(y), features, classes)
    draws = replace(draws, members=membership.members)
    if classes is not None and isinstance(final_step(estimator)[1], WeightedModel):
        order = own_order(given)
        ordered = own_order(given, only_ordered=True) is not None
        draws = replace(draws, declared=order and pd.CategoricalDtype(order, ordered))
    if plan.cov_type is not None:
        _check_has_coefficients(draws, resampling)
    tally = plan.draw(resampling, draws)
    rows = np.unique(np.linspace(0, len(draws.y) - 1, _CHECKED_ROWS).astype(np.intp))
    models, table = tally.models[:_CHECKED_DRAWS], take_rows(draws.table, rows)
    rule = None if classes is None else decision_rule(models, table, classes)
    if len(tally.rows) < len(tally.models):
        return ExternalAverage(tally, classes, rule)

    example, link = models[0], None
    intercept = external_checks.has_intercept(example)
    each = tally.table().reshape(len(tally.models), -1, draws.table.shape[1] + intercept)
    values, merged = each.mean(axis=0), None
    if external_checks.can_merge(models, each[:_CHECKED_DRAWS], table):
        merged = external_checks.with_parameters(example, values)
    if features is not None:
        _warn_of_constant_columns(tally, features, intercept, plan.names)
        numbers = features.dense(rows)
        links = {external_checks.find_link(model, table, numbers) for model in models}
        link = links.pop() if len(links) == 1 else None
        if classes is not None:
            labels = external_checks.coefficient_labels(example, table, numbers)
    if labels is None or len(labels) != len(values):
        labels = [f"y{k}" for k in range(len(values))]
    shape = np.shape(example.intercept_) if hasattr(example, "intercept_") else None
    wording = of_log_link(y, membership) if link == "log" else BY_LINK.get(link, MEAN)
    if isinstance(example, QuantileRegressor):
        wording = of_quantile(example.quantile)
    layout = Layout(intercept, link, wording, labels if example.coef_.ndim == 2 else None, shape)
    uncertainty = None
    if plan.cov_type is not None:
        covariance = plan.covariance(resampling, draws, tally)
        uncertainty = _uncertainty(plan, covariance, values, features, weights, intercept)
    return ExternalAverage(tally, classes, rule, merged, layout, uncertainty)


def _warn_of_constant_columns(
    tally: Tally, features: Features, intercept: bool, names: list[str]
) -> None:
    """Warn of coefficients that were averaged over draws which said nothing of them."""
    n_draws = tally.totals[N_CONSTANT] * ~constant_columns(features, intercept)
    if n_draws.any():
        warn(
            f"{listing(itertools.compress(names, n_draws))} was constant in up to "
            f"{n_draws.max():,} of {len(tally.models):,} draws, as when a level is rare. Those "
            "draws' coefficients say nothing, and pull the average towards zero. Merge rare "
            "levels, or use a cluster-weighted model.",
            DegenerateDataWarning,
        )


def _draws(
    plan: Plan, estimator: Any, y: Array, features: Features | None, classes: Array | None
) -> ExternalDraws:
    table, weights = plan.data.without_ids(), plan.data.membership.member_weights
    if plan.data.coding is not None:
        table = dense_if_needed(table, estimator)
    if (rows := plan.data.membership.rows) is not None:
        table = take_rows(table, rows)
    if weights is not None and (part := part_without_weights(estimator)) is not None:
        raise ValueError(
            f"A weight or exposure needs sample_weight, but {type(part).__name__}.fit does not "
            "take it. Choose an estimator that does."
        )
    design = None
    if features is not None and external_checks.is_barely_penalised(estimator):
        design = Design(features, np.full(len(y), 1 / len(y)), estimator.fit_intercept)
    levels = level_codes(table) if features is None and not sparse.issparse(table) else []
    # Probabilities of absent classes are simply zero; coefficients and margins do not exist.
    takes_any = hasattr(estimator, "predict_proba") and not external_checks.is_linear(estimator)
    n_classes = 0 if classes is None else len(classes)
    return ExternalDraws(
        estimator, table, y, weights, features, design, levels, n_classes, takes_any
    )


def _check_has_coefficients(draws: ExternalDraws, resampling: Resampling) -> None:
    """Fit a few draws first, rather than learn this after all of them."""
    trial = replace(resampling, n_jobs=1, verbose=0).within_clusters(draws, 2)
    if trial.models and not trial.rows:
        raise ValueError(
            f"cov_type='bootstrap' needs an estimator with coef_, which "
            f"{type(draws.estimator).__name__} lacks. Use cov_type=None; for a Pipeline, put "
            "the resampler inside it as the last step."
        )


def _uncertainty(
    plan: Plan,
    covariance: Array,
    values: Array,
    features: Features | None,
    weights: Array,
    intercept: bool,
) -> ModelCovariance:
    k, width = values.shape
    sizes, single_cluster, aliases = np.ones(width), np.empty((0, width)), None
    support = None
    if features is not None:
        weights = weights / weights.sum()
        design = Design(features, weights, intercept)
        sizes, aliases = np.hypot(design.norms, design.shift), design.aliases()
        sizes[sizes == 0] = 1
        support = support_of(design, weights, plan.clusters, np.arange(width))
        directions = single_cluster_in_design(design, weights, plan.clusters)
        single_cluster = design.parameters(directions.T).T * sizes
    # Theta is the parameters in units of their columns, as a penalty can identify aliased ones.
    units = np.tile(sizes, k)
    return plan.uncertainty(
        shift=np.zeros(width),
        basis=np.diag(1 / sizes),
        covariance=covariance * np.outer(units, units) * (plan.clusters.count > 1),
        inestimable=single_cluster,
        rounding_error=64 * EPS * np.abs(values) @ sizes,
        aliases=aliases,
        support=support,
    )
