"""Logits and linear models whose columns are shrunk in groups, each as far as the marginal likelihood says."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.numerics import logit
from proxyci.numerics.arrays import chunks, groups, members, normalise, one_hot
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
    information: Array

    def predict(self, x: Array) -> Array:
        """Return the probabilities, (T, n)."""
        return normalise(self.coefficients @ x)[0]

    def effect(self, slope: Array, x: Array, residuals: Array) -> Array:
        """Return how a unit of each row's weight moves quantities whose (m, T, p) slope is given: (m, n)."""
        flat = np.linalg.solve(self.information, slope[:, 1:].reshape(len(slope), -1).T).T
        return np.einsum("mtn,tn->mn", flat.reshape(len(slope), -1, len(x)) @ x, residuals[1:])

    def without_rows(self, x: Array, levels: Array, weights: Array) -> Array:
        """Return each fitted row's probabilities had it been left out, by one Newton step from the whole fit."""
        fitted, (count, p) = self.predict(x), self.coefficients.shape
        inverse = np.linalg.inv(self.information).reshape(count - 1, p, count - 1, p)
        reach = np.einsum("jpkn,pn->njk", inverse @ x, x) * weights[:, None, None]
        own = fitted[1:].T
        spread = own[:, :, None] * (np.eye(count - 1) - own[:, None])
        pull = reach @ (one_hot(levels, count) - fitted)[1:].T[:, :, None]
        logits = self.coefficients @ x
        logits[1:] -= np.linalg.solve(np.eye(count - 1) - reach @ spread, pull)[:, :, 0].T
        return normalise(logits)[0]

    def without_units(self, x: Array, levels: Array, weights: Array, unit: Array) -> Array:
        """Return the coefficients had each unit of the fitted rows been left out, (units, T, p), likewise."""
        fitted, (count, p), size = self.predict(x), self.coefficients.shape, len(self.information)
        scores = logit.scores(x, (one_hot(levels, count) - fitted)[1:] * weights)
        rows = members(unit, unit.max() + 1)
        result = np.repeat(self.coefficients[None], len(rows), axis=0)
        for some in chunks(len(rows), max(2**20 // size**2, 1)):
            own = [logit.information(x[:, r], fitted[:, r], weights[r])[p:, p:] for r in rows[some]]
            totals = np.array([scores[:, r].sum(axis=1) for r in rows[some]])
            steps = np.linalg.solve(self.information - np.array(own), totals[..., None])
            result[some, 1:] -= steps.reshape(-1, count - 1, p)
        return result


def _information(x: Array, probabilities: Array, weights: Array) -> Array:
    p, total = len(x), np.zeros(1)
    for rows in chunks(len(weights), 8192):
        total = total + logit.information(x[:, rows], probabilities[:, rows], weights[rows])[p:, p:]
    return total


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

    @property
    def matrix(self) -> Array:
        return np.kron(self.shape, np.diag(self.values[self.group]))

    def tune(self, information: Array, target: Array) -> None:
        """Run MacKay's fixed point on the quadratic likelihood whose maximum solves ``information @ θ = target``."""
        for _ in range(8 * (len(self.values) > 1)):
            inverse = np.linalg.inv(information + self.matrix)
            theta = (inverse @ target).reshape(len(self.shape), -1)
            used = (inverse * information).sum(axis=1).reshape(theta.shape).sum(axis=0)
            freedom = np.bincount(self.group, used) + self.belief
            size = np.bincount(self.group, (theta * (self.shape @ theta)).sum(axis=0)) + self.belief
            self.values[1:] = (freedom / size).clip(_LEAST, _MOST)[1:]


def fit_ridge(x: Array, levels: Array, count: int, weights: Array, group: Array, belief: float) -> Ridge:
    """Fit the rows' levels, of which there are ``count``.

    Parameters
    ----------
    x : (p, n) array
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
    half = np.outer(np.full(count, 0.5 * (~targets.any(axis=1)).any()), np.eye(len(x))[0])
    seen, theta = targets @ x.T + half, np.zeros((count, len(x)))
    theta[:, 0] = np.log((seen[:, 0] + 1e-9) / (seen[0, 0] + 1e-9))
    if half.any():
        x, weights = np.column_stack([x, np.eye(len(x))[0]]), np.append(weights, count / 2)
        levels = np.append(levels, count)
    rows, standing = _thinned(levels, weights)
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
        penalty = penalties.matrix
        gradient -= penalty @ flat
        step = np.linalg.solve(information + penalty, gradient)
        if done >= min(_TUNING_STEPS, 2) and step @ gradient < (1e-10 if isinstance(rows, slice) else 1e-4):
            break
        for _ in range(30):
            trial = np.vstack([theta[:1], (flat + step).reshape(count - 1, -1)])
            gained, moved = evaluate(trial)
            if gained - (flat + step) @ penalty @ (flat + step) / 2 >= value - flat @ penalty @ flat / 2:
                theta, value, fitted = trial, gained, moved
                break
            step /= 2
        else:
            break
    if not isinstance(rows, slice):
        information = _information(x, fitted, weights)
    return Ridge(theta, information + penalty)


def fit_linear_ridge(x: Array, values: Array, weights: Array, group: Array, belief: float) -> tuple[Array, Array]:
    """Fit numbers as `fit_ridge` fits levels. Return the coefficients and the penalised Gram matrix."""
    centre = np.average(values, weights=weights)
    scale = np.sqrt(np.average((values - centre) ** 2, weights=weights)) or 1.0
    y, penalties, noise = (values - centre) / scale, _Penalties(group, 2, belief), 0.5
    gram, target = (x * weights) @ x.T, x @ (weights * y)
    for _ in range(_TUNING_STEPS):
        penalties.tune(gram / noise, target / noise)
        penalised = gram + noise * penalties.matrix
        inverse = np.linalg.inv(penalised)
        left = max(1 - (inverse * gram).sum() / max(weights.sum(), len(y)), 0.2)
        noise = max(np.average((y - inverse @ target @ x) ** 2, weights=weights) / left, 1e-4)
    return scale * inverse @ target + centre * np.eye(len(x))[0], penalised
