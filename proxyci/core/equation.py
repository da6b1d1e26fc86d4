"""An estimand that is given by its φ alone: the equation that one would solve with a discrete L in hand."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxyci.core.delta import jacobian
from proxyci.core.estimand import Estimand, Estimate, Nuisances, Solution, Stack
from proxyci.core.law import HiddenLaw, Loadings, Response
from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array
from proxyci.study import Sample, Study

_CLOSE = 1e-3
"""In standard errors: the step of the Jacobian's differences, and how near its root β must be."""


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


class Equation(Estimand[Study, Nuisances, Estimate]):
    """Solves Σ w Σ_l ω_l φ(β; l, X) = 0. The equations of any parametric nuisance can be stacked in φ."""

    @abstractmethod
    def start(self, study: Study) -> Array:
        """Return a starting value of β, (P,)."""

    @abstractmethod
    def phi(self, beta: Array, study: Study, level: int) -> Array:
        """Return φ in every row, (P, n), were the hidden variable at one of its levels."""

    def nuisances(self, train: Sample[Study], test: Sample[Study], law: HiddenLaw[Any]) -> Nuisances:
        if not test.study.scale.labels:
            raise ProxyCIError("This estimand sums over the hidden variable's values, so it must be discrete.")
        prediction = law.predict(test)
        return Nuisances(omega=prediction.omega, prediction=prediction)

    def solve(self, sample: Sample[Study], nuisances: Nuisances, response: Response | None) -> Solution:
        study, share, omega, group = sample.study, sample.weights / sample.weights.sum(), nuisances.omega, None
        if omega is None:
            assert nuisances.prediction is not None  # only a law with ω is cross-fitted
            group = study.grouping.index
            omega = nuisances.prediction.means[group, :, np.arange(study.n)].T
        weights = np.ones(study.n) if response is None else response.weights
        weighted = np.nan_to_num(omega) * weights

        def phi(beta: Array) -> Array:
            return np.stack([self.phi(beta, study, level) for level in range(len(omega))], axis=1)

        beta, inverse = _root(phi, weighted * share, sample.size, np.asarray(self.start(study), dtype=float))
        by_level = np.tensordot(inverse, phi(beta), 1)
        return _Root(beta, (by_level * weighted).sum(axis=1), share, by_level * (share * weights), group)

    def finish(self, stack: Stack[Study, Nuisances], estimate: Estimate) -> Estimate:
        return estimate


def _root(phi: Callable[[Array], Array], weights: Array, size: float, start: Array) -> tuple[Array, Array]:
    """Return the root of the (P, T, n) φ summed with (T, n) weights, and the inverse of minus its Jacobian there."""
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
    raise ProxyCIError(
        "The estimating equation has no root that the data determine. In a small study the negative weights of a "
        "bridge can cause that. Use method='pooled', fewer terms, or another start."
    )
