"""A block of items, or one with no order: log P(cell | u) = α_cell + s_cell'(λ u + Δ z) + a constant.

Every combination of the parts' levels has its own α, so the parts may depend on each other in any way. s holds each
ordered part's standardised level, and the indicators of an unordered part's.
"""

from __future__ import annotations

import numpy as np

from proxyci.laws.trait.grid.family import Evaluated, Family
from proxyci.laws.trait.grid.graded import logit_slope
from proxyci.numerics.arrays import normalise, one_hot
from proxyci.numerics.types import Array


class Nominal(Family):
    """The rest of θ is α. That of the commonest cell is held still.

    Attributes
    ----------
    cells : (parts, cells) integer array
    digits : (parts, n) integer array
        Each part's level, or its width at a gap.
    scores : (lines, cells) array
    part : (lines,) integer array
    """

    def __init__(
        self, nodes: Array, z: Array, cells: Array, digits: Array, widths: tuple[int, ...], ordered: list[bool]
    ) -> None:
        self.cells, self.digits, self.widths = cells, digits, np.array(widths)[:, None]
        pairs = zip(cells, widths, ordered, strict=True)
        lines = [own[None] / (width - 1) * 2.0 if rises else one_hot(own, width)[1:] for own, width, rises in pairs]
        self.scores, self.part = np.vstack(lines), np.repeat(np.arange(len(lines)), [len(own) for own in lines])
        self.ordered = np.array(ordered)[self.part]
        super().__init__(nodes, z, len(self.scores), cells.shape[1])
        whole = np.ravel_multi_index(digits[:, (digits < self.widths).all(axis=0)], widths)
        self.counts = (
            np.bincount(np.searchsorted(np.ravel_multi_index(cells, widths), whole), None, cells.shape[1]) + 0.5
        )
        self.free[self.first + self.counts.argmax()] = False

    def at(self, theta: Array, rows: slice) -> Evaluated:
        return _Nominal(self, theta, rows)

    def chances(self, theta: Array) -> Array:
        """Return each cell's chance at each node, (cells, G), at the average shift."""
        return normalise(theta[self.first :, None] + np.outer(theta[: self.lines] @ self.scores, self.nodes), 0)[0]

    def loadings(self, theta: Array) -> Array:
        own = theta[: self.lines]
        return np.array([max(own[self.part == part], key=abs) for part in range(len(self.cells))])

    def pin(self, part: int) -> None:
        line, commonest = int(np.argmax(self.part == part)), self.counts.argmax()
        alone = (np.delete(self.cells, part, 0) == np.delete(self.cells, part, 0)[:, [commonest]]).all(axis=0)
        telling = self.counts * (self.scores[line] - self.scores[line, commonest]) ** 2 * (alone + 1e-6)
        self.free[[line, self.first + telling.argmax()]] = False

    def start(self, intercepts: Array, loadings: Array, shifts: Array, errors: Array, moments: Array) -> Array:
        slopes = logit_slope(loadings, moments[1])[self.part] * self.ordered / np.sqrt(len(self.cells))
        total, shares = slopes @ self.scores, self.counts / self.counts.sum()
        total -= total @ shares
        alpha = np.log(shares) - total * moments[0] - total**2 * moments[1] / 2 / (1 + shares @ total**2 * moments[1])
        return np.concatenate([slopes, np.zeros(self.first - self.lines), alpha - alpha[self.counts.argmax()]])

    def precision(self, theta: Array) -> Array:
        total, chances = theta[: self.lines] @ self.scores, self.chances(theta)
        return total**2 @ chances - (total @ chances) ** 2


class _Nominal(Evaluated):
    """A cell's weight is ``by_node[cell, g] * by_row[cell, i]``, so every sum over the cells is a matrix product."""

    def __init__(self, family: Nominal, theta: Array, rows: slice) -> None:
        self.family, self.rows, self.by_node = family, rows, family.chances(theta) + 1e-100
        self.by_row = np.exp(family.scores.T @ family.split(theta)[1] @ family.z[:, rows])
        digits = family.digits[:, rows]
        fits = (family.cells[:, :, None] == digits[:, None]) | (digits == family.widths)[:, None]
        self.possible = self.by_row * fits.all(axis=0)
        self.seen, self.total = self.by_node.T @ self.possible, self.by_node.T @ self.by_row
        self.factor = self.seen / self.total

    def scores(self, masses: Array, functions: Array) -> Array:
        family, seen, total = self.family, masses / self.seen, masses / self.total
        weighted = np.vstack([functions, functions * family.nodes])[:, None] * self.by_node
        plain, times_u = np.split(self.possible * (weighted @ seen) - self.by_row * (weighted @ total), 2)
        return family.stacked(family.scores @ times_u, family.scores @ plain, plain, self.rows)

    def residuals(self) -> Array:
        weighted = self.by_node.T * self.family.cells[:, None]
        return weighted @ self.possible / self.seen - weighted @ self.by_row / self.total
