"""Combine the outputs of classifiers that were fitted to different draws."""

from typing import Any

import numpy as np

from skics._core.arrays import Array, Data

_SUPPORTS = ("predict_proba", "decision_function")


def probabilities(model: Any, table: Data, classes: Array) -> Array:
    """Return a model's probabilities in the columns of all classes, some of which it may lack."""
    places = model.classes_[:, None] == classes
    if len(model.classes_) == 1:  # some models give two columns even then
        return np.tile(places.astype(float), (table.shape[0], 1))
    return model.predict_proba(table) @ places


def decision_rule(models: list[Any], table: Data, classes: Array) -> str:
    """Name the method whose largest output is each model's own choice, or else "predict"."""
    for method in (name for name in _SUPPORTS if hasattr(models[0], name)):
        if all(_is_chosen(model, method, table, classes) for model in models):
            return method
    return "predict"


def choose(models: list[Any], rule: str | None, table: Data, classes: Array) -> Array:
    """Return each row's class by the mean output of `rule`, or else by majority.

    A row goes to the vote if any model's own choice there departs from the rule.
    """
    rule = rule or next((name for name in _SUPPORTS if hasattr(models[0], name)), "predict")
    votes, totals = np.zeros((2, table.shape[0], len(classes)))
    departs = np.zeros(len(votes), dtype=bool)
    for model in models:
        vote = _support(model, "predict", table, classes)
        support = vote if rule == "predict" else _support(model, rule, table, classes)
        votes += vote
        totals += support
        departs |= support.argmax(axis=1) != vote.argmax(axis=1)
    return classes[np.where(departs, votes.argmax(axis=1), totals.argmax(axis=1))]


def _support(model: Any, method: str, table: Data, classes: Array) -> Array:
    """Return a model's (n, n_classes) support for each class; zeros if it is not by class."""
    if method == "predict_proba" or len(model.classes_) == 1:
        return probabilities(model, table, classes)
    if method == "predict":
        return np.ravel(model.predict(table))[:, None] == classes
    margins = model.decision_function(table)
    margins = np.outer(margins, [-1, 1]) if margins.ndim == 1 else margins
    return margins if margins.shape[1] == len(classes) else np.zeros((len(margins), len(classes)))


def _is_chosen(model: Any, method: str, table: Data, classes: Array) -> bool:
    support, vote = (_support(model, name, table, classes) for name in (method, "predict"))
    at_choice = support[np.arange(len(vote)), vote.argmax(axis=1)]
    return bool(support.any() and np.allclose(at_choice, support.max(axis=1)))
