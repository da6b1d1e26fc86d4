"""Ridge regressions whose columns are penalised in blocks, each as far as the marginal likelihood says."""

from __future__ import annotations

import numpy as np

from proxyci.nuisance.regression import Regression
from proxyci.numerics.arrays import PILOT_ROWS, Array, normalise, subsample
from proxyci.numerics.arrow import Matrix, dense, diagonal_of_product, invert, plus_diagonal, restrict
from proxyci.numerics.logit import LogitLikelihood, free_information, penalty_shape
from proxyci.numerics.sites import Lines, SiteLines, beside

_UNPENALISED = 1e-7
"""The penalty of block 0. It only keeps a separated fit finite."""
_LEAST, _MOST = 0.02, 1e5
_TUNING_STEPS, _PILOT_STEPS = 6, 10


class _Penalties:
    """Each block's penalty, in a model of ``levels`` levels."""

    def __init__(self, block: Array, levels: int, prior_df: float) -> None:
        self.block, self.prior_df, self.shape = block, prior_df, penalty_shape(levels)[1:, 1:]
        self.values = np.append(_UNPENALISED, np.ones(block.max()))

    @property
    def by_column(self) -> Array:
        return self.values[self.block]

    def added(self, information: Matrix, scale: float = 1.0) -> Matrix:
        return plus_diagonal(information, scale * self.by_column, self.shape)

    def tune(self, information: Matrix, target: Array) -> None:
        """Run MacKay's fixed point on the quadratic likelihood whose maximum solves ``information @ θ = target``."""
        for _ in range(8 * (len(self.values) > 1)):
            inverse = invert(self.added(information))
            theta = (inverse @ target).reshape(len(self.shape), -1)
            used = diagonal_of_product(inverse, information).reshape(theta.shape).sum(axis=0)
            df = np.bincount(self.block, used) + self.prior_df
            size = np.bincount(self.block, (theta * (self.shape @ theta)).sum(axis=0)) + self.prior_df
            self.values[1:] = (df / size).clip(_LEAST, _MOST)[1:]


def _constant_row(x: Lines) -> Lines:
    """Return a row that has the constant alone."""
    if isinstance(x, SiteLines):
        return SiteLines(x.places, np.eye(len(x.common), 1), np.zeros((1, 1)), np.zeros(1, dtype=np.intp))
    return np.eye(len(x), 1)


def ridge_logit(x: Lines, targets: Array, weights: Array, block: Array, prior_df: float) -> Regression:
    """Fit a multinomial logit, and tune its penalties at each of the first Newton steps.

    Parameters
    ----------
    x : (p, n) array or SiteLines
        The first column is the constant.
    targets : (levels, n) array
        Indicators, or fractions that sum to one.
    weights : (n,) array
    block : (p,) integer array
        Columns of block 0 are not penalised.
    prior_df : float
        The weight, in coefficients, of the prior that a block's coefficients are about one in size.
    """
    levels, penalties = len(targets), _Penalties(block, len(targets), prior_df)
    if not (targets @ weights > 1e-9).all():
        # Half a row of every level keeps the constant finite when a level is absent.
        x, weights = beside([x, _constant_row(x)]), np.append(weights, levels / 2)
        targets = np.column_stack([targets, np.full(levels, 1 / levels)])
    theta, totals = np.zeros((levels, len(x))), targets @ weights
    theta[:, 0] = np.log(totals / totals[0])
    large = len(weights) >= 4 * PILOT_ROWS and not isinstance(x, SiteLines)
    pilot = subsample(weights, PILOT_ROWS, strata=targets.argmax(axis=0)) if large else None
    likelihood, free = LogitLikelihood(x, targets, weights, pilot), np.arange(theta.size) >= len(x)
    # Where penalties are tuned on a subsample, the last digits are not worth their passes over all rows.
    tol = 1e-4 if large and block.any() else 1e-10
    for done in range(_TUNING_STEPS * bool(block.any())):
        _, gradient, information = likelihood.at(theta)
        information = restrict(information, free)
        penalties.tune(information, gradient[1:].ravel() + information @ theta[1:].ravel())
        optimum = likelihood.maximise(theta, penalties.by_column, tol=tol, max_iter=1, concave=True)[0]
        theta = optimum.theta
        if optimum.converged and done >= 2:
            break
    if large:
        optimum = likelihood.maximise(theta, penalties.by_column, tol=tol, max_iter=_PILOT_STEPS, concave=True)[0]
        if optimum.converged:
            information = free_information(x, normalise(optimum.theta @ x)[0], weights)
            return Regression(optimum.theta, penalties.added(information))
        # Near separation a few rows hold all the information, and a subsample misses them.
        theta, likelihood = optimum.theta, LogitLikelihood(x, targets, weights)
    optimum, information = likelihood.maximise(theta, penalties.by_column, tol=tol, concave=True)
    return Regression(optimum.theta, information)


def ridge_linear(
    x: Array, values: Array, weights: Array, block: Array, prior_df: float, counts: Array | None = None
) -> Regression:
    """Fit (n,) numbers by least squares, as `ridge_logit` fits levels. Row i stands for ``counts[i]`` observations."""
    centre = np.average(values, weights=weights)
    scale = np.sqrt(np.average((values - centre) ** 2, weights=weights)) or 1.0
    y, penalties, noise = (values - centre) / scale, _Penalties(block, 2, prior_df), 0.5
    gram, target = (x * weights) @ x.T, x @ (weights * y)
    size = max(weights.sum(), len(y) if counts is None else counts.sum())
    for _ in range(_TUNING_STEPS):
        penalties.tune(gram / noise, target / noise)
        penalised = dense(penalties.added(gram, noise))
        inverse = np.linalg.inv(penalised)
        left = max(1 - (inverse * gram).sum() / size, 0.2)
        noise = max(np.average((y - inverse @ target @ x) ** 2, weights=weights) / left, 1e-4)
    return Regression(scale * inverse @ target + centre * np.eye(1, len(x)), penalised, logit=False)
