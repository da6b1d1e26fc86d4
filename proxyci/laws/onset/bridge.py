"""The pooled bridge: each person's prior, moved by one scoring step in their own hazards.

With s the score for the J logits of a person's hazards and I its covariance given X, the step is δ = I⁻¹ s, and
ω = m + (∂m/∂logit) δ. That is m + N⁻¹ (posterior − m), where N has the posterior's mean in each class. It has mean m if
the hazard is right, whatever I is, and the true shares for its mean if I is right, whatever the hazard is.

I depends on who attends, so it is estimated from the people's own scores, as a working covariance is in GEE. Each
time's share of the full information is the probability of still being followed, times a log-linear function of the
hazard's covariates. Each group has its own correlations.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from proxyci.laws.onset.likelihood import Posterior, running
from proxyci.nuisance.weighting import MAX_WEIGHT
from proxyci.numerics.arrays import Array, Rows, one_hot, select, times_by_group

_SLOPE_SD = 0.3
"""That of a normal prior on a log-linear model's slopes, for each SD of a covariate."""
_LEAST = 0.05
"""The floor on the eigenvalues of a correlation matrix."""
_RIDGE = 20.0
"""In people, the penalty on the regression of the rates' scores."""
_STEPS = 3


def _full_information(posterior: Posterior) -> Array:
    return posterior.prior.at_risk[1:] * posterior.prior.hazard


class Covariates(NamedTuple):
    """Some people's groups, and the standardised columns of all the study's formulas and of the hazard's alone."""

    group: Array
    every: Array
    of_hazard: Array

    def take(self, rows: Rows) -> Covariates:
        """Keep some people."""
        return Covariates(*(select(own, rows) for own in self))


@dataclass(frozen=True, eq=False)
class _LogLinear:
    """A rate by group and time, (groups, J), and the (2, r) slopes of its log on covariates and on their trends."""

    rates: Array
    slopes: Array

    @staticmethod
    def _times(count: int) -> Array:
        return np.array([np.ones(count), np.linspace(-1, 1, count)])

    @staticmethod
    def fit(counts: Array, exposure: Array, x: Array, group: Array, weights: Array, added: float) -> _LogLinear:
        """Fit (J, n) counts by quasi-likelihood. Each rate has so many ``added``, in one more unit of exposure."""
        times, slopes, mass = (
            _LogLinear._times(len(counts)),
            np.zeros((2, len(x))),
            one_hot(group, group.max() + 1) * weights,
        )
        for step in range(_STEPS + 1):
            fitted = exposure * np.exp(times.T @ slopes @ x)
            rates = np.maximum(mass @ counts.T + added, 0.0) / (mass @ fitted.T + 1)
            if step == _STEPS or not len(x):
                break
            fitted *= rates.T[:, group]
            gradient = times @ ((counts - fitted) * weights) @ x.T - slopes / _SLOPE_SD**2
            information = np.eye(slopes.size) / _SLOPE_SD**2
            for time, line in zip(times.T, fitted, strict=True):  # with the rates profiled out
                sums = (mass * line) @ x.T
                spread = (x * (line * weights)) @ x.T - sums.T / np.maximum(mass @ line, 1e-300) @ sums
                information += np.kron(np.outer(time, time), spread)
            move = np.linalg.solve(information, gradient.ravel()).reshape(slopes.shape)
            slopes = slopes + move / max(np.linalg.norm(move), 1.0)
        return _LogLinear(rates, slopes)

    def predict(self, x: Array, group: Array) -> Array:
        return self.rates.T[:, group] * np.exp(self._times(self.rates.shape[1]).T @ self.slopes @ x)


def _followed(drop_out: _LogLinear, covariates: Covariates) -> Array:
    return running(1 - np.minimum(drop_out.predict(covariates.every, covariates.group), 0.9), 1.0, np.multiply)[1:]


def _moments(posterior: Posterior, mass: Array, group: Array) -> tuple[Array, Array]:
    """Estimate each person's information at each time, (J, n), and each group's sum of their matrices, (groups, J, J).

    The products of the scores are unbiased if the hazard is right. Their mean with known classes is a control variate,
    in the measure that keeps an error in the hazard from moving them. With perfect tests no noise is then left.
    """
    score, prior, full = posterior.score, posterior.prior, _full_information(posterior)
    known = posterior.shares[:-1] * prior.spared**2 + posterior.free * prior.hazard**2 - full
    skewed = score * (prior.spared - prior.hazard)
    share = (mass @ ((score**2 - full) * skewed).T / np.maximum(mass @ (known * skewed).T, 1e-300)).clip(0, 1)
    upper = [
        np.triu((score * weights) @ score.T + np.sqrt(np.outer(own, own)) * ((prior.hazard * weights) @ score.T), 1)
        for weights, own in zip(mass, share, strict=True)
    ]
    return score**2 - share.T[:, group] * known, np.array([own + own.T for own in upper])


@dataclass(frozen=True, eq=False)
class WorkingCovariance:
    """The model of I.

    Attributes
    ----------
    drop_out : _LogLinear
        The hazard of having no further result, among those with no positive one.
    shares : _LogLinear
        The share of the full information that is observed, among those who are followed.
    precision : (groups, J, J) array
        The inverse of the scores' correlations.
    """

    drop_out: _LogLinear
    shares: _LogLinear
    precision: Array

    @staticmethod
    def fit(posterior: Posterior, covariates: Covariates, weights: Array) -> WorkingCovariance:
        """Fit it to some people."""
        group, mass = covariates.group, one_hot(covariates.group, covariates.group.max() + 1) * weights
        followed = running(posterior.tested.sum(axis=0)[::-1])[:0:-1] > 0
        at_risk = np.vstack([np.ones(len(group), dtype=bool), followed[:-1]]) & (
            running(posterior.positive.sum(axis=0))[:-1] == 0
        )
        drop_out = _LogLinear.fit(1.0 * (at_risk & ~followed), 1.0 * at_risk, covariates.every, group, weights, 0.0)
        (diagonal, products), expected = _moments(posterior, mass, group), _full_information(posterior)
        shares = _LogLinear.fit(
            diagonal, expected * _followed(drop_out, covariates), covariates.of_hazard, group, weights, 1.0
        )
        sd = np.sqrt(expected * WorkingCovariance(drop_out, shares, np.empty(0)).observed(covariates))
        sizes, axes = np.linalg.eigh(products / (np.array([(sd * own) @ sd.T for own in mass]) + 1) + np.eye(len(sd)))
        return WorkingCovariance(drop_out, shares, axes / np.maximum(sizes, _LEAST)[:, None] @ axes.swapaxes(1, 2))

    def observed(self, covariates: Covariates) -> Array:
        """Return each person's share of the full information at each time, (J, n)."""
        shares = _followed(self.drop_out, covariates) * self.shares.predict(covariates.of_hazard, covariates.group)
        return shares.clip(1 / MAX_WEIGHT, 1.0)

    def omega(self, posterior: Posterior, observed: Array, group: Array, case_weights: Array | float) -> Array:
        """Return ω, (J + 1, n), given the ``observed`` shares. A step is multiplied by its case weight."""
        prior, sd = posterior.prior, np.sqrt(_full_information(posterior) * observed + 1e-200)
        step = times_by_group(self.precision, posterior.score / sd, group) * (prior.hazard * case_weights / sd)
        free = prior.at_risk * (1 - running(step))
        free[:-1] -= free[1:].copy()
        return free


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
    def fit(posterior: Posterior, group: Array, weights: Array, rates: list[int]) -> RateProjection:
        """Fit it to some people."""
        typical, coefficients = np.average(posterior.prior.hazard, 1, weights), []
        x, scores = hazard_scores(posterior, typical), np.array([posterior.rate_score(r) for r in rates])
        for mass in one_hot(group, group.max() + 1) * weights:
            gram = (x * mass) @ x.T
            ridge = np.diag(gram.diagonal() * _RIDGE / mass.sum() + 1e-3)
            coefficients.append(np.linalg.solve(gram + ridge, (x * mass) @ scores.T).T)
        return RateProjection(typical, np.array(coefficients))

    def fitted(self, posterior: Posterior, group: Array) -> Array:
        """Return the part of each rate's score that the hazards' explain, (rates, n)."""
        return times_by_group(self.coefficients, hazard_scores(posterior, self.typical), group)
