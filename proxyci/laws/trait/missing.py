"""The precision matrix of each row's observed columns, for full-information maximum likelihood.

Few patterns of missing values have an inverse each. Forty items with scattered gaps give nearly every row a pattern of
its own, and the inverse then comes from the factor structure, by the Sherman-Morrison formula.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxyci.numerics.arrays import chunks, groups, members
from proxyci.numerics.types import Array

_ROWS, _CELLS = 4096, 2**18
"""The most rows, and the most entries of their matrices, that are handled at once."""


def _times(matrices: Array, values: Array) -> Array:
    return matrices[0] @ values if len(matrices) == 1 else np.einsum("njk,kn->jn", matrices, values)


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

    def log_determinants(self, covariance: Array) -> Array:
        """Return their log determinants. Raises ``LinAlgError`` unless all are positive definite."""
        return 2 * np.log(np.linalg.cholesky(self.padded(covariance)).diagonal(0, 1, 2)).sum(axis=1)

    def times(self, matrices: Array, values: Array) -> Array:
        """Multiply each row's (K, n) values by its pattern's (K, K) matrix."""
        return _times(matrices if len(self) == 1 else matrices[self.index], values)

    def precisions(self, covariance: Array) -> Iterator[tuple[slice, PatternPrecision]]:
        """Give a few rows at a time, with their precision matrices."""
        inverses, logs = self.inverses(covariance), self.log_determinants(covariance)
        for rows in chunks(len(self.index), _ROWS if len(self) == 1 else min(_ROWS, _CELLS // covariance.size + 1)):
            own = slice(None) if len(self) == 1 else self.index[rows]
            yield rows, PatternPrecision(inverses[own], logs[own])


class Precision(ABC):
    """Σ⁻¹ of the observed columns in a few rows, with zeros for the others. What all rows share may be given once.

    Attributes
    ----------
    log_determinants : (rows,) array
        Of Σ.
    """

    log_determinants: Array

    @abstractmethod
    def times(self, values: Array) -> Array:
        """Multiply each row's matrix by its own (K, rows) values, or by the same (K, 1)."""

    @abstractmethod
    def entries(self, first: Array, second: Array) -> Array:
        """Return m entries of each row's matrix, (m, rows)."""


@dataclass(eq=False)
class PatternPrecision(Precision):
    """The matrices themselves, (rows, K, K)."""

    matrices: Array
    log_determinants: Array

    def times(self, values: Array) -> Array:
        return _times(self.matrices, values)

    def entries(self, first: Array, second: Array) -> Array:
        return self.matrices[:, first, second].T


class FactorPrecision(Precision):
    """The inverse of Σ = Θ + τ² λ λ', as Θ⁻¹ − c a a' with a = Θ⁻¹ λ. It costs a row about K operations.

    Attributes
    ----------
    within : (K, K) boolean array
        The pairs of columns that are in one block.
    errors : (pairs, rows) array
        Those entries of Θ⁻¹.
    a : (K, rows) array
    c : (rows,) array
    """

    def __init__(
        self, within: Array, errors: Array, logs: Array, negative: Array, loadings: Array, variance: float
    ) -> None:
        """``logs`` is each row's log |det Θ|, and ``negative`` counts the negative eigenvalues of its Θ."""
        self.within, self.errors, self._second = within, errors, np.nonzero(within)[1]
        self._starts = np.cumsum(sizes := within.sum(axis=1)) - sizes
        self.a = self._errors_times(loadings[:, None])
        ratio = 1 + variance * (loadings @ self.a)
        # A term of rank one can lift one eigenvalue past zero, and the determinants' ratio is then negative.
        if (negative != (ratio <= 0)).any() or (variance <= 0 and negative.any()):
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self.c, self.log_determinants = variance / ratio, logs + np.log(np.abs(ratio))

    def _errors_times(self, values: Array) -> Array:
        if len(self.errors) == len(values):
            return self.errors * values
        return np.add.reduceat(self.errors * values[self._second], self._starts)

    def times(self, values: Array) -> Array:
        return self._errors_times(values) - self.c * (self.a * values).sum(axis=0) * self.a

    def entries(self, first: Array, second: Array) -> Array:
        place = self.within.cumsum().reshape(self.within.shape)[first, second] - 1
        return self.errors[place] * self.within[first, second, None] - self.c * self.a[first] * self.a[second]

    def total(self, weights: Array) -> Array:
        """Return the weighted sum of the rows' matrices, (K, K)."""
        total = -(self.a * (self.c * weights)) @ self.a.T
        total[self.within] += self.errors @ weights
        return total


def factor_precisions(
    blocks: Sequence[tuple[MissingPatterns, Array]], within: Array, loadings: Array, variance: float
) -> Iterator[tuple[slice, FactorPrecision]]:
    """Give a few rows at a time, with their precision matrices. Each block has its own patterns, and its part of Θ."""
    tables = []
    for patterns, errors in blocks:
        values, inverses = np.linalg.eigvalsh(patterns.padded(errors)).T, patterns.inverses(errors)
        lines = np.log(np.abs(values)).sum(axis=0), (values < 0).sum(axis=0), inverses.reshape(len(patterns), -1).T
        tables.append((np.vstack(lines), patterns.index))
    for rows in chunks(len(blocks[0][0].index), min(_ROWS, _CELLS // int(within.sum()) + 1)):
        own = [table.take(index[rows], axis=1) for table, index in tables]
        logs, negative = np.sum([lines[:2] for lines in own], axis=0)
        yield rows, FactorPrecision(within, np.vstack([lines[2:] for lines in own]), logs, negative, loadings, variance)
