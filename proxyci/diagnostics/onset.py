"""The checks of a hidden event over visits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from proxyci.diagnostics.balance import treatment_checks
from proxyci.diagnostics.change_in_estimate import Analysis, ChangeInEffect, ChangeInEstimate
from proxyci.diagnostics.check import Check, Diagnostic, finding, run_checks, z_tests
from proxyci.diagnostics.respecify import Respecification
from proxyci.estimands.risks import RiskCurves, followed
from proxyci.exceptions import ProxyCIError
from proxyci.laws.onset.fit import falling
from proxyci.laws.onset.hidden import OnsetLaw
from proxyci.laws.onset.score_tests import OnsetScores
from proxyci.laws.score_test import ScoreTest
from proxyci.methods import estimate
from proxyci.methods.onset import POOLED
from proxyci.numerics.arrays import Array
from proxyci.study.visits import VisitStudy

_RETESTED = 20
"""The people with a result after a positive one, under whom a test's errors cannot be told from the hazard's."""
_HEAVY, _EXTREME = 0.5, 0.75
"""The shares of an arm, lost before the horizon, from which drop-out is remarked on and is a problem."""
_STOPS = "Testing all but stops at the first positive result, so a fault of the test would look like one of the hazard."


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeInHazard(ChangeInEstimate[VisitStudy]):
    """A law's own estimates, with their (m, n) influence values."""

    by_person: Array

    @property
    def influence(self) -> Array:
        return self.by_person

    def _refitted(self, respecified: Respecification[VisitStudy]) -> Array:
        raise ProxyCIError("A fault of the onset law is sized by its score.")


@dataclass(frozen=True, eq=False)
class OnsetAnalysis(Analysis[VisitStudy]):
    """One that rests on an event over visits, with the work that its diagnostics share."""

    law: OnsetLaw

    @cached_property
    def scores(self) -> OnsetScores:
        """The law's tests."""
        return OnsetScores(self.law, self.change.influence)

    @cached_property
    def repeated(self) -> dict[str, int]:
        """The tests that go on after a positive result, by name."""
        study = self.study
        return {p.name: k for k, p in enumerate(study.proxies) if study.count(study.visits.retested(k)) >= _RETESTED}

    def sized(self, check: Check, test: ScoreTest) -> Check:
        """Add the estimates less the bias of leaving a parameter out: its size, times their slope in it."""
        return self.change.sized(check, self.change.values + test.shift if len(test.shift) else None)


def _judged(
    analysis: OnsetAnalysis,
    tests: Mapping[str, ScoreTest],
    fault: str,
    advice: str,
    side: int = 0,
    size: Callable[[Check, ScoreTest], Check] | None = None,
) -> Check:
    """Do as `z_tests` does, with the tests that could be made, and size a fault by the clearest."""
    if not (made := {name: (test.z, test.pvalue) for name, test in tests.items() if np.isfinite(test.z)}):
        return finding("not testable", "The model leaves nothing of this kind to test.", "nothing to test")
    check, worst = z_tests(made, "No fault was found.", fault, side)
    return check if check.status == "ok" else (size or analysis.sized)(replace(check, advice=advice), tests[worst])


def _of_repeated(run: Callable[[OnsetAnalysis], Check]) -> Callable[[OnsetAnalysis], Check]:
    return lambda a: run(a) if a.repeated else finding("not testable", _STOPS, "testing stops at a positive")


def _lasting(analysis: OnsetAnalysis) -> Check:
    tests = {name: analysis.scores.lasting(k) for name, k in analysis.repeated.items()}
    advice = (
        "If a covariate explains those errors, put it in measurement=. Otherwise add a test of another kind, or check "
        "the true state at some visits and pass it as validation=."
    )
    return _judged(analysis, tests, "Some people's results err in one direction, visit after visit", advice, side=1)


def _clearing(analysis: OnsetAnalysis) -> Check:
    tests = {name: analysis.scores.waning(k) for name, k in analysis.repeated.items()}
    fault = "Positive results grow rarer with the time since the event, as they do if the state clears"
    advice = (
        "A state that comes and goes needs another model, such as a hidden Markov model. If it is the test that fades, "
        "use one that does not. For the state at one time, use ProxyOutcomeATE."
    )
    if falling(analysis.law.likelihood, analysis.law.fit.theta).all():
        found = "Results turn from positive to negative, so the event that was fitted is that of clearing."
        advice += " If the lower value is the positive result, recode it."
        return finding("problem", found, "results turn negative over time", advice=advice, grave=True)
    return _judged(analysis, tests, fault, advice, side=-1, size=lambda check, _: replace(check, grave=True))


def _dependence(analysis: OnsetAnalysis) -> Check:
    names = [proxy.name for proxy in analysis.study.proxies]
    tests = {f"{names[first]} and {names[second]}": test for (first, second), test in analysis.scores.pairs()}
    return _judged(analysis, tests, "Tests err together at a visit", "Combine them into one result, or leave one out.")


def _rate_name(study: VisitStudy, rate: int) -> str:
    return f"{study.proxies[rate // 2].name}'s {'sensitivity' if rate % 2 else 'specificity'}"


def _by_arm(analysis: OnsetAnalysis) -> Check:
    study, arms = analysis.study, analysis.study.grouping
    centred = [own - np.average(own, weights=study.survey.counts) for own in arms.indicators()[1:]]
    tests = {
        _rate_name(study, rate) + f" in {level}" * (len(arms) > 2): analysis.scores.shift(rate, own)
        for k in analysis.repeated.values()
        for rate in (2 * k + 1, 2 * k)
        for level, own in zip(arms.levels[1:], centred, strict=True)
        if not study.proxies[k].differential
    }
    advice = f"Allow for it with measurement='~ {arms.name}', or state the accuracy by arm."
    return _judged(analysis, tests, "Errors differ by arm", advice)


def _stated(analysis: OnsetAnalysis) -> Check:
    study, tests = analysis.study, {}
    for i, stated in enumerate(study.accuracy):
        if stated.proxy in analysis.repeated.values():
            where = "" if stated.group is None else f" in {study.grouping.levels[stated.group]}"
            tests[_rate_name(study, 2 * stated.proxy + stated.of_class) + where] = analysis.scores.stated(i)
    advice = "Leave accuracy= out: tests that are repeated give their own."
    return _judged(analysis, tests, "The repeated results contradict the stated accuracy", advice)


def _hazard(analysis: OnsetAnalysis) -> Check:
    def by_method(check: Check, test: ScoreTest) -> Check:
        effect = analysis.effect
        if effect.plan.method.has_omega:
            found = f"{check.found} The pooled method survives that, if the treatment model is right."
            return replace(check, found=found)
        pooled = estimate(effect.study, effect.plan.under(POOLED)).beta.ravel()
        return effect.sized(check, effect.contrast @ pooled, "The pooled method")

    where, size = ("hazard=", by_method) if analysis.is_effect else ("the formula", None)
    advice = f"Add the first term named to {where}."
    return _judged(analysis, analysis.scores.terms(), "The hazard lacks a term", advice, size=size)


def _drop_out(analysis: OnsetAnalysis) -> Check:
    study, curves = analysis.study, cast(RiskCurves, analysis.effect.plan.equation)
    arms = study.grouping.indicators() * analysis.law.train.weights
    shares = arms @ followed(study, curves.horizon)[1] / arms.sum(axis=1)
    table = pd.DataFrame({"lost": shares}, pd.Index(study.grouping.levels, name=study.grouping.name))
    brief = f"up to {shares.max():.0%} of an arm lost"
    found = f"Up to {shares.max():.0%} of an arm have no positive result, and none at or after the horizon."
    if shares.max() < _HEAVY:
        return finding("ok", found, brief, table=table)
    found += " Their risk is taken from people like them who stayed, which no data can check."
    advice = "Report an earlier horizon= too, and name what predicts drop-out in auxiliary=."
    status = "problem" if shares.max() >= _EXTREME else "inconclusive"
    return finding(status, found, f"heavy: {brief}", table=table, advice=advice, grave=status == "problem")


ONSET_CHECKS: list[Diagnostic[OnsetAnalysis]] = [
    Diagnostic(
        "clearing",
        "Whether each test stays as often positive, however long ago the event was (Holm's adjustment).",
        _of_repeated(_clearing),
    ),
    Diagnostic(
        "lasting",
        "Whether one person's errors at different visits are uncorrelated (Holm's adjustment over tests).",
        _of_repeated(_lasting),
    ),
    Diagnostic(
        "dependence",
        "Whether each pair of tests is uncorrelated at a visit, given the true state (Holm's adjustment).",
        _dependence,
        lambda a: len(a.study.proxies) > 1,
    ),
    Diagnostic(
        "arms",
        "Whether each test's accuracy is the same in every arm (Holm's adjustment).",
        _of_repeated(_by_arm),
        lambda a: a.study.treatment is not None,
    ),
    Diagnostic(
        "accuracy",
        "Whether the repeated results agree with the stated accuracy (Holm's adjustment).",
        _of_repeated(_stated),
        lambda a: bool(a.study.accuracy),
    ),
    Diagnostic(
        "hazard",
        lambda a: f"Whether the hazard {a.study.hazard.formula!r} lacks a square or a product (Holm's adjustment).",
        _hazard,
    ),
    Diagnostic(
        "drop_out",
        "Whether most people in each arm were followed to the horizon, or to a positive result.",
        _drop_out,
        lambda a: a.is_effect,
    ),
]


def onset_checks(change: ChangeInEstimate[Any], law: OnsetLaw) -> dict[str, Check]:
    """Run the checks of an effect, or of the law's own estimates."""
    checks = run_checks(ONSET_CHECKS, OnsetAnalysis(change, law))
    return checks | (treatment_checks(change) if isinstance(change, ChangeInEffect) else {})
