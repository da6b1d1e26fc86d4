"""Whom to verify next, for ``plan_validation``: Neyman's allocation, with a floor."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from proxyci.core.options import collapse
from proxyci.core.variance import covariance
from proxyci.estimands.arm_means.equation import ArmNuisances, ArmSolution
from proxyci.exceptions import ProxyCIError
from proxyci.frames.index import align, frame_by_row
from proxyci.laws.validated.hidden import validated_law
from proxyci.laws.validated.verification import verified_outcome
from proxyci.methods import Plan
from proxyci.nuisance.outcome_regression import Regressed, marginalised
from proxyci.numerics.arrays import Array
from proxyci.results.estimands import parameters
from proxyci.study import HiddenStudy, Sample

_FLOOR = 0.25
"""No chance is under this share of the mean chance, since the predictions that guide the plan may be too sure."""
_UNKNOWN = 0.05
"""The chance of another class that a plan allows to rows whose class is only assumed."""


@dataclass(frozen=True, eq=False)
class Predictive:
    """What verifying each row would find: (T, n) class probabilities, or a quantity's (1, n) mean and its variance."""

    mean: Array
    variance: Array | float = 0.0


def _variance_components(
    study: HiddenStudy, plan: Plan[HiddenStudy], propensity: Array, predictive: Predictive, effects: Array
) -> tuple[Array, Array]:
    """Split the variance of (effects, P) lines into what verification cannot lessen, and each row's part.

    Under verification probabilities ρ it is ``fixed + by_row @ (1 / ρ)``.
    """
    mean, variance, sample = predictive.mean, np.broadcast_to(predictive.variance, study.n), Sample.of(study)
    means = marginalised(Regressed(sample, sample, mean, mean), sample, sample).means
    nuisances = ArmNuisances(propensity=propensity, means=means, omega=mean)
    solution = ArmSolution(sample, nuisances, None, plan)
    fixed = covariance(effects @ solution.influence, study.survey, finite=True).diagonal()
    by_row, loadings = np.empty((len(effects), study.n)), solution.loadings().omega
    for a, lines in enumerate(effects.reshape(len(effects), *solution.beta.shape).swapaxes(0, 1)):
        rows = np.flatnonzero(study.treatment.arm == a)
        values, own = lines @ loadings[:, rows], mean[:, rows]
        if study.trait is None:
            by_row[:, rows] = (values**2 * own).sum(axis=1) - (values * own).sum(axis=1) ** 2
        else:
            by_row[:, rows] = values[:, 0] ** 2 * variance[rows]
    # A row's loading is the sum of its observations', and they are verified one by one.
    return fixed, np.maximum(by_row, 0.0) / (1 if sample.counts is None else sample.counts)


def _second_round(sd: Array, first: Array, unverified: Array, budget: int) -> Array:
    """Give each unit the chance, in this round, that brings its chance over both nearest to a multiple of its SD."""
    floor, sd = _FLOOR * budget / unverified.sum(), sd / (sd.max() or 1.0) + 1e-9

    def chances(scale: float) -> Array:
        return ((np.maximum(scale * sd, floor) - first) / np.maximum(1 - first, 1e-12)).clip(0, 1)

    low, high = -40.0, 25.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if chances(np.exp(middle)) @ unverified < budget else (low, middle)
    return chances(np.exp(high))


def _draw(chances: Array, eligible: Array, rng: np.random.Generator) -> Array:
    """Draw systematically from a random order, which keeps each unit's chance and all but fixes the total."""
    order, drawn = rng.permutation(np.flatnonzero(eligible)), np.zeros(len(chances), dtype=bool)
    drawn[order] = np.diff(np.floor(np.cumsum(np.append(rng.random(), chances[order])))) > 0
    return drawn


def _units(study: HiddenStudy, by: Any) -> Array:
    """Number the units that are drawn whole."""
    survey = study.survey
    if by is None:
        return np.arange(study.n)
    if isinstance(by, str):
        if survey.cluster is None or by != survey.names.get("groups"):
            raise ProxyCIError(
                f"by={by!r} is not the model's groups=, and results keep no other column of the data. Pass the "
                f"column itself, as by=data[{by!r}]."
            )
        return np.unique(survey.cluster, return_inverse=True)[1]
    labels = align(study.origin, by, "by", labels=True)
    if labels.ndim > 1 or (unit := pd.factorize(labels, sort=True)[0]).min() < 0:
        raise ProxyCIError("by must give one cluster for every row.")
    return unit


def _first_round(study: HiddenStudy, plan: Plan[HiddenStudy]) -> tuple[Predictive, Array, Array]:
    """Return what verifying each row would find, its verification probability so far, and whether it is verified."""
    sample, place = collapse(study, plan)
    fitted = validated_law(sample, plan)
    mean, variance, verification = fitted.imputed, 0.0, fitted.verification
    if study.trait is None:
        mean = mean.clip(1e-9, None) + verification.unverified * _UNKNOWN * (fitted.classes is None)
        mean /= mean.sum(axis=0)
    else:
        errors = (verified_outcome(sample.study) - mean)[0]
        variance = float(np.average(errors**2, weights=sample.weights * verification.verified))
    return Predictive(mean[:, place], variance), verification.probability[place], verification.verified[place]


def plan_validation(
    study: HiddenStudy, plan: Plan[HiddenStudy], known: Predictive | None, propensity: Array, n: int, seed: int, by: Any
) -> pd.DataFrame:
    """Choose ``n`` observations. ``known`` predicts the outcome if none has been verified."""
    unit, (names, matrix, effects) = _units(study, by), parameters(study, plan.population)
    predictive, first, verified = (
        (known, np.zeros(study.n), np.zeros(study.n, bool)) if known else _first_round(study, plan)
    )
    counts = np.ones(study.n) if study.survey.counts is None else study.survey.counts
    sizes, unverified = np.bincount(unit, counts), np.bincount(unit, counts * ~verified)
    if n > (left := int(unverified.sum())):
        raise ProxyCIError(f"plan_validation cannot choose {n:,} rows: only {left:,} are not yet checked.")
    fixed, by_row = _variance_components(study, plan, propensity, predictive, matrix[:effects])
    # Each effect counts in proportion to its own variance, or the one in the largest units would decide.
    at_random = fixed + by_row.sum(axis=1) / (1 - (left - n) / sizes.sum())
    relative = (by_row / np.maximum(at_random, 1e-300)[:, None]).sum(axis=0)
    least = np.ones(len(sizes))
    np.minimum.at(least, unit, np.minimum(first, 1 - 1e-9))
    second = _second_round(np.sqrt(np.bincount(unit, relative) / sizes), least, unverified, n)

    probability, rng = first + (1 - first) * second[unit], np.random.default_rng([seed, 4])
    frame, origin = frame_by_row(study.origin, probability[None], ["prob"]), study.origin
    if by is None and origin.counts is not None and origin.kept is not None:
        # A row's observations are drawn one by one, in the study's order, which does not depend on the input's.
        each = np.repeat(np.arange(study.n), origin.counts)
        frame["chosen"] = _draw(second[each], ~verified[each], rng)[np.argsort(origin.kept[each], kind="stable")]
    else:
        frame["chosen"] = (_draw(second, unverified, rng)[unit] & ~verified)[origin.observations]
    errors = np.sqrt(fixed + by_row @ (1 / probability))
    frame.attrs["std_err"] = float(errors[0]) if effects == 1 else dict(zip(names, errors.tolist(), strict=False))
    return frame
