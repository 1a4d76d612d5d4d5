"""Render a table as LaTeX that fits an ordinary page, in type that can be read."""

import re
from typing import NamedTuple

from skics._display.latex_text import escaped, warn_of_unknown
from skics._display.page import GAP, Part, natural_width, parts_of, total, wrapped
from skics._display.table import Row, TableModel


class _Type(NamedTuple):
    """A size of type, with the ems across and the lines down the smallest standard page."""

    command: str
    width: float
    n_lines: int

    @property
    def setting(self) -> str:
        return rf"\{self.command}\setlength{{\tabcolsep}}{{{GAP / 2:g}em}}"


_TYPES = [_Type("normalsize", 32.5, 35), _Type("small", 35.5, 38), _Type("footnotesize", 38.5, 43)]
_NUMBERED = re.compile(
    r"((?:\w+ )?\w?Table) ([A-Z]?\d+(?:\.\d+)*[a-z]?)"
    r"(?:[.:]?$|\s*[.:\u2013\u2014-]?\s+)"
)


def latex(table: TableModel) -> bytes:
    """Return a floating table, or one that breaks across pages. Too many columns make several."""
    table = table.typeset()
    texts = [*table.header, *(text for row in table.rows for text in row.cells), *table.notes]
    warn_of_unknown([*texts, *(span.text for span in table.spans), table.title or ""])
    natural = natural_width(table)
    sizes = [size for size in _TYPES if natural <= size.width] or _TYPES[-1:]
    n_others = 2 * bool(table.title)
    n_others += sum(len(wrapped(note, _TYPES[-1].width)) for note in table.notes)
    for size in sizes:
        parts = parts_of(table, size.width)
        if sum(part.n_lines for part in parts) + n_others <= size.n_lines:
            return _file(table, "booktabs", _floating(table, parts, size))
    parts = parts_of(table, sizes[0].width)
    return _file(table, "booktabs,longtable", _long(table, parts, sizes[0]))


def _file(table: TableModel, packages: str, body: list[str]) -> bytes:
    """Put the body in a group, so that its settings end with it."""
    lines = [rf"% Needs \usepackage{{{packages}}}.", r"\begingroup"]
    if numbered := _NUMBERED.match(table.title or ""):
        lines.append(rf"\renewcommand{{\tablename}}{{{escaped(numbered[1])}}}")
        lines.append(rf"\renewcommand{{\thetable}}{{{numbered[2]}}}")
    return "\n".join([*lines, *body, r"\endgroup", ""]).encode()


def _floating(table: TableModel, parts: list[Part], size: _Type) -> list[str]:
    lines = [r"\begin{table}[htbp]", r"\centering", *_caption(table), r"\medskip", size.setting]
    for part in parts:
        lines += [r"\par\medskip"] * (part is not parts[0])
        lines += [rf"\begin{{tabular}}{_columns(part.table)}", *_head(part), *_body(part)]
        lines += [r"\bottomrule", r"\end{tabular}"]
    return [*lines, *_notes(table), r"\end{table}"]


def _long(table: TableModel, parts: list[Part], size: _Type) -> list[str]:
    lines = [size.setting]
    for part in parts:
        is_first = part is parts[0]
        # Each longtable takes a number, even one with no caption.
        lines += [r"\addtocounter{table}{-1}"] * (not is_first or not table.title)
        lines.append(rf"\begin{{longtable}}{_columns(part.table)}")
        lines += [rf"{caption} \\" for caption in _caption(table) if is_first]
        lines += [*_head(part), r"\endfirsthead", *_head(part), r"\endhead"]
        lines += [r"\bottomrule", r"\endfoot", *_body(part), r"\end{longtable}"]
    return lines + _notes(table)


def _caption(table: TableModel) -> list[str]:
    if not table.title:
        return []
    numbered = _NUMBERED.match(table.title)
    return [rf"\caption{{{escaped(table.title[numbered.end() if numbered else 0 :])}}}"]


def _notes(table: TableModel) -> list[str]:
    notes = " ".join(map(escaped, table.notes))
    box = rf"\par\smallskip\noindent\parbox{{\linewidth}}{{\footnotesize\raggedright {notes}}}\par"
    return [box] * bool(notes)


def _columns(table: TableModel) -> str:
    return "{@{}" + "".join("lr"[is_numeric] for is_numeric in table.is_numeric) + "@{}}"


def _head(part: Part) -> list[str]:
    lines, last = [r"\toprule"], 0
    if spans := part.table.spans:
        cells, rules = [], []
        for text, width in spans:
            first, last = last, last + width
            room = total(part.widths[first:last])
            column = "c" + "@{}" * (last == len(part.widths))
            stacked = _stacked(wrapped(text, room), "c", "b")
            cells.append(rf"\multicolumn{{{width}}}{{{column}}}{{{stacked}}}" if first else "")
            trim = "l" + "r" * (last < len(part.widths))
            rules += [rf"\cmidrule({trim}){{{first + 1}-{last}}}"] * bool(text)
        lines += [" & ".join(cells) + r" \\", *rules]
    return [*lines, _line(part, Row(part.table.header), "b"), r"\midrule"]


def _body(part: Part) -> list[str]:
    """A star keeps a heading on one page with the next row. A space follows a tall row."""
    rows, lines = part.table.rows, []
    for row, below in zip(rows, [*rows[1:], None], strict=False):
        is_heading = below is not None and below.indent > row.indent
        lines.append(_line(part, row, "t") + "*" * is_heading)
        lines += [r"\addlinespace[0.3em]"] * (part.height(row) > 1 and not is_heading)
    return lines


def _line(part: Part, row: Row, base: str) -> str:
    cells = [
        _stacked(part.lines(at, text, row.indent * (not at)), "lr"[is_numeric], base)
        for at, (text, is_numeric) in enumerate(zip(row.cells, part.table.is_numeric, strict=True))
    ]
    return r"\quad " * row.indent + " & ".join(cells) + r" \\"


def _stacked(lines: list[str], alignment: str, base: str) -> str:
    text = r"\\".join(map(escaped, lines))
    if len(lines) < 2:
        return text
    return rf"\begin{{tabular}}[{base}]{{@{{}}{alignment}@{{}}}}{text}\end{{tabular}}"
