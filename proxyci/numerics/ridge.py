"""Logits and linear models whose columns are shrunk in groups, each as far as the marginal likelihood says."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from proxyci.numerics import logit
from proxyci.numerics.arrays import chunks, groups, members, normalise, one_hot
from proxyci.numerics.arrow import Matrix, dense, diagonal_of_product, invert, plus_diagonal, restrict, solve, summed
from proxyci.numerics.sites import Lines, SiteLines, beside, forms
from proxyci.numerics.types import Array

_FREE = 1e-7
"""The penalty of a column that is not shrunk. It only keeps a separated fit finite."""
_LEAST, _MOST = 0.02, 1e5
_TUNING_STEPS = 6
_HESSIAN_ROWS = 4000


@dataclass(frozen=True, eq=False)
class Ridge:
    """A fit to (p, n) columns and T levels. P is (T − 1) p.

    Attributes
    ----------
    coefficients : (T, p) array
        The first row is zero.
    information : (P, P) array
        With the penalty.
    """

    coefficients: Array
    information: Matrix

    def predict(self, x: Lines) -> Array:
        """Return the probabilities, (T, n)."""
        return normalise(self.coefficients @ x)[0]

    def effect(self, slope: Array, x: Lines, residuals: Array) -> Array:
        """Return how a unit of each row's weight moves quantities whose (m, T, p) slope is given: (m, n)."""
        flat = solve(self.information, slope[:, 1:].reshape(len(slope), -1).T).T
        return np.einsum("mtn,tn->mn", flat.reshape(len(slope), -1, len(x)) @ x, residuals[1:])

    def without_rows(self, x: Lines, levels: Array, weights: Array) -> Array:
        """Return each fitted row's probabilities had it been left out, by one Newton step from the whole fit."""
        fitted, count = self.predict(x), len(self.coefficients)
        reach = forms(invert(self.information), x) * weights[:, None, None]
        own = fitted[1:].T
        spread = own[:, :, None] * (np.eye(count - 1) - own[:, None])
        pull = reach @ (one_hot(levels, count) - fitted)[1:].T[:, :, None]
        logits = self.coefficients @ x
        logits[1:] -= np.linalg.solve(np.eye(count - 1) - reach @ spread, pull)[:, :, 0].T
        return normalise(logits)[0]

    def without_units(self, x: Lines, levels: Array, weights: Array, unit: Array) -> Iterator[Array]:
        """Give the (T, p) coefficients had each unit of the fitted rows been left out, likewise."""
        fitted, count = self.predict(x), len(self.coefficients)
        residuals = (one_hot(levels, count) - fitted)[1:] * weights
        for rows in members(unit, unit.max() + 1):
            own = x[:, rows]
            rest = self.information - _information(own, fitted[:, rows], weights[rows])
            step = solve(rest, (residuals[:, rows] @ own.T).ravel())
            yield np.vstack([self.coefficients[:1], self.coefficients[1:] - step.reshape(count - 1, -1)])


def _information(x: Lines, probabilities: Array, weights: Array) -> Matrix:
    total = summed(logit.information(x[:, r], probabilities[:, r], weights[r]) for r in chunks(len(weights), 8192))
    return restrict(total, np.arange(len(total)) >= len(x))


def _thinned(levels: Array, weights: Array) -> tuple[Array | slice, Array]:
    """Choose a few thousand rows of each level, with weights that stand for the rest."""
    if len(levels) < 4 * _HESSIAN_ROWS:
        return slice(None), weights
    first, kind = groups([levels], len(levels))
    strides = [(own, max(len(own) // _HESSIAN_ROWS, 1)) for own in members(kind, len(first))]
    rows = np.concatenate([own[::stride] for own, stride in strides])
    return rows, np.concatenate([weights[own[::stride]] * stride for own, stride in strides])


class _Penalties:
    """Each group's penalty. It treats all levels alike, whichever is the reference."""

    def __init__(self, group: Array, count: int, belief: float) -> None:
        self.group, self.belief = group, belief
        self.values = np.append(_FREE, np.ones(group.max()))
        self.shape = 2 * (np.eye(count - 1) - 1 / count)

    def added(self, information: Matrix, scale: float = 1.0) -> Matrix:
        return plus_diagonal(information, scale * self.values[self.group], self.shape)

    def pull(self, flat: Array) -> Array:
        """Return the penalty's gradient."""
        return (self.shape @ flat.reshape(len(self.shape), -1) * self.values[self.group]).ravel()

    def tune(self, information: Matrix, target: Array) -> None:
        """Run MacKay's fixed point on the quadratic likelihood whose maximum solves ``information @ θ = target``."""
        for _ in range(8 * (len(self.values) > 1)):
            inverse = invert(self.added(information))
            theta = (inverse @ target).reshape(len(self.shape), -1)
            used = diagonal_of_product(inverse, information).reshape(theta.shape).sum(axis=0)
            freedom = np.bincount(self.group, used) + self.belief
            size = np.bincount(self.group, (theta * (self.shape @ theta)).sum(axis=0)) + self.belief
            self.values[1:] = (freedom / size).clip(_LEAST, _MOST)[1:]


def _bare_row(x: Lines) -> Lines:
    """Return a row that has the constant alone."""
    if isinstance(x, SiteLines):
        return SiteLines(x.places, np.eye(len(x.common), 1), np.zeros((1, 1)), np.zeros(1, dtype=np.intp))
    return np.eye(len(x), 1)


def fit_ridge(x: Lines, levels: Array, count: int, weights: Array, group: Array, belief: float) -> Ridge:
    """Fit the rows' levels, of which there are ``count``.

    Parameters
    ----------
    x : (p, n) array or SiteLines
        The first column is the constant.
    levels, weights : (n,) arrays
    count : int
    group : (p,) integer array
        Columns of group 0 are not shrunk.
    belief : float
        The weight, in coefficients, of the prior guess that a group's coefficients are about one in size.
    """
    targets, penalties = one_hot(levels, count) * weights, _Penalties(group, count, belief)
    # Half a row of every level keeps the constant finite when a level is absent.
    half = np.outer(np.full(count, 0.5 * (~targets.any(axis=1)).any()), np.arange(len(x)) == 0)
    seen, theta = targets @ x.T + half, np.zeros((count, len(x)))
    theta[:, 0] = np.log((seen[:, 0] + 1e-9) / (seen[0, 0] + 1e-9))
    if half.any():
        x, weights = beside([x, _bare_row(x)]), np.append(weights, count / 2)
        levels = np.append(levels, count)
    rows, standing = (slice(None), weights) if isinstance(x, SiteLines) else _thinned(levels, weights)
    few = x[:, rows]

    def evaluate(point: Array) -> tuple[float, Array]:
        fitted, total = normalise(point @ x)
        return float((point * seen).sum() - total[0] @ weights), fitted

    value, fitted = evaluate(theta)
    for done in range(100):
        information, flat = _information(few, fitted[:, rows], standing), theta[1:].ravel()
        gradient = (seen - (fitted * weights) @ x.T)[1:].ravel()
        if done < _TUNING_STEPS:
            penalties.tune(information, gradient + information @ flat)
        gradient -= penalties.pull(flat)
        step = solve(penalties.added(information), gradient)
        # Where penalties are tuned on a subsample, the last digits are not worth their passes over all rows.
        rough = group.any() and not isinstance(rows, slice)
        if done >= min(_TUNING_STEPS, 2) and step @ gradient < (1e-4 if rough else 1e-10):
            break
        for _ in range(30):
            trial = np.vstack([theta[:1], (flat + step).reshape(count - 1, -1)])
            gained, moved = evaluate(trial)
            if gained - (flat + step) @ penalties.pull(flat + step) / 2 >= value - flat @ penalties.pull(flat) / 2:
                theta, value, fitted = trial, gained, moved
                break
            step /= 2
        else:
            break
    if not isinstance(rows, slice):
        information = _information(x, fitted, weights)
    return Ridge(theta, penalties.added(information))


def fit_linear_ridge(
    x: Array, values: Array, weights: Array, group: Array, belief: float, counts: Array | None = None
) -> tuple[Array, Array]:
    """Fit numbers as `fit_ridge` fits levels. Return the coefficients and the penalised Gram matrix."""
    centre = np.average(values, weights=weights)
    scale = np.sqrt(np.average((values - centre) ** 2, weights=weights)) or 1.0
    y, penalties, noise = (values - centre) / scale, _Penalties(group, 2, belief), 0.5
    gram, target = (x * weights) @ x.T, x @ (weights * y)
    for _ in range(_TUNING_STEPS):
        penalties.tune(gram / noise, target / noise)
        penalised = dense(penalties.added(gram, noise))
        inverse = np.linalg.inv(penalised)
        left = max(1 - (inverse * gram).sum() / max(weights.sum(), len(y) if counts is None else counts.sum()), 0.2)
        noise = max(np.average((y - inverse @ target @ x) ** 2, weights=weights) / left, 1e-4)
    return scale * inverse @ target + centre * np.eye(len(x))[0], penalised
