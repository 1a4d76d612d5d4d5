"""What can be told of any scikit-learn estimator from the outside."""

import copy
import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.utils import get_tags

from skics._core.arrays import Array, Data, check_memory
from skics._estimators.links import LINKS
from skics._estimators.weighted_calls import parts_of

# A penalty this weak leaves separated coefficients wherever the solver happens to stop.
_NO_PENALTY = 1e-6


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


def is_barely_penalised(estimator: Any) -> bool:
    """Tell whether a linear model has too little penalty to hold separated coefficients."""
    given = estimator.get_params(deep=False)
    penalty = np.max(given.get("alpha", 1 / given.get("C", 1)))
    return is_unpenalised(estimator) or (is_linear(estimator) and bool(penalty <= _NO_PENALTY))


def seed_unseeded(model: Any, rng: np.random.Generator) -> None:
    """Seed every part of a fresh clone that has no seed, its splitters and candidates included."""
    unseeded = [
        name
        for name, value in model.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    model.set_params(**{name: int(rng.integers(2**31)) for name in unseeded})
    for part in parts_of(model):
        if getattr(part, "random_state", 0) is None and not isinstance(part, FrozenEstimator):
            part.random_state = int(rng.integers(2**31))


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


def can_merge(models: list[Any], parameters: Array, table: Data) -> bool:
    """Tell whether one model, given each one's (k, width) parameters, predicts as that one does."""
    if not is_linear(models[0]):
        return False
    offered = [m for m in ("decision_function", "predict_proba") if hasattr(models[0], m)]
    for model, own in zip(models, parameters, strict=True):
        merged = with_parameters(models[0], own)
        for method in offered or ["predict"]:
            if not _agree(getattr(merged, method)(table), getattr(model, method)(table)):
                return False
        if offered and (merged.predict(table) != model.predict(table)).any():
            return False
    return True


def find_link(model: Any, table: Data, numbers: Array) -> str | None:
    """Name the link under which a fitted linear model's means on some rows are its own."""
    eta = _linear_predictor(model, numbers)
    if not hasattr(model, "classes_"):
        mean = model.predict(table).reshape(len(eta), -1)
    elif hasattr(model, "predict_proba") and len(model.classes_) == 2:
        mean = model.predict_proba(table)[:, 1:]
    else:
        return None
    with np.errstate(over="ignore"):
        fits = (k for k in ("identity", "logit", "log") if _agree(LINKS[k].inverse(eta), mean))
        return next(fits, None)


def coefficient_labels(model: Any, table: Data, numbers: Array) -> list[Any] | None:
    """Return what each row of a classifier's `coef_` stands for: a class, or a pair of them."""
    classes, eta = model.classes_, _linear_predictor(model, numbers)
    if len(classes) == 2:
        return None
    pairs = np.array(list(itertools.combinations(range(len(classes)), 2)))
    if eta.shape[1] == len(pairs):
        winners = np.where(eta > 0, pairs[:, 0], pairs[:, 1])
        votes = (winners[:, :, None] == np.arange(len(classes))).sum(axis=1)
        if (votes[model.predict(table)[:, None] == classes] == votes.max(axis=1)).all():
            return [f"{first} vs {second}" for first, second in classes[pairs]]
    return classes.tolist()


def _linear_predictor(model: Any, numbers: Array) -> Array:
    return numbers @ _dense(model.coef_).T + getattr(model, "intercept_", 0)


def _agree(found: Array, expected: Array) -> bool:
    """Compare predictions, which may have been computed in single precision."""
    return found.shape == expected.shape and np.allclose(
        found, expected, 1e-6, 1e-5 * np.ptp(expected)
    )


def _dense(coef: Any) -> Array:
    return np.atleast_2d(coef.toarray() if hasattr(coef, "toarray") else coef).astype(float)


def dense_if_needed(table: Data, estimator: Any) -> Data:
    """Undo a formula's choice of a sparse matrix, for an estimator that takes none."""
    if not sparse.issparse(table) or get_tags(estimator).input_tags.sparse:
        return table
    check_memory(math.prod(table.shape), "The columns of formula", "Merge levels.")
    return table.toarray()
