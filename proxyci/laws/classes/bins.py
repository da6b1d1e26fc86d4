"""The choice of the proxies' bins.

A gap that depends on where a marker lies within its bin is no longer at random given the bin. So the thresholds at
which other tests are ordered become edges. They are the steps of a shallow regression tree for each gap, on the other
proxies' own values.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from proxyci.laws.classes.coding import MAX_BINS, Coder, Coding, Trend, number_of_bins, pilot_bins, with_measurement
from proxyci.laws.classes.families import Tabular
from proxyci.laws.classes.law import allowed_classes
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.numerics.arrays import PRECISE_ROWS, Array, members, subsample
from proxyci.study import ClassStudy

RARE = 0.1
"""The share under which a class is rare."""
_OWN, _EVEN = 3.0, 0.1
"""With a rare class, the most pseudo-observations that follow it, and those that keep every level off zero."""
_DEPTH, _MOST = 4, 4
_CRITICAL = 25.0
"""The χ² of a step that chance would not give, wherever it was sought."""
_LEAST_STEP = 0.15
_FEWEST = 10
"""The observations that a step needs on each side, and of each kind."""


class Bins:
    """Holds each proxy's coder and present coding.

    ``asked`` is the user's number of bins. If ``adaptive``, the first codings are the pilot's. If not, they are final,
    and do not depend on the classes.
    """

    def __init__(
        self, study: ClassStudy, weights: Array, size: float, asked: int | None, *, adaptive: bool, counts: Array | None
    ) -> None:
        self.study, self.weights, self.counts, self.size, self.asked = study, weights, counts, size, asked
        self.n_classes, self.adaptive = len(study.support.labels), adaptive
        thresholds = find_thresholds(study, weights * (size / weights.sum()), counts)
        self.coders = [Coder(proxy, None, own, counts) for proxy, own in zip(study.proxies, thresholds, strict=True)]

    def first(self, k: int) -> Coding:
        """Cut proxy k into bins of equal weight."""
        proxy, size, asked = self.study.proxies[k], self.size, self.asked
        count = pilot_bins(proxy, size, self.n_classes) if self.adaptive else asked or number_of_bins(proxy, size, 3)
        return with_measurement(self.coders[k].even(self.weights, size, count), proxy, size, self.counts)

    @cached_property
    def codings(self) -> list[Coding]:
        """The present ones."""
        return [self.first(k) for k in range(len(self.coders))]

    def detrend(self, k: int, trend: Trend) -> None:
        """Take a trend out of proxy k, and give it the pilot's bins again."""
        proxy = self.study.proxies[k]
        self.coders[k] = Coder(proxy, trend, counts=self.counts)
        self._recode(k, self.coders[k].even(self.weights, self.size, pilot_bins(proxy, self.size, self.n_classes)))

    def balance(self, posterior: Array, *, binned: bool) -> None:
        """Cut the binned proxies, or else the continuous ones, at the quantiles of equally weighted classes."""
        mass = self._mass(posterior)
        for k, proxy in enumerate(self.study.proxies):
            if proxy.family.numeric and proxy.family.binned == binned:
                count = self.asked or number_of_bins(proxy, self.size, self.n_classes)
                self._recode(k, self.coders[k].fine(mass, count))

    def trial(self, posterior: Array, fewer: int = 0) -> list[Coding]:
        """Return codings with the pilot's number of bins or ``fewer``, and pseudo-observations, for a rare class."""
        mass, counts = self._mass(posterior), (pilot_bins(c.proxy, self.size, self.n_classes) for c in self.coders)
        codings = [coder.fine(mass, max(count - fewer, 3)) for coder, count in zip(self.coders, counts, strict=True)]
        return [self._following(k, coding, posterior, _OWN) for k, coding in enumerate(codings)]

    def follow_rare(self, posterior: Array, weight: float) -> None:
        """Move the pseudo-observations of the present codings to the bins that mark a rare class.

        They also shrink a class whose markers really do overlap the rest, so they are scaled by ``weight``, 0 to 1.
        """
        self.codings = [self._following(k, coding, posterior, _OWN * weight) for k, coding in enumerate(self.codings)]

    def ranks(self) -> list[Coding]:
        """Return codings whose levels stand for each single marker's normal scores."""
        return [
            coder.even(self.weights, self.size, MAX_BINS) if len(coder.proxy.parts) == 1 else coding
            for coder, coding in zip(self.coders, self.codings, strict=True)
        ]

    def plain(self, codings: list[Coding]) -> Likelihood:
        """Return the likelihood of plain tables given the group alone, under which rows merge into a few cells."""
        study, x = self.study, self.study.grouping.indicators()
        tables = tuple(Tabular(c, c.codes(proxy), None) for c, proxy in zip(codings, study.proxies, strict=True))
        return Likelihood(x, tables, self.weights, self.n_classes, allowed_classes(study))

    def _mass(self, posterior: Array) -> Array:
        return self.weights * ((1 / np.maximum(posterior @ self.weights, 1e-9)) @ posterior)

    def _following(self, k: int, coding: Coding, posterior: Array, count: float) -> Coding:
        """Spread pseudo-observations as a rare class's excess over all rows, whose shape no admixture changes."""
        proxy, levels, mass = self.study.proxies[k], coding.n_levels, posterior * self.weights
        if not proxy.family.binned:
            return coding
        counts = Tabular(coding, coding.codes(proxy), None).totals(mass) + 1e-12
        rare = counts[mass.sum(axis=1) < RARE * mass.sum()]
        excess = np.maximum(rare / rare.sum(axis=1, keepdims=True) - counts.sum(axis=0) / counts.sum(), 0.0).sum(axis=0)
        if not excess.sum() > 1e-9:
            return coding
        return replace(coding, spread=count * excess / excess.sum() + _EVEN / levels)

    def _recode(self, k: int, coding: Coding) -> None:
        old = self.codings[k]
        self.codings[k] = replace(coding, whitener=old.whitener, strata=old.strata, stiffness=old.stiffness)


def find_thresholds(study: ClassStudy, weights: Array, counts: Array | None) -> list[tuple[Array, ...]]:
    """Return the thresholds of each part of each proxy, the clearest first. The weights sum to the effective size."""
    parts = [part for proxy in study.proxies for part in proxy.parts]
    found: list[list[tuple[float, float]]] = [[] for _ in parts]
    numeric = any(part.levels is None for part in parts)
    if numeric and (targets := [k for k, part in enumerate(parts) if not part.observed.all()]):
        counts, grouping = np.ones(study.n, dtype=int) if counts is None else counts, study.grouping
        trees = _GapTrees(np.array([part.numbers() for part in parts]), weights, counts)
        for rows in members(grouping.index, len(grouping)):
            # A first look at some of the rows spares the search where nothing decides the gaps.
            some = rows[subsample(weights[rows], PRECISE_ROWS // 2)[0]]
            for target, split in zip(targets, trees.best(some, targets), strict=True):
                for step in trees.steps(rows, target, _DEPTH) if split.statistic > _CRITICAL else ():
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
class _GapTrees:
    """The regression trees for the gaps in each part, on the others. ``values`` is (parts, n), with NaN at a gap."""

    values: Array
    weights: Array
    counts: Array

    def steps(self, rows: Array, target: int, depth: int) -> Iterator[_Split]:
        """Give the high steps among the splits of one part's tree."""
        if (split := self.best(rows, [target])[0]).statistic > _CRITICAL:
            if split.height > _LEAST_STEP:
                yield split
            values = self.values[split.part, rows]
            for side in (values <= split.value, values > split.value) if depth > 1 else ():
                yield from self.steps(rows[side], target, depth - 1)

    def best(self, rows: Array, targets: list[int]) -> list[_Split]:
        """Return the split of the largest χ² for the gaps in each of some parts."""
        gaps, counts = np.isnan(self.values[np.array(targets)[:, None], rows]), self.counts[rows]
        enough = np.minimum(gaps @ counts, ~gaps @ counts) >= _FEWEST
        # Where a part is seen it has no gap, so it never splits its own tree.
        by_part = [self._best_on(k, rows, gaps * enough[:, None]) for k in range(len(self.values))]
        return [max(splits) for splits in zip(*by_part, strict=True)]

    def _best_on(self, k: int, rows: Array, gaps: Array) -> list[_Split]:
        order = np.argsort(values := self.values[k, rows])[: np.count_nonzero(~np.isnan(values))]
        x, weights, below = values[order], self.weights[rows[order]], np.cumsum(self.counts[rows[order]])
        ends = np.flatnonzero((x[1:] > x[:-1]) & (below[:-1] >= _FEWEST) & (below[:-1] <= below[-1:] - _FEWEST))
        if not (len(ends) and gaps.any()):
            return [_Split()] * len(gaps)
        mass, lacking = np.cumsum(weights), np.cumsum(weights * gaps.take(order, axis=1), axis=1)
        share, left, right, before = lacking[:, -1] / mass[-1], mass[ends], mass[-1] - mass[ends], lacking[:, ends]
        heights = before / left - (lacking[:, -1:] - before) / right
        variances = np.where((share > 0) & (share < 1), share * (1 - share), np.inf)
        statistics = heights**2 / (variances[:, None] * (1 / left + 1 / right))
        return [
            _Split(statistics[t, i], k, x[ends[i]] / 2 + x[ends[i] + 1] / 2, abs(heights[t, i]))
            for t, i in enumerate(statistics.argmax(axis=1))
        ]
