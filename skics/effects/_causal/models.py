"""Check the two models, and set them up to be fitted with the same row weights."""

from dataclasses import dataclass
from typing import Any, Self

from sklearn.base import clone, is_classifier, is_regressor

from skics._core.checks import check_option
from skics._core.clusters import WEIGHTINGS
from skics._core.messages import listing
from skics._estimators.base import ClusteredEstimator, TakesGroups
from skics._estimators.cox import ClusterWeightedCoxRegression
from skics._estimators.fine_gray import ClusterWeightedFineGrayRegression
from skics._estimators.huber import ClusterWeightedHuberRegressor
from skics._estimators.logistic import ClusterWeightedLogisticRegression
from skics._estimators.model import is_own
from skics._estimators.ordinal import ClusterWeightedOrdinalRegression
from skics._estimators.quantile import ClusterWeightedQuantileRegressor
from skics._estimators.supervised_steps import supervised_steps
from skics._estimators.weighted import ClusterWeightedEstimator
from skics._estimators.weighted_calls import final_step, parts_of
from skics.model_selection._candidates import formulas_of, stages_of

FOR_CLASSES = "Make one class the event of a logistic model, as in I(y == 'a') ~ ..."
_FOR_TIMES = (
    "For times to an event, call causal_means(None, ...) with the event as y, and pass its "
    "weights as the sample_weight of a curve or a Cox model"
)
# The models that have no mean, each with what to do instead.
_WITHOUT_A_MEAN = {
    ClusterWeightedHuberRegressor: "Use ClusterWeightedLinearRegression",
    ClusterWeightedQuantileRegressor: "Use the linear or the Gamma model",
    ClusterWeightedOrdinalRegression: FOR_CLASSES,
    ClusterWeightedCoxRegression: _FOR_TIMES,
    ClusterWeightedFineGrayRegression: _FOR_TIMES,
}


@dataclass(frozen=True)
class Models:
    """Unfitted copies of the two models, which share a `weighting` and a `nan_policy`.

    `outcome` is None for weighting alone.
    """

    outcome: Any
    propensity: Any
    weighting: str
    nan_policy: str

    @classmethod
    def read(
        cls, estimator: Any, propensity: Any, weighting: str | None, nan_policy: str | None
    ) -> Self:
        outcome = None if estimator is None else _outcome_model(estimator)
        is_formula = isinstance(propensity, str)
        propensity = _logistic_model(propensity) if is_formula else _classifier(propensity)
        own = [
            part
            for part in parts_of([outcome, None if is_formula else propensity])
            if isinstance(part, TakesGroups)
        ]
        weighting = _shared_weighting(own) if weighting is None else weighting
        if nan_policy is None:
            omits = any(getattr(part, "nan_policy", None) == "omit" for part in own)
            nan_policy = "omit" if omits else "raise"
        check_option("weighting", weighting, WEIGHTINGS)
        check_option("nan_policy", nan_policy, ("raise", "omit"))
        outcome, propensity = (_set_up(one, weighting, nan_policy) for one in (outcome, propensity))
        if outcome is None and not _is_parametric(propensity):
            raise ValueError(
                "With estimator=None, propensity must be a formula or an unpenalised model from "
                "skics. The weights of any other classifier have a bias that only an outcome "
                "model removes, so pass one as estimator."
            )
        return cls(outcome, propensity, weighting, nan_policy)

    @property
    def are_cross_fitted(self) -> bool:
        """Whether either has no estimating equation through which to follow a cluster."""
        both = (self.outcome, self.propensity)
        return not all(_is_parametric(model) for model in both if model is not None)


def name_of(model: Any) -> str:
    """Return what a report calls a model: its steps, and any formula."""
    places, last = stages_of(model)
    steps = [place.step for place in places[:-1] if hasattr(place.step, "fit")]
    last = last.estimator if isinstance(last, ClusterWeightedEstimator) else last
    name = " + ".join(type(step).__name__ for step in (*steps, last))
    if isinstance(last, ClusteredEstimator) and last._alpha():
        name += f" with alpha = {last._alpha():g}"
    formulas = dict.fromkeys(formulas_of(model))
    return name + (f", {' or '.join(formulas)}" if formulas else "")


def _outcome_model(estimator: Any) -> Any:
    what = "estimator must be a model of the outcome's mean, or None for weighting alone"
    if not _is_estimator(estimator):
        raise ValueError(f"{what}; got {estimator!r}.")
    for part in parts_of(final_step(estimator)[1]):
        for kind, remedy in _WITHOUT_A_MEAN.items():
            if isinstance(part, kind):
                raise ValueError(f"{what}, but {type(part).__name__} has no mean. {remedy}.")
    if not (is_regressor(estimator) or _has_probabilities(estimator)):
        raise ValueError(
            f"{what}, but {type(final_step(estimator)[1]).__name__} predicts none. Use a "
            "regressor, or a classifier that has predict_proba."
        )
    return clone(estimator)


def _logistic_model(formula: str) -> Any:
    if not formula.strip("~ "):
        raise ValueError("propensity is empty. List the confounders, or for none pass '1'.")
    return ClusterWeightedLogisticRegression(formula=formula if "~" in formula else f"~ {formula}")


def _classifier(propensity: Any) -> Any:
    if not (_is_estimator(propensity) and _has_probabilities(propensity)):
        is_named = _is_estimator(propensity) or hasattr(propensity, "shape")
        raise ValueError(
            "propensity must be the right side of a formula, such as 'age + sex', or a classifier "
            f"that has predict_proba; got {type(propensity).__name__ if is_named else propensity}."
        )
    return clone(propensity)


def _is_estimator(item: Any) -> bool:
    return not isinstance(item, type) and hasattr(item, "fit") and hasattr(item, "get_params")


def _has_probabilities(estimator: Any) -> bool:
    return is_classifier(estimator) and hasattr(estimator, "predict_proba")


def _shared_weighting(parts: list[Any]) -> str:
    weightings = [*dict.fromkeys(part.weighting for part in parts if hasattr(part, "weighting"))]
    if len(weightings) > 1:
        raise ValueError(
            f"estimator and propensity have the weightings {listing(weightings)}, but both models "
            "must describe one population. Pass weighting= to set it for both."
        )
    return weightings[0] if weightings else "cluster"


def _set_up(model: Any, weighting: str, nan_policy: str) -> Any:
    """Give a copy the shared settings, and the cluster weights if it would not take them."""
    if model is None:
        return None
    places, last = stages_of(model)
    if not any(isinstance(part, TakesGroups) for part in parts_of(last)):
        # Weights that add up to the number of clusters would make any default penalty too strict.
        last = ClusterWeightedEstimator(last, normalize_weights=True)
        last._check_parameters()
        if places:
            places[-1].replace(last)
        else:
            model = last
    for part in parts_of(model):
        if isinstance(part, TakesGroups):
            settings = {"weighting": weighting, "nan_policy": nan_policy, "cov_type": None}
            part.set_params(**{k: v for k, v in settings.items() if hasattr(part, k)})
    return model


def _is_parametric(model: Any) -> bool:
    places, last = stages_of(model)
    steps = [place.step for place in places[:-1]]
    return is_own(last) and not last._alpha() and not supervised_steps(steps)
