"""The linear one-factor model with covariates (MIMIC), whose likelihood is normal and needs no quadrature.

With d the constant and all the designs' columns, the K indicators have mean M d and covariance Σ:

    M = S + λ β',      Σ = τ² λ λ' + Θ.

β is the latent regression, λ the loadings, τ² the trait's residual variance, and S the intercepts and direct effects.
Θ is block diagonal. It is not held positive, so that a Heywood case shows. θ is the entries of β and S that are
parameters, then λ, τ² and the lower triangle of Θ. Below, r = X − M d and z = Σ⁻¹ r, over a row's observed columns.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.missing import MissingPatterns, Precision, precisions
from proxyci.laws.trait.standardiser import Standardiser
from proxyci.numerics.arrays import Array, chunks
from proxyci.study import ClassStudy, Sample

_FEW_PATTERNS = 256
"""Up to so many patterns of missing values, a Gram matrix for each is always the quicker way."""
_NEARLY_EXACT = 1e-6
"""The error variance of a validated outcome where Θ has to be inverted."""
_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class FactorParameters:
    """θ by name.

    Attributes
    ----------
    coefficients : (1 + K, q) array
        β, and then S.
    loadings : (K,) array
    variance : float
        τ².
    errors : (K, K) array
        Θ.
    """

    coefficients: Array
    loadings: Array
    variance: float
    errors: Array

    @cached_property
    def means(self) -> Array:
        """M."""
        return self.coefficients[1:] + np.outer(self.loadings, self.coefficients[0])

    @cached_property
    def covariance(self) -> Array:
        """Σ."""
        return self.variance * np.outer(self.loadings, self.loadings) + self.errors


class LinearLikelihood(TraitLikelihood):
    """The model's likelihood. It is summed by pattern of missing values, or by row if most rows have their own.

    Attributes
    ----------
    values : (K, n) array
        X, with zeros where it is missing.
    design : (q, n) array
        d.
    estimated : (1 + K, q) boolean array
        The entries of β and S that are parameters.
    pairs : tuple of two integer arrays
        Those of Θ.
    loading_place : slice
        Where θ has λ. β and S come before it, and τ² next.
    """

    def __init__(self, standardiser: Standardiser, sample: Sample[ClassStudy]) -> None:
        super().__init__(standardiser, sample)
        self.values = standardiser.values(self.study)
        self._observed = ~np.isnan(self.values)
        self.values[~self._observed] = 0.0
        self.patterns, count = MissingPatterns.of(self._observed), len(self.values)
        self._by_pattern = len(self.patterns) <= max(_FEW_PATTERNS, 2 * self.study.n / count)

        spans = [standardiser.outcome, *standardiser.shifts, *[None] * standardiser.validated]
        self._spans = list({id(span): span for span in spans if span is not None}.values())
        owner = np.repeat([0, *map(id, self._spans)], [1, *(len(span.centre) for span in self._spans)])
        lines = np.repeat([id(span) for span in spans], [1, *standardiser.sizes])
        self.estimated = (owner == lines[:, None]) | (owner == 0)
        if standardiser.expansion is not None:
            after_outcome = 1 + len(standardiser.outcome.centre)
            self.estimated = np.insert(self.estimated, after_outcome, np.arange(len(lines)) == 0, axis=1)
        self.design, self.pairs = self.columns(self.study), np.nonzero(np.tril(standardiser.within))

        first, reference = int(self.estimated.sum()), standardiser.reference
        self.loading_place = slice(first, first + count)
        self.free = np.ones(first + count + 1 + len(self.pairs[0]), dtype=bool)
        self.free[[self.estimated[: 1 + reference].sum(), first + reference]] = False
        self.free[-1] = not standardiser.validated

    def columns(self, study: ClassStudy) -> Array:
        """Return d in a study's rows, (q, n)."""
        x = self.standardiser.covariates(study)
        if len(self._spans) == 1:
            return x
        made = dict(zip(map(id, self.standardiser.shifts), self.standardiser.shift_columns(study), strict=False))
        return np.vstack([x, *(made[id(span)] for span in self._spans[1:])])

    def unpack(self, theta: Array) -> FactorParameters:
        """Name the parts of θ."""
        count, place = len(self.values), self.loading_place
        coefficients, errors = np.zeros(self.estimated.shape), np.zeros((count, count))
        coefficients[self.estimated] = theta[: place.start]
        errors[self.pairs] = errors.T[self.pairs] = theta[place.stop + 1 :]
        return FactorParameters(coefficients, theta[place], float(theta[place.stop]), errors)

    def pack(self, named: FactorParameters) -> Array:
        """Make θ."""
        parts = named.coefficients[self.estimated], named.loadings, [named.variance], named.errors[self.pairs]
        return np.concatenate(parts)

    def intercepts(self, named: FactorParameters, block: slice) -> tuple[Array, Array]:
        """Return a block's (parts,) intercepts, and its (parts, r) direct effects."""
        own = named.coefficients[1:][block][:, self.estimated[1 + block.start]]
        return own[:, 0], own[:, 1:]

    def differentiate(self, named: FactorParameters, a: Array, d: Array | None, b: Array) -> Array:
        """Return the gradient in θ of a'(M d + Σ b), (D, rows), for fixed vectors by row. None is a d of zero."""
        (first, second), (lines, columns), place = self.pairs, np.nonzero(self.estimated), self.loading_place
        along_a, along_b = named.loadings @ a, named.loadings @ b
        gradient = np.zeros((len(self.free), *np.broadcast(along_a, along_b, 0 if d is None else d[0]).shape))
        gradient[place] = named.variance * (a * along_b + b * along_a)
        gradient[place.stop] = along_a * along_b
        gradient[place.stop + 1 :] = (a[first] * b[second] + a[second] * b[first]) / (1 + (first == second)[:, None])
        if d is not None:
            gradient[: place.start] = np.vstack([along_a, a])[lines] * d[columns]
            gradient[place] += a * (named.coefficients[0] @ d)
        return gradient

    def _chain_rule(self, named: FactorParameters, gradient: Array) -> Array:
        """Turn a (K, q + K) gradient in [M, Σ] into one in θ."""
        by_mean, by_covariance = np.hsplit(gradient, [len(self.design)])
        both, (first, second) = by_covariance + by_covariance.T, self.pairs
        along = both @ named.loadings
        of_means = np.vstack([named.loadings @ by_mean, by_mean])[self.estimated]
        of_loadings = by_mean @ named.coefficients[0] + named.variance * along
        of_errors = both[first, second] / (1 + (first == second))
        return np.concatenate([of_means, of_loadings, [along @ named.loadings / 2], of_errors])

    def _jacobian(self, named: FactorParameters) -> Array:
        """Return the derivative of [M, Σ], (K, q + K, D)."""
        count, q = len(self.values), len(self.design)
        d, b = np.split(np.tile(np.eye(q + count), count), [q])
        jacobian = self.differentiate(named, np.repeat(np.eye(count), q + count, axis=1), d, b)
        return np.ascontiguousarray(jacobian.T).reshape(count, q + count, -1)

    @cached_property
    def _block_patterns(self) -> list[tuple[slice, MissingPatterns]]:
        return [(block, MissingPatterns.of(self._observed[block])) for block in self.standardiser.blocks]

    def residuals(self, named: FactorParameters) -> Iterator[tuple[slice, Precision, Array]]:
        """Give a few rows at a time, with their Σ⁻¹ and their (K, rows) r."""
        errors = named.errors.copy()
        errors[-1, -1] += _NEARLY_EXACT * self.standardiser.validated
        blocks = [(patterns, errors[block, block]) for block, patterns in self._block_patterns]
        for rows, precision in precisions(blocks, self.standardiser.within, named.loadings, named.variance):
            yield rows, precision, self.values[:, rows] - named.means @ self.design[:, rows]

    @cached_property
    def _grams(self) -> Array:
        stacked = np.vstack([self.design, self.values])
        stacked *= np.sqrt(self.weights)
        return np.array([(own := stacked[:, rows]) @ own.T for rows in self.patterns.rows])

    def _pattern_sums(self, named: FactorParameters) -> tuple[Array, Array, Array, float]:
        """Return each pattern's Σ⁻¹ and its sums of z d' and of z z' − Σ⁻¹, and the sum of all z'r."""
        inverses, q = self.patterns.inverses(named.covariance), len(self.design)
        residual = np.hstack([-named.means, np.eye(len(self.values))])
        scaled = inverses @ residual
        crossed = scaled @ self._grams
        squares = crossed @ scaled.swapaxes(1, 2) - self._grams[:, :1, :1] * inverses
        return inverses, crossed[..., :q], squares, float((crossed * residual).sum())

    def _sums(self, named: FactorParameters) -> tuple[float, Array, Array]:
        """Return the sums over all rows of z'r + log det Σ, of z d', and of z z' − Σ⁻¹."""
        if self._by_pattern:
            logs = 2 * np.log(np.linalg.cholesky(self.patterns.padded(named.covariance)).diagonal(0, 1, 2)).sum(axis=1)
            _, crossed, squares, total = self._pattern_sums(named)
            return total + float(self._grams[:, 0, 0] @ logs), crossed.sum(axis=0), squares.sum(axis=0)
        total, crossed, squares = 0.0, np.zeros(named.means.shape), np.zeros(named.errors.shape)
        for rows, precision, residuals in self.residuals(named):
            if not precision.definite:
                raise np.linalg.LinAlgError("The covariance is not positive definite.")
            z, weights = precision.times(residuals), self.weights[rows]
            total += float(((z * residuals).sum(axis=0) + precision.log_determinants) @ weights)
            crossed += (z * weights) @ self.design[:, rows].T
            squares += (z * weights) @ z.T - precision.total(weights)
        return total, crossed, squares

    def evaluate(self, theta: Array) -> tuple[float, Array]:
        named = self.unpack(theta)
        try:
            deviance, crossed, squares = self._sums(named)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(theta))
        return -deviance / 2, self._chain_rule(named, np.hstack([crossed, squares / 2]))

    def information(self, theta: Array) -> Array:
        """Chain the information on [M, Σ] to θ. With v = (d, z), a row's is Σ⁻¹ ⊗ (v v' − diag(0, Σ⁻¹) / 2)."""
        named, place, p = self.unpack(theta), self.loading_place, int(self.estimated[0].sum())
        information = self._pattern_information(named) if self._by_pattern else self._row_information(named)
        # M and Σ have second derivatives of their own.
        (_, by_mean, by_covariance), second = self._sums(named), np.zeros(information.shape)
        second[place, :p], second[place, place.stop] = by_mean[:, :p], by_covariance @ named.loadings
        second[place, place] = named.variance * by_covariance / 2
        return information - second - second.T

    def _pattern_information(self, named: FactorParameters) -> Array:
        (inverses, crossed, squares, _), q = self._pattern_sums(named), len(self.design)
        upper = [self._grams[:, :q, :q], crossed.swapaxes(1, 2)]
        inner = np.block([upper, [crossed, squares + self._grams[:, :1, :1] * inverses / 2]])
        count, width, size = (jacobian := self._jacobian(named)).shape
        information = np.zeros((size, size))
        for some in chunks(count, _CELLS // (count * width**2)):
            moments = np.tensordot(inverses[..., some], inner, (0, 0)).transpose(0, 2, 1, 3).reshape(count * width, -1)
            information += jacobian.reshape(-1, size).T @ moments @ jacobian[some].reshape(-1, size)
        return information

    def _row_information(self, named: FactorParameters) -> Array:
        """Expand Σ⁻¹ = Θ⁻¹ − c a a'. The terms with Θ⁻¹ on the left are block diagonal, and the rest have rank one."""
        jacobian, (first, second), q = self._jacobian(named), np.nonzero(self.standardiser.within), len(self.design)
        width, size = jacobian.shape[1:]
        moments, information = np.zeros((len(first), width, width)), np.zeros((size, size))
        for rows, precision, residuals in self.residuals(named):
            a, c, d, weights = precision.a, precision.c, self.design[:, rows], self.weights[rows]
            v, errors = np.vstack([d, precision.times(residuals)]), precision.errors * weights
            for total, own in zip(moments, errors, strict=True):
                total += (v * own) @ v.T
                total[q:, q:] += (a * (c * own)) @ a.T
            moments[:, q + first, q + second] -= errors @ precision.errors.T / 2
            of_mean, of_variance = self.differentiate(named, a, d, v[q:]), c * self.differentiate(named, a, None, a)
            information -= (of_mean * (c * weights)) @ of_mean.T + (of_variance * weights) @ of_variance.T / 2
        return information + jacobian[first].reshape(-1, size).T @ (moments @ jacobian[second]).reshape(-1, size)

    def scores(self, theta: Array) -> Iterator[tuple[slice, Array]]:
        named, (first, second), place = self.unpack(theta), self.pairs, self.loading_place
        for rows, precision, residuals in self.residuals(named):
            z, along = precision.times(residuals), precision.score_weights
            scores = self.differentiate(named, z, self.design[:, rows], z / 2)
            scores[place] -= named.variance * along
            scores[place.stop] -= named.loadings @ along / 2
            scores[place.stop + 1 :] -= precision.entries(first, second) / (1 + (first == second)[:, None])
            yield rows, scores

    def by_row(self, theta: Array) -> Array:
        deviances = np.log(2 * np.pi * self.standardiser.spread**2) @ self._observed
        for rows, precision, residuals in self.residuals(self.unpack(theta)):
            deviances[rows] += (residuals * precision.times(residuals)).sum(axis=0) + precision.log_determinants
        return -deviances / 2

    def posterior(self, theta: Array, tail: float) -> Array:
        named, sd = self.unpack(theta), np.empty(self.study.n)
        mean = named.coefficients[0] @ self.design
        for rows, precision, residuals in self.residuals(named):
            mean[rows] += named.variance * (precision.score_weights * residuals).sum(axis=0)
            sd[rows] = np.sqrt(np.maximum(precision.c, 0.0))
        sd[self._observed[-1] & self.standardiser.validated] = 0.0
        return np.array([mean, sd, mean + ndtri(tail) * sd, mean - ndtri(tail) * sd])

    def products(self, theta: Array, pairs: Array) -> Array:
        (first, second), products = pairs.T, np.empty((len(pairs), self.study.n))
        for rows, precision, residuals in self.residuals(self.unpack(theta)):
            z = precision.times(residuals)
            products[:, rows] = z[first] * z[second] - precision.entries(first, second)
        return products

    def loadings(self, theta: Array) -> Array:
        return theta[self.loading_place]

    def structural(self, theta: Array) -> Array:
        return np.append(theta[: self.estimated[0].sum()], theta[self.loading_place.stop])
