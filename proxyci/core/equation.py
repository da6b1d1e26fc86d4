"""An estimand that is given by its φ alone: the equation that one would solve with a discrete L in hand."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from proxyci.core.delta import jacobian
from proxyci.core.estimand import Estimand, Estimate, Nuisances, Parameters, Solution, Stack
from proxyci.core.law import HiddenLaw, Loadings, Response
from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array
from proxyci.study import Sample
from proxyci.study.studies import S

_CLOSE = 1e-3
"""In standard errors: the step of the Jacobian's differences, and how near its root β must be."""
NO_ROOT = (
    "The estimating equation has no root that the data determine. In a small study the negative weights of a "
    "bridge can cause that. Use method='pooled', fewer terms, or another start."
)


@dataclass(frozen=True, eq=False)
class _Root(Solution):
    """``slope``, (P, T, n), is that of β in each row's ω, or in its m where ``group`` is given."""

    beta: Array
    influence: Array
    share: Array
    slope: Array
    group: Array | None

    def loadings(self) -> Loadings:
        lines = self.slope.reshape(-1, self.slope.shape[2])
        if self.group is None:
            return Loadings(lambda: lines)
        return Loadings(lambda: np.zeros(lines.shape), lambda group: lines * (self.group == group))

    def gather(self, slope: Array) -> Array:
        return np.einsum("gtptk->pk", slope.reshape(*slope.shape[:2], *self.slope.shape[:2], -1))

    def weighted(self) -> Array:
        return self.influence * self.share


class Equation(Estimand[S, Nuisances, Estimate]):
    """Solves Σ w Σ_l ω_l φ(β; l, X) = 0. The equations of any parametric nuisance can be stacked in φ."""

    def parameters(self, study: S) -> Parameters:
        """Name what is reported."""
        return Parameters.of([f"x{i}" for i in range(len(self.start(study)))])

    def start(self, study: S) -> Array:
        """Return a starting value of β, (P,), unless the equation finds its own `root`."""
        raise NotImplementedError

    @abstractmethod
    def phi(self, beta: Array, study: S, level: int) -> Array:
        """Return φ in every row, (P, n), were the hidden variable at one of its levels."""

    def _phi(self, study: S, beta: Array) -> Array:
        return np.stack([self.phi(beta, study, level) for level in range(len(study.scale.labels))], axis=1)

    def root(self, sample: Sample[S], weights: Array) -> tuple[Array, Array]:
        """Return the root of φ summed with (T, n) weights, and the inverse of minus its Jacobian there."""
        start = np.asarray(self.start(sample.study), dtype=float)
        return _root(partial(self._phi, sample.study), weights, sample.size, start)

    def without_rows(self) -> Equation[S]:
        """Forget any function of the user's, which may close over the data."""
        return self

    def nuisances(self, train: Sample[S], test: Sample[S], law: HiddenLaw[Any]) -> Nuisances:
        if not test.study.scale.labels:
            raise ProxyCIError("This estimand sums over the hidden variable's values, so it must be discrete.")
        prediction = law.predict(test)
        return Nuisances(omega=prediction.omega, prediction=prediction)

    def solve(self, sample: Sample[S], nuisances: Nuisances, response: Response | None) -> Solution:
        study, share, omega, group = sample.study, sample.weights / sample.weights.sum(), nuisances.omega, None
        if omega is None:
            assert nuisances.prediction is not None  # only a law with ω is cross-fitted
            group = study.grouping.index
            omega = nuisances.prediction.means[group, :, np.arange(study.n)].T
        weights = np.ones(study.n) if response is None else response.weights
        weighted = np.nan_to_num(omega) * weights
        beta, inverse = self.root(sample, weighted * share)
        by_level = np.tensordot(inverse, self._phi(study, beta), 1)
        return _Root(beta, (by_level * weighted).sum(axis=1), share, by_level * (share * weights), group)

    def finish(self, stack: Stack[S, Nuisances], estimate: Estimate) -> Estimate:
        return estimate


def _root(phi: Callable[[Array], Array], weights: Array, size: float, start: Array) -> tuple[Array, Array]:
    """Search for it, given the (P, T, n) φ and the effective number of rows."""
    from scipy.optimize import root

    def mean(beta: Array) -> Array:
        return np.tensordot(phi(beta), weights, 2)

    def scaled(beta: Array, se: Array | None) -> tuple[Array, Array]:
        """Return that inverse at a point, and roughly the standard errors. They free the search of any units."""
        inverse = np.linalg.inv(-jacobian(mean, beta, None if se is None else _CLOSE * se))
        return inverse, np.sqrt(np.tensordot(np.tensordot(inverse, phi(beta), 1) ** 2, np.abs(weights), 2) / size)

    with suppress(np.linalg.LinAlgError):
        inverse, se = scaled(start, scaled(start, None)[1])
        beta = start + se * root(lambda z: inverse @ mean(start + se * z) / se, np.zeros(len(start)), tol=1e-12).x
        inverse, there = scaled(beta, se)
        if (np.abs(inverse @ mean(beta)) <= _CLOSE * np.minimum(se, there)).all():
            return beta, inverse
    raise ProxyCIError(NO_ROOT)
