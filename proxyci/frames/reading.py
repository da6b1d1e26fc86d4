"""From a column of any dtype to numbers or levels. Whatever is converted stays at hand in its own type.

Only an expression can use dates, times, periods and intervals, and it gets them in the type that they came in.
"""

from __future__ import annotations

import datetime
import numbers
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.frames.columns import Column, or_none, recode
from proxyci.frames.limits import FEW_VALUES
from proxyci.frames.tables import Coded, unwrap
from proxyci.frames.words import (
    as_number,
    has_decimal_comma,
    is_date,
    is_formatted_number,
    is_nearly_number,
    spelling_keys,
    trim,
    unit_of,
)
from proxyci.numerics.arrays import Array
from proxyci.study.counts import level_counts
from proxyci.study.levels import Level, listing, plain, rows_text

TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
SPANS = (pd.Period, pd.Interval)
_BLANK = frozenset({"", "nan", "NaN", "<NA>", "NaT"})
_MANY_WORDS = 10_000


def coded_times(name: str, codes: Array, distinct: Any) -> Column:
    """Hold a column as positions in its distinct values, which rise unless a category gives their order."""
    values = pd.Index(distinct, dtype=object if distinct.dtype == object else None)
    if not isinstance(values, pd.CategoricalIndex):
        with suppress(TypeError):
            order = values.argsort()
            values, codes = values[order], np.append(np.argsort(order), -1)[codes]
    return Column(name, codes, kind="time", distinct=values)


def wall_clock(column: Column) -> Column | None:
    """Return a column of `coded_times` as NumPy's times, with no zone. None if it has no such form."""
    with suppress(TypeError, ValueError):
        times = pd.Index(list(column.distinct)) if column.distinct.dtype == object else column.distinct
        times = times if isinstance(times, pd.TimedeltaIndex) else pd.DatetimeIndex(times).tz_localize(None)
        return Column(column.name, times.to_numpy()[column.values])
    return None


def time_type(column: Column) -> str:
    """Name the type of a column of `coded_times`, with its unit and zone."""
    return f"time {column.distinct.dtype}"


def in_time_type(column: Column, wanted: str) -> Column | None:
    """Give new rows the unit and the zone of the fit. None if they are of another kind altogether."""
    if time_type(column) == wanted:
        return column
    values, dtype = column.distinct, wanted.removeprefix("time ")
    if dtype == "object":  # the fit had dates, or times whose offsets differ
        if not isinstance(values, pd.DatetimeIndex):
            return None
        objects = values.date if values.tz is None and values.is_normalized else values.to_pydatetime()
        return replace(column, distinct=pd.Index(objects, dtype=object))
    if not dtype.startswith(("datetime64", "timedelta64")):
        return None
    try:
        return replace(column, distinct=pd.Index(list(values)).astype(dtype))
    except (TypeError, ValueError):
        raise ProxyCIError(
            f"{column.name!r} is of type {values.dtype}, but was {dtype} in the fit. Convert it, with "
            ".dt.tz_localize() if one has a time zone and the other has none."
        ) from None


def _from_numbers(name: str, given: Array) -> Column:
    given = given.astype(given.dtype.newbyteorder("="), copy=False)
    if given.dtype.kind in "iu":
        return Column(name, given)
    values = given.astype(float, copy=False)
    # pandas reads the zeros of a SAS transport file as 5.4e-79.
    zeros = (values > 5.39e-79) & (values < 5.41e-79)
    if zeros.any() and not ((np.abs(values) < 1e-70) & (values != 0) & ~zeros).any():
        values = np.where(zeros, 0.0, values)
    missing = np.isnan(values) if values.ndim == 1 else np.asarray(np.isnan(values).any(axis=1))
    native = Column(name, given) if given.itemsize < 8 and given.ndim == 1 else None
    return Column(name, values, missing=or_none(missing), native=native)


def _from_integers(name: str, values: Array, missing: Array) -> Column:
    if not missing.any():
        return Column(name, values)
    return Column(name, np.where(missing, np.nan, values), missing=missing, native=Column(name, values))


def _clean(value: Any) -> Level | None:
    """Clean one distinct value, and leave text as text. None stands for missing."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    if isinstance(value, str):
        return None if (word := trim(str(value))) in _BLANK else word
    if isinstance(value, Decimal | numbers.Real) and not isinstance(value, numbers.Integral):
        value = float(value)
    return None if value is None or value != value else plain(value)


def _parsed(level: Level | None) -> Level | None:
    if isinstance(level, str):
        if level[:1].isalpha() and level[0] not in "tTfFiI":  # a plain word, as each of a million identifiers is
            return level
        number = as_number(level)
        level = {"true": True, "false": False}.get(level.lower(), level) if number is None else plain(number)
    return 0 if isinstance(level, float) and 5.39e-79 < level < 5.41e-79 else level


def _identifier(level: Level | None) -> str | None:
    """Give an identifier's text. A column with a gap turns 16 into 16.0."""
    text = None if level is None else str(level)
    return text[:-2] if text is not None and text.endswith(".0") and text[:-2].isdigit() else text


def _dates_text(name: str) -> str:
    return f"{name!r} holds dates or times. Turn them into numbers, such as years or days since a start."


def _stray_text(name: str, levels: Sequence[Level], counts: Array) -> str | None:
    """Describe the text in a column that is mostly numbers, or that is dates or numbers with a unit."""
    is_text = np.array([isinstance(level, str) for level in levels])
    text = [level for level in levels if isinstance(level, str)]
    some = text[:_MANY_WORDS]
    if sum(map(is_date, some)) > FEW_VALUES:
        return _dates_text(name)
    nearly = [word for word in some if is_nearly_number(word)]
    units = Counter(filter(None, map(unit_of, some)))
    n_numbers = len(levels) - len(text)
    mostly = n_numbers >= len(text) - len(nearly) or counts[~is_text].sum() >= counts[is_text].sum()
    commas = any(map(has_decimal_comma, nearly)) and 2 * len(nearly) >= len(text)
    # Two values give one fit, whether as numbers or as levels. Bounds alone may name bands, as "<30" and "30+" do.
    exact = sum(map(is_formatted_number, nearly))
    formatted = len(levels) > 2 and exact >= max(2, len(text) - len(nearly))
    if not ((n_numbers and mostly) or commas or formatted or max(len(nearly), *units.values(), 0) > FEW_VALUES):
        return None
    return (
        f"{name!r} looks numeric but has text in {rows_text(int(counts[is_text].sum()))}: {listing(text)}. "
        "Replace the text by numbers or NaN. If the values are categories, say so with .astype('category')."
    )


def _partly_labelled(name: str, distinct: Sequence[Any], levels: Sequence[Level]) -> str | None:
    """Describe a category that is a measurement, with labels on a few of its values."""
    text = [level for level in levels if isinstance(level, str)]
    # Whole numbers that are written as text may be codes, which the user has declared to be categories.
    measured = any(not isinstance(value, str) for value in distinct) or any(isinstance(v, float) for v in levels)
    if not text or not measured or len(levels) - len(text) <= max(FEW_VALUES, len(text)):
        return None
    return (
        f"{name!r} is a category of {len(levels) - len(text):,} numbers and the text {listing(text)}, as value "
        "labels on a numeric column give. Replace the text by numbers or NaN, and make the column numeric."
    )


def _place(level: Level) -> tuple[bool, Level, str]:
    """Sort numbers, however they are written, before words."""
    value = _parsed(level) or 0
    return isinstance(value, str), value, str(level)


def _coded(name: str, codes: Array, found: Sequence[Level | None], kind: str, *, as_text: bool = False) -> Column:
    """Merge equal levels. A category keeps its order, and text is sorted."""
    levels = list(dict.fromkeys(level for level in found if level is not None))
    if kind == "text":
        levels.sort(key=str if as_text else _place)
    position = {level: i for i, level in enumerate(levels)}
    codes = recode(codes, [-1 if level is None else position[level] for level in found])
    return Column(name, codes, tuple(levels), kind, or_none(codes < 0))


def _from_words(name: str, codes: Array, distinct: Sequence[Any], cleaned: list[Level | None], kind: str) -> Column:
    """Read a column that has some word. Its numbers are then codes, and stay as they were written."""
    found = [None if level is None else str(level) for level in cleaned]
    words = [level for level in found if level is not None and as_number(level) is None]
    if len(words) <= _MANY_WORDS:
        # Of the spellings of one word, the commonest stands for all.
        keys, counts = dict(zip(words, spelling_keys(words), strict=True)), level_counts(codes, len(found))
        spelling: dict[str, str] = {}
        for _, word in sorted((-count, str(w)) for count, w in zip(counts, found, strict=True) if w in keys):
            spelling.setdefault(keys[word], word)
        found = [spelling[keys[level]] if level is not None and level in keys else level for level in found]
    column = _coded(name, codes, found, kind)
    levels = [_place(level)[1] for level in column.levels or ()]
    if kind == "text":
        ambiguity = _stray_text(name, levels, level_counts(column.values, len(levels)))
        dated = ambiguity == _dates_text(name) or all(is_date(str(level)) for level in levels)
        return replace(column, ambiguity=ambiguity, dated=dated)
    return replace(column, ambiguity=_partly_labelled(name, distinct, levels))


def _from_codes(name: str, codes: Array, distinct: Sequence[Any], kind: str, as_text: bool) -> Column:
    cleaned = [_clean(value) for value in distinct]
    if as_text:
        return _coded(name, codes, list(map(_identifier, cleaned)), kind, as_text=True)
    parsed = list(map(_parsed, cleaned))
    present = [level for level in parsed if level is not None]
    if any(isinstance(level, str) for level in present):
        return _from_words(name, codes, distinct, cleaned, kind)
    is_text = [isinstance(level, str) for level in cleaned if level is not None]
    native = _coded(name, codes, cleaned, kind) if is_text and all(is_text) else None
    if kind != "text":
        return replace(_coded(name, codes, parsed, kind), native=native)
    if present and all(isinstance(level, bool) for level in present):
        codes = recode(codes, [-1 if level is None else int(level) for level in parsed])
        return Column(name, codes, (False, True), "boolean", or_none(codes < 0), native=native)
    gaps = np.array([level is None for level in [*parsed, None]])[codes]
    if all(isinstance(v, numbers.Integral) or level is None for v, level in zip(distinct, parsed, strict=True)):
        with suppress(OverflowError):
            return _from_integers(name, np.array([level or 0 for level in [*parsed, 0]], np.int64)[codes], gaps)
        native = _coded(name, codes, [None if level is None else str(level) for level in parsed], kind)
    table = np.array([np.nan if level is None else level for level in [*parsed, None]], dtype=float)
    return replace(_from_numbers(name, table[codes]), from_text=any(is_text), native=native)


def _from_times(name: str, codes: Array, distinct: Any) -> Column:
    """Read dates or times, which only an expression such as ``day.dt.year`` can use."""
    column = _from_codes(name, codes, [str(d) for d in distinct], "text", True)
    times = coded_times(name, codes, distinct)
    native = wall_clock(times) if len(distinct) else None
    return replace(column, ambiguity=_dates_text(name), native=native, times=times, dated=True)


def _from_category(name: str, values: Coded, as_text: bool) -> Column:
    column = _from_codes(name, values.codes, values.levels, "ordered" if values.ordered else "category", as_text)
    if values.categories is None or not values.levels or not isinstance(values.levels[0], TIMES + SPANS):
        return column
    distinct = pd.CategoricalIndex(values.categories, values.categories, values.ordered)
    return replace(column, times=coded_times(name, values.codes, distinct))


def _factorized(values: Any) -> tuple[Array, Any]:
    try:
        return pd.factorize(values)
    except TypeError:  # read_stata(convert_missing=True) gives an object for each of Stata's . and .a to .z
        return pd.factorize(np.where([type(v).__name__ == "StataMissingValue" for v in values], None, values))


def _read(name: str, values: Any, as_text: bool) -> Column:
    if isinstance(values, Coded):
        return _from_category(name, values, as_text)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim == 2 and values.shape[1]:
        if values.dtype.kind == "O":
            values = np.where(pd.isna(values), np.nan, values)
        return _from_numbers(name, values.astype(float, copy=False))
    kind = values.dtype.kind
    if values.ndim != 1 or kind == "c":
        raise TypeError(f"it has shape {values.shape} and dtype {values.dtype}")
    if isinstance(values, np.ndarray):
        if kind == "b":
            return Column(name, values.astype(np.int8), (False, True), "boolean")
        if kind in "iuf":
            return _from_numbers(name, values)
    elif kind == "f":
        return _from_numbers(name, values.to_numpy(getattr(values.dtype, "numpy_dtype", float), na_value=np.nan))
    elif kind in "iu" and not as_text:
        return _from_integers(name, values.to_numpy(f"{kind}8", na_value=0), np.asarray(values.isna()))
    codes, distinct = _factorized(values)
    if kind in "mM" or (len(distinct) and isinstance(distinct[0], TIMES)):
        return _from_times(name, codes, distinct)
    column = _from_codes(name, codes, distinct.tolist(), "text", as_text)
    spans = len(distinct) and isinstance(distinct[0], SPANS)
    return replace(column, times=coded_times(name, codes, distinct)) if spans else column


def read_column(name: str, values: Any, *, as_text: bool = False) -> Column:
    """Read an array, a list or a series of any library.

    Parameters
    ----------
    name : str
    values : array_like
    as_text : bool
        Leave text as it is, but for outer spaces, as identifiers need.
    """
    try:
        return _read(name, unwrap(values), as_text)
    except Exception as error:  # each library has errors of its own
        raise ProxyCIError(
            f"{name!r} cannot be read as a column ({error}). Give one number or word for each row."
        ) from None
