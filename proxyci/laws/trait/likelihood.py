"""What is asked of a trait's likelihood, in closed form or by quadrature. D is the number of parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxyci.core.sandwich import Block
from proxyci.laws.trait.standardiser import Standardiser
from proxyci.numerics.arrays import Array
from proxyci.numerics.optimise import Optimum, maximise
from proxyci.study import ClassStudy, Sample


class TraitLikelihood(ABC):
    """The likelihood of a sample.

    Attributes
    ----------
    free : (D,) boolean array
        False for the parameters that are fixed to set the scale.
    patience : int
        The number of Newton steps that one Hessian serves.
    """

    free: Array
    patience = 1

    def __init__(self, standardiser: Standardiser, sample: Sample[ClassStudy]) -> None:
        self.standardiser, self.sample = standardiser, sample
        self.study, self.weights, self.counts = sample.study, sample.weights, sample.counts
        self._block: TraitBlock | None = None

    @abstractmethod
    def evaluate(self, theta: Array) -> tuple[float, Array]:
        """Return the log-likelihood with any penalty, and its gradient."""

    @abstractmethod
    def information(self, theta: Array) -> Array:
        """Return minus its Hessian, (D, D)."""

    @abstractmethod
    def scores(self, theta: Array) -> Iterator[tuple[slice, Array]]:
        """Give a few rows at a time, with their (D, rows) scores."""

    @abstractmethod
    def by_row(self, theta: Array) -> Array:
        """Return each row's log-likelihood, on the scale of the user's columns."""

    @abstractmethod
    def posterior(self, theta: Array, tail: float) -> Array:
        """Return u's posterior mean (the EAP score) and SD, and the points that cut off ``tail`` each way: (4, n)."""

    @abstractmethod
    def products(self, theta: Array, pairs: Array) -> Array:
        """Return each row's score for a correlation between the errors of (m, 2) pairs of indicators: (m, n)."""

    @abstractmethod
    def loadings(self, theta: Array) -> Array:
        """Return each indicator's slope in u, (K,). That of a measurement is in its standardised values."""

    @abstractmethod
    def structural(self, theta: Array) -> Array:
        """Return the parameters of the structural model: the law of u given the covariates."""

    def maximise(self, theta: Array, max_iter: int, tol: float = 1e-9) -> Optimum:
        """Maximise the objective, by Newton's method."""
        return maximise(
            self.evaluate,
            lambda point, calls: (self.information(point), self.free),
            theta,
            patience=self.patience,
            tol=tol,
            max_iter=max_iter,
        )

    def block(self, theta: Array) -> TraitBlock:
        """Return the score equations at their root. The last are kept, since every tail and quantile needs them."""
        if self._block is None or not np.array_equal(self._block.theta, theta):
            self._block = TraitBlock(self, theta)
        return self._block


@dataclass(frozen=True, eq=False)
class TraitBlock(Block):
    """A trait's score equations at ``theta``."""

    likelihood: TraitLikelihood
    theta: Array

    @cached_property
    def information(self) -> Array:
        """That of the free parameters."""
        return self.likelihood.information(self.theta)[np.ix_(self.likelihood.free, self.likelihood.free)]

    def solve(self, slope: Array) -> Array:
        free, directions = self.likelihood.free, np.zeros(slope.shape)
        directions[:, free] = np.linalg.lstsq(self.information, slope[:, free].T, rcond=1e-13)[0].T
        return directions

    def scores(self, directions: Array) -> Array:
        projected = np.empty((len(directions), self.likelihood.study.n))
        for rows, scores in self.likelihood.scores(self.theta):
            projected[:, rows] = directions @ scores
        return projected
