"""What every bridge starts from, and the strata of rows that can share one solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from proxyci.laws.classes import Likelihood
from proxyci.laws.classes.bridges.bases import Basis
from proxyci.laws.classes.bridges.merging import Blocks, plan_blocks
from proxyci.laws.classes.families import Family
from proxyci.numerics.arrays import TYPICAL_ROWS, Array, chunks, distinct, groups, members, subsample

Bridge = Callable[[Array], Array]
"""Takes the law's parameters to ω, (R, n). In a row with gaps it gives the mean of ω given what the row shows.

Every discrete choice is made beforehand, so that the function is smooth and can be differenced.
"""

FLOOR = 1e-10
"""The least probability of a level, so that a bridge is defined in every cell."""
_CONTEXTS = 32
_STEPS, _FARTHEST = {2: 5, 3: 2, 4: 1}, 2.0
"""By the number of classes, the steps to either side in which a prior is rounded, and the log ratio that they span."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The rows that need ω.

    Attributes
    ----------
    theta : (R, D) array
        The fitted parameters.
    group : (n,) integer array
        The level of the grouping variable.
    shares : (groups, R) array
        The class shares for which a bridge is tuned. They set its variance, never its validity.
    names : tuple of str
    bases : tuple of Basis
        Each proxy's, for the paper's weights.
    size : float
        The number of observations in the whole study.
    counts : (n,) array or None
        The observations that each row stands for.
    points : (Likelihood, integer array) or None
        Other rows at which to evaluate the same bridge, and the row whose setting each of them has.
    gaps : bool
        Whether the study has gaps, which make a large table costly.
    own_priors : bool
        Whether a bridge may be tuned for each row's own class probabilities, in place of its group's ``shares``.
    """

    likelihood: Likelihood
    theta: Array
    group: Array
    shares: Array
    names: tuple[str, ...]
    bases: tuple[Basis, ...] = ()
    size: float = np.inf
    counts: Array | None = None
    points: tuple[Likelihood, Array] | None = None
    gaps: bool = False
    own_priors: bool = False
    _blocks: dict[tuple[int, bytes], Blocks] = field(default_factory=dict, repr=False)

    def blocks(self, tables: list[Array], budget: int) -> Blocks:
        """Plan the merging of some tables, once for all the strata and all the points that have them."""
        key = budget, b"".join(table.tobytes() for table in tables)
        if key not in self._blocks:
            self._blocks[key] = plan_blocks(tables, budget)
        return self._blocks[key]

    def by_prior(self) -> Problem:
        """Split the groups by their rows' class probabilities, rounded so that few solutions serve all rows."""
        if not self.own_priors or (steps := _STEPS.get(len(self.theta))) is None:
            return self
        ratios = np.log(np.maximum(self.likelihood.prior(self.theta), FLOOR)) - np.log(self.shares).T[:, self.group]
        keys = np.rint((ratios - ratios.mean(axis=0)) * (steps / _FARTHEST)).clip(-steps, steps)
        first, group = groups([self.group, *keys.astype(np.int8)], len(self.group))
        shares = self.shares[self.group[first]] * np.exp(keys[:, first].T * (_FARTHEST / steps))
        shares = np.maximum(shares / shares.sum(axis=1, keepdims=True), self.shares.min(initial=0.01))
        return replace(self, group=group, shares=shares, own_priors=False)

    def at(self, points: Likelihood, source: Array) -> Problem:
        """Ask for the same bridge in other rows."""
        return replace(self, points=(points, source))

    def by_stratum(self, solver: Callable[[Stratum], Bridge], *, every_context: bool = False) -> Bridge:
        """Make one bridge of the strata's own, each of which gives its (classes, rows) values."""
        solvers = [(stratum, solver(stratum)) for stratum in self._split(every_context=every_context)]

        def bridge(theta: Array) -> Array:
            omega = np.zeros((self.likelihood.n_classes, self.target.n))
            for stratum, solve in solvers:
                for j, line in zip(stratum.classes, solve(theta), strict=True):
                    omega[j][stratum.rows] = line
            return omega

        return bridge

    @property
    def target(self) -> Likelihood:
        """The rows that get ω."""
        return self.likelihood if self.points is None else self.points[0]

    def _split(self, *, every_context: bool) -> list[Stratum]:
        """Stratify the rows by group and support, and by measurement covariates if they take few values."""
        n, contexts, columns = self.likelihood.n, self.likelihood.contexts, [self.group, *self.likelihood.supports]
        found = distinct(contexts, n, None if every_context else _CONTEXTS) if contexts else None
        first, stratum = groups(columns if found is None else [*columns, found[1]], n)
        own = members(stratum, len(first))
        asked = own if self.points is None else members(stratum[self.points[1]], len(first))
        return [Stratum(self, *pair, len(own)) for pair in zip(own, asked, strict=True) if len(pair[1])]


class Stratum:
    """The ``rows`` of the target that share one of ``peers`` solutions, found for the problem's ``own`` rows.

    Tables here are (L, classes).
    """

    def __init__(self, problem: Problem, own: Array, rows: Array, peers: int) -> None:
        counts = np.broadcast_to(1, len(own)) if problem.counts is None else problem.counts[own]
        self.size, self.peers = counts.sum(), peers
        likelihood, self.target, self.rows = problem.likelihood, problem.target, rows
        allowed, self.blocks = likelihood.allowed, likelihood.blocks
        self.classes = np.arange(likelihood.n_classes) if allowed is None else np.flatnonzero(allowed[:, own[0]])
        shares = problem.shares[problem.group[own[0]], self.classes]
        self.shares = shares / shares.sum()
        self.families = self.target.families
        self.codes = [family.codes[rows] for family in self.families]
        self.varies = [any(np.ptp(c[own]) > 1e-12 for c in family.context) for family in likelihood.families]
        self._last: dict[int, tuple[bytes, Array]] = {}
        some, self._mass = subsample(counts, TYPICAL_ROWS)
        self._typical = [
            family.take(own[some] if varies else own[:1])
            for family, varies in zip(likelihood.families, self.varies, strict=True)
        ]
        self.whole = self.target.whole[rows]

    @cached_property
    def settings(self) -> tuple[Array, Array]:
        """One row of each setting of the measurement covariates, and the setting of every row."""
        return groups([column[self.rows] for column in self.target.contexts], len(self.rows))

    def cells(self, blocks: Blocks) -> Array:
        """Return each row's joint cell, which means nothing in a row with gaps."""
        return blocks.cells(self.codes if self.whole.all() else [codes * self.whole for codes in self.codes])

    def with_gaps(self, values: Array, theta: Array, average: Callable[[list[Array], Array], Array]) -> Array:
        """In the rows with gaps, set the (classes, rows) values of a function of all proxies to its conditional mean.

        The function is linear in each proxy's (L, m) indicators. ``average`` takes those, and the m rows.
        """
        incomplete = np.flatnonzero(~self.whole)
        for rows in filter(len, (incomplete[piece] for piece in chunks(len(incomplete), 4096))):
            some = self.target.take(self.rows[rows])
            first, pattern = (np.arange(some.n),) * 2 if any(self.varies) else groups(some.digits, some.n)
            filled = [family.take(first).completed(own) for family, own in some.split(theta)]
            posterior, total = some.expect(theta).posterior, np.zeros((len(values), some.n))
            for j in self.classes:
                total += posterior[j] * average([proxy[j % len(proxy)] for proxy in filled], rows[first])[:, pattern]
            values[:, rows] = total
        return values

    def _tables(self, family: Family, theta: Array) -> Array:
        tables = np.maximum(family.tables(theta)[self.classes], FLOOR)
        return (tables / tables.sum(axis=1, keepdims=True)).transpose(1, 0, 2)

    def reference(self, theta: Array) -> list[Array]:
        """Return each proxy's table, averaged over the rows where it varies."""
        # A sandwich moves one parameter at a time, which leaves all tables but one as they were.
        for i, (family, block) in enumerate(zip(self._typical, self.blocks, strict=True)):
            key = theta[:, block].tobytes()
            if i not in self._last or self._last[i][0] != key:
                tables = self._tables(family, theta[:, block])
                self._last[i] = key, np.average(tables, 2, self._mass) if self.varies[i] else tables[..., 0]
        return [table for _, table in self._last.values()]

    def by_row(self, theta: Array, i: int, rows: Array) -> Array:
        """Return the i-th proxy's table in some of the stratum's rows, (L, classes, rows or 1)."""
        family = self.families[i].take(self.rows[rows]) if self.varies[i] else self._typical[i]
        return self._tables(family, theta[:, self.blocks[i]])
