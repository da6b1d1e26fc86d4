"""The average derivative, the curve and a shift, each a plug-in of the regression m corrected by α (Ω − m).

α is the target's Riesz representer. The estimate is right if m is, or if α is in the span of its basis.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.core.equation import Equation, Root, class_weights
from proxyci.core.estimand import Nuisances, Parameters, Solution
from proxyci.core.law import Response
from proxyci.estimands.dose.functionals import Functional, OutcomeRegression, Representer
from proxyci.numerics.arrays import Array
from proxyci.numerics.splines import Spline
from proxyci.study import EquationStudy, Sample


@dataclass(frozen=True, eq=False)
class _Corrected(Root):
    """``slope``, (P, n), is that of β in each row's Ω = ``values @ ω``."""

    values: Array

    def gather(self, slope: Array) -> Array:
        return np.einsum("gtpk,t->pk", slope, self.values)


@dataclass(frozen=True, eq=False)
class DoseResponse(Equation[EquationStudy]):
    """β has the slope, the curve's coefficients, and last the shift if the study has one.

    Attributes
    ----------
    spline : Spline
        The representer's.
    curve : Spline
        That on which the curve is projected. Its outer knots are the range of doses.
    terms : (1 + J, K) array
        The nodes of that projection, and the regression's functions of them.
    """

    decisive = slice(1)

    spline: Spline
    curve: Spline
    terms: Array

    def is_linear(self, study: EquationStudy) -> bool:
        return True

    def parameters(self, study: EquationStudy) -> Parameters:
        return Parameters(["slope"], np.eye(1, 1 + len(self.curve) + ("shifted" in study.models)), 1)

    def lines(self, doses: Array) -> Array:
        """Return the curve at some doses, as lines on the slope and the curve's coefficients."""
        return np.pad(self.curve(doses).T, ((0, 0), (1, 0)))

    def _functionals(self, study: EquationStudy, share: Array) -> list[Functional]:
        at = {role: design for role, (design,) in study.models.items()}
        smooth = ~np.isin(at["dose"].columns[0], self.spline.masses)  # a jump has no derivative
        return [
            Functional.derivative(at["below"], at["above"], smooth / (smooth @ share)),
            Functional(self.terms[..., None], self.curve.projection()[1]),
            *([Functional.difference(at["dose"], at["shifted"])] if "shifted" in at else []),
        ]

    def solve(self, sample: Sample[EquationStudy], nuisances: Nuisances, response: Response | None) -> Solution:
        study, weights, total = sample.study, sample.weights, sample.weights.sum()
        by_class, group = class_weights(study, nuisances)
        values, share = np.asarray(study.scale.values), weights / total
        omega = values @ by_class
        regression, representer = OutcomeRegression(sample, omega), Representer(sample, self.spline)

        # The mean of α (Ω − m) is the functional of the residuals' own fit on the basis.
        basis, residual = representer.basis, omega - regression.fitted
        coefficients = (weights * residual) @ basis.T @ representer.inverse
        functionals = self._functionals(study, share)
        parts = [
            (*regression.plug_in(functional, share), *representer.plug_in(functional, coefficients, share))
            for functional in functionals
        ]
        plug_in, gradient, fitted, moments = map(np.vstack, zip(*parts, strict=True))
        plug_in += fitted
        alpha = (total * moments @ representer.inverse) @ basis
        # What α leaves of the regression's error, which is nothing if α is right.
        gradient -= (alpha * (share * regression.derivative)) @ regression.x.T
        through = regression.influence(gradient, total)
        beta, influence = plug_in @ share, plug_in + alpha * (residual - coefficients @ basis) + through * residual
        influence[0] -= beta[0] * functionals[0].domain
        influence -= (influence @ share)[:, None]
        return _Corrected(beta, influence, share, (alpha + through) * share, group, values)
