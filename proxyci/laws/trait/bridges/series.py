"""What a trait's bridge gives. A *series* is one function of u, and T counts them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

from proxyci.exceptions import Note
from proxyci.laws.trait import TraitLikelihood
from proxyci.numerics.types import Array

L = TypeVar("L", bound=TraitLikelihood)


@dataclass(frozen=True, eq=False)
class Slopes:
    """The slopes of each arm's β in each row's m under that arm, and in its ω. Both are (arms, d, n)."""

    means: Array
    omega: Array


class Bridge(ABC, Generic[L]):
    """Its few constants are fitted once, to all rows. They multiply residuals, so their own error hardly counts."""

    @abstractmethod
    def values(self, likelihood: L, theta: Array) -> tuple[Array, Array]:
        """Return m, (arms, T, n), and ω, (T, n), in a likelihood's rows."""

    @abstractmethod
    def slope(self, likelihood: L, theta: Array, slopes: Slopes) -> Array:
        """Return the slope of β in θ, (arms, T, d, D)."""

    def notes(self) -> list[Note]:
        """Warn of rows that it serves poorly."""
        return []
