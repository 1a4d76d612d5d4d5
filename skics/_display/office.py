"""Render a table for Word or Excel, with real cells, indents and notes."""

import datetime
import importlib
import io
import re
from typing import Any

from skics._display.table import Number, TableModel
from skics._display.text import ALL_DIGITS, typeset

# XML cannot hold these.
_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")
# In characters. A wider table goes on a landscape page.
_PORTRAIT_WIDTH = 92
_POINTS, _NOTE_POINTS, _INDENT_POINTS = 9, 8, 12
_FONT, _LONGEST_PROPERTY = "Times New Roman", 255


def _library(module: str, package: str, suffix: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Saving a {suffix} file needs {package}. Install it with `pip install {package}`, or "
            "the `tables` extra."
        ) from error


def _printable(text: str) -> str:
    return _CONTROL_CHARACTERS.sub("\N{REPLACEMENT CHARACTER}", text)


def word(table: TableModel) -> bytes:
    """Return a document with the table between three rules, as journals print it."""
    document = _library("docx", "python-docx", ".docx").Document()
    from docx.enum.section import WD_ORIENT
    from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    def write(paragraph: Any, text: str, is_bold: bool = False, points: int = _POINTS) -> None:
        run = paragraph.add_run(_printable(text))
        run.bold, run.font.size, run.font.name = is_bold, Pt(points), _FONT
        paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(2)

    table, about = table.typeset(), document.core_properties
    about.author = about.last_modified_by = about.comments = ""
    about.created = about.modified = datetime.datetime.now(datetime.UTC)
    about.title = _printable(table.title or "")[:_LONGEST_PROPERTY]
    page = document.sections[0]
    page.left_margin = page.right_margin = Inches(0.9)
    if sum(table.column_widths()) > _PORTRAIT_WIDTH:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    if table.title:
        write(document.add_paragraph(), table.title, is_bold=True, points=_POINTS + 1)
    grid = document.add_table(0, len(table.header))
    grid.autofit = False
    room = page.page_width - page.left_margin - page.right_margin
    shares = table.column_shares(room / Pt(_POINTS / 2))  # a digit is half as wide as it is high
    for column, share in zip(grid.columns, shares, strict=True):
        column.width = int(room * share)

    if table.spans:
        cells, first = _heading_row(grid).cells, 0
        for span in table.spans:
            merged = cells[first].merge(cells[first + span.width - 1])
            write(merged.paragraphs[0], span.text, is_bold=True)
            merged.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.CENTER
            _rule([cells[first]], "top", *["bottom"] * bool(span.text))
            first += span.width
    for number, (texts, indent) in enumerate([(table.header, 0), *table.rows]):
        row = grid.add_row() if number else _heading_row(grid)
        _element_of(row).get_or_add_trPr().insert(0, _xml("cantSplit"))
        cells = row.cells
        if not number:
            _rule(cells, *["top"] * (not table.spans), "bottom")
        for cell, text, is_numeric in zip(cells, texts, table.is_numeric, strict=True):
            write(cell.paragraphs[0], text, is_bold=not number)
            cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.RIGHT if is_numeric else None
            if not number:
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
        look = cells[0].paragraphs[0].paragraph_format
        look.left_indent = Pt(_INDENT_POINTS * indent)
        look.keep_with_next = any(below.indent > indent for below in table.rows[number:][:1])
    if table.rows:
        _rule(cells, "bottom")
    for note in table.notes:
        write(document.add_paragraph(), note, points=_NOTE_POINTS)
    document.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _xml(tag: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): v for name, v in attributes.items()})


def _element_of(part: Any) -> Any:
    """Return the XML of a row or a cell. python-docx has no other way to rules and headings."""
    return part._tr if hasattr(part, "_tr") else part._tc


def _heading_row(grid: Any) -> Any:
    """Add a row that Word repeats on each page."""
    row = grid.add_row()
    _element_of(row).get_or_add_trPr().append(_xml("tblHeader"))
    return row


def _rule(cells: Any, *sides: str) -> None:
    for cell in cells:
        borders = _xml("tcBorders")
        borders.extend(_xml(side, val="single", sz="6") for side in sides)
        _element_of(cell).get_or_add_tcPr().append(borders)


def _number_format(text: str) -> str:
    """Return the format in which Excel shows a number as this text."""
    if text.startswith("<"):
        return f'[{text}]"{text}";0.000'
    digits, power, _ = text.partition("e")
    places = len(digits.partition(".")[2])
    return "0" + ("." + "0" * places) * bool(places) + "E+00" * bool(power)


def _fits_a_cell(value: float) -> bool:
    """Excel has no infinity, and would round a longer whole number, such as an id."""
    return abs(value) < (10**ALL_DIGITS if isinstance(value, int) else float("inf"))


def excel(table: TableModel) -> bytes:
    """Return a workbook of one sheet, in which numbers are numbers and all else is text."""
    book = _library("openpyxl", "openpyxl", ".xlsx").Workbook()
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    sheet, number = book.active, 0
    book.properties.creator = None

    def write(texts: list[str], indent: int = 0, is_bold: bool = False) -> list[Any]:
        nonlocal number
        number += 1
        cells = [sheet.cell(number, k, _printable(text) or None) for k, text in enumerate(texts, 1)]
        for cell, text, is_numeric in zip(cells, texts, table.is_numeric, strict=False):
            if isinstance(text, Number) and _fits_a_cell(text.value):
                cell.value, cell.number_format = text.value, _number_format(text)
            elif cell.value is not None:
                cell.value = typeset(cell.value) if is_numeric else cell.value
                # Neither now nor after an edit may text be taken for a formula.
                cell.data_type, cell.quotePrefix = "s", True
            cell.font = Font(bold=is_bold)
            cell.alignment = Alignment(
                "right" if is_numeric and len(texts) > 1 else "left",
                indent=indent * (cell is cells[0]),
                wrap_text=len(texts) > 1 and (is_bold or not is_numeric),
            )
        return cells

    if table.title:
        write([table.title], is_bold=True)
    if table.spans:
        texts = [text for span in table.spans for text in [span.text, *[""] * (span.width - 1)]]
        for cell in write(texts, is_bold=True):
            cell.alignment = Alignment("center", wrap_text=True)
        first = 1
        for span in table.spans:
            if span.width > 1:
                sheet.merge_cells(None, number, first, number, first + span.width - 1)
            first += span.width
    header = last = write(table.header, is_bold=True)
    for row in table.rows:
        last = write(row.cells, row.indent)
    for cell in header + last:
        cell.border = Border(bottom=Side("thin"))
    for note in table.notes:
        write([note])
    for position, width in enumerate(table.column_widths(), 1):
        sheet.column_dimensions[get_column_letter(position)].width = max(width + 3, 12)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()
