"""Checks of scalar arguments, and of the agreement between row-aligned inputs."""

import itertools
import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Data
from skics._core.decimals import as_decimals
from skics._core.messages import listing, warn


def check_option(name: str, value: object, options: Sequence[str | None]) -> None:
    """Require one of a few strings, or None."""
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name}={value!r} is not an option. Use one of {listing(options)}.")


def check_flag(name: str, value: object) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Require a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, with_low: bool = False
) -> float:
    """Require a number strictly between two bounds, or on the lower one if `with_low`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(as_decimals(np.asarray(value)))
        if low < number < high or (with_low and number == low):
            return number
    bounds = [f" {'of at least' if with_low else 'above'} {low:g}"] if low > -math.inf else []
    bounds += [f" below {high:g}"] if high < math.inf else []
    raise ValueError(f"{name} must be a finite number{' and'.join(bounds)}; got {value!r}.")


def check_confidence_level(value: Any) -> float:
    """Require a probability, not a percentage."""
    try:
        return check_number("confidence_level", value, 0, 1)
    except ValueError as error:
        raise ValueError(f"{error} For 95%, pass 0.95.") from None


def check_lengths(**lengths: int) -> None:
    """Require the same number of rows in every named input."""
    (first, expected), *others = lengths.items()
    for name, length in others:
        if length != expected:
            raise ValueError(
                f"{name} has length {length} but {first} has {expected} rows: inconsistent "
                f"numbers of samples. Pass one entry of {name} for each row."
            )


def check_indexes(**inputs: Data) -> None:
    """Refuse pandas inputs that hold the same rows in different orders."""
    for (name, values), (other_name, other) in itertools.combinations(inputs.items(), 2):
        if _is_reordered(values, other):
            raise ValueError(_mismatch(name, other_name, "would be mismatched"))


def check_indexes_of_fit(X: Data, y: Data, arguments: Mapping[str, Data]) -> None:
    """Do the same for a model, but only warn of y, which a permutation test shuffles on purpose."""
    check_indexes(X=X, **arguments)
    for name, values in {"X": X, **arguments}.items():
        if _is_reordered(values, y):
            warn(
                _mismatch(name, "y", "are mismatched, unless y was shuffled on purpose"),
                UserWarning,
            )
            return


def _is_reordered(values: Data, other: Data) -> bool:
    if not all(isinstance(one, pd.Series | pd.DataFrame) for one in (values, other)):
        return False
    index, second = values.index, other.index
    if len(index) != len(second) or index.equals(second) or index.nlevels != second.nlevels:
        return False
    return bool(index.isin(second).all() and second.isin(index).all())


def _mismatch(name: str, other_name: str, consequence: str) -> str:
    return (
        f"The indexes of {name} and {other_name} hold the same labels in different orders, so "
        f"their rows {consequence}. Use {other_name}.loc[{name}.index] to match by label, or "
        f"{other_name}.to_numpy() if the rows already agree by position. If labels repeat, take "
        "both from one frame."
    )
