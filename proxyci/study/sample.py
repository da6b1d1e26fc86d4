"""Weighted rows, as a fold, a bootstrap draw or the whole study."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from proxyci.numerics.arrays import effective_size
from proxyci.numerics.types import Array, Rows
from proxyci.study.studies import EffectStudy
from proxyci.study.variables import Treatment

E = TypeVar("E", bound=EffectStudy)
E_co = TypeVar("E_co", bound=EffectStudy, covariant=True)


@dataclass(frozen=True, eq=False)
class Sample(Generic[E_co]):
    """Rows with their weights, and the options that are given by row.

    Attributes
    ----------
    counts : (n,) array or None
        How many equal rows of the study each row stands for.
    treatment_whitener : (p, p) array
        That of all rows, so that a column which a fold lacks stays bounded.
    rows : (n,) integer array or None
        In a bootstrap draw, the places of its rows in the whole sample.
    """

    study: E_co
    weights: Array
    treatment_whitener: Array
    counts: Array | None = None
    folds: Array | None = None
    propensity: Array | None = None
    omega: Array | None = None
    rows: Array | None = None

    @property
    def treatment(self) -> Treatment:
        """The study's treatment."""
        return self.study.treatment

    @property
    def size(self) -> float:
        """The effective number of rows."""
        return effective_size(self.weights, self.counts)

    def take(self, rows: Rows, weights: Array | None = None) -> Sample[E_co]:
        """Keep some rows, perhaps with new weights."""
        given = {name: getattr(self, name) for name in ("counts", "folds", "propensity", "omega")}
        cut = {name: values[..., rows] for name, values in given.items() if values is not None}
        weights = self.weights[rows] if weights is None else weights
        return replace(self, study=self.study.take(rows), weights=weights, **cut, rows=None)

    def count(self, mask: Array) -> int:
        """Count the study's rows behind a mask."""
        return int(mask.sum() if self.counts is None else self.counts[mask].sum())
