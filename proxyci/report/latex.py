"""A summary as LaTeX that needs only the booktabs package."""

from __future__ import annotations

from collections.abc import Sequence

from proxyci.report.formats import MISSING
from proxyci.report.table import Column, Table, fit, looks_numeric, span
from proxyci.report.tex_escape import escape, length

_PAGE = 74  # digits of \small type across the article class's line
_LINES = 40  # a tabular cannot break across pages, so a longer table is cut into several


def render(title: str, facts: list[tuple[str, str]], tables: list[Table], notes: list[str], alerts: list[str]) -> str:
    """Write a summary as paragraphs and tabulars as wide as the line, without floats."""
    lines = [r"% Needs \usepackage{booktabs}.", r"\par\begingroup\small\setlength{\tabcolsep}{4pt}"]
    lines += [line for alert in alerts for line in _caption(f"Warning: {alert}")]
    if facts:
        lines += _table(Table(title, ("", ""), list(facts), stubs=2))
    elif title:
        lines += _caption(title)
    for table in tables:
        lines += _table(table)
    if notes:
        items = [rf"\item {escape(note)}" for note in notes]
        lines += [r"\begin{enumerate}\footnotesize\raggedright\setlength{\itemsep}{0pt}", *items]
        lines.append(r"\end{enumerate}")
    return "\n".join([*lines, r"\endgroup"]) + "\n"


def _caption(title: str) -> list[str]:
    return [rf"{{\raggedright\noindent\textbf{{{escape(title)}}}\par}}\nopagebreak\smallskip\nopagebreak"]


def _table(table: Table) -> list[str]:
    lines: list[str] = []
    for panel in fit(table, _PAGE, _measure):
        if panel and not panel[-1].numeric:
            # A last column of words takes the spare room, and so stays next to its labels.
            last = panel[-1]
            panel[-1] = Column(last.position, last.width + max(_PAGE - span(panel), 0), False)
        spec = "".join("r" if column.numeric else "l" for column in panel)
        header = [_row(table.header, panel, "b"), r"\midrule"] if any(table.header) else []
        for rows in _pages(table.rows, panel):
            if table.title:
                lines += _caption(f"{table.title} (continued)" if lines else table.title)
            lines += [
                rf"\noindent\begin{{tabular*}}{{\linewidth}}[t]{{@{{\extracolsep{{\fill}}}}{spec}@{{}}}}",
                r"\toprule",
                *header,
                *(_row(row, panel, "t") for row in rows),
                r"\bottomrule",
                r"\end{tabular*}\par\bigskip",
            ]
    return lines


def _pages(rows: list[tuple[str, ...]], panel: list[Column]) -> list[list[tuple[str, ...]]]:
    pages: list[list[tuple[str, ...]]] = [[]]
    used = 0
    for row in rows:
        height = max((1 + max(length(row[c.position]) - 1, 0) // c.width for c in panel), default=1)
        if pages[-1] and used + height > _LINES:
            pages, used = [*pages, []], 0
        pages[-1].append(row)
        used += height
    return pages


def _row(row: Sequence[str], panel: list[Column], anchor: str) -> str:
    return " & ".join(_cell(row[column.position], column, anchor) for column in panel) + r" \\"


def _cell(text: str, column: Column, anchor: str) -> str:
    if column.numeric and text == MISSING:
        return "--"
    content = escape(_signed(text), column.width)
    if _measure(text) <= column.width:
        return content
    # A paragraph box, because a ragged p column would need the array package.
    side = r"\raggedleft" if column.numeric else r"\raggedright"
    return rf"\parbox[{anchor}]{{{column.width / _PAGE:.3f}\linewidth}}{{{side}\strut {content}\strut}}"


def _signed(text: str) -> str:
    """Give numbers a true minus sign."""
    return text.replace("-", "−") if looks_numeric(text) else text


def _measure(text: str) -> int:
    return length(_signed(text))
