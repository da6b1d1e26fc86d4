"""What is known of the hidden outcome from outside the proxies."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from proxyci.numerics.arrays import Array, Rows
from proxyci.study.design import Design
from proxyci.study.variables import Variable


@dataclass(frozen=True)
class Validation:
    """The rows whose outcome was verified.

    Attributes
    ----------
    outcome : Variable
        Its levels are the support's. A continuous outcome has none.
    probability : (n,) array or None
        Each row's verification probability, if it is known.
    model : Design or None
        The user's own model of that probability.
    cluster : (n,) integer array or None
        The survey's clusters, kept by row, since a row's outcome is predicted from other clusters.
    """

    outcome: Variable
    probability: Array | None = None
    model: Design | None = None
    cluster: Array | None = None

    @property
    def verified(self) -> Array:
        """The (n,) mask of the verified rows."""
        return self.outcome.observed

    def columns(self) -> Iterator[Array]:
        """Give every column that tells one row from another."""
        yield from (column for column in (self.outcome.values, self.probability, self.cluster) if column is not None)
        yield from () if self.model is None else self.model.key_columns

    def take(self, rows: Rows) -> Validation:
        """Keep some rows."""
        probability, cluster = (None if values is None else values[rows] for values in (self.probability, self.cluster))
        return Validation(self.outcome.take(rows), probability, self.model and self.model.take(rows), cluster)


@dataclass(frozen=True)
class Accuracy:
    """One statement of how often a binary proxy is right in one of two classes.

    Attributes
    ----------
    proxy : int
    of_class : int
        1 for a sensitivity, and 0 for a specificity.
    level : int
        The proxy's level that is right in that class.
    right, tested : float
        The other study's counts. For a value that is taken as exact, ``right`` is that value and ``tested`` is None.
    group : int or None
        A level of the grouping variable. None if it holds in all.
    """

    proxy: int
    of_class: int
    level: int
    right: float
    tested: float | None = None
    group: int | None = None

    @property
    def measure(self) -> str:
        """The name of what it states."""
        return "sensitivity" if self.of_class else "specificity"

    @property
    def size(self) -> float:
        """The number tested. A perfect record gains half an error, or it would claim to have no variance."""
        return 1.0 if self.tested is None else self.tested + 0.5 * (self.right in (0, self.tested))

    @property
    def share(self) -> float:
        """The probability of being right."""
        return (self.right or 0.5 * (self.tested is not None)) / self.size

    def redrawn(self, rng: np.random.Generator) -> Accuracy:
        """Draw the other study again."""
        return self if self.tested is None else replace(self, right=int(rng.binomial(int(self.tested), self.share)))
