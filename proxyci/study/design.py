"""The columns of a formula's right side, and their products with coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from proxyci.numerics.arrays import chunks
from proxyci.numerics.types import Array, Rows
from proxyci.study.recipes import Recipe


def is_broadcast(column: Array) -> bool:
    """Tell whether a column is one number repeated, held without memory."""
    return column.strides == (0,)


def _take(column: Array, rows: Rows, n: int) -> Array:
    return np.broadcast_to(column[:1], (n,)) if is_broadcast(column) else column[rows]


@dataclass(frozen=True)
class Design:
    """The right side of a formula, of full column rank, on the user's own scale.

    Attributes
    ----------
    formula : str
        The right side as text, such as ``"~ A + C"``.
    names : tuple of str
        The columns' names.
    columns : tuple of (n,) float arrays
        Designs share the columns that they have in common, and a constant column is a broadcast.
    by_arm : dict
        For the position of each column that involves the treatment, that column with every row
        set to each arm in turn.
    recipe : Recipe
    """

    formula: str
    names: tuple[str, ...]
    columns: tuple[Array, ...]
    by_arm: dict[int, tuple[Array, ...]] = field(default_factory=dict)
    recipe: Recipe = field(default_factory=lambda: Recipe())

    def matrix(self, arm: int | None = None, rows: Rows = slice(None)) -> Array:
        """Stack the columns as (p, rows), as observed or with every row set to one arm."""
        swapped = {} if arm is None else {i: arms[arm] for i, arms in self.by_arm.items()}
        return np.array([swapped.get(i, c)[rows] for i, c in enumerate(self.columns)], dtype=float)

    def take(self, rows: Rows) -> Design:
        """Keep some rows."""
        n = len(self.columns[0][rows])
        return replace(
            self,
            columns=tuple(_take(c, rows, n) for c in self.columns),
            by_arm={i: tuple(_take(c, rows, n) for c in arms) for i, arms in self.by_arm.items()},
        )


def whitener(design: Design) -> Array:
    """Return T such that the columns ``T @ x`` are orthonormal in mean square.

    Fits work on these columns, so the scale and offset of a covariate cannot matter, and a unit
    step in any coefficient moves the linear predictor by about one.
    """
    n, size = len(design.columns[0]), len(design.columns)
    transform = np.diag([1 / (max(c.max(), -c.min()) or 1.0) for c in design.columns])
    # A Gram matrix squares the condition number. Each further pass recovers what that lost.
    for _ in range(3):
        gram = np.zeros((size, size))
        for rows in chunks(n):
            x = transform @ design.matrix(rows=rows)
            gram += x @ x.T
        values, vectors = np.linalg.eigh(gram / n)
        transform = (vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))).T @ transform
        if values[0] > 1e-7 * values[-1]:
            break
    return transform


def project(matrix: Array, design: Design, arm: int | None = None) -> Array:
    """Return ``matrix @ design.matrix(arm)`` without holding the whole design twice."""
    n = len(design.columns[0])
    result = np.empty((len(matrix), n))
    for rows in chunks(n):
        result[:, rows] = matrix @ design.matrix(arm, rows)
    return result
