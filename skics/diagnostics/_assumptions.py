"""Tests of proportional hazards and of proportional odds, which respect the clusters."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import pandas as pd

from skics._core.arrays import Array, Data, running_sum
from skics._core.clusters import Clusters
from skics._core.distributions import sign_flip_test
from skics._core.docstrings import shared_docs
from skics._core.messages import listing, warn
from skics._core.skewness import imbalance, rarity
from skics._estimators.hazards import ProportionalHazards
from skics._estimators.model import Fit, check_kind, check_unpenalised, fit_clone
from skics._estimators.ordinal import ClusterWeightedOrdinalRegression
from skics._fitting.cox import PartialLikelihood
from skics._fitting.linear_predictor import LinearPredictor
from skics._fitting.losses import LogisticLoss
from skics._inference.advice import warn_about
from skics._inference.concerns import Evidence
from skics._inputs.survival import ENTRY, EVENT, EXIT
from skics._sandwich.covariance import has_sandwich
from skics._sandwich.influence import Bread, gathered, inverse_factor, plain_influences
from skics.exceptions import DegenerateDataWarning

# Of vectors whose entries have unit length, directions shorter than this are rounding error.
_NEGLIGIBLE = 1e-7


@shared_docs
def proportional_hazards_test(
    estimator: Any, X: Data, y: Data = None, *, groups: Data = None, **fit_params: Data
) -> pd.DataFrame:
    r"""Test that a Cox or Fine-Gray model's hazard ratios do not change with time.

    It is the score test for adding each column times one minus the Kaplan-Meier curve, with the
    clusters' scores referred to their distribution under random signs. No row is split.

    Parameters
    ----------
    estimator : a Cox or Fine-Gray model, or a Pipeline that ends in one
        It is cloned; its ``cov_type`` is ignored.
    {X_y_groups}
    {fit_params}

    Returns
    -------
    {tests_by_term}

    See Also
    --------
    skics.ClusterWeightedCoxRegression : The proportional hazards model.

    Notes
    -----
    The scores are those for added columns :math:`x\, (1 - \hat S(t-))`, less their regression on
    the model's own scores. We depart from Grambsch and Therneau by summing them within clusters,
    and referring them to the sign-flip test of :ref:`methods`. See :ref:`validation`.

    References
    ----------
    {grambsch_1994}

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> model = skics.ClusterWeightedCoxRegression(formula="Surv(futime - day, status == 2) ~ trt")
    >>> skics.diagnostics.proportional_hazards_test(model, visits, groups="id").index.tolist()
    ['trt', 'all']
    """
    check_kind(
        estimator, ProportionalHazards, "a ClusterWeightedCoxRegression or a Fine-Gray model"
    )
    check_unpenalised(estimator, "proportional_hazards_test")
    fit = fit_clone(estimator, X, y, {"groups": groups, **fit_params}, cov_type=None)
    return _by_term(fit, _scores_of_trends)


@shared_docs
def proportional_odds_test(
    estimator: Any, X: Data, y: Data = None, *, groups: Data = None, **fit_params: Data
) -> pd.DataFrame:
    r"""Test that an ordinal model's odds ratios are the same at every threshold.

    It is Brant's test after one step from the ordinal fit, so a sparse level cannot separate. The
    clusters' influences are referred to their distribution under random signs.

    Parameters
    ----------
    estimator : ClusterWeightedOrdinalRegression, or a Pipeline that ends in one
        It is cloned; its ``cov_type`` is ignored.
    {X_y_groups}
    {fit_params}

    Returns
    -------
    {tests_by_term}

    See Also
    --------
    skics.ClusterWeightedOrdinalRegression : The proportional odds model.

    Notes
    -----
    The null hypothesis is that the logistic models for :math:`y \le k` share their slopes. We
    depart from Brant by taking one Newton step from the ordinal fit, and referring the clusters'
    influences to the sign-flip test of :ref:`methods`. See :ref:`validation`.

    References
    ----------
    {brant_1990}

    Examples
    --------
    >>> import skics
    >>> visits = skics.datasets.load_pbc_visits().frame
    >>> model = skics.ClusterWeightedOrdinalRegression(formula="stage ~ age + log_bili")
    >>> table = skics.diagnostics.proportional_odds_test(model, visits, groups="id")
    >>> table["pvalue"].round(2).to_dict()
    {'age': 0.55, 'log_bili': 0.04, 'all': 0.08}
    """
    check_kind(estimator, ClusterWeightedOrdinalRegression, "a ClusterWeightedOrdinalRegression")
    check_unpenalised(estimator, "proportional_odds_test")
    fit = fit_clone(estimator, X, y, {"groups": groups, **fit_params}, cov_type=None)
    if len(fit.model.classes_) < 3:
        raise ValueError(
            f"y has only the two levels {listing(fit.model.classes_)}, and so one threshold. The "
            "odds are then proportional by construction, and there is nothing to test."
        )
    return _by_term(fit, _gaps_between_thresholds)


def _scores_of_trends(fit: Fit) -> Array:
    """Return the (clusters, 1, features) scores of x g(t), less their regression on those of x."""
    objective, theta = cast(PartialLikelihood, fit.solution.objective), fit.solution.theta
    order, x, weights, sets = objective.in_order
    table, hazards = sets.table, objective.hazards(theta)
    # The weight at risk at each rank of time, with the strata pooled.
    size = table[:, EXIT].max() + 1
    net = (
        np.bincount(table[:, EXIT], weights)
        - np.bincount(table[:, ENTRY] + 1, weights, size + 1)[1:]
    )
    events = np.bincount(table[:, EXIT], weights * table[:, EVENT])
    at_risk = np.where(events > 0, running_sum(net[::-1])[::-1], 1)
    before = np.append(1, np.cumprod(np.maximum(1 - events / at_risk, 0)))
    trend = hazards.times(1 - before[table[sets.row_of_time, EXIT]][sets.time_of_step])
    clusters = Clusters(fit.clusters.codes[order])
    slopes = np.linalg.solve(fit.solution.hessian, trend.hessian(x))
    scores = trend.cluster_scores(x, clusters) - hazards.cluster_scores(x, clusters) @ slopes
    return (scores @ objective.design.gram_factor[1:, 1:])[:, None]


def _gaps_between_thresholds(fit: Fit) -> Array:
    """Return (clusters, thresholds - 1, features) influences on slopes, less the first's."""
    ordinal, found = fit.solution.objective, []
    design, each = ordinal.design, np.eye(ordinal.design.rank)
    for level, theta in enumerate(ordinal.coordinates.predictors() @ fit.solution.theta):
        is_below = (ordinal.y <= level).astype(float)
        binary = LinearPredictor(design, is_below, ordinal.weights, np.zeros(1), LogisticLoss())
        bread = Bread(binary, theta, inverse_factor(binary.hessian(theta), each))
        found.append(gathered(plain_influences(bread, fit.clusters)).values @ design.terms()[1:].T)
    rarest = max(rarity(1.0 * (ordinal.y[:, 0] <= level)) for level in range(len(found)))
    skewness = rarest * imbalance(design.times(design.terms()[1:].T) * ordinal.weights[:, None])
    evidence = Evidence(fit.model._feature_names(), skewness=skewness)
    warn_about(evidence, remedy="Merge the rare outer level, on which an outer threshold rests")
    return np.hstack(found[1:]) - found[0]


def _by_term(fit: Fit, vectors_of: Callable[[Fit], Array]) -> pd.DataFrame:
    """Apply the sign-flip test to each term's columns of (clusters, k, features) vectors."""
    is_kept, names = fit.solution.objective.design.kept[1:], fit.model._feature_names()
    terms = [*fit.model._whole_terms(is_kept).items(), ("all", names)]
    if not names:
        raise ValueError("The model has no terms, so there is nothing to test.")
    rows = np.full((len(terms), 4), np.nan)
    if has_sandwich(fit.solution, fit.clusters) and not len(fit.solution.undetermined):
        vectors = vectors_of(fit)
        lengths = np.linalg.norm(vectors, axis=0)
        vectors /= np.where(lengths > 0, lengths, 1)
        for row, (_, columns) in zip(rows, terms, strict=True):
            own = vectors[:, :, is_kept & np.isin(names, columns)].reshape(len(vectors), -1)
            if own.any() and own.shape[1] < len(own):
                statistic, pvalue, df = sign_flip_test(own, _NEGLIGIBLE)
                row[:] = statistic, *(df or (np.nan, np.nan)), pvalue
    index = pd.Index([term for term, _ in terms], name="term")
    if (is_lost := np.isnan(rows[:, -1])).any():
        warn(
            f"The tests of {listing(index[is_lost])} are NaN: the fit is separated or has not "
            "converged, a term is aliased, or the clusters or event times are too few.",
            DegenerateDataWarning,
        )
    return pd.DataFrame(rows, index, ["statistic", "df", "df_denominator", "pvalue"])
