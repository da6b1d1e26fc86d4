"""Marginal maximum likelihood by quadrature on a fixed grid, which items, censoring and a flexible shape need.

Here is what that asks of a proxy's law given u. Each of its linear predictors is λ u + δ'z. The *complete data* have u
too, as in the EM algorithm.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from proxyci.numerics.arrays import Array

_RIDGE = 1e-3


class ResponseModel(ABC):
    """One proxy's law, in all rows. Its θ starts with ``lines`` loadings, and then each one's shifts.

    Attributes
    ----------
    z : (r, n) array
        The covariates that shift it.
    first : int
        Where the rest of θ starts.
    free : (D,) boolean array
    """

    def __init__(self, nodes: Array, z: Array, lines: int, others: int) -> None:
        self.nodes, self.z, self.lines = nodes, z, lines
        self.first = lines * (1 + len(z))
        self.size = self.first + others
        self.free = np.ones(self.size, dtype=bool)

    def split(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the loadings, the (lines, r) shifts, and the rest."""
        shifts = theta[self.lines : self.first].reshape(self.lines, len(self.z))
        return theta[: self.lines], shifts, theta[self.first :]

    def stacked(self, by_loading: Array, by_predictor: Array, others: Array, rows: slice) -> Array:
        """Assemble (m, D, rows) scores from those of the loadings, the linear predictors and the rest."""
        shifts = (by_predictor[:, :, None] * self.z[:, rows]).reshape(len(others), -1, others.shape[-1])
        return np.concatenate([by_loading, shifts, others], axis=1)

    def loadings(self, theta: Array) -> Array:
        """Return one slope for each part."""
        return theta[: self.lines]

    def penalty(self, theta: Array) -> tuple[float, Array, Array]:
        """Return a slight ridge penalty that keeps θ finite, its gradient, and minus its Hessian."""
        return -_RIDGE / 2 * float(theta @ theta), -_RIDGE * theta, _RIDGE * np.eye(len(theta))

    @abstractmethod
    def at(self, theta: Array, rows: slice) -> NodeLikelihood:
        """Evaluate the likelihood."""

    @abstractmethod
    def make_reference(self, part: int) -> None:
        """Fix one part's loading and an intercept, which then set the scale of u."""

    @abstractmethod
    def start(self, intercepts: Array, loadings: Array, shifts: Array, errors: Array, moments: Array) -> Array:
        """Return a θ near a linear model of the standardised values. ``moments`` are u's mean and variance."""

    @abstractmethod
    def item_information(self, theta: Array) -> Array:
        """Return the Fisher information on u that one row's value has, at each node."""


class NodeLikelihood(ABC):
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
        """Sum the complete-data scores against (G, rows) masses times each of (m, G) functions: (m, D, rows)."""

    @abstractmethod
    def information(self, masses: Array) -> Array:
        """Sum the complete-data information against (G, rows) masses: (D, D)."""

    @abstractmethod
    def residuals(self) -> Array:
        """Return the generalised residuals, (parts, G, rows): the scores of each part's linear predictor."""

    def sharp_functions(self) -> list[Array]:
        """Return any (G, rows) functions of u in the scores that are too sharp for the grid's spline to approximate."""
        return []
