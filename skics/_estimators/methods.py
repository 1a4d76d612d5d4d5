"""Public methods that many estimators have, each with its signature and its docstring."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from sklearn.utils.metaestimators import available_if

from skics._core.arrays import Array, Data
from skics._core.docstrings import shared_docs
from skics._estimators.base import ClusteredEstimator

Method = TypeVar("Method", bound=Callable[..., Any])

_USUAL_SCORE = "Accuracy for a classifier, and R^2 for a regressor."
_PREDICTING = """Return {0}.

Parameters
----------
{{new_X}}

Returns
-------
values : ndarray of shape {1}
"""
_KEYWORDS = "**keywords\n    Passed to the same method of the estimator inside.\n\nReturns"
_BY_CLASS = "(n_samples, n_classes)\n    In the order of ``classes_``."
_PREDICTIONS = {
    "predict": (
        "each row's fitted mean, or for a classifier its likeliest class",
        "(n_samples,), or (n_samples, n_targets) for a 2-D ``y``\n    For Huber the fitted centre, "
        "and for a Cox model the log relative hazard.",
    ),
    "predict_proba": ("the probability of each class", _BY_CLASS),
    "predict_log_proba": ("the log probability of each class", _BY_CLASS),
    "decision_function": (
        "the classifier's margins",
        "(n_samples,), or (n_samples, n_classes)\n    For a logistic model, the log odds against "
        "the first class.",
    ),
    "score_samples": ("each row's score", "(n_samples,)"),
    "transform": ("the transformed rows", "(n_samples, n_outputs)"),
}


def prediction_docs(method: Method) -> Method:
    """Give a method of X alone the docstring that goes with its name."""
    method.__doc__ = _PREDICTING.format(*_PREDICTIONS[method.__name__])
    return shared_docs(method)


def only_if(check: Callable[[Any], bool]) -> Callable[[Method], Method]:
    """Do as scikit-learn's `available_if`, and keep the method's type for editors."""
    return cast(Callable[[Method], Method], available_if(check))


def predicting(name: str) -> Callable[..., Array]:
    """Return a method of X and any keywords, which a meta-estimator answers in `_predict`."""

    def method(self: Any, X: Data, **keywords: Any) -> Array:
        return self._predict(name, X, **keywords)

    method.__name__ = name
    method.__doc__ = _PREDICTING.format(*_PREDICTIONS[name]).replace("\nReturns", _KEYWORDS)
    return shared_docs(method)


def row_docs(*names: str, score: str = _USUAL_SCORE) -> Callable[[Method], Method]:
    """Document a `fit` or `score` with further row arguments; `score` says what that gives."""

    def document(method: Method) -> Method:
        entries = "".join(f"{{{name}}}\n" for name in names)
        text = inspect.getdoc(getattr(ClusteredEstimator, method.__name__)) or ""
        method.__doc__ = text.replace("\nReturns", f"{entries}\nReturns").replace(
            _USUAL_SCORE, score
        )
        return shared_docs(method)

    return document
