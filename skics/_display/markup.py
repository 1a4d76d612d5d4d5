"""Render a table as HTML, LaTeX, Markdown or CSV. In each, users' text stays text."""

import csv
import html
import io
import math
import re
import textwrap

from skics._display.table import TableModel
from skics._display.text import FIXED_SPACE, FORMULA_MARKS

_RULE = "1px solid"
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the end of a row, these would be read as options of the line break.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    FIXED_SPACE: "~",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{MINUS SIGN}": "$-$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{GREEK SMALL LETTER MU}": r"$\mu$",
}
# The type of a LaTeX table, by the most characters of it that fit across an ordinary page.
_TYPE_SIZES = {70: r"\normalsize", 85: r"\footnotesize", 100: r"\scriptsize", math.inf: r"\tiny"}
_NUMBER = r"-?[\d.]+(e[-+]\d+)?"


def html_table(table: TableModel) -> str:
    """Return a table element, whose styles are inline so that a paste keeps them."""

    def cell(tag: str, text: str, style: str, span: int = 1) -> str:
        spanning = f' colspan="{span}"' * (span > 1)
        return f'<{tag}{spanning} style="padding:2px 10px;{style}">{html.escape(text)}</{tag}>'

    def line(tag: str, cells: list[str], indent: int = 0) -> str:
        label = cell(tag, cells[0], f"text-align:left;padding-left:{0.5 + 1.5 * indent:g}em")
        others = "".join(cell(tag, text, "text-align:center") for text in cells[1:])
        return f"<tr>{label}{others}</tr>"

    lines = ['<table style="border-collapse:collapse">']
    if table.title:
        style = "text-align:left;font-weight:bold;padding:4px 0"
        lines.append(f'<caption style="{style}">{html.escape(table.title)}</caption>')
    lines.append(f'<thead style="border-top:{_RULE};border-bottom:{_RULE}">')
    if table.spans:
        styles = [f"text-align:center;border-bottom:{_RULE}" * bool(s.text) for s in table.spans]
        pairs = zip(table.spans, styles, strict=True)
        lines.append(
            f"<tr>{''.join(cell('th', s.text, style, s.width) for s, style in pairs)}</tr>"
        )
    lines += [line("th", table.header), "</thead>", f'<tbody style="border-bottom:{_RULE}">']
    lines += [line("td", row.cells, row.indent) for row in table.rows]
    lines.append("</tbody>")
    if table.notes:
        style, width = "text-align:left;font-size:smaller", len(table.header)
        notes = (f"<tr>{cell('td', note, style, width)}</tr>" for note in table.notes)
        lines += ["<tfoot>", *notes, "</tfoot>"]
    return "\n".join([*lines, "</table>"])


def html_page(table: TableModel) -> bytes:
    """Return a whole page that holds the table."""
    head = f'<meta charset="utf-8"><title>{html.escape(table.title or "Table")}</title>'
    body = f'<body style="font-family:sans-serif">\n{html_table(table)}\n</body>'
    return f"<!DOCTYPE html>\n<html><head>{head}</head>{body}</html>\n".encode()


def latex(table: TableModel) -> bytes:
    """Return a floating table for a document that loads booktabs."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(mark, mark) for mark in text).replace("--", "-{}-")

    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    widths = table.column_widths()
    size = next(name for most, name in _TYPE_SIZES.items() if sum(widths) + 2 * len(widths) <= most)
    columns = "l" + "c" * (len(widths) - 1)

    def placed(position: int, text: str, base: str = "t") -> str:
        """Escape a cell, and break it into lines if it is wider than its column."""
        parts = textwrap.wrap(text, max(widths[position], 1), break_long_words=False)
        if len(parts) < 2:
            return escaped(text)
        stacked = r"\\".join(map(escaped, parts))
        return (
            rf"\begin{{tabular}}[{base}]{{@{{}}{columns[position]}@{{}}}}{stacked}\end{{tabular}}"
        )

    lines = [r"% Needs \usepackage{booktabs}.", r"\begin{table}", r"\centering"]
    if table.title:
        lines.append(rf"\caption{{{escaped(table.title)}}}")
    lines.append(size + r"\setlength{\tabcolsep}{4pt}")
    lines += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
    if table.spans:
        lines.append(
            line([rf"\multicolumn{{{s.width}}}{{c}}{{{escaped(s.text)}}}" for s in table.spans])
        )
        last = 0
        for span in table.spans:
            last += span.width
            lines += [rf"\cmidrule(lr){{{last - span.width + 1}-{last}}}"] * bool(span.text)
    lines += [line([placed(k, text, "b") for k, text in enumerate(table.header)]), r"\midrule"]
    for row in table.rows:
        cells = [placed(k, text) for k, text in enumerate(row.cells)]
        cells[0] = r"\quad " * row.indent + cells[0]
        lines.append(line(cells))
    lines += [r"\bottomrule", r"\end{tabular}"]
    if table.notes:
        notes = " ".join(map(escaped, table.notes))
        lines.append(rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {notes}}}")
    return "\n".join([*lines, r"\end{table}", ""]).encode()


def markdown(table: TableModel) -> bytes:
    """Return a pipe table, with its title above and its notes below."""

    def escaped(text: str) -> str:
        text = html.escape(" ".join(text.splitlines()), quote=False)
        return re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", text)

    def line(cells: list[str], indent: int = 0) -> str:
        return "| " + "&emsp;" * indent + " | ".join(map(escaped, cells)) + " |"

    lines = [f"**{escaped(table.title)}**", ""] if table.title else []
    lines += [line(table.flat_header()), "| :-- |" + " :-: |" * (len(table.header) - 1)]
    lines += [line(row.cells, row.indent) for row in table.rows]
    for note in table.notes:
        lines += ["", escaped(note)]
    return "\n".join([*lines, ""]).encode()


def comma_separated(table: TableModel) -> bytes:
    """Return the header, the rows and the notes, with the mark that Excel needs to read accents."""

    def guarded(text: str) -> str:
        """Keep a spreadsheet from running the text as a formula."""
        if not text.lstrip().startswith(FORMULA_MARKS) or re.fullmatch(_NUMBER, text):
            return text
        is_interval = re.fullmatch(rf"{_NUMBER} \({_NUMBER}( to {_NUMBER})?\)", text)
        return (" " if is_interval else "'") + text

    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(guarded, table.flat_header()))
    for row in table.rows:
        label, *cells = map(guarded, row.cells)
        writer.writerow([2 * FIXED_SPACE * row.indent + label, *cells])
    blanks = [""] * (len(table.header) - 1)
    writer.writerows([guarded(note), *blanks] for note in [table.title, *table.notes] if note)
    return buffer.getvalue().encode("utf-8-sig")
