"""The coefficients of a generalised linear model, with the hidden variable on either side."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.core.equation import Equation
from proxyci.core.estimand import Parameters
from proxyci.nuisance.glm import GLM
from proxyci.numerics.arrays import Array
from proxyci.study import EquationStudy, Sample
from proxyci.study.family import FamilyRecipe, build_family

OFFSETS = ("offset", "exposure")
"""The roles of the observed variables that enter the linear predictor as they are. An exposure is its logarithm."""


@dataclass(frozen=True, eq=False)
class Coefficients(Equation[EquationStudy]):
    """Those of the model "regression". Its response is the observed one of that role, or else the hidden variable.

    Attributes
    ----------
    outcome : (T,) array or None
        The response in each class, where a discrete hidden variable is the outcome.
    slopes_only : bool
        Whether the intercept goes unreported, as it does where the rows were sampled on the outcome.
    """

    family: FamilyRecipe
    outcome: Array | None = None
    slopes_only: bool = False

    def model(self, study: EquationStudy) -> GLM:
        """Set the regression up on a study's rows."""
        if (response := study.observed.get("response")) is not None:
            values = response.numbers()[None]
        else:
            values = np.asarray(self.values(study) if self.outcome is None else self.outcome)[:, None]
        offset = sum((study.observed[role].values for role in OFFSETS if role in study.observed), 0.0)
        return GLM(build_family(self.family), study.models["regression"], values, offset)

    def is_linear(self, study: EquationStudy) -> bool:
        return "response" not in study.observed

    def parameters(self, study: EquationStudy) -> Parameters:
        names, first = study.models["regression"][0].names, int(self.slopes_only)
        return Parameters(list(names[first:]), np.eye(len(names))[first:], len(names) - first)

    def phi(self, beta: Array, study: EquationStudy, level: int) -> Array:
        return self.model(study).score(beta, level)

    def root(self, sample: Sample[EquationStudy], weights: Array) -> tuple[Array, Array]:
        return self.model(sample.study).solve(weights)
