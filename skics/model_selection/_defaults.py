"""The score that suits an estimator: the loss for which its prediction is the best one."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import is_classifier, is_regressor
from sklearn.linear_model import GammaRegressor, HuberRegressor, PoissonRegressor, QuantileRegressor

from skics._core.messages import listing
from skics._estimators.base import TakesGroups
from skics._estimators.fine_gray import ClusterWeightedFineGrayRegression
from skics._estimators.gamma import ClusterWeightedGammaRegressor
from skics._estimators.hazards import ProportionalHazards
from skics._estimators.huber import ClusterWeightedHuberRegressor
from skics._estimators.poisson import ClusterWeightedPoissonRegressor
from skics._estimators.quantile import ClusterWeightedQuantileRegressor
from skics._estimators.weighted_calls import final_step, is_search, parts_of
from skics._inputs.causes import Causes
from skics.model_selection._candidates import Candidate, grid_candidates

_BY_LOSS = {
    "huber": "neg_mean_absolute_error",
    "absolute_error": "neg_mean_absolute_error",
    "quantile": "neg_mean_pinball_loss",
    "poisson": "neg_mean_poisson_deviance",
    "gamma": "neg_mean_gamma_deviance",
}
_LOSSES: dict[type, str] = {
    ClusterWeightedHuberRegressor: "huber",
    HuberRegressor: "huber",
    ClusterWeightedQuantileRegressor: "quantile",
    QuantileRegressor: "quantile",
    ClusterWeightedPoissonRegressor: "poisson",
    PoissonRegressor: "poisson",
    ClusterWeightedGammaRegressor: "gamma",
    GammaRegressor: "gamma",
}


def default_scoring(candidates: list[Candidate], y: Any) -> str:
    """Return the default that all the candidates share."""
    names = list(dict.fromkeys(_default(candidate, y) for candidate in candidates))
    if len(names) > 1:
        raise ValueError(
            f"The candidates have different default scores, {listing(names)}, and only one can "
            "compare them. Choose it with scoring=."
        )
    return names[0]


def quantile_of(candidates: list[Candidate]) -> float:
    """Return the quantile that the candidates predict; the median if none of them says."""
    models = (model for one in candidates for model in _as_fitted(one.estimator))
    quantiles = {
        _own_quantile(model)
        for model in models
        if hasattr(model, "predict") and _loss(model) == "quantile"
    }
    if len(quantiles) > 1:
        raise ValueError(
            f"The candidates predict different quantiles, {listing(sorted(quantiles))}, whose "
            "pinball losses cannot be compared. Compare those of one quantile at a time."
        )
    return float(quantiles.pop()) if quantiles else 0.5


def causes_of(candidates: list[Candidate]) -> Causes | None:
    """Return the labels by which any Fine-Gray models among the candidates read their outcome."""
    found = [
        Causes(part.event_of_interest, part.censored)
        for one in candidates
        for part in _as_fitted(one.estimator)
        if isinstance(part, ClusterWeightedFineGrayRegression)
    ]
    # None is no other label than one that another candidate spells out.
    named = [one for one in found if one.censored is not None] or found
    if any(one.of_interest != found[0].of_interest for one in found) or any(
        one.censored != named[0].censored for one in named
    ):
        raise ValueError(
            "The candidates differ in event_of_interest or censored, so their concordances cannot "
            "be compared. Compare the models of one cause at a time."
        )
    return named[0] if named else None


def _as_fitted(estimator: Any) -> Iterator[Any]:
    """Yield the parts of an estimator's last step, under each setting of any grid."""
    last = final_step(estimator)[1]
    if hasattr(last, "param_grid"):
        for one in grid_candidates(last.estimator, last.param_grid):
            yield from _as_fitted(one.estimator)
    else:
        yield from parts_of(last)


def _own_quantile(model: Any) -> float:
    """Read it under XGBoost's name, the usual one, or that of other gradient boosting."""
    settings = model.get_params()
    for name in ("quantile_alpha", "quantile", "alpha"):
        if (value := settings.get(name)) is not None:
            break
    if isinstance(value, Real):
        return float(value)
    raise ValueError(
        f"{type(model).__name__} predicts a quantile, but its parameters name no single one. Set "
        "it, or pass scoring=make_scorer(mean_pinball_loss, alpha=..., greater_is_better=False)."
    )


def _default(candidate: Candidate, y: Any) -> str:
    estimator, model = candidate.estimator, _innermost(candidate.estimator)
    is_survival = isinstance(y, np.ndarray) and y.dtype.names is not None
    if is_survival or isinstance(model, ProportionalHazards):
        return "concordance"
    if is_classifier(estimator):
        return "neg_log_loss" if hasattr(estimator, "predict_proba") else "accuracy"
    if is_regressor(estimator):
        return _BY_LOSS.get(_loss(model), "neg_mean_squared_error")
    raise ValueError(
        f"The candidate {candidate.name!r} is neither a regressor nor a classifier, so it has no "
        "default score. Choose one with scoring=."
    )


def _innermost(estimator: Any) -> Any:
    """Look through Pipelines, searches and our own meta-estimators."""
    last = final_step(estimator)[1]
    is_outer = isinstance(last, TakesGroups) or is_search(last)
    inner = getattr(last, "estimator", None) if is_outer else None
    return last if inner is None else _innermost(inner)


def _loss(model: Any) -> str:
    aims = (getattr(model, name, None) for name in ("objective", "strategy"))
    if any(isinstance(aim, str) and "quantile" in aim for aim in aims):
        return "quantile"
    known = (loss for kind, loss in _LOSSES.items() if isinstance(model, kind))
    return next(known, str(getattr(model, "loss", None)))
