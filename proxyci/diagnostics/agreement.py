"""Whether another method, and other sets of proxies, give the same answer."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.variance import covariance
from proxyci.design.identify import check_enough
from proxyci.diagnostics import respecify as amend
from proxyci.diagnostics.change_in_estimate import MATTERS, ChangeInEstimate
from proxyci.diagnostics.check import LEVEL, Check, listed
from proxyci.diagnostics.findings import Respecified, advised, allowing
from proxyci.diagnostics.one_step import one_step_estimates
from proxyci.diagnostics.stepwise import FEW, State
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes import LatentFit
from proxyci.laws.classes.search import climb
from proxyci.methods import EFFICIENT, POOLED, Method, Plan, estimate
from proxyci.numerics.types import Array
from proxyci.study import Anchor, ClassStudy, HiddenStudy

_NEGLIGIBLE = 0.25
"""A difference's standard error is taken to be at least this share of the estimate's own.

Where two estimators nearly coincide, their difference is ruled by terms that no sandwich has.
"""
_REFITTED, _HINT = 2, 0.05


@dataclass(frozen=True)
class Difference:
    """Another estimate of the effects, its first standard error, the test that they agree, and the gaps' 95% blur."""

    values: Array
    se: float
    pvalue: float
    gap: Array
    blur: Array


@dataclass(frozen=True, eq=False)
class Hausman:
    """Side estimates from the proxies alone, with no learners or folds, and the full sandwich if there is one."""

    study: HiddenStudy
    plan: Plan[HiddenStudy]
    fit: LatentFit
    contrast: Array
    made: dict[str, ArmEstimate] = field(default_factory=dict)

    def plain(self, method: Method[HiddenStudy]) -> Plan[HiddenStudy]:
        """Plan one. Among many proxies, the law's term is dear, and that of a robust method is negligible."""
        spared = method.robust and len(self.study.proxies) > FEW + 1
        cov_type = "stacked" if self.plan.settings.procedure == "joint" and not spared else "influence"
        return replace(self.plan.under(method).parametric(), cov_type=cov_type)

    def by(self, method: Method[HiddenStudy]) -> ArmEstimate:
        """Make one from all the proxies, once."""
        if method.name not in self.made:
            self.made[method.name] = estimate(self.study, self.plain(method), self.fit)
        return self.made[method.name]

    def difference(self, base: ArmEstimate, other: ArmEstimate) -> Difference:
        """Compare two, as Hausman would."""
        contrast = self.contrast
        gap = contrast @ (other.beta - base.beta).ravel()
        spread = covariance(contrast @ (other.influence - base.influence), self.study.survey)
        floor = _NEGLIGIBLE**2 * contrast @ base.covariance @ contrast.T
        statistic, rank = min(wald.quadratic_form(gap, spread), wald.quadratic_form(gap, floor))
        se, pvalue = (
            wald.standard_errors(contrast[:1], other.covariance)[0],
            wald.joint_pvalue(statistic, rank, base.df),
        )
        return Difference(contrast @ other.beta.ravel(), se, pvalue, gap, 1.96 * np.sqrt(spread.diagonal()))


def _agreed(change: ChangeInEstimate[ClassStudy], check: Check, differences: list[Difference]) -> Check:
    """Say how large a disagreement the data leave open."""
    reach = np.max([np.abs(other.gap) + other.blur for other in differences], axis=0)
    found = f"{check.found} They agree within sampling error, which leaves open a move of {change.reach(reach)}."
    if check.pvalue < _HINT and any(change.standardised(other.gap).max() > 1 for other in differences):
        found = f"{check.found} The gap is large, but it could be chance."
        return replace(check, status="inconclusive", found=found, brief=f"{check.brief}; p = {check.pvalue:.2f}")
    if any(change.matters(other.blur) for other in differences):
        return replace(check, status="inconclusive", found=found, brief=f"could move {change.reach(reach)}")
    return replace(check, found=found)


def _as_mended(change: ChangeInEstimate[ClassStudy], check: Check, respecified: Check) -> Check:
    """Put a disagreement down to the faults that other checks found."""
    found = f"{check.found} Allowing for the other checks' findings gives about {change.digits(respecified.estimate)}."
    advice = "Nothing more than those checks advise."
    return replace(check, found=found, advice=advice, estimate=respecified.estimate, material=respecified.material)


def pooled_check(
    change: ChangeInEstimate[ClassStudy], state: State, sides: Hausman, respecified: Check | None
) -> Check:
    """Test the efficient against the pooled estimate."""
    checked = "Whether the efficient estimate agrees with the pooled one, as it must if every proxy's model is right."
    if sides.fit.procedure != "joint":
        return Check("not testable", checked, "This needs the joint fit.", brief="it needs the joint fit")
    try:
        own, theirs = (sides.difference(sides.by(EFFICIENT), sides.by(method)) for method in (EFFICIENT, POOLED))
    except ProxyCIError as error:
        return Check("not testable", checked, str(error), brief="one of the two is refused")
    table = pd.DataFrame([(d.values[0], d.se) for d in (own, theirs)], ["efficient", "pooled"], ["estimate", "se"])
    brief = f"efficient {change.digits(own.values[0])}, pooled {change.digits(theirs.values[0])}"
    check = Check("ok", checked, f"{brief.capitalize()}.", pvalue=theirs.pvalue, table=table, brief=brief)
    if not theirs.pvalue < LEVEL:
        return _agreed(change, check, [theirs])
    found = f"{check.found} They differ, so some proxy's model is wrong, and either may be off."
    check = replace(check, status="problem", found=found)
    if respecified is not None:
        return _as_mended(change, check, respecified)
    if state.scans["dependence"].failed:
        advice = "Follow the other checks. No choice of method mends shared errors."
        return replace(check, advice=advice, material=bool(change.standardised(theirs.gap).max() >= MATTERS))
    names = [p.name for p in state.study.proxies if not (p.measurement and p.measurement.by_arm)]
    freed = state.refit(amend.by_arm(state.study, names)) if names else None
    advice = "The commonest cause is errors that differ by arm, so let them."
    return allowing(change, replace(check, material=True), freed, advice, "Letting all errors differ by arm")


def _without(study: HiddenStudy, fit: LatentFit, k: int) -> tuple[HiddenStudy, LatentFit]:
    """Refit the law without proxy k. The classes keep their labels, since that may be the ``order_by`` proxy."""
    law = fit.law
    block = law.bind(study.take(slice(0, 1))).blocks[k]
    study = replace(study, proxies=study.proxies[:k] + study.proxies[k + 1 :], anchor=Anchor())
    check_enough(study)
    if sum(proxy.shared for proxy in study.proxies) == 1:
        raise ProxyCIError("One proxy cannot share an effect.")
    codings, signs = (own[:k] + own[k + 1 :] for own in (law.codings, law.signs))
    law = replace(law, codings=codings, signs=signs, theta=np.delete(law.theta, block, axis=1))  # type: ignore[arg-type]
    cells = law.bind(study, study.survey.weights).merged()[0]
    theta = climb(cells, cells.off_boundary(law.theta), tol=1e-7).theta
    return study, replace(fit, law=replace(law, theta=theta), procedure="joint")


def _leave_out(
    state: State, sides: Hausman, screens: list[int]
) -> tuple[pd.DataFrame, dict[int, Difference], list[str]]:
    """Return the table, the differences that were tested, and the proxies without which the fit warns anew."""
    study, plan, likelihood = sides.study, sides.plan, state.tests.likelihood
    method = plan.method if plan.omega is None and sides.fit.procedure == "joint" else EFFICIENT
    base, plain, names = sides.by(method), sides.plain(method), [proxy.name for proxy in study.proxies]
    columns = ["too few proxies", "estimate", "se", "pvalue"]
    table = pd.DataFrame(np.nan, pd.Index(names, name="without"), columns)
    seen, chosen = (
        np.array([family.seen for family in likelihood.families]),
        [k for k in range(len(names)) if k not in screens],
    )
    table.iloc[chosen, 0] = [np.count_nonzero(seen.sum(axis=0) - seen[k] < 3) for k in chosen]
    count, differences, strained = len(chosen), {}, []
    if len(names) > FEW + 1 and count > _REFITTED:
        # Among many proxies, only those that a rough estimate finds to matter most are worth a refit.
        gaps, sizes = one_step_estimates(study, plain, sides.fit.law, base.propensity, sides.contrast, chosen)
        table.iloc[chosen, 1] = sides.contrast[0] @ base.beta.ravel() + gaps
        chosen = [chosen[i] for i in np.argsort(-sizes)[:_REFITTED]]
    for k in chosen:
        try:
            rest, refit = _without(study, sides.fit, k)
            other = estimate(rest, replace(plain, bases=plain.bases[:k] + plain.bases[k + 1 :]), refit)
        except ProxyCIError:
            continue
        differences[k] = found = sides.difference(base, other)
        table.iloc[k, 1:] = [found.values[0], found.se, found.pvalue]
        strained += [names[k]] * any(note.category and note not in base.notes for note in other.notes)
    pvalues = np.append(table["pvalue"].to_numpy(), np.ones(count - len(chosen)))
    return table.assign(adjusted=wald.holm(pvalues)[: len(names)]), differences, strained


def leave_one_out_check(
    change: ChangeInEstimate[ClassStudy], state: State, sides: Hausman, respecified: Check | None
) -> Check:
    """Estimate again without each proxy in turn."""
    checked = "Whether the estimate stays the same when each proxy in turn is left out (Holm's adjustment)."
    proxies, patterns = state.study.proxies, state.tests.patterns
    if len(proxies) < 4:
        found = "All three proxies are needed, so none can be left out."
        return Check("not testable", checked, found, brief="it needs four proxies")
    owner = np.repeat(np.arange(len(proxies)), [len(proxy.parts) for proxy in proxies])
    # Without a proxy that decided who had another, the gaps would no longer be at random.
    screens = sorted({int(owner[part]) for part in (patterns.chances.deciding if patterns else ())})
    table, differences, strained = _leave_out(state, sides, screens)
    if not differences:
        found = "Each proxy is needed to identify the classes, or decides who has another."
        return Check("not testable", checked, found, table=table, brief="none can be spared")
    brief = f"from {change.digits(table['estimate'].min())} to {change.digits(table['estimate'].max())}"
    found = f"The estimates run {brief}."
    if strained:
        found += f" The refit gives a warning of its own without: {listed(strained)}. Distrust those refits."
    if screens:
        found += f" Kept, since they decide who has other proxies: {listed([proxies[k].name for k in screens])}."
    check = Check("ok", checked, found, pvalue=float(table["adjusted"].min()), table=table, brief=brief)
    if not check.pvalue < LEVEL:
        return _agreed(change, check, list(differences.values()))
    found += f" The estimate moves without: {listed(list(table.index[table['adjusted'] < LEVEL]))}."
    check = replace(check, status="problem", found=found)
    if respecified is not None:
        return _as_mended(change, check, respecified)
    failed = [k for k in differences if table["adjusted"].iloc[k] < LEVEL]
    k = max(failed, key=lambda k: change.standardised(differences[k].gap).max())
    rest, name = amend.without(state.study, k, state.fit.law), proxies[k].name
    check, advice = replace(check, brief=name), f"Examine {name}, and report the estimate without it too."
    words = advice, f"Leaving {name} out"
    if rest is None or rest.has_truth or rest.dependent or name in strained:
        return allowing(change, check, state.refit(rest), *words)
    return advised(change, check, Respecified(rest, change.values + differences[k].gap), *words)
