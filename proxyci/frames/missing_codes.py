"""Values that look like codes for a missing answer, such as 9 beside 0 and 1, or -99 among ages."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES
from proxyci.frames.words import as_number, denies_a_result, fold, is_degree, is_non_answer, plain_order
from proxyci.numerics.arrays import Array
from proxyci.study.counts import value_counts
from proxyci.study.levels import Level, listing, plain

_MOST_CODES = 6
_NEIGHBOURS = 10
_REPEATED = re.compile(r"(6{2,}|7{2,}|8{2,}|9+[5-9])")
_CODE = re.compile(r"-\d|-?(7+|8+|9+|9+[78]|66+)")
_RARE = 0.05
_FINAL = ("yes", "true", "positive", "detected", "reactive")
"""Results than which nothing is more, unless it says so, as "strongly positive" does."""


def _typed(value: float) -> float | None:
    """Return the number of at most two decimals that a value is, in float32 too. No code is computed."""
    rounded = round(value, 2)
    return rounded if abs(value - rounded) <= 1e-7 * abs(value) else None


def _is_round(value: float) -> bool:
    """Tell whether a value is zero, or such as 0.5 or 100: a floor, a cap or a dose."""
    return value >= 0 and value not in (7, 8, 9) and float(f"{value:.0e}") == value


def _is_spelt_as_code(value: float) -> bool:
    return _REPEATED.fullmatch(f"{abs(value):.2f}".rstrip("0").replace(".", "")) is not None and abs(value) > 50


def _is_edge(codes: Array, rows: Array, counts: Array) -> bool:
    """Tell whether negative values pile up against the rest. A score that can be negative thins out, or runs level."""
    usual, run = counts[-3:].mean(), codes.size > 1 and codes[0] - codes[1] == 1
    thins_out = rows.sum() ** 2 < 5 * counts[-1] or (run and rows[-1] < rows[0] < 2 * usual + 3)
    return bool(rows.sum() >= 10 and not thins_out and np.abs(rows - usual).max() > max(usual / 2, 3.5 * usual**0.5))


def _stands_apart(codes: Array, rows: Array, rest: Array, counts: Array) -> bool:
    """Tell whether some values, the nearest first, stand apart from the rest, whose nearest is last."""
    gap, size, largest = abs(codes[0] - rest[-1]), np.abs(codes).min(), np.abs(rest[-_NEIGHBOURS:]).max()
    steps = np.abs(np.diff(rest[-_NEIGHBOURS - 1 :]))
    if all(map(_is_spelt_as_code, codes)) and size > (1.5 if size > 900 and rows.sum() > 1 else 3) * max(largest, 5):
        return True
    if codes.max() < 0 <= rest[-1] and not (codes % 1).any():
        apart = gap > 2 * np.median(steps) and (rows.max() > 2 or size >= 7)
        if len(rest) <= FEW_VALUES // 2:
            return bool(apart and gap > 2 * steps.max())
        return bool(apart) or (np.abs(codes).max() <= 9 and _is_edge(codes, rows, counts))
    pile = rows[np.abs(codes - codes[0]) < gap].max()
    if pile < 3 or (all(map(_is_round, codes)) and size < 10 * largest):
        return False
    if len(rest) <= FEW_VALUES:
        return bool((steps == 1).all() and size > max(10 * largest, 50))
    inner = slice(_MOST_CODES if len(rest) > 3 * _MOST_CODES else 0, None)  # the far end may have codes too
    below = np.cumsum(counts[inner])
    spread = np.ptp(rest[inner][np.searchsorted(below, np.array([0.16, 0.84]) * below[-1])]) / 2
    # Where every value has many rows, as a site's size does, only a gap after an unbroken run is evidence.
    piled, unbroken = pile >= max(5, 3 * np.median(counts[-_NEIGHBOURS:])), steps.max() < 2.5 * steps.min()
    return bool(gap > spread and (gap > 3 * steps.max() if piled else unbroken and gap > 5 * steps.max()))


def _at_end(points: Array, counts: Array) -> list[float]:
    """Peel codes off the last of some distinct values, which are in order."""
    found: list[float] = []
    typed: list[float] = []
    for k in range(1, min(_MOST_CODES, len(points) - 2) + 1):
        if (value := _typed(float(points[-k]))) is None:
            break
        typed.insert(0, value)
        if _stands_apart(np.array(typed), counts[-k:], points[:-k], counts[:-k]):
            found = list(typed)
    return found


def outlying_codes(values: Array, counts: Array | None = None) -> list[Level]:
    """Find the values at either end of a column that look like codes.

    That is a pile of rows beyond a gap, a negative whole number among values that cannot be negative, or a number
    such as 999 far out. Zero never is, nor a round figure unless it is ten times the rest.
    """
    ends = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if not any(np.isfinite(end) and _typed(end) for end in ends):
        return []
    points, counts = value_counts(values, counts)
    with np.errstate(over="ignore"):
        codes = {*_at_end(points[::-1], counts[::-1]), *_at_end(points, counts)}
    return [plain(code) for code in sorted(codes) if code]


def _beside_results(column: Column, counts: Array) -> tuple[list[int], list[int]]:
    """Split words into the commonest set whose order is plain, in that order, and at most three others."""
    words = column.labels
    # "None" may be a missing value that was cast to text.
    present = [int(i) for i in np.argsort(-counts, kind="stable") if fold(words[i]) != "none"]
    for size in range(len(present), max(len(present) - 4, 1), -1) if len(present) <= FEW_VALUES else ():
        for chosen in combinations(present, size):
            if (order := plain_order([words[i] for i in chosen])) is not None:
                return [chosen[i] for i in order], [i for i in range(len(words)) if i not in chosen]
    return [], []


def _odd_words(column: Column, counts: Array, of_results: bool) -> tuple[list[Level], bool]:
    """Find the odd words, and tell whether they may well be real. Any word may name an arm, but not a result."""
    words, ordered = column.labels, column.kind == "ordered"
    odd: list[Level] = [word for word in words if is_non_answer(word)]
    if ordered and words[0] not in odd and words[-1] not in odd:
        odd = []  # "No", "Not sure", "Yes" is a scale
    if odd or plain_order(words) is not None:
        return odd, False
    results, rest = _beside_results(column, counts)
    rare = counts[[i for i in rest if fold(words[i]) != "none"]].sum() <= _RARE * counts.sum()
    slips: list[Level] = [words[i] for i in rest if (as_number(words[i]) is not None if ordered else rare)]
    if slips and len(results) == 2:
        return slips, False
    if not of_results:
        return [], False
    named = [words[i] for i in results]
    if ordered:
        rest = [i for i in rest if not min(results) < i < max(results) and fold(named[-1]) in _FINAL]
    elif not results and len(words) == 3 and counts.min() <= _RARE * counts.sum() < np.median(counts) / 2:
        rest = [i for i in [int(counts.argmin())] if fold(words[i]) != "other"]
    ends = [words[0], words[-1]] if ordered else words
    denials = [word for word in ends if denies_a_result(word, [other for other in words if other != word])]
    return list(dict.fromkeys([*(words[i] for i in rest if not is_degree(words[i], named)), *denials])), True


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
    obvious = typical and all(abs(level) >= 9 for level in odd)
    rare = share < (_RARE if -1 in odd and 0 in scale else 0.15) and (typical or len(scale) == 2)
    return list(odd) if apart and (obvious or rare) else []


def _odd_levels(column: Column, of_results: bool = False) -> tuple[list[Level], bool]:
    """Find the odd levels, and tell whether they may well be real, as the far tail of a count is."""
    levels = column.levels or ()
    if len(levels) < 3 or (column.kind == "ordered" and column.numeric):
        return [], False
    counts = column.level_counts()
    if not column.numeric:
        return _odd_words(column, counts, of_results)
    odd = _odd_numbers(column, counts)
    if not odd and set(levels) == {-1, 0, 1} and counts[levels.index(-1)] < 0.4 * np.sort(counts)[1]:
        return [-1], True
    if not odd:
        codes = outlying_codes(np.array(levels, dtype=float)[counts > 0], counts[counts > 0].clip(max=100))
        return codes, all(-7 < float(code) < 0 for code in codes)
    usual = [float(level) for level in levels if level not in odd]
    thins_out = len(usual) > 3 and counts[levels.index(max(usual))] < 10
    return odd, thins_out and all(0 < float(level) < 10 for level in odd)


def check_levels(column: Column, role: str, refuse: bool, notes: list[Note], *, of_results: bool = True) -> None:
    """Warn of the odd levels of a discrete column, or refuse them."""
    odd, may_be_real = _odd_levels(column, of_results)
    if not odd:
        return
    usual = [level for level in column.levels or () if level not in odd]
    remedy = "make the column an ordered category" if column.numeric else "code the column as numbers"
    text = (
        f"{role} {column.name!r} has {listing(odd)} beside {listing(usual)}, which looks like a code for a missing "
        f"answer{'' if column.numeric else ', or a slip'}. Set such values to NaN. If they are real, {remedy}."
    )
    if refuse and not may_be_real:
        raise ProxyCIError(text)
    notes.append(Note.warning(InputWarning, text))


def _warn_of_numbers(role: str, name: str, codes: Sequence[Level], notes: list[Note]) -> None:
    text = (
        f"{role} {name!r} has {listing(codes)}, far from its other values, which looks like a code for a "
        "missing answer. It is used as a number. If it is a code, set it to NaN."
    )
    notes.append(Note.warning(InputWarning, text))


def check_numbers(column: Column, role: str, notes: list[Note]) -> None:
    """Warn of codes among the values of a continuous column."""
    if codes := outlying_codes(column.floats(), column.counts):
        _warn_of_numbers(role, column.name, codes, notes)


def _covariate_codes(column: Column) -> list[Level]:
    """Find the codes in a covariate that is used as a number."""
    if (values := column.floats()).ndim > 1 or ((values == 0) | (values == 1)).all():
        return []
    if (codes := outlying_codes(values, column.counts)) or (coded := column.discrete(FEW_VALUES)) is None:
        return codes
    odd, may_be_real = _odd_levels(coded)
    return [] if may_be_real and odd != [-1] else [level for level in odd if _CODE.fullmatch(str(level))]


def check_covariate(column: Column, terms: Sequence[str], notes: list[Note]) -> None:
    """Warn of codes in a covariate that these terms use as a number, and remark on those that become levels."""
    if not column.numeric:
        if len(column.levels or ()) <= 100 and (odd := [w for w in column.levels or () if is_non_answer(str(w))]):
            notes.append(Note(f"In {column.name!r}, {listing(odd)} is a level of its own, not a missing value."))
    elif terms:
        # A term that names a code has dealt with it.
        named = {float(number) for term in terms for number in re.findall(r"(?<![\w.])-?\d+\.?\d*", term)}
        if codes := [code for code in _covariate_codes(column) if code not in named]:
            _warn_of_numbers("The covariate", column.name, codes, notes)
