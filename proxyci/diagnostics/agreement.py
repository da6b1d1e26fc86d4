"""Whether another method, and other sets of proxies, give the same answer."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.diagnostics import respecify
from proxyci.diagnostics.change_in_estimate import MATERIAL, ChangeInEstimate
from proxyci.diagnostics.check import LEVEL, Check, finding, listed
from proxyci.diagnostics.hausman import Hausman, SideEstimates
from proxyci.diagnostics.respecify import Respecification
from proxyci.diagnostics.stepwise import FEW, Candidate
from proxyci.exceptions import ProxyCIError
from proxyci.methods import EFFICIENT, POOLED
from proxyci.study import ClassStudy, Sample

_REFITTED = 2
"""Among many proxies, only this many are worth a refit: those that a one-step estimate finds to matter most."""
_SUGGESTIVE = 0.05


def _agreed(change: ChangeInEstimate[ClassStudy], check: Check, tests: Collection[Hausman]) -> Check:
    """Say how large a disagreement the data leave open."""
    if check.pvalue < _SUGGESTIVE and any(change.standardised(test.gap).max() > 1 for test in tests):
        found = f"{check.found} The gap is large, but it could be chance."
        return replace(check, status="inconclusive", found=found, brief=f"{check.brief}; p = {check.pvalue:.2f}")
    largest = change.largest(np.max([test.bound for test in tests], axis=0))
    found = f"{check.found} They agree within sampling error, which leaves open a move of {largest}."
    if any(change.matters(1.96 * test.errors) for test in tests):
        return replace(check, status="inconclusive", found=found, brief=f"could move {largest}")
    return replace(check, found=found)


def _explained(change: ChangeInEstimate[ClassStudy], check: Check, fullest: Check) -> Check:
    """Put a disagreement down to the faults that other checks found."""
    found = f"{check.found} Allowing for the other checks' findings gives about {change.digits(fullest.estimate)}."
    advice = "Nothing more than those checks advise."
    return replace(check, found=found, advice=advice, estimate=fullest.estimate, grave=fullest.grave)


def pooled_check(sides: SideEstimates, model: Candidate, fullest: Check | None) -> Check:
    """Test the efficient against the pooled estimate. ``fullest`` is that of the law's `Findings`."""
    change = cast("ChangeInEstimate[ClassStudy]", sides.effect)
    if sides.fit.procedure != "joint":
        return finding("not testable", "This needs the joint fit.", "it needs the joint fit")
    try:
        both = {method.name: sides.by(method) for method in (EFFICIENT, POOLED)}
    except ProxyCIError as error:
        return finding("not testable", str(error), "one of the two is refused")
    test = sides.compare(*both.values())
    table = pd.DataFrame(map(sides.first_effect, both.values()), list(both), ["estimate", "se"])
    brief = ", ".join(f"{name} {change.digits(value)}" for name, value in table["estimate"].items())
    check = finding("ok", f"{brief.capitalize()}.", brief, test.pvalue, table)
    if not test.pvalue < LEVEL:
        return _agreed(change, check, [test])
    found = f"{check.found} They differ, so some proxy's model is wrong, and either may be off."
    check = replace(check, status="problem", found=found)
    if fullest is not None:
        return _explained(change, check, fullest)
    if model.indices["dependence"].failed:
        advice = "Follow the other checks. No choice of method mends shared errors."
        return replace(check, advice=advice, grave=bool(change.standardised(test.gap).max() >= MATERIAL))
    names = [p.name for p in model.study.proxies if not (p.measurement and p.measurement.grouped)]
    freed = model.refit(respecify.by_arm(model.study, names)) if names else None
    advice = "The commonest cause is errors that differ by arm, so let them."
    return change.allowing(replace(check, grave=True), freed, advice, "Letting all errors differ by arm")


def _leave_out(
    sides: SideEstimates, model: Candidate, chosen: list[int]
) -> tuple[pd.DataFrame, dict[int, Hausman], list[str]]:
    """Return the table, the tests that were made, and the proxies without which the fit warns anew."""
    plan, sample = sides.effect.plan, Sample.of(sides.study)
    method = plan.method if plan.omega is None and sides.fit.procedure == "joint" else EFFICIENT
    base, names = sides.by(method), [proxy.name for proxy in sides.study.proxies]
    table = pd.DataFrame(np.nan, pd.Index(names, name="without"), ["too few proxies", "estimate", "se", "pvalue"])
    seen = np.array([family.seen for family in model.tests.likelihood.families])
    total, refitted, tests, warned = seen.sum(axis=0), chosen, {}, []
    table.iloc[chosen, 0] = [sample.count(total - seen[k] < 3) for k in chosen]
    if len(names) > FEW + 1 and len(chosen) > _REFITTED:
        moves, sizes = sides.one_step_without(chosen)
        table.iloc[chosen, 1] = sides.first_effect(base)[0] + moves
        refitted = [chosen[i] for i in np.argsort(-sizes)[:_REFITTED]]
    for k in refitted:
        try:
            other = sides.without(k, method)
        except ProxyCIError:
            continue
        tests[k] = sides.compare(base, other)
        table.iloc[k, 1:] = [*sides.first_effect(other), tests[k].pvalue]
        warned += [names[k]] * any(note.category and note not in base.notes for note in other.notes)
    pvalues = np.append(table["pvalue"].to_numpy(), np.ones(len(chosen) - len(refitted)))
    return table.assign(adjusted=wald.holm(pvalues)[: len(names)]), tests, warned


def leave_one_out_check(sides: SideEstimates, model: Candidate, fullest: Check | None) -> Check:
    """Estimate again without each proxy in turn."""
    change, proxies = cast("ChangeInEstimate[ClassStudy]", sides.effect), model.study.proxies
    if len(proxies) < 4:
        return finding(
            "not testable", "All three proxies are needed, so none can be left out.", "it needs four proxies"
        )
    # Without a proxy that decided who had another, the gaps would no longer be at random.
    owner, patterns = np.repeat(np.arange(len(proxies)), [len(p.parts) for p in proxies]), model.tests.patterns
    screens = sorted({int(owner[part]) for part in (patterns.model.deciding if patterns else ())})
    table, tests, warned = _leave_out(sides, model, [k for k in range(len(proxies)) if k not in screens])
    if not tests:
        found = "Each proxy is needed to identify the classes, or decides who has another."
        return finding("not testable", found, "none can be spared", table=table)
    brief = f"from {change.digits(table['estimate'].min())} to {change.digits(table['estimate'].max())}"
    found = f"The estimates run {brief}."
    if warned:
        found += f" The refit gives a warning of its own without: {listed(warned)}. Distrust those refits."
    if screens:
        found += f" Kept, since they decide who has other proxies: {listed([proxies[k].name for k in screens])}."
    check = finding("ok", found, brief, float(table["adjusted"].min()), table)
    if not check.pvalue < LEVEL:
        return _agreed(change, check, tests.values())
    found += f" The estimate moves without: {listed(list(table.index[table['adjusted'] < LEVEL]))}."
    check = replace(check, status="problem", found=found)
    if fullest is not None:
        return _explained(change, check, fullest)
    failed = [k for k in tests if table["adjusted"].iloc[k] < LEVEL]
    k = max(failed, key=lambda k: change.standardised(tests[k].gap).max())
    rest, name = respecify.without(model.study, k, model.fit.law), proxies[k].name
    check = replace(check, brief=name)
    words = f"Examine {name}, and report the estimate without it too.", f"Leaving {name} out"
    if rest is None or rest.has_truth or rest.dependent or name in warned:
        return change.allowing(check, model.refit(rest), *words)
    return change.advised(check, Respecification(study=rest), change.values + tests[k].gap, *words)
