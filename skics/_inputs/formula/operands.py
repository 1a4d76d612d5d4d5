"""What a column is inside an expression, and the arithmetic that it obeys.

Whatever the frame, a column is 64-bit numbers, booleans, text, times in their own zone, durations,
or a Categorical with its declared levels. New rows are made the kind that the training rows were.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Data
from skics._core.decimals import as_decimals
from skics._core.messages import listing
from skics._inputs.containers import as_array, as_series
from skics._inputs.numeric import narrowed

_LARGEST_INTEGER = 2.0**63
# Operators, methods and numpy's functions, by name. These would add booleans as a logical "or".
_COUNTING: tuple[str, ...] = (
    "add",
    "radd",
    "sub",
    "rsub",
    "subtract",
    "neg",
    "negative",
    "pos",
    "positive",
)
_COUNTING += ("truediv", "floordiv", "mod")
_NEGATING = ("invert", "bitwise_not")
_LOGICAL = ("and_", "or_", "bitwise_and", "bitwise_or", *_NEGATING)


def as_operand(column: Data, reads_decimals: bool = True) -> pd.Series:
    """Return a complete column as one of the kinds above. Calendar dates stay labels."""
    series = as_series(column)
    if isinstance(series.dtype, pd.CategoricalDtype | pd.DatetimeTZDtype):
        return series
    values = narrowed(as_array(series))
    inferred = pd.api.types.infer_dtype(values) if values.dtype == object else None
    if inferred in ("datetime", "timedelta"):
        with suppress(ValueError):  # times of several zones
            return (pd.to_datetime if inferred == "datetime" else pd.to_timedelta)(
                pd.Series(values)
            )
    values = as_decimals(values) if reads_decimals else values
    values = values.astype(float) if inferred == "decimal" else _widened(values)
    return pd.Series(values, dtype=values.dtype, copy=False)


def with_dates_as_times(column: pd.Series) -> pd.Series:
    """Turn calendar dates into times, on which arithmetic and ``.dt`` work."""
    is_dates = column.dtype == object and pd.api.types.infer_dtype(column) == "date"
    return pd.to_datetime(column) if is_dates else column


def kind_of(column: pd.Series) -> dict[str, Any]:
    """Describe an operand in plain values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = plain_levels(column.cat.categories)
        return {"kind": "levels", "levels": levels, "ordered": bool(column.cat.ordered)}
    if column.dtype.kind == "M":
        return {"kind": "M", "zone": zone_name(column.dt.tz), "unit": column.dt.unit}
    if column.dtype.kind == "m":
        return {"kind": "m", "unit": column.dt.unit}
    return {"kind": column.dtype.kind}


def zone_name(zone: tzinfo | None) -> str | tzinfo | None:
    """Return the text that pandas reads as a time zone; the zone itself if there is none."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, or pytz
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return timezone(offset).tzname(None)
    file = re.fullmatch(r"tzfile\('(?:.*/zoneinfo/)?(.+)'\)", repr(zone))
    return f"dateutil/{file[1]}" if file else zone


def as_kind(column: pd.Series, trained: dict[str, Any], name: str, is_closed: bool) -> pd.Series:
    """Make an operand of new rows the kind that was `trained`; `is_closed` admits no new level."""
    kind = trained["kind"]
    if kind == "levels":
        return _with_levels(column, trained["levels"], trained["ordered"], name, is_closed)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = as_operand(np.asarray(column))
    if kind == "M" and (column := with_dates_as_times(column)).dtype.kind == "M":
        if (column.dt.tz is None) != (trained["zone"] is None):
            raise ValueError(
                f"{name} has the time zone {column.dt.tz}, but had {trained['zone']} in training. "
                "Use .dt.tz_localize to make them agree."
            )
        column = column.dt.as_unit(trained["unit"])
        return column.dt.tz_convert(trained["zone"]) if trained["zone"] else column
    if kind == "m" == column.dtype.kind:
        return column.dt.as_unit(trained["unit"])
    if kind == "O" and column.dtype.kind == "M" and (column == column.dt.normalize()).all():
        return column.dt.date  # calendar dates, which polars and Arrow give as times
    if kind in "bif" and column.dtype.kind in "bif":
        with np.errstate(invalid="ignore"):
            converted = column.to_numpy().astype({"b": bool, "i": np.int64, "f": float}[kind])
        return pd.Series(converted) if (converted == column).all() else column
    if (kind == "O") != (column.dtype.kind == "O") and with_dates_as_times(
        column
    ).dtype.kind != "M":
        was, now = ("text", "numbers") if kind == "O" else ("numbers or times", "text")
        raise ValueError(
            f"{name} holds {now}, such as {column.iloc[0]!r}, but held {was} in training. "
            "Convert it."
        )
    return column


def plain_levels(distinct: Any) -> list[Any]:
    """Return levels as Python's own values; dates and intervals become text."""
    levels = pd.Index(distinct).tolist()
    return [level if type(level) in (str, int, float, bool) else str(level) for level in levels]


def _with_levels(
    column: pd.Series, levels: list[Any], ordered: bool, name: str, is_closed: bool
) -> pd.Series:
    codes, distinct = pd.factorize(column)
    place, present = {level: at for at, level in enumerate(levels)}, plain_levels(distinct)
    unknown = [level for level in present if level not in place]
    if unknown and (ordered or is_closed):
        raise unfitted_level(name, unknown, levels)
    place |= {level: at for at, level in enumerate(unknown, len(levels))}
    codes, categories = np.array([place[level] for level in present])[codes], list(place)
    if isinstance(column.dtype, pd.CategoricalDtype):  # intervals and dates are stored as text
        own = dict(zip(plain_levels(column.cat.categories), column.cat.categories, strict=True))
        categories = [own.get(level, level) for level in place]
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=ordered))


def unfitted_level(name: str, unknown: list[Any], levels: list[Any]) -> ValueError:
    """Return the error for levels that training did not have."""
    return ValueError(
        f"{name} has the level {listing(unknown)}, which is not among those fitted: "
        f"{listing(levels)}. Drop or recode those rows."
    )


def compute(function: Callable[..., Any], /, *operands: Any, **options: Any) -> Any:
    """Apply an operator or a function as a statistician means it.

    Booleans count as 0 and 1, logic takes only those, and integers become floats, not wrap around.
    """
    name = getattr(function, "__name__", "")
    if isinstance(function, np.ufunc) and (len(operands) > function.nin or "out" in options):
        raise ValueError(
            f"np.{name} takes {function.nin} argument(s). Nest the calls for more, and for "
            "another base write log(x, 10)"
        )
    if name in _LOGICAL:
        return _logic(function, name, operands)
    # numpy computes the other functions of booleans in half precision.
    if name in _COUNTING or (isinstance(function, np.ufunc) and function.types[0][0] != "?"):
        operands = _converted(operands, "b", np.int64)
    if name == "mul" and any(map(_is_text, operands)):  # Python would repeat it
        raise ValueError("text cannot be multiplied. For an interaction, write a:b")
    if name == "add":  # joining the text of levels
        operands = tuple(v.astype(object) if _is_text(v) and np.ndim(v) else v for v in operands)
    result = function(*operands, **options)
    if _kind(result) in "iu":
        with suppress(TypeError, ValueError, LookupError):  # it takes integers only
            if hasattr(owner := getattr(function, "__self__", None), "dtype"):
                function = getattr(_converted(owner, "iu", float), name)
            in_floats = function(*_converted(operands, "iu", float), **options)
            if _kind(in_floats) == "f" and (np.abs(in_floats) >= _LARGEST_INTEGER).any():
                return in_floats
    return _widened(result)


def _logic(function: Callable[..., Any], name: str, operands: tuple[Any, ...]) -> Any:
    if any(type(operand) is int for operand in operands):  # a mask of bits
        return function(*operands)
    if not all(_kind(operand) in "bif" and np.isin(operand, [0, 1]).all() for operand in operands):
        raise ValueError(
            "&, | and ~ take only true and false, or 1 and 0. Compare first, as in "
            "(a > 0) & (b > 0)"
        )
    return function(*_converted(operands, "if" if name in _NEGATING else "f", bool))


def _kind(values: Any) -> str:
    """Return numpy's letter for the kind of an array or a scalar, and "O" for anything else."""
    dtype = np.dtype(bool) if isinstance(values, bool) else getattr(values, "dtype", None)
    return dtype.kind if isinstance(dtype, np.dtype) else "O"


def _is_text(values: Any) -> bool:
    if not isinstance(values, pd.Series | np.ndarray):
        return isinstance(values, str)
    return pd.api.types.infer_dtype(getattr(values.dtype, "categories", values)) == "string"


def _converted(values: Any, kinds: str, dtype: type) -> Any:
    if type(values) in (list, tuple):
        return type(values)(_converted(item, kinds, dtype) for item in values)
    return values.astype(dtype) if hasattr(values, "dtype") and _kind(values) in kinds else values


def _widened(values: Any) -> Any:
    """Return narrow or unsigned numbers as int64 or float64."""
    kind = _kind(values)
    if kind not in "iuf" or (kind != "u" and values.dtype.itemsize == 8):
        return values
    is_whole = kind == "i" or (kind == "u" and (values < _LARGEST_INTEGER).all())
    return values.astype(np.int64 if is_whole else float)
