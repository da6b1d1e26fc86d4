"""The checked outcome, as one more proxy: one that is never wrong, has no parameters, and is mostly missing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.laws.classes.coding import Coding
from proxyci.laws.classes.families.base import Family
from proxyci.numerics.types import Array
from proxyci.study import Variable

BARRED = -1e4
"""The logit of a class that a row cannot have. Its exponential is zero, and sums stay finite."""


@dataclass(frozen=True, eq=False)
class Checked(Family[None]):
    """The levels are the classes."""

    @classmethod
    def of(cls, outcome: Variable) -> Checked:
        """Set up a validation column."""
        labels = outcome.levels or ()
        classes = np.arange(len(labels))
        coding = Coding((None,), (len(labels),), classes, classes[None].astype(float), labels)
        return cls(coding, np.where(outcome.observed, outcome.values, len(labels)).astype(np.int16), None)

    @property
    def size(self) -> int:
        return 0

    @property
    def layout(self) -> tuple[Array, Array]:
        return np.empty(0, dtype=int), np.empty(0, dtype=int)

    def local_scores(self, theta: Array) -> Array:
        return np.empty((len(theta), 0, len(self.codes)))

    def state(self, theta: Array) -> None:
        return None

    def log_density(self, state: None) -> tuple[Array, float]:
        classes = self.coding.n_levels
        logs = np.column_stack([BARRED * (1 - np.eye(classes)), np.zeros(classes)])
        return logs.take(self.codes, axis=1), 0.0

    def gradient(self, state: None, resp: Array) -> Array:
        return self.update(resp)

    def information(self, state: None, resp: Array) -> Array:
        return np.empty((len(resp), 0, 0))

    def scores(self, state: None, j: int) -> Array:
        return np.empty((0, len(self.codes)))

    def update(self, resp: Array) -> Array:
        return np.empty((*resp.shape[:-1], 0))

    def free(self, theta: Array) -> Array:
        return np.empty(theta.shape, dtype=bool)

    def tables(self, theta: Array) -> Array:
        return np.eye(len(theta))[..., None]
