"""A variable that is seen is its own ω."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.core.law import HiddenLaw, Prediction, Response
from proxyci.nuisance.outcome_regression import Regressed
from proxyci.nuisance.weighting import fit_response
from proxyci.numerics.arrays import Array, one_hot
from proxyci.study import ObservedStudy, Sample, Variable


def _columns(response: Variable) -> Array:
    """Return an observed outcome as (T, n) targets, NaN where it is missing."""
    if response.levels is None:
        return response.values[None]
    return np.where(response.observed, one_hot(response.values, len(response.levels)), np.nan)


@dataclass(frozen=True, eq=False)
class ObservedLaw(HiddenLaw[ObservedStudy]):
    """The outcome stands for itself."""

    train: Sample[ObservedStudy]

    def predict(self, sample: Sample[ObservedStudy], importance: Array | None = None) -> Prediction:
        omega = _columns(sample.study.response)
        targets = omega if sample is self.train else _columns(self.train.study.response)
        return Regressed(self.train, sample, targets, omega)

    def refit(self, sample: Sample[ObservedStudy], *, fold: bool) -> ObservedLaw:
        return ObservedLaw(sample)

    def response(self, sample: Sample[ObservedStudy]) -> Response | None:
        return fit_response(sample, sample.study.response.observed)
