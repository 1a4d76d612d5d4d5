"""What can be told of any scikit-learn estimator from the outside."""

import copy
from typing import Any

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from skics._core.arrays import Array, Data
from skics._core.losses import INVERSE_LINKS


def final_step(estimator: Any) -> tuple[str, Any]:
    """Return the prefix of the last step's parameters, and that step; any estimator is its own."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def needs_finite_numbers(estimator: Any) -> bool:
    """Tell whether an estimator surely refuses text and missing values."""
    tags = get_tags(estimator).input_tags
    is_composite = any("__" in name for name in estimator.get_params())
    return not (is_composite or tags.allow_nan or tags.string or tags.categorical)


def is_linear(estimator: Any) -> bool:
    """Tell whether an estimator is one of scikit-learn's linear models, or built on one."""
    kinds = [kind for kind in type(estimator).__mro__ if "Mixin" not in kind.__name__]
    return any(kind.__module__.startswith("sklearn.linear_model") for kind in kinds)


def is_unpenalised(estimator: Any) -> bool:
    """Tell whether nothing but the data determines a linear model's coefficients."""
    given = estimator.get_params(deep=False)
    return is_linear(estimator) and bool(
        isinstance(estimator, LinearRegression)
        or given.get("penalty", "") is None
        or np.all(given.get("alpha") == 0)
        or given.get("C") == np.inf
    )


def weight_argument(estimator: Any) -> str:
    """Return the name under which `estimator.fit` takes sample weights."""
    prefix, last = final_step(estimator)
    if not has_fit_parameter(last, "sample_weight"):
        raise ValueError(
            f"sample_weight was given, but {type(last).__name__}.fit does not take it. "
            "Leave it out, or choose another estimator."
        )
    return f"{prefix}sample_weight"


def has_intercept(model: Any) -> bool:
    """Tell whether a fitted model with coefficients estimated an intercept too."""
    return hasattr(model, "intercept_") and bool(getattr(model, "fit_intercept", True))


def linear_parameters(model: Any, n_features: int) -> Array | None:
    """Return a fitted model's (k, width) intercepts and coefficients, if it has them for X."""
    coef: Any = getattr(model, "coef_", None)
    if np.shape(coef)[-1:] != (n_features,):
        return None
    coef = _dense(coef)
    if not has_intercept(model):
        return coef
    return np.column_stack([np.broadcast_to(np.ravel(model.intercept_), len(coef)), coef])


def with_parameters(model: Any, parameters: Array) -> Any:
    """Return a copy of a fitted linear model that has other (k, width) parameters."""
    merged, first = copy.deepcopy(model), int(has_intercept(model))
    merged.coef_ = parameters[:, first:].reshape(model.coef_.shape)
    if first:
        merged.intercept_ = parameters[:, 0].reshape(np.shape(model.intercept_))[()]
    return merged


def find_link(model: Any, table: Data, numbers: Array) -> str | None:
    """Name the link under which a fitted linear model's means on some rows are its own."""
    eta = numbers @ _dense(model.coef_).T + getattr(model, "intercept_", 0)
    if not hasattr(model, "classes_"):
        mean = model.predict(table).reshape(len(eta), -1)
    elif hasattr(model, "predict_proba") and len(model.classes_) == 2:
        mean = model.predict_proba(table)[:, 1:]
    else:
        return None
    with np.errstate(over="ignore"):
        fits = (
            k for k, inverse in INVERSE_LINKS.items() if np.allclose(inverse(eta), mean, 1e-4, 0)
        )
        return next(fits, None)


def _dense(coef: Any) -> Array:
    return np.atleast_2d(coef.toarray() if hasattr(coef, "toarray") else coef).astype(float)
