"""Which checks a fit gets, and the gauge of its estimate."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np

from proxyci.core import wald
from proxyci.diagnostics.agreement import Hausman, leave_one_out_check, pooled_check
from proxyci.diagnostics.call import Call
from proxyci.diagnostics.change_in_estimate import ChangeInEstimate
from proxyci.diagnostics.check import Check
from proxyci.diagnostics.continuum import continuum_check, may_be_continuous
from proxyci.diagnostics.findings import law_checks
from proxyci.diagnostics.hui_walter import hui_walter_check, rests_on_hui_walter
from proxyci.diagnostics.one_step import one_step_estimate
from proxyci.diagnostics.stepwise import State, is_narrow
from proxyci.diagnostics.strength import identification_check, starts_check, strength_check
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes import LatentFit
from proxyci.methods import Method, Plan, estimate, usual_methods
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, E, HiddenStudy


def _method_for(study: E, plan: Plan[E]) -> Method[E]:
    """Keep the user's method if it serves a changed study."""
    methods = plan.method, *cast("tuple[Method[E], ...]", usual_methods(plan.method))
    return next(method for method in methods[plan.omega is not None :] if not method.refusal(study))


def effect_change(
    study: E, plan: Plan[E], own: ArmEstimate, names: list[str], contrast: Array, call: Call
) -> ChangeInEstimate[E]:
    """Gauge the effects ``contrast @ β``. A refit has no learners or folds, so it is measured from one like it."""
    values, scale = contrast @ own.beta.ravel(), study.scale.values

    def plainly(changed: E, fit: LatentFit | None) -> Array:
        method, settings = _method_for(changed, plan), replace(plan.settings, procedure="joint")
        plain = replace(plan.under(method).parametric(), cov_type="influence", settings=settings, bases=())
        if fit is not None and isinstance(changed, HiddenStudy) and changed.dependent and not is_narrow(changed):
            return contrast @ one_step_estimate(changed, plain, fit.law, own.propensity)
        return contrast @ estimate(changed, plain, fit).beta.ravel()

    @cache
    def offset() -> Array | float:
        alike = plan.folds is None and not plan.has_learner and plan.validation_learner is None
        return 0.0 if alike or plan.omega is not None else values - plainly(study, None)

    def suited(given: Call, changed: E) -> Call:
        method = _method_for(changed, plan)
        if method is not plan.method:
            given = given.fitting(**dict.fromkeys(("method", "omega", "cov_type", "basis", "n_basis")))
            given = (
                given
                if method.default(changed) and not getattr(changed, "validation", None)
                else given.fitting(method=method.name)
            )
        if plan.has_learner and method.robust and given.fitted.get("cov_type") == '"stacked"':
            given = given.fitting(cov_type=None)
        return given if plan.settings.procedure == "joint" else given.fitting(nuisance=None)

    # Under the bootstrap, a method that passes on the law's error has no term for it in its influence values.
    whole = plan.cov_type != "bootstrap" or plan.method.robust or not plan.method.has_omega
    return ChangeInEstimate(
        study=study,
        call=call,
        names=names,
        values=values,
        errors=wald.standard_errors(contrast, own.covariance),
        again=lambda changed, fit: plainly(changed, fit) + offset(),
        suited=suited,
        influence=contrast @ own.influence if whole else None,
        span=float(np.ptp(scale)) if scale is not None and len(scale) > 1 else 1.0,
        plans=isinstance(study, HiddenStudy),
    )


def share_change(study: ClassStudy, fit: LatentFit, errors: Array, call: Call) -> ChangeInEstimate[ClassStudy]:
    """Gauge the share of the highest class."""
    return ChangeInEstimate(
        study=study,
        call=call,
        names=[f"the share of class {study.support.labels[-1]}"],
        values=fit.shares[-1:],
        errors=errors[-1:],
        again=lambda changed, refit: (refit or fit).shares[-1:],
        suited=lambda given, changed: given if fit.procedure == "joint" else given.fitting(nuisance=None),
    )


def class_checks(change: ChangeInEstimate[ClassStudy], state: State, sides: Hausman | None = None) -> dict[str, Check]:
    """Run the checks of a latent class law. With ``sides``, also those of an effect that rests on it."""
    study, checks = state.study, {}
    if rests_on_hui_walter(study):
        checks["variation"] = check = hui_walter_check(study)
        if check.status == "problem":
            checks["variation"] = change.outside(change.sized(check, None), "Failing that, nothing here mends it.")
    if study.dependent and len(state.fit.shares) > 1:
        checks["identification"] = identification_check(change, state)
    if len(study.proxies) > 2:
        if len(state.fit.shares) > 1:
            checks["strength"] = strength_check(change, state)
        found, respecified = law_checks(change, state)
        checks |= found
        for name, run in {"pooled": pooled_check, "leave_one_out": leave_one_out_check}.items() if sides else ():
            try:
                checks[name] = run(change, state, cast("Hausman", sides), respecified)
            except (ProxyCIError, np.linalg.LinAlgError) as error:
                checks[name] = Check(
                    "not testable", "Whether other estimates agree.", str(error), brief="a refit failed"
                )
    if may_be_continuous(study):
        checks["trait"] = continuum_check(change, state)
    return {**checks, "starts": starts_check(change, state)}
