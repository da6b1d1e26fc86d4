"""From a trait's law to m and ω, for the means of T *targets*: functions of u, such as u, u² or an exceedance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from proxyci.core.law import Loadings
from proxyci.exceptions import Note
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.numerics.arrays import Array, one_hot
from proxyci.study import ClassStudy

L = TypeVar("L", bound=TraitLikelihood)


class TraitBridge(ABC, Generic[L]):
    """Its few constants are fitted once, to all rows. They multiply residuals, so their error is of second order."""

    @abstractmethod
    def values(self, likelihood: L, theta: Array) -> tuple[Array, Array]:
        """Return m, (groups, T, n), and ω, (T, n), in a likelihood's rows."""

    @abstractmethod
    def slope(self, likelihood: L, theta: Array, sums: Loadings) -> Array:
        """Return the derivative in θ of each group's weighted sums of m and ω, (groups, T, d, D)."""

    def notes(self) -> list[Note]:
        """Warn of rows that it serves poorly."""
        return []


@dataclass(frozen=True, eq=False)
class StackedBridge(TraitBridge[L]):
    """The targets of several bridges, one after the other."""

    parts: Sequence[TraitBridge[L]]

    def values(self, likelihood: L, theta: Array) -> tuple[Array, Array]:
        means, omega = zip(*(part.values(likelihood, theta) for part in self.parts), strict=True)
        return np.concatenate(means, axis=1), np.concatenate(omega)

    def slope(self, likelihood: L, theta: Array, sums: Loadings) -> Array:
        return np.concatenate([part.slope(likelihood, theta, sums) for part in self.parts], axis=1)

    def notes(self) -> list[Note]:
        return [note for part in self.parts for note in part.notes()]


def add_by_group(totals: Array, group: Array, weights: Array, values: Array) -> None:
    """Add to (groups, d, m) totals each group's sums of (d, rows) weights times (m, rows) values."""
    totals += (weights * one_hot(group, len(totals))[:, None]) @ values.T


def mean_weights(study: ClassStudy, sums: Loadings) -> Iterator[tuple[int, Array]]:
    """Give each group with the (d, n) weights of m in its sums, if the estimate uses the law's m."""
    if sums.means is not None:
        yield from enumerate(map(sums.means, range(len(study.grouping))))
