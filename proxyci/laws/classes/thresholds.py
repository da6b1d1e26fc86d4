"""The values of a marker at which other tests are ordered.

A gap that depends on where a marker lies within its bin is no longer at random given the bin, so these values
become edges. They are the steps of a shallow regression tree for each gap, on the other proxies' own values.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxyci.numerics.arrays import PRECISE_ROWS, members, subsample
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_DEPTH, _MOST = 4, 4
_CRITICAL = 25.0
"""The χ² of a step that chance would not give, wherever it was sought."""
_LEAST_STEP = 0.15
_FEWEST = 10
"""The observations that a step needs on each side, and of each kind."""


def find_thresholds(study: ClassStudy, weights: Array, counts: Array | None) -> list[tuple[Array, ...]]:
    """Return the thresholds of each part of each proxy, the clearest first. The weights sum to the effective size."""
    parts = [part for proxy in study.proxies for part in proxy.parts]
    found: list[list[tuple[float, float]]] = [[] for _ in parts]
    gaps = [~part.observed for part in parts] if any(part.levels is None for part in parts) else []
    if any(gap.any() for gap in gaps):
        values, grouping = np.array([part.numbers() for part in parts]), study.grouping
        counts = np.ones(study.n, dtype=int) if counts is None else counts
        for rows in members(grouping.index, len(grouping)):
            # A first look at some of the rows spares the search where nothing decides the gaps.
            some = rows[subsample(weights[rows], PRECISE_ROWS // 2)[0]]
            for target, gap in enumerate(gaps):
                tree = _GapTree(values, target, gap, weights, counts)
                for step in tree.steps(rows, _DEPTH) if tree.best(some).statistic > _CRITICAL else ():
                    found[step.part].append((step.statistic * step.height**4, step.value))
    cuts = (np.array([value for _, value in sorted(own, reverse=True)[:_MOST]]) for own in found)
    return [tuple(next(cuts) for _ in proxy.parts) for proxy in study.proxies]


class _Split(NamedTuple):
    """A step in the share of gaps: its χ², and the part and the value at which it lies."""

    statistic: float = 0.0
    part: int = 0
    value: float = 0.0
    height: float = 0.0


@dataclass(frozen=True, eq=False)
class _GapTree:
    """The regression tree for the ``gap`` in the ``target`` part, on the (parts, n) ``values`` of the others."""

    values: Array
    target: int
    gap: Array
    weights: Array
    counts: Array

    def steps(self, rows: Array, depth: int) -> Iterator[_Split]:
        """Give the high steps among the tree's splits."""
        if (split := self.best(rows)).statistic > _CRITICAL:
            if split.height > _LEAST_STEP:
                yield split
            values = self.values[split.part, rows]
            for side in (values <= split.value, values > split.value) if depth > 1 else ():
                yield from self.steps(rows[side], depth - 1)

    def best(self, rows: Array) -> _Split:
        """Return the split of the largest χ²."""
        if np.bincount(self.gap[rows], self.counts[rows], 2).min() < _FEWEST:
            return _Split()
        return max([_Split(), *(self._best_on(k, rows) for k in range(len(self.values)) if k != self.target)])

    def _best_on(self, k: int, rows: Array) -> _Split:
        rows = rows[~np.isnan(self.values[k, rows])]
        rows = rows[np.argsort(self.values[k, rows])]
        x, weights, below = self.values[k, rows], self.weights[rows], np.cumsum(self.counts[rows])
        mass, lacking, ends = np.cumsum(weights), np.cumsum(weights * self.gap[rows]), np.flatnonzero(x[1:] > x[:-1])
        ends = ends[(below[ends] >= _FEWEST) & (below[ends] <= below[-1:] - _FEWEST)]
        if not len(ends) or not 0 < lacking[-1] < mass[-1]:
            return _Split()
        share, left, right = lacking[-1] / mass[-1], mass[ends], mass[-1] - mass[ends]
        heights = lacking[ends] / left - (lacking[-1] - lacking[ends]) / right
        statistics = heights**2 / (share * (1 - share) * (1 / left + 1 / right))
        i = statistics.argmax()
        return _Split(float(statistics[i]), k, float(x[ends[i]] / 2 + x[ends[i] + 1] / 2), float(abs(heights[i])))
