"""Finds the terms of the treatment model that rule out an arm. The answer does not depend on their order or units."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from proxyci.estimands.arm_means.sites import name_levels
from proxyci.nuisance.regression import Regression, fit_logit
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array
from proxyci.study import Design, EffectStudy, Sample, whitener
from proxyci.study.counts import moments
from proxyci.study.factors import factors
from proxyci.study.levels import listing

NO_CHANCE = 1e-6
_NAMED = 20


def _ruled_out(model: Regression, design: Design) -> Array:
    """Mark the rows that have no chance of some arm, if the likelihood has no maximum."""
    if not len(model.flat_directions()):
        return np.zeros(len(design.columns[0]), dtype=bool)
    return model.predict(design).min(axis=0) < NO_CHANCE


def _terms(design: Design) -> dict[str, list[int]]:
    """Give the positions of each term's columns."""
    plan, terms = design.recipe.get("columns", ()), dict[str, list[int]]()
    for i, name in enumerate(design.names):
        if design.sites is not None and (i in design.sites.run or not i):
            terms.setdefault(design.sites.name, []).append(i)
        elif code := ":".join(sorted(piece[0] for piece in plan[i])) if i < len(plan) else name:
            terms.setdefault(code, []).append(i)
    return terms


def _separated_by(sample: Sample[EffectStudy], places: Iterable[int]) -> Array:
    """Mark the rows that some columns separate, with only an intercept beside them."""
    whole, places, ones = sample.treatment.design, set(places), np.ones(sample.study.n)
    sites = whole.sites if 0 in places else None
    x = whole.matrix(among=[i for i in whole.plain if i in places and (sites is None or i)])
    x -= x.mean(axis=1, keepdims=True)
    # A full set of indicators is collinear with the intercept.
    _, sizes, rows = np.linalg.svd(x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-300), full_matrices=False)
    plain = (ones, *rows[sizes > 1e-9])
    columns = plain if sites is None else replace(sites, plain=plain, start=1)
    design = Design("", ("Intercept", *map(str, range(1, len(columns)))), columns)
    arms = one_hot(sample.treatment.arm, len(sample.treatment.levels))
    model = fit_logit(design, whitener(design), arms, sample.weights)
    return _ruled_out(model.at_limit(design, arms, sample.weights), design)


def _undetermined_terms(model: Regression, design: Design, counts: Array | None) -> dict[str, list[int]]:
    """Keep the terms whose coefficients the other rows do not fix. Under complete separation that is all of them."""
    sds = np.ones(len(design.names))
    sds[list(design.plain)] = [np.sqrt(moments(column, counts)[1]) for column in design.plain.values()]
    sizes = np.linalg.norm(model.flat_directions(), axis=0) * sds
    return {name: own for name, own in _terms(design).items() if sizes[own].max() > 1e-4 * sizes.max()}


def separation(sample: Sample[EffectStudy], model: Regression | None) -> tuple[Array, str]:
    """Mark the rows for which the treatment model rules out an arm, and say what does so, if there are any."""
    if model is None:
        return np.zeros(sample.study.n, dtype=bool), ""
    design, arms = sample.treatment.design, one_hot(sample.treatment.arm, len(sample.treatment.levels))
    model = model.at_limit(design, arms, sample.weights)
    rows = _ruled_out(model, design)
    return rows, _cause(sample, model, arms, rows) if rows.any() else ""


def _cause(sample: Sample[EffectStudy], model: Regression, arms: Array, rows: Array) -> str:
    """Name some levels of a factor, or else the terms that separate these rows alone, or else those that must join."""
    design = sample.treatment.design

    def lacks_an_arm(level: Array, count: int) -> Array:
        return np.min([np.bincount(level, own, count) for own in arms], axis=0) == 0

    whole = [code for code, levels, level in factors(design) if lacks_an_arm(level, len(levels))[level].all()]
    if whole:
        return f"the levels of {listing(sorted(whole), _NAMED)}"
    where, named = name_levels(design, lacks_an_arm)
    if named[rows].all() and not rows.all():
        return f"the levels where {where}"
    terms = _undetermined_terms(model, design, sample.counts)
    alone = {name: _separated_by(sample, own)[rows] for name, own in terms.items()}
    if enough := [name for name, own in alone.items() if own.all()]:
        return f"the values of {listing(sorted(enough), _NAMED)}"
    if np.any(list(alone.values()), axis=0).all():
        return f"the values of {listing(sorted(name for name, own in alone.items() if own.any()), _NAMED)}"
    rest = {name: [i for other, own in terms.items() if other != name for i in own] for name in terms}
    needed = sorted(name for name, others in rest.items() if not _separated_by(sample, others)[rows].all())
    return f"the values of {listing(needed, _NAMED)} together" if needed else "the covariates together"
