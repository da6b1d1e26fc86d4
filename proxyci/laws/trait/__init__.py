"""The law of a continuous hidden outcome, a latent *trait*, and of its proxies.

It is a one-factor model with covariates. In the words of factor analysis each column of a proxy is an *indicator*: a
measurement, if it is continuous, or an item. A *shift* is a covariate's direct effect on an indicator, which item
response theory calls uniform differential item functioning. A proxy without one is *invariant*.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxyci.exceptions import Note
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.linear import LinearLikelihood
from proxyci.laws.trait.quadrature.grid import Grid, LatentRegression
from proxyci.laws.trait.quadrature.likelihood import QuadratureLikelihood
from proxyci.laws.trait.standardiser import Standardiser
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, Sample


@dataclass(frozen=True, eq=False)
class TraitLaw:
    """The law of u given the covariates, and of each proxy given u, apart from any rows.

    Attributes
    ----------
    theta : (D,) array
        That of a `LinearLikelihood` if there is no grid, and otherwise of a `QuadratureLikelihood`.
    units : (float, float)
        The outcome is ``units[0] + units[1] * u``. With no anchor and no validation it is u, until it is standardised.
    """

    standardiser: Standardiser
    theta: Array
    units: tuple[float, float] = (0.0, 1.0)
    grid: Grid | None = None

    def bind(self, sample: Sample[ClassStudy]) -> TraitLikelihood:
        """Set up the likelihood in a sample."""
        if self.grid is None:
            return LinearLikelihood(self.standardiser, sample)
        return QuadratureLikelihood(self.standardiser, self.grid, sample)

    def moments_in(self, study: ClassStudy) -> Callable[[Array], Array]:
        """Return u's (2, n) mean and variance given the covariates, as a function of θ."""
        if self.grid is not None:
            return LatentRegression(self.standardiser, self.grid, study).moments
        x, errors = self.standardiser.covariates(study), int(np.tril(self.standardiser.within).sum())
        return lambda theta: np.array([theta[: len(x)] @ x, np.full(study.n, theta[-errors - 1])])


@dataclass(frozen=True, eq=False)
class TraitFit:
    """A law, and what its fit found. ``uncorrelated`` lists the proxies that have no relation to the others."""

    law: TraitLaw
    converged: bool
    notes: tuple[Note, ...] = ()
    uncorrelated: tuple[int, ...] = ()
    identified: bool = True
