"""A document as a Word file, through python-docx."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

from proxyci.exceptions import ProxyCIError
from proxyci.report.document import Element, Picture, Prose
from proxyci.report.table import GAP, Table, fit, one_line, span

_INCHES, _HIGH = 6.5, 7.5
_PAGE = 96  # characters of a table's type across the page
_SLACK = 2  # characters to spare in a cell, so that a wide font does not break a number
_POINTS = 9
_KEPT = 30  # a table of so few rows stays on one page
_CELL = "Table Text"  # a style, and not each run's font, so that an empty cell is no taller than the rest
_STYLES = {"title": "Title", "heading": "Heading 1"}


def _text(text: str) -> str:
    """Spell out all that XML cannot hold."""
    return one_line(text).replace("\ufffe", r"\ufffe").replace("\uffff", r"\uffff")


def _rule(docx: Any, cell: Any, sides: Sequence[str]) -> None:
    lines = "".join(f'<w:{side} w:val="single" w:sz="6" w:color="000000"/>' for side in sides)
    borders = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>"
    cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(borders))


def _table(docx: Any, document: Any, table: Table) -> None:
    lines, style = [table.header, *table.rows], document.styles[_CELL]
    for panel in fit(table, _PAGE, lambda text: len(_text(text)) + _SLACK):
        caption = document.add_paragraph(_text(table.title), "Caption").paragraph_format
        caption.keep_with_next, caption.space_before, caption.space_after = True, docx.shared.Pt(8), docx.shared.Pt(4)
        grid = document.add_table(0, len(panel))
        grid.autofit = False
        for column, own in zip(grid.columns, panel, strict=True):
            column.width = docx.shared.Inches(_INCHES * (own.width + GAP) / (span(panel) + GAP))
        for i, line in enumerate(lines):
            row, last = grid.add_row(), i == len(lines) - 1
            for name in ["w:cantSplit", *["w:tblHeader"] * (i == 0)]:
                row._tr.get_or_add_trPr().append(docx.oxml.OxmlElement(name))
            for cell, own in zip(row.cells, panel, strict=True):
                paragraph = cell.paragraphs[0]
                paragraph.style, paragraph.add_run(_text(line[own.position])).bold = style, i == 0
                layout, sides = paragraph.paragraph_format, docx.enum.text.WD_ALIGN_PARAGRAPH
                layout.alignment = sides.RIGHT if own.numeric else sides.LEFT
                layout.space_before = layout.space_after = docx.shared.Pt(1.5)
                layout.keep_with_next = not last and len(lines) <= _KEPT
                if i == 0 or last:
                    _rule(docx, cell, ["top", "bottom"] if i == 0 else ["bottom"])


def _prose(docx: Any, document: Any, prose: Prose) -> None:
    paragraph = document.add_paragraph(style=_STYLES.get(prose.style))
    run = paragraph.add_run(_text(prose.text))
    if prose.style == "note":
        run.font.size = docx.shared.Pt(_POINTS)
        paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = docx.shared.Pt(4)
    elif prose.style == "alert":
        run.bold = True


def render(elements: Sequence[Element]) -> bytes:
    """Write the file's bytes."""
    try:
        import docx
        from docx.enum.style import WD_STYLE_TYPE
    except ImportError as error:
        raise ProxyCIError(
            "A Word file needs python-docx. Install it, or install proxyci with its 'word' extra. Word also opens a "
            "report that is saved as .html."
        ) from error
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = docx.shared.Inches(1)
    document.styles.add_style(_CELL, WD_STYLE_TYPE.PARAGRAPH).base_style = document.styles["Normal"]
    for name, points in (("Title", 18), ("Heading 1", 13), ("Caption", 10), (_CELL, _POINTS)):
        font = document.styles[name].font
        font.size, font.color.rgb = docx.shared.Pt(points), docx.shared.RGBColor(0, 0, 0)
    for element in elements:
        if isinstance(element, Table):
            _table(docx, document, element)
        elif isinstance(element, Picture):
            document.add_picture(io.BytesIO(element.png()), docx.shared.Inches(element.inches(_INCHES, _HIGH)))
            layout = document.paragraphs[-1].paragraph_format
            layout.keep_with_next, layout.space_before = True, docx.shared.Pt(10)
            _prose(docx, document, Prose(element.caption, "note"))
        else:
            _prose(docx, document, element)
    document.save(file := io.BytesIO())
    return file.getvalue()
