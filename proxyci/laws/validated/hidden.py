"""Ω = Q + R / ρ (Y − Q), which is unbiased for any Q if ρ is right, and for any ρ if Q is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from proxyci.core.law import HiddenLaw, Listing, Prediction, Term
from proxyci.estimands.arm_means.solution import Solution
from proxyci.exceptions import Note
from proxyci.laws.classes.law import allowed_classes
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
from proxyci.methods.method import Plan
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample

_STEADYING = 0.25
"""The penalty on each of m's coefficients, for every unchecked row that a checked one stands for."""
V = TypeVar("V", bound="ValidatedLaw")


@dataclass(frozen=True, eq=False)
class ValidatedLaw(HiddenLaw[HiddenStudy]):
    """``verification`` and ``imputation.own`` are those of the rows of ``sample``."""

    sample: Sample[HiddenStudy]
    plan: Plan[HiddenStudy]
    model: VerificationModel
    verification: Verification
    inputs: Inputs
    imputation: Imputation
    unverified: Unverified | None

    def completed(self, study: HiddenStudy, verification: Verification, imputation: Array) -> Array:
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

    def truth(self, study: HiddenStudy) -> Array:
        """Return what Ω stands for, (T, n), in the checked rows."""
        return checked_values(study)

    def through_imputation(self, loadings: Array) -> Array | None:
        """Return how a unit of each row's weight moves ``loadings @ best.T``, (m, T, n), if that can be had."""
        return self.imputation.effect(loadings)

    def _corrected(self, study: HiddenStudy, verification: Verification, imputation: Array) -> Array:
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

    def predict(self, sample: Sample[HiddenStudy], propensity: Array) -> Prediction:
        if sample is self.sample:
            return Corrected(self, sample, self.omega)
        study, verification = sample.study, self.model.bind(sample.study)
        imputation = self.completed(study, verification, self.imputation.predict(study))
        return Corrected(self, sample, self._corrected(study, verification, imputation))

    def refit(self: V, sample: Sample[HiddenStudy], *, fold: bool) -> V:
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

    def __init__(self, law: ValidatedLaw, sample: Sample[HiddenStudy], omega: Array) -> None:
        weights, verification = law.sample.weights, law.verification
        ridge = _STEADYING * (weights @ ~verification.unverified / (weights @ verification.checked) - 1)
        super().__init__(law.sample, sample, law.omega, omega, ridge)
        self.law = law

    @property
    def case_weights(self) -> Array | None:
        return self.law.verification.weight + self.law.verification.unverified

    def term(self, solution: Solution, influence: Array, *, stacked: bool) -> Term:
        law, verification, total = self.law, self.law.verification, self.law.sample.weights.sum()
        arms, (_, count, d) = one_hot(solution.arm, len(solution.beta)), solution.beta.shape
        loadings = (arms[:, None] * solution.omega_slope).reshape(-1, law.sample.study.n)
        moves = np.zeros((len(loadings), count, law.sample.study.n))
        # Q's error cancels where ρ is right. It remains in rows that had hardly any chance of a check.
        if (
            not verification.checked.all()
            and (through := law.through_imputation(loadings * (1 - verification.weight - verification.unverified)))
            is not None
        ):
            moves += through
        if law.model.model is not None and verification.x is not None:
            rows = np.flatnonzero(verification.checked)
            lost = loadings[:, None, rows] * (law.best - law.omega)[:, rows] * (1 - verification.chance[rows])
            slope = lost.reshape(-1, len(rows)) @ verification.x[:, rows].T
            surprise = np.broadcast_to(verification.checked - verification.chance, (2, len(verification.chance)))
            moves += law.model.model.effect(np.stack([slope, slope], axis=1), verification.x, surprise).reshape(
                moves.shape
            )
        by_row = total * moves.reshape(len(arms), d, count, -1).swapaxes(1, 2).reshape(influence.shape)
        unverified = (
            None if law.unverified is None else law.unverified.term(solution, np.flatnonzero(verification.unverified))
        )
        others = [term for term in (super().term(solution, influence, stacked=stacked), unverified) if term is not None]
        return Term(sum((term.by_row for term in others), by_row), sum(term.outside for term in others))


def validated_law(sample: Sample[HiddenStudy], plan: Plan[HiddenStudy], *, proxies: bool = True) -> ValidatedLaw:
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
