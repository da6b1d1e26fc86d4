"""What a family of proxy laws must provide, and the record by which it is known."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Generic, TypeVar

import numpy as np

from proxyci.laws.classes.coding import Coding
from proxyci.numerics.arrays import Array, Rows, one_hot, select
from proxyci.study import FamilySpec, Proxy, project

BARRED = -1e4
"""The logit of a class that a row cannot have. Its exponential is zero, and sums stay finite."""

State = TypeVar("State")
"""What a family computes once for a point, and passes between its own methods."""


def linear_in_probabilities(probabilities: Array, step: Array) -> Array:
    """Turn a step in the logits into a straight line in the probabilities, (..., L).

    Newton's method then lands a nearly empty level on its maximum at once, and not by factors of e.
    """
    change = step - (probabilities * step).sum(axis=-1, keepdims=True)
    return np.log(np.maximum(1 + change, 0.02))


@dataclass(frozen=True, eq=False)
class Family(ABC, Generic[State]):
    """One proxy's rows, and the algebra of its law given the class.

    Each class has its own ``size`` parameters: ``theta`` is (R, size), with a leading axis of starts
    if the family is ``batched``. ``resp`` is (R, n), each row's weight times its posterior. A row
    that lacks the proxy adds nothing to any sum. Every array field has the rows on its last axis.

    Attributes
    ----------
    codes : (n,) integer array
        Each row's level or bin, or L if missing.
    pseudo : (n,) array or None
        The weight of the pseudo-observation that the penalty adds to every class at each row.
    """

    coding: Coding
    codes: Array
    pseudo: Array | None

    discrete: ClassVar[bool] = True
    """Whether the levels are all that a row can show, so that a sum over them is an expectation."""

    @property
    def batched(self) -> bool:
        """Whether ``update`` is a full M step, cheap enough to run on all starts at once."""
        return True

    @property
    def reaches_zero(self) -> bool:
        """Whether its parameters are the logs of probabilities, any of which a fit may put at zero."""
        return False

    @property
    def observed(self) -> Array:
        """The (n,) mask of rows that have the proxy."""
        return self.codes < self.coding.n_levels

    @property
    def seen(self) -> Array:
        """The (n,) mask of rows that have any part of the proxy."""
        return self.observed

    @property
    def digits(self) -> Array:
        """Each part's level or bin, (parts, n). A gap is one more level."""
        coding = self.coding
        if len(coding.widths) == 1:
            return self.codes[None]
        return np.column_stack([coding.digits, coding.widths]).astype(np.int16).take(self.codes, axis=1)

    @property
    def context(self) -> tuple[Array, ...]:
        """The columns, besides the class, that the law depends on."""
        return tuple(self.design)

    @property
    def response(self) -> Array:
        """The column that the density is evaluated at."""
        return self.codes

    @property
    def numbers(self) -> Array:
        """The first part's value in each row, on its own scale. It means nothing at a gap."""
        return self.coding.scores[0].take(self.codes, mode="clip")

    @property
    def cost(self) -> int:
        """The approximate work of one density, in table look-ups."""
        return 1

    def take(self, rows: Rows, pseudo: Array | None = None) -> Family:
        """Keep some rows, and give them new pseudo-observations."""
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "pseudo"}
        cut = {name: select(v, rows) for name, v in values.items() if isinstance(v, np.ndarray)}
        return type(self)(**{**values, **cut}, pseudo=pseudo)

    def with_codes(self, codes: Array) -> Family:
        """Put these rows at other levels, or at L for a gap."""
        return replace(self, codes=codes.astype(np.int16))

    def totals(self, lines: Array) -> Array:
        """Sum (m, n) lines over the rows at each level: (m, L)."""
        codes = self.codes.astype(np.intp)
        return np.array([np.bincount(codes, line, self.coding.n_levels + 1)[:-1] for line in lines])

    def collapsed(self, theta: Array) -> bool:
        """Tell whether the law has collapsed onto a point, where the likelihood has no bound."""
        return False

    def off_boundary(self, theta: Array) -> Array:
        """Lift probabilities off zero, which neither EM nor Newton's method can leave."""
        return theta

    def inside(self, theta: Array) -> Array:
        """Pull a law that has run off to the boundary well inside it, and leave any other as it is."""
        return theta

    def widened(self, theta: Array, amount: float) -> Array:
        """Spread the law a little, so that draws from it reach its rare values."""
        return theta * (1 - amount)

    def move(self, theta: Array, step: Array) -> Array:
        """Follow a path from ``theta`` that starts in the direction of ``step``."""
        return theta + step

    def quadrature(self, theta: Array, part: int = 0, nodes: int = 0) -> tuple[Array, Array]:
        """Return the law as values and their probabilities, both broadcasting to (R, nodes, n or 1)."""
        return self.coding.scores[part][None, :, None], self.tables(theta)

    @property
    def row_names(self) -> tuple[str, ...]:
        """The names of what ``described`` gives."""
        return self.coding.labels

    def described(self, theta: Array) -> Array:
        """Return the law as a reader is shown it, (R, rows, n or 1)."""
        return self.tables(theta)

    def draw(self, theta: Array, classes: Array, uniform: Array) -> Family:
        """Replace the observed values by the ``uniform`` quantiles of each row's class."""
        below = np.cumsum(self.tables(theta), axis=1)[:, :-1]
        below = below[classes, :, np.arange(len(classes)) if below.shape[-1] > 1 else 0]
        codes = (below < uniform[:, None]).sum(axis=1)
        return self.with_codes(np.where(self.observed, codes, self.codes))

    def completed(self, theta: Array) -> Array:
        """Return the probability of each level given the class and what the row shows, (R or 1, L, n)."""
        levels = one_hot(self.codes, self.coding.n_levels)[None]
        return levels if self.observed.all() else np.where(self.observed, levels, self.tables(theta))

    def centred(self, theta: Array, score: Array) -> Array:
        """Return the mean of the levels' (L,) ``score`` given what the row shows, less that given the class: (R, n)."""
        return (score.take(self.codes, mode="clip") - score @ self.tables(theta)) * self.observed

    # In one setting of the covariates the law has a few local parameters, such as the levels' logits. Each
    # parameter of the family is the slope of one of those on the constant, or on a column of ``design``.

    @property
    def design(self) -> Array:
        """The (d, n) columns that the local parameters are linear in. d is zero if they are constant."""
        return np.empty((0, len(self.codes)))

    @property
    def layout(self) -> tuple[Array, Array]:
        """For each parameter, its local parameter and its column: 0 for the constant, or from 1 for ``design``."""
        local, column = np.divmod(np.arange(self.size), len(self.design) or 1)
        return local, column + bool(len(self.design))

    def local_scores(self, theta: Array) -> Array:
        """Return each row's score for the local parameters if it were of each class, (R, local, n)."""
        return self.completed(theta) - self.tables(theta)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of parameters of one class, redundant ones included."""

    @abstractmethod
    def state(self, theta: Array) -> State:
        """Compute what the next four methods share."""

    @abstractmethod
    def log_density(self, state: State) -> tuple[Array, Array | float]:
        """Return log p(x | class), (..., R, n), and the penalty, (...)."""

    @abstractmethod
    def gradient(self, state: State, resp: Array) -> Array:
        """Return the gradient of the penalised likelihood, (R, size)."""

    @abstractmethod
    def information(self, state: State, resp: Array) -> Array:
        """Return the information if the classes were seen, (R, size, size)."""

    @abstractmethod
    def scores(self, state: State, j: int) -> Array:
        """Return each row's score if it were of class j, (size, n)."""

    def combined_scores(self, state: State, j: int, matrix: Array) -> Array:
        """Return ``matrix @ scores(state, j)``."""
        return matrix @ self.scores(state, j)

    @abstractmethod
    def update(self, resp: Array) -> Array:
        """Return the parameters that fit ``resp``."""

    def free(self, theta: Array) -> Array:
        """Return the (R, size) mask of the parameters that are not redundant."""
        return np.ones(theta.shape, dtype=bool)

    @abstractmethod
    def tables(self, theta: Array) -> Array:
        """Return P(level | class), (R, L, n), or (R, L, 1) if all rows share it."""


@dataclass(frozen=True, eq=False)
class Density(Family[State]):
    """A law of the values themselves. ``tables`` gives its mass in each bin, and ``described`` its mean and SD."""

    discrete: ClassVar[bool] = False
    shape_name: ClassVar[str]
    """The law's name in a sentence, such as "normal"."""

    @property
    def row_names(self) -> tuple[str, ...]:
        return "mean", "sd"

    @abstractmethod
    def log_density_at(self, theta: Array, values: Array) -> Array:
        """Return each class's log density, up to a constant, at values on the proxy's own scale: (R, *values.shape)."""


@dataclass(frozen=True, kw_only=True)
class Kind(FamilySpec):
    """One value of ``families=``.

    Attributes
    ----------
    build : callable
        Sets up the family in a proxy's rows.
    by_level : callable or None
        Takes what ``described`` gives, (R, rows), to the probability of each level. None if it is that already.
    """

    build: Callable[[Proxy, Coding], Family]
    by_level: Callable[[Array, Coding], Array] | None = None


def whitened(proxy: Proxy, coding: Coding) -> Array | None:
    """Return the measurement design in orthonormal columns, (d, n), if there is one."""
    if proxy.measurement is None or coding.whitener is None:
        return None
    return project(coding.whitener, proxy.measurement)
