"""Positivity: rows that have almost no chance of an arm, and the terms of the treatment model that rule one out."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from proxyci.estimands.arm_means.equation import ArmOptions, clipped
from proxyci.exceptions import ConvergenceWarning, Note, OverlapWarning, ProxyCIError
from proxyci.nuisance.basis import full_rank
from proxyci.nuisance.regression import Regression, fit_logit
from proxyci.numerics.arrays import Array
from proxyci.study import Design, EffectStudy, Sample
from proxyci.study.counts import moments
from proxyci.study.levels import listing
from proxyci.study.studies import factors

NO_CHANCE = 1e-6
_NAMED = 20


def name_levels(design: Design, marks: Callable[[Array, int], Array]) -> tuple[str, Array]:
    """Name the levels that ``marks`` picks, given each row's level and their number. Also mark those levels' rows."""
    texts, rows = [], np.zeros(len(design.columns[0]), dtype=bool)
    for code, levels, level in factors(design):
        if (marked := marks(level, len(levels)) & (np.bincount(level, minlength=len(levels)) > 0)).any():
            texts.append(f"{code} is {listing([levels[i] for i in np.flatnonzero(marked)], _NAMED)}")
            rows |= marked[level]
    return ", or ".join(texts), rows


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
    whole, places, arms = sample.treatment.design, set(places), sample.study.grouping.indicators()
    columns = whole.matrix(among=[i for i in whole.plain if i in places])
    design, white = full_rank(columns, whole.sites if 0 in places else None)
    model = fit_logit(design, white, arms, sample.weights)
    return _ruled_out(model.at_limit(design, arms, sample.weights), design)


def _undetermined_terms(model: Regression, design: Design, counts: Array | None) -> dict[str, list[int]]:
    """Keep the terms whose coefficients the other rows do not fix. Under complete separation that is all of them."""
    sds = np.ones(len(design.names))
    sds[list(design.plain)] = [np.sqrt(moments(column, counts)[1]) for column in design.plain.values()]
    sizes = np.linalg.norm(model.flat_directions(), axis=0) * sds
    return {name: own for name, own in _terms(design).items() if sizes[own].max() > 1e-4 * sizes.max()}


def separation(sample: Sample[EffectStudy], model: Regression | None) -> tuple[Array, str]:
    """Mark the rows for which the treatment model rules out an arm, and say what does so, if there are any.

    The answer does not depend on the order of the terms, or on their units.
    """
    if model is None:
        return np.zeros(sample.study.n, dtype=bool), ""
    design, arms = sample.treatment.design, sample.study.grouping.indicators()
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


def threshold(arms: int) -> float:
    """Return the propensity below which overlap is poor: 0.01 for two arms."""
    return 0.02 / arms


def least_propensity(propensity: Array, population: int | None) -> Array:
    """Return each row's least chance of an arm that must be weighted to the population."""
    return (propensity if population is None else np.delete(propensity, population, axis=0)).min(axis=0)


def overlap_notes(
    sample: Sample[EffectStudy], propensity: Array, options: ArmOptions, model: Regression | None
) -> list[Note]:
    """Refuse arms that do not overlap at all, and warn of extreme propensities."""
    name = sample.treatment.name
    least, limit = least_propensity(propensity, options.population), threshold(len(propensity))
    separated, cause = separation(sample, model)
    # Rows at a threshold keep a fitted chance of each arm, so the estimate exists, and gets the warning below.
    fitted = model.predict(sample.treatment.design) if model is not None and cause else propensity
    if (fitted.min(axis=0) < NO_CHANCE).all():
        raise ProxyCIError(
            f"There is no overlap: {cause or 'the covariates'} predict {name!r} perfectly (complete separation), "
            "so no row has a counterpart in another arm. Remove what the treatment determines from the formula, "
            "or use more data."
        )
    notes = []
    if cause and (options.population is None or (least < limit).any()):
        text = (
            f"Separation in the treatment model: {cause} rule out an arm of {name!r} for "
            f"{sample.count(separated):,} rows, whose effect is then pure extrapolation. Merge rare "
            "levels, or leave those rows out."
        )
        notes.append(Note.warning(OverlapWarning, text))
    elif model is not None and not model.converged:
        notes.append(Note.warning(ConvergenceWarning, "The treatment model did not converge. Simplify it."))
    if (least < limit).any():
        remedy = (
            "Restrict the population, or set clip=." if options.clip is None else "Clipping trades variance for bias."
        )
        text = (
            f"Poor overlap: {sample.count(least < limit):,} rows have a propensity below {limit:.2g} for some arm "
            f"of {name!r} (the least is {least.min():.2g}). {remedy}"
        )
        notes.append(Note.warning(OverlapWarning, text))
    if options.clip is not None:
        moved = sample.count((clipped(propensity, options.clip) != propensity).any(axis=0))
        notes.append(Note(f"Propensities were clipped to [{options.clip:g}, {1 - options.clip:g}] in {moved:,} rows."))
    return notes
