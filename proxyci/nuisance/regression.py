"""Weighted multinomial logits and least squares: the one record of such a fit, and the fits to a formula."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from proxyci.core.sandwich import GLMBlock
from proxyci.numerics import logit
from proxyci.numerics.arrays import PILOT_ROWS, Array, members, normalise, select, subsample
from proxyci.numerics.arrow import Inverse, Matrix, flat_directions, invert, on_range, solve
from proxyci.numerics.logit import LogitLikelihood
from proxyci.numerics.optimise import WarmStart
from proxyci.numerics.sites import Lines, SiteLines, forms, gram, mean_squares, on_own_sites
from proxyci.study import Design, project, whitened

_RESTARTS = 8
_FLAT = 1e-7
"""Information, with weights of mean one, below which a direction is not determined."""


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted model for the mean of (T, n) targets, on (p, n) columns. A formula's design may stand for these.

    Attributes
    ----------
    coefficients : (T, p) array
        A logit's first row is zero.
    information : array
        With any penalty. Over a logit's free coefficients, or over one target's.
    whitener : (p, p) array
        What makes the columns of a design, if it was fitted to one.
    """

    coefficients: Array
    information: Matrix
    whitener: Array = field(default_factory=lambda: np.empty((0, 0)))
    logit: bool = True
    converged: bool = True

    def _columns(self, x: Design | Lines) -> Lines:
        return whitened(self.whitener, x) if isinstance(x, Design) else x

    def _mean(self, linear: Array) -> Array:
        return normalise(linear)[0] if self.logit else linear

    @property
    def _free(self) -> slice:
        """The targets whose coefficients are estimated."""
        return slice(int(self.logit), None)

    def predict(self, x: Design | Lines) -> Array:
        """Return the fitted means, (T, n)."""
        if isinstance(x, Design):
            return self._mean(project(self.coefficients @ self.whitener, x))
        return self._mean(self.coefficients @ x)

    def gradient(self, x: Design | Lines, loadings: Array, fitted: Array | None = None) -> Array:
        """Differentiate ``fitted @ loadings.T``, (T, d), by the free coefficients: (T, d, D).

        By default the ``fitted`` means are its own predictions.
        """
        x = self._columns(x)
        if self.logit:
            slope = logit.mean_gradient(x, self.predict(x) if fitted is None else fitted, loadings)[:, :, 1:]
        else:
            slope = (loadings @ x.T)[:, None, None] * np.eye(len(self.coefficients))[:, :, None]
        return slope.reshape(*slope.shape[:2], -1).swapaxes(0, 1)

    @property
    def inverse(self) -> Array | Inverse:
        """That of the information, over the directions that the data inform."""
        return invert(self.information, on_range(_FLAT))

    def block(self, x: Design | Lines, residuals: Array) -> GLMBlock:
        """Return its score equations, given the (T, n) residuals, which are zero in rows that it was not fitted to."""
        return GLMBlock(self.inverse, self._columns(x), residuals[self._free])

    def leave_one_out(self, x: Lines, targets: Array, weights: Array) -> Array:
        """Return each fitted row's means had ``weights`` of it been left out, by one Newton step from the whole fit."""
        linear = self.coefficients @ x
        fitted = self._mean(linear)
        leverage, own = forms(invert(self.information), x) * weights[:, None, None], fitted[self._free].T
        identity = np.eye(own.shape[1])
        variance = own[:, :, None] * (identity - own[:, None]) if self.logit else identity
        pull = leverage @ (targets - fitted)[self._free].T[:, :, None]
        linear[self._free] -= np.linalg.solve(identity - leverage @ variance, pull)[:, :, 0].T
        return self._mean(linear)

    def leave_clusters_out(self, x: Lines, targets: Array, weights: Array, cluster: Array) -> Array:
        """Return each row's means had its cluster been left out, likewise. Rows that were not fitted have no weight."""
        linear, inverse = self.coefficients @ x, invert(self.information)
        fitted, inside = self._mean(linear), members(cluster, cluster.max() + 1)
        residuals = (targets - fitted)[self._free] * weights
        for rows in (inside[number] for number in np.unique(cluster[weights > 0])):
            every, information = on_own_sites(x[:, rows], self.information, inverse)
            own, used = every[:, weights[rows] > 0], rows[weights[rows] > 0]
            mass = weights[used]
            lost = logit.free_information(own, fitted[:, used], mass) if self.logit else gram(own, mass)
            step = solve(information - lost, (residuals[:, used] @ own.T).ravel())
            linear[self._free, rows] -= step.reshape(len(residuals), -1) @ every
        return self._mean(linear)

    def refit(self, design: Design, targets: Array, weights: Array) -> Regression | None:
        """Fit a logit to rows much like its own, or return None if they are not. It keeps its old information."""
        if not isinstance(self.information, np.ndarray) or not self.converged:
            return None
        x, free = project(self.whitener, design), np.indices(self.coefficients.shape)[0] > 0
        warm_start = WarmStart(self.coefficients, free, np.zeros(free.sum(), dtype=bool), self.information)
        found = warm_start.root(lambda theta, _: (targets - normalise(theta @ x)[0]) * weights @ x.T)
        return None if found is None else replace(self, coefficients=found)

    def at_limit(self, design: Design, targets: Array, weights: Array) -> Regression:
        """Follow a logit that is still diverging, as under separation by a narrow margin, in ever longer strides."""
        if self.converged:
            return self
        likelihood, coefficients = LogitLikelihood(self._columns(design), targets, weights), self.coefficients
        for _ in range(_RESTARTS):
            optimum, information = likelihood.maximise(10 * coefficients)
            if optimum.converged:
                return Regression(optimum.theta, information, self.whitener)
            coefficients = optimum.theta
        return self

    def flat_directions(self) -> Array:
        """Return, on the design's own scale, the directions in which the likelihood has no maximum."""
        directions = flat_directions(self.information, _FLAT)
        return directions.T.reshape(-1, len(self.whitener)) @ self.whitener


def fit_linear(design: Design, whitener: Array, targets: Array, weights: Array) -> Regression:
    """Fit least squares. A column that these rows lack gets no weight."""
    x = whitened(whitener, design)
    information = gram(x, weights)
    coefficients = (targets * weights) @ x.T @ invert(information, on_range(_FLAT))
    return Regression(coefficients, information, whitener, logit=False)


def fit_logit(
    design: Design,
    whitener: Array,
    targets: Array,
    weights: Array,
    *,
    shrink: Design | None = None,
    ridge: float = 0.0,
    counts: Array | None = None,
) -> Regression:
    """Fit a multinomial logit to (levels, n) indicators.

    Parameters
    ----------
    shrink : Design, optional
        Adds one pseudo-observation a column, at the overall shares and placed by leverage in that design, which is the
        whitener's. A level with a row or two then cannot give a probability of zero to rows outside the fit.
    ridge : float
        Penalises the mean square of the logits' distance from those of the overall shares. It gives a maximum even to
        targets outside [0, 1].
    counts : (n,) array, optional
        The observations in each row, over which those leverages and that mean are taken.
    """
    if counts is not None and (ridge or shrink is not None):
        whitener = _rewhitened(whitener, design, counts)
    x = whitened(whitener, design)
    if shrink is not None:
        sizes: Array | None = None if shrink.sites is None else np.bincount(shrink.sites.site)
        if counts is not None and isinstance(x, SiteLines):
            sizes = np.bincount(x.site, counts)
        targets, weights = _with_pseudo_observations(x, targets, weights, sizes, counts)
    start, logs = np.zeros((len(targets), len(x))), np.log(np.maximum(targets @ weights, ridge or 1e-3))
    if isinstance(x, SiteLines):
        start[:, len(x.common) :] = (logs - logs[0])[:, None]
    elif ridge:
        start = np.outer(logs - logs[0], np.linalg.lstsq((x * weights) @ x.T, x @ weights, rcond=1e-10)[0])
    elif len(weights) >= 4 * PILOT_ROWS:
        rows, standing = subsample(weights, PILOT_ROWS, importance=np.abs(weights))
        few = select(x, rows)
        pilot = LogitLikelihood(few, *_with_pseudo_observations(few, targets[:, rows], standing / standing.mean()))
        start = pilot.maximise(start, tol=1e-2)[0].theta
    penalty = ridge * mean_squares(x, counts) if ridge else None
    optimum, information = LogitLikelihood(x, targets, weights).maximise(start, penalty, towards=start)
    return Regression(optimum.theta, information, whitener, converged=optimum.converged)


def _rewhitened(whitener: Array, design: Design, counts: Array) -> Array:
    """Turn a whitener of the rows into one of the observations that they stand for."""
    x = whitened(whitener, design)
    common = x.common if isinstance(x, SiteLines) else x
    own, sites = np.split(whitener, [len(common)])
    if isinstance(x, SiteLines):
        means = (x.sums(common * counts)[:, 0] / np.maximum(x.sums(counts), 1)).T
        own, common = own - means @ sites, common - means[:, x.site]
    values, vectors = np.linalg.eigh((common * counts) @ common.T / counts.sum())
    return np.vstack([(vectors / np.sqrt(np.where(values > 1e-12, values, 1.0))).T @ own, sites])


def _with_pseudo_observations(
    x: Lines, targets: Array, weights: Array, site_sizes: Array | None = None, counts: Array | None = None
) -> tuple[Array, Array]:
    common = x.common if isinstance(x, SiteLines) else x
    leverage = np.einsum("pn,pn->n", common, common)
    if isinstance(x, SiteLines) and site_sizes is not None:
        leverage += site_sizes.sum() / site_sizes[x.site]
    leverage *= 1 if counts is None else counts
    leverage *= len(x) / leverage.sum()
    overall = (targets @ weights + 0.5) / (weights.sum() + len(targets) / 2)
    return (targets * weights + overall[:, None] * leverage) / (weights + leverage), weights + leverage
