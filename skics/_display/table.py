"""The one model of a table, which every renderer reads."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from skics._display.text import FIXED_SPACE, is_figures, typeset

# Keys in a frame's `attrs`: the labels of those rows that are notes, and the decimals to show.
NOTES, PLACES = "skics notes", "skics decimals"
# A heading must not break between a count and what it counts.
_BOUND_SPACE = re.compile(r"(?<=\d) (?=rows|members|clusters)|(?<=\d%) (?=CI\b)")
# In characters.
_WIDEST_COLUMN = 30
_PADDING, _CELL_MARGINS = 5, 3.5


class Number(str):
    """The text of a number, with the full `value` for the formats that hold numbers."""

    value: float

    @classmethod
    def of(cls, text: str, value: float) -> Self:
        number = cls(text)
        number.value = value
        return number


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
    """A table of text. The first column holds the rows' labels, if it `has_labels`."""

    header: list[str]
    rows: list[Row]
    spans: list[Span] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    title: str | None = None
    has_labels: bool = True

    @cached_property
    def is_numeric(self) -> list[bool]:
        """Which columns hold figures, and so are set flush right."""
        return [
            position >= self.has_labels
            and any(is_figures(row.cells[position]) for row in self.rows)
            for position in range(len(self.header))
        ]

    def typeset(self) -> Self:
        """Return the table for print: with true minus signs, and headings that break well."""
        first = int(self.has_labels)
        rows = [
            Row(cells[:first] + [typeset(text) for text in cells[first:]], indent)
            for cells, indent in self.rows
        ]
        header = [_BOUND_SPACE.sub(FIXED_SPACE, text) for text in self.header]
        return replace(self, header=header, rows=rows)

    def column_widths(self) -> list[int]:
        """Return each column's width in characters, if headings and long labels may wrap."""
        widths = []
        for position, heading in enumerate(self.header):
            cells = [
                len(row.cells[position]) + 2 * row.indent * (not position) for row in self.rows
            ]
            longest_word = max(map(len, heading.split(" ")), default=0)
            widths.append(min(max([longest_word, *cells]), _WIDEST_COLUMN))
        return widths

    def column_shares(self, room: float) -> list[float]:
        """Return each column's share of a page that holds `room` characters across.

        Where that is too little, the columns give up only what they can by wrapping.
        """
        widths = np.add(self.column_widths(), _PADDING)
        columns = zip(self.header, *(row.cells for row in self.rows), strict=True)
        longest = [max(len(word) for text in one for word in text.split(" ")) for one in columns]
        least = np.minimum(np.add(longest, _CELL_MARGINS), widths)
        kept = np.clip((room - least.sum()) / ((widths - least).sum() or 1), 0, 1)
        widths = least + kept * (widths - least)
        return (widths / widths.sum()).tolist()

    def span_of_each(self) -> list[int]:
        """Return, for each column, the position of the span that stands over it."""
        return [at for at, span in enumerate(self.spans) for _ in range(span.width)]

    def flat_header(self) -> list[str]:
        """Return each column's heading after its span's, for formats that cannot merge cells."""
        over = [self.spans[at].text for at in self.span_of_each()]
        pairs = zip(over or [""] * len(self.header), self.header, strict=True)
        return [": ".join(filter(None, pair)) for pair in pairs]
