"""Which checks a fit gets, and the gauge of its estimate."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import cast

import numpy as np

from proxyci.diagnostics.agreement import Sides, leave_one_out_check, pooled_check
from proxyci.diagnostics.call import Call
from proxyci.diagnostics.check import Check
from proxyci.diagnostics.continuum import continuum_check, may_be_continuous
from proxyci.diagnostics.findings import law_checks
from proxyci.diagnostics.gauge import Gauge
from proxyci.diagnostics.repair import State, is_narrow
from proxyci.diagnostics.rough import rough_estimate
from proxyci.diagnostics.strength import identification_check, starts_check, strength_check
from proxyci.diagnostics.variation import rests_on_variation, variation_check
from proxyci.exceptions import ProxyCIError
from proxyci.inference import wald
from proxyci.inference.estimator import Estimate
from proxyci.latent import LatentFit
from proxyci.methods import Method, Plan, estimate, usual_methods
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, E, HiddenStudy


def _method_for(study: E, plan: Plan[E]) -> Method[E]:
    """Keep the user's method if it serves a changed study."""
    methods = plan.method, *cast("tuple[Method[E], ...]", usual_methods(plan.method))
    return next(method for method in methods[plan.omega is not None :] if not method.refusal(study))


def effect_gauge(study: E, plan: Plan[E], own: Estimate, names: list[str], contrast: Array, call: Call) -> Gauge[E]:
    """Gauge the effects ``contrast @ β``. A refit has no learners or folds, so it is measured from one like it."""
    values, scale = contrast @ own.beta.ravel(), study.scale.values

    def plainly(changed: E, fit: LatentFit | None) -> Array:
        method, settings = _method_for(changed, plan), replace(plan.settings, procedure="joint")
        plain = replace(plan.under(method).parametric(), cov_type="influence", settings=settings, bases=())
        if fit is not None and isinstance(changed, HiddenStudy) and changed.dependent and not is_narrow(changed):
            return contrast @ rough_estimate(changed, plain, fit.law, own.propensity)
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
    return Gauge(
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


def share_gauge(study: ClassStudy, fit: LatentFit, errors: Array, call: Call) -> Gauge[ClassStudy]:
    """Gauge the share of the highest class."""
    return Gauge(
        study=study,
        call=call,
        names=[f"the share of class {study.support.labels[-1]}"],
        values=fit.shares[-1:],
        errors=errors[-1:],
        again=lambda changed, refit: (refit or fit).shares[-1:],
        suited=lambda given, changed: given if fit.procedure == "joint" else given.fitting(nuisance=None),
    )


def class_checks(gauge: Gauge[ClassStudy], state: State, sides: Sides | None = None) -> dict[str, Check]:
    """Run the checks of a latent class law. With ``sides``, also those of an effect that rests on it."""
    study, checks = state.study, {}
    if rests_on_variation(study):
        checks["variation"] = check = variation_check(study)
        if check.status == "problem":
            checks["variation"] = gauge.outside(gauge.sized(check, None), "Failing that, nothing here mends it.")
    if study.dependent and len(state.fit.shares) > 1:
        checks["identification"] = identification_check(gauge, state)
    if len(study.proxies) > 2:
        if len(state.fit.shares) > 1:
            checks["strength"] = strength_check(gauge, state)
        found, mended = law_checks(gauge, state)
        checks |= found
        for name, run in {"pooled": pooled_check, "leave_one_out": leave_one_out_check}.items() if sides else ():
            try:
                checks[name] = run(gauge, state, cast("Sides", sides), mended)
            except (ProxyCIError, np.linalg.LinAlgError) as error:
                checks[name] = Check(
                    "not testable", "Whether other estimates agree.", str(error), brief="a refit failed"
                )
    if may_be_continuous(study):
        checks["trait"] = continuum_check(gauge, state)
    return {**checks, "starts": starts_check(gauge, state)}
