"""A normal trait seen through linear columns with normal errors. It needs no grid.

With d the constant and all the designs' columns, the K columns are normal with mean M d and covariance Σ:

    M = S + λ β',      Σ = τ² λ λ' + Θ.

Θ is block diagonal, and is not held positive, so that a negative variance shows. The likelihood needs only one Gram
matrix for each pattern of gaps. θ is the entries of β and S that exist, then λ, τ² and Θ's lower triangle.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.standardiser import Standardiser
from proxyci.numerics.arrays import chunks, groups, members
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy


@dataclass(frozen=True, eq=False)
class Parameters:
    """θ by name.

    Attributes
    ----------
    coefficients : (1 + K, q) array
        β, and then S.
    loadings : (K,) array
    variance : float
    errors : (K, K) array
    """

    coefficients: Array
    loadings: Array
    variance: float
    errors: Array

    @property
    def means(self) -> Array:
        """M."""
        return self.coefficients[1:] + np.outer(self.loadings, self.coefficients[0])

    @property
    def covariance(self) -> Array:
        """Σ."""
        return self.variance * np.outer(self.loadings, self.loadings) + self.errors


class Gaps:
    """The patterns of a (K, n) mask of observed values.

    Attributes
    ----------
    seen : (patterns, K) boolean array
    kind : (n,) integer array
    """

    def __init__(self, mask: Array) -> None:
        n = mask.shape[1]
        first, self.kind = (np.zeros(min(n, 1), dtype=int), np.zeros(n, dtype=int)) if mask.all() else groups(mask, n)
        self.seen = mask[:, first].T

    @cached_property
    def rows(self) -> list[Array] | list[slice]:
        """Each pattern's rows."""
        return [slice(None)] if len(self.seen) == 1 else members(self.kind, len(self.seen))

    def padded(self, covariance: Array) -> Array:
        """Return each pattern's covariance, (patterns, K, K), with the identity's entries at its gaps."""
        return np.where(self.seen[:, :, None] & self.seen[:, None], covariance, np.eye(len(covariance)))

    def inverses(self, covariance: Array) -> Array:
        """Return their inverses, with zeros at the gaps."""
        return np.linalg.inv(self.padded(covariance)) * (self.seen[:, :, None] & self.seen[:, None])

    def times(self, matrices: Array, values: Array, rows: slice = slice(None)) -> Array:
        """Multiply some rows' (K, rows) values by their patterns' (m, K) matrices."""
        if len(matrices) == 1:
            return matrices[0] @ values
        kind, result = self.kind[rows], np.empty((matrices.shape[1], values.shape[1]))
        for some in chunks(len(kind), 2**18 // matrices[0].size + 1):
            result[:, some] = np.einsum("njk,kn->jn", matrices[kind[some]], values[:, some])
        return result


class Linear(TraitLikelihood):
    """See the module.

    Attributes
    ----------
    values : (K, n) array
        Zero at the gaps.
    exists : (1 + K, q) boolean array
        The entries of β and S that are parameters.
    pairs : tuple of two integer arrays
        Those of Θ.
    """

    def __init__(self, standardiser: Standardiser, study: ClassStudy, weights: Array | None = None) -> None:
        super().__init__(standardiser, study, weights)
        values = standardiser.values(study)
        missing = np.isnan(values)
        values[missing] = 0.0
        self.values, self.gaps = values, Gaps(~missing)
        outcome, count = standardiser.outcome, len(values)
        spans = [outcome, *standardiser.shifts, *[None] * standardiser.checked]
        self._spans = list({id(span): span for span in spans if span is not None}.values())
        owner = np.repeat([0, *map(id, self._spans)], [1, *(len(span.centre) for span in self._spans)])
        lines = np.repeat([id(span) for span in spans], [1, *standardiser.sizes])
        self.exists = (owner == lines[:, None]) | (owner == 0)
        if standardiser.expansion is not None:
            self.exists = np.insert(self.exists, 1 + len(outcome.centre), np.arange(len(lines)) == 0, axis=1)
        block = np.repeat(np.arange(len(standardiser.sizes)), standardiser.sizes)
        self.pairs = np.nonzero(np.tril(block == block[:, None]))
        self.n_means = int(self.exists.sum())
        self.free = np.ones(self.n_means + count + 1 + len(self.pairs[0]), dtype=bool)
        self.free[[self.exists[: 1 + standardiser.reference].sum(), self.n_means + standardiser.reference]] = False
        self.free[-1] = not standardiser.checked
        self.design = self.columns()

    def columns(self, arm: int | None = None) -> Array:
        """Return d, (q, n), as observed or with every row set to one arm."""
        standardiser = self.standardiser
        x = standardiser.covariates(self.study, arm)
        if len(self._spans) == 1:
            return x
        made = dict(zip(map(id, standardiser.shifts), standardiser.shifting(self.study, arm), strict=False))
        return np.vstack([x, *(made[id(span)] for span in self._spans[1:])])

    @cached_property
    def by_arm(self) -> list[Array]:
        """d with every row set to each arm in turn."""
        return [self.columns(arm) for arm in range(len(self.study.treatment.levels) if self.study.treatment else 1)]

    def unpack(self, theta: Array) -> Parameters:
        """Name the parts of θ."""
        count, start = len(self.values), self.n_means
        coefficients, errors = np.zeros(self.exists.shape), np.zeros((count, count))
        coefficients[self.exists] = theta[:start]
        errors[self.pairs] = errors.T[self.pairs] = theta[start + count + 1 :]
        return Parameters(coefficients, theta[start : start + count], float(theta[start + count]), errors)

    def pack(self, named: Parameters) -> Array:
        """Make θ."""
        parts = named.coefficients[self.exists], named.loadings, [named.variance], named.errors[self.pairs]
        return np.concatenate(parts)

    def _chain(self, named: Parameters, slopes: Array) -> Array:
        """Turn (..., K, q + K) slopes in [M, Σ] into (..., D) slopes in θ."""
        means, covariance = np.split(slopes, [len(self.design)], axis=-1)
        both, (first, second) = covariance + covariance.swapaxes(-1, -2), self.pairs
        lean = both @ named.loadings
        parts = (
            np.concatenate([(named.loadings @ means)[..., None, :], means], axis=-2)[..., self.exists],
            means @ named.coefficients[0] + named.variance * lean,
            (lean @ named.loadings / 2)[..., None],
            both[..., first, second] / (1 + (first == second)),
        )
        return np.concatenate(parts, axis=-1)

    @cached_property
    def _grams(self) -> Array:
        stacked = np.vstack([self.design, self.values])
        stacked *= np.sqrt(self.weights)
        return np.array([(own := stacked[:, rows]) @ own.T for rows in self.gaps.rows])

    def _sums(self, named: Parameters) -> tuple[Array, Array, Array, float]:
        """With r = X − M d and z = Σ⁻¹ r, return each pattern's Σ⁻¹, its sums of z d' and z z' − Σ⁻¹, and all z'r."""
        inverses, q = self.gaps.inverses(named.covariance), len(self.design)
        residual = np.hstack([-named.means, np.eye(len(self.values))])
        scaled = inverses @ residual
        crossed = scaled @ self._grams
        squares = crossed @ scaled.swapaxes(1, 2) - self._grams[:, :1, :1] * inverses
        return inverses, crossed[..., :q], squares, float((crossed * residual).sum())

    def _log_determinants(self, named: Parameters) -> Array:
        return 2 * np.log(np.linalg.cholesky(self.gaps.padded(named.covariance)).diagonal(0, 1, 2)).sum(axis=1)

    def evaluate(self, theta: Array) -> tuple[float, Array]:
        named = self.unpack(theta)
        try:
            logs = self._log_determinants(named)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(theta))
        _, crossed, squares, total = self._sums(named)
        slopes = np.hstack([crossed.sum(axis=0), squares.sum(axis=0) / 2])
        return -(total + float(self._grams[:, 0, 0] @ logs)) / 2, self._chain(named, slopes)

    def information(self, theta: Array) -> Array:
        named, count, q = self.unpack(theta), len(self.values), len(self.design)
        inverses, crossed, squares, _ = self._sums(named)
        inner = np.block(
            [
                [self._grams[:, :q, :q], crossed.swapaxes(1, 2)],
                [crossed, squares + self._grams[:, :1, :1] * inverses / 2],
            ]
        )
        size = count * (q + count)
        moments = np.tensordot(inverses, inner, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)
        unit = np.eye(size).reshape(size, count, q + count)
        jacobian = self._chain(named, unit)
        # M and Σ are themselves curved in θ.
        by_mean, by_covariance, curved = crossed.sum(axis=0), squares.sum(axis=0), np.zeros((len(theta),) * 2)
        own, p = slice(self.n_means, self.n_means + count), int(self.exists[0].sum())
        curved[own, :p], curved[own, own.stop] = by_mean[:, :p], by_covariance @ named.loadings
        curved[own, own] = named.variance * by_covariance / 2
        return jacobian.T @ moments @ jacobian - curved - curved.T

    def _scaled(self, named: Parameters, inverses: Array, rows: slice = slice(None)) -> tuple[Array, Array]:
        """Return X − M d and z."""
        residuals = self.values[:, rows] - named.means @ self.design[:, rows]
        return residuals, self.gaps.times(inverses, residuals, rows)

    def scores(self, theta: Array) -> Iterator[tuple[slice, Array]]:
        named, (first, second), (lines, columns) = self.unpack(theta), self.pairs, np.nonzero(self.exists)
        inverses, halves = self.gaps.inverses(named.covariance), 1 + (first == second)[:, None]
        for rows in chunks(self.study.n, 4096):
            z, kind, d = self._scaled(named, inverses, rows)[1], self.gaps.kind[rows], self.design[:, rows]
            total, lean = named.loadings @ z, (inverses @ named.loadings).T[:, kind]
            parts = (
                np.vstack([total, z])[lines] * d[columns],
                z * (named.coefficients[0] @ d + named.variance * total) - named.variance * lean,
                (total**2 - named.loadings @ lean) / 2,
                (z[first] * z[second] - inverses[:, first, second].T[:, kind]) / halves,
            )
            yield rows, np.vstack(parts)

    def by_row(self, theta: Array) -> Array:
        named = self.unpack(theta)
        residuals, z = self._scaled(named, self.gaps.inverses(named.covariance))
        constants = self._log_determinants(named) + self.gaps.seen @ np.log(2 * np.pi * self.standardiser.spread**2)
        return -((residuals * z).sum(axis=0) + constants[self.gaps.kind]) / 2

    def posterior(self, theta: Array, tail: float) -> Array:
        named = self.unpack(theta)
        inverses, link = self.gaps.inverses(named.covariance), named.variance * named.loadings
        mean = named.coefficients[0] @ self.design + link @ self._scaled(named, inverses)[1]
        sd = np.sqrt(np.maximum(named.variance - inverses @ link @ link, 0.0))[self.gaps.kind]
        return np.array([mean, sd, mean + ndtri(tail) * sd, mean - ndtri(tail) * sd])

    def products(self, theta: Array, pairs: Array) -> Array:
        named, (first, second) = self.unpack(theta), pairs.T
        inverses = self.gaps.inverses(named.covariance)
        z = self._scaled(named, inverses)[1]
        return z[first] * z[second] - inverses[:, first, second].T[:, self.gaps.kind]

    def loadings(self, theta: Array) -> Array:
        return self.unpack(theta).loadings

    def structural(self, theta: Array) -> Array:
        return np.append(theta[: self.exists[0].sum()], self.unpack(theta).variance)
