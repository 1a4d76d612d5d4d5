"""The one model of a table, which every renderer reads."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skics._core.names import level_text
from skics._display.text import FIXED_SPACE, MOST_DIGITS, decimals, pvalue_text

# The key in a frame's `attrs` for the labels of those rows that are notes.
NOTES = "skics notes"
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
# These columns of one table are in the same units, and so share their decimals.
_IN_UNITS = ("estimate", "std_error", "ci_low", "ci_high")
# In characters.
_WIDEST_COLUMN = 30
_PADDING = 5


class Row(NamedTuple):
    """A row's label followed by its cells, and how many steps the label is set in."""

    cells: list[str]
    indent: int = 0


class Span(NamedTuple):
    """A heading over `width` neighbouring columns. Without text it is a gap."""

    text: str
    width: int


@dataclass(frozen=True)
class TableModel:
    """A table of text. The first column holds the rows' labels."""

    header: list[str]
    rows: list[Row]
    spans: list[Span] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    title: str | None = None

    def column_widths(self) -> list[int]:
        """Return each column's width in characters, if headings and long labels may wrap."""
        widths = []
        for position, heading in enumerate(self.header):
            cells = [
                len(row.cells[position]) + 2 * row.indent * (not position) for row in self.rows
            ]
            longest_word = max(map(len, heading.split()), default=0)
            widths.append(min(max([longest_word, *cells]), _WIDEST_COLUMN))
        return widths

    def column_shares(self) -> list[float]:
        """Return each column's share of the page."""
        widths = [width + _PADDING for width in self.column_widths()]
        return [width / sum(widths) for width in widths]

    def flat_header(self) -> list[str]:
        """Return each column's heading after its span's, for formats that cannot merge cells."""
        over = [span.text for span in self.spans for _ in range(span.width)]
        pairs = zip(over or [""] * len(self.header), self.header, strict=True)
        return [": ".join(filter(None, pair)) for pair in pairs]


def table_of_frame(frame: pd.DataFrame) -> TableModel:
    """Lay out a frame. Outer levels of its index become headings, and of its columns, spans."""
    notes = [text for text in frame.attrs.get(NOTES, []) if text in frame.index]
    if notes:
        frame = frame[~frame.index.isin(notes)]
    keys = [key if isinstance(key, tuple) else (key,) for key in frame.columns]
    columns = _as_text(frame, [key[-1] for key in keys])
    rows, previous = [], None
    for position, key in enumerate(frame.index):
        parts = key if frame.index.nlevels > 1 else (key,)
        names = [_row_name(frame.index, depth, part) for depth, part in enumerate(parts)]
        while len(names) > 1 and not names[-1]:
            names.pop()
        for depth, name in enumerate(names[:-1]):
            if previous is None or previous[: depth + 1] != parts[: depth + 1]:
                rows.append(Row([name] + [""] * len(columns), depth))
        label = names[-1].lstrip(FIXED_SPACE)
        indent = len(names) - 1 + (len(names[-1]) - len(label)) // 2
        rows.append(Row([label, *(column[position] for column in columns)], indent))
        previous = parts
    stub = frame.index.names[0] if frame.index.nlevels == 1 else None
    header = [_heading(name) for name in (stub, *(key[-1] for key in keys))]
    return TableModel(header, rows, _spans([key[:-1] for key in keys]), notes)


def _heading(name: Any) -> str:
    return "" if name is None else _HEADINGS.get(name, level_text(name)).lstrip(FIXED_SPACE)


def _row_name(index: pd.Index, depth: int, value: Any) -> str:
    """Name a row. Under a heading, a bare number needs the name of its level."""
    name = index.names[depth]
    if index.nlevels == 1 or isinstance(value, str) or name is None:
        return level_text(value)
    return f"{name} = {level_text(value)}"


def _spans(outer: list[tuple[Any, ...]]) -> list[Span]:
    if not any(outer):
        return []
    spans = [Span("", 1)]
    for position, key in enumerate(outer):
        if position and key == outer[position - 1]:
            spans[-1] = spans[-1]._replace(width=spans[-1].width + 1)
        else:
            spans.append(Span(", ".join(map(level_text, key)), 1))
    return spans


def _as_text(frame: pd.DataFrame, names: list[Any]) -> list[list[str]]:
    """Return each column as text. Figures of one kind share their decimals."""
    columns = [frame.iloc[:, position] for position in range(len(names))]
    is_float = [pd.api.types.is_float_dtype(column) for column in columns]
    errors = [
        column
        for name, column, is_number in zip(names, columns, is_float, strict=True)
        if name == "std_error" and is_number
    ]
    found = []
    for name, column, is_number in zip(names, columns, is_float, strict=True):
        if not is_number:
            found.append(
                ["" if value is None or value is pd.NA else _cell(value) for value in column]
            )
            continue
        values = column.to_numpy(float, na_value=np.nan)
        if name == "pvalue":
            found.append([pvalue_text(value) for value in values])
            continue
        form = _format(pd.concat(errors) if errors and name in _IN_UNITS else column)
        found.append(["" if np.isnan(value) else format(value, form) for value in values])
    return found


def _cell(value: Any) -> str:
    return "" if isinstance(value, float) and np.isnan(value) else level_text(value)


def _format(column: pd.Series) -> str:
    """Return the format that shows two digits of the smallest number."""
    sizes = np.abs(column.to_numpy(float, na_value=np.nan))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if (sizes % 1 == 0).all():
        return "z.0f"
    places = max(decimals(sizes.min()), 1)
    return f"z.{places}f" if places <= MOST_DIGITS else ".3g"
