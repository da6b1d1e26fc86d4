"""Augmented inverse probability weighting of an outcome that is seen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from proxyci.core.law import HiddenLaw, Prediction, Term
from proxyci.estimands.arm_means.solution import Solution
from proxyci.methods.method import Method
from proxyci.nuisance.regression import Regression, fit_linear, fit_logit
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array
from proxyci.study import EffectStudy, ObservedStudy, Sample, Variable, whitener


def _columns(response: Variable) -> Array:
    """Return an observed outcome as (T, n) targets, NaN where it is missing."""
    if response.levels is None:
        return response.values[None]
    return np.where(response.observed, one_hot(response.values, len(response.levels)), np.nan)


class Regressed(Prediction):
    """ω is given, and m is its regression on the outcome formula."""

    def __init__(
        self, train: Sample[EffectStudy], test: Sample[EffectStudy], targets: Array, omega: Array, ridge: float = 0.0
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
        fit = partial(fit_logit, ridge=self._ridge) if self.train.study.scale.labels else fit_linear
        white = whitener(old if self.train is self.test else old.with_rows_of(new))
        return fit(old, white, np.nan_to_num(targets), self.train.weights * ~np.isnan(targets[0]))

    @property
    def means(self) -> Array:
        return np.array(
            [self.model.predict(self.test.study.outcome, a) for a in range(len(self.test.treatment.levels))]
        )

    def term(self, solution: Solution, influence: Array, *, stacked: bool) -> Term | None:
        if not stacked:
            return None
        model, design = self.model, self.test.study.outcome
        slopes = [model.gradient(design, solution.mean_slope(a), a) for a in range(len(solution.beta))]
        slope = np.swapaxes(slopes, 1, 2).reshape(solution.beta.size, *model.coefficients.shape)
        residuals = np.nan_to_num(self.omega - model.predict(design))
        return Term(self.test.weights.sum() * model.effect(slope, design, residuals))


@dataclass(frozen=True, eq=False)
class ObservedLaw(HiddenLaw[ObservedStudy]):
    """The outcome stands for itself."""

    train: Sample[ObservedStudy]

    def predict(self, sample: Sample[ObservedStudy], propensity: Array) -> Prediction:
        omega = _columns(sample.study.response)
        targets = omega if sample is self.train else _columns(self.train.study.response)
        return Regressed(self.train, sample, targets, omega)

    def refit(self, sample: Sample[ObservedStudy], *, fold: bool) -> ObservedLaw:
        return ObservedLaw(sample)


AIPW: Method[ObservedStudy] = Method(
    name="aipw",
    shown="AIPW",
    assumes="AIPW takes the outcome as it was recorded. It survives a wrong treatment or outcome model.",
    law=lambda sample, plan, fit: ObservedLaw(sample),
)
