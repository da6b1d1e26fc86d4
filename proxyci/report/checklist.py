"""The checks of a fit, with the problems first and in full, and the rest in a line each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from proxyci.report import web
from proxyci.report.table import one_line
from proxyci.report.text import hang, wrap

_PAGE, _INDENT = 78, 4
_CODE = "margin:0.4em 0;padding:0.4em 0.6em;background:rgba(128,128,128,0.12);overflow-x:auto;white-space:pre"
_CELL = "padding:0.15em 1.2em 0.15em 0;text-align:left;vertical-align:top;font-weight:normal"


@dataclass(frozen=True)
class Entry:
    """One check. With ``paragraphs``, each a label and a text, it is shown in full. ``calls`` are never wrapped."""

    title: str
    result: str
    brief: str
    paragraphs: tuple[tuple[str, str], ...] = ()
    calls: tuple[str, ...] = ()


def as_text(verdict: str, entries: Sequence[Entry], untestable: Sequence[str] = ()) -> str:
    """Lay out the checks, 78 characters wide."""
    blocks = [[*wrap(verdict, _PAGE), "=" * _PAGE]] if verdict else []
    for entry in (entry for entry in entries if entry.paragraphs):
        lines = wrap(f"{entry.title}: {entry.result}", _PAGE)
        for label, text in entry.paragraphs:
            lines += ["  " + line for line in hang(f"{label}:", text, 9, _PAGE - 2)]
        blocks += [lines, *([" " * _INDENT + line for line in call.split("\n")] for call in entry.calls)]
    short = [entry for entry in entries if not entry.paragraphs]
    first, second = (max((len(getattr(e, name)) for e in short), default=0) + 2 for name in ("title", "result"))
    blocks.append(
        [
            (entry.title if i == 0 else "").ljust(first) + line
            for entry in short
            for i, line in enumerate(hang(entry.result, entry.brief, second, _PAGE - first))
        ]
    )
    if untestable:
        blocks.append(["No data can check:", *(line for text in untestable for line in hang("-", text, 2, _PAGE))])
    return "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks if block)


def _safe(text: str) -> str:
    return escape(one_line(text))


def as_html(verdict: str, entries: Sequence[Entry], untestable: Sequence[str] = ()) -> str:
    """Write the checks as one ``div``."""
    lines = [web.OPEN, *([f"<p><strong>{_safe(verdict)}</strong></p>"] if verdict else [])]
    for entry in (entry for entry in entries if entry.paragraphs):
        lines.append('<div style="border-left:3px solid;padding-left:0.8em;margin:1em 0">')
        lines.append(f"<div><strong>{_safe(entry.title)}: {_safe(entry.result)}</strong></div>")
        lines += [f"<div><em>{_safe(label)}:</em> {_safe(text)}</div>" for label, text in entry.paragraphs]
        lines += [*(f'<pre style="{_CODE}">{escape(call)}</pre>' for call in entry.calls), "</div>"]
    rows = [
        f'<tr><th scope="row" style="{_CELL}">{_safe(entry.title)}</th>'
        + "".join(f'<td style="{_CELL}">{_safe(text)}</td>' for text in (entry.result, entry.brief))
        + "</tr>"
        for entry in entries
        if not entry.paragraphs
    ]
    if rows:
        lines += ['<table style="border-collapse:collapse;margin:1em 0">', *rows, "</table>"]
    if untestable:
        items = (f"<li>{_safe(text)}</li>" for text in untestable)
        lines += ['<div style="font-size:90%">No data can check:<ul>', *items, "</ul></div>"]
    return "\n".join([*lines, "</div>"])
