"""The checks of the treatment model: overlap, and the covariates' balance between arms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from proxyci.core.wald import critical_value
from proxyci.diagnostics.change_in_estimate import ChangeInEffect
from proxyci.diagnostics.check import FAILURES, Check, Diagnostic, finding, listed, run_checks
from proxyci.diagnostics.respecify import Respecification, richer_treatment
from proxyci.estimands.arm_means.equation import ArmOptions, inverse_propensity
from proxyci.estimands.arm_means.positivity import least_propensity, threshold
from proxyci.estimands.causal import Completed
from proxyci.methods import estimate
from proxyci.numerics.arrays import Array, effective_size
from proxyci.study import E, EffectStudy, Sample, gathered


@dataclass(frozen=True, eq=False)
class ArmRows:
    """The rows that are weighted, with their (arms, n) propensities."""

    sample: Sample[EffectStudy]
    options: ArmOptions
    propensity: Array

    def weights(self) -> tuple[Array, Array]:
        """Return each arm's (arms, n) weights, before and after weighting by the propensity."""
        before = self.sample.study.grouping.indicators() * self.sample.weights
        after = before * inverse_propensity(self.propensity, self.sample.treatment.arm, self.options)
        return before / before.sum(axis=1, keepdims=True), after / after.sum(axis=1, keepdims=True)

    def sizes(self) -> Array:
        """Return the number of observations in each arm."""
        return np.bincount(self.sample.treatment.arm, self.sample.counts)

    def effective_sizes(self) -> Array:
        """Return the number of observations that each arm is worth after weighting."""
        return np.array([effective_size(weights, self.sample.counts) for weights in self.weights()[1]])

    def count_below(self, chance: Array, limit: float) -> int:
        """Count the observations that have a chance below a limit."""
        return self.sample.count(chance < limit)

    def move(self, effect: ChangeInEffect[Any], respecified: Respecification[Any]) -> Array:
        """Return the change in β under other weights. It is measured from an estimate like it with the fit's own."""
        plan = replace(effect.plan.parametric(), cov_type="influence", propensity=self.propensity)
        base = estimate(effect.study, plan, effect.fit)
        return estimate(respecified.study, respecified.applied(plan), effect.fit).beta - base.beta


@dataclass(frozen=True, eq=False)
class CompletedRows(ArmRows):
    """Rows that are written out for each class of a hidden variable.

    Their weights have either sign. Other weights leave ω as it is, so they need no new law.
    """

    completed: Completed

    @staticmethod
    def weighted(rows: Completed) -> CompletedRows:
        """Weight them as the estimate did."""
        return CompletedRows(rows.sample, rows.options, rows.propensity, rows)

    def sizes(self) -> Array:
        rows, counts = self.completed, self.sample.counts
        return np.bincount(self.sample.treatment.arm, rows.omega[rows.kept] * (1 if counts is None else counts))

    def count_below(self, chance: Array, limit: float) -> int:
        return self.completed.counted(chance).count(chance < limit)

    def move(self, effect: ChangeInEffect[Any], respecified: Respecification[Any]) -> Array:
        rows = self.completed
        other = replace(rows, options=respecified.applied(rows.options), study=respecified.study)
        return other.solve()[0] - effect.own.beta


def _reweighting(
    effect: ChangeInEffect[E], rows: ArmRows, check: Check, respecified: Respecification[E], advice: str, lead: str
) -> Check:
    """Add the estimate under other weights, and its call."""
    try:
        move = rows.move(effect, respecified)
    except FAILURES:
        return effect.sized(replace(check, advice=advice), None)
    check = replace(check, advice=advice, calls=(str(respecified.written(effect.call, effect.study)),))
    return effect.sized(check, effect.values + effect.contrast @ move.ravel(), lead)


def _overlap(effect: ChangeInEffect[E], rows: ArmRows) -> Check:
    """Count extreme propensities, and try clipping them."""
    study, plan, propensity = effect.study, effect.plan, rows.propensity
    columns = {
        "rows": np.rint(rows.sizes()).astype(np.int64),
        "effective rows": rows.effective_sizes(),
        "least propensity": propensity.min(axis=1),
    }
    table = pd.DataFrame(columns, pd.Index(study.treatment.levels, name=study.treatment.name))
    needed, limit = least_propensity(propensity, plan.population), threshold(len(propensity))
    least, extreme = needed.min(), rows.count_below(needed, limit)
    if not extreme:
        return finding("ok", f"All do. The least is {least:.2g}.", f"least propensity {least:.2g}", table=table)
    found = f"{extreme:,} rows do not. The least is {least:.2g}."
    check, clip = finding("problem", found, f"{extreme:,} extreme rows", table=table), float(f"{limit:.2g}")
    if plan.clip is not None and plan.clip >= clip:
        clip = min(2 * plan.clip, 0.9 / len(propensity))
    advice = "Restrict the population to those who could be in each arm, or clip the propensities and report it."
    clipped = Respecification(study=study, options={"clip": clip})
    return _reweighting(effect, rows, check, clipped, advice, f"Clipping at {clip:g}")


def differences(rows: ArmRows) -> pd.DataFrame:
    """Return each covariate's standardised difference, between the two arms where it is largest."""
    study, (before, after) = rows.sample.study, rows.weights()
    designs = study.treatment.design, study.adjusted
    columns, sites = gathered(designs, lambda design, i: i not in design.by_arm and np.ptp(design.columns[i]) > 0)
    first, second = np.array(list(combinations(range(len(before)), 2))).T

    def largest(means: Array, weighted: Array, squares: Array) -> list[float]:
        spread = np.sqrt(np.mean(squares - means**2))
        gaps = [(own[second] - own[first]) / spread for own in (means, weighted)]
        return [gap[np.abs(gap).argmax()] for gap in gaps]

    found = {}
    if sites is not None:
        names = next(design.names for design in designs if design.sites is sites)
        shares = np.array([[np.bincount(sites.site, line) for line in weights] for weights in (before, after)]).T
        for i, own in zip(sites.run, shares[1:], strict=True):
            found[names[i]] = largest(own[:, 0], own[:, 1], own[:, 0])
    for name, column in columns.items():
        column = (column - column.mean()) / np.ptp(column)
        found[name] = largest(before @ column, after @ column, before @ column**2)
    order = [name for name in dict.fromkeys([*designs[0].names, *designs[1].names]) if name in found]
    return pd.DataFrame([found[name] for name in order], order, ["unweighted", "weighted"], dtype=float)


def _balance(effect: ChangeInEffect[E], rows: ArmRows) -> Check:
    """Flag differences that remain after weighting, if chance does not explain them, and try a larger model."""
    study, plan = effect.study, effect.plan
    if (table := differences(rows)).empty:
        return finding("not testable", "There are no covariates.", "no covariates")
    chance = critical_value(0.05 / len(table), np.inf) * np.sqrt(np.sort(1 / rows.effective_sizes())[-2:].sum())
    gaps = table["weighted"].abs()
    found = f"The largest is {gaps.max():.2f} ({gaps.idxmax()}), against {table['unweighted'].abs().max():.2f} before."
    if not (names := list(table.index[gaps > max(0.1, chance)])):
        return finding("ok", found, f"largest difference {gaps.max():.2f}", table=table)
    check = finding("problem", f"{found} Unbalanced: {listed(names)}.", listed(names, 2), table=table)
    logit = Respecification(study=richer_treatment(study), options={"propensity": None, "propensity_learner": None})
    if len(logit.study.treatment.design.names) > len(study.treatment.design.names):
        return _reweighting(effect, rows, check, logit, "Enlarge the treatment model.", "A larger treatment model")
    if plan.propensity is not None or plan.propensity_learner is not None:
        advice = "Fit the treatment model, with no learner or known propensities."
        return _reweighting(effect, rows, check, logit, advice, "The logit")
    advice = "Add interactions to the treatment model, or give a propensity_learner."
    return effect.sized(replace(check, advice=advice), None)


def treatment_checks(effect: ChangeInEffect[Any], rows: ArmRows | None = None) -> dict[str, Check]:
    """Run both checks, in ``rows`` that are by default the effect's own. Without a treatment there are none."""
    if rows is None:
        if effect.propensity is None:
            return {}
        rows = ArmRows(Sample.of(effect.study), effect.plan, effect.propensity)
    limit = threshold(len(rows.propensity))
    overlap = f"Whether every row has a propensity of at least {limit:.2g} for each arm that is needed."
    balance = "Whether weighting brings each covariate's standardised difference under 0.1, or within chance."
    diagnostics = [
        Diagnostic("overlap", overlap, partial(_overlap, rows=rows)),
        Diagnostic("balance", balance, partial(_balance, rows=rows)),
    ]
    return run_checks(diagnostics, replace(effect, study=rows.sample.study))
