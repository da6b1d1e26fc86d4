"""The validated method for a continuous outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from proxyci.core.delta import Transformation
from proxyci.core.law import ContinuousLaw, Exceedance, subgroup_index
from proxyci.core.sandwich import Slope
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.validated.columns import Layout
from proxyci.laws.validated.hidden import ValidatedLaw, validated_law
from proxyci.laws.validated.structural_zeros import find_structural_zeros
from proxyci.laws.validated.verification import Verification, VerificationModel, checked_values, checks_of
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample


def screened(study: ClassStudy) -> str:
    """Describe the rows that are never checked, or return nothing."""
    checks, sample = (
        checks_of(study),
        Sample(
            study, np.ones(study.n) if study.survey.counts is None else 1.0 * study.survey.counts, study.survey.counts
        ),
    )
    marked = checks.checked if checks.chance is None else checks.chance > 0
    layout = Layout.fit(sample, marked)
    return VerificationModel(layout, find_structural_zeros(sample, layout, marked)).screen_words(study)


@dataclass(frozen=True, eq=False)
class CheckedTrait(ValidatedLaw, ContinuousLaw):
    """For a tail, Q is the chance that the prediction, with a normal error, exceeds the cut."""

    exceedance: Exceedance | None = None

    def _cuts(self, exceedance: Exceedance, study: ClassStudy) -> Array:
        return exceedance.cuts[study.grouping.index, subgroup_index(study)].T

    def completed(self, study: ClassStudy, verification: Verification, imputation: Array) -> Array:
        if self.exceedance is None:
            return imputation
        errors = (checked_values(self.sample.study) - self.imputation.own)[0]
        spread = np.sqrt(np.average(errors**2, weights=self.sample.weights * self.verification.checked))
        return ndtr((imputation - self._cuts(self.exceedance, study)) / max(spread, 1e-300))

    def truth(self, study: ClassStudy) -> Array:
        values = checked_values(study)
        return values if self.exceedance is None else 1.0 * (values > self._cuts(self.exceedance, study))

    def through_imputation(self, loadings: Array) -> Slope | None:
        return super().through_imputation(loadings) if self.exceedance is None else None

    @property
    def transformation(self) -> Transformation | None:
        return None if self.exceedance is None else self.exceedance.transformation

    def for_tails(self) -> CheckedTrait:
        return self

    def about(self, exceedance: Exceedance) -> CheckedTrait:
        return replace(self, exceedance=exceedance)

    def typical(self) -> Array:
        return checked_values(self.sample.study)[0, self.verification.checked]

    def facts(self) -> list[tuple[str, str]]:
        return [("Trusted for the scale", "the checked rows"), *super().facts()]


def checked_law(sample: Sample[ClassStudy], plan: LawOptions, *, proxies: bool = True) -> CheckedTrait:
    """Fit ρ and Q."""
    law = validated_law(sample, plan, proxies=proxies)
    return CheckedTrait(sample, plan, law.model, law.verification, law.inputs, law.imputation, None)
