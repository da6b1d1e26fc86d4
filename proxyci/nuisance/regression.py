"""Weighted multinomial logits and least squares, on whitened columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from proxyci.core.sandwich import GLMBlock
from proxyci.numerics import logit
from proxyci.numerics.arrays import chunks, inner, normalise, select
from proxyci.numerics.arrow import Matrix, flat_directions, invert, on_range, plus_diagonal, restrict
from proxyci.numerics.optimise import WarmStart, maximise
from proxyci.numerics.sites import Lines, SiteLines, gram, hastened, mean_squares
from proxyci.numerics.types import Array
from proxyci.study import Design, SiteColumns, project, whitened

_PILOT_ROWS = 5000
_STRIDES = 8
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
        Over a logit's free coefficients, or over one target's.
    """

    whitener: Array
    coefficients: Array
    information: Matrix
    logit: bool = True
    converged: bool = True

    def predict(self, design: Design) -> Array:
        """Return the fitted means, (T, n)."""
        linear = project(self.coefficients @ self.whitener, design)
        return normalise(linear)[0] if self.logit else linear

    def refit(self, design: Design, targets: Array, weights: Array) -> Regression | None:
        """Fit a logit to rows much like its own, or return None if they are not. It keeps its old information."""
        if not isinstance(self.information, np.ndarray) or not self.converged:
            return None
        x, free = project(self.whitener, design), np.indices(self.coefficients.shape)[0] > 0
        warm_start = WarmStart(self.coefficients, free, np.zeros(free.sum(), dtype=bool), self.information)
        found = warm_start.root(lambda theta, _: (targets - normalise(theta @ x)[0]) * weights @ x.T)
        return None if found is None else replace(self, coefficients=found)

    def at_limit(self, design: Design, targets: Array, weights: Array) -> Regression:
        """Follow a logit that is still running off, as under separation by a narrow margin, in ever longer strides."""
        model = self
        for _ in range(_STRIDES):
            if not model.converged:
                found = _climb(whitened(self.whitener, design), targets, weights, 10 * model.coefficients, 1e-10)
                model = replace(model, coefficients=found[0], information=found[1], converged=found[2])
        return model if model.converged else self

    def gradient(self, design: Design, loadings: Array) -> Array:
        """Differentiate ``predict() @ loadings.T``, (T, d), by the free coefficients: (T, d, D)."""
        x = whitened(self.whitener, design)
        if self.logit:
            slope = logit.mean_gradient(x, normalise(self.coefficients @ x)[0], loadings)[:, :, 1:]
        else:
            slope = (loadings @ x.T)[:, None, None] * np.eye(len(self.coefficients))[:, :, None]
        return slope.reshape(*slope.shape[:2], -1).swapaxes(0, 1)

    def block(self, design: Design, residuals: Array) -> GLMBlock:
        """Return its score equations, given the (T, n) residuals of the rows that it was fitted to."""
        inverse = invert(self.information, on_range(_FLAT))
        return GLMBlock(inverse, whitened(self.whitener, design), residuals[int(self.logit) :])

    def flat_directions(self) -> Array:
        """Return, on the design's own scale, the directions in which the likelihood has no maximum."""
        directions = flat_directions(self.information, _FLAT)
        return directions.T.reshape(-1, len(self.whitener)) @ self.whitener


def fit_linear(design: Design, whitener: Array, targets: Array, weights: Array) -> Regression:
    """Fit least squares. A column that these rows lack gets no weight."""
    x = whitened(whitener, design)
    information = gram(x, weights)
    coefficients = (targets * weights) @ x.T @ invert(information, on_range(_FLAT))
    return Regression(whitener, coefficients, information, logit=False)


def fit_logit(
    design: Design, whitener: Array, targets: Array, weights: Array, *, shrink: Design | None = None, ridge: float = 0.0
) -> Regression:
    """Fit a multinomial logit to (levels, n) indicators.

    ``shrink`` adds one pseudo-observation a column, at the overall shares and placed by leverage in that design,
    which is the whitener's. A level with a row or two then cannot give a probability of zero to rows outside the fit.
    ``ridge`` penalises the coefficients' distance from those of the overall shares. It gives a maximum even
    to targets outside [0, 1].
    """
    x = whitened(whitener, design)
    if shrink is not None:
        targets, weights = _shrunk(x, targets, weights, shrink.sites)
    start, logs = np.zeros((len(targets), len(x))), np.log(np.maximum(targets @ weights, ridge or 1e-3))
    if isinstance(x, SiteLines):
        start[:, len(x.common) :] = (logs - logs[0])[:, None]
    elif ridge:
        start = np.outer(logs - logs[0], np.linalg.lstsq((x * weights) @ x.T, x @ weights, rcond=1e-10)[0])
    elif (stride := len(weights) // _PILOT_ROWS) > 3:
        few = np.ascontiguousarray(x[:, ::stride])
        start = _climb(few, *_shrunk(few, targets[:, ::stride], weights[::stride]), start, 1e-2)[0]
    coefficients, information, converged = _climb(x, targets, weights, start, 1e-10, ridge)
    return Regression(whitener, coefficients, information, converged=converged)


def _shrunk(x: Lines, targets: Array, weights: Array, sites: SiteColumns | None = None) -> tuple[Array, Array]:
    common = x.common if isinstance(x, SiteLines) else x
    leverage = np.einsum("pn,pn->n", common, common)
    if isinstance(x, SiteLines) and sites is not None:
        leverage += len(sites.site) / np.bincount(sites.site)[x.site]
    leverage *= len(x) / leverage.sum()
    overall = (targets @ weights + 0.5) / (weights.sum() + len(targets) / 2)
    return (targets * weights + overall[:, None] * leverage) / (weights + leverage), weights + leverage


def _climb(
    x: Lines, targets: Array, weights: Array, start: Array, tol: float, ridge: float = 0.0
) -> tuple[Array, Matrix, bool]:
    pieces = [(rows, select(x, rows)) for rows in chunks(len(weights))]
    free, seen = np.arange(start.size) >= len(x), (targets * weights) @ x.T
    last: dict[str, Matrix] = {}

    def evaluate(theta: Array) -> tuple[float, Array]:
        value, gradient = float((theta * seen).sum()), seen.copy()
        information: Matrix = np.zeros(1)
        for rows, own in pieces:
            probabilities, total = normalise(theta @ own)
            value -= float(total[0] @ weights[rows])
            gradient -= inner(probabilities * weights[rows], own)
            information = logit.information(own, probabilities, weights[rows]) + information
        if ridge:
            pull, sizes = 2 * ridge * (np.eye(len(theta)) - 1 / len(theta)), mean_squares(x)
            value -= float(((theta - start) * (pull @ (theta - start)) * sizes).sum()) / 2
            gradient -= pull @ (theta - start) * sizes
            information = plus_diagonal(information, sizes, pull)
        last["information"] = information
        return value, gradient

    # The last point evaluated is the one that a step accepted, or is too near it to tell.
    optimum = maximise(
        evaluate, lambda *_: (last["information"], free), start, tol=tol, max_iter=200, move=partial(hastened, x)
    )
    return optimum.theta, restrict(last["information"], free), optimum.converged
