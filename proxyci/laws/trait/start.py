"""A first look at the columns: how they are related given the covariates, and a linear law to start from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from proxyci.laws.trait.linear import Linear, Parameters
from proxyci.laws.trait.standardiser import Standardiser, columns_of, leading_column
from proxyci.nuisance.basis import Expansion
from proxyci.numerics.arrays import effective_size, one_hot
from proxyci.numerics.ranks import normal_scores
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_ROWS = 20_000
_NARROWED, _FEWEST_COMMON = 0.3, 30


def draw_rows(study: ClassStudy, weights: Array, most: int) -> tuple[Array, Array]:
    """Draw about ``most`` rows, with weights that stand for all. Heavy rows and those with a rare column are kept."""
    chance = weights / weights.sum()
    for seen in (column.observed for column in columns_of(study)):
        chance = np.maximum(chance, seen / (10 * max(seen.sum(), 1)))
    chance = np.minimum(chance * most, 1.0)
    rows = np.flatnonzero(np.random.default_rng(0).random(study.n) < chance)
    return rows, weights[rows] / chance[rows]


def thinned(study: ClassStudy, weights: Array, most: int) -> tuple[ClassStudy, Array]:
    """Keep such rows of a study that has more."""
    if study.n <= most:
        return study, weights
    rows, weights = draw_rows(study, weights, most)
    return study.take(rows), weights


def _residuals(values: Array, x: Array, weights: Array) -> tuple[Array, Array]:
    """Regress each column on x where it is seen. Return the coefficients, and the residuals with zero at the gaps."""
    coefficients, seen, whole = np.empty((len(values), len(x))), ~np.isnan(values), (x * weights) @ x.T
    for line, own, mask in zip(coefficients, np.nan_to_num(values), seen, strict=True):
        gram = whole if mask.all() else (x * (weights * mask)) @ x.T
        line[:] = np.linalg.lstsq(gram, x @ (weights * own), rcond=1e-10)[0]
    return coefficients, np.where(seen, values - coefficients @ x, 0.0)


def _correlations(residuals: Array, seen: Array, weights: Array) -> Array:
    squares = (residuals**2 * weights) @ seen.T
    return (residuals * weights) @ residuals.T / np.sqrt(np.maximum(squares * squares.T, 1e-300))


class MomentStarts:
    """The columns' regressions on the covariates, in some thousands of rows.

    Attributes
    ----------
    correlation : (K, K) array
        Of the residuals.
    between : (K, K) boolean array
        The pairs that are in different blocks, and have rows in common.
    """

    def __init__(self, standardiser: Standardiser, study: ClassStudy, weights: Array, counts: Array | None) -> None:
        self.size = effective_size(weights, counts) if counts is not None or study.n <= _ROWS else None
        self.study, self.weights = (study, weights) if counts is not None else thinned(study, weights, _ROWS)
        self.standardiser, values, self.x = (
            standardiser,
            standardiser.values(self.study),
            standardiser.covariates(self.study),
        )
        self.seen, self.block = ~np.isnan(values), np.repeat(np.arange(len(standardiser.sizes)), standardiser.sizes)
        self.coefficients, self.residuals = _residuals(values, self.x, self.weights)
        self.variances = self.residuals**2 @ self.weights / np.maximum(self.seen @ self.weights, 1e-300)
        self.correlation = _correlations(self.residuals, self.seen, self.weights)
        self.between = (self.block != self.block[:, None]) & (1.0 * self.seen @ self.seen.T > 2)

    def ranks(self) -> Array:
        """Return the columns' normal scores, which no extreme value sways."""
        return np.array([normal_scores(column) for column in self.standardiser.values(self.study)])

    def paired(self) -> Array:
        """Mark, for each column, the rows in which another block is seen with it."""
        return self.seen & (self.between @ self.seen)

    def screening(self) -> Array:
        """Mark the columns that vary far less in the rows that have some other proxy than in all their own."""
        ranks, masses = np.nan_to_num(self.ranks()), self.seen * self.weights
        total, first, second = (own @ masses.T for own in (1.0 * self.seen, ranks, ranks**2))
        variances = (second - first**2 / np.maximum(total, 1e-300)) / np.maximum(total, 1e-300)
        common = total / self.weights.sum() * (self.size or effective_size(self.weights))
        narrowed = (variances < _NARROWED * variances.diagonal()[:, None]) & (common > _FEWEST_COMMON)
        return np.asarray((narrowed & self.between).any(axis=1))

    def unrelatedness(self, *, by_ranks: bool = False) -> Array:
        """Return each column's p-value for being unrelated, given the covariates, to the columns of other blocks."""
        residuals = _residuals(self.ranks(), self.x, self.weights)[1] if by_ranks else self.residuals
        lines, owner = [*residuals], list(range(len(self.seen)))
        for k, column in enumerate(columns_of(self.study)):
            if not column.directed:
                marks = np.where(self.seen[k], one_hot(column.values, len(column.levels or ())), np.nan)
                lines, owner = [*lines, *_residuals(marks, self.x, self.weights)[1]], owner + [k] * len(marks)
        # Many faint correlations may add up, so each column also meets the signed sum of the others.
        lines += [*(np.sign(np.outer(*[self.pattern()] * 2)) * self.between) @ residuals]
        count, seen = len(self.seen), np.vstack([self.seen[owner], self.between @ self.seen])
        correlation = _correlations(np.array(lines), seen, self.weights)[: len(owner)]
        size = self.size or effective_size(self.weights)
        common = (seen[: len(owner)] * self.weights) @ seen.T * size / self.weights.sum()
        apart = np.hstack(
            [self.between[np.ix_(owner, owner)], one_hot(np.array(owner), count).T * self.between.any(axis=1) > 0]
        )
        z = np.arctanh(np.abs(correlation).clip(0, 1 - 1e-12)) * np.sqrt(np.maximum(common - len(self.x) - 2, 0))
        own = [z[np.equal(owner, k)][apart[np.equal(owner, k)]] for k in range(count)]
        return np.array([min(2 * len(values) * ndtr(-values.max()), 1.0) if len(values) else 0.0 for values in own])

    def pattern(self) -> Array:
        """Return each residual's correlation with a principal factor, which no block's own correlations pull."""
        values, vectors = np.linalg.eigh(np.where(self.between, self.correlation, 0.0))
        pattern = vectors[:, -1] * np.sqrt(max(values[-1], 1e-4))
        for _ in range(8):
            values, vectors = np.linalg.eigh(np.where(self.between, self.correlation, np.outer(pattern, pattern)))
            pattern = (vectors[:, -1] * np.sqrt(max(values[-1], 1e-4))).clip(-0.95, 0.95)
        return pattern

    def expansion(self) -> Expansion | None:
        """Find what the outcome model clearly misses of the columns' weighted mean."""
        pattern = self.pattern()
        worth = pattern**2 @ self.seen
        mean = pattern / np.sqrt(self.variances + 1e-12) @ self.residuals / np.maximum(worth, 1e-12)
        return Expansion.fit(self.study, self.x, mean, self.weights * worth / worth.max())

    def reference(self) -> int:
        """Choose the column that sets the scale of u: that with the units, or else the most telling ordered one."""
        study = self.study
        if study.has_units:
            return len(self.seen) - 1 if self.standardiser.checked else leading_column(study)
        alone = np.array(self.standardiser.sizes)[self.block] == 1
        worth = self.pattern() ** 2 * np.sqrt(self.seen.mean(axis=1)) * (1 + alone)
        return int(np.argmax(worth * [column.directed for column in study.measures]))

    def start(self, linear: Linear, pattern: Array) -> Array:
        """Return a θ with about this pattern, in which u has a mean of zero and a variance of one."""
        standardiser, reference, spreads = (
            linear.standardiser,
            linear.standardiser.reference,
            np.sqrt(self.variances + 1e-12),
        )
        lead, sign = reference if self.study.has_units else leading_column(self.study), self.study.anchor.sign
        pattern = pattern * np.copysign(1.0, pattern[lead] * (1 if self.study.has_units else sign))
        pattern[reference] = (
            1.0 if standardiser.checked else np.copysign(max(abs(pattern[reference]), 0.2), pattern[reference])
        )
        loadings, p = pattern * spreads, len(self.x)
        freed = np.repeat([*standardiser.freed, *[False] * standardiser.checked], standardiser.sizes)
        trust = loadings / spreads**2 * ~freed
        slopes = trust @ self.coefficients[:, 1:] / max(trust @ loadings, 1e-12)
        scale = np.sqrt(1 + slopes @ slopes)
        errors = np.where(self.block == self.block[:, None], self.correlation - np.outer(pattern, pattern), 0.0) / 2
        errors[np.diag_indices(len(errors))] = np.maximum(1 - pattern**2, np.abs(errors).sum(axis=1))
        coefficients = np.zeros(linear.exists.shape)
        coefficients[0, 1:p], coefficients[1:, 0] = slopes / scale, self.coefficients[:, 0]
        coefficients[1:, 1:p] = self.coefficients[:, 1:] - np.outer(loadings, slopes)
        named = Parameters(coefficients, loadings * scale, 1 / scale**2, errors * np.outer(spreads, spreads))
        return linear.pack(replace(named, coefficients=coefficients * linear.exists))
