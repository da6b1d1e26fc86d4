"""What the core asks of the law of a hidden variable L.

A law gives each row ω, with E(ω_l | L, X) = 1(L = l), and the regression m = E(ω | X). X is every column of the study's
formulas, and its grouping variable. T counts the values of L, or the functions of a continuous L that ω stands for.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

import numpy as np

from proxyci.core.delta import Transformation
from proxyci.core.sandwich import GLMBlock, Slope
from proxyci.exceptions import Note, OverlapWarning
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, Sample, Study
from proxyci.study.studies import S

RARE = 0.05
"""The probability of being observed under which a row's weight is warned of."""
_IDENTITY = Transformation(lambda beta, marginal: beta, reads_marginal=False)

Listing = tuple[str, tuple[tuple[str, ...], ...]]
"""A table's title and its lines, the first of which is the header."""


@dataclass(frozen=True, eq=False)
class Loadings:
    """How an estimate depends on a law: in each group g, through the (T, d) sums of ω and of m with these weights.

    Attributes
    ----------
    of_omega : callable
        Gives the (d, n) weights of ω. A row's enters the sums of its own group.
    means : callable or None
        Gives the (d, n) weights, in group g's sums, of m with every row set to g. None if the law's m is not used.
    """

    of_omega: Callable[[], Array]
    means: Callable[[int], Array] | None = None

    @classmethod
    def of_rows(cls, lines: Array, group: Array | None = None) -> Loadings:
        """Give (d, n) weights to ω. Where m stands in for it, give them to m in each row's own ``group``."""
        if group is None:
            return cls(lambda: lines)
        return cls(lambda: np.zeros(lines.shape), lambda own: lines * (group == own))

    @cached_property
    def omega(self) -> Array:
        """The weights of ω, which a law without a term in the sandwich never asks for."""
        return self.of_omega()

    def by_group(self, study: Study) -> Array:
        """Return the weights of ω in each group's sums, (groups, d, n)."""
        return study.grouping.indicators()[:, None] * self.omega


class Prediction(ABC):
    """A law's m and ω in some rows. Each is computed when it is first asked for."""

    @property
    @abstractmethod
    def means(self) -> Array:
        """m, with every row set to each group in turn: (groups, T, n)."""

    @property
    @abstractmethod
    def omega(self) -> Array | None:
        """ω, (T, n), with NaN in a row that has none. None if the estimate is to be read off m alone."""

    @property
    @abstractmethod
    def targets(self) -> Array | None:
        """The same in the rows that the law was fitted to, for a learner to fit m on."""

    @abstractmethod
    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterable[Slope]:
        """Give each of the law's blocks, with the (groups, T, d, D) slope of the sums in it.

        The rows are those that the law was fitted to. Unless ``stacked``, slopes that vanish when every model is right
        are left out.
        """

    def missingness_term(self, influence: Array) -> Array | float:
        """Return what a fitted model of the proxies' missingness adds to stacked (P, n) influence values."""
        return 0.0

    @property
    def case_weights(self) -> Array | None:
        """How many rows each row's ω stands for, (n,), where that is not one throughout."""
        return None

    def notes(self) -> list[Note]:
        """Warn of rows that the law serves poorly."""
        return []


@dataclass(frozen=True, eq=False)
class Response:
    """Which rows have ω, each row's fitted probability of that, and the logit that gives it."""

    observed: Array
    probability: Array
    block: GLMBlock

    @cached_property
    def weights(self) -> Array:
        """The inverse probability weights, (n,)."""
        return self.observed / self.probability

    def slope(self, weighted: Array) -> Slope:
        """Return the slope of the sums of (P, n) terms, each of which is in proportion to its row's weight."""
        return self.block, -(weighted * (1 - self.probability)) @ self.block.x.T

    def notes(self, sample: Sample[Study]) -> list[Note]:
        """Warn where hardly any row has ω."""
        if not (rare := self.probability < RARE).any():
            return []
        text = (
            f"{sample.count(rare):,} rows have a chance below {RARE} of having Ω (the least is "
            f"{self.probability.min():.2g}), so their outcome rests on a few heavy weights or on the outcome model. "
            "Restrict the population."
        )
        return [Note.warning(OverlapWarning, text)]


class HiddenLaw(ABC, Generic[S]):
    """A law that is fitted to some rows."""

    @abstractmethod
    def predict(self, sample: Sample[S], importance: Array | None = None) -> Prediction:
        """Evaluate the law in any rows.

        ``importance``, (groups, n), is how much each row would weigh in the estimate's variance, were it in each group.
        It may set the variance of ω, and never its mean. By default a row weighs in its own group alone.
        """

    @abstractmethod
    def refit(self, sample: Sample[S], *, fold: bool) -> HiddenLaw[S]:
        """Fit the law again, to a fold's training rows or to a bootstrap draw."""

    def for_draws(self) -> HiddenLaw[S]:
        """Return the law with whatever its refits to bootstrap draws can share. Each draw gives its ``rows``."""
        return self

    def response(self, sample: Sample[S]) -> Response | None:
        """Model which rows have ω, unless all do."""
        return None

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

    def notes(self) -> list[Note]:
        """Return the fit's remarks and warnings."""
        return []

    def unreached(self) -> dict[str, str]:
        """Give each keyword that cannot reach an estimate from this law, with why, and what it does reach."""
        return {}

    def facts(self) -> list[tuple[str, str]]:
        """Return lines for the head of the summary."""
        return []

    def remarks(self) -> list[str]:
        """Return sentences for the foot of the summary."""
        return []


def subgroup_points(study: Study) -> Array:
    """Return the modifiers' rows of the subgroups, if each has a coefficient of its own. Otherwise there is one."""
    modifiers = study.modifiers
    return modifiers.points if modifiers and modifiers.saturated else np.ones((1, 1))


def subgroup_index(study: Study) -> Array:
    """Return each row's position among those subgroups."""
    modifiers = study.modifiers
    return modifiers.subgroup() if modifiers and modifiers.saturated else np.zeros(study.n, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Exceedance:
    """The probabilities of exceeding (groups, subgroups, m) cuts, in the law's own units.

    For a variable without units, its first two moments come first, so that the transformation can standardise it.
    """

    cuts: Array
    transformation: Transformation = _IDENTITY


class ContinuousLaw(HiddenLaw[ClassStudy]):
    """The law of a continuous variable. By itself it gives ω for the mean."""

    @abstractmethod
    def for_tails(self) -> ContinuousLaw:
        """Return the law that serves for the tails."""

    @abstractmethod
    def about(self, exceedance: Exceedance) -> ContinuousLaw:
        """Return that law, with ω for some tails."""

    @abstractmethod
    def typical(self) -> tuple[Array, Array | None]:
        """Return values, in the law's own units, that are spread about as the variable is, and any counts of them."""

    def standard(self, marginal: Array) -> tuple[float, float]:
        """Return the centre and the scale that standardise the variable, given the (groups, T) marginal means."""
        return 0.0, 1.0
