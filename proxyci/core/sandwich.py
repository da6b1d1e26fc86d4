"""The sandwich over stacked estimating equations (Stefanski and Boos, 2002).

Nuisances are fitted before the estimate that uses them, so the stack is triangular. Each one then adds one term to the
estimate's influence values: the estimate's slope in its parameters, times its own influence.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from proxyci.numerics.arrays import Array, chunks
from proxyci.numerics.arrow import Inverse
from proxyci.numerics.sites import Lines

_NUMBERS, _FEWEST_LINES = 2_000_000, 32
"""The scores that a block is asked for at once: so many numbers, or so many lines if that is more."""


class Block(ABC):
    """Solved estimating equations, Σ w ψ(γ) = 0, for the D parameters γ of one nuisance."""

    @abstractmethod
    def solve(self, slope: Array) -> Array:
        """Multiply (m, D) slopes in γ by the inverse of the information, −Σ w ∂ψ/∂γ."""

    @abstractmethod
    def scores(self, directions: Array) -> Array:
        """Return ``directions @ ψ`` in every row, (m, n)."""

    def influence(self, slope: Array, total: float) -> Array:
        """Return the (m, n) influence values of functions of γ alone, given their slopes and the rows' total weight."""
        return self.scores(total * self.solve(slope))

    def external(self) -> Array | None:
        """Return a (D, k) root of the covariance that other studies' data add to the equations, if any do."""
        return None


@dataclass(frozen=True, eq=False)
class GLMBlock(Block):
    """The score equations of least squares or of a multinomial logit, whose γ is T lines of p coefficients.

    Attributes
    ----------
    inverse : (T p, T p) array
        Of the information. Least squares has one, (p, p), for all its lines.
    x : (p, n) array
    residuals : (T, n) array
        Zero in a row that was not fitted. A logit's reference level has none.
    """

    inverse: Array | Inverse
    x: Lines
    residuals: Array

    def solve(self, slope: Array) -> Array:
        return (slope.reshape(-1, len(self.inverse)) @ self.inverse).reshape(slope.shape)

    def scores(self, directions: Array) -> Array:
        by_level = directions.reshape(len(directions), len(self.residuals), -1).swapaxes(0, 1)
        total = np.zeros((len(directions), self.residuals.shape[1]))
        for direction, residual in zip(by_level, self.residuals, strict=True):
            total += (direction @ self.x) * residual
        return total


Slope = tuple[Block, Array]
"""A block, and the slope of some quantities in its parameters, which run along the last axis."""


def sandwich(slopes: Iterable[Slope], total: float, influence: Array) -> Array:
    """Add each block's term to (m, n) influence values, in place, given the rows' ``total`` weight.

    Returns an (m, k) root of the covariance that comes from other studies, and so is in no row.
    """
    external = [np.empty((len(influence), 0))]
    for block, slope in slopes:
        directions = block.solve(slope)
        for lines in chunks(len(influence), max(_NUMBERS // influence.shape[1], _FEWEST_LINES)):
            influence[lines] += block.scores(total * directions[lines])
        if (root := block.external()) is not None:
            external.append(directions @ root)
    return np.hstack(external)
