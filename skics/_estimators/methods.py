"""Public methods that many estimators have, each with its signature and its docstring."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from skics._core.arrays import Array, Data
from skics._core.docstrings import shared_docs
from skics._estimators.base import ClusteredEstimator

_USUAL_SCORE = "Accuracy for a classifier, and R^2 for a regressor."
_PREDICTING = """Return {0}.

Parameters
----------
{{new_X}}

Returns
-------
values : ndarray of shape {1}
"""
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


def predicting(name: str) -> Any:
    """Return a method of X alone, which an estimator answers in `_predict`."""

    def method(self: Any, X: Data) -> Array:
        return self._predict(name, X)

    method.__name__, method.__doc__ = name, _PREDICTING.format(*_PREDICTIONS[name])
    return shared_docs(method)


def row_methods(*names: str, score: str) -> tuple[Any, Any]:
    """Return a `fit` and a `score` that take further row arguments; `score` says what that gives.

    Their signatures name each argument, as scikit-learn's routing reads those.
    """

    def extended(plain: Callable[..., Any]) -> Callable[..., Any]:
        signature = inspect.signature(plain)
        last = signature.parameters["cluster_size"]
        more = (last.replace(name=name) for name in names)
        signature = signature.replace(parameters=[*signature.parameters.values(), *more])

        @functools.wraps(plain)
        def method(*args: Any, **kwargs: Any) -> Any:
            arguments = signature.bind(*args, **kwargs).arguments
            self, X, y = arguments.pop("self"), arguments.pop("X"), arguments.pop("y", None)
            if plain is ClusteredEstimator.score:
                return self._score_whole(X, y, **arguments)
            self._fit_whole(X, y, **arguments)
            return self

        entries = "".join(f"{{{name}}}\n" for name in names)
        text = (inspect.getdoc(plain) or "").replace("\nReturns", f"{entries}\nReturns")
        method.__doc__ = text.replace(_USUAL_SCORE, score)
        vars(method)["__signature__"] = signature
        return shared_docs(method)

    return extended(ClusteredEstimator.fit), extended(ClusteredEstimator.score)
