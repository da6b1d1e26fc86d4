"""What the checked rows show of the proxies' errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from proxyci.core import wald
from proxyci.core.options import collapse
from proxyci.core.variance import covariance, degrees_of_freedom
from proxyci.diagnostics.change_in_estimate import ChangeInEstimate
from proxyci.diagnostics.check import LEVEL, Check, listed
from proxyci.diagnostics.hui_walter import hui_walter_notes
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.exceptions import AssumptionWarning, Note, ProxyCIError
from proxyci.laws.classes import LatentFit
from proxyci.laws.validated.verification import checks_of, fit_verification
from proxyci.methods import EFFICIENT, VALIDATED, Plan, estimate
from proxyci.numerics.arrays import inverse_on_range, one_hot
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, HiddenStudy, Proxy, Variable, project, whitener

_ALARM = 0.005
"""The level at which a fit warns unasked."""
_FEWEST = 8
Finding = tuple[str, str, float]
"""The kind of a test, what it was of, and its p-value."""


class _Rows:
    """The checked rows, each weighted to stand for the rows like it."""

    def __init__(self, study: HiddenStudy, plan: Plan[HiddenStudy]) -> None:
        sample, place = collapse(study, plan.parametric())
        checking, odds = fit_verification(sample)
        merged = np.arange(sample.study.n)[place]
        kept, codes = odds.checked.copy(), checking.layout.codes(sample.study)
        # A screen that differs by arm would itself make the arms differ.
        for cell in checking.screen:
            kept &= ~cell.holds(np.full(len(kept), cell.arm or 0), codes)
        self.survey, self.screen, self.n = study.survey, checking.screen_words(study), len(merged)
        self.rows = np.flatnonzero(kept[merged])
        self.study, self.inverse = sample.study.take(merged[self.rows]), odds.weight[merged[self.rows]]
        self.weights = self.inverse * (1.0 if self.survey.weights is None else self.survey.weights[self.rows])
        self.outcome = checks_of(self.study).outcome

    def controls(self, *proxies: Proxy) -> Array:
        """Return the columns on which the proxies' errors are allowed to depend."""
        designs = [proxy.measurement for proxy in proxies if proxy.measurement is not None]
        return np.vstack([np.ones(self.study.n), *(project(whitener(design), design) for design in designs)])

    def pvalue(self, first: Array, second: Array, controls: Array, among: Array) -> float:
        """Test that two columns are uncorrelated given the controls, or return NaN if that cannot be told."""
        weights = self.weights * among
        dual = inverse_on_range((controls * weights) @ controls.T, 1e-8)[0] @ controls
        a, b = ((line - (line * weights) @ controls.T @ dual) * among for line in (first * among, second * among))
        if among.sum() < _FEWEST or min(np.abs(a).max(), np.abs(b).max()) < 1e-6:
            return np.nan
        terms, scale = np.zeros((1, self.n)), self.n if self.survey.weights is None else self.survey.weights.sum()
        terms[0, self.rows] = self.inverse * a * b
        total = float(weights @ (a * b))
        # With rare errors either variance alone rejects too often: the sandwich, or that of independent columns.
        sandwich = covariance(terms - total / scale, self.survey)[0, 0] * scale**2
        plain = (weights**2 @ a**2) * (weights @ b**2) / weights.sum()
        return float(wald.two_sided(np.array(total / np.sqrt(max(sandwich, plain))), degrees_of_freedom(self.survey)))


def _lines(part: Variable) -> list[Array]:
    """Return a part's ranks, or the indicators of levels that have no order. Gaps are zero."""
    if part.directed:
        return [np.nan_to_num(pd.Series(part.numbers()).rank(pct=True).to_numpy())]
    return list(one_hot(part.values, len(part.levels or ()))[1:])


def _least(pvalues: list[float]) -> float:
    """Combine tests by Bonferroni's rule."""
    found = [p for p in pvalues if not np.isnan(p)]
    return min(min(found) * len(found), 1.0) if found else np.nan


def _together(rows: _Rows, arms: Array) -> float:
    """Test whether the proxies, summed, read higher in one arm than in another given the outcome."""
    study, outcome = rows.study, rows.outcome
    classes, total = one_hot(outcome.values, len(study.support.labels)), np.zeros(study.n)
    parts = [part for proxy in study.proxies if proxy.measurement is None for part in proxy.parts if part.directed]
    for part in parts:
        line, seen = _lines(part)[0], classes * part.observed
        means = seen @ line / np.maximum(seen.sum(axis=1), 1)
        errors = line - means @ seen
        total += np.sign(means[-1] - means[0]) * errors / (errors.std() or 1.0)
    return _least([rows.pvalue(total, arm, classes, np.ones(study.n, dtype=bool)) for arm in arms if parts])


def _findings(rows: _Rows) -> Iterator[Finding]:
    study = rows.study
    arms = one_hot(study.treatment.arm, len(study.treatment.levels))[int(len(study.treatment.levels) == 2) :]
    yield "overall", "the proxies taken together", _together(rows, arms)
    parts = [(proxy, part, _lines(part)) for proxy in study.proxies for part in proxy.parts]
    for j, label in enumerate(study.support.labels):
        own = rows.outcome.values == j
        for proxy, part, lines in parts:
            given = rows.controls(proxy), own & part.observed
            tests = [rows.pvalue(line, arm, *given) for line in lines for arm in arms]
            yield "by arm", f"{part.name} where Y = {label}", _least(tests)
        # A screen on several proxies would itself make them dependent.
        for (one, first, these), (other, second, those) in combinations([] if rows.screen else parts, 2):
            if one is not other:
                given = rows.controls(one, other), own & first.observed & second.observed
                tests = [rows.pvalue(a, b, *given) for a in these for b in those]
                yield "shared", f"{first.name} and {second.name} where Y = {label}", _least(tests)


def _table(findings: list[Finding]) -> pd.DataFrame:
    """Tabulate the tests that could be made. Each kind has an equal share of the level."""
    table = pd.DataFrame(findings, columns=["test", "of", "pvalue"]).dropna()
    tests = table.groupby("test")["pvalue"].transform("size") * table["test"].nunique()
    return table.assign(adjusted=np.minimum(table["pvalue"] * tests, 1.0)).set_index(["test", "of"])


def _sentences(table: pd.DataFrame, level: float) -> str:
    starts = {
        "alone": "They contradict what the proxies say alone of",
        "overall": "One arm reads higher, given the outcome, on",
        "by arm": "Errors differ by arm in",
        "shared": "Errors are shared between",
    }
    failed = table[table["adjusted"] < level].sort_values("adjusted").index
    names = {kind: [of for test, of in failed if test == kind] for kind in starts}
    return " ".join(f"{starts[kind]} {listed(found, 3)}." for kind, found in names.items() if found)


def _impossible(study: HiddenStudy, found: ArmEstimate) -> list[Note]:
    """Warn if a stated accuracy puts a class's share clearly under zero."""
    least = found.beta.ravel() - ndtri(_ALARM) * np.sqrt(found.covariance.diagonal().clip(0))
    if not study.accuracy or study.modifiers is not None or least.min() > -1e-9:
        return []
    text = (
        "The stated accuracy cannot hold in these data: a result is rarer than the test's errors alone would make it, "
        f"which gives a probability of {found.beta.ravel()[least.argmin()]:.3g}. Check accuracy=, and that its study's "
        "population is like this one."
    )
    return [Note.warning(AssumptionWarning, text)]


def design_notes(study: HiddenStudy, plan: Plan[HiddenStudy], found: ArmEstimate) -> list[Note]:
    """Warn where the data plainly break what lets the latent class law rest on few proxies, or on outside truth."""
    return [
        *hui_walter_notes(study),
        *_impossible(study, found),
        *([] if study.validation is None else _contradicted(study, plan)),
    ]


def _contradicted(study: HiddenStudy, plan: Plan[HiddenStudy]) -> list[Note]:
    rows, notes = _Rows(study, plan), []
    if rows.screen:
        text = f"No row with {rows.screen} was checked, so the checks do not identify the outcome there."
        if len(study.proxies) > 1 or study.accuracy:
            notes.append(Note(f"{text} The estimate assumes that the latent class model holds for such rows."))
        else:
            text += (
                " The estimate assumes that the errors are the same at every risk, and rests on how the risk varies."
            )
            notes.append(Note.warning(AssumptionWarning, text))
    table = _table(list(_findings(rows)))
    if found := _sentences(table, _ALARM):
        text = (
            f"The checked rows show that this method's assumptions fail (p = {table['adjusted'].min():.2g}), so the "
            f"estimate may be biased. {found} Use method='validated', which assumes nothing of the proxies."
        )
        notes.append(Note.warning(AssumptionWarning, text))
    return notes


def _against_proxies(study: HiddenStudy, plan: Plan[HiddenStudy], fit: LatentFit, effects: Array) -> list[Finding]:
    """Compare the validated estimate with the proxies' own, in the effects and in every arm's class shares."""
    plan = plan.parametric()
    try:
        checked: ArmEstimate = estimate(study, plan.under(VALIDATED))
        alone = estimate(study.without_truth(), plan.under(EFFICIENT), fit)
    except ProxyCIError:
        return []
    gap, findings = (checked.beta - alone.beta).ravel(), []
    spread = covariance(checked.influence - alone.influence, study.survey)
    for name, matrix in {"the effect": effects, "the risks": np.eye(len(gap))}.items():
        variance = matrix @ spread @ matrix.T
        inverse, flat = inverse_on_range(variance, 1e-9 * variance.diagonal().max() + 1e-300)
        if rank := len(matrix) - flat.shape[1]:
            findings.append(("alone", name, float(chdtrc(rank, matrix @ gap @ inverse @ matrix @ gap))))
    return findings


def validation_check(
    study: HiddenStudy,
    plan: Plan[HiddenStudy],
    fit: LatentFit | None,
    effects: Array,
    change: ChangeInEstimate[ClassStudy] | None,
) -> Check:
    """Hold the proxies to the checked rows.

    ``fit`` is that of the proxies alone, if they have one, and ``change`` is of an estimate that rests on their law.
    """
    checked = (
        "Whether the checked rows contradict what the proxies say alone, or show errors that differ by arm or are "
        "shared between proxies (Bonferroni's adjustment)."
    )
    findings = [] if fit is None else _against_proxies(study, plan, fit, effects)
    table = _table([*findings, *_findings(_Rows(study, plan))])
    if table.empty:
        found = "The checked rows are too few, or their proxies do not vary."
        return Check("not testable", checked, found, brief="too few to test")
    pvalue = float(table["adjusted"].min())
    check = Check(
        "ok",
        checked,
        f"None of {len(table)} tests shows it.",
        pvalue=pvalue,
        table=table,
        brief="they agree with the proxies",
    )
    if pvalue < LEVEL:
        check = replace(check, status="problem", found=_sentences(table, LEVEL), brief="they contradict the law")
    if change is None:
        advice = "Nothing: the validated estimate allows for all this. Report no other."
        return replace(check, advice=advice) if pvalue < LEVEL else check
    validated = estimate(study, plan.parametric().under(VALIDATED))
    after = effects @ validated.beta.ravel()
    if pvalue < LEVEL:
        return change.outside(change.sized(check, after, "The validated method"), "The law cannot be trusted.")
    blur = 1.96 * np.sqrt(np.maximum(wald.standard_errors(effects, validated.covariance) ** 2 - change.errors**2, 0.0))
    reach = change.reach(np.abs(after - change.values) + blur)
    check = replace(check, found=f"{check.found} They leave open a fault that would move {reach}.")
    return replace(check, status="inconclusive", brief=f"could move {reach}") if change.matters(blur) else check
