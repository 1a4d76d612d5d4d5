"""Read the outcome that comes with X."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import column_or_1d

from skics._core.arrays import Array, Data
from skics._core.checks import check_lengths
from skics._core.decimals import as_decimals, is_narrow
from skics._core.messages import listing, warn
from skics._inputs.causes import Causes
from skics._inputs.containers import as_array, own_order
from skics._inputs.features import DROP_OR_IMPUTE
from skics._inputs.ids import encode, is_missing
from skics._inputs.numeric import check_present, float_array, narrowed

NO_OUTCOME = (
    "This estimator requires y to be passed, but the target y is None. Pass y, or name it "
    "on the left side of a formula."
)
USE_TRIALS = " For events out of n, give a logistic model the counts as y, and n as trials=."


class Outcome(NamedTuple):
    """A model's y as numbers, with what the fitted attributes and the report must say of it.

    Attributes
    ----------
    labels : for the rows of a 2-D `coef_`.
    order : the classes from lowest to highest, for an ordinal model.
    note : what a report adds to the outcome's name.
    causes : the labels of the event of interest and of censoring, where others compete.
    details : anything more that the model itself needs after the fit.
    """

    values: Array
    link: str
    labels: list[Any] | None = None
    classes: Array | None = None
    order: Array | None = None
    note: str = ""
    causes: Causes | None = None
    details: Any = None


def read_outcome(y: Data, n_rows: int, several: bool, roles: tuple[str, ...] = ()) -> Array:
    """Return a numeric outcome: one column, or perhaps several if `several`."""
    values = float_array(_present(y), "y", DROP_OR_IMPUTE, roles)
    check_lengths(X=n_rows, y=len(values))
    return values if several else _one_outcome(values)


def read_positive(y: Data, n_rows: int, rows: Array | None) -> Array:
    """Return an outcome for a Gamma model, which must be above zero in some `rows`, or in all."""
    values, positions = read_outcome(y, n_rows, several=False), np.arange(n_rows)
    counted = positions if rows is None else rows
    if len(wrong := counted[values[counted] <= 0]):
        remedy = "Dropping those rows would bias the mean."
        if (values[wrong] < 0).any():
            remedy = "Check the negative ones for missing-value codes such as -1."
        raise ValueError(
            f"y is zero or negative in {len(wrong):,} row(s), first at position {wrong[0]}, but a "
            f"Gamma model needs values above zero. {remedy} ClusterWeightedPoissonRegressor allows "
            "zeros, and gives ratios of means too."
        )
    return values


def read_labels(y: Data, n_rows: int, fractions: bool = False) -> Array:
    """Return one column of class labels, which may be `fractions` only if they were declared."""
    labels = as_array(_present(y))
    labels = _one_outcome(labels.reshape(-1) if labels.ndim == 0 else labels, USE_TRIALS)
    check_lengths(X=n_rows, y=len(labels))
    labels = narrowed(labels)
    if fractions and is_narrow(labels) and (labels % 1).any():
        labels = as_decimals(labels)
    check_present(labels, "y", DROP_OR_IMPUTE)
    # Distinct labels are enough to tell the kind, and far quicker.
    distinct = pd.unique(labels)
    if distinct.dtype.kind in "OU" and is_missing(distinct).any():
        raise ValueError(f"y is blank at position {is_missing(labels).argmax()}. {DROP_OR_IMPUTE}")
    if pd.api.types.infer_dtype(distinct) == "interval":  # as from pandas.cut
        return labels
    kind = type_of_target(distinct.repeat(3), input_name="y")
    if kind not in ("binary", "multiclass", *["continuous"] * fractions):
        fractional = distinct[distinct % 1 != 0] if distinct.dtype.kind == "f" else []
        example = f", with values such as {fractional[0]:g}" if len(fractional) else ""
        raise ValueError(
            f"Unknown label type: y is {kind}{example}, but a classifier needs class labels of one "
            "type. Round y if it should be whole. Use a regressor for a continuous outcome, "
            "or give an ordinal model its order=." + USE_TRIALS
        )
    return labels


def classes_of(labels: Array) -> Array:
    """Return the sorted distinct labels, which must be at least two."""
    classes = np.sort(pd.unique(labels)).astype(labels.dtype)
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {listing(classes)}, in the rows that count. Two are needed."
        )
    if classes.dtype.kind in "OU" and len(classes) > 2:
        encode(classes, "y", None, are_levels=True)  # warns of a class that looks like a slip
    return classes


def warn_of_class_order(y: Data, classes: list[Any], name: str = "y", advice: str = "") -> bool:
    """Warn where y declares another order than the sorted one, as R would follow it; tell if so."""
    declared = [level for level in own_order(y) or [] if level in classes]
    differs = bool(declared) and declared[0] != classes[0]
    if differs:
        warn(
            f"The categories of {name} are in the order {listing(declared)}, but classes are "
            f"sorted, so the event is {listing(classes[1:])} and the reference is {classes[0]!r}. "
            f"For another event, pass a comparison such as {name} == {declared[-1]!r}.{advice}",
            UserWarning,
        )
    return differs


def _present(y: Data) -> Data:
    if y is None:
        raise ValueError(NO_OUTCOME)
    return y.toarray() if sparse.issparse(y) else y


def _one_outcome(values: Array, remedy: str = "") -> Array:
    if values.ndim > 1 and values.shape[1:] != (1,):
        raise ValueError(
            f"y should be a 1d array, but has shape {values.shape}. This model takes one outcome; "
            f"fit one model for each.{remedy}"
        )
    return values if values.ndim == 1 else column_or_1d(values, warn=True)
