"""Weighted multinomial logits and least squares, on whitened columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.numerics import logit
from proxyci.numerics.arrays import chunks, inner, inverse_on_range, normalise
from proxyci.numerics.newton import maximise
from proxyci.numerics.types import Array
from proxyci.study import Design, project

_PILOT_ROWS = 5000
_FLAT = 1e-7
"""Information, with weights of mean one, below which a direction is not determined."""


@dataclass(frozen=True)
class Regression:
    """A fitted model for the mean of (T, n) targets.

    Attributes
    ----------
    whitener : (p, p) array
    coefficients : (T, p) array
        On the whitened columns. A logit's first row is zero.
    information : array
        Over the free coefficients.
    """

    whitener: Array
    coefficients: Array
    information: Array
    logit: bool = True
    converged: bool = True

    def predict(self, design: Design, arm: int | None = None) -> Array:
        """Return the fitted means, (T, n), as observed or with every row set to one arm."""
        linear = project(self.coefficients @ self.whitener, design, arm)
        return normalise(linear)[0] if self.logit else linear

    def gradient(self, design: Design, loadings: Array, arm: int | None = None) -> Array:
        """Differentiate ``loadings @ predict().T``, (m, T), by the coefficients: (m, T, T, p)."""
        x = project(self.whitener, design, arm)
        if self.logit:
            return logit.mean_gradient(x, normalise(self.coefficients @ x)[0], loadings)
        return (loadings @ x.T)[:, None, None] * np.eye(len(self.coefficients))[:, :, None]

    def effect(self, slope: Array, design: Design, residuals: Array) -> Array:
        """Return how a unit of each row's weight moves quantities whose (m, T, p) slope is given: (m, n)."""
        first = int(self.logit)
        directions = slope[:, first:].reshape(len(slope), -1) @ inverse_on_range(self.information, _FLAT)[0]
        by_level = directions.reshape(len(slope), -1, len(self.whitener)).transpose(1, 0, 2)
        total = np.zeros((len(slope), residuals.shape[1]))
        for direction, residual in zip(by_level, residuals[first:], strict=True):
            total += project(direction @ self.whitener, design) * residual
        return total

    def flat_directions(self) -> Array:
        """Return, on the design's own scale, the directions in which the likelihood has no maximum."""
        directions = inverse_on_range(self.information, _FLAT)[1]
        return directions.T.reshape(-1, len(self.whitener)) @ self.whitener


def fit_linear(design: Design, whitener: Array, targets: Array, weights: Array) -> Regression:
    """Fit least squares. A column that these rows lack gets no weight."""
    x = project(whitener, design)
    information = (x * weights) @ x.T
    coefficients = (targets * weights) @ x.T @ inverse_on_range(information, _FLAT)[0]
    return Regression(whitener, coefficients, np.kron(np.eye(len(targets)), information), logit=False)


def fit_logit(
    design: Design, whitener: Array, targets: Array, weights: Array, *, shrink: bool = False, ridge: float = 0.0
) -> Regression:
    """Fit a multinomial logit to (levels, n) indicators.

    ``shrink`` adds one pseudo-observation a column, at the overall shares and placed by leverage. A
    level with a row or two then cannot give a probability of zero to rows outside the fit.
    ``ridge`` penalises the coefficients' distance from those of the overall shares. It gives a maximum even
    to targets outside [0, 1].
    """
    x = project(whitener, design)
    if shrink:
        targets, weights = _shrunk(x, targets, weights)
    start = np.zeros((len(targets), len(x)))
    if ridge:
        logs = np.log(np.maximum(targets @ weights, ridge))
        start = np.outer(logs - logs[0], np.linalg.lstsq((x * weights) @ x.T, x @ weights, rcond=1e-10)[0])
        coefficients, information, converged = _climb(x, targets, weights, start, 1e-10, ridge)
        return Regression(whitener, coefficients, information, converged=converged)
    stride = len(weights) // _PILOT_ROWS
    if stride > 3:
        few = np.ascontiguousarray(x[:, ::stride])
        start = _climb(few, *_shrunk(few, targets[:, ::stride], weights[::stride]), start, 1e-2)[0]
    coefficients, information, converged = _climb(x, targets, weights, start, 1e-10)
    return Regression(whitener, coefficients, information, converged=converged)


def _shrunk(x: Array, targets: Array, weights: Array) -> tuple[Array, Array]:
    leverage = np.einsum("pn,pn->n", x, x)
    leverage *= len(x) / leverage.sum()
    overall = (targets @ weights + 0.5) / (weights.sum() + len(targets) / 2)
    return (targets * weights + overall[:, None] * leverage) / (weights + leverage), weights + leverage


def _climb(
    x: Array, targets: Array, weights: Array, start: Array, tol: float, ridge: float = 0.0
) -> tuple[Array, Array, bool]:
    p, pieces = len(x), list(chunks(len(weights)))
    free = np.arange(start.size) >= p
    seen = (targets * weights) @ x.T
    last: dict[str, Array] = {}

    def evaluate(theta: Array) -> tuple[float, Array]:
        value, gradient = float((theta * seen).sum()), seen.copy()
        information = np.zeros((theta.size, theta.size))
        for rows in pieces:
            probabilities, total = normalise(theta @ x[:, rows])
            value -= float(total[0] @ weights[rows])
            gradient -= inner(probabilities * weights[rows], x[:, rows])
            information += logit.information(x[:, rows], probabilities, weights[rows])
        if ridge:
            pull = 2 * ridge * (np.eye(len(theta)) - 1 / len(theta))
            value -= float(((theta - start) * (pull @ (theta - start))).sum()) / 2
            gradient -= pull @ (theta - start)
            information += np.kron(pull, np.eye(p))
        last["information"] = information
        return value, gradient

    # The point that a step accepts is always the last one evaluated.
    optimum = maximise(evaluate, lambda theta, calls: (last["information"], free), start, tol=tol, max_iter=200)
    return optimum.theta, last["information"][p:, p:], optimum.converged
