"""An ordered item: logit P(X ≥ j | u) = λ u + δ'z − t_j (Samejima's graded response)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from proxyci.laws.trait.grid.family import Evaluated, Family
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array

_APART = 1e-3
"""The weight of the log barrier between thresholds, which a level without rows needs."""


def logit_slope(loadings: Array, variance: float) -> Array:
    """Return about the logit's slope for a standardised item with this linear one."""
    correlation = (1.15 * loadings * np.sqrt(variance)).clip(-0.9, 0.9)
    return 1.7 * correlation / np.sqrt((1 - correlation**2) * variance)


class Graded(Family):
    """The rest of θ is the thresholds. ``codes`` is ``levels`` at a gap, and ``shares`` are those of the levels."""

    def __init__(self, nodes: Array, z: Array, codes: Array, levels: int, weights: Array) -> None:
        super().__init__(nodes, z, 1, levels - 1)
        self.codes, self.levels = codes.astype(np.intp), levels
        counts = np.bincount(self.codes, weights, levels + 1)[:-1] + 0.1
        self.shares = counts / counts.sum()

    def at(self, theta: Array, rows: slice) -> Evaluated:
        return _Graded(self, theta, rows)

    def chances(self, theta: Array) -> Array:
        """Return each level's chance at each node, (levels, G), at the average shift."""
        above = expit(theta[0] * self.nodes - theta[self.first :, None])
        return -np.diff(above, axis=0, prepend=1.0, append=0.0)

    def pin(self, part: int) -> None:
        self.free[[0, self.first + int(np.abs(np.cumsum(self.shares)[:-1] - 0.5).argmin())]] = False

    def start(self, intercepts: Array, loadings: Array, shifts: Array, errors: Array, moments: Array) -> Array:
        slope = logit_slope(loadings, moments[1])
        stretch = np.sqrt(1 + slope**2 * moments[1] / 1.7**2)
        thresholds = logit(np.cumsum(self.shares)[:-1]) * stretch + slope * moments[0]
        return np.concatenate([slope, 2 * stretch * shifts.ravel(), thresholds])

    def precision(self, theta: Array) -> Array:
        above = np.pad(expit(theta[0] * self.nodes - theta[self.first :, None]), ((1, 1), (0, 0)))
        above[0] = 1.0
        return theta[0] ** 2 * (self.chances(theta) * (1 - above[:-1] - above[1:]) ** 2).sum(axis=0)

    def barrier(self, theta: Array) -> tuple[float, Array, Array]:
        value, gradient, information = super().barrier(theta)
        steps = np.diff(np.eye(self.size)[self.first :], axis=0)
        gaps = steps @ theta
        value += _APART * float(np.log(gaps).sum())
        return value, gradient + _APART / gaps @ steps, information + _APART * (steps.T / gaps**2) @ steps


class _Graded(Evaluated):
    """A level's chance is ``lower * upper * (1 − exp(−gap))``, which takes no exponential of a (G, rows) array.

    ``lower`` is the chance of that level or more, and ``upper`` of that level or less.
    """

    def __init__(self, family: Graded, theta: Array, rows: slice) -> None:
        (loading, shifts, thresholds), codes = family.split(theta), family.codes[rows]
        self.family, self.rows, self.codes = family, rows, codes
        low, high = np.r_[-np.inf, thresholds, -np.inf], np.r_[thresholds, np.inf, np.inf]
        self.pull, self.quadratic = 1 / np.expm1(high - low)[codes], np.zeros((3, len(codes)))
        self.quadratic[0] = np.log(-np.expm1(low - high))[codes]
        if len(family.z):
            shift, odds = shifts[0] @ family.z[:, rows], np.exp((loading * family.nodes).clip(-200, 200))[:, None]
            self.lower, self.upper = np.exp(low[codes] - shift) / odds, np.exp(shift - high[codes]) * odds
            for chance in (self.lower, self.upper):
                np.reciprocal(np.add(chance, 1.0, out=chance), out=chance)
            self.factor = self.lower * self.upper
        else:
            logits, self.marks = (loading * family.nodes)[:, None], one_hot(codes, family.levels + 1)
            self.lower, self.upper = expit(logits - low), expit(high - logits)
            self.factor = (self.lower * self.upper) @ self.marks

    def _sum(self, functions: Array, masses: Array, values: Array) -> Array:
        """Sum functions times masses times values over the nodes. Without shifts, the values are by level."""
        if len(self.family.z):
            return functions @ (masses * values)
        if len(functions) > 2:
            return functions @ (masses * (values @ self.marks))
        by_level = (functions[:, None] * values.T).reshape(-1, len(masses)) @ masses
        return np.einsum("mln,ln->mn", by_level.reshape(len(functions), *self.marks.shape), self.marks)

    def _marks(self) -> tuple[Array, Array]:
        """Return the indicators of the threshold below each row's level, and of that above."""
        marks = one_hot(self.codes, self.family.levels)
        return marks[1:], marks[:-1]

    def scores(self, masses: Array, functions: Array) -> Array:
        both, (below, above) = np.vstack([functions, functions * self.family.nodes]), self._marks()
        (up, up_u), (down, down_u) = (np.split(self._sum(both, masses, 1 - c), 2) for c in (self.lower, self.upper))
        apart = self.pull * (functions @ masses)
        thresholds = (down + apart)[:, None] * above - (up + apart)[:, None] * below
        return self.family.stacked((up_u - down_u)[:, None], (up - down)[:, None], thresholds, self.rows)

    def residuals(self) -> Array:
        residuals = self.upper - self.lower
        return (residuals if len(self.family.z) else residuals @ self.marks)[None]

    def information(self, masses: Array, again: Callable[[Array], Evaluated], theta: Array) -> Array:
        family, marks, information = self.family, self._marks(), np.zeros((len(theta), len(theta)))
        for chance, mark in zip((self.lower, self.upper), marks, strict=True):
            sums = self._sum(family.nodes ** np.arange(3)[:, None], masses, chance * (1 - chance))
            columns = np.vstack([family.z[:, self.rows], -mark])
            information[1:, 1:] += (columns * sums[0]) @ columns.T
            information[0] += np.append(sums[2].sum(), columns @ sums[1])
        information[:, 0], gap = information[0], marks[1] - marks[0]
        bend = self.pull * (1 + self.pull) * masses.sum(axis=0)
        information[family.first :, family.first :] += (gap * bend) @ gap.T
        return information
