"""The checks of the law, in words: what was found, how far it moves the estimate, and the call that allows for it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.diagnostics import respecify as amend
from proxyci.diagnostics.change_in_estimate import ChangeInEstimate
from proxyci.diagnostics.check import Check, listed
from proxyci.diagnostics.stepwise import State, Step, repair
from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.checks.modification_indices import Scan
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_FAINT = 0.1
"""A check has little power if it cannot tell a correlation, or a difference in a rate, of this size from none."""
_BLIND = 0.25
"""Such a check is inconclusive if that could move the estimate by a standard error, or leaves this much open."""
_CAUSES = {"dependence": "the blocks", "arms": "errors by arm", "outcome": "a larger outcome model"}


@dataclass(frozen=True, eq=False)
class Respecified:
    """A changed study, and the estimates from it."""

    study: ClassStudy
    values: Array


def _augmented(change: ChangeInEstimate[ClassStudy], state: State | None) -> Respecified | None:
    try:
        return None if state is None else Respecified(state.study, change.again(state.study, state.fit))
    except (ProxyCIError, np.linalg.LinAlgError):
        return None


def advised(
    change: ChangeInEstimate[ClassStudy],
    check: Check,
    respecified: Respecified | None,
    advice: str,
    lead: str = "Allowing for it",
) -> Check:
    """Add the estimate from a changed study, and its call. If there is none, nothing here mends the fault."""
    if respecified is None:
        return change.outside(change.sized(check, None), "No model of these proxies mends this.")
    call = change.suited(amend.rewritten(change.call, change.study, respecified.study), respecified.study)
    return change.sized(replace(check, advice=advice, calls=(str(call),)), respecified.values, lead)


def allowing(change: ChangeInEstimate[ClassStudy], check: Check, state: State | None, advice: str, lead: str) -> Check:
    """Do as `advised` does, from a changed study and its law."""
    return advised(change, check, _augmented(change, state), advice, lead)


def _checked(kind: str, study: ClassStudy) -> str:
    if kind == "dependence":
        given = " and the random effect" if study.dependent else ""
        return f"Whether each pair of proxies is uncorrelated given the class{given} (Holm's adjustment over pairs)."
    if kind == "arms":
        return "Whether each proxy's law, class by class, is the same in every arm (Holm's adjustment)."
    return f"Whether the classes follow the outcome model {study.outcome.formula!r} (Holm's adjustment)."


def _passed(change: ChangeInEstimate[ClassStudy], kind: str, check: Check, scan: Scan) -> Check:
    """Say what size of fault the data leave open."""
    tests = [test for test in scan.tests if test.df]
    if kind == "outcome":
        return replace(check, found=f"No misfit was found{check.found}.", brief="no misfit found")
    bound = min(max((np.abs(test.fault) + test.blur).max() for test in tests), 1.0)
    what = "a correlation" if kind == "dependence" else "a difference"
    where = "between two proxies' errors" if kind == "dependence" else "in a proxy's rate or mean rank"
    found = f"None was found{check.found}. The data leave open {what} of up to {bound:.2f} {where}"
    brief, faint = f"leaves open {what} of {bound:.2f}", [test for test in tests if test.blur.max() > _FAINT]
    if change.influence is not None:
        reach = np.max([np.abs(test.move) + test.reach for test in tests], axis=0)
        found += f", which to first order would move {change.reach(reach)}"
        faint = faint if bound > _BLIND else [test for test in faint if (test.reach > change.errors).any()]
    if untested := len(scan.tests) - len(tests):
        found += f". There is no freedom for {untested} of the {len(scan.tests)} tests"
    if not faint:
        return replace(check, found=f"{found}.", brief=brief)
    advice = "Argue it from how the proxies are measured, or settle it with checked rows (validation=)."
    return replace(check, status="inconclusive", found=f"{found}.", brief=brief, advice=advice)


def _dependence(
    change: ChangeInEstimate[ClassStudy], check: Check, step: Step, respecified: Respecified | None
) -> Check:
    scan = step.seen.scans["dependence"]
    if step.guilty:
        names, verb = listed(step.guilty), "it is" if len(step.guilty) == 1 else "they are"
        found = f"Errors are shared by {names}. Once {verb} allowed for, no other pair stands out."
        found += f" A block of {step.rival} fits nearly as well." * bool(step.rival)
        check = replace(check, found=found, brief=f"{names}, or {step.rival}" if step.rival else names)
        return advised(change, check, respecified, "Join each such pair in a block.")
    first, second = scan.table["z"].idxmax()
    if len(step.seen.study.proxies) == 3:
        found = f"The proxies share errors, most clearly {first} and {second}, though three say little of which."
    else:
        found = (
            f"Errors are shared more widely than a block can mend. {len(scan.failed)} of {len(scan.tests)} pairs fail "
            f"the test, most clearly {first} and {second} (z = {scan.table['z'].max():.1f})."
        )
    advice, lead = "A shared random effect may help.", "A shared random effect"
    check = advised(change, replace(check, found=found, brief="shared, no sure cure"), respecified, advice, lead)
    if respecified is None:
        return check
    return change.outside(check, "It is no cure: it can fit well and still be far off, or find other classes.")


def _problem(
    change: ChangeInEstimate[ClassStudy], kind: str, check: Check, step: Step, respecified: Respecified | None
) -> Check:
    scan = step.seen.scans[kind]
    if kind == "dependence":
        return _dependence(change, check, step, respecified)
    names = step.guilty or scan.table.index[scan.failed].tolist()
    if kind == "arms":
        check = replace(check, found=f"Error rates differ by arm for {listed(names)}.", brief=listed(names, 2))
        return advised(change, check, respecified, "Let them differ, in measurement=.")
    check = replace(check, found=f"The data reject {listed(names)}.", brief="it misfits")
    caution = "Until it fits, do not report the likelihood method or the proxies' accuracies, which the misfit bends."
    if step.state is None:
        call = (
            change.call
            if "cov_type" in change.call.fitted
            else change.suited(change.call.fitting(cov_type="stacked"), change.study)
        )
        advice = f"Add splines or other covariates to outcome=, or rely on the treatment model, as here. {caution}"
        return change.sized(replace(check, advice=advice, calls=(str(call),)), None)
    rest = " Some misfit remains even so: try splines." * bool(step.state.scans[kind].failed)
    return advised(change, check, respecified, f"Enlarge the outcome model.{rest} {caution}")


def law_checks(change: ChangeInEstimate[ClassStudy], start: State) -> tuple[dict[str, Check], Check | None]:
    """Check for dependence, errors by arm and a wrong outcome model.

    Also gives the check whose call mends the most, unless that rests on a random effect, which may mend nothing.
    """
    (steps, last), checks, before, fullest = repair(start), {}, list[str](), None
    sizing = change
    for kind, step in steps.items():
        scan = step.seen.scans[kind]
        check = Check("problem", _checked(kind, start.study), "", pvalue=scan.pvalue, table=scan.table)
        respecified = _augmented(change, step.state)
        checks[kind] = check = _problem(sizing, kind, check, step, respecified)
        if respecified is not None and (
            step.state is last or any(other.seen is step.state for other in steps.values())
        ):
            before.append(_CAUSES[kind] if step.guilty or kind != "dependence" else "a random effect")
            sizing, fullest = replace(change, earlier=(respecified.values, " and ".join(before))), check
    if "dependence" in steps and not steps["dependence"].guilty:
        fullest = None
    for kind in ("dependence", *(() if start.study.treatment is None else ("arms", "outcome"))):
        if kind in steps:
            continue
        # A test that failed only on account of another fault is read where that is allowed for.
        blamed = bool(start.scans[kind].failed)
        scan, checked = (last if blamed else start).scans[kind], _checked(kind, start.study)
        if np.isnan(scan.pvalue):
            unassumed = kind == "arms" and not scan.tests
            found = (
                "Not assumed: measurement= lets every law differ by arm."
                if unassumed
                else "The model leaves no freedom to test this."
            )
            checks[kind] = Check(
                "not testable",
                checked,
                found,
                table=scan.table,
                brief="not assumed" if unassumed else "no freedom is left to test it",
            )
        else:
            given = f", given {' and '.join(before)}" if blamed and before else ""
            checks[kind] = _passed(
                change, kind, Check("ok", checked, given, pvalue=scan.pvalue, table=scan.table), scan
            )
    return {kind: checks[kind] for kind in _CAUSES if kind in checks}, fullest
