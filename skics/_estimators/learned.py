"""What the steps of a Pipeline took from the data that they were fitted to."""

from collections.abc import Iterator
from numbers import Number
from typing import Any

import joblib
import numpy as np
from scipy.interpolate import BSpline
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline


def learned_by(preprocessing: Pipeline | None) -> dict[str, str]:
    """Return a digest of each step's fitted numbers, by the step's name."""
    steps = [] if preprocessing is None else preprocessing.steps
    return {name: str(joblib.hash(list(_fitted_numbers(step)))) for name, step in steps}


def _fitted_numbers(item: Any) -> Iterator[Any]:
    if isinstance(item, Pipeline):
        yield from _fitted_numbers(item.steps)
    elif isinstance(item, BaseEstimator):
        # An imputer is meant to differ between imputations, and changes no column's meaning.
        if not type(item).__module__.startswith("sklearn.impute"):
            fitted = {name: value for name, value in vars(item).items() if name.endswith("_")}
            yield from _fitted_numbers(fitted or getattr(item, "transformer_list", None))
    elif isinstance(item, BSpline):
        yield item.t.tolist()
    elif isinstance(item, dict):
        yield from _fitted_numbers(list(item.values()))
    elif isinstance(item, list | tuple) or getattr(item, "dtype", None) == np.dtype(object):
        for part in item:
            yield from _fitted_numbers(part)
    elif isinstance(item, np.ndarray | Number):
        yield np.asarray(item).tolist()
