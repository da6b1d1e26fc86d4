"""The type in which an expression sees each column: its own, or plain numbers.

An expression gets what patsy would give it. Numbers take its place only where that cannot be what was meant: arithmetic
on numbers that are written as text, and integers that overflow.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from proxyci.frames.columns import Column
from proxyci.frames.reading import time_type
from proxyci.numerics.arrays import Array

Trial = Callable[[Mapping[str, Column]], Column | None]
"""Evaluates an expression with some columns in their own types. None if that fails."""


def own_type(column: Column) -> str | None:
    """Name what a column is in its own type, if that is more than float64."""
    if column.kind == "time":
        return time_type(column)
    if column.levels is not None:
        return None if column.kind == "boolean" else "levels"
    return {"i": "integer", "u": "integer", "m": "time", "M": "time"}.get(
        column.values.dtype.kind, "narrow" if column.values.itemsize < 8 else None
    )


def series(column: Column, as_category: bool, labels: pd.Index | None) -> pd.Series | Array:
    """Show a column to an expression, under its name and, if it has all the rows, with their labels."""
    if column.values.ndim > 1:
        return column.values.copy()
    values = _typed(column, as_category)
    values.name = column.name
    if labels is not None and len(labels) == len(values):
        values.index = labels
    return values


def _typed(column: Column, as_category: bool) -> pd.Series:
    if column.kind == "time":
        return pd.Series(column.distinct[column.values], dtype=column.distinct.dtype)
    if column.levels is None:
        narrow = column.values.dtype.kind in "iu" and column.values.itemsize < 8
        return pd.Series(column.values.astype(np.int64 if narrow else column.values.dtype))
    if column.kind == "boolean":
        return pd.Series(np.array(column.levels, dtype=bool)[column.values])
    if column.numeric and not as_category:
        return pd.Series(column.floats())
    if column.kind == "text":
        return pd.Series(np.array(column.levels, dtype=object)[column.values], dtype=object)
    return pd.Series(pd.Categorical.from_codes(column.values, list(column.levels), column.kind == "ordered"))


def same_values(first: Column, second: Column) -> bool:
    """Tell whether two columns agree in every row, up to rounding."""
    if first.values.shape != second.values.shape or (first.levels is None) != (second.levels is None):
        return False
    if first.levels is not None:
        return first.levels == second.levels and np.array_equal(first.values, second.values)
    scale = float(np.abs(second.values).max())
    return bool(np.allclose(first.values, second.values, rtol=1e-9, atol=1e-12 * scale))


def _overflows(trial: Trial, own: Mapping[str, Column], result: Column) -> bool:
    """Repeat a result with Python's integers, which have no limit."""
    exact = {name: replace(c, values=c.values.astype(object)) for name, c in own.items() if own_type(c) == "integer"}
    if not exact or result.levels is not None or max(float(np.abs(c.values).max()) for c in exact.values()) > 2**53:
        return False
    again = trial({**own, **exact})
    return again is None or not same_values(again, result)


def with_times(trial: Trial, chosen: Mapping[str, Column], times: Mapping[str, Column]) -> dict[str, Column]:
    """Add dates, periods and intervals as they came, unless only their text or their time on the clock serves.

    ``chosen`` are the columns that keep their own types otherwise.
    """
    result, before = trial({**chosen, **times}), trial(chosen)
    if result is None or (before is not None and result.is_constant and not before.is_constant):
        return dict(chosen)
    # Levels are found again in new rows of any type. An instant may be in another zone there.
    as_levels = before is not None and same_values(result, before) and not any(map(chosen.get, times))
    return dict(chosen) if as_levels else {**chosen, **times}


def choose_types(trial: Trial, own: Mapping[str, Column], *, categories: bool) -> tuple[list[str], bool]:
    """Name the columns that keep their own types, and tell whether numbers would give another plausible result.

    ``categories`` says that the result is declared to be categorical.
    """
    narrow = {name: column for name, column in own.items() if own_type(column) == "narrow"}
    kept, plain = dict(own), trial(narrow)
    result = plain if len(narrow) == len(own) else trial(own)
    for name in own if plain is None else ():
        # One column may need its text, and another its numbers.
        fewer = {other: column for other, column in kept.items() if other != name}
        if (result is None or not result.numeric) and (again := trial(fewer)) is not None:
            kept, result = fewer, again
    if result is None:
        return [] if plain is None else list(narrow), False
    if plain is None or plain.is_constant:
        return list(kept), False
    became_text = plain.levels is None and not result.numeric and not categories
    if same_values(result, plain) or result.is_constant or became_text or _overflows(trial, own, result):
        return list(narrow), False
    return list(own), result.numeric and not categories
