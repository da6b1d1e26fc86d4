"""What every bridge starts from, and the groups of rows that can share one solution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxyci._arrays import distinct, groups, members
from proxyci._typing import Array
from proxyci.bridge.bases import Basis
from proxyci.latent import Likelihood
from proxyci.latent.families import Family

Bridge = Callable[[Array], Array]
"""Takes the law's parameters to ω, (R, n), which is NaN in a row that has no bridge.

Every discrete choice is made beforehand, so that the function is smooth and can be differenced.
"""

FLOOR = 1e-10
"""The least probability of a level, so that a bridge is defined in every cell."""
_CONTEXTS = 32
_REFERENCE_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Problem:
    """The rows that need ω.

    Attributes
    ----------
    theta : (R, D) array
        The fitted parameters.
    arm : (n,) integer array
    shares : (arms, R) array
        The class shares for which a bridge is tuned. They set its variance, never its validity.
    names : tuple of str
    bases : tuple of Basis
        Each proxy's, for the paper's weights.
    size : float
        The number of rows in the whole study.
    """

    likelihood: Likelihood
    theta: Array
    arm: Array
    shares: Array
    names: tuple[str, ...]
    bases: tuple[Basis, ...] = ()
    size: float = np.inf

    @cached_property
    def observed(self) -> Array:
        """The (K, n) mask of the proxies that each row has."""
        return np.array([family.observed for family in self.likelihood.families])

    def split(self, *, by_pattern: bool, every_context: bool = False) -> list[Array]:
        """Group the rows by arm and support, and by measurement covariates if they take few values."""
        likelihood, n = self.likelihood, self.likelihood.n
        columns = [self.arm, *(() if likelihood.allowed is None else likelihood.allowed)]
        columns += [seen for seen in self.observed if by_pattern and not seen.all()]
        contexts = [column for family in likelihood.families for column in family.context]
        found = distinct(contexts, n, None if every_context else _CONTEXTS) if contexts else None
        first, group = groups(columns if found is None else [*columns, found[1]], n)
        return members(group, len(first))


class Group:
    """Some proxies of rows that share an arm and a support. Tables here are (L, classes)."""

    def __init__(self, problem: Problem, rows: Array, proxies: Sequence[int]) -> None:
        likelihood = problem.likelihood
        self.rows, self.blocks = rows, [likelihood.blocks[k] for k in proxies]
        allowed = likelihood.allowed
        self.classes = np.arange(likelihood.n_classes) if allowed is None else np.flatnonzero(allowed[:, rows[0]])
        shares = problem.shares[problem.arm[rows[0]], self.classes]
        self.shares = shares / shares.sum()
        self.families = [likelihood.families[k] for k in proxies]
        self.codes = [family.codes[rows] for family in self.families]
        self.varies = [any(np.ptp(c[rows]) > 1e-12 for c in family.context) for family in self.families]
        self._last: dict[int, tuple[bytes, Array]] = {}
        spread = rows[:: max(1, len(rows) // _REFERENCE_ROWS)]
        self._typical = [
            family.take(spread if varies else rows[:1])
            for family, varies in zip(self.families, self.varies, strict=True)
        ]

    def _tables(self, family: Family, theta: Array) -> Array:
        tables = np.maximum(family.tables(theta)[self.classes], FLOOR)
        return (tables / tables.sum(axis=1, keepdims=True)).transpose(1, 0, 2)

    def reference(self, theta: Array) -> list[Array]:
        """Return each proxy's table, averaged over the rows where it varies."""
        # A sandwich moves one parameter at a time, which leaves all tables but one as they were.
        for i, (family, block) in enumerate(zip(self._typical, self.blocks, strict=True)):
            key = theta[:, block].tobytes()
            if i not in self._last or self._last[i][0] != key:
                self._last[i] = key, self._tables(family, theta[:, block]).mean(axis=2)
        return [table for _, table in self._last.values()]

    def by_row(self, theta: Array, i: int, rows: Array) -> Array:
        """Return the i-th proxy's table in some of the group's rows, (L, classes, rows or 1)."""
        family = self.families[i].take(self.rows[rows]) if self.varies[i] else self._typical[i]
        return self._tables(family, theta[:, self.blocks[i]])

    def store(self, omega: Array, values: Array) -> None:
        """Write the group's (classes, rows) values into ω, with zero for a class it cannot have."""
        place = dict(zip(self.classes.tolist(), values, strict=True))
        for j, line in enumerate(omega):
            line[self.rows] = place.get(j, 0.0)
