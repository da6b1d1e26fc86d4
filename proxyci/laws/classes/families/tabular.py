"""Levels with free probabilities: one table, or one for each stratum of a saturated design.

Tables need their sums only once for each response pattern, whatever the covariates of its rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod

import numpy as np

from proxyci.laws.classes.families.base import Family, linear_in_probabilities
from proxyci.numerics.arrays import Array, normalise, one_hot

LIFTED = -10.0
"""The log probability to which a level is lifted off the boundary."""
_FEWEST_ROWS, _MOST_CELLS = 1500, 2**16


@dataclass(frozen=True, eq=False)
class Tabular(Family[tuple[Array, Array]]):
    """``theta`` holds each stratum's log probabilities, up to a constant.

    Attributes
    ----------
    stratum : (n,) integer array or None
    """

    stratum: Array | None = None

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The number of strata, G, and of levels, L."""
        strata = self.coding.strata
        return 1 if self.stratum is None or strata is None else strata.shape[1], self.coding.n_levels

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def context(self) -> tuple[Array, ...]:
        return () if self.stratum is None else (self.stratum,)

    @property
    def reaches_zero(self) -> bool:
        return self.pseudo is None

    @property
    def design(self) -> Array:
        return super().design if self.stratum is None else one_hot(self.stratum, self.shape[0])

    @property
    def layout(self) -> tuple[Array, Array]:
        stratum, level = np.divmod(np.arange(self.size), self.shape[1])
        return level, stratum + (self.stratum is not None)

    @cached_property
    def cells(self) -> Array:
        """Each row's place in the flattened tables, or one past the end if it is missing."""
        if self.stratum is None:
            return self.codes
        return np.where(self.observed, self.stratum.astype(np.int32) * self.shape[1] + self.codes, self.size)

    @cached_property
    def _indicators(self) -> Array:
        return one_hot(self.cells, self.size)

    @cached_property
    def _prior(self) -> Array | float:
        """The pseudo-count of each cell, (G, 1 or L): a stratum's is spread over its levels as the coding says."""
        if self.pseudo is None:
            return 0.0
        strata, levels = self.shape
        total = self.pseudo.sum() if self.stratum is None else np.bincount(self.stratum, self.pseudo, strata)[:, None]
        return total / levels if self.coding.spread is None else total * self.coding.spread

    def _counts(self, resp: Array) -> Array:
        if resp.ndim > 2 or len(self.codes) * self.size < 20_000:
            counts = resp.reshape(-1, resp.shape[-1]) @ self._indicators.T
        else:
            cells = self.cells.astype(np.intp)
            counts = np.array([np.bincount(cells, row, self.size + 1)[:-1] for row in resp])
        return counts.reshape(*resp.shape[:-1], *self.shape) + self._prior

    def state(self, theta: Array) -> tuple[Array, Array]:
        logits = theta.reshape(*theta.shape[:-1], *self.shape)
        probabilities, total = normalise(logits, axis=-1)
        return probabilities, logits - total

    def log_density(self, state: tuple[Array, Array]) -> tuple[Array, Array | float]:
        logs = state[1]
        padded = np.zeros((*logs.shape[:-2], self.size + 1))
        padded[..., :-1] = logs.reshape(*logs.shape[:-2], -1)
        penalty = 0.0 if self.pseudo is None else (logs * self._prior).sum(axis=(-3, -2, -1))
        return padded.take(self.cells, axis=-1, mode="clip"), penalty

    def gradient(self, state: tuple[Array, Array], resp: Array) -> Array:
        counts = self._counts(resp)
        return (counts - counts.sum(axis=-1, keepdims=True) * state[0]).reshape(len(resp), -1)

    def information(self, state: tuple[Array, Array], resp: Array) -> Array:
        expected = state[0] * self._counts(resp).sum(axis=-1, keepdims=True)
        return self.scores_by_cell(state[0])[..., :-1] * expected.reshape(-1, 1, self.size)

    def scores_by_cell(self, probabilities: Array) -> Array:
        """Return the score of a row in each cell, the last of them missing: (R or 1, size, size + 1)."""
        own, together = _layout(*self.shape)
        return own - probabilities.reshape(-1, self.size, 1) * together

    def scores(self, state: tuple[Array, Array], j: int) -> Array:
        return self.scores_by_cell(state[0][j])[0].take(self.cells, axis=1, mode="clip")

    def combined_scores(self, state: tuple[Array, Array], j: int, matrix: Array) -> Array:
        return (matrix @ self.scores_by_cell(state[0][j])[0]).take(self.cells, axis=1, mode="clip")

    def local_scores(self, theta: Array) -> Array:
        strata, levels = self.shape
        by_cell = np.zeros((len(theta), levels, self.size + 1))
        by_cell[..., :-1] = np.tile(np.eye(levels), strata) - self.state(theta)[0].swapaxes(1, 2).repeat(levels, axis=2)
        return by_cell.take(self.cells, axis=2, mode="clip")

    def move(self, theta: Array, step: Array) -> Array:
        # Without a penalty a level would land on zero, from which there is no return.
        if self.pseudo is None:
            return theta + step
        probabilities = self.state(theta)[0]
        return theta + linear_in_probabilities(probabilities, step.reshape(probabilities.shape)).reshape(theta.shape)

    def update(self, resp: Array) -> Array:
        counts = np.maximum(self._counts(resp), 1e-12)
        return np.log(counts / counts.sum(axis=-1, keepdims=True)).reshape(*resp.shape[:-1], -1)

    def off_boundary(self, theta: Array) -> Array:
        return np.maximum(self.state(theta)[1], LIFTED).reshape(theta.shape)

    def inside(self, theta: Array) -> Array:
        logs = self.state(theta)[1]
        common = logs.max(axis=0)
        return theta + np.where(logs < common - 7, common - 3 - logs, 0.0).reshape(theta.shape)

    def widened(self, theta: Array, amount: float) -> Array:
        return self.off_boundary(theta) * (1 - amount)

    def free(self, theta: Array) -> Array:
        # The likeliest level anchors the others: it is the one that cannot run off to zero.
        anchor = theta.reshape(len(theta), *self.shape).argmax(axis=-1)
        return (np.arange(self.shape[1]) != anchor[..., None]).reshape(theta.shape)

    def tables(self, theta: Array) -> Array:
        by_stratum = self.state(theta)[0].transpose(0, 2, 1)
        return by_stratum if self.stratum is None else by_stratum[..., self.stratum]


@lru_cache(maxsize=32)
def _layout(strata: int, levels: int) -> tuple[Array, Array]:
    """Return, as (parameters, cells), which cell is a parameter's own and which are in its stratum."""
    size, stratum = strata * levels, np.arange(strata * levels + 1) // levels
    return np.eye(size, size + 1), 1.0 * (stratum[:-1, None] == stratum)


def few_patterns(families: Sequence[Family]) -> bool:
    """Tell whether every law is a table, and their joint cells can be listed."""
    return all(isinstance(f, Tabular) for f in families) and prod(f.size + 1 for f in families) <= _MOST_CELLS


@dataclass(frozen=True, eq=False)
class ResponsePatterns:
    """``families`` have one row of each pattern, and ``pattern`` is that of every row."""

    families: tuple[Family, ...]
    pattern: Array

    @classmethod
    def of(cls, families: Sequence[Family]) -> ResponsePatterns | None:
        """Find the patterns, if every law is a table and they are much fewer than the rows."""
        tables, n = [family for family in families if isinstance(family, Tabular)], len(families[0].codes)
        if n < _FEWEST_ROWS or not few_patterns(families):
            return None
        cell = np.zeros(n, dtype=np.intp)
        for table in tables:
            cell *= table.size + 1
            cell += table.cells
        row = np.full(cell.max() + 1, -1)
        row[cell] = np.arange(n)
        if 3 * len(rows := row[row >= 0]) > n:
            return None
        pattern, pseudo = (np.cumsum(row >= 0) - 1)[cell], tables[0].pseudo
        pseudo = None if pseudo is None else np.bincount(pattern, pseudo)
        return cls(tuple(table.take(rows, pseudo) for table in tables), pattern)

    def sums(self, lines: Array) -> Array:
        """Sum (m, n) lines within each pattern."""
        count = len(self.families[0].codes)
        return np.array([np.bincount(self.pattern, line) for line in lines]).reshape(len(lines), count)

    def posterior(self, prior: Array, densities: Array) -> tuple[Array, Array]:
        """Return each row's posterior and log-likelihood, given each pattern's (R, patterns) log densities."""
        top = densities.max(axis=0)
        posterior = np.exp(densities - top).take(self.pattern, axis=1, mode="clip")
        posterior *= prior
        total = posterior.sum(axis=0)
        posterior *= 1 / total
        return posterior, np.add(np.log(total, out=total), top.take(self.pattern, mode="clip"), out=total)
