"""Warnings about rows that have almost no chance of an arm."""

from __future__ import annotations

import numpy as np

from proxyci.estimands.arm_means.equation import ArmNuisances, ArmOptions, clipped
from proxyci.estimands.arm_means.separation import NO_CHANCE, separation
from proxyci.exceptions import ConvergenceWarning, Note, OverlapWarning, ProxyCIError
from proxyci.nuisance.regression import Regression
from proxyci.numerics.types import Array
from proxyci.study import EffectStudy, Sample


def threshold(arms: int) -> float:
    """Return the propensity below which overlap is poor: 0.01 for two arms."""
    return 0.02 / arms


def least_propensity(propensity: Array, population: int | None) -> Array:
    """Return each row's least chance of an arm that must stand in for the population."""
    return (propensity if population is None else np.delete(propensity, population, axis=0)).min(axis=0)


def check_overlap(
    sample: Sample[EffectStudy], nuisances: ArmNuisances, options: ArmOptions, model: Regression | None
) -> list[Note]:
    """Refuse arms that do not overlap at all, and warn of extreme propensities."""
    propensity, name = nuisances.propensity, sample.treatment.name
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
