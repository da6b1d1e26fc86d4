"""Ω = Q + R / ρ (Y − Q), which is unbiased for any Q if ρ is right, and for any ρ if Q is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from proxyci.core.law import HiddenLaw, Listing, Loadings, Prediction
from proxyci.core.sandwich import GLMBlock, Slope
from proxyci.exceptions import Note
from proxyci.laws.classes.law import allowed_classes
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.observed import Regressed
from proxyci.laws.validated import wording
from proxyci.laws.validated.imputation import Imputation, Inputs, fit_imputation, own_law
from proxyci.laws.validated.unverified import Modelled, Unverified, fit_unverified
from proxyci.laws.validated.verification import (
    Verification,
    VerificationModel,
    checked_values,
    fit_verification,
    ignoring_proxies,
)
from proxyci.numerics.arrow import invert
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample

_STEADYING = 0.25
"""The penalty on each of m's coefficients, for every unchecked row that a checked one stands for."""
V = TypeVar("V", bound="ValidatedLaw")


@dataclass(frozen=True, eq=False)
class ValidatedLaw(HiddenLaw[ClassStudy]):
    """``verification`` and ``imputation.own`` are those of the rows of ``sample``."""

    sample: Sample[ClassStudy]
    plan: LawOptions
    model: VerificationModel
    verification: Verification
    inputs: Inputs
    imputation: Imputation
    unverified: Unverified | None

    def completed(self, study: ClassStudy, verification: Verification, imputation: Array) -> Array:
        """Keep Q within each row's support, and put the assumption in the rows that are passed over."""
        allowed = allowed_classes(study)
        if allowed is None:
            imputation = imputation.copy()
        else:
            imputation = np.maximum(imputation, 1e-9) * allowed
            imputation /= imputation.sum(axis=0)
        if self.unverified is not None and len(rows := np.flatnonzero(verification.unverified)):
            imputation[:, rows] = self.unverified.omega(study.take(rows))
        return imputation

    def truth(self, study: ClassStudy) -> Array:
        """Return what Ω stands for, (T, n), in the checked rows."""
        return checked_values(study)

    def through_imputation(self, loadings: Array) -> Slope | None:
        """Return Q's block, and the (m, T, D) slope of ``loadings @ best.T`` in it, if that can be had."""
        return self.imputation.pullback(loadings)

    def _corrected(self, study: ClassStudy, verification: Verification, imputation: Array) -> Array:
        weight = verification.weight
        return (1 - weight) * imputation + weight * self.truth(study)

    @cached_property
    def best(self) -> Array:
        """Q in its own rows, (T, n)."""
        return self.completed(self.sample.study, self.verification, self.imputation.own)

    @cached_property
    def omega(self) -> Array:
        """Ω in its own rows, (T, n)."""
        return self._corrected(self.sample.study, self.verification, self.best)

    def predict(self, sample: Sample[ClassStudy], importance: Array | None = None) -> Prediction:
        if sample is self.sample:
            return Corrected(self, sample, self.omega)
        study, verification = sample.study, self.model.bind(sample.study)
        imputation = self.completed(study, verification, self.imputation.predict(study))
        return Corrected(self, sample, self._corrected(study, verification, imputation))

    def refit(self: V, sample: Sample[ClassStudy], *, fold: bool) -> V:
        # A fold refits Q and m. The few parameters of ρ and of a latent class law stay those of all rows.
        model, verification = (self.model, self.model.bind(sample.study)) if fold else self.model.refit(sample)
        unverified = self.unverified if fold or self.unverified is None else self.unverified.refit(sample)
        imputation = fit_imputation(sample, self.inputs, self.plan)
        return replace(
            self, sample=sample, model=model, verification=verification, imputation=imputation, unverified=unverified
        )

    def notes(self) -> list[Note]:
        notes = wording.sparse_data_notes(self.sample, self.verification) + wording.reach_notes(
            self.sample, self.verification, self.plan
        )
        if self.unverified is None:
            return notes
        assumption = self.unverified.assumption(self.sample.study)
        return [
            wording.screen_note(self.sample, self.model, self.verification, assumption),
            *self.unverified.notes(),
            *notes,
        ]

    def unreached(self) -> dict[str, str]:
        if isinstance(self.unverified, Modelled):
            return {}
        elsewhere = "serves only res.latent, compare() and the checks"
        keywords = ["accuracy", "dependence", "equal_loadings", "nuisance", "penalty", "anchor", "shape"]
        keywords += ["order_by"] * (self.unverified is None)
        keywords += ["n_starts", "max_iter", "bins"] * (self.inputs.law is None)
        reasons = dict.fromkeys(keywords, f"it rests on the checked rows, and the proxies' model {elsewhere}")
        if self.inputs.law is None:
            reasons["measurement"] = f"only by the covariates that it adds, and otherwise {elsewhere}"
            reasons["families"] = f"only by which proxies it reads as numbers, and otherwise {elsewhere}"
        else:
            reason = "only through the latent class model that is one of the checked outcome's predictors"
            reasons |= dict.fromkeys(("n_starts", "max_iter"), reason)
        if self.verification.checked.all():
            reasons["validation_learner"] = "every row was checked, so no outcome is predicted"
        return reasons

    def facts(self) -> list[tuple[str, str]]:
        return wording.facts(self.sample, self.verification, self.plan)

    def tables(self) -> list[Listing]:
        return wording.accuracy_tables(self.sample, self.verification)


class Corrected(Regressed):
    """Ω in some rows, and its regression m. Ω can lie far outside [0, 1], so a light penalty steadies m."""

    def __init__(self, law: ValidatedLaw, sample: Sample[ClassStudy], omega: Array) -> None:
        weights, verification = law.sample.weights, law.verification
        ridge = _STEADYING * (weights @ ~verification.unverified / (weights @ verification.checked) - 1)
        super().__init__(law.sample, sample, law.omega, omega, ridge)
        self.law = law

    @property
    def case_weights(self) -> Array | None:
        return self.law.verification.weight + self.law.verification.unverified

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        law, verification, by_group = self.law, self.law.verification, loadings.by_group(self.test.study)
        lines, checked = by_group.reshape(-1, by_group.shape[2]), verification.checked

        def arranged(slope: Array) -> Array:
            return slope.reshape(*by_group.shape[:2], len(law.omega), -1).swapaxes(1, 2)

        # Q's error cancels where ρ is right. It remains in rows that had hardly any chance of a check.
        if not checked.all():
            through = law.through_imputation(lines * (1 - verification.weight - verification.unverified))
            if through is not None:
                yield through[0], arranged(through[1])
        if (model := law.model.model) is not None and (x := verification.x) is not None:
            rows = np.flatnonzero(checked)
            lost = lines[:, None, rows] * (law.best - law.omega)[:, rows] * (1 - verification.chance[rows])
            block = GLMBlock(invert(model.information), x, (checked - verification.chance)[None])
            yield block, arranged(lost.reshape(-1, len(rows)) @ x[:, rows].T)
        if law.unverified is not None:
            yield from law.unverified.pullback(by_group, np.flatnonzero(verification.unverified))
        yield from super().pullback(loadings, stacked=stacked)


def validated_law(sample: Sample[ClassStudy], plan: LawOptions, *, proxies: bool = True) -> ValidatedLaw:
    """Fit ρ and Q. Without ``proxies``, they lend the estimate nothing."""
    model, verification = fit_verification(sample)
    if not proxies:
        model, verification = ignoring_proxies(sample, model, verification)
    helps = proxies and not verification.checked.all()
    inputs = Inputs(model.layout, own_law(sample, plan) if helps else None, helps)
    imputation = fit_imputation(sample, inputs, plan)
    return ValidatedLaw(
        sample,
        plan,
        model,
        verification,
        inputs,
        imputation,
        None if sample.study.trait else fit_unverified(sample, plan, model),
    )
