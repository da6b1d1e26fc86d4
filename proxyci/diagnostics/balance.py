"""Overlap, and the covariates' balance between arms."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from proxyci.core.wald import critical_value
from proxyci.diagnostics import respecify as amend
from proxyci.diagnostics.call import Call
from proxyci.diagnostics.check import Check, listed
from proxyci.diagnostics.suite import effect_change
from proxyci.estimands.arm_means.equation import ArmOptions, inverse_propensity
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.estimands.arm_means.overlap import least_propensity, threshold
from proxyci.exceptions import ProxyCIError
from proxyci.methods import Plan, estimate
from proxyci.numerics.arrays import effective_size, one_hot
from proxyci.numerics.types import Array
from proxyci.study import E, EffectStudy, HiddenStudy, gathered


def _arm_weights(study: EffectStudy, options: ArmOptions, propensity: Array) -> tuple[Array, Array]:
    """Return each arm's (arms, n) weights, before and after weighting by the propensity."""
    arm, sampling = study.treatment.arm, study.survey.weights
    before = one_hot(arm, len(propensity)) * (1.0 if sampling is None else sampling)
    after = before * inverse_propensity(propensity, arm, options)
    return before / before.sum(axis=1, keepdims=True), after / after.sum(axis=1, keepdims=True)


def _overlap_check(study: EffectStudy, options: ArmOptions, propensity: Array) -> Check:
    """Count extreme propensities, and the rows that each arm is worth after weighting."""
    after, limit = _arm_weights(study, options, propensity)[1], threshold(len(propensity))
    table = pd.DataFrame(
        {
            "rows": np.bincount(study.treatment.arm),
            "effective rows": [effective_size(weights) for weights in after],
            "least propensity": propensity.min(axis=1),
        },
        pd.Index(study.treatment.levels, name=study.treatment.name),
    )
    least = least_propensity(propensity, options.population)
    checked = f"Whether every row has a propensity of at least {limit:.2g} for each arm that is needed."
    if (least < limit).any():
        found = f"{(least < limit).sum():,} rows do not. The least is {least.min():.2g}."
        return Check("problem", checked, found, table=table, brief=f"{(least < limit).sum():,} extreme rows")
    return Check(
        "ok",
        checked,
        f"All do. The least is {least.min():.2g}.",
        table=table,
        brief=f"least propensity {least.min():.2g}",
    )


def balance_table(study: EffectStudy, options: ArmOptions, propensity: Array) -> pd.DataFrame:
    """Return each covariate's standardised difference, between the two arms where it is largest."""
    before, after = _arm_weights(study, options, propensity)
    designs = study.treatment.design, study.outcome
    columns, sites = gathered(designs, lambda design, i: i not in design.by_arm and np.ptp(design.columns[i]) > 0)
    first, second = np.array(list(combinations(range(len(before)), 2))).T

    def largest(means: Array, weighted: Array, squares: Array) -> list[float]:
        spread = np.sqrt(np.mean(squares - means**2))
        gaps = [(own[second] - own[first]) / spread for own in (means, weighted)]
        return [gap[np.abs(gap).argmax()] for gap in gaps]

    rows = {}
    if sites is not None:
        names = next(design.names for design in designs if design.sites is sites)
        shares = np.array([[np.bincount(sites.site, line) for line in weights] for weights in (before, after)]).T
        rows = {
            names[i]: largest(own[:, 0], own[:, 1], own[:, 0]) for i, own in zip(sites.run, shares[1:], strict=True)
        }
    for name, column in columns.items():
        column = (column - column.mean()) / np.ptp(column)
        rows[name] = largest(before @ column, after @ column, before @ column**2)
    order = [name for name in dict.fromkeys([*designs[0].names, *designs[1].names]) if name in rows]
    return pd.DataFrame([rows[name] for name in order], order, ["unweighted", "weighted"], dtype=float)


def _balance_check(study: EffectStudy, options: ArmOptions, propensity: Array) -> Check:
    """Flag differences that remain after weighting, if chance does not explain them."""
    table = balance_table(study, options, propensity)
    checked = "Whether weighting brings each covariate's standardised difference under 0.1, or within chance."
    if table.empty:
        return Check("not testable", checked, "There are no covariates.", brief="no covariates")
    variances = np.sort([1 / effective_size(w) for w in _arm_weights(study, options, propensity)[1]])
    chance = critical_value(0.05 / len(table), np.inf) * np.sqrt(variances[-2:].sum())
    gaps = table["weighted"].abs()
    found = f"The largest is {gaps.max():.2f} ({gaps.idxmax()}), against {table['unweighted'].abs().max():.2f} before."
    if (off := gaps > max(0.1, chance)).any():
        names = list(table.index[off])
        return Check("problem", checked, f"{found} Unbalanced: {listed(names)}.", table=table, brief=listed(names, 2))
    return Check("ok", checked, found, table=table, brief=f"largest difference {gaps.max():.2f}")


def weighting_checks(
    study: E, plan: Plan[E], own: ArmEstimate, names: list[str], contrast: Array, call: Call
) -> dict[str, Check]:
    """Check overlap and balance, and try the remedy for each problem."""
    checks = {
        "overlap": _overlap_check(study, plan, own.propensity),
        "balance": _balance_check(study, plan, own.propensity),
    }

    def tried(check: Check, changed: E, other: Plan[E], advised: Call | None, advice: str, lead: str) -> Check:
        change, plain = (
            effect_change(study, plan, own, names, contrast, call),
            replace(plan.parametric(), cov_type="influence"),
        )
        try:
            base = estimate(study, replace(plain, propensity=own.propensity))
            after = (
                change.values
                + contrast
                @ (estimate(changed, replace(other.parametric(), cov_type="influence")).beta - base.beta).ravel()
            )
        except ProxyCIError:
            after, advised = None, None
        calls = () if advised is None else (str(advised),)
        return change.sized(replace(check, advice=advice, calls=calls), after if advised else None, lead)

    if checks["overlap"].status == "problem":
        limit = float(f"{threshold(len(own.propensity)):.2g}")
        clip = limit if plan.clip is None or plan.clip < limit else min(2 * plan.clip, 0.9 / len(own.propensity))
        advice = "Restrict the population to those who could be in each arm, or clip the propensities and report it."
        other = replace(plan, propensity=own.propensity, clip=clip)
        checks["overlap"] = tried(
            checks["overlap"], study, other, call.fitting(clip=clip), advice, f"Clipping at {clip:g}"
        )
    if checks["balance"].status == "problem":
        richer = amend.richer_treatment(study)
        advised: Call | None = call.fitting(propensity=None, propensity_learner=None)
        advised = advised and advised.building(formula=amend.treatment_formula(richer.treatment))
        if isinstance(study, HiddenStudy) and advised:
            advised = advised.building(outcome=study.outcome.formula)
        advice, lead = "Enlarge the treatment model.", "A larger treatment model"
        if len(richer.treatment.design.names) == len(study.treatment.design.names):
            advice, lead = "Fit the treatment model, with no learner or known propensities.", "The logit"
            if plan.propensity is None and plan.propensity_learner is None:
                advice, advised = "Add interactions to the treatment model, or give a propensity_learner.", None
        checks["balance"] = tried(checks["balance"], richer, replace(plan, propensity=None), advised, advice, lead)
    return checks
