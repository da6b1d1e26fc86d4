"""Measurements: linear in u, with normal errors that may be correlated within a block."""

from __future__ import annotations

import numpy as np

from proxyci.laws.trait.grid.family import Evaluated, Family
from proxyci.laws.trait.linear import Gaps
from proxyci.numerics.types import Array


class Measured(Family):
    """The rest of θ is the intercepts and a triangle L. The errors' covariance is L L' plus the grid's floor.

    An ``exact`` column has the floor alone.
    """

    def __init__(self, nodes: Array, z: Array, values: Array, spread: Array, floor: Array, *, exact: bool) -> None:
        self.triangle = np.tril_indices(len(values))
        super().__init__(nodes, z, len(values), len(values) + len(self.triangle[0]))
        self.values, self.gaps, self.floor = np.nan_to_num(values), Gaps(~np.isnan(values)), floor
        self.constants = self.gaps.seen @ np.log(2 * np.pi * spread**2)
        self.exact, self.free[-1] = exact, not exact

    def root(self, theta: Array) -> Array:
        """Return L."""
        root = np.zeros((self.lines, self.lines))
        root[self.triangle] = theta[self.first + self.lines :]
        return root

    def errors(self, theta: Array) -> Array:
        """Return the errors' covariance."""
        root = self.root(theta)
        return root @ root.T + np.diag(self.floor)

    def at(self, theta: Array, rows: slice) -> Evaluated:
        return MeasuredRows(self, theta, rows)

    def pin(self, part: int) -> None:
        self.free[[part, self.first + part]] = False

    def start(self, intercepts: Array, loadings: Array, shifts: Array, errors: Array, moments: Array) -> Array:
        values, vectors = np.linalg.eigh(errors - np.diag(self.floor))
        root = np.linalg.cholesky((vectors * np.maximum(values, self.floor.max() / 10)) @ vectors.T)
        return np.concatenate([loadings, shifts.ravel(), intercepts, root[self.triangle] * (not self.exact)])

    def precision(self, theta: Array) -> Array:
        return np.full(len(self.nodes), theta[: self.lines] @ np.linalg.solve(self.errors(theta), theta[: self.lines]))


class MeasuredRows(Evaluated):
    """With r the values less their intercepts and shifts, Θ⁻¹ (r − λ u) is ``level − u * lean``."""

    quadratic: Array

    def __init__(self, family: Measured, theta: Array, rows: slice) -> None:
        (loadings, shifts, rest), gaps, errors = family.split(theta), family.gaps, family.errors(theta)
        self.family, self.rows, self.root, self.kind = family, rows, family.root(theta), gaps.kind[rows]
        residuals = family.values[:, rows] - rest[: family.lines, None] - shifts @ family.z[:, rows]
        self.inverses = gaps.inverses(errors)
        self.level, self.lean = gaps.times(self.inverses, residuals, rows), (self.inverses @ loadings).T[:, self.kind]
        constants = (np.linalg.slogdet(gaps.padded(errors))[1] + family.constants)[self.kind]
        squares = (residuals * self.level).sum(axis=0)
        self.quadratic = np.array([-(squares + constants) / 2, loadings @ self.level, -loadings @ self.lean / 2])

    def scores(self, masses: Array, functions: Array) -> Array:
        family, level, lean, (i, j) = self.family, self.level, self.lean, self.family.triangle
        zeroth, first, second = (((functions * family.nodes**k) @ masses)[:, None] for k in range(3))
        plain, times_u = level * zeroth - lean * first, level * first - lean * second
        by_root = plain[:, i] * (self.root.T @ level)[j] - times_u[:, i] * (self.root.T @ lean)[j]
        by_root -= (self.inverses @ self.root)[:, i, j].T[:, self.kind] * zeroth
        return family.stacked(times_u, plain, np.concatenate([plain, by_root], axis=1), self.rows)

    def residuals(self) -> Array:
        return self.level[:, None] - self.family.nodes[:, None] * self.lean[:, None]

    def hermite(self) -> Array:
        """Return z² − 1 and z³ − 3z of a single measurement's standardised error, (2, G, rows). A gap has zeros."""
        seen = self.family.gaps.seen[self.kind, 0]
        z = (self.level - self.family.nodes[:, None] * self.lean) / np.sqrt(self.inverses.max() or 1.0)
        return seen * np.array([z**2 - 1, z**3 - 3 * z])
