"""A summary as plain text, and as CSV that a spreadsheet opens without running anything."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from proxyci.report.table import GAP, MISSING, Content, SizedColumn, Table, fit, one_line, span

_NARROW, _WIDE = 78, 88
_GUTTER = 4


def render(content: Content) -> str:
    """Lay out a summary 78 characters wide, or up to 88 if a table needs it."""
    title, facts, tables, notes, alerts, lead, findings = content
    layouts = [(table, fit(table, _WIDE, _measure)) for table in tables]
    page = max([_NARROW] + [span(panel) for _, panels in layouts for panel in panels])
    head = [(" " * ((page - _width(line)) // 2) + line) for line in wrap(title, page)]
    if lead:
        head += ["=" * page, *wrap(lead, page)]
    if facts:
        head += [("-" if lead else "=") * page, *_facts(facts, page, ruled=not lead), *["=" * page] * (not lead)]
    blocks = [*(hang("WARNING:", alert, 9, page) for alert in alerts), head]
    for table, panels in layouts:
        for i, panel in enumerate(panels):
            caption = f"{table.title} (continued)" if i and table.title else table.title
            blocks.append(wrap(caption, page) + _panel(table, panel, page))
    if lead and len(blocks) > len(alerts) + 1 and not tables[0].title:  # the facts and the estimates share a rule
        head += blocks.pop(len(alerts) + 1)
    if findings:
        blocks.append(wrap(findings[0], page) + [line for own in findings[1:] for line in hang("-", own, 2, page)])
    if notes:
        blocks.append(["Notes:"])
        indent = len(f"[{len(notes)}] ")
        for i, note in enumerate(notes, 1):
            blocks[-1] += hang(f"[{i}]", note, indent, page)
    return "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks if block)


def _facts(facts: Sequence[tuple[str, str]], page: int, *, ruled: bool) -> list[str]:
    """Set short facts in two columns, read downwards, and long ones below them."""
    half = (page - _GUTTER) // 2
    short, long = [], []
    for name, value in facts:
        label, value = one_line(name).removesuffix(":") + ":", one_line(value)
        if _width(label) + 1 + _width(value) <= half and "~" not in value:
            short.append(label + _pad(value, half - _width(label), right=True))
        else:
            long.append((label, value))
    middle = (len(short) + 1) // 2
    lines = [
        left + _pad(right, page - half, right=True)
        for left, right in zip_longest(short[:middle], short[middle:], fillvalue="")
    ]
    if short and long and ruled:
        lines.append("-" * page)
    indent = min(max((_width(label) for label, _ in long), default=0) + GAP, half)
    for label, value in long:
        lines += hang(label, value, indent, page)
    return lines


def _panel(table: Table, panel: list[SizedColumn], page: int) -> list[str]:
    # Spare room goes between the columns, so that every table ends at the right margin.
    share, rest = divmod(page - span(panel), max(len(panel) - 1, 1))
    if not panel or not panel[-1].numeric:
        share, rest = min(share, GAP), 0
    gaps = [0] + [GAP + share + rest] + [GAP + share] * len(panel)

    def lines(row: Sequence[str], *, at_foot: bool = False) -> list[str]:
        cells = [wrap(row[column.position], column.width) or [""] for column in panel]
        if at_foot:
            cells = [[""] * (max(map(len, cells)) - len(cell)) + cell for cell in cells]
        return [
            "".join(
                " " * gap + _pad(part, column.width, right=column.numeric)
                for gap, part, column in zip(gaps, parts, panel, strict=False)
            )
            for parts in zip_longest(*cells, fillvalue="")
        ]

    body = [line for row in table.rows for line in lines(row)]
    return ["=" * page, *lines(table.header, at_foot=True), "-" * page, *body, "=" * page]


def hang(label: str, text: str, indent: int, page: int) -> list[str]:
    """Wrap text beside a label."""
    pairs = zip_longest(wrap(label, indent - 1), wrap(text, page - indent), fillvalue="")
    return [_pad(left, indent) + right for left, right in pairs]


def wrap(text: str, width: int) -> list[str]:
    """Wrap by the columns that a terminal gives each character, which ``textwrap`` ignores."""
    lines: list[str] = []
    for word in one_line(text).split():
        if lines and _width(lines[-1]) + 1 + _width(word) <= width:
            lines[-1] += " " + word
            continue
        lines.append("")
        for character in word:
            if lines[-1] and _width(lines[-1] + character) > width:
                lines.append("")
            lines[-1] += character
    return lines


def _pad(text: str, width: int, *, right: bool = False) -> str:
    space = " " * (width - _width(text))
    return space + text if right else text + space


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)


def _measure(text: str) -> int:
    return _width(one_line(text))


_NUMBER = re.compile(r"[-+]?(?:\d+(?:,\d{3})*(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?%?", re.ASCII)
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")


def render_csv(content: Content) -> str:
    """Write a summary's blocks one below the other, with an empty row between them."""
    title, facts, tables, notes, alerts, *_ = content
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
