"""A variable that is seen is its own ω."""

from __future__ import annotations

from dataclasses import dataclass

from proxyci.core.law import HiddenLaw, Prediction, Response
from proxyci.nuisance.outcome_regression import Regressed, observed_omega
from proxyci.nuisance.weighting import fit_response
from proxyci.numerics.arrays import Array
from proxyci.study import ObservedStudy, Sample


@dataclass(frozen=True, eq=False)
class ObservedLaw(HiddenLaw[ObservedStudy]):
    """The outcome stands for itself."""

    train: Sample[ObservedStudy]

    def predict(self, sample: Sample[ObservedStudy], importance: Array | None = None) -> Prediction:
        omega = observed_omega(sample.study.response)
        targets = omega if sample is self.train else observed_omega(self.train.study.response)
        return Regressed(self.train, sample, targets, omega)

    def refit(self, sample: Sample[ObservedStudy], *, fold: bool) -> ObservedLaw:
        return ObservedLaw(sample)

    def response(self, sample: Sample[ObservedStudy]) -> Response | None:
        return fit_response(sample, sample.study.response.observed)
