"""Whether the proxies' own effects agree, as they must if the treatment acts on them through the outcome alone.

This is VanderWeele and Vansteelandt's (2022) test of a structural factor, with covariates.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.options import collapse
from proxyci.diagnostics.change_in_estimate import ChangeInEstimate
from proxyci.diagnostics.check import LEVEL, Check, listed
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.laws.trait import TraitFit
from proxyci.laws.trait.hidden import trait_law
from proxyci.laws.trait.invariance import MOST
from proxyci.methods import Plan, estimate_means
from proxyci.methods.trait import EFFICIENT, MAJORITY
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy

CHECKED = "Whether the proxies' own effects agree, once each is put on the outcome's scale."


def agreement_check(
    change: ChangeInEstimate[HiddenStudy], plan: Plan[HiddenStudy], own: ArmEstimate, contrast: Array
) -> tuple[Check, TraitFit | None]:
    """Test the (m, P) effects. Also give the law in which the proxies may be shifted."""
    study, count = change.study, len(contrast)
    if MAJORITY.refusal(study):
        return Check(
            "not testable", CHECKED, "That takes three unshifted proxies.", brief="it needs three proxies"
        ), None
    plain = plan.under(MAJORITY).parametric()
    plain = plain if plan.propensity_learner is None else replace(plain, propensity=own.propensity)
    sample, place = collapse(study, plain)
    law = replace(trait_law(sample, plain, MOST, strict=False), each=True)
    if not law.fit.identified:
        return Check("not testable", CHECKED, "The loadings are not identified.", brief="loadings not identified"), None
    found, names = estimate_means(sample, place, plain, law), [study.proxies[k].name for k in law.voters]
    arms, _, width = own.beta.shape
    lines = np.einsum("mad,kt->kmatd", contrast.reshape(count, arms, width), np.eye(len(names))).reshape(
        len(names), count, -1
    )
    effects, spread = lines @ found.beta.ravel(), (found.correction or found).covariance
    pvalue = _pvalue(lines, found)
    rows = wald.rows(effects.ravel(), wald.standard_errors(lines.reshape(-1, found.beta.size), spread), found.df, 0.05)
    table = pd.DataFrame(
        rows, pd.MultiIndex.from_product([names, change.names], names=["proxy", "parameter"]), wald.COLUMNS
    )
    i = int((np.ptp(effects, axis=0) / np.maximum(change.errors, 1e-300)).argmax())
    check = Check("ok", CHECKED, "", pvalue=pvalue, table=table.droplevel(1) if count == 1 else table)
    low, high = (change.digits(value, i) for value in (effects[:, i].min(), effects[:, i].max()))
    if np.isnan(pvalue):
        return replace(
            check, status="not testable", found="The design has too few clusters.", brief="too few clusters"
        ), law.fit
    if pvalue >= LEVEL:
        words = f"They run from {low} to {high}, which chance explains. A shift common to all would not show."
        return replace(check, found=words, brief=f"from {low} to {high}"), law.fit
    median = np.median(effects, axis=0)
    order = np.argsort(-np.abs(effects[:, i] - median[i]), kind="stable")
    shown = listed([f"{names[k]} {change.digits(effects[k, i], i)}" for k in order])
    words = f"The proxies' own effects disagree, so some are shifted directly. For {change.names[i]}: {shown}."
    check = replace(check, status="problem", found=words, brief=f"they disagree, from {low} to {high}")
    near = order[-(len(order) // 2 + 1) :]
    anchor = [law.voters.index(study.anchor.proxy)] if plan.method is EFFICIENT else []
    agreed, backed = (_agree(lines[np.union1d(near, more).astype(int)], found) for more in ([], anchor))
    if anchor and backed:
        found_words = f"{words} The estimate is the anchor's own, and a majority agrees with it."
        return replace(check, found=found_words, brief=f"{check.brief}; most agree with the anchor"), law.fit
    return _advised(change, check, plan, median, agreed), law.fit


def _agree(lines: Array, found: ArmEstimate) -> bool:
    """Tell whether chance explains the differences between some proxies' (proxies, m, P) effects."""
    return not _pvalue(lines, found) < LEVEL


def _pvalue(lines: Array, found: ArmEstimate) -> float:
    gaps, spread = (lines[1:] - lines[0]).reshape(-1, found.beta.size), (found.correction or found).covariance
    return wald.joint_pvalue(*wald.quadratic_form(gaps @ found.beta.ravel(), gaps @ spread @ gaps.T), found.df)


def _advised(
    change: ChangeInEstimate[HiddenStudy], check: Check, plan: Plan[HiddenStudy], median: Array, agreed: bool
) -> Check:
    """Say what the disagreement means for this method, and how far the majority's answer lies from it."""
    serves = agreed and plan.method is not MAJORITY
    calls = (str(change.call.fitting(method="majority", cov_type=None)),) * serves
    advice = "Take as anchor= a proxy that you can argue is unshifted, or name the shifted ones in measurement=."
    advice += " The majority method serves if under half are shifted." * serves
    check = change.sized(replace(check, advice=advice, calls=calls), median, "Their median")
    if plan.method is EFFICIENT:
        check = replace(check, found=f"{check.found} The estimate holds only if the anchor is not shifted.")
    if agreed:
        return check
    found = f"{check.found} No majority agrees, so only an argument from outside the data can say which is right."
    return replace(check, found=found, material=True)
