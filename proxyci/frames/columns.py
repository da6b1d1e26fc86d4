"""One column, as numbers or as coded levels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.frames.limits import MAX_COLUMNS
from proxyci.frames.words import as_number, is_padded, locate
from proxyci.numerics.arrays import Array, two_values
from proxyci.study.counts import count, counts_of, level_counts
from proxyci.study.levels import Level, listing, plain, rows_text

_HEAD = 1024
_FEW_CODES = 20


@dataclass(frozen=True)
class Column:
    """A cleaned column.

    Attributes
    ----------
    name : str
    values : array
        Numbers, NaN where missing; or positions in ``levels``, -1 where missing. Until ``take``,
        this may be the user's own memory.
    levels : tuple, or None
    kind : {"number", "boolean", "text", "category", "ordered", "time"}
    missing : boolean array, or None
        None if every row has a value.
    ambiguity : str, or None
        Why the levels should not be taken for categories unless the user says that they are.
    from_text : bool
        Whether these are numbers that were written as text.
    native : Column, or None
        The column in its own type, where ``values`` has converted it: text, integers with gaps, float32 or times.
        ``take`` leaves it behind.
    times : Column, or None
        Dates, times, periods or intervals just as they came, with any zone and unit. ``take`` leaves it behind too.
    distinct : pandas.Index, or None
        In such a column, of the kind "time", what ``values`` are positions in.
    dated : bool
        Whether the levels are dates or times, or text that is written as they are.
    counts : integer array, or None
        The observations that each row stands for.
    """

    name: str
    values: Array
    levels: tuple[Level, ...] | None = None
    kind: str = "number"
    missing: Array | None = None
    ambiguity: str | None = None
    from_text: bool = False
    native: Column | None = None
    times: Column | None = None
    distinct: Any = None
    dated: bool = False
    counts: Array | None = None

    @property
    def numeric(self) -> bool:
        """Whether every value is a number, held as such or as a level."""
        return self.levels is None or not any(isinstance(level, str) for level in self.levels)

    @property
    def observed(self) -> Array:
        """The mask of the rows that have a value."""
        return np.ones(len(self.values), dtype=bool) if self.missing is None else ~self.missing

    @property
    def is_constant(self) -> bool:
        """Whether all the rows that have a value are alike."""
        known = self.values if self.missing is None else self.values[~self.missing]
        return bool((known == known[0]).all())

    @property
    def labels(self) -> list[str]:
        """The levels as text."""
        return [str(level) for level in self.levels or ()]

    @property
    def texts(self) -> list[str]:
        """The distinct texts that were read as numbers."""
        return self.native.labels if self.native and self.numeric and self.kind != "boolean" else []

    @property
    def merges_texts(self) -> bool:
        """Whether different texts are the same number, as 250.0 and 250.00 are. A gap turns 16 into 16.0 anyway."""
        texts = {text.removesuffix(".0") for text in self.texts}
        return len(set(map(as_number, texts))) < len(texts)

    @property
    def holds_codes(self) -> bool:
        """Whether its text is not written as numbers are: with leading zeros, or a few codes that would merge."""
        return any(map(is_padded, self.texts)) or (len(self.texts) <= _FEW_CODES and self.merges_texts)

    def as_categories(self) -> Column:
        """Return the column with its text unread, unless that is only whole numbers cast from floats."""
        if self.native is None or not self.texts or all(text.endswith(".0") for text in self.texts):
            return self
        return self.native

    def unambiguous(self) -> Column:
        """Return the column, unless it mixes numbers with text or holds dates."""
        if self.ambiguity is not None:
            raise ProxyCIError(self.ambiguity)
        return self

    def floats(self) -> Array:
        """Return the values of a numeric column as floats, NaN where missing."""
        if self.levels is None:
            return self.values.astype(float, copy=False)
        return np.array([*self.levels, np.nan], dtype=float)[self.values]

    def numbers(self, subject: str, remedy: str) -> Array:
        """Return `floats`, and refuse words with a message that begins with ``subject`` and ends with ``remedy``."""
        if not self.unambiguous().numeric:
            raise ProxyCIError(f"{subject} holds words ({listing(self.levels or ())}){remedy}")
        return self.floats()

    def take(self, kept: Array | None) -> Column:
        """Copy the rows used. Levels that no longer occur go, and infinities are refused."""
        values = self.values.copy() if kept is None else self.values[kept]
        missing = self.missing if kept is None or self.missing is None else or_none(self.missing[kept])
        counts = self.counts if kept is None else counts_of(self.counts, kept)
        if self.levels is not None:
            return replace(self, values=values, missing=missing, counts=counts, native=None, times=None).occurring()
        if self.distinct is not None:
            return replace(self, values=values, counts=counts)
        if values.dtype.kind == "f" and (infinite := np.isinf(values)).any():
            rows = rows_text(count(infinite.reshape(len(values), -1).any(axis=1), counts))
            raise ProxyCIError(f"{self.name!r} is infinite in {rows}. Correct those values, or set them to NaN.")
        return Column(self.name, values, missing=missing, counts=counts)

    def level_counts(self) -> Array:
        """Count the observations at each level."""
        return level_counts(self.values, len(self.levels or ()), self.counts)

    def occurring(self) -> Column:
        """Leave out the levels that no row has."""
        return self.reorder(np.flatnonzero(level_counts(self.values, len(self.levels or ()))).tolist())

    def reorder(self, order: Sequence[int]) -> Column:
        """Keep the levels at these positions, in this order."""
        if self.levels is None or list(order) == list(range(len(self.levels))):
            return self
        position = np.full(len(self.levels), -1)
        position[list(order)] = np.arange(len(order))
        return replace(self, values=recode(self.values, position), levels=tuple(self.levels[i] for i in order))

    def discrete(self, most: int) -> Column | None:
        """Return the column with levels, ascending if they are numbers; None if there are too many."""
        if self.levels is not None:
            return self if len(self.levels) <= most else None
        if self.values.ndim > 1:
            return None
        coded = _code_numbers(self.values, most)
        return coded and Column(
            self.name, coded[0], tuple(map(plain, coded[1])), missing=self.missing, counts=self.counts
        )


def code_type(levels: int) -> type:
    """Return the smallest signed integer type that can count the levels."""
    return np.int8 if levels < 2**7 else np.int16 if levels < 2**15 else np.int64


def recode(codes: Array, position: Sequence[int] | Array) -> Array:
    """Send each code to its new position, and keep -1 for missing."""
    table = np.append(position, -1)
    return table.astype(code_type(int(table.max()) + 1))[codes]


def _merge_rounding(ascending: list[Any]) -> tuple[list[int], list[Any]]:
    """Make one level of numbers such as 0.3 and 0.1 + 0.2, and give each number's level."""
    position: list[int] = []
    levels: list[Any] = []
    for value in ascending:
        if levels and math.isclose(value, levels[-1], rel_tol=1e-15) and (value % 1 or levels[-1] % 1):
            levels[-1] = min(levels[-1], value, key=lambda number: len(repr(number)))
        else:
            levels.append(value)
        position.append(len(levels) - 1)
    return position, levels


def _code_numbers(values: Array, most: int) -> tuple[Array, list[Any]] | None:
    if values.dtype.kind == "i" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < 100:
            codes = (values - low if low else values).astype(np.int8)
            present = level_counts(codes, high - low + 1) > 0
            found = [low + i for i in np.flatnonzero(present).tolist()]
            if len(found) > most:
                return None
            return (codes if present.all() else recode(codes, np.cumsum(present) - 1)), found
    if len(pd.unique(values[: _HEAD + most])) > most + 1:
        return None
    codes, distinct = two_values(values) or pd.factorize(values)
    if len(distinct) > most:
        return None
    order = np.argsort(distinct)
    position, levels = _merge_rounding(distinct[order].tolist())
    return recode(codes, np.array(position, dtype=int)[np.argsort(order)]), levels


def or_none(mask: Array) -> Array | None:
    """Return a mask, unless it marks nothing."""
    return mask if mask.any() else None


def in_known_levels(column: Column, levels: Sequence[Level]) -> Array:
    """Code a column by the levels of the fit, and refuse any other."""
    coded = column.discrete(most := max(MAX_COLUMNS, 2 * len(levels)))
    if coded is None:
        raise ProxyCIError(
            f"{column.name!r} has over {most:,} distinct values, but the model knows only "
            f"{listing(levels)}. Code it as it was coded in the fit."
        )
    found = coded.levels or ()
    position = locate(found, levels)
    if unknown := [level for level, i in zip(found, position, strict=True) if i < 0]:
        raise ProxyCIError(
            f"{column.name!r} has {listing(unknown)}, which the model does not know. Its levels are "
            f"{listing(levels, 12)}. Recode those rows, or leave them out."
        )
    return recode(coded.values, np.array(position, dtype=int))
