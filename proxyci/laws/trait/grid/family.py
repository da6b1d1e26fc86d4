"""What the grid asks of a proxy's law given u. Each part has a linear predictor, λ u + δ'z."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from proxyci.numerics.types import Array


class Evaluated(ABC):
    """A proxy's likelihood at every node, in a few rows.

    Attributes
    ----------
    quadratic : (3, rows) array or None
        The coefficients of 1, u and u² in its log.
    factor : (G, rows) array or None
        What else multiplies it.
    """

    quadratic: Array | None = None
    factor: Array | None = None

    @abstractmethod
    def scores(self, masses: Array, functions: Array) -> Array:
        """Sum the scores, were u seen, against (G, rows) masses times each of (m, G) functions: (m, D, rows)."""

    @abstractmethod
    def residuals(self) -> Array:
        """Return the log-likelihood's slope in each part's linear predictor, (parts, G, rows)."""

    def kinks(self) -> list[Array]:
        """Return any (G, rows) functions of u that the scores hold, and that may be too sharp for the grid's spline."""
        return []

    def information(self, masses: Array, again: Callable[[Array], Evaluated], theta: Array) -> Array:
        """Return minus the Hessian, were u seen, summed against the masses. ``again`` evaluates at another θ."""
        one, step = np.ones((1, len(masses))), 1e-6
        here = self.scores(masses, one)[0].sum(axis=1)
        moved = np.array([again(theta + move).scores(masses, one)[0].sum(axis=1) for move in step * np.eye(len(theta))])
        return ((here - moved) + (here - moved).T) / (2 * step)


class Family(ABC):
    """One proxy's law, in all rows. Its θ starts with ``lines`` loadings, and then each one's shifts.

    Attributes
    ----------
    z : (r, n) array
    free : (D,) boolean array
    """

    free: Array

    def __init__(self, nodes: Array, z: Array, lines: int, others: int) -> None:
        self.nodes, self.z, self.lines = nodes, z, lines
        self.first = lines * (1 + len(z))
        self.size = self.first + others
        self.free = np.ones(self.size, dtype=bool)

    def split(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the loadings, the (lines, r) shifts, and the rest."""
        shifts = theta[self.lines : self.first].reshape(self.lines, len(self.z))
        return theta[: self.lines], shifts, theta[self.first :]

    def stacked(self, by_loading: Array, by_shift: Array, others: Array, rows: slice) -> Array:
        """Assemble (m, D, rows) scores from the slopes in each loading and each linear predictor."""
        shifts = (by_shift[:, :, None] * self.z[:, rows]).reshape(len(others), -1, others.shape[-1])
        return np.concatenate([by_loading, shifts, others], axis=1)

    def loadings(self, theta: Array) -> Array:
        """Return one slope for each part."""
        return theta[: self.lines]

    def barrier(self, theta: Array) -> tuple[float, Array, Array]:
        """Return a slight penalty that keeps θ finite and valid, its gradient, and minus its Hessian."""
        return -5e-4 * float(theta @ theta), -1e-3 * theta, 1e-3 * np.eye(len(theta))

    @abstractmethod
    def at(self, theta: Array, rows: slice) -> Evaluated:
        """Evaluate the likelihood."""

    @abstractmethod
    def pin(self, part: int) -> None:
        """Hold still one part's loading and an intercept, which then set the scale of u."""

    @abstractmethod
    def start(self, intercepts: Array, loadings: Array, shifts: Array, errors: Array, moments: Array) -> Array:
        """Return a θ like that of a linear law of the standardised values. ``moments`` are u's mean and variance."""

    @abstractmethod
    def precision(self, theta: Array) -> Array:
        """Return the information on u that one row's value has, at each node."""
