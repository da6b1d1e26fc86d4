"""The checks of a continuous outcome: of its law, and of whether the treatment shifts its proxies directly.

If the treatment acts on the proxies through the outcome alone, their own effects agree with each other (VanderWeele and
Vansteelandt's test of a structural factor, 2022, here with covariates), and with the effect in any verified rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.options import collapse
from proxyci.diagnostics import respecify
from proxyci.diagnostics.agreement import LARGE_CLASS, Hausman
from proxyci.diagnostics.call import Call
from proxyci.diagnostics.change_in_estimate import Change, ChangeInEffect, ChangeInEstimate
from proxyci.diagnostics.check import FAILURES, LEVEL, Check, finding, listed
from proxyci.diagnostics.respecify import Respecification
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.laws.classes import Settings
from proxyci.laws.trait import TraitFit, TraitLaw
from proxyci.laws.trait.fit import Specification, fit_quadrature, fit_trait
from proxyci.laws.trait.hidden import trait_law
from proxyci.laws.trait.invariance import MOST
from proxyci.laws.trait.misfit import ADDS_NOTHING
from proxyci.laws.trait.score_tests import error_tests, normality_test, score_tests, thinned_study
from proxyci.laws.trait.tables import Describer
from proxyci.methods import estimate, estimate_means
from proxyci.methods.trait import CHECKED, EFFICIENT, MAJORITY, POOLED
from proxyci.numerics.arrays import PILOT_ROWS, TYPICAL_ROWS, Array
from proxyci.study import ClassStudy, HiddenStudy, Sample

_ROWS, _CELLS = 30_000, 6_000_000
"""The most rows in which pairs are tested, and the most rows times pairs."""
_LOW_POWER = 0.15
"""A residual correlation that the check should be able to tell from none."""
_SLIGHT = 0.05
"""A misfit, in standard deviations of one row's score, that the spline's own approximation can leave."""


@dataclass(frozen=True, eq=False)
class TraitModel:
    """A study, the law that is fitted to it, and the settings of that fit."""

    study: ClassStudy
    fit: TraitFit
    settings: Settings

    def specification(self, most: float = np.inf) -> Specification:
        """Set the same fit again, in about ``most`` rows."""
        sample, bridged = Sample.of(thinned_study(self.study, most)), self.study.treatment is not None
        noninvariant = np.flatnonzero(self.fit.law.standardiser.noninvariant).tolist()
        spec = Specification(sample, settings=self.settings, noninvariant=noninvariant, refuse_misfit=False)
        return replace(spec, interactions=bridged, basis_expansion=bridged)


def _reliability(study: ClassStudy, law: TraitLaw) -> Array:
    likelihood = law.bind(Sample.of(study))
    unknown = np.average(likelihood.posterior(law.theta, 0.5)[1] ** 2, weights=likelihood.weights)
    return np.array([1 - unknown / Describer(law, likelihood).population(law.theta).variance])


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeInReliability(ChangeInEstimate[ClassStudy]):
    """The share of a trait's variance that its scores account for."""

    model: TraitModel

    @staticmethod
    def of(model: TraitModel, call: Call) -> ChangeInReliability:
        """Compute it, and the standard error (1 − ρ) √(2K / ((K − 1) n)) of van Zyl and others (2000)."""
        study, names = model.study, ["the scores' reliability"]
        values, count = _reliability(study, model.fit.law), max(len(study.measures), 2)
        errors = np.maximum(1 - values, 0.01) * np.sqrt(2 * count / (count - 1) / study.nobs)
        return ChangeInReliability(study=study, call=call, names=names, values=values, errors=errors, model=model)

    def _refitted(self, respecified: Respecification[ClassStudy]) -> Array:
        study = respecified.study
        spec = replace(replace(self.model, study=study).specification(), noninvariant=())
        return _reliability(study, fit_trait(spec, flexible=study.flexible)[0].law)


def strength_check(model: TraitModel) -> Check:
    """Report the proxies that the fit found to be unrelated to the rest."""
    if not (names := [model.study.proxies[k].name for k in model.fit.uncorrelated]):
        return finding("ok", "All are.", "all are related to the rest")
    said = [note.text.split(f"{ADDS_NOTHING}. ") for note in model.fit.notes if f"{ADDS_NOTHING}. " in note.text]
    found, advice = " ".join(f"{cause}{ADDS_NOTHING}." for cause, _ in said), " ".join(remedy for _, remedy in said)
    return finding("problem", found, f"{listed(names, 2)} {ADDS_NOTHING}", advice=advice)


def dependence_check(change: Change, model: TraitModel, *, bears: bool) -> Check:
    """Test each pair of columns in different blocks. If that ``bears`` on the estimate, try the clearest as one."""
    study, law, block = model.study, model.fit.law, model.study.proxy_of_part
    pairs, names = np.argwhere(block[:, None] < block), [part.name for part in study.measures]
    nothing = finding("not testable", "The model leaves no freedom to test this.", "it needs more proxies")
    if not len(pairs):
        return nothing
    some = thinned_study(study, max(min(_ROWS, _CELLS // len(pairs)), TYPICAL_ROWS))
    likelihood = law.bind(Sample.of(some))
    tests = score_tests(likelihood, law.theta, likelihood.products(law.theta, pairs))
    if not (made := [test for test in tests if test.df]):
        return nothing
    correlation, z, pvalues = np.array([(test.estimate, test.z, test.pvalue) for test in tests]).T
    pvalues, index = wald.holm(pvalues), [(names[i], names[j]) for i, j in pairs]
    columns = {"correlation": correlation, "z": z, "pvalue": pvalues}
    table = pd.DataFrame(columns, pd.MultiIndex.from_tuples(index, names=["first", "second"]))
    if (pvalue := float(np.nanmin(pvalues))) >= LEVEL:
        bound = min(max(test.bound for test in made), 1.0)
        found = f"No shared error was found. The data cannot rule out a residual correlation of up to {bound:.2f}."
        status = "inconclusive" if any(test.margin[0] > _LOW_POWER for test in made) else "ok"
        check = finding(status, found, f"cannot rule out a correlation of {bound:.2f}", pvalue, table)
        return check if status == "ok" else replace(check, advice="Argue it from how the proxies are measured.")
    # Shared errors are most often positive, and one such pair makes the rest look negative.
    aligned = np.nan_to_num(z * np.prod(np.sign(likelihood.loadings(law.theta))[pairs], axis=1))
    worst = int(aligned.argmax() if (pvalues[aligned > 0] < LEVEL).any() else np.abs(aligned).argmax())
    words = [" and ".join(pair) for pair in index]
    rivals = [words[i] for i in np.flatnonzero(np.abs(aligned / aligned[worst] - 1) < 0.03) if i != worst]
    found = (
        f"{(pvalues < LEVEL).sum()} of {len(made)} pairs fail the test, most clearly {words[worst]} (a "
        f"residual correlation of {correlation[worst]:.2f})."
    ) + f" The data cannot tell that from errors shared by {listed(rivals)}." * bool(rivals)
    check = finding("problem", found, ", or ".join([words[worst], *rivals[:1]]), pvalue, table)
    if not bears:
        found = f"{found} The mean is the anchor's own and does not rest on this, but tails and quantiles do."
        advice = "Before you report a tail, join the pair in a block, and check again."
        return replace(check, found=found, advice=advice, brief=f"{check.brief}; bears on tails")
    identified = len(study.proxies) > 3 or study.validation is not None
    joined = respecify.joined(study, *block[pairs[worst]]) if identified else None
    blocked = None if joined is None else Respecification(study=joined)
    return change.allowing(check, blocked, "Join the pair in a block, and check again.", "A block")


def shape_check(change: Change, model: TraitModel, *, bears: bool) -> Check:
    """Test the shapes in some thousands of rows, which show any misfit that matters. ``bears`` is said of the law."""
    study = model.study
    measured = any(proxy.family.continuous and len(proxy.parts) == 1 for proxy in study.proxies)
    if study.flexible and not measured:
        return finding("not testable", "The shape is estimated, not assumed.", "estimated, not assumed")
    spec = model.specification(PILOT_ROWS)
    pvalues, slight = {}, []
    if not study.flexible:
        fit, likelihood = fit_quadrature(spec, flexible=False)
        pvalues["an outcome that is not normal"] = normality_test(likelihood, fit.law.theta).pvalue
    if measured:
        fit, likelihood = fit_quadrature(spec, flexible=True)
        tests = error_tests(likelihood, fit.law.theta)
        pvalues |= {name: test.pvalue for name, test in tests.items()}
        slight = [name for name, test in tests.items() if abs(test.estimate) <= _SLIGHT]
    table = pd.DataFrame({"pvalue": wald.holm(np.array(list(pvalues.values())))}, list(pvalues))
    if not (failed := [name for name in table.index[table["pvalue"] < LEVEL] if name not in slight]):
        return finding("ok", "No misfit was found.", "no misfit found", table["pvalue"].min(), table)
    wrong_law = not study.flexible and failed[0] == table.index[0]
    advice, material = ["Let the shape be flexible."] * wrong_law, bears and study.censored
    if len(failed) > wrong_law:
        when = "Transform" if material else "Before you report a tail, transform"
        advice.append(f"{when} such a proxy (a log often serves), or bin it with families=.")
    rests = "A mean hardly rests on this, but tails, quantiles and scores do."
    if material:
        rests = "The values beyond a limit of detection are inferred from these shapes, so even a mean rests on them."
    if wrong_law and any(len(proxy.parts) > 1 and not proxy.family.continuous for proxy in study.proxies):
        rests = f"A misfit of a block's log-linear model looks the same. {rests}"
    brief = f"{listed(failed, 1)}; bears on {'censored values' if material else 'tails'}"
    check = finding("problem", f"The data show {listed(failed)}. {rests}", brief, table["pvalue"].min(), table)
    calls = (str(change.call.building(shape=None)),) * wrong_law
    return replace(check, advice=" ".join(advice), grave=material, calls=calls)


# Shifted proxies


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
        plain = replace(plain, propensity=effect.propensity)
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
    calls = (str(effect.call.under("majority")),) * serves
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
        found = f"They agree. The data cannot rule out that trusting the proxies moves {largest}."
        return finding("ok", found, f"may move {largest}", test.pvalue, table)
    found = f"They do not: the {method.name} method moves {effect.largest(np.abs(test.gap))}."
    check = finding("problem", found, "they contradict the proxies", test.pvalue, table)
    if plan.method is CHECKED:
        return replace(check, advice="Report the validated estimate, and no other method's.")
    check = effect.sized(check, effect.values - test.gap, "The validated method")
    return effect.needing_validation(check, "Some proxy is shifted.")
