"""What an estimate asks of a law of the outcome. Nothing else in this package knows which kind of law it has.

T is the number of classes or levels, or of the functions of a continuous outcome whose means are wanted.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic

from proxyci.core.delta import Transformation
from proxyci.estimands.arm_means.solution import Solution
from proxyci.exceptions import Note
from proxyci.numerics.types import Array
from proxyci.study import E, Sample

Listing = tuple[str, tuple[tuple[str, ...], ...]]
"""A table's title and its lines, the first of which is the header."""


@dataclass(frozen=True, eq=False)
class Term:
    """What a law's own error adds to an estimate's.

    Attributes
    ----------
    by_row : (P, n) array
        Its part of the influence values.
    outside : (P, P) array or zero
        The covariance that comes from other samples than these rows.
    """

    by_row: Array
    outside: Array | float = 0.0


class Prediction(ABC):
    """A law's m and ω in some rows. Each is computed when it is first asked for."""

    @property
    @abstractmethod
    def means(self) -> Array:
        """The outcome's mean under each arm, (arms, T, n)."""

    @property
    @abstractmethod
    def omega(self) -> Array | None:
        """The outcome's stand-in, (T, n), with NaN in a row that has none. None if the effect is read off m alone."""

    @property
    @abstractmethod
    def targets(self) -> Array | None:
        """The same in the rows that the law was fitted to, for a learner to fit m on."""

    @abstractmethod
    def term(self, solution: Solution, influence: Array, *, stacked: bool) -> Term | None:
        """Return what the law's own error adds to the (P, n) influence values, in the rows that it was fitted to.

        Unless ``stacked``, that is only the part which remains when every model is right.
        """

    @property
    def case_weights(self) -> Array | None:
        """How many rows each row's outcome stands for, (n,), where that is not one throughout."""
        return None

    def notes(self) -> list[Note]:
        """Warn of rows that the law serves poorly."""
        return []


class HiddenLaw(ABC, Generic[E]):
    """A law that is fitted to some rows."""

    @abstractmethod
    def predict(self, sample: Sample[E], propensity: Array) -> Prediction:
        """Evaluate the law in any rows, given their (arms, n) propensities."""

    @abstractmethod
    def refit(self, sample: Sample[E], *, fold: bool) -> HiddenLaw[E]:
        """Fit the law again, to a fold's training rows or to a bootstrap draw."""

    def for_draws(self) -> HiddenLaw[E]:
        """Return the law with whatever its refits to bootstrap draws can share. Each draw gives its ``rows``."""
        return self

    @property
    def transformation(self) -> Transformation | None:
        """What turns the T means into what is reported. Without one, several are the shares of classes."""
        return None

    @property
    def stackable(self) -> bool:
        """Whether it solves estimating equations that a sandwich can stack."""
        return True

    @property
    def needs_sandwich(self) -> bool:
        """Whether these data call for the stacked covariance, where the user has not chosen one."""
        return False

    def results(self, sample: Sample[E]) -> list[tuple[Array, int]]:
        """Return what else may have decided who has ω: each result's level by row, and the level that marks a gap."""
        return []

    def notes(self) -> list[Note]:
        """Return the fit's remarks and warnings."""
        return []

    def unreached(self) -> dict[str, str]:
        """Give each keyword that cannot reach an estimate from this law, with why, and what it does reach."""
        return {}

    def facts(self) -> list[tuple[str, str]]:
        """Return lines for the head of the summary."""
        return []

    def tables(self) -> list[Listing]:
        """Return tables for the summary."""
        return []

    def remarks(self) -> list[str]:
        """Return sentences for the foot of the summary."""
        return []
