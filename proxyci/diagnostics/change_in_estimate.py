"""The estimate that the checks are about: how far a respecification moves it, and the call that would make it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, cast

import numpy as np

from proxyci.core import wald
from proxyci.core.estimand import Estimate, Nuisances, Solution
from proxyci.diagnostics.call import Call
from proxyci.diagnostics.check import FAILURES, Check
from proxyci.diagnostics.respecify import Respecification
from proxyci.diagnostics.stepwise import is_narrow
from proxyci.estimands.arm_means.equation import ArmNuisances
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.laws.classes import LatentFit
from proxyci.laws.classes.bridges.pooled import pooled_from_rows
from proxyci.laws.classes.prediction import class_means
from proxyci.laws.validated.verification import unverified_stratum
from proxyci.methods import Method, Plan, estimate, usual_methods
from proxyci.nuisance.outcome_regression import marginal_means
from proxyci.numerics.arrays import Array, in_own_group
from proxyci.report.table import decimals, rounded
from proxyci.study import ClassStudy, EquationStudy, HiddenStudy, Sample
from proxyci.study.studies import S

MATERIAL = 0.5
"""The move, in standard errors, that costs a 95% interval three points of its coverage."""
_LARGE = 0.05
"""A move that is large whatever the standard error, as a share of the outcome's range."""
Baseline = tuple[Array, str]
"""The estimates once other faults are allowed for, and those faults in words."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeInEstimate(ABC, Generic[S]):
    """Some estimates and their standard errors, all (m,), with the study and the call that gave them."""

    study: S
    call: Call
    names: list[str]
    values: Array
    errors: Array

    @abstractmethod
    def _refitted(self, respecified: Respecification[S]) -> Array:
        """Make the estimates again."""

    @property
    def influence(self) -> Array | None:
        """The estimates' whole (m, n) influence values, the law's term included, if they are known."""
        return None

    @property
    def span(self) -> float:
        """The range of the outcome."""
        return 1.0

    def after(self, respecified: Respecification[S] | None) -> Array | None:
        """Return the estimates of a changed analysis, or None if there is none or they cannot be had."""
        try:
            return None if respecified is None else self._refitted(respecified)
        except FAILURES:
            return None

    def call_for(self, respecified: Respecification[S]) -> Call:
        """Write the user's call, changed to give that analysis."""
        return respecified.written(self.call, self.study)

    # Sizes

    def standardised(self, moves: Array) -> Array:
        """Return the sizes of moves in standard errors, and zero where there is none."""
        return np.nan_to_num(np.abs(moves) / np.maximum(self.errors, 1e-300))

    def digits(self, value: float, i: int = 0) -> str:
        """Show a value as finely as an estimate's standard error deserves."""
        return rounded(value, decimals(self.errors[i]))

    def matters(self, margin: Array) -> bool:
        """Tell whether a margin of error is both large, and wider than the estimates' own."""
        return bool(((margin > _LARGE * self.span) & (margin > 1.96 * self.errors)).any())

    def largest(self, moves: Array, *, rough: bool = False) -> str:
        """Name the estimate that could move most, and say how far. A ``rough`` move is one to first order."""
        i = int(self.standardised(moves).argmax())
        return f"{self.names[i]} by {'about ' * rough}{self.digits(moves[i], i)}"

    # Advice

    def sized(
        self, check: Check, after: Array | None, lead: str = "Allowing for it", baseline: Baseline | None = None
    ) -> Check:
        """Add to a problem the estimates ``after`` it is allowed for. None says that they cannot be had."""
        if after is None or not np.isfinite(after).all():
            found = f"{check.found} How far this moves the estimate cannot be told from these data."
            return replace(check, found=found, brief=f"{check.brief}; size unknown", grave=True)
        before, given = baseline or (self.values, "")
        sizes = self.standardised(after - before)
        i = int(sizes.argmax())
        old, new, move = (self.digits(values[i], i) for values in (before, after, np.abs(after - before)))
        size = f", a move of {sizes[i]:.1f} standard errors" if self.errors[i] > 0 else ""
        lead = f"Given {given}, {lead[0].lower()}{lead[1:]}" if given else lead
        return replace(
            check,
            found=f"{check.found} {lead} takes {self.names[i]} from {old} to about {new}{size}.",
            brief=f"{check.brief}; moves {self.names[i]} by {move}",
            estimate=float(after[0]),
            grave=check.grave or bool(max(sizes[i], self.standardised(after - self.values).max()) >= MATERIAL),
        )

    def advised(
        self,
        check: Check,
        respecified: Respecification[S] | None,
        after: Array | None,
        advice: str,
        lead: str = "Allowing for it",
        baseline: Baseline | None = None,
    ) -> Check:
        """Add a respecification's call, and its estimates. Without them, no model of the proxies is a remedy."""
        if respecified is None or after is None:
            return self.needing_validation(self.sized(check, None), "No model of these proxies mends this.")
        return self.sized(
            replace(check, advice=advice, calls=(str(self.call_for(respecified)),)), after, lead, baseline
        )

    def allowing(self, check: Check, respecified: Respecification[S] | None, advice: str, lead: str) -> Check:
        """Do as `advised` does, with estimates that are yet to be made."""
        return self.advised(check, respecified, self.after(respecified), advice, lead)

    def needing_validation(self, check: Check, lead: str) -> Check:
        """Point to verified rows, for a fault whose remedy the proxies cannot give or cannot confirm."""
        words, calls = "Check the true outcome in some rows, and pass it as validation=.", []
        study = self.study if isinstance(self.study, HiddenStudy | EquationStudy) else None
        if study is not None and study.validation is not None and (cells := unverified_stratum(study)):
            words = f"Check some rows with {cells}, so that the estimate need not assume it there."
        elif study is not None and study.validation is not None:
            words = "Use the validated method, which assumes nothing of the proxies."
            calls = [str(self.call.under("validated"))]
        elif isinstance(self.study, HiddenStudy):
            words += " plan_validation() chooses the rows."
            calls = [f"{self.call}.plan_validation({max(min(self.study.nobs // 10, 500), 1)})"]
        before = "" if check.advice == Check.advice else f"{check.advice} "
        return replace(check, advice=f"{before}{lead} {words}", calls=(*check.calls, *calls), grave=True)


Change = ChangeInEstimate[Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeInShare(ChangeInEstimate[ClassStudy]):
    """The share of the highest class of a latent class model, which is fitted by ``fit``."""

    fit: LatentFit

    def _refitted(self, respecified: Respecification[ClassStudy]) -> Array:
        return (respecified.fit or self.fit).shares[-1:]

    def call_for(self, respecified: Respecification[ClassStudy]) -> Call:
        call = super().call_for(respecified)
        return call if self.fit.procedure == "joint" else call.fitting(nuisance=None)


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeInEffect(ChangeInEstimate[S]):
    """The effects ``contrast @ β`` of the estimate ``own``. ``fit`` is the latent class fit behind it, if any."""

    plan: Plan[S]
    own: Estimate
    contrast: Array
    fit: LatentFit | None = None

    @staticmethod
    def of(study: S, plan: Plan[S], own: Estimate, names: list[str], contrast: Array, call: Call) -> ChangeInEffect[S]:
        """Take the effects from an estimate."""
        values, errors = contrast @ own.beta.ravel(), wald.standard_errors(contrast, own.covariance)
        return ChangeInEffect(
            study=study, call=call, names=names, values=values, errors=errors, plan=plan, own=own, contrast=contrast
        )

    @property
    def influence(self) -> Array | None:
        # Under the bootstrap, a method that passes on the law's error has no term for it in its influence values.
        method = self.plan.method
        whole = self.plan.cov_type != "bootstrap" or method.robust or not method.has_omega
        return self.contrast @ self.own.influence if whole else None

    @property
    def span(self) -> float:
        if self.plan.equation is not None:  # its parameters have no range
            return 0.0
        values = self.study.scale.values
        return float(np.ptp(values)) if values is not None and len(values) > 1 else 1.0

    @property
    def propensity(self) -> Array | None:
        """The (arms, n) propensities of an effect of observed arms."""
        return self.own.propensity if isinstance(self.own, ArmEstimate) else None

    @property
    def parametric(self) -> bool:
        """Whether the estimate has no learners or folds, as a refit has none."""
        return self.plan.folds is None and not self.plan.has_learner and self.plan.validation_learner is None

    def one_step(self, study: ClassStudy, means: Array, posterior: Array) -> Solution:
        """Solve from a law's class probabilities alone, for where the method's own bridge would be too dear."""
        sample, group = Sample.of(study), study.grouping.index
        omega = pooled_from_rows(in_own_group(means, group), posterior, sample.weights, group)
        nuisances = Nuisances(omega=omega)
        if (propensity := self.propensity) is not None:
            means = marginal_means(sample, means, omega)[0]
            nuisances = ArmNuisances(propensity=propensity, means=means, omega=omega)
        return self.plan.parametric().estimand(sample).solve(sample, nuisances, None)

    def _method_for(self, study: S) -> Method[S]:
        """Keep the user's method if it serves a changed study."""
        methods = self.plan.method, *cast("tuple[Method[S], ...]", usual_methods(self.plan.method))
        return next(method for method in methods[self.plan.omega is not None :] if not method.refusal(study))

    def call_for(self, respecified: Respecification[S]) -> Call:
        plan, study, call = self.plan, respecified.study, super().call_for(respecified)
        if (method := self._method_for(study)) is not plan.method:
            by_default = method.default(study) and not getattr(study, "validation", None)
            call = call.under(None if by_default else method.name)
        elif plan.has_learner and method.robust and respecified.options.get("cov_type") == "stacked":
            call = call.fitting(cov_type=None)
        return call if plan.settings.procedure == "joint" else call.fitting(nuisance=None)

    def _parametric(self, study: S, fit: LatentFit | None) -> Array:
        plan, settings = self.plan.under(self._method_for(study)), replace(self.plan.settings, procedure="joint")
        plan = replace(plan.parametric(), cov_type="influence", settings=settings, bases=())
        return self.contrast @ estimate(study, plan, fit).beta.ravel()

    @cached_property
    def _offset(self) -> Array | float:
        """What learners and folds add to the estimates, so that a refit's move is measured from one like it."""
        if self.parametric or self.plan.omega is not None:
            return 0.0
        return self.values - self._parametric(self.study, self.fit if self.plan.settings.procedure == "joint" else None)

    def _refitted(self, respecified: Respecification[S]) -> Array:
        study, fit = respecified.study, respecified.fit
        if fit is None or not isinstance(study, ClassStudy) or not study.dependent or is_narrow(study):
            return self._parametric(study, fit) + self._offset
        solution = self.one_step(study, class_means(study, fit.law), fit.law.bind(study).posterior(fit.law.theta)[0])
        return self.contrast @ solution.beta.ravel() + self._offset


@dataclass(frozen=True, eq=False)
class Analysis(Generic[S]):
    """What a law's diagnostics are run on: some estimates from the proxies."""

    change: ChangeInEstimate[S]

    @property
    def study(self) -> S:
        """The study that they come from."""
        return self.change.study

    @property
    def is_effect(self) -> bool:
        """Whether they are effects, and not a description of the law."""
        return isinstance(self.change, ChangeInEffect)

    @property
    def effect(self) -> ChangeInEffect[Any]:
        """The same, if they are."""
        return cast("ChangeInEffect[Any]", self.change)
