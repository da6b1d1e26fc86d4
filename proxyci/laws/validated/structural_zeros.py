"""The proxies' results at which nobody is checked, as when only those who screen positive are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from proxyci.laws.validated.columns import Layout
from proxyci.numerics.arrays import groups
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample

_EXPECTED = 10.0
"""With this many checks expected, none at all is a rule and no accident."""


@dataclass(frozen=True)
class Cell:
    """Rows with some ``levels`` of some parts, in one arm or in all. ``high`` says if they lie above the checked."""

    arm: int | None
    levels: dict[int, int]
    high: bool = False

    def holds(self, arm: Array, codes: Array) -> Array:
        """Return the mask of its rows."""
        inside = np.all([arm >= 0, *(codes[k] == level for k, level in self.levels.items())], axis=0)
        return inside if self.arm is None else inside & (arm == self.arm)

    def words(self, study: HiddenStudy, layout: Layout) -> str:
        """Describe its rows."""
        pairs, treatment = layout.pairs(study), study.treatment
        parts = [pairs[k][0].words(pairs[k][1], level) for k, level in self.levels.items()]
        return " and ".join(parts + ([] if self.arm is None else [f"{treatment.name} = {treatment.levels[self.arm]}"]))


def _candidates(layout: Layout, arms: int) -> Iterator[tuple[Cell, list[Cell]]]:
    """Give the cells, widest first, each with the wider sets whose rates it might share."""
    widths = [part.width for part in layout.parts]
    for arm in (None, *range(arms)):
        for k, width in enumerate(widths):
            for level in range(width * (width > 1)):
                yield Cell(arm, {k: level}), [Cell(arm, {}), *([] if arm is None else [Cell(None, {k: level})])]
        for pattern in layout.patterns.T[np.less(layout.patterns.T, widths).all(axis=1) & (len(widths) > 1)]:
            levels = dict(enumerate(pattern.tolist()))
            margins = [Cell(arm, {k: level}) for k, level in levels.items()]
            yield Cell(arm, levels), margins + ([] if arm is None else [Cell(None, levels)])


def find_structural_zeros(sample: Sample[HiddenStudy], layout: Layout, marked: Array) -> tuple[Cell, ...]:
    """Find the cells that have no marked row, though like rows would give them many."""
    study, codes = sample.study, layout.codes(sample.study)
    first, kind = groups([study.treatment.arm, *codes], study.n)
    mass = np.ones(study.n) if sample.counts is None else sample.counts
    total, hits = np.bincount(kind, mass), np.bincount(kind, mass * marked)
    if hits.all():
        return ()
    arm, codes = study.treatment.arm[first], codes[:, first]
    score = np.bincount(kind, mass * sum(part.score(variable) for part, variable in layout.pairs(study))) / total
    left, found = np.ones(len(first), dtype=bool), []

    def rows(cell: Cell) -> Array:
        return left & cell.holds(arm, codes)

    for cell, wider in _candidates(layout, len(study.treatment.levels)):
        if not (own := rows(cell)).any() or hits[own].any():
            continue
        if total[own].sum() * min(hits[rows(other)].sum() / total[rows(other)].sum() for other in wider) >= _EXPECTED:
            above = np.average(score[own], weights=total[own]) > np.average(score, weights=hits)
            found.append(Cell(cell.arm, cell.levels, bool(above) == (study.anchor.sign > 0)))
            left &= ~own
    return tuple(found)
