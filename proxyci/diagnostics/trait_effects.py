"""Whether the treatment shifts the proxies of a continuous outcome directly.

If it acts on them through the outcome alone, their own effects agree with each other (VanderWeele and Vansteelandt's
test of a structural factor, 2022, here with covariates), and with the effect in any verified rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.options import collapse
from proxyci.diagnostics.change_in_estimate import ChangeInEffect
from proxyci.diagnostics.check import FAILURES, LEVEL, Check, finding, listed
from proxyci.diagnostics.hausman import LARGE_CLASS, Hausman
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.laws.trait import TraitFit
from proxyci.laws.trait.hidden import trait_law
from proxyci.laws.trait.invariance import MOST
from proxyci.methods import estimate, estimate_means
from proxyci.methods.trait import CHECKED, EFFICIENT, MAJORITY, POOLED
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample


def _equality(lines: Array, found: ArmEstimate) -> float:
    """Return the p-value that some proxies' (proxies, m, P) effects are equal."""
    gaps, spread = (lines[1:] - lines[0]).reshape(-1, found.beta.size), (found.correction or found).covariance
    return Hausman(gaps @ found.beta.ravel(), gaps @ spread @ gaps.T, found.df).pvalue


def own_effects_check(effect: ChangeInEffect[HiddenStudy]) -> tuple[Check, TraitFit | None]:
    """Test whether the proxies' own effects agree. Also give the law in which the proxies may be shifted."""
    study, plan, count = effect.study, effect.plan, len(effect.contrast)
    if MAJORITY.refusal(study):
        return finding("not testable", "That takes three unshifted proxies.", "it needs three proxies"), None
    plain = plan.under(MAJORITY).parametric()
    # To first order the propensities' error is the same in each proxy's effect, so a large study can do without it.
    if plan.propensity_learner is not None or Sample.of(study).size >= len(study.grouping) * LARGE_CLASS:
        plain = replace(plain, propensity=effect.own.propensity)
    sample, place = collapse(study, plain)
    law = replace(trait_law(sample, plain, MOST, refuse_misfit=False), each=True)
    if not law.fit.identified:
        return finding("not testable", "The loadings are not identified.", "loadings not identified"), None
    found, names = estimate_means(sample, place, plain, law), [study.proxies[k].name for k in law.in_median]
    by_arm = effect.contrast.reshape(count, len(effect.own.beta), -1)
    lines = np.einsum("mad,kt->kmatd", by_arm, np.eye(len(names))).reshape(len(names), count, -1)
    anchor = law.in_median.index(study.anchor.proxy) if plan.method is EFFICIENT else None
    return _described(effect, names, lines, found, anchor), law.fit


def _described(
    effect: ChangeInEffect[HiddenStudy], names: list[str], lines: Array, found: ArmEstimate, anchor: int | None
) -> Check:
    """Put the (proxies, m, P) effects in words. ``anchor`` is the proxy whose own effect the estimate is, if any."""
    effects, pvalue = lines @ found.beta.ravel(), _equality(lines, found)
    errors = wald.standard_errors(lines.reshape(-1, found.beta.size), (found.correction or found).covariance)
    index = pd.MultiIndex.from_product([names, effect.names], names=["proxy", "parameter"])
    table = pd.DataFrame(wald.rows(effects.ravel(), errors, found.df, 0.05), index, wald.COLUMNS)
    table = table.droplevel(1) if len(effect.names) == 1 else table
    if np.isnan(pvalue):
        return finding("not testable", "The design has too few clusters.", "too few clusters", table=table)
    i = int(effect.standardised(np.ptp(effects, axis=0)).argmax())
    span = f"from {effect.digits(effects[:, i].min(), i)} to {effect.digits(effects[:, i].max(), i)}"
    if pvalue >= LEVEL:
        words = f"They run {span}, which chance explains. A shift common to all would not show."
        return finding("ok", words, span, pvalue, table)
    median = np.median(effects, axis=0)
    order = np.argsort(-np.abs(effects[:, i] - median[i]), kind="stable")
    shown = listed([f"{names[k]} {effect.digits(effects[k, i], i)}" for k in order])
    words = f"The proxies' own effects disagree, so some are shifted directly. For {effect.names[i]}: {shown}."
    check = finding("problem", words, f"they disagree, {span}", pvalue, table)
    majority = np.sort(order[-(len(order) // 2 + 1) :])
    if anchor is not None and not _equality(lines[np.union1d(majority, [anchor])], found) < LEVEL:
        words += " The estimate is the anchor's own, and a majority agrees with it."
        return replace(check, found=words, brief=f"{check.brief}; most agree with the anchor")
    return _advised(effect, check, median, agreed=not _equality(lines[majority], found) < LEVEL)


def _advised(effect: ChangeInEffect[HiddenStudy], check: Check, median: Array, *, agreed: bool) -> Check:
    """Say what the disagreement means for this method, and how far the majority's answer lies from it."""
    serves = agreed and effect.plan.method is not MAJORITY
    calls = (str(effect.call.fitting(method="majority", cov_type=None)),) * serves
    advice = "Take as anchor= a proxy that you can argue is unshifted, or name the shifted ones in measurement=."
    advice += " The majority method serves if under half are shifted." * serves
    check = effect.sized(replace(check, advice=advice, calls=calls), median, "Their median")
    if effect.plan.method is EFFICIENT:
        check = replace(check, found=f"{check.found} The estimate holds only if the anchor is not shifted.")
    if agreed:
        return check
    found = f"{check.found} No majority agrees, so only an argument from outside the data can say which is right."
    return replace(check, found=found, grave=True)


def validation_check(effect: ChangeInEffect[HiddenStudy]) -> Check:
    """Test the validated estimate against the user's own method, or else the pooled one."""
    study, plan = effect.study, effect.plan
    method = plan.method if plan.method.takes_law else POOLED
    try:
        validated, other = (
            estimate(study, replace(plan.under(own).parametric(), cov_type="stacked")) for own in (CHECKED, method)
        )
    except FAILURES as error:
        return finding("not testable", str(error), "one of the two cannot be had")
    test = Hausman.between(validated, other, effect.contrast, study.survey)
    if not (test.errors > 0.01 * effect.errors).any():
        return finding("not testable", "The checks leave the proxies no part.", "the proxies have no part")
    table = pd.DataFrame(wald.rows(test.gap, test.errors, test.df, 0.05), effect.names, wald.COLUMNS)
    if not test.pvalue < LEVEL:
        largest = effect.largest(test.bound)
        found = f"They agree. The data leave open that trusting the proxies moves {largest}."
        return finding("ok", found, f"may move {largest}", test.pvalue, table)
    found = f"They do not: the {method.name} method moves {effect.largest(np.abs(test.gap))}."
    check = finding("problem", found, "they contradict the proxies", test.pvalue, table)
    if plan.method is CHECKED:
        return replace(check, advice="Report the validated estimate, and no other method's.")
    check = effect.sized(check, effect.values - test.gap, "The validated method")
    return effect.needing_validation(check, "Some proxy is shifted.")
