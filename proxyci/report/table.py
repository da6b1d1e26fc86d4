"""A table's content: numbers as its cells, and how to fit it to a page in any format."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from proxyci.exceptions import ProxyCIError

MISSING = "-"


def number(x: float, digits: int = 4) -> str:
    """Format a number with fixed decimals, or in scientific notation if they would hide it.

    Parameters
    ----------
    x : float
    digits : int
        The number of decimals.

    Returns
    -------
    str
        A dash for NaN. Only an exact zero prints as zero.

    Examples
    --------
    >>> [number(x) for x in (-0.12, 0.00004, 2.5e8, -0.0, float("nan"))]
    ['-0.1200', '4.00e-05', '2.50e+08', '0.0000', '-']
    """
    if math.isnan(x):
        return MISSING
    if x == 0:
        return f"{0:.{digits}f}"
    # Log-likelihoods run to millions and are compared by their differences, so they stay fixed.
    if 10.0**-digits <= abs(x) < 10.0 ** max(10 - digits, 6):
        return f"{x:.{digits}f}"
    return f"{x:.{max(digits - 2, 2)}e}"


def pvalue(p: float) -> str:
    """Format a p-value with three decimals.

    Examples
    --------
    >>> pvalue(0.0312), pvalue(1e-9)
    ('0.031', '<0.001')
    """
    if math.isnan(p):
        return MISSING
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def count(n: float) -> str:
    """Format a count, rounded, with commas between thousands.

    Examples
    --------
    >>> count(13464)
    '13,464'
    """
    return f"{round(float(n)):,}" if math.isfinite(n) else number(n)


def decimals(spread: float, least: int = 0) -> int:
    """Give the decimals that show two digits of a standard error or an SD."""
    return max(least, 1 - math.floor(math.log10(spread))) if 0 < spread < math.inf else max(least, 2)


def rounded(value: float, digits: int) -> str:
    """Format a number. It has an exponent only if it, or its precision, is far from one."""
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else f"{value}"
    return f"{value:.{digits}f}" if digits <= 7 and abs(value) < 1e9 else number(value, 4)


def p_words(p: float) -> str:
    """Give a p-value as a sentence does."""
    return "p < 0.001" if p < 0.001 else f"p = {pvalue(p)}"


def in_words(names: Iterable[str], most: int | None = None) -> str:
    """Join names with commas and a last "and". Of more than ``most``, the last are only counted."""
    *rest, last = names
    if most is not None and len(rest) >= most:
        rest, last = rest[: most - 1], f"{len(rest) + 2 - most} more"
    return f"{', '.join(rest)} and {last}" if rest else last


def joined(key: object) -> str:
    """Format a label, or a MultiIndex's tuple of labels."""
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


GAP = 2
"""The least number of characters between two columns."""

_NARROWEST = 14  # wrapped text is hard to read in less
_VALUE = r"[<>≤≥]? ?[-+−]?(?:\d[\d,]*(?:\.\d*)?(?:e[-+]?\d+)?|\.\d+|inf|nan)%?"
_NUMERIC = re.compile(rf"[(\[]?{_VALUE}(?:(?:, | to | \(| \[| ?/ ?){_VALUE})*[)\]]?")


@dataclass(frozen=True)
class Table:
    """One table of a summary.

    Attributes
    ----------
    title : str
        May be empty.
    header : tuple of str
    rows : list of tuple of str
        Cells that are already formatted, as many as in the header.
    stubs : int
        The number of leading columns that label the rows. They are aligned left, as is any later
        column of words. Columns of numbers are aligned right.
    """

    title: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    stubs: int = 1

    def __post_init__(self) -> None:
        for row in self.rows:
            if len(row) != len(self.header):
                raise ProxyCIError(
                    f"The table {self.title!r} has {len(self.header)} columns, but a row has {len(row)}."
                )

    def is_numeric(self, column: int) -> bool:
        """Tell whether a column holds numbers, perhaps with a short word such as "ref" among them."""
        cells = [row[column] for row in self.rows if row[column] not in ("", MISSING)]
        words = [cell for cell in cells if not looks_numeric(cell)]
        return column >= self.stubs and 2 * len(words) <= len(cells) and all(len(word) <= _NARROWEST for word in words)


class Content(NamedTuple):
    """What every format lays out. ``lead`` stands over the facts. ``findings`` are a verdict and a list."""

    title: str = ""
    facts: Sequence[tuple[str, str]] = ()
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()
    alerts: Sequence[str] = ()
    lead: str = ""
    findings: Sequence[str] = ()


@dataclass(frozen=True)
class SizedColumn:
    """A column's position in its table, and its width in characters."""

    position: int
    width: int
    numeric: bool


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell is a number, a bound such as ``<0.001`` or an interval."""
    return _NUMERIC.fullmatch(cell) is not None


def one_line(text: str) -> str:
    """Put text on one line, and spell out control characters, which could redraw a terminal."""
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") or "\u202a" <= c <= "\u202e" else c
        for c in " ".join(text.split())
    )


def span(columns: list[SizedColumn]) -> int:
    """Give the width of columns set side by side."""
    return sum(column.width for column in columns) + GAP * (len(columns) - 1)


def fit(table: Table, page: int, measure: Callable[[str], int]) -> list[list[SizedColumn]]:
    """Choose column widths for a page, never breaking a number.

    Parameters
    ----------
    table : Table
    page : int
        The page's width in characters.
    measure : callable
        Gives the width of a piece of text.

    Returns
    -------
    list of list of Column
        One panel if wrapping words is enough. Otherwise several, each of which repeats the stubs.
    """
    wanted, least = [], []
    for j, title in enumerate(table.header):
        numeric = table.is_numeric(j)
        body = max((measure(row[j]) for row in table.rows), default=0)
        word = min(max(map(measure, title.split()), default=1), _NARROWEST)
        wanted.append(max(body, measure(title), 1))
        least.append(SizedColumn(j, max(body, word) if numeric else min(wanted[j], _NARROWEST), numeric))

    stubs = least[: table.stubs]
    panels = [list(stubs)]
    for column in least[table.stubs :]:
        if len(panels[-1]) > len(stubs) and span([*panels[-1], column]) > page:
            panels.append(list(stubs))
        panels[-1].append(column)
    return [_widen(panel, wanted, page) for panel in panels]


def _widen(panel: list[SizedColumn], wanted: list[int], page: int) -> list[SizedColumn]:
    """Hand out spare room to the narrowest columns first, so that only the longest text wraps."""
    widths = {column.position: column.width for column in panel}
    for _ in range(page - span(panel)):
        short = [j for j, width in widths.items() if width < wanted[j]]
        if not short:
            break
        widths[min(short, key=widths.__getitem__)] += 1
    return [SizedColumn(column.position, widths[column.position], column.numeric) for column in panel]
