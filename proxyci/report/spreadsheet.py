"""A summary as CSV that a spreadsheet opens without running anything."""

from __future__ import annotations

import re
from collections.abc import Sequence

from proxyci.report.formats import MISSING
from proxyci.report.table import Table

_NUMBER = re.compile(r"[-+]?(?:\d+(?:,\d{3})*(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?%?", re.ASCII)
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")


def render(title: str, facts: list[tuple[str, str]], tables: list[Table], notes: list[str], alerts: list[str]) -> str:
    """Write a summary's blocks one below the other, with an empty row between them."""
    blocks: list[Sequence[Sequence[str]]] = [[("Warning", alert) for alert in alerts]]
    blocks.append([*([(title,)] if title else []), *facts])
    for table in tables:
        # An empty cell keeps a column of numbers numeric for whoever reads the file.
        rows = [
            ["" if cell == MISSING and j >= table.stubs else cell for j, cell in enumerate(row)] for row in table.rows
        ]
        blocks.append([*([(table.title,)] if table.title else []), table.header, *rows])
    blocks.append([(f"Note {i}", note) for i, note in enumerate(notes, 1)])
    lines = [row for block in blocks if block for row in ((), *block)][1:]
    # Rows of one length, because pandas and R take the number of columns from the first.
    width = max(map(len, lines), default=0)
    return "".join(",".join([*map(_field, row), *[""] * (width - len(row))]) + "\n" for row in lines)


def _field(text: str) -> str:
    text = text.replace("\0", r"\x00")
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    # Spreadsheets may also split at semicolons and tabs, which the csv module would leave unquoted.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
