"""The frame of ``plan_validation``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from proxyci.core.options import collapse
from proxyci.estimands.arm_means.allocation import Predictive, allocate, variance_components
from proxyci.exceptions import ProxyCIError
from proxyci.frames.index import align, frame_by_row
from proxyci.laws.validated.hidden import validated_law
from proxyci.laws.validated.unverified import Trusted
from proxyci.laws.validated.verification import checked_values
from proxyci.methods import Plan
from proxyci.numerics.types import Array
from proxyci.results.estimands import parameters
from proxyci.study import HiddenStudy

_UNKNOWN = 0.05
"""The chance of another class that a plan allows to rows whose class is only assumed."""


def _units(study: HiddenStudy, by: Any) -> Array:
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


def _so_far(study: HiddenStudy, plan: Plan[HiddenStudy], known: Predictive | None) -> tuple[Predictive, Array, Array]:
    """Return what a check would find in each row, its chance of having been checked, and whether it was."""
    if known is not None:
        return known, np.zeros(study.n), np.zeros(study.n, dtype=bool)
    sample, place = collapse(study, plan)
    fitted = validated_law(sample, plan)
    guess, verification = fitted.best.clip(1e-9, None), fitted.verification
    if study.trait is not None:
        errors = (checked_values(sample.study) - fitted.best)[0]
        variance = float(np.average(errors**2, weights=sample.weights * verification.checked))
        return Predictive(fitted.best[:, place], variance), verification.chance[place], verification.checked[place]
    guess += verification.unverified * _UNKNOWN * isinstance(fitted.unverified, Trusted)
    return Predictive((guess / guess.sum(axis=0))[:, place]), verification.chance[place], verification.checked[place]


def plan_checks(
    study: HiddenStudy, plan: Plan[HiddenStudy], known: Predictive | None, propensity: Array, n: int, seed: int, by: Any
) -> pd.DataFrame:
    """Choose ``n`` rows. ``known`` predicts the outcome if no row has been checked."""
    unit, (names, matrix, effects) = _units(study, by), parameters(study, plan.population)
    guess, first, checked = _so_far(study, plan, known)
    doubt = variance_components(study, plan, propensity, guess, matrix[:effects])
    # Each effect counts in proportion to its own variance, or the one in the largest units would decide.
    even = doubt.standard_errors(np.full(study.n, min((n + checked.sum()) / study.n, 1.0))) ** 2
    together = (doubt.by_row / np.maximum(even, 1e-300)[:, None]).sum(axis=0)
    chance, chosen = allocate(together, first, checked, unit, n, np.random.default_rng([seed, 4]))
    frame = frame_by_row(study.origin, np.array([chance, chosen]), ["prob", "chosen"]).astype({"chosen": bool})
    errors = doubt.standard_errors(chance)
    frame.attrs["std_err"] = float(errors[0]) if effects == 1 else dict(zip(names, errors.tolist(), strict=False))
    return frame
