"""Conversion of users' columns to numbers, with errors that name the column."""

import numpy as np
import pandas as pd
from scipy import sparse

from skics._core.arrays import Array, Data, check_memory
from skics._core.checks import check_lengths
from skics._core.decimals import as_decimals
from skics._inputs.containers import (
    as_array,
    as_table,
    column_labels,
    columns_of,
    nullable_as_floats,
)

_TO_NUMERIC = "For numbers, use pandas.to_numeric, or decimal=',' in read_csv."
# The codes of a Categorical may follow the alphabet, and make -1 of a missing value.
_MAP = "For grades, give each its number, as in x.map({'low': 0, 'high': 1}).astype(float)."
_ENCODE = (
    "For a factor, give a model formula=, which encodes it; or use OneHotEncoder(drop='first'). "
    f"{_MAP} {_TO_NUMERIC}"
)
_FOR_INFINITY = (
    "Correct those rows. If they are logarithms of real zeros, dropping them would bias the "
    "result: for such an outcome, a Poisson model gives ratios of means."
)
_MOST_CHOICES = 5
# Text in these arguments can only be numbers that were misread.
_MEASURED = {
    "time",
    "times",
    "entry",
    "horizon",
    "sample_weight",
    "cluster_size",
    "trials",
    "exposure",
}


def column_name(argument: str, label: object) -> str:
    """Return how messages refer to one column of an argument."""
    return f"Column {label!r} of {argument}"


def _advice(column: Data, argument: str) -> str:
    """Say how to turn labels into the numbers that an argument needs."""
    if argument == "X":
        return _ENCODE
    labels = pd.Series(as_array(column)).dropna().unique()
    if argument in _MEASURED:
        return _TO_NUMERIC
    if argument == "event" or len(labels) <= 2:
        choices = [f'{argument} == "{label}"' for label in sorted(map(str, labels))[:_MOST_CHOICES]]
        return f"Say which value is the event, as in {' or '.join(choices)}."
    return f"{_TO_NUMERIC} {_MAP}"


def numeric_column(column: Data, name: str, argument: str = "X") -> Array:
    """Return a column of any real dtype, copied only if it has to be; gaps become NaN.

    `name` is what an error calls it, and `argument` decides the advice.
    """
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        raise ValueError(f"{name} is categorical, not numeric. {_advice(column, argument)}")
    if isinstance(dtype, pd.api.extensions.ExtensionDtype) and dtype.kind in "biuf":
        return as_decimals(nullable_as_floats(column))
    values = as_array(column)
    if (
        values.dtype == object
        and len(values)
        and isinstance(values.flat[0], np.float32 | np.float16)
    ):
        values = narrowed(values)
    if values.dtype.kind in "biuf":
        return as_decimals(values)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind.startswith(("date", "time", "period")):
        raise ValueError(
            f"{name} holds dates or times, not numbers. Convert them, say to days since the start."
        )
    if kind in ("string", "bytes", "mixed", "mixed-integer"):
        text = next((value for value in values.tolist() if isinstance(value, str | bytes)), None)
        if text is not None:
            raise ValueError(
                f"{name} holds text, such as {text!r}, not numbers. {_advice(column, argument)}"
            )
    try:
        return np.where(pd.isna(values), np.nan, values).astype(float)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must hold numbers: {error}") from None


def surely_finite(values: Array) -> bool:
    """Tell in one pass, with no temporary array, that there is no NaN or infinity."""
    if values.dtype.kind != "f":
        return True
    with np.errstate(all="ignore"):
        return bool(np.isfinite(values.sum(dtype=float)))


def check_finite(values: Array, name: str, nan_remedy: str | None) -> None:
    """Refuse infinity in a column, and NaN too unless `nan_remedy` is None."""
    if surely_finite(values):
        return
    for found, what, remedy in (
        (np.isinf(values), "infinity", _FOR_INFINITY),
        (np.isnan(values), "NaN (a missing value)", nan_remedy),
    ):
        if remedy is not None and found.any():
            raise ValueError(
                f"{name} contains {what} in {found.sum()} row(s), "
                f"first at position {found.argmax()}. {remedy}"
            )


def check_present(values: Array, name: str, nan_remedy: str | None) -> Array:
    """Apply `check_finite` to a column of any dtype, and return which entries are missing."""
    marks = values if values.dtype.kind == "f" else np.where(pd.isna(values), np.nan, 0)
    check_finite(marks, name, nan_remedy)
    return np.isnan(marks)


def narrowed(values: Array) -> Array:
    """Give an object array of numbers or booleans their own dtype; leave any other as it is."""
    if values.dtype != object:
        return values
    kind = pd.api.types.infer_dtype(values.ravel(), skipna=False)
    is_numeric = kind in ("integer", "floating", "mixed-integer-float", "boolean")
    return np.array(values.tolist()) if is_numeric else values


def float_array(
    values: Data, argument: str, nan_remedy: str | None, roles: tuple[str, ...] = ()
) -> Array:
    """Return one column, or a table of them, as checked float64.

    `roles` names the argument that each column of a table is like, if those differ.
    """
    table = as_table(values)
    if sparse.issparse(table):
        check_memory(2.0 * np.prod(table.shape), f"A dense {argument}", "Pass fewer columns.")
        table = table.toarray()
    if len(table.shape) not in (1, 2) or 0 in table.shape[1:]:
        raise ValueError(
            f"{argument} must be a column of numbers or a table of them; got shape {table.shape}."
        )
    if len(table.shape) == 1:
        column = numeric_column(
            values if isinstance(values, pd.Series) else table, argument, argument
        )
        check_finite(column, argument, nan_remedy)
        return column.astype(float, copy=False)
    labels = column_labels(table) or range(table.shape[1])
    result = np.empty(table.shape, order="F")
    for position, (label, column) in enumerate(zip(labels, columns_of(table), strict=True)):
        name = column_name(argument, label)
        result[:, position] = numeric_column(
            column, name, roles[position] if position < len(roles) else argument
        )
        check_finite(result[:, position], name, nan_remedy)
    return result


def float_column(values: Data, argument: str, nan_remedy: str | None) -> Array:
    """Return exactly one column as checked float64."""
    result = float_array(values, argument, nan_remedy)
    if result.ndim == 2 and result.shape[1] != 1:
        raise ValueError(
            f"{argument} must be one column; got shape {result.shape}. Pass one column at a time."
        )
    return result.ravel()


def float_points(values: Data, argument: str) -> Array:
    """Return numbers of any shape, at which to evaluate a curve. They may be NaN or infinite."""
    points = as_array(values)
    return numeric_column(points.ravel(), argument, "times").astype(float).reshape(points.shape)


def read_times(times: Data) -> Array:
    """Return one or more distinct times at which to estimate something, in the order given."""
    points = float_column(np.atleast_1d(times), "times", "Pass finite times.")
    if not len(points) or len(np.unique(points)) < len(points):
        raise ValueError(f"times must hold one or more distinct numbers; got {times!r}.")
    return points


def read_amounts(
    values: Data,
    name: str,
    n_rows: int,
    nan_remedy: str | None = "Drop those rows, as a model's nan_policy='omit' does.",
    beside: str = "X",
) -> Array:
    """Return one number of at least zero for each row, such as its weight."""
    if isinstance(values, str):
        raise ValueError(
            f"{name}={values!r} is a name, which needs formula=. Or pass the column itself."
        )
    given = np.full(n_rows, values) if np.isscalar(values) else values
    amounts = float_column(given, name, nan_remedy)
    check_lengths(**{beside: n_rows, name: len(amounts)})
    if (amounts < 0).any():
        raise ValueError(
            f"{name} is negative at position {np.argmax(amounts < 0)}. It must be zero or more; "
            "check for missing-value codes such as -1."
        )
    if not amounts.any():
        raise ValueError(f"{name} is zero for all rows. At least one must be above 0.")
    return amounts
