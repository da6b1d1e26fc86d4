"""Patterns of missing values, and the precision matrix of each row's observed indicators.

Full-information maximum likelihood needs that matrix. Forty items, each sometimes missing, give nearly every row one of
its own. So it is never formed: the Sherman-Morrison formula applies it through the factor structure.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxyci.numerics.arrays import Array, chunks, groups, members, one_hot

_ROWS, _CELLS = 4096, 2**18
"""The most rows, and the most entries of their matrices, that are handled at once."""


@dataclass(frozen=True, eq=False)
class MissingPatterns:
    """The distinct patterns in a (K, n) mask of observed values.

    Attributes
    ----------
    observed : (patterns, K) boolean array
    index : (n,) integer array
        Each row's pattern.
    """

    observed: Array
    index: Array

    @classmethod
    def of(cls, mask: Array) -> MissingPatterns:
        """Find them."""
        n = mask.shape[1]
        first, index = (np.zeros(min(n, 1), dtype=int), np.zeros(n, dtype=int)) if mask.all() else groups(mask, n)
        return cls(mask[:, first].T, index)

    def take(self, rows: slice) -> MissingPatterns:
        """Keep some rows and, of many patterns, only theirs."""
        if len(self) <= 2:
            return MissingPatterns(self.observed, self.index[rows])
        kept, index = np.unique(self.index[rows], return_inverse=True)
        return MissingPatterns(self.observed[kept], index)

    def __len__(self) -> int:
        return len(self.observed)

    @cached_property
    def rows(self) -> list[Array] | list[slice]:
        """Each pattern's rows."""
        return [slice(None)] if len(self) == 1 else members(self.index, len(self))

    @cached_property
    def _pairs(self) -> Array:
        return self.observed[:, :, None] & self.observed[:, None]

    def padded(self, covariance: Array) -> Array:
        """Return each pattern's covariance, (patterns, K, K), with the identity's entries where a value is missing."""
        return np.where(self._pairs, covariance, np.eye(len(covariance)))

    def inverses(self, covariance: Array) -> Array:
        """Return their inverses, with zeros where a value is missing."""
        return np.linalg.inv(self.padded(covariance)) * self._pairs

    def times(self, matrices: Array, values: Array) -> Array:
        """Multiply each row's (K, n) values by its pattern's (K, K) matrix."""
        return matrices[0] @ values if len(self) == 1 else np.einsum("njk,kn->jn", matrices[self.index], values)


class Precision:
    """The inverse of Σ = Θ + τ² λ λ' in a few rows, as Θ⁻¹ − c a a' with a = Θ⁻¹ λ.

    It is zero where a value is missing. If all rows have the same pattern, one row stands for all.

    Attributes
    ----------
    within : (K, K) boolean array
        The pairs of indicators that are in one block.
    errors : (pairs, rows) array
        Those entries of Θ⁻¹.
    a, score_weights : (K, rows) arrays
        The second is Σ⁻¹ λ.
    c, log_determinants : (rows,) arrays
        The first is also the posterior variance of u.
    definite : bool
        Whether Σ is positive definite in every row.
    """

    def __init__(self, within: Array, blocks: list[Array], loadings: Array, variance: float) -> None:
        """Each block gives by row the log of |det Θ|, the number of negative eigenvalues, and the entries of Θ⁻¹."""
        self.within, self.errors = within, np.vstack([lines[2:] for lines in blocks])
        self.a = self._errors_times(loadings[:, None])
        logs, negative = np.sum([lines[:2] for lines in blocks], axis=0)
        ratio = 1 + variance * (loadings @ self.a)
        self.c, self.score_weights = variance / ratio, self.a / ratio
        self.log_determinants = logs + np.log(np.abs(ratio))
        # A term of rank one can lift one eigenvalue past zero, and the determinants' ratio is then negative.
        self.definite = bool((negative == (ratio <= 0)).all()) and (variance > 0 or not negative.any())

    def _errors_times(self, values: Array) -> Array:
        if len(self.errors) == len(values):
            return self.errors * values
        first, second = np.nonzero(self.within)
        return one_hot(first, len(values)) @ (self.errors * values[second])

    def times(self, values: Array) -> Array:
        """Multiply each row's matrix by its own (K, rows) values, or by the same (K, 1)."""
        return self._errors_times(values) - self.c * (self.a * values).sum(axis=0) * self.a

    def entries(self, first: Array, second: Array) -> Array:
        """Return m entries of each row's matrix, (m, rows)."""
        place = self.within.cumsum().reshape(self.within.shape)[first, second] - 1
        return self.errors[place] * self.within[first, second, None] - self.c * self.a[first] * self.a[second]

    def total(self, weights: Array) -> Array:
        """Return the weighted sum of the rows' matrices, (K, K)."""
        total = -(self.a * (self.c * weights)) @ self.a.T
        total[self.within] += self.errors @ weights
        return total


def precisions(
    blocks: Sequence[tuple[MissingPatterns, Array]], within: Array, loadings: Array, variance: float
) -> Iterator[tuple[slice, Precision]]:
    """Give a few rows at a time, with their precision matrices. Each block has its own patterns, and its part of Θ."""
    tables, alike = [], all(len(patterns) == 1 for patterns, _ in blocks)
    for patterns, errors in blocks:
        values, inverses = np.linalg.eigvalsh(patterns.padded(errors)).T, patterns.inverses(errors)
        lines = np.log(np.abs(values)).sum(axis=0), (values < 0).sum(axis=0), inverses.reshape(len(patterns), -1).T
        tables.append((np.vstack(lines), patterns.index))
    for rows in chunks(len(blocks[0][0].index), min(_ROWS, _CELLS // int(within.sum()) + 1)):
        own = [table if alike else table.take(index[rows], axis=1) for table, index in tables]
        yield rows, Precision(within, own, loadings, variance)
