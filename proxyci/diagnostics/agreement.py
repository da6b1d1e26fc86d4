"""Hausman's test, and by it whether another method, and other sets of proxies, give the same answer."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.estimand import Estimate, Solution, Stack
from proxyci.core.estimator import estimate_on
from proxyci.core.law import Loadings, Response
from proxyci.core.variance import covariance
from proxyci.design.identification import check_enough
from proxyci.diagnostics import respecify
from proxyci.diagnostics.change_in_estimate import MATERIAL, Change, ChangeInEffect
from proxyci.diagnostics.check import LEVEL, Check, finding, listed
from proxyci.diagnostics.findings import along
from proxyci.diagnostics.respecify import Respecification
from proxyci.diagnostics.stepwise import FEW, Candidate
from proxyci.estimands.arm_means.equation import ArmNuisances, ArmSolution
from proxyci.estimands.arm_means.estimand import ArmEstimate, ArmMeans
from proxyci.exceptions import Note, ProxyCIError
from proxyci.laws.classes import LatentFit
from proxyci.laws.classes.checks.modification_indices import differential_pairs
from proxyci.laws.classes.prediction import class_means
from proxyci.laws.classes.search import climb
from proxyci.methods import EFFICIENT, POOLED, Method, Plan, estimate, prepare, prior_keyword
from proxyci.numerics.arrays import Array, normalise
from proxyci.study import Anchor, ClassStudy, EffectStudy, HiddenStudy, Sample, Survey

_LEAST_ERROR = 0.25
"""The standard error of two side estimates' difference is taken to be at least this share of the first one's own.

Where two estimators nearly coincide, their difference is ruled by terms that no sandwich has.
"""
LARGE_CLASS = 10_000
"""From this effective size of the smallest class, a study is large."""
_REFITTED = 2
"""Among many proxies, only this many are worth a refit: those that a one-step estimate finds to matter most."""
_SUGGESTIVE = 0.05


def is_large(study: ClassStudy, fit: LatentFit) -> bool:
    """Tell whether the smallest class is so large that terms of second order are negligible."""
    return bool(Sample.of(study).size * fit.shares.min() >= LARGE_CLASS)


@dataclass(frozen=True, eq=False)
class Hausman:
    """The (m,) differences between two estimates of the same things, and the test that they are zero.

    Attributes
    ----------
    covariance : (m, m) array
    df : float
        The design's degrees of freedom.
    floor : (m, m) array or None
        A least covariance. The statistic is the smaller of the two that they give.
    """

    gap: Array
    covariance: Array
    df: float
    floor: Array | None = None

    @staticmethod
    def between(base: Estimate, other: Estimate, contrast: Array, survey: Survey) -> Hausman:
        """Compare ``contrast @ β`` by the influence values, so that neither estimate need be efficient."""
        influence = contrast @ other.influence - contrast @ base.influence
        return Hausman(contrast @ (other.beta - base.beta).ravel(), covariance(influence, survey), base.df)

    @property
    def errors(self) -> Array:
        """The differences' standard errors."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def bound(self) -> Array:
        """The largest differences within the 95% intervals."""
        return np.abs(self.gap) + 1.96 * self.errors

    @property
    def pvalue(self) -> float:
        """That of Wald's statistic, or NaN if nothing can be tested."""
        spreads = [self.covariance] if self.floor is None else [self.covariance, self.floor]
        return wald.joint_pvalue(*min(wald.quadratic_form(self.gap, spread) for spread in spreads), self.df)


def _compared(base: Estimate, other: Estimate, contrast: Array, survey: Survey) -> Hausman:
    floor = _LEAST_ERROR**2 * contrast @ base.covariance @ contrast.T
    return replace(Hausman.between(base, other, contrast, survey), floor=floor)


class _KnownMeans(ArmSolution):
    """A solution that takes m as known. It cancels from the difference of two estimates, and so does its error."""

    def loadings(self) -> Loadings:
        return replace(super().loadings(), means=None)


class _ForDifferences(ArmMeans):
    """The arms' means in a large study, with no warnings and no small-sample correction."""

    def solve(self, sample: Sample[EffectStudy], nuisances: ArmNuisances, response: Response | None) -> Solution:
        return _KnownMeans(sample, nuisances, response, self.options)

    def notes(self, stack: Stack[EffectStudy, ArmNuisances]) -> list[Note]:
        return []

    def finish(self, stack: Stack[EffectStudy, ArmNuisances], estimate: Estimate) -> ArmEstimate:
        return ArmEstimate(**vars(estimate), propensity=np.asarray(self.options.propensity))


@dataclass(frozen=True, eq=False)
class SideEstimates:
    """Estimates of an effect from the proxies alone, whose law is ``fit``, with no learners or folds.

    In a small study each has the whole stacked sandwich. In a large one each has only the terms that a difference
    keeps to first order: none for a robust method, and that of the law through ω for another. Every row is used.
    """

    effect: ChangeInEffect[ClassStudy]
    fit: LatentFit
    _made: dict[tuple[str, str], Estimate] = field(default_factory=dict)

    @cached_property
    def study(self) -> ClassStudy:
        """The study of the proxies alone."""
        return self.effect.study.without_truth()

    @cached_property
    def _large(self) -> bool:
        return is_large(self.study, self.fit)

    def _plan(self, method: Method[ClassStudy]) -> Plan[ClassStudy]:
        plan, study = self.effect.plan.under(method).parametric(), self.study
        if self._large and method.has_omega:
            # An augmented bridge has the law's term anyway, and stacking would add that of the missingness model.
            augmented = study.dependent or not all(part.observed.all() for part in study.measures)
            stacked = not method.robust and not augmented
            plan = replace(plan, propensity=self.effect.propensity)
        else:  # among many proxies, the law's term is dear, and that of a robust method is negligible
            stacked = not method.robust or len(study.proxies) <= FEW + 1
        return replace(plan, cov_type="stacked" if stacked and plan.settings.procedure == "joint" else "influence")

    def _estimate(self, study: ClassStudy, plan: Plan[ClassStudy], fit: LatentFit) -> Estimate:
        if not (self._large and plan.method.has_omega and plan.equation is None):
            return estimate(study, plan, fit)
        sample, place, law = prepare(cast(HiddenStudy, study), cast("Plan[HiddenStudy]", plan), fit)
        return estimate_on(sample, place, _ForDifferences.of(sample, plan), law, plan)

    def by(self, method: Method[ClassStudy], cov_type: str | None = None) -> Estimate:
        """Return the estimate from all the proxies. It is made once, and not at all if it is the user's own."""
        plan, effect = self._plan(method), self.effect
        plan = replace(plan, cov_type=cov_type or plan.cov_type)
        same = method is effect.plan.method and plan.cov_type == effect.plan.cov_type == "influence"
        if same and effect.parametric and effect.plan.omega is None and not effect.study.has_truth:
            return effect.own
        if (key := (method.name, plan.cov_type)) not in self._made:
            self._made[key] = self._estimate(self.study, plan, self.fit)
        return self._made[key]

    def without(self, k: int, method: Method[ClassStudy], refit: bool) -> Estimate:
        """Estimate again without proxy k. The classes keep their labels, since that may be the ``order_by`` proxy.

        Without a ``refit``, the other proxies keep the laws that were fitted with it.
        """
        study, law, plan = self.study, self.fit.law, self._plan(method)
        block = law.bind(study.take(slice(0, 1))).blocks[k]
        study = replace(study, proxies=study.proxies[:k] + study.proxies[k + 1 :], anchor=Anchor())
        check_enough(study)
        if sum(proxy.random_effect for proxy in study.proxies) == 1:
            raise ProxyCIError("One proxy cannot share an effect.")
        codings, signs = law.codings[:k] + law.codings[k + 1 :], law.signs[:k] + law.signs[k + 1 :]
        law = replace(law, codings=codings, signs=signs, theta=np.delete(law.theta, block, axis=1))
        if refit:
            cells = law.bind(study, study.survey.row_weights(study.n)).merged()[0]
            law = replace(law, theta=climb(cells, cells.off_boundary(law.theta), tol=1e-7).theta)
        plan = replace(plan, bases=plan.bases[:k] + plan.bases[k + 1 :], projected=plan.projected and refit)
        return self._estimate(study, plan, replace(self.fit, law=law, procedure="joint"))

    def one_step_without(self, proxies: Sequence[int]) -> tuple[Array, Array]:
        """Ignore each of some proxies in turn, with no refit. Gives the first effect's moves, and how clear each is."""
        study, law, contrast = self.study, self.fit.law, self.effect.contrast
        likelihood, means = law.bind(study), class_means(study, law)
        densities = [family.log_density(family.state(own))[0] for family, own in likelihood.split(law.theta)]
        total = likelihood.logits(law.theta) + sum(densities)
        base, moves, sizes = self.effect.one_step(study, means, normalise(total)[0]), [], []
        for k in proxies:
            other = self.effect.one_step(study, means, normalise(total - densities[k])[0])
            gaps = contrast @ (other.beta - base.beta).ravel()
            variances = covariance(contrast @ (other.influence - base.influence), Survey(counts=study.survey.counts))
            moves.append(gaps[0])
            sizes.append(np.abs(gaps / np.sqrt(np.maximum(variances.diagonal(), 1e-300))).max())
        return np.array(moves), np.array(sizes)

    def compare(self, base: Estimate, other: Estimate) -> Hausman:
        """Test whether two of them agree."""
        return _compared(base, other, self.effect.contrast, self.study.survey)

    def first_effect(self, found: Estimate) -> tuple[float, float]:
        """Return the first effect of one of them, and its standard error."""
        line = self.effect.contrast[:1]
        return float(line[0] @ found.beta.ravel()), float(wald.standard_errors(line, found.covariance)[0])


# The checks


def _agreed(change: Change, check: Check, tests: Collection[Hausman]) -> Check:
    """Say how large a disagreement the data leave open."""
    if check.pvalue < _SUGGESTIVE and any(change.standardised(test.gap).max() > 1 for test in tests):
        found = f"{check.found} The gap is large, but it could be chance."
        return replace(check, status="inconclusive", found=found, brief=f"{check.brief}; p = {check.pvalue:.2f}")
    largest = change.largest(np.max([test.bound for test in tests], axis=0))
    found = f"{check.found} They agree within sampling error, which cannot rule out a move of {largest}."
    if any(change.matters(1.96 * test.errors) for test in tests):
        return replace(check, status="inconclusive", found=found, brief=f"could move {largest}")
    return replace(check, found=found)


def _explained(change: Change, check: Check, fullest: Check) -> Check:
    """Put a disagreement down to the faults that other checks found."""
    found = f"{check.found} Allowing for the other checks' findings gives about {change.digits(fullest.estimate)}."
    advice = "Nothing more than those checks advise."
    return replace(check, found=found, advice=advice, estimate=fullest.estimate, grave=fullest.grave)


def pooled_check(sides: SideEstimates, model: Candidate, fullest: Check | None) -> Check:
    """Test the efficient against the pooled estimate. ``fullest`` is that of the law's `Findings`."""
    change: Change = sides.effect
    if sides.fit.procedure != "joint":
        return finding("not testable", "This needs the joint fit.", "it needs the joint fit")
    try:
        both = {method.name: sides.by(method) for method in (EFFICIENT, POOLED)}
    except ProxyCIError as error:
        return finding("not testable", str(error), "one of the two is refused")
    test = sides.compare(*both.values())
    table = pd.DataFrame(map(sides.first_effect, both.values()), list(both), ["estimate", "se"])
    brief = ", ".join(f"{name} {change.digits(value)}" for name, value in table["estimate"].items())
    of = f" for {change.names[0]}" * (sides.effect.plan.equation is not None and len(change.names) > 1)
    check = finding("ok", f"{brief.capitalize()}{of}.", brief + of, test.pvalue, table)
    if not test.pvalue < LEVEL:
        return _agreed(change, check, [test])
    found = f"{check.found} They differ, so some proxy's model is wrong, and either may be off."
    check = replace(check, status="problem", found=found)
    if fullest is not None:
        return _explained(change, check, fullest)
    if model.indices["dependence"].failed:
        advice = "Follow the other checks. No choice of method mends shared errors."
        return replace(check, advice=advice, grave=bool(change.standardised(test.gap).max() >= MATERIAL))
    labels, where = list(differential_pairs(model.study)), along(model.study)
    freed = model.refit(respecify.differential(model.study, labels)) if labels else None
    advice = f"The commonest cause is errors that differ {where}, so let them."
    return change.allowing(replace(check, grave=True), freed, advice, f"Letting all errors differ {where}")


def working_check(effect: ChangeInEffect[ClassStudy], scored: Check | None) -> Check:
    """Test the likelihood method against the pooled one, unless the score tests of the working model have ``scored``.

    Those see only the misfit that biases the proxies' laws. This sees whatever moves the estimates.
    """
    if scored is not None and scored.status == "problem":
        return scored
    try:
        pooled = estimate(effect.study, effect.plan.under(POOLED), effect.fit)
    except ProxyCIError as error:
        return finding("not testable", str(error), "the pooled method is refused")
    test = _compared(pooled, effect.own, effect.contrast, effect.study.survey)
    check = finding("ok", "The pooled method does without it.", "the pooled method agrees", test.pvalue)
    if not test.pvalue < LEVEL:
        return _agreed(effect, check, [test])
    found, calls = "The pooled method, which does without it, disagrees.", (str(effect.call.fitting(method="pooled")),)
    advice = f"Use the pooled method, or add terms in {prior_keyword(effect.study)}=."
    check = finding("problem", found, "it misfits", test.pvalue, advice=advice, calls=calls)
    return effect.sized(check, effect.values - test.gap, "The pooled method")


def _leave_out(
    sides: SideEstimates, model: Candidate, chosen: list[int], sound: bool
) -> tuple[pd.DataFrame, dict[int, Hausman], list[str]]:
    """Return the table, the tests that were made, and the proxies without which the fit warns anew.

    A robust method does not follow a small change in the laws. So in a large study that the other checks find
    ``sound``, they are refitted only if the estimate may have moved.
    """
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
    quick = sound and method.robust and is_large(sides.study, sides.fit)
    for k in refitted:
        try:
            other = sides.without(k, method, refit=not quick)
            if quick and not sides.compare(base, other).pvalue > _SUGGESTIVE:
                other = sides.without(k, method, refit=True)
        except ProxyCIError:
            continue
        tests[k] = sides.compare(base, other)
        table.iloc[k, 1:] = [*sides.first_effect(other), tests[k].pvalue]
        warned += [names[k]] * any(note.category and note not in base.notes for note in other.notes)
    pvalues = np.append(table["pvalue"].to_numpy(), np.ones(len(chosen) - len(refitted)))
    return table.assign(adjusted=wald.holm(pvalues)[: len(names)]), tests, warned


def leave_one_out_check(sides: SideEstimates, model: Candidate, fullest: Check | None) -> Check:
    """Estimate again without each proxy in turn."""
    change: Change = sides.effect
    proxies = model.study.proxies
    if len(proxies) < 4:
        found = "All three proxies are needed, so none can be left out."
        return finding("not testable", found, "it needs four proxies")
    # Without a proxy that decided who had another, the gaps would no longer be at random.
    owner, patterns = model.study.proxy_of_part, model.tests.patterns
    screens = sorted({int(owner[part]) for part in (patterns.model.deciding if patterns else ())})
    chosen = [k for k in range(len(proxies)) if k not in screens]
    table, tests, warned = _leave_out(sides, model, chosen, not any(own.failed for own in model.indices.values()))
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
