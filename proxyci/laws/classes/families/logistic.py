"""Levels whose probabilities follow a multinomial logit on the measurement design, class by class."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxyci.laws.classes.families.base import Family, linear_in_probabilities
from proxyci.numerics import logit
from proxyci.numerics.arrays import Array, normalise, one_hot


@dataclass(frozen=True, eq=False)
class Logistic(Family[tuple[Array, Array, Array]]):
    """``theta`` holds each level's coefficients on the whitened design.

    Attributes
    ----------
    x : (d, n) array
    """

    x: Array

    @property
    def batched(self) -> bool:
        return False

    @property
    def design(self) -> Array:
        return self.x

    @property
    def size(self) -> int:
        return self.coding.n_levels * len(self.x)

    @property
    def cost(self) -> int:
        return 2 * self.coding.n_levels

    def _coefficients(self, theta: Array) -> Array:
        return theta.reshape(len(theta), self.coding.n_levels, len(self.x))

    @cached_property
    def _roughness(self) -> Array:
        """The penalty's matrix. It lets a bin that a class hardly reaches take its slopes from its neighbours."""
        if self.pseudo is None or self.coding.stiffness is None:
            return np.zeros((self.size, self.size))
        differences = np.diff(np.eye(self.coding.n_levels), 2, axis=0)
        return self.pseudo.sum() * np.kron(differences.T @ differences, self.coding.stiffness)

    @cached_property
    def _spread(self) -> Array:
        levels = self.coding.n_levels
        return np.full(levels, 1 / levels) if self.coding.spread is None else self.coding.spread

    def _row_weights(self, resp: Array) -> Array:
        totals = resp * self.observed
        return totals if self.pseudo is None else totals + self.pseudo * self._spread.sum()

    def state(self, theta: Array) -> tuple[Array, Array, Array]:
        coefficients = self._coefficients(theta)
        shares, total = normalise(coefficients @ self.x)
        return shares, total[:, 0], coefficients

    def log_density(self, state: tuple[Array, Array, Array]) -> tuple[Array, Array | float]:
        _, total, coefficients = state
        logs = -total
        for column, by_level in zip(self.x, coefficients.transpose(2, 0, 1), strict=True):
            logs += by_level.take(self.codes, axis=1, mode="clip") * column
        logs *= self.observed
        if self.pseudo is None:
            return logs, 0.0
        flat = coefficients.reshape(len(logs), -1)
        penalty = self._spread @ coefficients @ (self.x @ self.pseudo) - self._spread.sum() * (total @ self.pseudo)
        return logs, float(penalty.sum() - np.vdot(flat @ self._roughness, flat) / 2)

    def gradient(self, state: tuple[Array, Array, Array], resp: Array) -> Array:
        seen = np.array([self.totals(own * self.x) for own in resp])
        if self.pseudo is not None:
            seen += (self.x @ self.pseudo)[:, None] * self._spread
        expected = (self._row_weights(resp)[:, None] * self.x) @ state[0].transpose(0, 2, 1)
        pull = state[2].reshape(len(resp), -1) @ self._roughness
        return (seen - expected).transpose(0, 2, 1).reshape(len(resp), -1) - pull

    def information(self, state: tuple[Array, Array, Array], resp: Array) -> Array:
        pairs = zip(state[0], self._row_weights(resp), strict=True)
        return np.array([logit.information(self.x, *pair) for pair in pairs]) + self._roughness

    def scores(self, state: tuple[Array, Array, Array], j: int) -> Array:
        return logit.scores(self.x * self.observed, one_hot(self.codes, self.coding.n_levels) - state[0][j])

    def update(self, resp: Array) -> Array:
        # Only a start: each class's marginal table, with no slopes.
        counts = np.maximum(resp @ one_hot(self.codes, self.coding.n_levels).T, 0.0) + 0.1
        constant = np.linalg.lstsq(self.x @ self.x.T, self.x.sum(axis=1), rcond=1e-12)[0]
        return (np.log(counts / counts.sum(axis=1, keepdims=True))[..., None] * constant).reshape(len(resp), -1)

    def move(self, theta: Array, step: Array) -> Array:
        # The intercepts move as a table's do. In whitened columns, the mean row is also the constant.
        if self.pseudo is None:
            return theta + step
        constant = self.x.mean(axis=1)
        logits, change = (self._coefficients(part) @ constant for part in (theta, step))
        extra = linear_in_probabilities(normalise(logits, axis=-1)[0], change) - change
        return theta + step + (extra[..., None] * constant).reshape(theta.shape)

    def inside(self, theta: Array) -> Array:
        # On whitened columns, the length of a level's coefficients is the root mean square of its logit.
        coefficients = self._coefficients(theta)
        anchor = (coefficients @ self.x.mean(axis=1)).argmax(axis=1)
        contrasts = coefficients - coefficients[np.arange(len(theta)), anchor][:, None]
        sizes = np.linalg.norm(contrasts, axis=2, keepdims=True)
        pulled = -3 * self.x.mean(axis=1)
        return theta + np.where(sizes > 8, pulled - contrasts, 0.0).reshape(theta.shape)

    def free(self, theta: Array) -> Array:
        anchor = (self._coefficients(theta) @ self.x.mean(axis=1)).argmax(axis=1)
        return (np.arange(self.coding.n_levels) != anchor[:, None]).repeat(len(self.x), axis=1)

    def tables(self, theta: Array) -> Array:
        return self.state(theta)[0]
