"""An estimand that is given by its φ alone: the equation that one would solve with L in hand."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from proxyci.core.delta import jacobian
from proxyci.core.estimand import Estimand, Estimate, Nuisances, Parameters, Solution, Stack
from proxyci.core.law import HiddenLaw, Loadings, Response
from proxyci.core.options import Options
from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import PILOT_ROWS, Array, in_own_group, subsample
from proxyci.study import Sample, Study
from proxyci.study.studies import S

_CLOSE = 1e-3
"""In standard errors: the step of the Jacobian's differences, and how near its root β must be."""
_STRIDE = 0.1
"""In standard errors, the step over which the Jacobian must still hold."""
NO_ROOT = (
    "The estimating equation has no root that the data determine. In a small study the negative weights of a "
    "bridge can cause that. Use method='pooled', or fewer terms."
)


class NoRootError(ProxyCIError):
    """Estimating equations have no root that the data determine."""


@dataclass(frozen=True, eq=False)
class Root(Solution):
    """``slope``, (P, T, n), is that of β in each row's ω, or in its m where ``group`` is given."""

    beta: Array
    influence: Array
    share: Array
    slope: Array
    group: Array | None

    def loadings(self) -> Loadings:
        return Loadings.of_rows(self.slope.reshape(-1, self.slope.shape[-1]), self.group)

    def gather(self, slope: Array) -> Array:
        return np.einsum("gtptk->pk", slope.reshape(*slope.shape[:2], *self.slope.shape[:2], -1))

    def weighted(self) -> Array:
        return self.influence * self.share


def class_weights(study: Study, nuisances: Nuisances) -> tuple[Array, Array | None]:
    """Return ω, (T, n). Where the law has none, return its m, and the group that each row's is taken in."""
    if nuisances.omega is not None:
        return nuisances.omega, None
    assert nuisances.prediction is not None  # only a law with ω is cross-fitted
    group = study.grouping.index
    return in_own_group(nuisances.prediction.means, group), group


class Equation(Estimand[S, Nuisances, Estimate]):
    """Solves Σ w Σ_l ω_l φ(β; l, X) = 0. The equations of any parametric nuisance can be stacked in φ."""

    def is_linear(self, study: S) -> bool:
        """Tell whether φ is linear in the hidden variable, which may then be continuous."""
        return False

    @staticmethod
    def values(study: S) -> Array | None:
        """Return the hidden variable's value at each level, if it has numbers. A linear φ needs only 0 and 1."""
        return study.scale.values if study.scale.labels else np.array([0.0, 1.0])

    def parameters(self, study: S) -> Parameters:
        """Name what is reported."""
        return Parameters.of([f"x{i}" for i in range(len(self.start(study)))])

    def start(self, study: S) -> Array:
        """Return a starting value of β, (P,), unless the equation finds its own `root`."""
        raise NotImplementedError

    def phi(self, beta: Array, study: S, level: int) -> Array:
        """Return φ by row, (P, n), were the hidden variable at one of its levels, unless `on` or `solve` is given."""
        raise NotImplementedError

    def on(self, study: S) -> Callable[[Array], list[Array]]:
        """Return the function from β to φ at each level, in a study's rows."""
        return lambda beta: [self.phi(beta, study, level) for level in range(len(study.scale.labels) or 2)]

    def root(self, sample: Sample[S], weights: Array) -> tuple[Array, Array]:
        """Return the root of φ summed with (T, n) weights, and the inverse of minus its Jacobian there."""
        beta, near = np.asarray(self.start(sample.study), dtype=float), None
        rows, raised = subsample(sample.weights, PILOT_ROWS)
        if len(raised) < sample.study.n:  # most of the search is done in a few rows
            with suppress(ProxyCIError):
                few = weights[:, rows] * (raised / np.maximum(sample.weights[rows], 1e-300))
                near = _search(self.on(sample.study.take(rows)), few, sample.size, beta)
        phi = self.on(sample.study)
        with suppress(NoRootError):
            if near is not None:
                return _search(phi, weights, sample.size, near.beta, near)[:2]
        return _search(phi, weights, sample.size, beta)[:2]

    def bound(self, sample: Sample[S], options: Options) -> Equation[S]:
        """Set the equation up for all the rows of a study, and the choices of one fit."""
        return self

    def without_rows(self) -> Equation[S]:
        """Forget any function of the user's, which may close over the data."""
        return self

    def nuisances(self, train: Sample[S], test: Sample[S], law: HiddenLaw[Any]) -> Nuisances:
        if not test.study.scale.labels and not self.is_linear(test.study):
            raise ProxyCIError(
                "The proxies of a continuous hidden variable give its mean alone, and this estimating function is not "
                "linear in it. The variable must be discrete: give its values in support=."
            )
        if law.transformation is not None:
            raise ProxyCIError(
                "This model needs a continuous hidden variable in units of its own, from anchor= or validation=, and a "
                "method other than 'majority'. LatentTraitModel regresses a trait that has no units."
            )
        prediction = law.predict(test)
        return Nuisances(omega=prediction.omega, prediction=prediction)

    def solve(self, sample: Sample[S], nuisances: Nuisances, response: Response | None) -> Solution:
        study, share = sample.study, sample.weights / sample.weights.sum()
        omega, group = class_weights(study, nuisances)
        weights = np.ones(study.n) if response is None else response.weights
        continuous = not study.scale.labels
        weighted = np.nan_to_num(np.vstack([1 - omega, omega]) if continuous else omega) * weights
        beta, inverse = self.root(sample, weighted * share)
        by_level = np.stack([inverse @ phi for phi in self.on(study)(beta)], axis=1)
        slope = (np.diff(by_level, axis=1) if continuous else by_level) * (share * weights)
        return Root(beta, np.einsum("ptn,tn->pn", by_level, weighted), share, slope, group)

    def finish(self, stack: Stack[S, Nuisances], estimate: Estimate) -> Estimate:
        return estimate


class _Point(NamedTuple):
    """β, the inverse of minus the Jacobian there, and roughly the standard errors, which free the search of units."""

    beta: Array
    inverse: Array
    se: Array


def _search(
    phi: Callable[[Array], list[Array]], weights: Array, size: float, start: Array, near: _Point | None = None
) -> _Point:
    """Find the root, given the effective number of rows. The slopes of a point that is ``near`` serve for the start."""
    from scipy.optimize import root

    def mean(beta: Array) -> Array:
        return np.add.reduce([own @ weight for own, weight in zip(phi(beta), weights, strict=True)])

    def at(beta: Array, se: Array | None) -> _Point:
        inverse = np.linalg.inv(-jacobian(mean, beta, None if se is None else _CLOSE * se))
        squares = sum((inverse @ own) ** 2 @ np.abs(weight) for own, weight in zip(phi(beta), weights, strict=True))
        # A parameter that has no error of its own still needs a scale.
        return _Point(
            beta, inverse, np.maximum(np.sqrt(squares / size), 1e-6 * (np.abs(beta).max() or 1.0) * (squares == 0))
        )

    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        _, inverse, se = near or at(start, at(start, None).se)
        unit = np.eye(len(start))
        found = root(
            lambda z: -inverse @ mean(start + se * z) / se,
            0 * start,
            jac=None if near is None else lambda z: unit,
            tol=1e-10,
        )
        end = at(start + se * found.x, se)
        if (np.abs(end.inverse @ mean(end.beta)) <= _CLOSE * np.minimum(se, end.se)).all():
            # The slopes of a step function, taken so finely, say nothing of how it moves over a standard error.
            step = end.inverse @ (mean(end.beta - _STRIDE * end.se) - mean(end.beta + _STRIDE * end.se)) / (2 * _STRIDE)
            if (np.abs(step / end.se - 1) < 0.5).all():
                return end
    raise NoRootError(NO_ROOT)
