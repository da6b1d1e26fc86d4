"""Values that look like codes for a missing answer, such as 9 beside 0 and 1, or -99 among ages."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.columns import Column, level_counts
from proxyci.frames.limits import FEW_VALUES
from proxyci.frames.words import as_number, fold, is_non_answer, plain_order
from proxyci.numerics.types import Array
from proxyci.study.levels import Level, listing, plain

_CODE = re.compile(r"-\d|-?(7+|8+|9+|9+[78]|66+)")
_NEGATIVE_CODES = (-7, -8, -9)
_LONG_CODES = frozenset(
    sign * int(digit * size + last)
    for sign in (1, -1)
    for size in range(1, 7)
    for digit, last in ("66", "77", "88", "97", "98", "99")
)


def _odd_words(column: Column, counts: Array) -> list[Level]:
    words = [str(level) for level in column.levels or ()]
    odd: list[Level] = [word for word in words if is_non_answer(word)]
    if column.kind == "ordered" and words[0] not in odd and words[-1] not in odd:
        odd = []  # "No", "Not sure", "Yes" is a scale
    if odd or plain_order(words) is not None:
        return odd
    # Beside a plain pair, a rare word is a slip, and "None" is a missing value that was cast to text.
    present = [i for i in np.argsort(-counts, kind="stable") if fold(words[i]) != "none"]
    if len(present) < 2 or plain_order([words[i] for i in present[:2]]) is None:
        return []
    rest: list[Level] = [word for i, word in enumerate(words) if i not in present[:2]]
    if column.kind == "ordered":
        return [word for word in rest if as_number(str(word)) is not None]
    if counts[present[2:]].sum() > 0.05 * counts.sum():
        return []
    return rest


def _odd_numbers(column: Column, counts: Array) -> list[Level]:
    levels = column.levels or ()
    whole = [level for level in levels if isinstance(level, int)]
    scale = [level for level in whole if 0 <= level <= 5]
    if len(whole) < len(levels) or len(scale) < 2:
        return []
    odd = [level for level in whole if level not in scale]
    typical = all(_CODE.fullmatch(str(level)) for level in odd)
    gap = 2 if typical and sorted(scale) == [1, 2, 3, 4, 5] else 3
    apart = all(level < 0 or level >= max(scale) + gap for level in odd)
    share = sum(count for level, count in zip(levels, counts, strict=True) if level in odd) / counts.sum()
    # A scale may well run from -1, or doses from 0 to 8, but then those values are not rare.
    blatant = typical and all(abs(level) >= 9 for level in odd)
    rare = share < (0.05 if -1 in odd else 0.15) and (typical or len(scale) == 2)
    return list(odd) if apart and (blatant or rare) else []


def far_codes(values: Array) -> list[Level]:
    """Find codes such as -9 or 999 that lie far outside the other values."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if low not in _NEGATIVE_CODES and low not in _LONG_CODES and high not in _LONG_CODES:
        return []
    coded = np.isin(values, [*_LONG_CODES, *_NEGATIVE_CODES])
    rest = values[~coded & ~np.isnan(values)]
    if not len(rest) or rest.min() == rest.max():
        return []
    least, largest = rest.min(), np.abs(rest).max()
    return [
        plain(code)
        for code, count in zip(*np.unique(values[coded], return_counts=True), strict=True)
        if (code < 0 <= least) or abs(code) / (1.5 if abs(code) >= 999 and count > 1 else 3) > max(largest, 5)
    ]


def _odd_levels(column: Column) -> tuple[list[Level], bool]:
    """Find the odd levels, and tell whether they might be only the far tail of a count."""
    levels = column.levels or ()
    if len(levels) < 3 or (column.kind == "ordered" and column.numeric):
        return [], False
    counts = level_counts(column.values, len(levels))
    if not column.numeric:
        return _odd_words(column, counts), False
    odd = _odd_numbers(column, counts)
    if not odd:
        return far_codes(np.array(levels, dtype=float)), False
    usual = [float(level) for level in levels if level not in odd]
    thins_out = len(usual) > 3 and counts[levels.index(max(usual))] < 10
    return odd, thins_out and all(0 < float(level) < 10 for level in odd)


def _levels_text(role: str, column: Column, odd: Sequence[Level]) -> str:
    usual = [level for level in column.levels or () if level not in odd]
    if column.numeric:
        what, remedy = "a code for a missing answer", "make the column an ordered category"
    else:
        what, remedy = "a code for a missing answer, or a slip", "code the column as numbers"
    return (
        f"{role} {column.name!r} has {listing(odd)} beside {listing(usual)}, which looks like {what}. "
        f"Set such values to NaN. If they are real, {remedy}."
    )


def check_levels(column: Column, role: str, refuse: bool, notes: list[Note]) -> None:
    """Warn of the odd levels of a discrete column, or refuse them."""
    odd, may_be_tail = _odd_levels(column)
    if odd and refuse and not may_be_tail:
        raise ProxyCIError(_levels_text(role, column, odd))
    if odd:
        notes.append(Note.warning(InputWarning, _levels_text(role, column, odd)))


def _warn_of_numbers(role: str, name: str, codes: Sequence[Level], notes: list[Note]) -> None:
    text = (
        f"{role} {name!r} has {listing(codes)}, far from its other values, which looks like a code for a "
        "missing answer. It is used as a number. If it is a code, set it to NaN."
    )
    notes.append(Note.warning(InputWarning, text))


def check_numbers(name: str, values: Array, role: str, notes: list[Note]) -> None:
    """Warn of codes among the values of a continuous column."""
    if codes := far_codes(values):
        _warn_of_numbers(role, name, codes, notes)


def check_covariate(column: Column, as_number: bool, notes: list[Note]) -> None:
    """Warn of codes in a covariate that is used as a number, and remark on those that become levels."""
    if not column.numeric:
        if len(column.levels or ()) <= 100 and (odd := [w for w in column.levels or () if is_non_answer(str(w))]):
            notes.append(Note(f"In {column.name!r}, {listing(odd)} is a level of its own, not a missing value."))
    elif as_number and column.levels is None and column.values.ndim == 1:
        codes = far_codes(column.values)
        if not codes and column.values.max() in (7, 8, 9) and (coded := column.discrete(FEW_VALUES)):
            odd, may_be_tail = _odd_levels(coded)
            codes = [] if may_be_tail else odd
        if codes:
            _warn_of_numbers("The covariate", column.name, codes, notes)
