"""Lay out any data frame as a table, and lose none of its numbers."""

import datetime
import itertools
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from skics._core.arrays import Array
from skics._core.decimals import as_decimals
from skics._core.names import level_text
from skics._core.results import LOG_ERRORS
from skics._display.table import NOTES, PLACES, Number, Row, Span, TableModel
from skics._display.text import (
    ALL_DIGITS,
    FIXED_SPACE,
    MOST_DIGITS,
    decimals,
    distinct_texts,
    is_bare,
    number_text,
    pvalue_text,
)

_HEADINGS = {
    "estimate": "Estimate",
    "std_error": "SE",
    "statistic": "Statistic",
    "pvalue": "p-value",
    "ci_low": "Lower limit",
    "ci_high": "Upper limit",
    "df_denominator": "Denominator df",
    "term": "Term",
}
_OF_LOGARITHMS = {"std_error": "SE (log scale)"}
# These columns of a table of estimates are in the same units, and so share their decimals.
_INTERVAL = ("estimate", "ci_low", "ci_high")
_IN_UNITS = (*_INTERVAL, "std_error")
# By default pandas shows this many decimals.
_SHOWN_PLACES = 6
_PLACES_OF_STATISTICS = 2
_MISSING_LABEL = "(missing)"


def table_of_frame(frame: pd.DataFrame, has_index: bool = True) -> TableModel:
    """Lay out a frame. Outer levels of its index become headings, and of its columns, spans."""
    notes = [text for text in frame.attrs.get(NOTES, []) if text in frame.index]
    headings = _HEADINGS | (_OF_LOGARITHMS if frame.attrs.get(LOG_ERRORS) else {})
    if notes:
        frame = frame[~frame.index.isin(notes)]
    keys = [key if isinstance(key, tuple) else (key,) for key in frame.columns]
    columns = _as_text(frame, keys)
    cells = [[column[position] for column in columns] for position in range(len(frame))]
    header = [_heading(key[-1], headings) for key in keys]
    if not has_index:
        return TableModel(header, [*map(Row, cells)], has_labels=False)
    stub = frame.index.names[0] if frame.index.nlevels == 1 else _unsaid_names(frame.index)
    outer = [key[:-1] for key in keys]
    if frame.columns.nlevels > 1:
        named = [[_name_in(frame.columns, *pair) for pair in enumerate(key)] for key in keys]
        header = [_heading(key[-1], headings) for key in named]
        outer = [tuple(key[:-1]) for key in named]
    if frame.columns.nlevels == 1 and frame.columns.name is not None:
        outer = [(frame.columns.name,)] * len(keys)
    rows = _labelled_rows(frame.index, cells)
    return TableModel([_heading(stub, headings), *header], rows, spans_of(outer), notes)


def spans_of(outer: list[tuple[Any, ...]]) -> list[Span]:
    """Return the spans over the labels and over columns that have these `outer` headings."""
    if not any(outer):
        return []
    texts = (", ".join(map(_label, key)) for key in outer)
    return [Span("", 1), *(Span(text, len([*run])) for text, run in itertools.groupby(texts))]


def _labelled_rows(index: pd.Index, cells: list[list[str]]) -> list[Row]:
    rows, previous = [], list[str]()
    for key, own in zip(index, cells, strict=True):
        parts = key if index.nlevels > 1 else (key,)
        names = [_name_in(index, depth, part) for depth, part in enumerate(parts)]
        while len(names) > 1 and not names[-1]:
            names.pop()
        for depth, name in enumerate(names[:-1]):
            if previous[: depth + 1] != names[: depth + 1]:
                rows.append(Row([name] + [""] * len(own), depth))
        label = names[-1].lstrip(FIXED_SPACE)
        rows.append(Row([label, *own], len(names) - 1 + (len(names[-1]) - len(label)) // 2))
        previous = names
    return rows


def _heading(name: Any, headings: dict[str, str]) -> str:
    return "" if name is None else headings.get(text := _label(name), text).lstrip(FIXED_SPACE)


def _name_in(index: pd.Index, depth: int, value: Any) -> str:
    """Name a row or column. Among several levels, a number or "yes" needs its level's name."""
    name, text = index.names[depth], _label(value)
    is_of_table_one = name == "statistic"  # whose variable is the heading above
    if index.nlevels == 1 or name is None or is_of_table_one or not is_bare(text):
        return text
    return f"{name} = {text}"


def _unsaid_names(index: pd.Index) -> str:
    """Join the names of the levels that `_name_in` does not show with every value."""
    if "statistic" in index.names:
        return ""
    return ", ".join(
        _label(name)
        for depth, name in enumerate(index.names)
        if name is not None and not all(is_bare(_label(one)) for one in index.unique(depth))
    )


def _label(value: Any) -> str:
    return _MISSING_LABEL if _is_missing(value) else _text(value)


def _is_missing(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _text(value: Any) -> str:
    is_date = isinstance(value, datetime.datetime) and value.timetz() == datetime.time()
    return str(value.date()) if is_date else level_text(value)


def _cell(value: Any) -> str:
    if _is_missing(value):
        return ""
    if isinstance(value, bool) or not isinstance(value, Real):
        return _text(value)
    return Number.of(_text(value), int(value) if isinstance(value, Integral) else float(str(value)))


def _as_text(frame: pd.DataFrame, keys: list[tuple[Any, ...]]) -> list[list[str]]:
    """Return each column as text."""
    columns = [frame.iloc[:, position] for position in range(len(keys))]
    floats = {at: _floats(one) for at, one in enumerate(columns) if one.dtype.kind == "f"}
    names = {at: _label(keys[at][-1]) for at in floats}
    places = _places(floats, names, frame.attrs)
    texts = [[] if at in floats else [*map(_cell, one)] for at, one in enumerate(columns)]
    is_of_estimates = "std_error" in names.values() or PLACES in frame.attrs
    for at, values in floats.items():
        if names[at] == "pvalue" and _own_places(values) is None:
            texts[at] = [pvalue_text(value) for value in values]
        elif not is_of_estimates and (abs(values[values != 0]) < 10.0**-_SHOWN_PLACES).any():
            texts[at] = [_with_exponent(value) for value in values]  # as pandas does
        else:
            texts[at] = [_float_text(places[at], value) for value in values]
    compared = [at for at, name in names.items() if name in _INTERVAL or not is_of_estimates]
    _keep_apart([at for at in compared if names[at] != "pvalue"], floats, places, texts)
    for at, values in floats.items():
        pairs = zip(texts[at], values.tolist(), strict=True)
        texts[at] = [Number.of(text, value) if text else "" for text, value in pairs]
    return texts


def _floats(column: pd.Series) -> Array:
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    return as_decimals(column.to_numpy(dtype, na_value=np.nan)).astype(float)


def _places(floats: dict[int, Array], names: dict[int, str], attrs: Any) -> dict[int, int]:
    """Return each column's decimals: all that it was rounded to, or else enough for its errors."""
    own = {at: _own_places(values) for at, values in floats.items()}
    errors = [floats[at] for at, name in names.items() if name == "std_error"]
    is_of_tests = errors or {"statistic", "pvalue"} <= {*names.values()}
    usual = attrs.get(PLACES, _PLACES_OF_STATISTICS if is_of_tests else _SHOWN_PLACES)
    shared = _two_digits(np.concatenate(errors)) if errors else _SHOWN_PLACES
    shared = max(shared, _PLACES_OF_STATISTICS) if attrs.get(LOG_ERRORS) else shared
    needed = {at: shared if name in _IN_UNITS else usual for at, name in names.items()}
    return {at: needed[at] if one is None else one for at, one in own.items()}


def _own_places(values: Array) -> int | None:
    """Return the decimals that hold all of some numbers, if pandas would show that many."""
    finite = values[np.isfinite(values)]
    for places in range(_SHOWN_PLACES + 1):
        with np.errstate(over="ignore"):
            if np.allclose(finite.round(places), finite, 10.0 ** -(ALL_DIGITS - 1), 0):
                return places
    return None


def _two_digits(values: Array) -> int:
    """Return the decimals that show two digits of the smallest number."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return int(np.clip(decimals(sizes.min(initial=np.inf)), 1, MOST_DIGITS))


def _float_text(places: int, value: float, more: int = 0) -> str:
    if np.isnan(value):
        return ""
    if abs(value) >= 10.0**ALL_DIGITS:
        return _with_exponent(value, more)
    return number_text(value, places + more, 2 + more)


def _with_exponent(value: float, more: int = 0) -> str:
    return "" if np.isnan(value) else f"{value:.{_SHOWN_PLACES + more}e}"


def _keep_apart(
    columns: list[int], floats: dict[int, Array], places: dict[int, int], texts: list[list[str]]
) -> None:
    """Add digits wherever two numbers of one row differ, but their texts do not."""
    for row in range(len(texts[columns[0]]) if columns else 0):
        alike: dict[float, list[int]] = {}
        for at in (at for at in columns if texts[at][row]):
            alike.setdefault(float(texts[at][row]), []).append(at)
        for some in (some for some in alike.values() if len(some) > 1):
            values = np.array([floats[at][row] for at in some])
            if (values != values[0]).any():
                found = distinct_texts(
                    values, partial(_float_text, max(map(places.__getitem__, some)))
                )
                for at, text in zip(some, found, strict=True):
                    texts[at][row] = text
