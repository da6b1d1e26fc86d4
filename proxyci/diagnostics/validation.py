"""What the verified rows show of the proxies' errors, and the warnings that a fit with outside truth gives unasked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from proxyci.core import wald
from proxyci.core.estimand import Estimate
from proxyci.core.variance import centred_covariance, covariance, degrees_of_freedom
from proxyci.diagnostics.agreement import Hausman, SideEstimates
from proxyci.diagnostics.change_in_estimate import ChangeInEffect
from proxyci.diagnostics.check import LEVEL, Check, finding, listed
from proxyci.diagnostics.identification import hui_walter_notes, rank_scores
from proxyci.exceptions import AssumptionWarning, Note, ProxyCIError
from proxyci.laws.classes import LatentFit
from proxyci.laws.validated.unverified import rests_on_classes
from proxyci.laws.validated.verification import VerificationModel, fit_verification, validation_of
from proxyci.methods import EFFICIENT, VALIDATED, estimate
from proxyci.numerics.arrays import Array, inverse_on_range, one_hot
from proxyci.study import ClassStudy, HiddenStudy, Proxy, Sample, project, whitener

_ALARM = 0.005
"""The level at which a fit warns unasked."""
_FEWEST = 8
_INSTEAD = "The accuracy() of a validated fit comes from the checked rows alone."
_Test = tuple[str, str, float]
"""The kind of a test, what it was of, and its p-value."""


class _VerifiedSample:
    """The verified rows, each weighted by one over its probability of verification."""

    def __init__(self, study: ClassStudy) -> None:
        sample, place = Sample.of(study).collapsed()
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


def _together(rows: _VerifiedSample, arms: Array) -> float:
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


def _tests(rows: _VerifiedSample) -> Iterator[_Test]:
    """Test, class by class, for differential errors and for errors that two proxies share."""
    study = rows.study
    hidden, by_arm = study.scale.name, study.treatment is not None
    if by_arm:
        variables = {"": study.grouping.indicators()[int(len(study.grouping) == 2) :]}
        yield "overall", "the proxies taken together", _together(rows, variables[""])
    else:
        variables = {f" with {name}": lines for name, lines in study.differential().items()}
        yield from (("shifted", name.strip(), _together(rows, lines)) for name, lines in variables.items())
    parts = [(proxy, part, rank_scores(part, rows.counts)) for proxy in study.proxies for part in proxy.parts]
    for j, label in enumerate(study.support.labels):
        own = rows.outcome.values == j
        for proxy, part, lines in parts:
            given = rows.controls(proxy), own & part.observed
            for name, columns in variables.items():
                tests = [rows.pvalue(line, column, *given) for line in lines for column in columns]
                of = f"{part.name}{name} where {hidden} = {label}"
                yield "by arm" if by_arm else "differential", of, _bonferroni(tests)
        # A screen on several proxies would itself make them dependent.
        for (one, first, these), (other, second, those) in combinations([] if rows.screen else parts, 2):
            if one is not other and not (one.random_effect and other.random_effect):
                given = rows.controls(one, other), own & first.observed & second.observed
                tests = [rows.pvalue(a, b, *given) for a in these for b in those]
                yield "shared", f"{first.name} and {second.name} where {hidden} = {label}", _bonferroni(tests)


def _calibration(rows: _VerifiedSample, fit: LatentFit) -> Iterator[_Test]:
    """Test the law's class probabilities against the verified outcomes: overall, by their size, and along each proxy.

    These are given all that decides who is verified, so the tests hold under any screen, and need no weights for it.
    """
    study, law, weights = rows.study, replace(fit.law, penalty=0.0), rows.weights / rows.inverse
    if rows.counts.sum() < _FEWEST:
        return
    posterior, terms = law.bind(study).posterior(law.theta)[0], np.zeros((1, rows.n))
    scores = {f"along {part.name}": rank_scores(part, rows.counts) for part in study.measures}

    def pvalue(j: int, line: Array) -> float:
        terms[0, rows.rows] = line * ((rows.outcome.values == j) - posterior[j])
        # As in a score test, the variance is at least the law's own. The law was fitted to these rows, which errs safe.
        plain = (weights * line) ** 2 / rows.counts @ (posterior[j] * (1 - posterior[j]))
        variance = max(centred_covariance(terms, rows.survey)[0, 0] * rows.total**2, plain)
        z = weights @ terms[0, rows.rows] / np.sqrt(variance) if variance > 1e-12 else np.nan
        return float(wald.two_sided(np.array(z), degrees_of_freedom(rows.survey)))

    for j in range(len(posterior) == 2, len(posterior)):
        name = f"{study.scale.name} = {study.support.labels[j]}"
        yield "predicted", f"{name} overall", pvalue(j, np.ones(study.n))
        for words, lines in ({"where it is surest": posterior[j : j + 1]} | scores).items():
            centred = lines - (lines @ weights / weights.sum())[:, None]
            yield "predicted", f"{name} {words}", _bonferroni([pvalue(j, line) for line in centred])


def _table(tests: list[_Test]) -> pd.DataFrame:
    """Tabulate the tests that could be made. Each kind has an equal share of the level."""
    table = pd.DataFrame(tests, columns=["test", "of", "pvalue"]).dropna()
    tests = table.groupby("test")["pvalue"].transform("size") * table["test"].nunique()
    return table.assign(adjusted=np.minimum(table["pvalue"] * tests, 1.0)).set_index(["test", "of"])


def _sentences(table: pd.DataFrame, level: float) -> str:
    starts = {
        "alone": "They contradict what the proxies say alone of",
        "predicted": "The latent class model mispredicts",
        "overall": "One arm reads higher, given the outcome, on",
        "by arm": "Errors differ by arm in",
        "shifted": "Within the classes, the proxies taken together vary",
        "differential": "Errors vary in",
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


def design_notes(study: ClassStudy, found: Estimate) -> list[Note]:
    """Warn where the data plainly break what lets the latent class law rest on few proxies, or on outside truth."""
    notes = hui_walter_notes(study) + (_impossible(study, found) if isinstance(study, HiddenStudy) else [])
    if study.validation is None:
        return notes
    rows = _VerifiedSample(study)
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


def _against_law(study: ClassStudy, fit: LatentFit) -> pd.DataFrame:
    rows = _VerifiedSample(study)
    return _table([*_calibration(rows, fit), *_tests(rows)])


def contradiction_notes(study: ClassStudy, fit: LatentFit) -> list[Note]:
    """Warn where any verified rows plainly contradict a latent class model."""
    if study.validation is None or not (faults := _sentences(table := _against_law(study, fit), _ALARM)):
        return []
    text = (
        f"The checked rows contradict the latent class model (p = {table['adjusted'].min():.2g}), so do not report its "
        f"accuracies, shares or predictions. {faults} {_INSTEAD}"
    )
    return [Note.warning(AssumptionWarning, text)]


def leans_on_classes(study: ClassStudy) -> bool:
    """Tell whether a validated estimate takes the outcome of some rows from the latent class model."""
    return study.trait is None and rests_on_classes(study, VerificationModel.of(Sample.of(study)))


def _finding(table: pd.DataFrame) -> Check:
    if table.empty:
        return finding("not testable", "The checked rows are too few, or their proxies do not vary.", "too few to test")
    if (pvalue := float(table["adjusted"].min())) < LEVEL:
        return finding("problem", _sentences(table, LEVEL), "they contradict the law", pvalue, table)
    return finding("ok", f"None of {len(table)} tests shows it.", "they agree with the proxies", pvalue, table)


def law_check(study: ClassStudy, fit: LatentFit) -> Check:
    """Hold a latent class model itself to the verified rows."""
    check = _finding(_against_law(study, fit))
    return replace(check, advice=_INSTEAD, grave=True) if check.status == "problem" else check


def _against_proxies(sides: SideEstimates, validated: Estimate) -> list[_Test]:
    """Compare the validated estimate with the proxies' own, in the effects and in every arm's class shares."""
    try:
        alone = sides.by(EFFICIENT, "influence")
    except ProxyCIError:
        return []
    contrasts = {"the estimates": sides.effect.contrast}
    if sides.effect.plan.equation is None:
        contrasts = {"the effect": sides.effect.contrast, "the risks": np.eye(alone.beta.size)}
    tests = {name: Hausman.between(alone, validated, own, sides.study.survey) for name, own in contrasts.items()}
    return [("alone", name, test.pvalue) for name, test in tests.items()]


def _in_screened_study(effect: ChangeInEffect[HiddenStudy], rows: _VerifiedSample, check: Check) -> Check:
    """Finish the check where every method takes some rows from the law, so that no estimate can size a fault."""
    if check.status == "problem":
        return effect.needing_validation(effect.sized(check, None), "The estimate leans on that model.")
    found = f"{check.found} But they say nothing of the rows with {rows.screen}, where the estimate leans on the law."
    advice = "Check some of those rows."
    return replace(
        check, status="inconclusive", found=found, brief="some kinds of row were never checked", advice=advice
    )


def validation_check(effect: ChangeInEffect[HiddenStudy], sides: SideEstimates | None) -> Check:
    """Hold the proxies to the verified rows. ``sides`` are the estimates of the proxies alone, if they have any."""
    study, plan, validated = effect.study, effect.plan, effect.own
    if plan.method.takes_law or not (effect.parametric and plan.cov_type == "influence"):
        validated = estimate(study, plan.parametric().under(VALIDATED))
    rows, tests = _VerifiedSample(study), [] if sides is None else _against_proxies(sides, validated)
    if rows.screen and effect.fit is not None:
        return _in_screened_study(
            effect, rows, _finding(_table([*tests, *_calibration(rows, effect.fit), *_tests(rows)]))
        )
    check, after = _finding(_table([*tests, *_tests(rows)])), effect.contrast @ validated.beta.ravel()
    if check.status == "problem":
        if not plan.method.takes_law:
            return replace(check, advice="Nothing: the validated estimate allows for all this. Report no other.")
        return effect.needing_validation(
            effect.sized(check, after, "The validated method"), "The law cannot be trusted."
        )
    if check.status != "ok" or not plan.method.takes_law:
        return check
    variances = wald.standard_errors(effect.contrast, validated.covariance) ** 2 - effect.errors**2
    margin = 1.96 * np.sqrt(np.maximum(variances, 0.0))
    largest = effect.largest(np.abs(after - effect.values) + margin)
    check = replace(check, found=f"{check.found} They cannot rule out a fault that would move {largest}.")
    return replace(check, status="inconclusive", brief=f"could move {largest}") if effect.matters(margin) else check
