"""Render a table as HTML, Markdown or CSV. In each, users' text stays text."""

import csv
import html
import io
import re

from skics._display.table import Number, TableModel
from skics._display.text import FIXED_SPACE, FORMULA_MARKS, is_figures

_RULE = "1px solid"


def html_table(table: TableModel) -> str:
    """Return a table element, whose styles are inline so that a paste keeps them."""
    table = table.typeset()

    def cell(tag: str, text: str, style: str, span: int = 1) -> str:
        spanning = f' colspan="{span}"' * (span > 1)
        return f'<{tag}{spanning} style="padding:2px 10px;{style}">{html.escape(text)}</{tag}>'

    def line(tag: str, cells: list[str], indent: int = 0) -> str:
        styles = [f"text-align:{'right' if one else 'left'}" for one in table.is_numeric]
        styles = [
            f"vertical-align:{'bottom' if tag == 'th' else 'top'};"
            + "white-space:nowrap;" * (is_figures(text) or text == "p-value")
            + style
            for text, style in zip(cells, styles, strict=True)
        ]
        styles[0] += f";padding-left:{0.5 + 1.5 * indent:g}em"
        pairs = zip(cells, styles, strict=True)
        return f"<tr>{''.join(cell(tag, text, style) for text, style in pairs)}</tr>"

    lines = ['<table style="border-collapse:collapse">']
    if table.title:
        style = "text-align:left;font-weight:bold;padding:4px 0"
        lines.append(f'<caption style="{style}">{html.escape(table.title)}</caption>')
    lines.append(f'<thead style="border-top:{_RULE};border-bottom:{_RULE}">')
    if table.spans:
        # A rule that stops short of its cell's sides shows which columns each span covers.
        rule = "linear-gradient(currentColor,currentColor) bottom/calc(100% - 16px) 1px no-repeat"
        styles = [f"text-align:center;background:{rule}" * bool(s.text) for s in table.spans]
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


def markdown(table: TableModel) -> bytes:
    """Return a pipe table, with its title above and its notes below."""

    def escaped(text: str) -> str:
        text = html.escape(" ".join(text.splitlines()), quote=False)
        return re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", text)

    def line(cells: list[str], indent: int = 0) -> str:
        return "| " + "&emsp;" * indent + " | ".join(map(escaped, cells)) + " |"

    lines = [f"**{escaped(table.title)}**", ""] if table.title else []
    sides = " | ".join("--:" if is_numeric else ":--" for is_numeric in table.is_numeric)
    lines += [line(table.flat_header()), f"| {sides} |"]
    lines += [line(row.cells, row.indent) for row in table.typeset().rows]
    for note in table.notes:
        lines += ["", escaped(note)]
    return "\n".join([*lines, ""]).encode()


def comma_separated(table: TableModel) -> bytes:
    """Return the header, the rows and the notes, with the mark that Excel needs to read accents."""

    def guarded(text: str) -> str:
        """Write a number in full, and keep a spreadsheet from running any text as a formula."""
        if isinstance(text, Number):
            return repr(text.value)
        if not text.lstrip().startswith(FORMULA_MARKS) or (is_figures(text) and " " not in text):
            return text
        return (" " if is_figures(text) else "'") + text

    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(guarded, table.flat_header()))
    for row in table.rows:
        label, *cells = map(guarded, row.cells)
        writer.writerow([2 * FIXED_SPACE * row.indent + label, *cells])
    blanks = [""] * (len(table.header) - 1)
    writer.writerows([guarded(note), *blanks] for note in [table.title, *table.notes] if note)
    return buffer.getvalue().encode("utf-8-sig")
