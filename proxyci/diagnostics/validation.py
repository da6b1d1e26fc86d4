"""What the verified rows show of the proxies' errors, and the warnings that a fit with outside truth gives unasked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from proxyci.core import wald
from proxyci.core.estimand import Estimate
from proxyci.core.options import collapse
from proxyci.core.variance import covariance, degrees_of_freedom
from proxyci.diagnostics.agreement import Hausman, SideEstimates
from proxyci.diagnostics.change_in_estimate import ChangeInEffect
from proxyci.diagnostics.check import LEVEL, Check, finding, listed
from proxyci.diagnostics.identification import hui_walter_notes, rank_scores
from proxyci.exceptions import AssumptionWarning, Note, ProxyCIError
from proxyci.laws.validated.verification import fit_verification, validation_of
from proxyci.methods import EFFICIENT, VALIDATED, Plan, estimate
from proxyci.numerics.arrays import Array, inverse_on_range, one_hot
from proxyci.study import ClassStudy, HiddenStudy, Proxy, project, whitener

_ALARM = 0.005
"""The level at which a fit warns unasked."""
_FEWEST = 8
_Test = tuple[str, str, float]
"""The kind of a test, what it was of, and its p-value."""


class _VerifiedRows:
    """The verified rows, each weighted by one over its probability of verification."""

    def __init__(self, study: ClassStudy, plan: Plan[Any]) -> None:
        sample, place = collapse(study, plan.parametric())
        model, verification = fit_verification(sample)
        merged = np.arange(sample.study.n)[place]
        kept, codes = verification.verified.copy(), model.predictors.codes(sample.study)
        # A screen that differs by arm would itself make the arms differ.
        for cell in model.structural_zeros:
            kept &= ~cell.holds(np.full(len(kept), cell.group or 0), codes)
        self.survey, self.screen, self.n = study.survey, model.describe_zeros(study), study.n
        self.rows, weights = np.flatnonzero(kept[merged]), study.survey.row_weights(study.n)
        self.study, self.inverse = sample.study.take(merged[self.rows]), verification.weight[merged[self.rows]]
        self.counts = np.ones(len(self.rows)) if self.survey.counts is None else self.survey.counts[self.rows]
        self.weights, self.total = self.inverse * weights[self.rows], weights.sum()
        self.outcome = validation_of(self.study).outcome

    def controls(self, *proxies: Proxy) -> Array:
        """Return the columns on which the proxies' errors are allowed to depend."""
        designs = [proxy.measurement for proxy in proxies if proxy.measurement is not None]
        return np.vstack([np.ones(self.study.n), *(project(whitener(design), design) for design in designs)])

    def pvalue(self, first: Array, second: Array, controls: Array, among: Array) -> float:
        """Test that two columns are uncorrelated given the controls, or return NaN if that cannot be told."""
        weights = self.weights * among
        gram = (controls * weights) @ controls.T
        dual = inverse_on_range(gram, max(1e-8, 1e-13 * gram[0, 0]))[0] @ controls
        a, b = ((line - (line * weights) @ controls.T @ dual) * among for line in (first * among, second * among))
        if self.counts @ among < _FEWEST or min(np.abs(a).max(), np.abs(b).max()) < 1e-6:
            return np.nan
        terms, product = np.zeros((1, self.n)), float(weights @ (a * b))
        terms[0, self.rows] = self.inverse * a * b
        # With rare errors either variance alone rejects too often: the sandwich, or that of independent columns.
        sandwich = covariance(terms - product / self.total, self.survey)[0, 0] * self.total**2
        plain = (weights**2 / self.counts @ a**2) * (weights @ b**2) / weights.sum()
        z = product / np.sqrt(max(sandwich, plain))
        return float(wald.two_sided(np.array(z), degrees_of_freedom(self.survey)))


def _bonferroni(pvalues: list[float]) -> float:
    found = [p for p in pvalues if not np.isnan(p)]
    return min(min(found) * len(found), 1.0) if found else np.nan


def _together(rows: _VerifiedRows, arms: Array) -> float:
    """Test whether the proxies, summed, read higher in one arm than in another given the outcome."""
    study, counts = rows.study, rows.counts
    classes, total = one_hot(rows.outcome.values, len(study.support.labels)), np.zeros(study.n)
    parts = [part for proxy in study.proxies if proxy.measurement is None for part in proxy.parts if part.directed]
    for part in parts:
        line, seen = rank_scores(part, counts)[0], classes * part.observed
        means = seen @ (line * counts) / np.maximum(seen @ counts, 1)
        errors = line - means @ seen
        total += np.sign(means[-1] - means[0]) * errors / (np.sqrt(errors**2 @ counts / max(counts.sum(), 1)) or 1.0)
    return _bonferroni([rows.pvalue(total, arm, classes, np.ones(study.n, dtype=bool)) for arm in arms if parts])


def _tests(rows: _VerifiedRows) -> Iterator[_Test]:
    """Test, class by class, for errors that differ by arm and for errors that two proxies share."""
    study = rows.study
    arms = study.grouping.indicators()[int(len(study.grouping) <= 2) :]
    yield "overall", "the proxies taken together", _together(rows, arms)
    parts = [(proxy, part, rank_scores(part, rows.counts)) for proxy in study.proxies for part in proxy.parts]
    for j, label in enumerate(study.support.labels):
        own = rows.outcome.values == j
        for proxy, part, lines in parts:
            given = rows.controls(proxy), own & part.observed
            tests = [rows.pvalue(line, arm, *given) for line in lines for arm in arms]
            yield "by arm", f"{part.name} where Y = {label}", _bonferroni(tests)
        # A screen on several proxies would itself make them dependent.
        for (one, first, these), (other, second, those) in combinations([] if rows.screen else parts, 2):
            if one is not other:
                given = rows.controls(one, other), own & first.observed & second.observed
                tests = [rows.pvalue(a, b, *given) for a in these for b in those]
                yield "shared", f"{first.name} and {second.name} where Y = {label}", _bonferroni(tests)


def _table(tests: list[_Test]) -> pd.DataFrame:
    """Tabulate the tests that could be made. Each kind has an equal share of the level."""
    table = pd.DataFrame(tests, columns=["test", "of", "pvalue"]).dropna()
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


def _impossible(study: HiddenStudy, found: Estimate) -> list[Note]:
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


def design_notes(study: ClassStudy, plan: Plan[Any], found: Estimate) -> list[Note]:
    """Warn where the data plainly break what lets the latent class law rest on few proxies, or on outside truth."""
    notes = hui_walter_notes(study) + (_impossible(study, found) if isinstance(study, HiddenStudy) else [])
    if study.validation is None:
        return notes
    rows = _VerifiedRows(study, plan)
    if rows.screen:
        text = f"No row with {rows.screen} was checked, so the checks do not identify the outcome there."
        if len(study.proxies) > 1 or study.accuracy:
            notes.append(Note(f"{text} The estimate assumes that the latent class model holds for such rows."))
        else:
            text += (
                " The estimate assumes that the errors are the same at every risk, and rests on how the risk varies."
            )
            notes.append(Note.warning(AssumptionWarning, text))
    table = _table(list(_tests(rows)))
    if faults := _sentences(table, _ALARM):
        text = (
            f"The checked rows show that this method's assumptions fail (p = {table['adjusted'].min():.2g}), so the "
            f"estimate may be biased. {faults} Use method='validated', which assumes nothing of the proxies."
        )
        notes.append(Note.warning(AssumptionWarning, text))
    return notes


def _against_proxies(sides: SideEstimates, validated: Estimate) -> list[_Test]:
    """Compare the validated estimate with the proxies' own, in the effects and in every arm's class shares."""
    try:
        alone = sides.by(EFFICIENT, "influence")
    except ProxyCIError:
        return []
    contrasts = {"the effect": sides.effect.contrast, "the risks": np.eye(alone.beta.size)}
    tests = {name: Hausman.between(alone, validated, own, sides.study.survey) for name, own in contrasts.items()}
    return [("alone", name, test.pvalue) for name, test in tests.items()]


def validation_check(effect: ChangeInEffect[HiddenStudy], sides: SideEstimates | None) -> Check:
    """Hold the proxies to the verified rows. ``sides`` are the estimates of the proxies alone, if they have any."""
    study, plan, validated = effect.study, effect.plan, effect.own
    if plan.method.takes_law or not (effect.parametric and plan.cov_type == "influence"):
        validated = estimate(study, plan.parametric().under(VALIDATED))
    tests = [] if sides is None else _against_proxies(sides, validated)
    if (table := _table([*tests, *_tests(_VerifiedRows(study, plan))])).empty:
        return finding("not testable", "The checked rows are too few, or their proxies do not vary.", "too few to test")
    pvalue, after = float(table["adjusted"].min()), effect.contrast @ validated.beta.ravel()
    if pvalue < LEVEL:
        check = finding("problem", _sentences(table, LEVEL), "they contradict the law", pvalue, table)
        if not plan.method.takes_law:
            return replace(check, advice="Nothing: the validated estimate allows for all this. Report no other.")
        check = effect.sized(check, after, "The validated method")
        return effect.needing_validation(check, "The law cannot be trusted.")
    check = finding("ok", f"None of {len(table)} tests shows it.", "they agree with the proxies", pvalue, table)
    if not plan.method.takes_law:
        return check
    variances = wald.standard_errors(effect.contrast, validated.covariance) ** 2 - effect.errors**2
    margin = 1.96 * np.sqrt(np.maximum(variances, 0.0))
    largest = effect.largest(np.abs(after - effect.values) + margin)
    check = replace(check, found=f"{check.found} They leave open a fault that would move {largest}.")
    return replace(check, status="inconclusive", brief=f"could move {largest}") if effect.matters(margin) else check
