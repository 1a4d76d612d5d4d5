"""Fit a table across a page, by breaking its cells into lines. Widths are in ems."""

import re
from dataclasses import dataclass, replace

import numpy as np

from skics._display.table import Row, Span, TableModel
from skics._display.text import FIXED_SPACE, MINUS, is_figures

# The space between two columns, that of an indent, that below which labels do not
# wrap, and that above which a word is cut.
GAP, _INDENT, _NARROWEST_LABEL, _WIDEST_WORD = 0.7, 1.0, 6.5, 15
# The widths of Computer Modern's characters, in ems. Any other is taken to be as wide as a capital.
_WIDTHS = {
    **dict.fromkeys("0123456789ago/$*", 0.5),
    **dict.fromkeys("bdhnpqu", 0.56),
    **dict.fromkeys("kvxy", 0.53),
    **dict.fromkeys("cez", 0.45),
    **dict.fromkeys(f" {FIXED_SPACE}fj-", 0.34),
    **dict.fromkeys(".,:;!'[]|il", 0.28),
    **dict.fromkeys("()rstI", 0.4),
    **dict.fromkeys(f"%mw{MINUS}", 0.83),
    **dict.fromkeys("MW", 1.0),
}
_OF_A_CAPITAL = 0.77


@dataclass(frozen=True)
class Part:
    """Some columns of a table, beside its labels, with their `widths` in ems."""

    table: TableModel
    widths: list[float]

    def lines(self, position: int, text: str, indent: int = 0) -> list[str]:
        """Break a cell into lines that fit its column."""
        return wrapped(text, self.widths[position] - _INDENT * indent)

    def height(self, row: Row) -> int:
        """Return a row's number of lines."""
        cells = enumerate(row.cells)
        return max(len(self.lines(at, text, row.indent * (not at))) for at, text in cells)

    @property
    def n_lines(self) -> float:
        """The height of it all, with the rules and the spaces after tall rows."""
        heights = [self.height(row) for row in (Row(self.table.header), *self.table.rows)]
        return sum(one + (one > 1) / 4 for one in heights) + 2 * bool(self.table.spans) + 1


def parts_of(table: TableModel, room: float) -> list[Part]:
    """Narrow the labels first, and then the figures; failing that, set the columns in parts."""
    natural, least = _widths(table, wraps=False), _widths(table, wraps=True)
    unbroken = np.where(table.is_numeric, natural, least).tolist()
    bracketed = np.maximum(least, [_widest_bracket(table, at) for at in range(len(least))]).tolist()
    for widths in (natural, unbroken, bracketed, least):
        if total(widths) <= room:
            return [Part(table, _widened(table, widths, room))]
    if len(table.header) <= 2:
        return [Part(table, [width * room / total(least) for width in least])]
    # The cut is as near the middle as the spans allow.
    over, positions = table.span_of_each(), range(2, len(table.header))
    cuts = [at for at in positions if over and over[at - 1] != over[at]] or positions
    cut = min(cuts, key=lambda at: abs(2 * at - len(table.header) - 1))
    halves = [[*range(cut)], [0, *range(cut, len(table.header))]]
    return [part for half in halves for part in parts_of(_with_columns(table, half), room)]


def _widest_bracket(table: TableModel, position: int) -> float:
    texts = (row.cells[position] for row in table.rows if is_figures(row.cells[position]))
    return max((width_of(text[text.find("(") :]) for text in texts), default=0)


def _widened(table: TableModel, widths: list[float], room: float) -> list[float]:
    """Give any spare room to the columns of text, and then to the headings."""
    of_text = np.where(table.is_numeric, 0, _widths(table, wraps=False)).tolist()
    for wishes in (of_text, [*map(width_of, table.header)]):
        lacking = [max(wish - width, 0) for wish, width in zip(wishes, widths, strict=True)]
        share = min((room - total(widths)) / (sum(lacking) or 1), 1)
        widths = [width + share * more for width, more in zip(widths, lacking, strict=True)]
    return widths


def _widths(table: TableModel, wraps: bool) -> list[float]:
    """Return the columns' widths, with the cells on one line or else broken where they can be."""
    widths = []
    for at, heading in enumerate(table.header):
        needs = [width_of(piece) for piece in _pieces(heading)]
        for cells, indent in table.rows:
            own = width_of(cells[at])
            if wraps:
                least = 0 if table.is_numeric[at] else min(own, _NARROWEST_LABEL)
                longest = max(map(width_of, _pieces(cells[at])))
                own = max(least, min(longest, _WIDEST_WORD))
            needs.append(own + _INDENT * indent * (not at))
        widths.append(max(needs))
    last = 0
    for text, width in table.spans:
        first, last = last, last + width
        widths[first] += max(max(map(width_of, _pieces(text))) - total(widths[first:last]), 0)
    return widths


def _with_columns(table: TableModel, positions: list[int]) -> TableModel:
    over = [table.span_of_each()[at] for at in positions] if table.spans else []
    return replace(
        table,
        header=[table.header[at] for at in positions],
        rows=[Row([cells[at] for at in positions], indent) for cells, indent in table.rows],
        spans=[Span(table.spans[at].text, over.count(at)) for at in dict.fromkeys(over)],
    )


def _pieces(text: str) -> list[str]:
    """Split text where a line may end. In figures, that is before a bracket or after "to"."""
    return re.split(r" (?=\()|(?<=to) " if is_figures(text) else r"[ \n]+", text)


def wrapped(text: str, room: float) -> list[str]:
    """Break text into lines, but not inside its last bracket if that fits on one."""
    room, lines = max(room, 1) + 1e-9, list[str]()
    before, bracket, inside = text.rpartition(" (")
    if bracket and width_of(f"({inside}") <= room < width_of(text) and inside.endswith(")"):
        return [*wrapped(before, room), f"({inside}"]
    for piece in _pieces(text):
        if lines and width_of(f"{lines[-1]} {piece}") <= room:
            lines[-1] += f" {piece}"
            continue
        lines.append("")
        for mark in piece:  # only a word that is wider than its column is cut
            lines += [""] * (width_of(lines[-1] + mark) > room and not is_figures(text))
            lines[-1] += mark
    return lines


def width_of(text: str) -> float:
    return sum(_WIDTHS.get(mark, _OF_A_CAPITAL) for mark in text)


def total(widths: list[float]) -> float:
    return sum(widths) + GAP * (len(widths) - 1)


def natural_width(table: TableModel) -> float:
    """Return a table's width if only its headings wrap."""
    return total(_widths(table, wraps=False))
