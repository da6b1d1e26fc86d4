"""A generalised linear model whose rows enter once for each class of a hidden variable, with weights of either sign."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from proxyci.core.equation import NoRootError
from proxyci.numerics.arrays import Array, chunks
from proxyci.study import Design, project, whitener

_CANONICAL = {("Binomial", "Logit"), ("Poisson", "Log"), ("Gaussian", "Identity")}
_MAX_STEPS, _MAX_HALVINGS = 100, 30
_CLOSE = 1e-6
"""In standard errors, the last step of Newton's method. The error after it is about its square."""


class FittedMeans(NamedTuple):
    """In each row: the mean μ, its slope in the linear predictor, g = μ′ / V(μ), and the slope of g."""

    mean: Array
    slope: Array
    gain: Array | float
    gain_slope: Array | float


def fitted_means(family: Any, eta: Array) -> FittedMeans:
    """Evaluate one of statsmodels' families at linear predictors."""
    link, variance = family.link, family.variance
    mean = link.inverse(eta)
    if (type(family).__name__, type(link).__name__) in _CANONICAL:
        return FittedMeans(mean, variance(mean), 1.0, 0.0)
    slope, spread = link.inverse_deriv(eta), variance(mean)
    gain = slope / spread
    return FittedMeans(mean, slope, gain, link.inverse_deriv2(eta) / spread - gain**2 * variance.deriv(mean))


def _in_range(family: Any, mean: Array) -> bool:
    """Tell whether the family has a variance at these means."""
    low, high = {"Gaussian": (-np.inf, np.inf), "Binomial": (0, 1)}.get(type(family).__name__, (0, np.inf))
    return bool(np.isfinite(mean).all() and low <= mean.min() and mean.max() <= high)


class _State(NamedTuple):
    score: Array
    information: Array
    expected: Array
    squares: Array


@dataclass(frozen=True, eq=False)
class GLM:
    """The score of one of statsmodels' families, x g (y − μ), in each class.

    Attributes
    ----------
    designs : sequence of Design
        One for each class, or one for all.
    response : (classes or 1, n or 1) array
    offset : (n,) array or float
    """

    family: Any
    designs: Sequence[Design]
    response: Array
    offset: Array | float = 0.0

    def at(self, beta: Array, level: int) -> FittedMeans:
        """Evaluate the model in one class."""
        return fitted_means(self.family, project(beta[None], self.designs[level % len(self.designs)])[0] + self.offset)

    def score(self, beta: Array, level: int) -> Array:
        """Return the score in one class, (p, n)."""
        fitted = self.at(beta, level)
        residual = fitted.gain * (self.response[level % len(self.response)] - fitted.mean)
        return self.designs[level % len(self.designs)].matrix() * residual

    @cached_property
    def _whitener(self) -> Array:
        return whitener(reduce(Design.with_rows_of, self.designs))

    @cached_property
    def _lines(self) -> list[Array]:
        return [project(self._whitener, design) for design in self.designs]

    def _state(self, gamma: Array, weights: Array, totals: Array) -> _State | None:
        """Sum over the rows, given each design's weights and weighted responses. None if a mean is out of range."""
        sums = np.zeros((3, len(gamma), len(gamma)))
        score, offset = np.zeros(len(gamma)), np.broadcast_to(self.offset, weights.shape[1])
        for lines, weight, total in zip(self._lines, weights, totals, strict=True):
            for rows in chunks(len(weight)):
                x = lines[:, rows]
                mean, slope, gain, gain_slope = fitted_means(self.family, gamma @ x + offset[rows])
                if not _in_range(self.family, mean):
                    return None
                residual, expected = total[rows] - weight[rows] * mean, weight[rows] * gain * slope
                score += x @ (residual * gain)
                sums[0] += (x * expected) @ x.T
                sums[1] += (x * (residual * gain) ** 2) @ x.T
                if np.ndim(gain_slope):
                    sums[2] += (x * (residual * gain_slope)) @ x.T
        return _State(score, sums[0] - sums[2], sums[0], sums[1]) if np.isfinite(sums).all() else None

    def _start(self, weights: Array, totals: Array) -> Array:
        """Return the coefficients that come nearest to one mean in every row."""
        mean = np.array([totals.sum() / weights.sum()])
        gram = sum(x @ x.T for x in self._lines)
        target = self.family.link(mean) - np.broadcast_to(self.offset, weights.shape[1])
        gamma = np.linalg.solve(gram, sum(x @ target for x in self._lines))
        return np.asarray(gamma)

    def solve(self, weights: Array) -> tuple[Array, Array]:
        """Return the root of the scores summed with (classes, n) weights, and the inverse of the information there.

        Newton's method is damped so that the next step is the shorter. That needs no likelihood, which negative
        weights leave without a maximum.
        """
        totals = weights * self.response
        if len(self.designs) == 1:
            weights, totals = weights.sum(axis=0, keepdims=True), totals.sum(axis=0, keepdims=True)
        with np.errstate(all="ignore"):
            try:
                found = self._newton(self._start(weights, totals), weights, totals)
            except np.linalg.LinAlgError:
                found = None
        if found is None:
            raise NoRootError("The regression has no finite estimate.")
        return found[0] @ self._whitener, self._whitener.T @ found[1] @ self._whitener

    def _newton(self, gamma: Array, weights: Array, totals: Array) -> tuple[Array, Array] | None:
        state, last = self._state(gamma, weights, totals), False
        for _ in range(_MAX_STEPS):
            if state is None:
                return None
            concave = np.linalg.eigvalsh(state.information)[0] > 0
            inverse = np.linalg.inv(state.information if concave else state.expected)
            if last:
                return (gamma, inverse) if concave else None
            step = inverse @ state.score
            errors = np.sqrt((inverse @ state.squares @ inverse).diagonal())
            last = bool((np.abs(step) <= _CLOSE * errors + 1e-12 * np.abs(gamma).max()).all())
            for _ in range(_MAX_HALVINGS):
                after = self._state(gamma + step, weights, totals)
                if after is not None and (last or _norm(inverse, after.score) < _norm(inverse, state.score)):
                    break
                step = step / 2
            else:
                return None
            gamma, state = gamma + step, after
        return None


def _norm(inverse: Array, score: Array) -> float:
    return float(np.linalg.norm(inverse @ score))
