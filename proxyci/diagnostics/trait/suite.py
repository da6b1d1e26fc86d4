"""Which checks a trait gets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from proxyci.diagnostics.call import Call
from proxyci.diagnostics.change_in_estimate import ChangeInEstimate
from proxyci.diagnostics.check import Check, listed
from proxyci.diagnostics.trait.agreement import CHECKED, agreement_check
from proxyci.diagnostics.trait.dependence import dependence_check
from proxyci.diagnostics.trait.shape import shape_check
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.exceptions import ProxyCIError
from proxyci.laws.trait import TraitLaw, fit_trait
from proxyci.laws.trait.describe import Describer
from proxyci.laws.trait.invariance import whole_anchor
from proxyci.laws.trait.misfit import ADDS_NOTHING
from proxyci.laws.trait.score_tests import Seen
from proxyci.methods import Plan
from proxyci.methods.trait import EFFICIENT
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, HiddenStudy


def _failed(checked: str, error: Exception) -> Check:
    return Check("not testable", checked, str(error), brief="a refit failed")


def _tried(checked: str, run: Callable[[], Check]) -> Check:
    try:
        return run()
    except (ProxyCIError, np.linalg.LinAlgError) as error:
        return _failed(checked, error)


def _strength(seen: Seen) -> Check:
    checked = "Whether each proxy is related to the others, given the covariates."
    if not (names := [seen.study.proxies[k].name for k in seen.fit.unrelated]):
        return Check("ok", checked, "All are.", brief="all are related to the rest")
    said = [note.text.split(f"{ADDS_NOTHING}. ") for note in seen.fit.notes if f"{ADDS_NOTHING}. " in note.text]
    found, advice = " ".join(f"{cause}{ADDS_NOTHING}." for cause, _ in said), " ".join(remedy for _, remedy in said)
    return Check("problem", checked, found, advice, brief=f"{listed(names, 2)} {ADDS_NOTHING}")


def law_checks(change: ChangeInEstimate[ClassStudy], seen: Seen, *, bears: bool = True) -> dict[str, Check]:
    """Run the checks of a law, which may not bear on the gauge's estimate."""
    return {
        "strength": _strength(seen),
        "dependence": _tried(
            "Whether the errors are independent.", lambda: dependence_check(change, seen, bears=bears)
        ),
        "shape": _tried("Whether the shapes hold.", lambda: shape_check(change, seen, bears=bears)),
    }


def effect_checks(
    change: ChangeInEstimate[HiddenStudy], seen: Seen, plan: Plan[HiddenStudy], own: ArmEstimate, contrast: Array
) -> dict[str, Check]:
    """Run those of an effect too. The law's allow for shifts, lest one pass for another fault."""
    try:
        check, freed = agreement_check(change, plan, own, contrast)
    except (ProxyCIError, np.linalg.LinAlgError) as error:
        check, freed = _failed(CHECKED, error), None
    seen = replace(seen, fit=freed or seen.fit)
    bears = plan.method is not EFFICIENT or not whole_anchor(change.study)
    return {"effects": check, **law_checks(cast("ChangeInEstimate[ClassStudy]", change), seen, bears=bears)}


def reliability_change(seen: Seen, call: Call) -> ChangeInEstimate[ClassStudy]:
    """Gauge the share of the trait's variance that the scores account for."""

    def reliability(study: ClassStudy, law: TraitLaw) -> Array:
        likelihood = law.bind(study, study.survey.weights)
        unknown = np.average(likelihood.posterior(law.theta, 0.5)[1] ** 2, weights=likelihood.weights)
        return np.array([1 - unknown / Describer(law, likelihood).population(law.theta).variance])

    def again(study: ClassStudy, _: object) -> Array:
        return reliability(
            study, fit_trait(replace(seen.task(), study=study, freed=()), flexible=study.flexible)[0].law
        )

    values = reliability(seen.study, seen.fit.law)
    # The standard error of a reliability coefficient is about (1 − ρ) √(2K / ((K − 1) n)) (van Zyl and others, 2000).
    count = max(len(seen.study.measures), 2)
    errors = np.maximum(1 - values, 0.01) * np.sqrt(2 * count / (count - 1) / seen.study.n)
    return ChangeInEstimate(
        study=seen.study, call=call, names=["the scores' reliability"], values=values, errors=errors, again=again
    )
