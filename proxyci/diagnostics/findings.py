"""The score tests of a latent class law, in words: what was found, how far it moves the estimate, and what to do."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxyci.diagnostics.change_in_estimate import MATERIAL, Baseline, Change
from proxyci.diagnostics.check import SCREENED, Check, finding, listed
from proxyci.diagnostics.respecify import Respecification
from proxyci.diagnostics.stepwise import Candidate, Modification, clearest_pair, modify_stepwise
from proxyci.laws.classes.checks.modification_indices import Indices
from proxyci.methods import prior_keyword
from proxyci.numerics.arrays import Array
from proxyci.study import EquationStudy, Study

_LOW_POWER = 0.1
"""A check has little power if it cannot tell a correlation, or a difference in a rate, of this size from none."""
_UNINFORMATIVE = 0.25
"""Such a check is inconclusive if that could move the estimate by a standard error, or leaves this much open."""
_REMEDIES = {"dependence": "the blocks", "arms": "errors {along}", "outcome": "a larger {model}"}


class Findings(NamedTuple):
    """``fullest`` is the check whose call allows for the most, unless that is a random effect, which may not help."""

    checks: dict[str, Check]
    fullest: Check | None


def along(study: Study) -> str:
    """Say along what the proxies' errors are tested."""
    names = list(study.differential())
    return "by arm" if study.treatment else f"with {names[0] if len(names) == 1 else 'the observed variables'}"


def _prior_model(study: Study) -> str:
    """Name the model of the classes given the covariates."""
    return f"working model of {study.hidden}" if isinstance(study, EquationStudy) else "outcome model"


def _tested(status: str, kind: str, indices: Indices, found: str, brief: str) -> Check:
    table = indices.correlations() if kind == "dependence" else indices.table()
    return finding(status, found, brief, indices.pvalue, table)


def _passed(change: Change, kind: str, model: Candidate, given: str) -> Check:
    """Say what size of fault the data leave open."""
    indices = model.indices[kind]
    if kind == "arms" and not indices.tests:
        found = f"Not assumed: measurement= lets every law differ {along(model.study)}."
        return _tested("not testable", kind, indices, found, "allowed for in the model")
    if np.isnan(indices.pvalue):
        found = "The model leaves no freedom to test this."
        return _tested("not testable", kind, indices, found, "no freedom is left to test it")
    if kind == "outcome":
        return _tested("ok", kind, indices, f"No misfit was found{given}.", "no misfit found")
    tests = [test for test in indices.tests if test.df]
    bound, weak = min(max(test.bound for test in tests), 1.0), [t for t in tests if t.margin.max() > _LOW_POWER]
    fault, what, where = (
        ("shared error", "a correlation", "between two proxies' errors")
        if kind == "dependence"
        else ("difference", "a difference", "in a proxy's rate or mean rank")
    )
    found = f"No {fault} was found{given}. The data cannot rule out {what} of up to {bound:.2f} {where}"
    if model.influence is not None:
        shifts = np.max([np.abs(test.shift) + test.shift_margin for test in tests], axis=0)
        found += f", which would move {change.largest(shifts, rough=True)}"
        weak = weak if bound > _UNINFORMATIVE else [test for test in weak if (test.shift_margin > change.errors).any()]
    if untested := len(indices.tests) - len(tests):
        found += f". There is no freedom for {untested} of the {len(indices.tests)} tests"
    check = _tested("ok", kind, indices, f"{found}.", f"cannot rule out {what} of {bound:.2f}")
    rows = "checked rows (validation=)" if model.study.validation is None else "more checked rows"
    advice = f"Argue it from how the proxies are measured, or settle it with {rows}."
    return replace(check, status="inconclusive", advice=advice) if weak else check


def _dependence(change: Change, step: Modification, after: Array | None, baseline: Baseline | None) -> Check:
    indices = step.before.indices["dependence"]
    if step.freed:
        names, verb = listed(step.freed), "it is" if len(step.freed) == 1 else "they are"
        found = f"Errors are shared by {names}. Once {verb} allowed for, no other pair stands out."
        found += f" A block of {step.rival} fits nearly as well." * bool(step.rival)
        check = _tested("problem", "dependence", indices, found, f"{names}, or {step.rival}" if step.rival else names)
        return change.advised(check, step.after, after, "Join each such pair in a block.", baseline=baseline)
    first, second = clearest_pair(step.before)
    if len(step.before.study.proxies) == 3:
        found = f"The proxies share errors, most clearly {first} and {second}, though three say little of which."
    else:
        found = (
            f"Errors are shared more widely than a block can mend. {len(indices.failed)} of {len(indices.tests)} pairs "
            f"fail the test, most clearly {first} and {second} (z = {np.nanmax(indices.z):.1f})."
        )
    check = _tested("problem", "dependence", indices, found, "shared, no sure cure")
    advice, lead = "A shared random effect may help.", "A shared random effect"
    check = change.advised(check, step.after, after, advice, lead, baseline)
    caution = "It is no cure: it can fit well and still be far off, or find other classes."
    return check if after is None else change.needing_validation(check, caution)


def _differential(change: Change, step: Modification, after: Array | None, baseline: Baseline | None) -> Check:
    indices = step.before.indices["arms"]
    names = step.freed or indices.labels[indices.failed].tolist()
    check = _tested(
        "problem", "arms", indices, f"Error rates differ {along(change.study)} for {listed(names)}.", listed(names, 2)
    )
    return change.advised(check, step.after, after, "Let them differ, in measurement=.", baseline=baseline)


def _outcome(change: Change, step: Modification, after: Array | None, baseline: Baseline | None) -> Check:
    indices = step.before.indices["outcome"]
    found = f"The data reject {listed(indices.labels[indices.failed].tolist())}."
    check = _tested("problem", "outcome", indices, found, "it misfits")
    caution = "Until it fits, do not report the likelihood method or the proxies' accuracies, which the misfit biases."
    model, keyword = _prior_model(change.study), prior_keyword(change.study)
    if step.after is None:
        stacked = Respecification(study=change.study, options={"cov_type": "stacked"})
        call = str(change.call if "cov_type" in change.call.fitted else change.call_for(stacked))
        instead = ", or rely on the treatment model, as here" * (change.study.treatment is not None)
        advice = f"Add splines or other covariates to {keyword}={instead}. {caution}"
        return change.sized(replace(check, advice=advice, calls=(call,)), None)
    rest = " Some misfit remains even so: try splines." * bool(step.after.indices["outcome"].failed)
    return change.advised(check, step.after, after, f"Enlarge the {model}.{rest} {caution}", baseline=baseline)


_PROBLEMS = {"dependence": _dependence, "arms": _differential, "outcome": _outcome}


def law_findings(change: Change, start: Candidate) -> Findings:
    """Modify the model stepwise, and describe each step. Its move is measured from the step before."""
    (steps, last), checks, remedies = modify_stepwise(start), {}, list[str]()
    baseline = fullest = None
    for kind, step in steps.items():
        after = change.after(step.after)
        checks[kind] = _PROBLEMS[kind](change, step, after, baseline)
        kept = step.after is last or any(other.before is step.after for other in steps.values())
        if after is not None and kept:
            remedy = _REMEDIES[kind].format(along=along(change.study), model=_prior_model(change.study))
            remedies.append(remedy if step.freed or kind != "dependence" else "a random effect")
            baseline, fullest = (after, " and ".join(remedies)), checks[kind]
    if "dependence" in steps and not steps["dependence"].freed:
        fullest = None
    for kind in _PROBLEMS.keys() - steps.keys():
        # A test that failed only on account of another fault is read where that is allowed for.
        explained = bool(start.indices[kind].failed)
        given = f", given {baseline[1]}" if explained and baseline else ""
        checks[kind] = _passed(change, kind, last if explained else start, given)
    return Findings(checks, fullest)


def screened_findings(change: Change, model: Candidate) -> Findings:
    """Report the tests as they stand, with no refit. One fault may then show in several."""
    checks = {}
    for kind, indices in model.indices.items():
        if not indices.failed:
            checks[kind] = _passed(change, kind, model, "")
            continue
        label, grave = indices.labels[indices.failed[0]], False
        brief = {"dependence": " and ".join(label), "arms": label, "outcome": "it misfits"}[kind]
        # The outcome model's test names no larger model, so it has no move to give.
        if model.influence is not None and kind != "outcome":
            shifts = np.max([np.abs(indices.tests[i].shift) for i in indices.failed], axis=0)
            brief += f"; moves {change.largest(shifts, rough=True)}"
            grave = bool(change.standardised(shifts).max() >= MATERIAL)
        checks[kind] = replace(_tested("problem", kind, indices, brief, brief), advice=SCREENED, grave=grave)
    problems = [check for check in checks.values() if check.status == "problem"]
    return Findings(checks, max(problems, key=lambda check: check.grave, default=None))
