"""Levels whose probabilities follow a multinomial logit on the measurement design, class by class."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from proxyci import _logit
from proxyci._arrays import normalise, one_hot
from proxyci._typing import Array
from proxyci.latent.families.base import Family


@dataclass(frozen=True, eq=False)
class Regression(Family):
    """``theta`` holds each level's coefficients on the whitened design.

    Attributes
    ----------
    x : (d, n) array
    """

    x: Array

    batched: ClassVar[bool] = False

    @property
    def size(self) -> int:
        return self.coding.n_levels * len(self.x)

    @property
    def context(self) -> tuple[Array, ...]:
        return tuple(self.x)

    @property
    def cost(self) -> int:
        return 2 * self.coding.n_levels

    def _coefficients(self, theta: Array) -> Array:
        return theta.reshape(len(theta), self.coding.n_levels, len(self.x))

    def _totals(self, resp: Array) -> Array:
        totals = resp * self.observed
        return totals if self.pseudo is None else totals + self.pseudo

    def state(self, theta: Array) -> tuple[Array, Array, Array]:
        coefficients = self._coefficients(theta)
        probabilities, total = normalise(coefficients @ self.x)
        return probabilities, total[:, 0], coefficients

    def log_density(self, state: tuple[Array, Array, Array]) -> tuple[Array, Array | float]:
        _, total, coefficients = state
        logs = -total
        for column, by_level in zip(self.x, coefficients.transpose(2, 0, 1), strict=True):
            logs += by_level.take(self.codes, axis=1, mode="clip") * column
        logs *= self.observed
        if self.pseudo is None:
            return logs, 0.0
        return logs, float((coefficients.mean(axis=1) @ (self.x @ self.pseudo) - total @ self.pseudo).sum())

    def gradient(self, state: tuple[Array, Array, Array], resp: Array) -> Array:
        levels = self.coding.n_levels
        seen = (resp[:, None] * self.x) @ one_hot(self.codes, levels).T
        if self.pseudo is not None:
            seen += (self.x @ self.pseudo)[:, None] / levels
        expected = (self._totals(resp)[:, None] * self.x) @ state[0].transpose(0, 2, 1)
        return (seen - expected).transpose(0, 2, 1).reshape(len(resp), -1)

    def information(self, state: tuple[Array, Array, Array], resp: Array) -> Array:
        pairs = zip(state[0], self._totals(resp), strict=True)
        return np.array([_logit.information(self.x, probabilities, total) for probabilities, total in pairs])

    def scores(self, state: tuple[Array, Array, Array], j: int) -> Array:
        return _logit.scores(self.x * self.observed, one_hot(self.codes, self.coding.n_levels) - state[0][j])

    def update(self, resp: Array) -> Array:
        # Only a start: each class's marginal table, with no slopes.
        counts = np.maximum(resp @ one_hot(self.codes, self.coding.n_levels).T, 0.0) + 0.1
        constant = np.linalg.lstsq(self.x @ self.x.T, self.x.sum(axis=1), rcond=1e-12)[0]
        return (np.log(counts / counts.sum(axis=1, keepdims=True))[..., None] * constant).reshape(len(resp), -1)

    def free(self, theta: Array) -> Array:
        anchor = (self._coefficients(theta) @ self.x.mean(axis=1)).argmax(axis=1)
        return (np.arange(self.coding.n_levels) != anchor[:, None]).repeat(len(self.x), axis=1)

    def tables(self, theta: Array) -> Array:
        return self.state(theta)[0]
