"""The study's rows as each arm's weighted regression sees them, and the few units that weigh much in it.

A unit is a cluster, or a row if there are no clusters. Rows come a chunk at a time, so nothing here
holds an array as long as the data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from proxyci.estimands.arm_means.equation import ArmOptions, inverse_propensity
from proxyci.numerics.arrays import chunks
from proxyci.numerics.types import Array, Rows
from proxyci.study import EffectStudy, Sample


@dataclass(frozen=True, eq=False)
class Batch:
    """Some of the study's rows.

    Attributes
    ----------
    rows, merged : slice or (m,) array
        Their places in the study, and in the sample.
    arm : (m,) array
    sampling : (m,) array
        The sampling weights.
    weight : (m,) array
        v, the sampling weight times g / π.
    """

    rows: Rows
    merged: Rows
    arm: Array
    sampling: Array
    weight: Array


@dataclass(frozen=True, eq=False)
class Frame:
    """A sample, with each row's ``place`` in it. ``propensity`` is None if the estimate does not use it.

    ``case_weights`` is that of `Prediction`.
    """

    sample: Sample[EffectStudy]
    place: Array | slice
    options: ArmOptions
    propensity: Array | None
    case_weights: Array | None = None

    @property
    def n(self) -> int:
        """The number of the study's rows."""
        return self.sample.study.n if isinstance(self.place, slice) else len(self.place)

    @property
    def arms(self) -> int:
        """The number of arms."""
        return len(self.sample.treatment.levels)

    def block(self, rows: Rows) -> Batch:
        """Gather some rows."""
        merged = rows if isinstance(self.place, slice) else self.place[rows]
        arm, weights = self.sample.treatment.arm[merged].astype(np.intp), self.sample.study.survey.weights
        sampling = np.ones(len(arm)) if weights is None else weights[rows]
        if self.propensity is None:
            return Batch(rows, merged, arm, sampling, sampling)
        given = self.propensity[:, merged] if isinstance(merged, slice) else self.propensity.take(merged, axis=1)
        weight = sampling * inverse_propensity(given, arm, self.options)
        return Batch(
            rows, merged, arm, sampling, weight if self.case_weights is None else weight * self.case_weights[merged]
        )

    def blocks(self) -> Iterator[Batch]:
        """Go through all rows."""
        return map(self.block, chunks(self.n))

    def members(self, block: Batch) -> Array:
        """Return the rows' weights in the population of the effect."""
        population = self.options.population
        return block.sampling if population is None else block.sampling * (block.arm == population)


@dataclass(frozen=True, eq=False)
class Units:
    """Chosen units: ``chosen`` holds the numbers of clusters if there are any, and otherwise of rows."""

    frame: Frame
    chosen: Array

    def __len__(self) -> int:
        return len(self.chosen)

    def blocks(self) -> Iterator[tuple[Batch, Array]]:
        """Go through the units' rows, and give each row's position in ``chosen``."""
        cluster = self.frame.sample.study.survey.cluster
        if not len(self):
            return
        if cluster is None:
            yield self.frame.block(self.chosen), np.arange(len(self))
            return
        position = np.full(cluster.max() + 1, -1, dtype=np.int32)
        position[self.chosen] = np.arange(len(self))
        for rows in chunks(self.frame.n):
            unit = position[cluster[rows]].astype(np.intp)
            kept = np.flatnonzero(unit >= 0)
            if len(kept):
                yield self.frame.block(rows if len(kept) == len(unit) else kept + rows.start), unit[kept]

    def totals(self, influence: Array) -> Array:
        """Return each unit's part in the weighted mean of (P, n) influence values, (P, units)."""
        totals = np.zeros((len(influence), len(self)))
        for block, unit in self.blocks():
            for values, total in zip(influence, totals, strict=True):
                total += np.bincount(unit, values[block.rows] * block.sampling, len(self))
        return totals / self.frame.sample.weights.sum()


def heavy_units(frame: Frame, leverage: Callable[[Batch], Array], least: float) -> Units:
    """Choose the units whose rows' leverages add to over ``least``. All add to a constant, so these are few."""
    cluster = frame.sample.study.survey.cluster
    if cluster is None:
        found = [np.flatnonzero(leverage(frame.block(rows)) > least) + rows.start for rows in chunks(frame.n)]
        return Units(frame, np.concatenate(found))
    total = np.zeros(cluster.max() + 1)
    for block in frame.blocks():
        np.add.at(total, cluster[block.rows], leverage(block))
    return Units(frame, np.flatnonzero(total > least))
