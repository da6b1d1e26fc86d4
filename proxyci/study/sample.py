"""Weighted rows, as a fold, a bootstrap draw or the whole study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

import numpy as np

from proxyci.numerics.arrays import distinct, effective_size
from proxyci.numerics.types import Array, Rows
from proxyci.study.counts import count, counts_of
from proxyci.study.studies import EffectStudy, S, Study
from proxyci.study.variables import Treatment

E = TypeVar("E", bound=EffectStudy)
S_co = TypeVar("S_co", bound=Study, covariant=True)


@dataclass(frozen=True, eq=False)
class Sample(Generic[S_co]):
    """Rows with their weights, and the options that are given by row.

    Attributes
    ----------
    weights : (n,) array
        Summed over the observations that a row stands for.
    counts : (n,) array or None
        How many equal observations each row stands for.
    given : dict of (..., n) arrays
        By keyword.
    rows : (n,) integer array or None
        In a bootstrap draw, the places of its rows in the whole sample.
    """

    study: S_co
    weights: Array
    counts: Array | None = None
    given: Mapping[str, Array] = field(default_factory=dict)
    rows: Array | None = None

    @staticmethod
    def of(study: S, given: Mapping[str, Array] | None = None) -> Sample[S]:
        """Take all the rows of a study."""
        return Sample(study, study.survey.row_weights(study.n), study.survey.counts, given or {})

    @property
    def treatment(self: Sample[EffectStudy]) -> Treatment:
        """The study's treatment."""
        return self.study.treatment

    @property
    def size(self) -> float:
        """The effective number of observations."""
        return effective_size(self.weights, self.counts)

    def take(self, rows: Rows, weights: Array | None = None) -> Sample[S_co]:
        """Keep some rows, perhaps with new weights."""
        return Sample(
            self.study.take(rows),
            self.weights[rows] if weights is None else weights,
            counts_of(self.counts, rows),
            {keyword: values[..., rows] for keyword, values in self.given.items()},
        )

    def count(self, mask: Array) -> int:
        """Count the observations behind a mask."""
        return count(mask, self.counts)

    def collapsed(self) -> tuple[Sample[S_co], Array | slice]:
        """Let one row stand for all that equal it, if that halves the work. Also give each row's new place."""
        study, lines = self.study, [line for values in self.given.values() for line in np.atleast_2d(values)]
        most = (study.n if self.counts is None else int(self.counts.sum())) // 2
        if not study.mergeable or (found := distinct([*study.columns(), *lines], study.n, min(most, study.n))) is None:
            return self, slice(None)
        first, place = found
        counts = np.bincount(place, self.counts).astype(np.int64)
        return replace(self.take(first, np.bincount(place, self.weights)), counts=counts), place
