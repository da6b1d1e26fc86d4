"""The quadrature grid, and the latent regression on it: the law of u given the covariates.

That law is an exponential family, log p(u | x) = u x'β + γ u² + a constant, and so far normal. A flexible shape adds a
log-spline, and lets γ differ by group.

A bridge corrects a wrong law only to first order, so the law beneath one also gets penalised *interactions*. In each
group the coefficient of u is then quadratic in the prognostic index, which is the covariates' prediction of u in the
reference group, that of u² is linear in it, and the spline is the group's own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from proxyci.laws.trait.standardiser import Standardiser
from proxyci.numerics.arrays import Array, chunks, one_hot
from proxyci.study import ClassStudy

KNOTS = np.array([-2.0, -1.3, -0.65, 0.0, 0.65, 1.3, 2.0])
"""Where the spline's knots lie in a standard normal law."""
_MOST_NODES = 301
_WIDER = 1.3
"""The spline is orthonormal under a normal law so much wider than the trait's, so that its tails are penalised."""
_CELLS = 2**17
"""Nodes times rows that are handled at once."""


@dataclass(frozen=True, eq=False)
class Grid:
    """G evenly spaced values of u, and the terms of its law.

    Attributes
    ----------
    functions : (J, G) array
        1, u, u², and a natural cubic spline whose terms are orthonormal and have no quadratic part.
    flexible : bool
        Whether the law uses the spline, and u² by group.
    penalty, interaction_penalty : float
        The ridge penalties on the spline's coefficients, and on the other interactions.
    index : (p,) array or None
        The coefficients of the standardised prognostic index, if there are interactions.
    n_groups : int
        One if the groups share all terms.
    floor : (K,) array
        The least error variance of each measurement that the spacing still resolves.
    """

    functions: Array
    flexible: bool = False
    penalty: float = 0.0
    interaction_penalty: float = 0.0
    index: Array | None = None
    n_groups: int = 1
    floor: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def cover(cls, low: float, high: float, spacing: float, knots: Array, mean: float, sd: float) -> Grid:
        """Cover a range, for a trait of about this mean and SD."""
        u = np.linspace(low, high, min(int(np.ceil((high - low) / spacing)) + 1, _MOST_NODES))
        cubes = np.maximum(u - knots[:, None], 0.0) ** 3
        slopes = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1])[:, None]
        root = np.exp(-(((u - mean) / (_WIDER * sd)) ** 2) / 4)
        columns = np.vstack([u ** np.arange(3)[:, None], slopes[:-1] - slopes[-1]])
        triangle = np.linalg.qr((columns * root / np.linalg.norm(root)).T)[1]
        splines = np.linalg.solve(triangle.T, columns)[3:] * np.sign(triangle.diagonal()[3:, None])
        return cls(np.vstack([columns[:3], splines]))

    @property
    def nodes(self) -> Array:
        """The values of u, (G,)."""
        return self.functions[1]

    @property
    def spacing(self) -> float:
        """The distance between two nodes."""
        return float(self.nodes[1] - self.nodes[0])

    def above(self, cuts: Array) -> Array:
        """Return the (..., G) quadrature weights that integrate a smooth density above each cut.

        A step function would err by the square of the spacing. This one is smoothed by a kernel of the fourth order.
        """
        z = ((self.nodes - cuts[..., None]) / (0.7 * self.spacing)).clip(-40, 40)
        return ndtr(z) + z * np.exp(-(z**2) / 2) / np.sqrt(8 * np.pi)


def exponential_family(functions: Array, coefficients: Array) -> tuple[Array, Array]:
    """Return the (G, n) masses whose logs have (J, n) coefficients on the functions, and their log normalisers."""
    logs = functions.T @ coefficients
    logs -= (top := logs.max(axis=0))
    # Far out in a tail, masses that underflow would slow every later sum.
    masses = np.exp(np.maximum(logs, -120.0, out=logs), out=logs)
    total = masses.sum(axis=0)
    masses *= 1 / total
    return masses, top + np.log(total)


def covariances(functions: Array, masses: Array) -> tuple[Array, Array]:
    """Return the (J, n) means and (J, J, n) covariances of (J, G) functions under each row's (G, n) masses."""
    means = functions @ masses
    products = (functions[:, None] * functions).reshape(-1, functions.shape[1]) @ masses
    return means, products.reshape(len(means), len(means), -1) - means[:, None] * means


class LatentRegression:
    """The law of u in a study's rows. Each parameter multiplies one of the grid's functions by one column.

    Attributes
    ----------
    which : (D,) integer array
        Each parameter's function.
    ridge : (D,) array
        Each parameter's penalty.
    """

    def __init__(self, standardiser: Standardiser, grid: Grid, study: ClassStudy) -> None:
        self.functions, self.x, count = grid.functions, standardiser.covariates(study), grid.n_groups
        self._n_groups, self._index = count, np.zeros(study.n)
        self._group = study.grouping.index if count > 1 else np.broadcast_to(0, study.n)
        # Each term after β is a function, a power of the index, and a group, or -1 for all.
        splines = list(range(3, len(grid.functions))) * grid.flexible
        terms = [(2, 0, -1), *((j, 0, -1) for j in splines), *((2, 0, g) for g in range(1, count * grid.flexible))]
        main = len(self.x) + len(terms)
        if grid.index is not None:
            self._index = (grid.index @ standardiser.covariates(study.at(0))).clip(-4, 4)
            terms += [(j, 0, g) for g in range(1, count) for j in (1, *(splines or [2]))]
            terms += [(j, power, g) for g in range(count) for j, power in ((1, 1), (1, 2), (2, 1))]
        functions, self._powers, self._groups = np.array(terms).T
        self.which = np.append(np.ones(len(self.x), dtype=int), functions)
        self.size, self._place = len(self.which), one_hot(self.which, len(self.functions))
        self.ridge = np.where(self.which > 2, grid.penalty, grid.interaction_penalty * (np.arange(self.size) >= main))

    def pieces(self) -> Iterator[slice]:
        """Cut the rows into pieces that stay in cache."""
        return chunks(self.x.shape[1], max(_CELLS // self.functions.shape[1], 256))

    def columns(self, rows: slice) -> Array:
        """Return each parameter's column, (D, rows)."""
        x, index = self.x[:, rows], self._index[rows]
        groups = np.vstack([one_hot(self._group[rows], self._n_groups), x[0]])
        return np.vstack([x, np.array([x[0], index, index**2 - 1])[self._powers] * groups[self._groups]])

    def coefficients(self, theta: Array, rows: slice) -> Array:
        """Return each row's coefficient of each function, (J, rows)."""
        return (self._place * theta[: self.size]) @ self.columns(rows)

    def masses(self, theta: Array, rows: slice) -> Array:
        """Return the law in some rows, (G, rows)."""
        return exponential_family(self.functions, self.coefficients(theta, rows))[0]

    def marginal(self, theta: Array, weights: Array) -> Array:
        """Return the weighted mean of the rows' laws, (G,)."""
        total = np.sum([self.masses(theta, rows) @ weights[rows] for rows in self.pieces()], axis=0)
        return total / total.sum()

    def moments(self, theta: Array) -> Array:
        """Return each row's mean and variance, (2, n)."""
        mean, square = np.hstack([self.functions[1:3] @ self.masses(theta, rows) for rows in self.pieces()])
        return np.array([mean, square - mean**2])

    def scores(self, masses: Array, rows: slice) -> Array:
        """Sum the complete-data scores against (G, rows) signed masses that total zero in each row: (D, rows)."""
        return (self.functions @ masses)[self.which] * self.columns(rows)

    def information(self, masses: Array, weights: Array, rows: slice) -> Array:
        """Return the complete-data information, (D, D)."""
        columns, crossed = self.columns(rows), covariances(self.functions, masses)[1]
        information = np.empty((self.size, self.size))
        for j in np.unique(self.which):
            information[self.which == j] = (columns[self.which == j] * weights) @ (crossed[j, self.which] * columns).T
        return information
