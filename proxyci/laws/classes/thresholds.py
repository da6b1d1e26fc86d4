"""The values of a marker at which other tests are ordered.

A gap that depends on where a marker lies within its bin is no longer at random given the bin, so these values
become edges. They are the steps of a shallow regression tree for each gap, on the other proxies' own values.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from proxyci.numerics.arrays import members
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_DEPTH, _FIRST_ROWS = 4, 20_000
_CLEAR = 25.0
"""The χ² of a step that chance would not give, wherever it was sought."""
_JUMP = 0.15
_MOST = 4


def find_thresholds(study: ClassStudy, weights: Array) -> list[tuple[Array, ...]]:
    """Return the thresholds of each part of each proxy, the clearest first. The weights sum to the effective size."""
    parts = [part for proxy in study.proxies for part in proxy.parts]
    found: list[list[tuple[float, float]]] = [[] for _ in parts]
    gaps = [~part.observed for part in parts] if any(part.levels is None for part in parts) else []
    if any(gap.any() for gap in gaps):
        values, grouping = np.array([part.numbers() for part in parts]), study.grouping
        by_group = members(grouping.index, len(grouping))
        for target, gap in enumerate(gaps):
            others = [k for k in range(len(parts)) if k != target]
            for rows in by_group:
                if _best(values, others, gap, weights, rows[:: len(rows) // _FIRST_ROWS + 1])[0] > _CLEAR:
                    for k, value, clarity in _steps(values, others, gap, weights, rows, _DEPTH):
                        found[k].append((clarity, value))
    cuts = (np.array([value for _, value in sorted(own, reverse=True)[:_MOST]]) for own in found)
    return [tuple(next(cuts) for _ in proxy.parts) for proxy in study.proxies]


def _steps(
    values: Array, others: list[int], gap: Array, weights: Array, rows: Array, depth: int
) -> Iterator[tuple[int, float, float]]:
    statistic, k, value, jump = _best(values, others, gap, weights, rows)
    if statistic > _CLEAR:
        if jump > _JUMP:
            yield k, value, statistic * jump**4
        for side in (values[k, rows] <= value, values[k, rows] > value) if depth > 1 else ():
            yield from _steps(values, others, gap, weights, rows[side], depth - 1)


def _best(values: Array, others: list[int], gap: Array, weights: Array, rows: Array) -> tuple[float, int, float, float]:
    """Return the χ² of the clearest step in the share of gaps, its part, its place and its height."""
    best = 0.0, 0, 0.0, 0.0
    if min(gap[rows].sum(), (~gap[rows]).sum()) < 10:
        return best
    for k in others:
        own = rows[~np.isnan(values[k, rows])]
        own = own[np.argsort(values[k, own])]
        x, mass, lacking = values[k, own], np.cumsum(weights[own]), np.cumsum(weights[own] * gap[own])
        ends = np.flatnonzero(x[1:] > x[:-1])
        ends = ends[(ends >= 9) & (ends < len(own) - 10)]
        if not len(ends) or not 0 < lacking[-1] < mass[-1]:
            continue
        share, left, right = lacking[-1] / mass[-1], mass[ends], mass[-1] - mass[ends]
        jumps = lacking[ends] / left - (lacking[-1] - lacking[ends]) / right
        statistics = jumps**2 / (share * (1 - share) * (1 / left + 1 / right))
        i = statistics.argmax()
        best = max(best, (float(statistics[i]), k, float(x[ends[i]] / 2 + x[ends[i] + 1] / 2), float(abs(jumps[i]))))
    return best
