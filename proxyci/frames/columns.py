"""One column of any dtype, read as numbers or as coded levels."""

from __future__ import annotations

import math
import numbers
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.frames.limits import FEW_VALUES
from proxyci.frames.words import as_number, spelling_keys
from proxyci.numerics.types import Array
from proxyci.study.levels import Level, listing, plain, rows_text

_BLANK = frozenset({"", "nan", "NaN", "<NA>", "NaT"})
_NEARLY_NUMBER = re.compile(r"[<>≤≥=~$€£ ]*[+-]?[\d.,]*\d ?[%+*]?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+")
_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]* ?([^\W\d][^\d]*)")
_DATE = re.compile(r"(\d{4}-\d\d-\d\d|\d\d?[/.-]\d\d?[/.-]\d{2,4}|\d\d?[ -]?[A-Za-z]{3}[ -]?\d{2,4})([ T]\d.*)?")
_INVISIBLE = "\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}"
_HEAD = 1024
_MANY_WORDS = 10_000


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
    kind : {"number", "boolean", "text", "category", "ordered"}
    missing : boolean array, or None
        None if every row has a value.
    fault : str, or None
        Why the levels should not be taken for categories unless the user says that they are.
    from_text : bool
        Whether these are numbers that were written as text.
    """

    name: str
    values: Array
    levels: tuple[Level, ...] | None = None
    kind: str = "number"
    missing: Array | None = None
    fault: str | None = None
    from_text: bool = False

    @property
    def numeric(self) -> bool:
        """Whether every value is a number, held as such or as a level."""
        return self.levels is None or not any(isinstance(level, str) for level in self.levels)

    def sound(self) -> Column:
        """Return the column, unless it mixes numbers with text or holds dates."""
        if self.fault is not None:
            raise ProxyCIError(self.fault)
        return self

    def floats(self) -> Array:
        """Return the values of a numeric column as floats, NaN where missing."""
        if self.levels is None:
            return self.values.astype(float, copy=False)
        return np.array([*self.levels, np.nan], dtype=float)[self.values]

    def take(self, kept: Array | None) -> Column:
        """Copy the rows used. Levels that no longer occur go, and infinities are refused."""
        values = self.values.copy() if kept is None else self.values[kept]
        missing = self.missing if kept is None or self.missing is None else _or_none(self.missing[kept])
        if self.levels is not None:
            return replace(self, values=values, missing=missing).occurring()
        if values.dtype.kind == "f" and (count := np.count_nonzero(np.isinf(values))):
            raise ProxyCIError(
                f"{self.name!r} is infinite in {rows_text(int(count))}. Correct those values, or set them to NaN."
            )
        return Column(self.name, values, missing=missing)

    def occurring(self) -> Column:
        """Leave out the levels that no row has."""
        if self.levels is None:
            return self
        return self.reorder(np.flatnonzero(level_counts(self.values, len(self.levels))).tolist())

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
        return coded and Column(self.name, coded[0], tuple(map(plain, coded[1])), missing=self.missing)


def code_type(count: int) -> type:
    """Return the smallest signed integer type that can count the levels."""
    return np.int8 if count < 2**7 else np.int16 if count < 2**15 else np.int64


def recode(codes: Array, position: Sequence[int] | Array) -> Array:
    """Send each code to its new position, and keep -1 for missing."""
    table = np.append(position, -1)
    return table.astype(code_type(int(table.max()) + 1))[codes]


def level_counts(codes: Array, count: int) -> Array:
    """Count the rows of each level."""
    if count <= 8:
        return np.array([np.count_nonzero(codes == level) for level in range(count)], dtype=int)
    return np.bincount(codes[codes >= 0], minlength=count)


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
    codes, distinct = pd.factorize(values)
    if len(distinct) > most:
        return None
    order = np.argsort(distinct)
    position, levels = _merge_rounding(distinct[order].tolist())
    return recode(codes, np.array(position, dtype=int)[np.argsort(order)]), levels


def _or_none(mask: Array) -> Array | None:
    return mask if mask.any() else None


def _from_numbers(name: str, values: Array) -> Column:
    if values.dtype.kind in "iu":
        return Column(name, values.astype(values.dtype.newbyteorder("="), copy=False))
    values = values.astype(float, copy=False)
    # pandas reads the zeros of a SAS transport file as 5.4e-79.
    zeros = (values > 5.39e-79) & (values < 5.41e-79)
    if zeros.any() and not ((np.abs(values) < 1e-70) & (values != 0) & ~zeros).any():
        values = np.where(zeros, 0.0, values)
    missing = np.isnan(values)
    return Column(name, values, missing=_or_none(missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))))


def trim(word: str) -> str:
    """Take outer spaces off, the invisible ones too."""
    return word.strip().strip(_INVISIBLE).strip()


def _level(value: Any, as_text: bool) -> Level | None:
    """Clean one distinct value. None stands for missing."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    if isinstance(value, str):
        word = trim(str(value))
        if word in _BLANK:
            return None
        if as_text:  # a column with a gap turns the identifier 16 into 16.0
            return word[:-2] if word.endswith(".0") and word[:-2].isdigit() else word
        number = as_number(word)
        if number is None:
            return {"true": True, "false": False}.get(word.lower(), word)
        value = number
    elif isinstance(value, Decimal | numbers.Real) and not isinstance(value, numbers.Integral):
        value = float(value)
    if isinstance(value, float) and 5.39e-79 < value < 5.41e-79:
        value = 0
    return str(plain(value)) if as_text else plain(value)


def _dates_text(name: str) -> str:
    return f"{name!r} holds dates or times. Turn them into numbers, such as years or days since a start."


def _stray_text(name: str, levels: Sequence[Level], counts: Array) -> str | None:
    """Describe the text in a column that is mostly numbers, or that is dates or numbers with a unit."""
    is_text = np.array([isinstance(level, str) for level in levels])
    text = [level for level in levels if isinstance(level, str)]
    some = text[:_MANY_WORDS]
    if sum(bool(_DATE.fullmatch(word)) for word in some) > FEW_VALUES:
        return _dates_text(name)
    nearly = [word for word in some if _NEARLY_NUMBER.fullmatch(word)]
    units = Counter(match[1] for word in some if (match := _WITH_UNIT.fullmatch(word)))
    n_numbers = len(levels) - len(text)
    mostly = n_numbers >= len(text) - len(nearly) or counts[~is_text].sum() >= counts[is_text].sum()
    commas = any(_DECIMAL_COMMA.fullmatch(word) for word in nearly) and 2 * len(nearly) >= len(text)
    if not ((n_numbers and mostly) or commas or max(len(nearly), *units.values(), 0) > FEW_VALUES):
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


def _from_codes(name: str, codes: Array, distinct: Sequence[Any], kind: str, as_text: bool) -> Column:
    cleaned = [_level(value, as_text) for value in distinct]
    present = [level for level in cleaned if level is not None]
    words = [level for level in present if isinstance(level, str)]
    if not words and kind == "text" and not as_text:
        if present and all(isinstance(level, bool) for level in present):
            codes = recode(codes, [-1 if level is None else int(level) for level in cleaned])
            return Column(name, codes, (False, True), "boolean", _or_none(codes < 0))
        table = np.array([np.nan if level is None else level for level in [*cleaned, None]], dtype=float)
        return replace(_from_numbers(name, table[codes]), from_text=any(isinstance(v, str) for v in distinct))

    counts = level_counts(codes, len(cleaned))
    if not as_text and len(words) <= _MANY_WORDS:
        # Of the spellings of one word, the commonest stands for all.
        keys = dict(zip(words, spelling_keys(words), strict=True))
        spelling: dict[str, str] = {}
        for _, word in sorted((-c, w) for c, w in zip(counts, cleaned, strict=True) if isinstance(w, str)):
            spelling.setdefault(keys[word], word)
        cleaned = [spelling[keys[level]] if isinstance(level, str) else level for level in cleaned]
    levels = list(dict.fromkeys(level for level in cleaned if level is not None))
    if kind == "text":
        levels = [
            *sorted(v for v in levels if not isinstance(v, str)),
            *sorted(v for v in levels if isinstance(v, str)),
        ]
    position = {level: i for i, level in enumerate(levels)}
    codes = recode(codes, [-1 if level is None else position[level] for level in cleaned])
    fault = None
    if kind == "text" and not as_text:
        fault = _stray_text(name, levels, level_counts(codes, len(levels)))
    elif not as_text:
        fault = _partly_labelled(name, distinct, levels)
    shown = tuple(map(str, levels)) if words else tuple(levels)
    return Column(name, codes, shown, kind, _or_none(codes < 0), fault)


def _unwrap(values: Any) -> Any:
    """Reduce any container to a NumPy array or a pandas array."""
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    if isinstance(values, pd.DataFrame):
        return np.column_stack([_unwrap(part) for _, part in values.items()])
    if type(getattr(values, "dtype", None)).__name__ == "Enum":  # polars' ordered category
        return pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True)
    if isinstance(values, list | tuple):
        array = np.asarray(values)
        return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array
    return np.asarray(values)


def _read(name: str, values: Any, as_text: bool) -> Column:
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim == 2 and values.shape[1]:
        if values.dtype.kind == "O":
            values = np.where(pd.isna(values), np.nan, values)
        return _from_numbers(name, values.astype(float, copy=False))
    kind = values.dtype.kind
    if values.ndim != 1 or kind == "c":
        raise TypeError(f"it has shape {values.shape} and dtype {values.dtype}")
    if getattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered", None) is not None:
        values = values.__arrow_array__().to_pandas().array
    if isinstance(values, pd.Categorical):
        kind = "ordered" if values.ordered else "category"
        return _from_codes(name, values.codes, values.categories.tolist(), kind, as_text)
    if isinstance(values, np.ndarray):
        if kind == "b":
            return Column(name, values.astype(np.int8), (False, True), "boolean")
        if kind in "iuf":
            return _from_numbers(name, values)
    elif kind == "f" or (kind in "iu" and not as_text):
        return _from_numbers(name, values.to_numpy(dtype=float, na_value=np.nan))
    codes, distinct = pd.factorize(values)
    if kind not in "mM" and not (len(distinct) and hasattr(distinct[0], "isoformat")):
        return _from_codes(name, codes, distinct.tolist(), "text", as_text)
    return replace(_from_codes(name, codes, [str(d) for d in distinct], "text", True), fault=_dates_text(name))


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
        return _read(name, _unwrap(values), as_text)
    except (TypeError, ValueError, OverflowError, NotImplementedError) as error:
        raise ProxyCIError(
            f"{name!r} cannot be read as a column ({error}). Give one number or word for each row."
        ) from None
