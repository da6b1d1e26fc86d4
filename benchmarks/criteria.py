"""What a row of a table can be held to, and how a table is judged.

A figure fails when it lies more than three Monte Carlo errors outside its target. For a share, the limits are the
binomial quantiles of the same level. A figure that is on the edge of its target thus fails once in 740 tables.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import takewhile
from typing import NamedTuple

from scipy.special import ndtr
from scipy.stats import binom

from benchmarks.cells import Row

ERRORS = 3
_FIRST_FIGURES = {"bias", "mean", "share recovered", "coverage", "replicates"}


class Reading(NamedTuple):
    """A figure, and the limits within which it passes."""

    value: float
    low: float
    high: float

    @property
    def passes(self) -> bool:
        """Whether it does. A figure that could not be had does not."""
        return bool(self.low <= self.value <= self.high)

    def __str__(self) -> str:
        return f"{self.value:.4g}, not within [{self.low:.4g}, {self.high:.4g}]"


@dataclass(frozen=True)
class Criterion:
    """``read`` takes a row and its whole table, and returns None where the row has no such figure."""

    name: str
    read: Callable[[Row, Sequence[Row]], Reading | None]
    rows: Sequence[str] = ("*",)
    but: Sequence[str] = ()

    def only(self, *rows: str) -> Criterion:
        """Hold only the rows whose labels match these patterns."""
        return Criterion(self.name, self.read, rows, self.but)

    def unless(self, *rows: str) -> Criterion:
        """Leave out the rows whose labels match these patterns."""
        return Criterion(self.name, self.read, self.rows, rows)


@dataclass(frozen=True)
class Shortfall:
    """A known failure. ``worst`` has, by a row's label and a criterion's name, how bad the figure may be."""

    reason: str
    worst: Mapping[tuple[str, str], float]


@dataclass(frozen=True)
class Rule:
    """A table's criteria. ``wrong`` has patterns for the rows that show a wrong method, which must show its bias."""

    criteria: Sequence[Criterion]
    wrong: Sequence[str] = ()
    shortfalls: Sequence[Shortfall] = ()


def label(row: Row) -> str:
    """Join what stands before a row's figures."""
    return " | ".join(row[column] for column in takewhile(lambda column: column not in _FIRST_FIGURES, row))


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def numbers(text: str) -> list[float]:
    """Read a figure, and what follows it in brackets or after a stroke."""
    return [float(part) for part in re.findall(r"[^\s()/]+", text)]


def replicates(row: Row) -> int:
    """Return the number of samples behind a row's figures."""
    if "failed" in row:
        failed, drawn = numbers(row["failed"])
        return int(drawn - failed)
    return int(row.get("given") or row["replicates"])


def within(value: float, error: float, low: float, high: float) -> Reading:
    """Hold a figure with this Monte Carlo error to a target."""
    return Reading(value, low - ERRORS * error, high + ERRORS * error)


def proportion(value: float, trials: int, low: float, high: float) -> Reading:
    """Hold a share of trials to a target."""
    trials, tail = max(trials, 1), ndtr(-ERRORS)
    least, most = binom.ppf(tail, trials, low), binom.isf(tail, trials, high)
    return Reading(value, round(least / trials, 3), round(most / trials, 3))


def rate(column: str, low: float = 0.0, high: float = 1.0) -> Criterion:
    """Hold a column of shares to a target. A blank is a finding that could not have been made."""

    def read(row: Row, _: Sequence[Row]) -> Reading | None:
        return proportion(float(row[column]), replicates(row), low, high) if row.get(column) else None

    return Criterion(column, read)


def _readings(rule: Rule, row: Row, rows: Sequence[Row]) -> Iterator[tuple[Criterion, Reading]]:
    for criterion in rule.criteria:
        applies = _matches(label(row), criterion.rows) and not _matches(label(row), criterion.but)
        if applies and (reading := criterion.read(row, rows)) is not None:
            yield criterion, reading


def judge(rule: Rule, rows: Sequence[Row]) -> tuple[list[str], list[str]]:
    """Return a table's faults, and its known shortfalls as they stand."""
    known = {key: (worst, one.reason) for one in rule.shortfalls for key, worst in one.worst.items()}
    faults, shortfalls, used = [], [], []
    for row in rows:
        name, readings = label(row), list(_readings(rule, row, rows))
        used += [criterion for criterion, _ in readings]
        if not readings:
            faults.append(f"{name}: no criterion applies")
        elif _matches(name, rule.wrong):
            if all(reading.passes for criterion, reading in readings if criterion.name in ("bias", "coverage")):
                faults.append(f"{name}: it should show a wrong method failing, and does not")
            continue
        for criterion, reading in readings:
            found = f"{name}: {criterion.name} is {reading}"
            key = next((key for key in known if key[1] == criterion.name and fnmatchcase(name, key[0])), None)
            if key is None:
                faults += [] if reading.passes else [found]
                continue
            worst, reason = known.pop(key)
            if reading.passes:
                faults.append(f"{name}: {criterion.name} no longer falls short, so take it off the list")
            elif min(worst, reading.low) <= reading.value <= max(worst, reading.high):
                shortfalls.append(f"{found}. {reason}")
            else:
                faults.append(f"{found}, and is worse than its known bound of {worst:g}")
    faults += [f"{name}: the shortfall in {criterion} belongs to no figure" for name, criterion in known]
    faults += [f"{criterion.name} applies to no row" for criterion in rule.criteria if criterion not in used]
    labels = [label(row) for row in rows]
    faults += [f"{one} matches no row" for one in rule.wrong if not any(fnmatchcase(name, one) for name in labels)]
    return faults, shortfalls
