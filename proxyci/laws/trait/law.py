"""The fitted law of a trait, apart from any rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.exceptions import Note
from proxyci.laws.trait.grid import Grid, Gridded
from proxyci.laws.trait.grid.prior import Prior
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.linear import Linear
from proxyci.laws.trait.standardiser import Standardiser
from proxyci.numerics.arrays import chunks
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy


@dataclass(frozen=True, eq=False)
class TraitLaw:
    """The law of u given the covariates, and of each proxy given u.

    Attributes
    ----------
    theta : (D,) array
        As in ``linear`` if there is no grid, and otherwise as in ``grid.likelihood``.
    units : (float, float)
        The outcome is ``units[0] + units[1] * u``. Without an anchor or checks, it is u until it is standardised.
    """

    standardiser: Standardiser
    theta: Array
    units: tuple[float, float] = (0.0, 1.0)
    grid: Grid | None = None

    def bind(self, study: ClassStudy, weights: Array | None = None) -> TraitLikelihood:
        """Set up the likelihood in a study's rows."""
        if self.grid is None:
            return Linear(self.standardiser, study, weights)
        return Gridded(self.standardiser, self.grid, study, weights)

    def moments(self, study: ClassStudy, arm: int | None = None) -> Array:
        """Return u's mean and variance given the covariates, (2, n), as observed or with every row set to one arm."""
        if self.grid is None:
            x, pairs = self.standardiser.covariates(study, arm), sum(b * (b + 1) // 2 for b in self.standardiser.sizes)
            return np.array([self.theta[: len(x)] @ x, np.full(study.n, self.theta[-pairs - 1])])
        prior = Prior(self.standardiser, self.grid, study, arm)
        sums = np.hstack([self.grid.functions[1:3] @ prior.masses(self.theta, rows) for rows in chunks(study.n, 2048)])
        return np.array([sums[0], sums[1] - sums[0] ** 2])


@dataclass(frozen=True, eq=False)
class TraitFit:
    """A law, and what its fit found. ``unrelated`` lists the proxies that say nothing of the others."""

    law: TraitLaw
    converged: bool
    notes: tuple[Note, ...] = ()
    unrelated: tuple[int, ...] = ()
    identified: bool = True
