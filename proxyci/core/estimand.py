"""What the core asks of an estimand, and what it gives back. P is the size of the estimand's parameter, β."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from proxyci.core.law import HiddenLaw, Listing, Loadings, Prediction, Response
from proxyci.core.sandwich import Slope
from proxyci.exceptions import Note
from proxyci.numerics.arrays import Array
from proxyci.study import Sample
from proxyci.study.studies import S


@dataclass(frozen=True, eq=False, kw_only=True)
class Nuisances:
    """What an estimand's equation reads in each row, besides the data. An estimand may add fields.

    Arrays have the rows on their last axis, and are put together from the folds. Any other field is then None.

    Attributes
    ----------
    omega : (T, n) array or None
    prediction : Prediction or None
        The law's, from which ω comes.
    """

    omega: Array | None = None
    prediction: Prediction | None = None

    @property
    def importance(self) -> Array | None:
        """As in `HiddenLaw.predict`."""
        return None

    def by_row(self) -> dict[str, Array]:
        """Return the arrays."""
        return {f.name: values for f in fields(self) if isinstance(values := getattr(self, f.name), np.ndarray)}


class Solution(ABC):
    """A solved estimating equation, with the slopes that the sandwich needs.

    Attributes
    ----------
    beta : array
    influence : (P, n) array
        With every nuisance taken as known.
    """

    beta: Array
    influence: Array

    @abstractmethod
    def loadings(self) -> Loadings:
        """Return the sums of ω and m in which β is linear, to first order."""

    @abstractmethod
    def gather(self, slope: Array) -> Array:
        """Take the (groups, T, d, D) slope of those sums to that of β, (P, D)."""

    @abstractmethod
    def weighted(self) -> Array:
        """Return each row's part in β that an inverse probability of response multiplies, (P, n)."""

    def slopes(self) -> Iterable[Slope]:
        """Give the block of each of the estimand's own parametric nuisances, with the (P, D) slope of β in it."""
        return ()

    def through(self, prediction: Prediction, *, stacked: bool) -> list[Slope]:
        """Do the same for the blocks of a law."""
        return [(block, self.gather(slope)) for block, slope in prediction.pullback(self.loadings(), stacked=stacked)]


class Parameters(NamedTuple):
    """The parameters' names, their (p, P) lines on β, and how many of the first are effects."""

    names: list[str]
    matrix: Array
    n_effects: int

    @staticmethod
    def of(names: Sequence[str]) -> Parameters:
        """Report β as it is."""
        return Parameters(list(names), np.eye(len(names)), len(names))


class Linearised(NamedTuple):
    """β and its ω, from one split into folds. A bootstrap draw has no ``errors``.

    They are the (P, n) influence values, and a (P, k) root of the covariance that comes from other studies.
    ``scale_influence`` is as in `Estimate`.
    """

    beta: Array
    omega: Array | None
    errors: tuple[Array, ...] = ()
    scale_influence: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """β, and what was computed on the way. Rows are the study's own, and not collapsed.

    Attributes
    ----------
    beta : array
    covariance : (P, P) array
    df : float
        The design's degrees of freedom, infinite without clusters.
    influence : (P, n) array
    omega : (T, n) array or None
    draws : (n_boot, P) array or None
    n_unbridged : int
        The rows that have no ω.
    facts, remarks : tuple
        What the law adds to the summary.
    tables : tuple
        Only in results that an earlier release saved: their table of the verified rows.
    scale_influence : (n,) array or None
        That of the logarithm of the SD by which a variable without units is divided, where a check needs it apart.
    weight : float or None
        The robust bridge's share of an adaptive estimate.
    """

    beta: Array
    covariance: Array
    df: float
    influence: Array
    omega: Array | None
    draws: Array | None
    n_unbridged: int
    notes: tuple[Note, ...]
    facts: tuple[tuple[str, str], ...] = ()
    remarks: tuple[str, ...] = ()
    tables: tuple[Listing, ...] = ()
    weight: float | None = None
    scale_influence: Array | None = None


N = TypeVar("N", bound=Nuisances)
R = TypeVar("R", bound=Estimate)


@dataclass(frozen=True, eq=False)
class Stack(Generic[S, N]):
    """All that is fitted before β.

    Attributes
    ----------
    place : (study's rows,) integer array or slice
        Each row's place in the sample.
    splits : list
        The nuisances from each split into folds, or from all rows.
    prediction : Prediction
        That of the law of all rows. To first order, the folds' ω moves with the law as its ω does.
    """

    sample: Sample[S]
    place: Array | slice
    law: HiddenLaw[Any]
    splits: list[N]
    prediction: Prediction
    response: Response | None


class Estimand(ABC, Generic[S, N, R]):
    """A full-data estimating equation. Most estimands need only give its φ, as an `Equation`."""

    decisive = slice(None)
    """The entries of β for which the adaptive method chooses its weight."""

    @abstractmethod
    def nuisances(self, train: Sample[S], test: Sample[S], law: HiddenLaw[Any]) -> N:
        """Fit the nuisances to ``train``, as the law was, and evaluate them on ``test``."""

    @abstractmethod
    def solve(self, sample: Sample[S], nuisances: N, response: Response | None) -> Solution:
        """Solve for β."""

    @abstractmethod
    def finish(self, stack: Stack[S, N], estimate: Estimate) -> R:
        """Add to an estimate whatever its intervals and its results need."""

    def reported(
        self, sample: Sample[S], law: HiddenLaw[Any], solve: Callable[[Estimand[S, N, R]], Linearised]
    ) -> Linearised:
        """Return what is reported. ``solve`` solves this estimand, or another with the same nuisances."""
        return solve(self)

    def notes(self, stack: Stack[S, N]) -> list[Note]:
        """Warn of the nuisances, or refuse them."""
        return []

    def for_draws(self, nuisances: N) -> Estimand[S, N, R]:
        """Return the estimand with whatever its refits to bootstrap draws can start from."""
        return self
