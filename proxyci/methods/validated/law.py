"""Ω = Q + R / ρ (Y − Q), which is unbiased for any Q if ρ is right, and for any ρ if Q is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from proxyci.exceptions import Note
from proxyci.inference.outcome_law import Listing, OutcomeLaw, Prediction, Term
from proxyci.inference.solution import Solution
from proxyci.latent.law import allowed_classes
from proxyci.methods.aipw import Regressed
from proxyci.methods.method import Plan
from proxyci.methods.validated import wording
from proxyci.methods.validated.chance import Checking, Odds, checked_values, fit_checking, ignoring_proxies
from proxyci.methods.validated.guess import Guess, Inputs, fit_guess, own_law
from proxyci.methods.validated.unseen import Modelled, Unseen, fit_unseen
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample

_STEADYING = 0.25
"""The penalty on each of m's coefficients, for every unchecked row that a checked one stands for."""
V = TypeVar("V", bound="ValidatedLaw")


@dataclass(frozen=True, eq=False)
class ValidatedLaw(OutcomeLaw[HiddenStudy]):
    """``odds`` and ``guess.own`` are those of the rows of ``sample``."""

    sample: Sample[HiddenStudy]
    plan: Plan[HiddenStudy]
    checking: Checking
    odds: Odds
    inputs: Inputs
    guess: Guess
    unseen: Unseen | None

    def completed(self, study: HiddenStudy, odds: Odds, guess: Array) -> Array:
        """Keep Q within each row's support, and put the assumption in the rows that are passed over."""
        allowed = allowed_classes(study)
        if allowed is None:
            guess = guess.copy()
        else:
            guess = np.maximum(guess, 1e-9) * allowed
            guess /= guess.sum(axis=0)
        if self.unseen is not None and len(rows := np.flatnonzero(odds.unseen)):
            guess[:, rows] = self.unseen.omega(study.take(rows))
        return guess

    def truth(self, study: HiddenStudy) -> Array:
        """Return what Ω stands for, (T, n), in the checked rows."""
        return checked_values(study)

    def through_guess(self, loadings: Array) -> Array | None:
        """Return how a unit of each row's weight moves ``loadings @ best.T``, (m, T, n), if that can be had."""
        return self.guess.effect(loadings)

    def _corrected(self, study: HiddenStudy, odds: Odds, guess: Array) -> Array:
        weight = odds.weight
        return (1 - weight) * guess + weight * self.truth(study)

    @cached_property
    def best(self) -> Array:
        """Q in its own rows, (T, n)."""
        return self.completed(self.sample.study, self.odds, self.guess.own)

    @cached_property
    def omega(self) -> Array:
        """Ω in its own rows, (T, n)."""
        return self._corrected(self.sample.study, self.odds, self.best)

    def predict(self, sample: Sample[HiddenStudy], propensity: Array) -> Prediction:
        if sample is self.sample:
            return Corrected(self, sample, self.omega)
        study, odds = sample.study, self.checking.bind(sample.study)
        guess = self.completed(study, odds, self.guess.predict(study))
        return Corrected(self, sample, self._corrected(study, odds, guess))

    def refit(self: V, sample: Sample[HiddenStudy], *, fold: bool) -> V:
        # A fold refits Q and m. The few parameters of ρ and of a latent class law stay those of all rows.
        checking, odds = (self.checking, self.checking.bind(sample.study)) if fold else self.checking.refit(sample)
        unseen = self.unseen if fold or self.unseen is None else self.unseen.refit(sample)
        guess = fit_guess(sample, self.inputs, self.plan)
        return replace(self, sample=sample, checking=checking, odds=odds, guess=guess, unseen=unseen)

    def notes(self) -> list[Note]:
        notes = wording.scarcity_notes(self.sample, self.odds) + wording.reach_notes(self.sample, self.odds, self.plan)
        if self.unseen is None:
            return notes
        assumption = self.unseen.assumption(self.sample.study)
        return [wording.screen_note(self.sample, self.checking, self.odds, assumption), *self.unseen.notes(), *notes]

    def unreached(self) -> dict[str, str]:
        if isinstance(self.unseen, Modelled):
            return {}
        elsewhere = "serves only res.latent, compare() and the checks"
        keywords = ["accuracy", "dependence", "equal_loadings", "nuisance", "penalty", "anchor", "shape"]
        keywords += ["order_by"] * (self.unseen is None)
        keywords += ["n_starts", "max_iter", "bins"] * (self.inputs.law is None)
        reasons = dict.fromkeys(keywords, f"it rests on the checked rows, and the proxies' model {elsewhere}")
        if self.inputs.law is None:
            reasons["measurement"] = f"only by the covariates that it adds, and otherwise {elsewhere}"
            reasons["families"] = f"only by which proxies it reads as numbers, and otherwise {elsewhere}"
        else:
            reason = "only through the latent class model that is one of the checked outcome's predictors"
            reasons |= dict.fromkeys(("n_starts", "max_iter"), reason)
        if self.odds.checked.all():
            reasons["validation_learner"] = "every row was checked, so no outcome is predicted"
        return reasons

    def facts(self) -> list[tuple[str, str]]:
        return wording.facts(self.sample, self.odds, self.plan)

    def tables(self) -> list[Listing]:
        return wording.accuracy_tables(self.sample, self.odds)


class Corrected(Regressed):
    """Ω in some rows, and its regression m. Ω can lie far outside [0, 1], so a light penalty steadies m."""

    def __init__(self, law: ValidatedLaw, sample: Sample[HiddenStudy], omega: Array) -> None:
        weights, odds = law.sample.weights, law.odds
        ridge = _STEADYING * (weights @ ~odds.unseen / (weights @ odds.checked) - 1)
        super().__init__(law.sample, sample, law.omega, omega, ridge)
        self.law = law

    @property
    def emphasis(self) -> Array | None:
        return self.law.odds.weight + self.law.odds.unseen

    def term(self, solution: Solution, influence: Array, *, stacked: bool) -> Term:
        law, odds, total = self.law, self.law.odds, self.law.sample.weights.sum()
        arms, (_, count, d) = one_hot(solution.arm, len(solution.beta)), solution.beta.shape
        loadings = (arms[:, None] * solution.omega_slope).reshape(-1, law.sample.study.n)
        moves = np.zeros((len(loadings), count, law.sample.study.n))
        # Q's error cancels where ρ is right. It remains in rows that had hardly any chance of a check.
        if (
            not odds.checked.all()
            and (through := law.through_guess(loadings * (1 - odds.weight - odds.unseen))) is not None
        ):
            moves += through
        if law.checking.model is not None and odds.x is not None:
            rows = np.flatnonzero(odds.checked)
            lost = loadings[:, None, rows] * (law.best - law.omega)[:, rows] * (1 - odds.chance[rows])
            slope = lost.reshape(-1, len(rows)) @ odds.x[:, rows].T
            surprise = np.broadcast_to(odds.checked - odds.chance, (2, len(odds.chance)))
            moves += law.checking.model.effect(np.stack([slope, slope], axis=1), odds.x, surprise).reshape(moves.shape)
        by_row = total * moves.reshape(len(arms), d, count, -1).swapaxes(1, 2).reshape(influence.shape)
        unseen = None if law.unseen is None else law.unseen.term(solution, np.flatnonzero(odds.unseen))
        others = [term for term in (super().term(solution, influence, stacked=stacked), unseen) if term is not None]
        return Term(sum((term.by_row for term in others), by_row), sum(term.outside for term in others))


def validated_law(sample: Sample[HiddenStudy], plan: Plan[HiddenStudy], *, proxies: bool = True) -> ValidatedLaw:
    """Fit ρ and Q. Without ``proxies``, they lend the estimate nothing."""
    checking, odds = fit_checking(sample)
    if not proxies:
        checking, odds = ignoring_proxies(sample, checking, odds)
    helps = proxies and not odds.checked.all()
    inputs = Inputs(checking.layout, own_law(sample, plan) if helps else None, helps)
    guess = fit_guess(sample, inputs, plan)
    return ValidatedLaw(
        sample, plan, checking, odds, inputs, guess, None if sample.study.trait else fit_unseen(sample, plan, checking)
    )
