"""The coefficients of a generalised linear model, with the hidden variable on either side."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from proxyci.core.equation import NO_ROOT, Equation
from proxyci.core.estimand import Parameters
from proxyci.exceptions import ProxyCIError
from proxyci.nuisance.glm import GLM, NoRootError
from proxyci.numerics.arrays import Array
from proxyci.study import EquationStudy, Sample


@dataclass(frozen=True, eq=False)
class Coefficients(Equation[EquationStudy]):
    """Those of the model "regression". Its response is the observed one of that role, or else the hidden variable."""

    family: Any

    def model(self, study: EquationStudy) -> GLM:
        """Set the regression up on a study's rows."""
        response, offset = study.observed.get("response"), study.observed.get("offset")
        values = np.asarray(study.support.values)[:, None] if response is None else response.numbers()[None]
        return GLM(self.family, study.models["regression"], values, 0.0 if offset is None else offset.values)

    def parameters(self, study: EquationStudy) -> Parameters:
        return Parameters.of(study.models["regression"][0].names)

    def phi(self, beta: Array, study: EquationStudy, level: int) -> Array:
        return self.model(study).score(beta, level)

    def root(self, sample: Sample[EquationStudy], weights: Array) -> tuple[Array, Array]:
        try:
            return self.model(sample.study).solve(weights)
        except NoRootError:
            raise ProxyCIError(NO_ROOT) from None
