"""A document of headings, paragraphs, tables and figures, as one HTML page or one LaTeX article."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

from proxyci.report import latex, web
from proxyci.report.table import Content, Table, one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Prose:
    """Plain text, whose ``style`` is "title", "heading", "body", "note" or "alert"."""

    text: str
    style: str = "body"


@dataclass(frozen=True)
class Picture:
    """A figure. It is drawn when it is written, so a user's changes to it show."""

    figure: Figure
    caption: str

    def png(self) -> bytes:
        """Draw it."""
        self.figure.savefig(file := io.BytesIO(), format="png", dpi=300)
        return file.getvalue()

    def inches(self, most_wide: float, most_high: float) -> float:
        """Give the width at which it fits a page."""
        width, height = self.figure.get_size_inches()
        return float(min(width, most_wide, most_high * width / height))


Element = Prose | Table | Picture

_HTML = {
    "title": "<h1>{}</h1>",
    "heading": "<h2>{}</h2>",
    "body": "<p>{}</p>",
    "note": '<p style="font-size:90%">{}</p>',
    "alert": '<p style="border:2px solid;padding:0.4em 0.6em"><strong>{}</strong></p>',
}
_BODY = "font-family:Georgia,serif;line-height:1.4;max-width:52em;margin:2em auto;padding:0 1em"
_LATEX = {
    "title": r"{{\raggedright\Large\bfseries {}\par}}\bigskip",
    "heading": r"\section*{{{}}}",
    "body": r"{}\par\medskip",
    "note": r"{{\footnotesize\raggedright {}\par}}\medskip",
    "alert": r"{{\bfseries {}\par}}\medskip",
}
_DIGITS = 100  # of a table's type, between the margins below
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=1in]{geometry}
\usepackage{booktabs,graphicx}
\setlength{\parindent}{0pt}
\sloppy
\begin{document}"""


def _html(element: Element) -> str:
    if isinstance(element, Table):
        return web.render(Content(tables=[element]))
    if isinstance(element, Prose):
        return _HTML[element.style].format(escape(one_line(element.text)))
    caption, data = escape(one_line(element.caption)), base64.b64encode(element.png()).decode()
    return (
        f'<figure style="margin:1em 0"><img alt="{caption}" style="width:{element.inches(8, 10):.2f}in;max-width:100%" '
        f'src="data:image/png;base64,{data}"><figcaption style="font-size:90%">{caption}</figcaption></figure>'
    )


def html_fragment(elements: Sequence[Element]) -> str:
    """Write one ``div``, which holds its figures."""
    return "\n".join([web.OPEN, *map(_html, elements), "</div>"])


def html_page(title: str, elements: Sequence[Element]) -> str:
    """Write a page that needs no other file."""
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head><meta charset="utf-8"><title>{escape(one_line(title))}</title>\n'
        f'<meta name="viewport" content="width=device-width"></head>\n<body style="{_BODY};overflow-wrap:break-word">\n'
        f"{html_fragment(elements)}\n</body>\n</html>\n"
    )


def latex_article(elements: Sequence[Element], file_of: Callable[[Picture], str]) -> str:
    """Write an article. ``file_of`` names a picture's file, in characters that need no escape."""
    lines = [_PREAMBLE]
    for element in elements:
        if isinstance(element, Table):
            lines.append(latex.render(Content(tables=[element]), page=_DIGITS))
        elif isinstance(element, Prose):
            lines.append(_LATEX[element.style].format(latex.escape(element.text)))
        else:
            graphic = rf"\includegraphics[width={element.inches(6.4, 7.5):.2f}in]{{{file_of(element)}}}\par\nopagebreak"
            lines += [graphic, _LATEX["note"].format(latex.escape(element.caption))]
    return "\n".join([*lines, r"\end{document}", ""])
