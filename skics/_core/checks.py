"""Checks of scalar arguments, and of the agreement between row-aligned inputs."""

import itertools
import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Data
from skics._core.decimals import as_decimals
from skics._core.messages import is_called_from, listing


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
    indexes = {k: v.index for k, v in inputs.items() if isinstance(v, pd.Series | pd.DataFrame)}
    for (name, index), (other_name, other) in itertools.combinations(indexes.items(), 2):
        if len(index) != len(other) or index.equals(other) or index.nlevels != other.nlevels:
            continue
        if index.isin(other).all() and other.isin(index).all():
            # That function shuffles y on purpose, and nothing in the data can tell it from a slip.
            is_of_y = "y" in (name, other_name)
            if is_of_y and is_called_from("sklearn.model_selection", "_permutation_test_score"):
                continue
            raise ValueError(
                f"The indexes of {name} and {other_name} hold the same labels in different "
                f"orders, so their rows would be mismatched. Use {other_name}.loc[{name}.index] "
                f"to match by label, or {other_name}.to_numpy() to match by position."
            )
