"""A variable that is seen is its own ω. Other laws too may take m from a regression of their ω."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from proxyci.core.law import HiddenLaw, Loadings, Prediction, Response
from proxyci.core.sandwich import Slope
from proxyci.nuisance.regression import Regression, fit_linear, fit_logit
from proxyci.nuisance.weighting import fit_response
from proxyci.numerics.arrays import Array, one_hot
from proxyci.study import ObservedStudy, Sample, Study, Variable, whitener


def _columns(response: Variable) -> Array:
    """Return an observed outcome as (T, n) targets, NaN where it is missing."""
    if response.levels is None:
        return response.values[None]
    return np.where(response.observed, one_hot(response.values, len(response.levels)), np.nan)


class Regressed(Prediction):
    """ω is given, and m is its regression on the outcome formula."""

    def __init__(
        self, train: Sample[Study], test: Sample[Study], targets: Array, omega: Array, ridge: float = 0.0
    ) -> None:
        self.train, self.test, self._targets, self._omega, self._ridge = train, test, targets, omega, ridge

    @property
    def omega(self) -> Array:
        return self._omega

    @property
    def targets(self) -> Array:
        return self._targets

    @cached_property
    def model(self) -> Regression:
        """The regression, on the training rows that have ω."""
        old, new, targets = self.train.study.outcome, self.test.study.outcome, self.targets
        fit = (
            partial(fit_logit, ridge=self._ridge, counts=self.train.counts)
            if self.train.study.scale.labels
            else fit_linear
        )
        white = whitener(old if self.train is self.test else old.with_rows_of(new))
        return fit(old, white, np.nan_to_num(targets), self.train.weights * ~np.isnan(targets[0]))

    @property
    def means(self) -> Array:
        design = self.test.study.outcome
        return np.array([self.model.predict(design.at(group)) for group in range(len(self.test.study.grouping))])

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        if stacked and loadings.means is not None:
            model, design, groups = self.model, self.test.study.outcome, range(len(self.test.study.grouping))
            slope = np.array([model.gradient(design.at(group), loadings.means(group)) for group in groups])
            yield model.block(design, np.nan_to_num(self.omega - model.predict(design))), slope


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
