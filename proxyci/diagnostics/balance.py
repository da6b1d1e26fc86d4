"""Overlap, and the covariates' balance between arms."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import pandas as pd

from proxyci.diagnostics.check import Check, listed
from proxyci.inference.equation import inverse_propensity
from proxyci.inference.options import Options
from proxyci.inference.overlap import least_propensity, threshold
from proxyci.inference.wald import critical_value
from proxyci.numerics.arrays import effective_size, one_hot
from proxyci.numerics.types import Array
from proxyci.study import EffectStudy


def _arm_weights(study: EffectStudy, options: Options, propensity: Array) -> tuple[Array, Array]:
    """Return each arm's (arms, n) weights, before and after weighting by the propensity."""
    arm, sampling = study.treatment.arm, study.survey.weights
    before = one_hot(arm, len(propensity)) * (1.0 if sampling is None else sampling)
    after = before * inverse_propensity(propensity, arm, options)
    return before / before.sum(axis=1, keepdims=True), after / after.sum(axis=1, keepdims=True)


def overlap_check(study: EffectStudy, options: Options, propensity: Array) -> Check:
    """Count extreme propensities, and the rows that each arm is worth after weighting."""
    after, limit = _arm_weights(study, options, propensity)[1], threshold(len(propensity))
    table = pd.DataFrame(
        {
            "rows": np.bincount(study.treatment.arm),
            "effective rows": [effective_size(weights) for weights in after],
            "least propensity": propensity.min(axis=1),
        },
        pd.Index(study.treatment.levels, name=study.treatment.name),
    )
    least = least_propensity(propensity, options.population)
    checked = f"Whether every row has a propensity of at least {limit:.2g} for each arm that is needed."
    if (least < limit).any():
        found = f"{(least < limit).sum():,} rows do not. The least is {least.min():.2g}."
        return Check("problem", checked, found, "Restrict the population, or set clip= and report it.", table=table)
    return Check("ok", checked, f"All do. The least is {least.min():.2g}.", table=table)


def balance_table(study: EffectStudy, options: Options, propensity: Array) -> pd.DataFrame:
    """Return each covariate's standardised difference, between the two arms where it is largest."""
    before, after = _arm_weights(study, options, propensity)
    columns = {
        name: column
        for design in (study.treatment.design, study.outcome)
        for i, (name, column) in enumerate(zip(design.names, design.columns, strict=True))
        if i not in design.by_arm and np.ptp(column) > 0
    }
    first, second = np.array(list(combinations(range(len(before)), 2))).T
    rows = []
    for column in columns.values():
        column = (column - column.mean()) / np.ptp(column)
        spread = np.sqrt(np.mean(before @ column**2 - (before @ column) ** 2))
        gaps = [(means[second] - means[first]) / spread for means in (before @ column, after @ column)]
        rows.append([gap[np.abs(gap).argmax()] for gap in gaps])
    return pd.DataFrame(rows, list(columns), ["unweighted", "weighted"], dtype=float)


def balance_check(study: EffectStudy, options: Options, propensity: Array) -> Check:
    """Flag differences that remain after weighting, if chance does not explain them."""
    table = balance_table(study, options, propensity)
    checked = "Whether weighting brings each covariate's standardised difference under 0.1, or within chance."
    if table.empty:
        return Check("not testable", checked, "There are no covariates.")
    variances = np.sort([1 / effective_size(w) for w in _arm_weights(study, options, propensity)[1]])
    chance = critical_value(0.05 / len(table), np.inf) * np.sqrt(variances[-2:].sum())
    gaps = table["weighted"].abs()
    found = f"The largest is {gaps.max():.2f} ({gaps.idxmax()}), against {table['unweighted'].abs().max():.2f} before."
    if (off := gaps > max(0.1, chance)).any():
        found += f" Unbalanced: {listed(list(table.index[off]))}."
        return Check(
            "problem",
            checked,
            found,
            "Enlarge the treatment model, or give a propensity_learner.",
            table=table,
        )
    return Check("ok", checked, found, table=table)
