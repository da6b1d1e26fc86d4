"""Ω = Q + R / ρ (Y − Q), which is unbiased for any Q if ρ is right, and for any ρ if Q is."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.special import ndtr

from proxyci.core.delta import Transformation
from proxyci.core.law import ContinuousLaw, Exceedance, HiddenLaw, Loadings, Prediction, subgroup_index
from proxyci.core.sandwich import Slope
from proxyci.exceptions import Note
from proxyci.laws.classes.hidden import ClassLaw
from proxyci.laws.classes.law import allowed_classes
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.validated import wording
from proxyci.laws.validated.drop_out import AfterDropOut
from proxyci.laws.validated.imputation import Imputation, ImputationModel, RidgeImputation, unsupervised_law
from proxyci.laws.validated.unverified import assumption, fit_unverified, screened_classes, through_classes
from proxyci.laws.validated.verification import Verification, VerificationModel, fit_verification, verified_outcome
from proxyci.nuisance.outcome_regression import Regressed
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, Sample
from proxyci.study.counts import counts_of

_RIDGE = 0.25
"""The penalty on each of m's coefficients, for every unverified row that a verified one stands for."""
V = TypeVar("V", bound="ValidatedLaw")


@dataclass(frozen=True, eq=False)
class ValidatedLaw(HiddenLaw[ClassStudy]):
    """``verification`` and ``imputation.fitted`` are those of the rows of ``sample``.

    Any unverified stratum rests on the latent ``classes`` or, without them, on a perfect screen.
    """

    sample: Sample[ClassStudy]
    options: LawOptions
    verification_model: VerificationModel
    verification: Verification
    imputation_model: ImputationModel
    imputation: Imputation
    classes: ClassLaw | None

    def completed(self, study: ClassStudy, verification: Verification, imputation: Array) -> Array:
        """Keep Q within each row's support, and put the assumption in the unverified stratum."""
        allowed = allowed_classes(study)
        if allowed is None:
            imputation = imputation.copy()
        else:
            imputation = np.maximum(imputation, 1e-9) * allowed
            imputation /= imputation.sum(axis=0)
        if len(rows := np.flatnonzero(verification.unverified)):
            own, model, classes = study.take(rows), self.verification_model, self.classes
            imputation[:, rows] = classes.law.posterior(own) if classes else screened_classes(own, model)
        return imputation

    def truth(self, study: ClassStudy) -> Array:
        """Return what Ω stands for, (T, n), in the verified rows."""
        return verified_outcome(study)

    def through_imputation(self, loadings: Array) -> Slope | None:
        """Return Q's block, and the (m, T, D) slope of ``loadings @ imputed.T`` in it, if that can be had."""
        return self.imputation.pullback(loadings) if isinstance(self.imputation, RidgeImputation) else None

    def _augmented(self, study: ClassStudy, verification: Verification, imputation: Array) -> Array:
        weight = verification.weight
        return (1 - weight) * imputation + weight * self.truth(study)

    @cached_property
    def imputed(self) -> Array:
        """Q in its own rows, (T, n)."""
        return self.completed(self.sample.study, self.verification, self.imputation.fitted)

    @cached_property
    def omega(self) -> Array:
        """Ω in its own rows, (T, n)."""
        return self._augmented(self.sample.study, self.verification, self.imputed)

    def predict(self, sample: Sample[ClassStudy], importance: Array | None = None) -> Prediction:
        prediction, retention = self._predict(sample), self.verification_model.retention
        return prediction if retention is None else AfterDropOut(prediction, retention, self.sample, sample)

    def _predict(self, sample: Sample[ClassStudy]) -> Prediction:
        if sample is self.sample:
            return _Augmented(self, sample, self.omega)
        study, verification = sample.study, self.verification_model.bind(sample.study)
        imputation = self.completed(study, verification, self.imputation.predict(study))
        return _Augmented(self, sample, self._augmented(study, verification, imputation))

    def refit(self: V, sample: Sample[ClassStudy], *, fold: bool) -> V:
        # A fold refits Q and m. The few parameters of ρ and of a latent class law stay those of all rows.
        model, classes = self.verification_model, self.classes
        if fold:
            verification = model.bind(sample.study)
        else:
            (model, verification), classes = model.fit(sample), classes and classes.refit(sample, fold=False)
        law = replace(self, sample=sample, verification_model=model, verification=verification, classes=classes)
        return replace(law, imputation=self.imputation_model.fit(sample, self.options))

    def notes(self) -> list[Note]:
        sample, model, verification, classes = self.sample, self.verification_model, self.verification, self.classes
        notes = wording.sparse_data_notes(sample, verification)
        notes += wording.positivity_notes(sample, verification, self.options)
        if not model.structural_zeros:
            return notes
        first = wording.structural_zero_note(sample, model, verification, assumption(sample.study, model, classes))
        return [first, *(note for note in (classes.notes() if classes else ()) if note.category), *notes]

    def unreached(self) -> dict[str, str]:
        if self.classes is not None:
            return {}
        elsewhere = "serves only res.latent, compare() and the checks"
        keywords = ["accuracy", "dependence", "equal_loadings", "nuisance", "penalty", "anchor", "shape"]
        keywords += ["order_by"] * (not self.verification_model.structural_zeros)
        keywords += ["n_starts", "max_iter", "bins"] * (self.imputation_model.law is None)
        reasons = dict.fromkeys(keywords, f"it rests on the checked rows, and the proxies' model {elsewhere}")
        if self.imputation_model.law is None:
            reasons["measurement"] = f"only by the covariates that it adds, and otherwise {elsewhere}"
            reasons["families"] = f"only by which proxies it reads as numbers, and otherwise {elsewhere}"
        else:
            reason = "only through the latent class model that is one of the checked outcome's predictors"
            reasons |= dict.fromkeys(("n_starts", "max_iter"), reason)
        if self.verification.verified.all():
            reasons["validation_learner"] = "every row was checked, so no outcome is predicted"
        return reasons

    def facts(self) -> list[tuple[str, str]]:
        return wording.facts(self.sample, self.verification, self.options)


@dataclass(frozen=True, eq=False)
class ValidatedTrait(ValidatedLaw, ContinuousLaw):
    """A continuous outcome. For a tail, Q is the probability that its prediction plus a normal error exceeds a cut."""

    exceedance: Exceedance | None = None

    def _cuts(self, exceedance: Exceedance, study: ClassStudy) -> Array:
        return exceedance.cuts[study.grouping.index, subgroup_index(study)].T

    def completed(self, study: ClassStudy, verification: Verification, imputation: Array) -> Array:
        if self.exceedance is None:
            return imputation
        errors = (verified_outcome(self.sample.study) - self.imputation.fitted)[0]
        spread = np.sqrt(np.average(errors**2, weights=self.sample.weights * self.verification.verified))
        return ndtr((imputation - self._cuts(self.exceedance, study)) / max(spread, 1e-300))

    def truth(self, study: ClassStudy) -> Array:
        values = verified_outcome(study)
        return values if self.exceedance is None else 1.0 * (values > self._cuts(self.exceedance, study))

    def through_imputation(self, loadings: Array) -> Slope | None:
        return super().through_imputation(loadings) if self.exceedance is None else None

    @property
    def transformation(self) -> Transformation | None:
        return None if self.exceedance is None else self.exceedance.transformation

    def for_tails(self) -> ValidatedTrait:
        return self

    def about(self, exceedance: Exceedance) -> ValidatedTrait:
        return replace(self, exceedance=exceedance)

    def typical(self) -> tuple[Array, Array | None]:
        verified = self.verification.verified
        return verified_outcome(self.sample.study)[0, verified], counts_of(self.sample.counts, verified)

    def facts(self) -> list[tuple[str, str]]:
        return [("Trusted for the scale", "the checked rows"), *super().facts()]


def through_verification(model: VerificationModel, verification: Verification, terms: Array) -> Iterator[Slope]:
    """Give ρ's block if it was fitted, and the slope of the sums of (m, verified rows) terms that are divided by ρ."""
    if model.logit is not None and (x := verification.x) is not None:
        rows, residual = np.flatnonzero(verification.verified), verification.verified - verification.probability
        yield model.logit.block(x, np.outer([-1, 1], residual)), -(terms * residual[rows]) @ x[:, rows].T


class _Augmented(Regressed):
    """Ω in some rows, and its regression m. Ω can lie far outside [0, 1], so a light penalty keeps m finite."""

    def __init__(self, law: ValidatedLaw, sample: Sample[ClassStudy], omega: Array) -> None:
        weights, verification = law.sample.weights, law.verification
        ridge = _RIDGE * (weights @ ~verification.unverified / (weights @ verification.verified) - 1)
        super().__init__(law.sample, sample, law.omega, omega, ridge)
        self.law = law

    @property
    def case_weights(self) -> Array | None:
        return self.law.verification.weight + self.law.verification.unverified

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        if not self.law.verification.verified.all():  # otherwise Ω is the outcome itself
            yield from self._through_omega(loadings.by_group(self.test.study))
        yield from super().pullback(loadings, stacked=stacked)

    def _through_omega(self, by_group: Array) -> Iterator[Slope]:
        law, verification = self.law, self.law.verification
        lines, verified = by_group.reshape(-1, by_group.shape[2]), verification.verified

        def arranged(slope: Array) -> Array:
            return slope.reshape(*by_group.shape[:2], len(law.omega), -1).swapaxes(1, 2)

        # Q's error cancels where ρ is right. It remains in rows that had a probability of verification near zero.
        through = law.through_imputation(lines * (1 - verification.weight - verification.unverified))
        if through is not None:
            yield through[0], arranged(through[1])
        terms = lines[:, None, verified] * (law.omega - law.imputed)[:, verified]
        for block, slope in through_verification(law.verification_model, verification, np.vstack(terms)):
            yield block, arranged(slope)
        if law.classes is not None:
            yield through_classes(law.classes, by_group, np.flatnonzero(verification.unverified))


def validated_law(sample: Sample[ClassStudy], options: LawOptions, *, proxies: bool = True) -> ValidatedLaw:
    """Fit ρ and Q. Without ``proxies``, they lend the estimate no precision."""
    model, verification = fit_verification(sample, proxies=proxies)
    proxies &= not verification.verified.all()
    unsupervised = unsupervised_law(sample, options) if proxies else None
    imputation_model = ImputationModel(model.predictors, unsupervised, proxies)
    fitted = sample, options, model, verification, imputation_model, imputation_model.fit(sample, options)
    if sample.study.trait is None:
        return ValidatedLaw(*fitted, fit_unverified(sample, options, model))
    return ValidatedTrait(*fitted, None)
