"""Moment estimates from the indicators' partial correlations: starting values, and tests for unrelated proxies."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from proxyci.laws.trait.linear import FactorParameters, LinearLikelihood
from proxyci.laws.trait.standardiser import Standardiser, anchor_position, indicators_of
from proxyci.nuisance.basis import Expansion
from proxyci.numerics.arrays import PRECISE_ROWS, Array, normal_scores, one_hot
from proxyci.study import ClassStudy, Sample

_RESTRICTED, _FEWEST_COMMON = 0.3, 30
"""A range is restricted if it keeps under this share of the variance, in more than so many observations."""


def draw_rows(sample: Sample[ClassStudy], most: int) -> tuple[Array, Array, Array | None]:
    """Draw a Poisson sample of about ``most`` rows. Return them, weights that stand for all, and any counts.

    The probabilities are proportional to the weights, but higher in rows that have a rarely observed indicator. A row's
    observations are drawn together, so one that is not sure to be drawn is worth only one.
    """
    probability, counts = sample.weights / sample.weights.sum(), sample.counts
    for column in indicators_of(sample.study):
        observed = column.observed if counts is None else column.observed * counts
        probability = np.maximum(probability, observed / (10 * max(observed.sum(), 1)))
    probability = np.minimum(probability * most, 1.0)
    rows = np.flatnonzero(np.random.default_rng(0).random(sample.study.n) < probability)
    counts = None if counts is None else np.where(probability < 1, 1, counts)[rows]
    return rows, sample.weights[rows] / probability[rows], counts


def thinned(sample: Sample[ClassStudy], most: int) -> Sample[ClassStudy]:
    """Keep such a sample of the rows, if there are more."""
    if sample.study.n <= most:
        return sample
    rows, weights, counts = draw_rows(sample, most)
    return replace(sample.take(rows, weights), counts=counts)


def _regressions(values: Array, x: Array, weights: Array) -> tuple[Array, Array]:
    """Regress each line on x where it is observed. Return the coefficients, and the residuals with zeros elsewhere."""
    coefficients, observed, whole = np.empty((len(values), len(x))), ~np.isnan(values), (x * weights) @ x.T
    for line, own, mask in zip(coefficients, np.nan_to_num(values), observed, strict=True):
        gram = whole if mask.all() else (x * (weights * mask)) @ x.T
        line[:] = np.linalg.lstsq(gram, x @ (weights * own), rcond=1e-10)[0]
    return coefficients, np.where(observed, values - coefficients @ x, 0.0)


def _correlations(residuals: Array, observed: Array, weights: Array) -> Array:
    """Correlate each pair of lines in the rows that have both."""
    squares = (residuals**2 * weights) @ observed.T
    return (residuals * weights) @ residuals.T / np.sqrt(np.maximum(squares * squares.T, 1e-300))


class MomentStarts:
    """The indicators' regressions on the covariates, in at most some thousands of rows.

    Attributes
    ----------
    correlation : (K, K) array
        Of the residuals.
    between : (K, K) boolean array
        The pairs that are in different blocks, and are observed together.
    """

    def __init__(self, standardiser: Standardiser, sample: Sample[ClassStudy]) -> None:
        self.standardiser, self.sample = standardiser, thinned(sample, PRECISE_ROWS)
        self.study, self.weights, counts = self.sample.study, self.sample.weights, self.sample.counts
        values, self.x = standardiser.values(self.study), standardiser.covariates(self.study)
        self.observed = ~np.isnan(values)
        self.coefficients, self.residuals = _regressions(values, self.x, self.weights)
        self.variances = self.residuals**2 @ self.weights / np.maximum(self.observed @ self.weights, 1e-300)
        self.correlation = _correlations(self.residuals, self.observed, self.weights)
        together = self.observed * (1.0 if counts is None else 1.0 * counts) @ self.observed.T
        self.between = ~standardiser.within & (together > 2)

    def _normal_scores(self) -> Array:
        return np.array([normal_scores(line, self.sample.counts) for line in self.standardiser.values(self.study)])

    def screening(self) -> Array:
        """Mark the screening items: those whose range is restricted in the rows that have some other proxy."""
        ranks, masses = np.nan_to_num(self._normal_scores()), self.observed * self.weights
        total, first, second = (own @ masses.T for own in (1.0 * self.observed, ranks, ranks**2))
        variances = (second - first**2 / np.maximum(total, 1e-300)) / np.maximum(total, 1e-300)
        common = total / self.weights.sum() * self.sample.size
        restricted = (variances < _RESTRICTED * variances.diagonal()[:, None]) & (common > _FEWEST_COMMON)
        return np.asarray((restricted & self.between).any(axis=1))

    def pvalues(self, *, by_ranks: bool = False) -> Array:
        """Test each indicator for having no partial correlation with any of another block (Fisher's z, Bonferroni)."""
        residuals = _regressions(self._normal_scores(), self.x, self.weights)[1] if by_ranks else self.residuals
        count = len(residuals)
        lines, owner = [*residuals], list(range(count))
        for k, column in enumerate(indicators_of(self.study)):
            if not column.directed:
                dummies = np.where(self.observed[k], one_hot(column.values, len(column.levels or ())), np.nan)
                lines, owner = [*lines, *_regressions(dummies, self.x, self.weights)[1]], owner + [k] * len(dummies)
        # Many small correlations may add up, so each indicator is also correlated with its rest score.
        lines += [*(np.sign(np.outer(self.loadings, self.loadings)) * self.between) @ residuals]
        observed = np.vstack([self.observed[owner], self.between @ self.observed])
        correlation = _correlations(np.array(lines), observed, self.weights)[: len(owner)]
        common = (observed[: len(owner)] * self.weights) @ observed.T * self.sample.size / self.weights.sum()
        with_rest = one_hot(np.array(owner), count).T * self.between.any(axis=1) > 0
        tested = np.hstack([self.between[np.ix_(owner, owner)], with_rest])
        z = np.arctanh(np.abs(correlation).clip(0, 1 - 1e-12)) * np.sqrt(np.maximum(common - len(self.x) - 2, 0))
        own = [z[np.equal(owner, k)][tested[np.equal(owner, k)]] for k in range(count)]
        return np.array([min(2 * len(values) * ndtr(-values.max()), 1.0) if len(values) else 0.0 for values in own])

    @cached_property
    def loadings(self) -> Array:
        """The standardised loadings, by principal axis factoring of the correlations between blocks."""
        values, vectors = np.linalg.eigh(np.where(self.between, self.correlation, 0.0))
        loadings = vectors[:, -1] * np.sqrt(max(values[-1], 1e-4))
        for _ in range(8):
            values, vectors = np.linalg.eigh(np.where(self.between, self.correlation, np.outer(loadings, loadings)))
            loadings = (vectors[:, -1] * np.sqrt(max(values[-1], 1e-4))).clip(-0.95, 0.95)
        return loadings

    def expansion(self) -> Expansion | None:
        """Find the curvature and interaction that the outcome model clearly leaves in the factor scores."""
        precision = self.loadings**2 @ self.observed
        scores = self.loadings / np.sqrt(self.variances + 1e-12) @ self.residuals / np.maximum(precision, 1e-12)
        return Expansion.fit(self.study, self.x, scores, self.weights * precision / precision.max(), self.sample.counts)

    def reference(self) -> int:
        """Choose the reference indicator: that with the outcome's units, or else the most informative ordered one."""
        if self.study.has_units:
            return len(self.observed) - 1 if self.standardiser.validated else anchor_position(self.study)
        alone = self.standardiser.within.sum(axis=1) == 1
        merit = self.loadings**2 * np.sqrt(np.average(self.observed, 1, self.sample.counts)) * (1 + alone)
        return int(np.argmax(merit * [column.directed for column in self.study.measures]))

    def start(self, linear: LinearLikelihood, standardised: Array) -> Array:
        """Return a θ with about these standardised loadings, in which u has a mean of zero and a variance of one."""
        study, standardiser, p = self.study, linear.standardiser, len(self.x)
        reference, sds = standardiser.reference, np.sqrt(self.variances + 1e-12)
        lead, sign = (reference, 1) if study.has_units else (anchor_position(study), study.anchor.sign)
        standardised = standardised * np.copysign(1.0, standardised[lead] * sign)
        own = standardised[reference]
        standardised[reference] = 1.0 if standardiser.validated else np.copysign(max(abs(own), 0.2), own)
        loadings = standardised * sds

        noninvariant = np.repeat([*standardiser.noninvariant, *[False] * standardiser.validated], standardiser.sizes)
        score_weights = loadings / sds**2 * ~noninvariant
        slopes = score_weights @ self.coefficients[:, 1:] / max(score_weights @ loadings, 1e-12)
        scale = np.sqrt(1 + slopes @ slopes)
        coefficients = np.zeros(linear.estimated.shape)
        coefficients[0, 1:p], coefficients[1:, 0] = slopes / scale, self.coefficients[:, 0]
        coefficients[1:, 1:p] = self.coefficients[:, 1:] - np.outer(loadings, slopes)

        errors = np.where(standardiser.within, self.correlation - np.outer(standardised, standardised), 0.0) / 2
        errors[np.diag_indices(len(errors))] = np.maximum(1 - standardised**2, np.abs(errors).sum(axis=1))
        return linear.pack(FactorParameters(coefficients, loadings * scale, 1 / scale**2, errors * np.outer(sds, sds)))
