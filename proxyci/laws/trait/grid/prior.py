"""The trait's law given the covariates: log p(u | x) = u x'β + γ u², and if flexible a spline and γ by arm.

A bridge mends a wrong law only to first order, so the law beneath it is *roomy*. In each arm, the coefficient of u may
then curve with the covariates' own prediction, that of u² may lean with it, and the spline may differ.
"""

from __future__ import annotations

import numpy as np

from proxyci.laws.trait.grid.nodes import Grid
from proxyci.laws.trait.standardiser import Standardiser
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy


def tilted(functions: Array, coefficients: Array) -> tuple[Array, Array]:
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


class Prior:
    """Each parameter multiplies one of the grid's functions by one column.

    Attributes
    ----------
    which : (D,) integer array
        Each parameter's function.
    extra : (D,) boolean array
        The parameters that only a roomy law has.
    """

    def __init__(self, standardiser: Standardiser, grid: Grid, study: ClassStudy, arm: int | None = None) -> None:
        self.functions, self.x = grid.functions, standardiser.covariates(study, arm)
        self.arms, splines = grid.arms, list(range(3, len(grid.functions))) * grid.flexible
        own = 0 if self.arms == 1 or study.treatment is None else study.treatment.arm
        self.arm, self.index = np.broadcast_to(own if arm is None else arm, study.n), np.zeros(study.n)
        # Each term after β is a function, a power of the index, and an arm, or -1 for all.
        terms = [(2, 0, -1), *((j, 0, -1) for j in splines), *((2, 0, a) for a in range(1, self.arms * grid.flexible))]
        plain = len(self.x) + len(terms)
        if grid.index is not None:
            self.index = (grid.index @ (self.x if arm == 0 else standardiser.covariates(study, 0))).clip(-4, 4)
            terms += [(j, 0, a) for a in range(1, self.arms) for j in (1, *(splines or [2]))]
            terms += [(j, power, a) for a in range(self.arms) for j, power in ((1, 1), (1, 2), (2, 1))]
        functions, self._powers, self._arms = np.array(terms).T
        self.which = np.append(np.ones(len(self.x), dtype=int), functions)
        self.size, self.extra = len(self.which), np.arange(len(self.which)) >= plain
        self._place = one_hot(self.which, len(self.functions))

    def columns(self, rows: slice) -> Array:
        """Return each parameter's column, (D, rows)."""
        x, index = self.x[:, rows], self.index[rows]
        arms = np.vstack([one_hot(self.arm[rows], self.arms), x[0]])
        return np.vstack([x, np.array([x[0], index, index**2 - 1])[self._powers] * arms[self._arms]])

    def coefficients(self, theta: Array, rows: slice) -> Array:
        """Return each row's coefficient of each function, (J, rows)."""
        return (self._place * theta[: self.size]) @ self.columns(rows)

    def masses(self, theta: Array, rows: slice) -> Array:
        """Return the law in some rows, (G, rows)."""
        return tilted(self.functions, self.coefficients(theta, rows))[0]

    def slopes(self, masses: Array, functions: Array, rows: slice) -> Array:
        """Differentiate each row's means of (m, G) functions by the parameters: (m, D, rows)."""
        products = (functions[:, None] * self.functions).reshape(-1, functions.shape[1]) @ masses
        spread = products.reshape(len(functions), len(self.functions), -1)
        spread -= (functions @ masses)[:, None] * (self.functions @ masses)
        return spread[:, self.which] * self.columns(rows)

    def information(self, masses: Array, weights: Array, rows: slice) -> Array:
        """Return the information were u seen, (D, D)."""
        columns, spread = self.columns(rows), covariances(self.functions, masses)[1]
        information = np.empty((self.size, self.size))
        for j in np.unique(self.which):
            information[self.which == j] = (columns[self.which == j] * weights) @ (spread[j, self.which] * columns).T
        return information
