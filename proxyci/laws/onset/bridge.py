"""The pooled bridge: each person's prior, moved by one scoring step in their own hazards.

With s the score for the J logits of a person's hazards and I its covariance given X, the step is δ = I⁻¹ s, and
ω = m + (∂m/∂logit) δ. That is m + N⁻¹ (posterior − m), where N has the posterior's mean in each class. It has mean m if
the hazard is right, whatever I is, and the true shares for its mean if I is right, whatever the hazard is.

I depends on who attends, so it is estimated from the people's own scores, as a working covariance is in GEE: by a
log-linear model of each time's share of the full information, and a correlation matrix in each group.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.laws.onset.likelihood import Posterior, running
from proxyci.nuisance.weighting import MAX_WEIGHT
from proxyci.numerics.arrays import Array, members

_SLOPE_SD = 0.3
"""That of a normal prior on the log-linear model's slopes, for each SD of a covariate."""
_LEAST = 0.05
"""The floor on the eigenvalues of a correlation matrix."""
_RIDGE = 20.0
"""In people, the penalty on the regression of the rates' scores."""
_STEPS = 3


def _full_information(posterior: Posterior) -> Array:
    return posterior.prior.at_risk[1:] * posterior.prior.hazard


def _trend(times: int) -> Array:
    return np.linspace(-1, 1, times)


def _moments(posterior: Posterior, weights: Array) -> tuple[Array, Array]:
    """Estimate, in one group, each person's information at each time, (J, n), and the sum of their matrices, (J, J).

    The products of the scores are unbiased. So is their second moment with known classes, which is subtracted as a
    control variate as far as the classes are known. With perfect tests no noise is then left.
    """
    score, prior = posterior.score, posterior.prior
    known = posterior.shares[:-1] * prior.spared**2 + posterior.free * prior.hazard**2
    share = score**2 @ weights / np.maximum(known @ weights, 1e-300)
    diagonal = score**2 - share[:, None] * (known - _full_information(posterior))
    upper = (score * weights) @ score.T + np.sqrt(np.outer(share, share)) * ((prior.hazard * weights) @ score.T)
    return diagonal, np.triu(upper, 1) + np.triu(upper, 1).T + np.diag(diagonal @ weights)


@dataclass(frozen=True, eq=False)
class WorkingCovariance:
    """The model of I. Its covariates are (r, n) standardised columns.

    Attributes
    ----------
    shares : (groups, J) array
        The share of the full information that is observed, where the covariates are zero.
    slopes : (2, r) array
        Those of its logarithm on the covariates, and on their products with the time.
    precision : (groups, J, J) array
        The inverse of the scores' correlations.
    """

    shares: Array
    slopes: Array
    precision: Array

    @staticmethod
    def fit(posterior: list[Posterior], covariates: list[Array], weights: list[Array]) -> WorkingCovariance:
        """Fit it to the people of each group, by quasi-likelihood. One event's full information is added at each time."""
        moments, full = [*map(_moments, posterior, weights)], [*map(_full_information, posterior)]
        trend, size = _trend(len(full[0])), len(covariates[0])
        times, slopes = np.array([np.ones(len(trend)), trend]), np.zeros((2, size))
        for step in range(_STEPS + 1):
            gradient, information, shares = -slopes / _SLOPE_SD**2, np.eye(2 * size) / _SLOPE_SD**2, []
            for (observed, _), variance, x, weight in zip(moments, full, covariates, weights, strict=True):
                fitted = variance * np.exp(times.T @ slopes @ x) * weight
                shares.append(np.maximum((observed @ weight + 1) / (fitted.sum(axis=1) + 1), 1 / MAX_WEIGHT))
                for j, mass in enumerate(fitted * shares[-1][:, None] if step < _STEPS else ()):
                    centred = x - (x @ mass / max(mass.sum(), 1e-300))[:, None]
                    gradient += np.outer(times[:, j], centred @ (observed[j] * weight))
                    information += np.kron(np.outer(times[:, j], times[:, j]), (centred * mass) @ centred.T)
            if step < _STEPS:
                slopes = slopes + np.linalg.solve(information, gradient.ravel()).reshape(slopes.shape).clip(-0.5, 0.5)
        model, precision = WorkingCovariance(np.array(shares), slopes, np.empty(0)), []
        for g, (own, (_, summed), x, weight) in enumerate(zip(posterior, moments, covariates, weights, strict=True)):
            sd = model._sd(own, x, np.full(len(weight), g))
            correlation = summed / ((sd * weight) @ sd.T + 1)
            np.fill_diagonal(correlation, 1.0)
            sizes, axes = np.linalg.eigh(correlation)
            precision.append(axes / np.maximum(sizes, _LEAST) @ axes.T)
        return replace(model, precision=np.array(precision))

    def observed(self, covariates: Array, group: Array) -> Array:
        """Return each person's share of the full information at each time, (J, n)."""
        level, slope = self.slopes @ covariates
        shares = self.shares.T[:, group] * np.exp(level + _trend(self.shares.shape[1])[:, None] * slope)
        return shares.clip(1 / MAX_WEIGHT, 1.0)

    def _sd(self, posterior: Posterior, covariates: Array, group: Array) -> Array:
        return np.sqrt(_full_information(posterior) * self.observed(covariates, group) + 1e-200)

    def omega(self, posterior: Posterior, observed: Array, group: Array, case_weights: Array | float) -> Array:
        """Return ω, (J + 1, n), given the ``observed`` shares. Each person's step is multiplied by their case weight."""
        prior, sd = posterior.prior, np.sqrt(_full_information(posterior) * observed + 1e-200)
        step = by_group(self.precision, posterior.score / sd, group) * (prior.hazard * case_weights / sd)
        free = prior.at_risk * (1 - running(step))
        free[:-1] -= free[1:].copy()
        return free


def by_group(matrices: Array, lines: Array, group: Array) -> Array:
    """Multiply each person's lines by their group's matrix."""
    if len(matrices) <= 2:
        return np.where(group, matrices[-1] @ lines, matrices[0] @ lines)
    products = np.empty((matrices.shape[1], len(group)))
    for matrix, rows in zip(matrices, members(group, len(matrices)), strict=True):
        products[:, rows] = matrix @ lines[:, rows]
    return products


def hazard_scores(posterior: Posterior, typical: Array) -> Array:
    """Return the scores for a shift of each time's logit, and for one of its hazard itself: (2 J, n).

    False positives look like the second. ``typical``, (J,), has the mean hazards.
    """
    typical = typical[:, None] + 1e-300
    return np.vstack([posterior.score, posterior.score * (typical / (posterior.prior.hazard + typical / 4))])


@dataclass(frozen=True, eq=False)
class RateProjection:
    """The regression of the rates' scores on `hazard_scores` in each group. A wrong hazard hardly moves what is left.

    Attributes
    ----------
    coefficients : (groups, rates, 2 J) array
    """

    typical: Array
    coefficients: Array

    @staticmethod
    def fit(posterior: list[Posterior], weights: list[Array], rates: list[int]) -> RateProjection:
        """Fit it to the people of each group."""
        total = sum(own.sum() for own in weights)
        typical = sum(own.prior.hazard @ weight for own, weight in zip(posterior, weights, strict=True)) / total
        coefficients = []
        for own, weight in zip(posterior, weights, strict=True):
            x, scores = hazard_scores(own, typical), np.reshape([own.rate_score(r) for r in rates], (-1, len(weight)))
            gram = (x * weight) @ x.T
            ridge = np.diag(gram.diagonal() * _RIDGE / weight.sum() + 1e-3)
            coefficients.append(np.linalg.solve(gram + ridge, (x * weight) @ scores.T).T)
        return RateProjection(typical, np.array(coefficients))

    def fitted(self, posterior: Posterior, group: Array) -> Array:
        """Return the part of each rate's score that the hazards' explain, (rates, n)."""
        return by_group(self.coefficients, hazard_scores(posterior, self.typical), group)
