"""The diagnostics of latent classes and of a trait, and which of them a fit gets."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from proxyci.diagnostics import agreement, continuum, identification, trait, validation
from proxyci.diagnostics.agreement import SideEstimates
from proxyci.diagnostics.balance import treatment_checks
from proxyci.diagnostics.call import Call
from proxyci.diagnostics.change_in_estimate import Analysis, ChangeInEffect, ChangeInShare
from proxyci.diagnostics.check import FAILURES, Check, Diagnostic, run_checks
from proxyci.diagnostics.findings import Findings, along, law_findings, screened_findings
from proxyci.diagnostics.learned import OF_THE_START, learned_law_checks
from proxyci.diagnostics.stepwise import Candidate
from proxyci.diagnostics.trait import ChangeInReliability, TraitModel
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.laws.classes import LatentFit, Rule, Settings
from proxyci.laws.classes.learned.fit import LearnedLaws
from proxyci.laws.classes.strength import LEVEL as STRENGTH_LEVEL
from proxyci.laws.delta import as_counts
from proxyci.laws.trait import TraitFit
from proxyci.laws.trait.invariance import complete_anchor
from proxyci.methods.trait import EFFICIENT
from proxyci.numerics.arrays import PRECISE_ROWS, Array, Rows
from proxyci.study import ClassStudy, EquationStudy
from proxyci.study.studies import S


@dataclass(frozen=True, eq=False)
class ClassAnalysis(Analysis[ClassStudy]):
    """One that rests on latent classes, with the work that its diagnostics share.

    If it is to ``screen``, a large study's failed tests are not followed up by refits.
    """

    model: Candidate
    screen: bool = False

    @property
    def has_three(self) -> bool:
        """Whether there are enough proxies to test their law."""
        return len(self.study.proxies) > 2

    @property
    def has_sides(self) -> bool:
        """Whether it is an effect whose method has others like it, from the proxies alone."""
        return self.has_three and self.is_effect and self.effect.plan.method.takes_law

    @property
    def has_classes(self) -> bool:
        """Whether there is more than one class."""
        return len(self.model.fit.shares) > 1

    @cached_property
    def findings(self) -> Findings:
        """The score tests, with their remedies."""
        quick = self.screen and agreement.is_large(self.study, self.model.fit)
        # The user did not choose an equation's working model, so its misfit must not pass for another fault.
        quick = quick and not (isinstance(self.study, EquationStudy) and self.model.indices["outcome"].failed)
        return (screened_findings if quick else law_findings)(self.change, self.model)

    @cached_property
    def sides(self) -> SideEstimates:
        """Other estimates of an effect, from the proxies alone."""
        return SideEstimates(self.effect, self.model.alone)


@dataclass(frozen=True, eq=False)
class TraitAnalysis(Analysis[ClassStudy]):
    """One that rests on a continuous trait, with the work that its diagnostics share."""

    fitted: TraitModel

    @cached_property
    def own_effects(self) -> tuple[Check, TraitFit | None]:
        """The check of the proxies' own effects, and the law in which they may be shifted."""
        return trait.own_effects_check(self.effect)

    @cached_property
    def model(self) -> TraitModel:
        """The law to test. That of an effect allows for shifts, lest one pass for another fault."""
        with suppress(*FAILURES):
            if self.study.treatment and self.is_effect and (shifted := self.own_effects[1]) is not None:
                return replace(self.fitted, fit=shifted)
        return self.fitted

    @property
    def bears(self) -> bool:
        """Whether the law bears on the estimates. It does not on an anchor's own mean."""
        return not (self.is_effect and self.effect.plan.method is EFFICIENT and complete_anchor(self.study))


_CLASS_VALIDATION: Diagnostic[ClassAnalysis] = Diagnostic(
    "validation",
    "Whether the checked rows contradict what the proxies say alone, or show errors that differ by arm or are shared "
    "between proxies (Bonferroni's adjustment).",
    lambda a: validation.validation_check(a.effect, a.sides if a.has_three else None),
    lambda a: a.is_effect and a.study.validation is not None,
)

CLASS_CHECKS: list[Diagnostic[ClassAnalysis]] = [
    _CLASS_VALIDATION,
    Diagnostic(
        "validation",
        "Whether the checked rows have the outcomes that the law predicts, and show no errors that it rules out "
        "(Bonferroni's adjustment).",
        lambda a: validation.law_check(a.study, a.model.fit),
        lambda a: not a.is_effect and a.study.validation is not None,
    ),
    Diagnostic(
        "variation",
        "Whether the risk varies enough with the treatment and the covariates for two proxies to identify it.",
        lambda a: identification.hui_walter_check(a.change),
        lambda a: identification.rests_on_hui_walter(a.study),
    ),
    Diagnostic(
        "identification",
        "Whether the data tell the classes from the random effect, by the rank of the equations.",
        lambda a: identification.identification_check(a.change, a.model),
        lambda a: a.study.dependent and a.has_classes,
    ),
    Diagnostic(
        "strength",
        f"Whether each proxy separates the classes beyond sampling error (p below {STRENGTH_LEVEL}).",
        lambda a: identification.strength_check(a.change, a.model),
        lambda a: a.has_three and a.has_classes,
    ),
    Diagnostic(
        "trait",
        "Whether one normal trait, with the same families and bins, gives the proxies a higher likelihood than the "
        "classes do (Vuong's test). The trait gets no credit for having fewer parameters.",
        lambda a: continuum.continuum_check(a.change, a.model),
        lambda a: continuum.may_be_continuous(a.study),
    ),
    Diagnostic(
        "dependence",
        lambda a: (
            "Whether each pair of proxies is uncorrelated given the class"
            f"{' and the random effect' * a.study.dependent} (Holm's adjustment over pairs)."
        ),
        lambda a: a.findings.checks["dependence"],
        lambda a: a.has_three,
    ),
    Diagnostic(
        "arms",
        "Whether each proxy's law, class by class, is the same in every arm (Holm's adjustment).",
        lambda a: a.findings.checks["arms"],
        lambda a: a.has_three and a.study.treatment is not None,
    ),
    Diagnostic(
        "differential",
        lambda a: (
            f"Whether each proxy's law, class by class, stays the same {along(a.study)}, as it does not under recall "
            "bias (Holm's adjustment)."
        ),
        lambda a: a.findings.checks["arms"],
        lambda a: a.has_three and isinstance(a.study, EquationStudy) and bool(a.study.tested),
    ),
    Diagnostic(
        "outcome",
        lambda a: f"Whether the classes follow the outcome model {a.study.outcome.formula!r} (Holm's adjustment).",
        lambda a: a.findings.checks["outcome"],
        lambda a: a.has_three and a.study.treatment is not None,
    ),
    Diagnostic(
        "working",
        lambda a: f"Whether the classes follow the working model {a.study.outcome.formula!r}, as this method assumes.",
        lambda a: agreement.working_check(a.effect, a.findings.checks["outcome"] if a.has_three else None),
        lambda a: a.is_effect and isinstance(a.study, EquationStudy) and not a.effect.plan.method.has_omega,
    ),
    Diagnostic(
        "pooled",
        "Whether the efficient estimate agrees with the pooled one, as it must if every proxy's model is right.",
        lambda a: agreement.pooled_check(a.sides, a.model, a.findings.fullest),
        lambda a: a.has_sides,
    ),
    Diagnostic(
        "leave_one_out",
        "Whether the estimate stays the same when each proxy in turn is left out (Holm's adjustment).",
        lambda a: agreement.leave_one_out_check(a.sides, a.model, a.findings.fullest),
        lambda a: a.has_sides,
    ),
    Diagnostic(
        "starts",
        "Whether the fit converged, and several starts led to its maximum.",
        lambda a: identification.starts_check(a.change, a.model),
    ),
]

_TRAIT_VALIDATION: Diagnostic[Any] = Diagnostic(
    "validation",
    "Whether the validated estimate agrees with one that trusts the proxies not to be shifted.",
    lambda a: trait.validation_check(a.effect),
    lambda a: a.is_effect and a.study.validation is not None,
)

TRAIT_CHECKS: list[Diagnostic[TraitAnalysis]] = [
    _TRAIT_VALIDATION,
    Diagnostic(
        "strength",
        "Whether each proxy is related to the others, given the covariates.",
        lambda a: trait.strength_check(a.model),
    ),
    Diagnostic(
        "effects",
        "Whether the proxies' own effects agree, once each is put on the outcome's scale.",
        lambda a: a.own_effects[0],
        lambda a: a.is_effect and a.study.treatment is not None,
    ),
    Diagnostic(
        "dependence",
        "Whether each pair of proxies is uncorrelated given the outcome (Holm's adjustment over pairs).",
        lambda a: trait.dependence_check(a.change, a.model, bears=a.bears),
    ),
    Diagnostic(
        "shape",
        "Whether each measurement's errors are symmetric with one variance, and, under shape='normal', whether the "
        "outcome is normal given the covariates (Holm's adjustment).",
        lambda a: trait.shape_check(a.change, a.model, bears=a.bears),
    ),
]


def _tabulated(study: S, *by_row: Array) -> tuple[S, Rows]:
    """Turn many rows of few kinds, which ``by_row`` also tell apart, into a table of counts. Also give its rows."""
    many = study.n > PRECISE_ROWS and study.mergeable
    return cast("tuple[S, Rows]", as_counts(cast(ClassStudy, study), *by_row)) if many else (study, slice(None))


def _tabulated_effect(effect: ChangeInEffect[S]) -> ChangeInEffect[S]:
    plan, own = effect.plan, effect.own
    given = {name: values for name, values in plan.by_row().items() if values is not None}
    study, rows = _tabulated(effect.study, *(line for values in given.values() for line in np.atleast_2d(values)))
    if study is effect.study:
        return effect
    taken: dict[str, Any] = {name: values[..., rows] for name, values in given.items()}
    own = replace(own, influence=own.influence[:, rows], omega=None)
    own = replace(own, propensity=own.propensity[:, rows]) if isinstance(own, ArmEstimate) else own
    return replace(effect, study=study, plan=replace(plan, **taken), own=own)


def _class_analysis(effect: ChangeInEffect[Any], fit: LatentFit, screen: bool = False) -> ClassAnalysis:
    plan = effect.plan
    model = Candidate(
        study=effect.study, fit=fit, rule=plan.rule, settings=plan.settings, seed=plan.seed, influence=effect.influence
    )
    return ClassAnalysis(effect, model, screen)


def effect_checks(
    effect: ChangeInEffect[Any],
    fit: LatentFit | TraitFit | None = None,
    screen: bool = False,
    learned: LearnedLaws | None = None,
) -> dict[str, Check]:
    """Run the checks that bear on an effect. ``fit`` is that of the law which it rests on, or the learners' start."""
    effect, checks = _tabulated_effect(effect) if learned is None else effect, {}
    if isinstance(fit, LatentFit):
        effect = replace(effect, fit=fit)
        bearing = [own for own in CLASS_CHECKS if learned is None or own.name in OF_THE_START]
        checks = run_checks(bearing, _class_analysis(effect, fit, screen))
        if learned is not None:
            checks |= learned_law_checks(effect, fit.law, learned)
    elif fit is not None:
        checks = run_checks(TRAIT_CHECKS, TraitAnalysis(effect, TraitModel(effect.study, fit, effect.plan.settings)))
    return checks | treatment_checks(effect)


def proxies_against_validation(effect: ChangeInEffect[Any], fit: Callable[[], LatentFit]) -> Check:
    """Hold the proxies to the verified rows, for a validated estimate. It stands even if ``fit`` finds them no law."""
    effect, sides = _tabulated_effect(effect), None
    if effect.study.trait is not None:
        return run_checks([_TRAIT_VALIDATION], Analysis(effect))["validation"]
    with suppress(*FAILURES):
        sides = _class_analysis(effect, fit()).sides if len(effect.study.proxies) > 2 else None
    diagnostic: Diagnostic[Any] = replace(_CLASS_VALIDATION, run=lambda _: validation.validation_check(effect, sides))
    return run_checks([diagnostic], Analysis(effect))["validation"]


def class_checks(
    study: ClassStudy,
    fit: LatentFit,
    rule: Rule,
    settings: Settings,
    seed: int,
    share_errors: Array,
    call: Call,
    screen: bool,
) -> dict[str, Check]:
    """Run the checks of a latent class model. They are sized by the share of its highest class."""
    study, names = _tabulated(study)[0], [f"the share of class {study.support.labels[-1]}"]
    share = ChangeInShare(
        study=study, call=call, names=names, values=fit.shares[-1:], errors=share_errors[-1:], fit=fit
    )
    model = Candidate(study=study, fit=fit, rule=rule, settings=settings, seed=seed)
    return run_checks(CLASS_CHECKS, ClassAnalysis(share, model, screen))


def trait_checks(study: ClassStudy, fit: TraitFit, settings: Settings, call: Call) -> dict[str, Check]:
    """Run the checks of a latent trait model. They are sized by the reliability of its scores."""
    model = TraitModel(_tabulated(study)[0], fit, settings)
    return run_checks(TRAIT_CHECKS, TraitAnalysis(ChangeInReliability.of(model, call), model))
