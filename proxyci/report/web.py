"""A summary as HTML. Styles are inline, so that they survive pasting into a word processor."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

from proxyci.report.table import Content, Table, one_line

# The last two classes stop a notebook's MathJax from reading dollar signs as mathematics.
OPEN = '<div class="proxyci-summary tex2jax_ignore mathjax_ignore" style="max-width:52em">'
_TABLE = "border-collapse:collapse;width:100%;margin:0 0 1.2em;border-top:2px solid;border-bottom:2px solid"
_CAPTION = "caption-side:top;text-align:left;font-weight:bold;color:inherit;padding:0.3em 0"
_ALERT = "border:2px solid;padding:0.4em 0.6em"
_CELL = "padding:0.2em 0.6em;vertical-align:top;"
_WORDS = _CELL + "text-align:left;max-width:28em"
_NUMBER = _CELL + "text-align:right;font-variant-numeric:tabular-nums"
_LONG_WORD = 30  # a longer one may break, rather than push its table off the page


def render(content: Content) -> str:
    """Write a summary as one ``div``."""
    title, facts, tables, notes, alerts, lead, findings = content
    lines = [OPEN, *(f'<p style="{_ALERT}"><strong>Warning: {_text(alert)}</strong></p>' for alert in alerts)]
    if lead:
        lines += [f"<p><strong>{_text(title)}</strong></p>", f"<p>{_text(lead)}</p>"]
        title = ""
    if facts:
        rows = [
            f'<tr><th scope="row" style="{_WORDS};font-weight:normal">{_text(name)}</th>'
            f'<td style="{_WORDS}">{_text(value)}</td></tr>'
            for name, value in facts
        ]
        lines += _table(title, ["<tbody>", *rows, "</tbody>"])
    elif title:
        lines.append(f"<p><strong>{_text(title)}</strong></p>")
    for table in tables:
        lines += _table(table.title, _grid(table))
    if findings:
        verdict, *rest = map(_text, findings)
        lines += [f"<p>{verdict}</p>", *["<ul>", *(f"<li>{own}</li>" for own in rest), "</ul>"] * bool(rest)]
    if notes:
        items = [f"<li>{_text(note)}</li>" for note in notes]
        lines += ['<ol style="font-size:90%">', *items, "</ol>"]
    return "\n".join([*lines, "</div>"])


def _table(title: str, content: list[str]) -> list[str]:
    caption = [f'<caption style="{_CAPTION}">{_text(title)}</caption>'] if title else []
    return [f'<table class="simpletable" style="{_TABLE}">', *caption, *content, "</table>"]


def _grid(table: Table) -> list[str]:
    styles = [_NUMBER if table.is_numeric(j) else _WORDS for j in range(len(table.header))]

    def body(row: Sequence[str]) -> str:
        cells = (
            f'<th scope="row" style="{style};font-weight:normal">{_text(cell)}</th>'
            if j < table.stubs
            else f'<td style="{style}{";white-space:nowrap" * (style == _NUMBER)}">{_text(cell)}</td>'
            for j, (cell, style) in enumerate(zip(row, styles, strict=True))
        )
        return f"<tr>{''.join(cells)}</tr>"

    header = "".join(
        f'<th scope="col" style="{style};border-bottom:1px solid">{_text(cell)}</th>'
        for cell, style in zip(table.header, styles, strict=True)
    )
    return [f"<thead><tr>{header}</tr></thead>", "<tbody>", *map(body, table.rows), "</tbody>"]


def _text(text: str) -> str:
    text = one_line(text)
    if max(map(len, text.split()), default=0) > _LONG_WORD:
        return f'<span style="overflow-wrap:anywhere">{escape(text)}</span>'
    return escape(text)
