"""The validated method for a continuous outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from proxyci.bridge.trait.tilted import subgroups
from proxyci.inference.conversion import Conversion
from proxyci.methods.method import Plan
from proxyci.methods.trait.question import Answering, Question
from proxyci.methods.validated.chance import Checking, Odds, checked_values, checks_of
from proxyci.methods.validated.columns import Layout
from proxyci.methods.validated.law import ValidatedLaw, validated_law
from proxyci.methods.validated.screen import find_screen
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample


def screened(study: HiddenStudy) -> str:
    """Describe the rows that are never checked, or return nothing."""
    checks, sample = checks_of(study), Sample(study, np.ones(study.n), np.empty(0))
    marked = checks.checked if checks.chance is None else checks.chance > 0
    layout = Layout.fit(sample, marked)
    return Checking(layout, find_screen(sample, layout, marked)).screen_words(study)


@dataclass(frozen=True, eq=False)
class CheckedTrait(ValidatedLaw, Answering):
    """For a tail, Q is the chance that the prediction, with a normal error, exceeds the cut."""

    question: Question | None = None

    def _cuts(self, question: Question, study: HiddenStudy) -> Array:
        return question.cuts[study.treatment.arm, subgroups(study, question.cuts.shape[1])].T

    def completed(self, study: HiddenStudy, odds: Odds, guess: Array) -> Array:
        if self.question is None:
            return guess
        errors = (checked_values(self.sample.study) - self.guess.own)[0]
        spread = np.sqrt(np.average(errors**2, weights=self.sample.weights * self.odds.checked))
        return ndtr((guess - self._cuts(self.question, study)) / max(spread, 1e-300))

    def truth(self, study: HiddenStudy) -> Array:
        values = checked_values(study)
        return values if self.question is None else 1.0 * (values > self._cuts(self.question, study))

    def through_guess(self, loadings: Array) -> Array | None:
        return super().through_guess(loadings) if self.question is None else None

    @property
    def conversion(self) -> Conversion | None:
        return None if self.question is None else self.question.conversion

    def for_tails(self) -> tuple[CheckedTrait, None]:
        return self, None

    def about(self, question: Question) -> CheckedTrait:
        return replace(self, question=question)

    def typical(self) -> Array:
        return checked_values(self.sample.study)[0, self.odds.checked]

    def facts(self) -> list[tuple[str, str]]:
        return [("Trusted for the scale", "the checked rows"), *super().facts()]


def checked_law(sample: Sample[HiddenStudy], plan: Plan[HiddenStudy], *, proxies: bool = True) -> CheckedTrait:
    """Fit ρ and Q."""
    law = validated_law(sample, plan, proxies=proxies)
    return CheckedTrait(sample, plan, law.checking, law.odds, law.inputs, law.guess, None)
