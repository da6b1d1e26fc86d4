"""Codes for a missing answer among numbers, found by how they stand apart from the other values."""

from __future__ import annotations

import re

import numpy as np

from proxyci.frames.limits import FEW_VALUES
from proxyci.numerics.types import Array
from proxyci.study.levels import Level, plain

_MOST_CODES = 6
_NEIGHBOURS = 10
_REPEATED = re.compile(r"(6{2,}|7{2,}|8{2,}|9+[5-9])")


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


def _is_spike(codes: Array, rows: Array, rest: Array, counts: Array) -> bool:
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
    # Where every value has many rows, as a site's size does, only a gap after an unbroken run is telling.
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
        if _is_spike(np.array(typed), counts[-k:], points[:-k], counts[:-k]):
            found = list(typed)
    return found


def far_codes(values: Array) -> list[Level]:
    """Find the values at either end of a column that look like codes.

    That is a pile of rows beyond a gap, a negative whole number among values that cannot be negative, or a number
    such as 999 far out. Zero never is, nor a round figure unless it is ten times the rest.
    """
    ends = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if not any(np.isfinite(end) and _typed(end) for end in ends):
        return []
    points, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    with np.errstate(over="ignore"):
        return [
            plain(code) for code in sorted({*_at_end(points[::-1], counts[::-1]), *_at_end(points, counts)}) if code
        ]
