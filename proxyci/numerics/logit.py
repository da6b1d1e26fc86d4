"""The multinomial logit, for the hidden outcome, the proxies and the treatment alike.

Every level has its own coefficients, shaped (levels, p). One level's are redundant, and the
caller holds them still. Relabelling is then a permutation of rows.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from proxyci.numerics.arrays import Array, Rows, chunks, inner, normalise, select
from proxyci.numerics.arrow import Arrow, Matrix, Places, plus_diagonal, restrict, summed
from proxyci.numerics.optimise import Optimum, maximise
from proxyci.numerics.sites import Lines, SiteLines, overrelaxed


def information(x: Lines, probabilities: Array, weights: Array) -> Matrix:
    """Return the information, (..., levels * p, levels * p).

    Shapes: ``x`` (p, n), ``probabilities`` (..., levels, n), ``weights`` (n,).
    """
    if not isinstance(x, SiteLines):
        return dense_information(x, probabilities, weights)
    levels = len(probabilities)
    border = site_border(x, np.vstack([x.common, x.values]), probabilities, weights)
    edge = border[..., :-1].reshape(x.count, levels, -1)
    core = dense_information(x.common, probabilities, weights)
    return Arrow(Places.joined([x.places] * levels), core, edge, edge, border[..., -1])


def site_border(x: SiteLines, lines: Array, probabilities: Array, weights: Array) -> Array:
    """Return the information between the sites' logits and the slopes on (m, n) lines: (G, levels, levels, m)."""
    levels = len(probabilities)
    total = np.zeros((x.count, levels, levels, len(lines)))
    for j in range(levels):
        for k in range(j):
            block = x.sums(lines * (probabilities[j] * probabilities[k] * weights))[:, 0]
            total[:, j, k] = total[:, k, j] = -block
            total[:, j, j] += block
            total[:, k, k] += block
    return total


def dense_information(x: Array, probabilities: Array, weights: Array) -> Array:
    """Return `information` for a design without sites."""
    *batch, levels, n = probabilities.shape
    p = len(x)
    if levels > 3 and not batch and (weights >= 0).all():
        # With many levels one large product beats a small one for each pair.
        spread = (probabilities[:, None] * (x * np.sqrt(weights))).reshape(-1, n)
        total = -(spread @ spread.T).reshape(levels, p, levels, p)
        total[np.arange(levels), :, np.arange(levels)] = 0.0
        total[np.arange(levels), :, np.arange(levels)] = -total.sum(axis=2)
        return total.reshape(levels * p, -1)
    total = np.zeros((*batch, levels, p, levels, p))
    for j in range(levels):
        for k in range(j):
            pair = probabilities[..., j, :] * probabilities[..., k, :] * weights
            block = inner(x * pair[..., None, :], x)
            total[..., j, :, k, :] = total[..., k, :, j, :] = -block
            total[..., j, :, j, :] += block
            total[..., k, :, k, :] += block
    return total.reshape(*batch, levels * p, levels * p)


def free_information(x: Lines, probabilities: Array, weights: Array) -> Matrix:
    """Return the information over the coefficients of all levels but the first."""
    total = summed(information(x[:, r], probabilities[:, r], weights[r]) for r in chunks(len(weights), 8192))
    return restrict(total, np.arange(len(total)) >= len(x))


def scores(x: Array, residuals: Array) -> Array:
    """Return each row's score, (levels * p, n), from (levels, n) residuals."""
    return (residuals[:, None] * x).reshape(-1, x.shape[1])


def mean_gradient(x: Lines, probabilities: Array, loadings: Array) -> Array:
    """Differentiate ``sum_i loadings[m, i] * probabilities[j, i]`` by the coefficients.

    Returns (m, j, levels, p).
    """
    levels = len(probabilities)
    total = np.empty((len(loadings), levels, levels, len(x)))
    for j in range(levels):
        for k in range(j + 1):
            slope = probabilities[j] * ((j == k) - probabilities[k])
            total[:, j, k] = total[:, k, j] = (loadings * slope) @ x.T
    return total


def penalty_shape(levels: int) -> Array:
    """Return the (levels, levels) form of a ridge that treats all levels alike. With two it is the usual ridge."""
    return 2 * (np.eye(levels) - 1 / levels)


class LogitLikelihood:
    """The weighted log-likelihood of (levels, n) targets, which may be fractions. The first level is the reference.

    Given a ``subsample`` of rows and their weights, it takes the information from those alone.
    """

    def __init__(self, x: Lines, targets: Array, weights: Array, subsample: tuple[Rows, Array] | None = None) -> None:
        self.x, self._sufficient = x, (targets * weights) @ x.T
        self._pieces = [(select(x, rows), weights[rows]) for rows in chunks(len(weights))]
        self._subsample = None if subsample is None else (select(x, subsample[0]), subsample[1])
        self._free = np.arange(self._sufficient.size) >= len(x)
        self._last: tuple[bytes, float, Array, Matrix] = b"", 0.0, np.zeros(1), np.zeros(1)

    def at(self, theta: Array) -> tuple[float, Array, Matrix]:
        """Return the value, the (levels, p) gradient, and the information over all levels."""
        if self._last[0] != (key := theta.tobytes()):
            value, gradient = float((theta * self._sufficient).sum()), self._sufficient.copy()
            total: Matrix = np.zeros(1)
            for x, weights in self._pieces:
                probabilities, normaliser = normalise(theta @ x)
                value -= float(normaliser[0] @ weights)
                gradient -= inner(probabilities * weights, x)
                if self._subsample is None:
                    total = information(x, probabilities, weights) + total
            if self._subsample is not None:
                x, weights = self._subsample
                total = information(x, normalise(theta @ x)[0], weights)
            self._last = key, value, gradient, total
        return self._last[1:]

    def maximise(
        self,
        start: Array,
        ridge: Array | None = None,
        towards: Array | float = 0.0,
        *,
        tol: float = 1e-10,
        max_iter: int = 200,
        concave: bool = False,
    ) -> tuple[Optimum, Matrix]:
        """Climb from ``start``, with a (p,) ``ridge`` on each column's distance from ``towards``.

        Also returns the penalised information over the free coefficients. The keywords are the optimiser's.
        """
        shape = penalty_shape(len(start))

        def evaluate(theta: Array) -> tuple[float, Array]:
            value, gradient, _ = self.at(theta)
            if ridge is None:
                return value, gradient
            pull = shape @ (theta - towards) * ridge
            return value - float(((theta - towards) * pull).sum()) / 2, gradient - pull

        def curvature(*_: object) -> tuple[Matrix, Array]:
            # The last point evaluated is the one that a step accepted, or is too near it to tell.
            return self._last[3] if ridge is None else plus_diagonal(self._last[3], ridge, shape), self._free

        move = partial(overrelaxed, self.x) if ridge is None else np.add
        optimum = maximise(evaluate, curvature, start, tol=tol, max_iter=max_iter, move=move, concave=concave)
        return optimum, restrict(*curvature())
