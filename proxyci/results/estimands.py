"""The reported parameters, as linear functions of the estimating equation's β."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.equation import Equation
from proxyci.core.estimand import Estimate, Parameters
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.estimands.arm_means.parameters import arm_parameters
from proxyci.estimands.arm_means.small_sample import fits_modifiers
from proxyci.exceptions import AssumptionWarning, Note, ProxyCIError
from proxyci.frames.words import locate
from proxyci.methods import Method
from proxyci.numerics.arrays import Array, chunks
from proxyci.results import intervals
from proxyci.study import ClassStudy, EffectStudy, Scale, Study, Treatment
from proxyci.study.levels import listing

_ROUNDING, _FAR = 1e-9, 0.05


def parameters(study: Study, population: int | None, equation: Equation[Any] | None = None) -> Parameters:
    """Give an equation's own, or else those of the arms' means."""
    return arm_parameters(study, population) if equation is None else equation.parameters(study)


def event_indicator(scale: Scale, event: Any) -> Array:
    """Return the (T,) indicator of the values that count as the event."""
    if not scale.labels:
        raise ProxyCIError("A continuous outcome has no risks. Its difference in means is in params.")
    if event is None:
        if len(scale.labels) == 2 and scale.values is not None:
            return np.array([0.0, 1.0])
        raise ProxyCIError(
            f"The outcome takes the values {listing(scale.labels)}, so say which count as the event, as in "
            f"event={list(scale.labels[1:])}. Differences in means are in params."
        )
    found = locate([event] if np.ndim(event) == 0 else event, scale.labels)
    if -1 in found or not 0 < len(set(found)) < len(scale.labels):
        raise ProxyCIError(f"event={event!r} must name some, but not all, of the values {listing(scale.labels)}.")
    return np.isin(np.arange(len(scale.labels)), found).astype(float)


def outside(risks: Array) -> Array:
    """Return the mask of estimated probabilities that are not in [0, 1]."""
    return np.abs(risks - 0.5) > 0.5 + _ROUNDING


def range_note(where: str, risk: float, *, stated: bool = False) -> Note:
    """Warn of one estimated probability outside [0, 1]."""
    text = (
        f"The estimate of {where} is {risk:.4g}, outside [0, 1]. It is not clipped, and no ratio is given from it. "
        "This comes of sampling error near a boundary, weak proxies or a wrong model."
    )
    cause = " A stated sensitivity or specificity gives it if its errors alone exceed the results seen."
    return Note.warning(AssumptionWarning, text + cause * stated)


def range_notes(study: EffectStudy, estimate: Estimate) -> list[Note]:
    """Warn of each arm's probabilities outside [0, 1]."""
    labels, treatment = study.scale.labels, study.treatment
    if study.modifiers is not None or not labels:
        return []
    note = partial(range_note, stated=isinstance(study, ClassStudy) and bool(study.accuracy))
    return [
        note(f"P(Y = {labels[j]}) under {treatment.name} = {treatment.levels[a]}", estimate.beta[a, j, 0])
        for a, j in np.argwhere(outside(estimate.beta[..., 0]))
        if j or len(labels) > 2
    ]


def alerts(study: EffectStudy, estimate: Estimate) -> list[str]:
    """Say if a probability is so far outside [0, 1] that nothing else in the summary should be believed."""
    labels, treatment, modifiers = study.scale.labels, study.treatment, study.modifiers
    points = np.ones((1, 1)) if modifiers is None else modifiers.points
    if not labels or not len(points):
        return []
    blocks = (estimate.covariance[own, own] for own in chunks(estimate.beta.size, points.shape[1]))
    risks, errors = (estimate.beta @ points.T).ravel(), np.ravel([wald.standard_errors(points, own) for own in blocks])
    excess = np.abs(risks - 0.5) - 0.5
    # A small subgroup's risk strays far by chance alone.
    far = excess > (np.minimum(_FAR, 3 * errors + 1e-3) if modifiers is None else np.maximum(_FAR, 3 * errors))
    far &= np.tile(np.arange(len(labels)) >= (len(labels) == 2), len(treatment.levels)).repeat(len(points))
    if not far.any():
        return []
    i = int(np.where(far, excess, 0.0).argmax())
    a, j, g = np.unravel_index(i, (len(treatment.levels), len(labels), len(points)))
    subgroup = "" if modifiers is None else f", where {modifiers.subgroups[g]},"
    where = f"{treatment.name} = {treatment.levels[a]}{subgroup}"
    return [
        f"The risk of Y = {labels[j]} under {where} is estimated at {risks[i]:.3g}, far outside [0, 1]. The proxies "
        "are too weak or the model is wrong. Do not trust the effect, its interval or its p-value."
    ]


def modification_notes(study: EffectStudy, method: Method) -> list[Note]:
    """Warn where a method has only the outcome model, and that has no term by which a modifier could act."""
    if study.modifiers is None or method.has_omega or fits_modifiers(study):
        return []
    formula, scale = study.modifiers.design.formula.lstrip("~ "), " on the logit" * bool(study.scale.labels)
    text = (
        f"The outcome model {study.outcome.formula!r} does not let the effect{scale} vary with the modifiers, "
        f"and the {method.name} method can show only what that model allows. Add their interactions with the "
        f"treatment to outcome=, as {study.treatment.name} * ({formula}), or choose another method."
    )
    return [Note.warning(AssumptionWarning, text)]


def risk_measures(estimate: Estimate, pair: Array, alpha: float) -> pd.DataFrame:
    """Return RD, RR and OR for the two risks ``pair @ β``, the reference first."""
    risks, covariance = pair @ estimate.beta.ravel(), pair @ estimate.covariance @ pair.T
    positive = np.where((risks > _ROUNDING) & ~outside(risks), risks, np.nan)
    inner = np.where(positive < 1 - _ROUNDING, positive, np.nan)
    links = np.array([risks, np.log(positive), np.log(inner / (1 - inner))])
    slopes = np.array([np.ones(2), 1 / positive, 1 / (inner * (1 - inner))]) * [-1, 1]
    df = estimate.df
    if isinstance(estimate, ArmEstimate) and estimate.subgroups is not None:
        df = intervals.degrees_of_freedom(estimate, pair[1:] - pair[:1])[0]
    table = wald.rows(links[:, 1] - links[:, 0], wald.standard_errors(slopes, covariance), df, alpha)
    with np.errstate(over="ignore"):
        table[1:, [0, 2, 3]] = np.exp(table[1:, [0, 2, 3]])
    table[1:, 1] *= table[1:, 0]
    if isinstance(estimate, ArmEstimate) and estimate.correction is not None:
        table[0, 2:] = intervals.rows(estimate, pair[1:] - pair[:1], alpha)[0, 2:]
        if not outside(risks).any():
            table[1:, 2:4], table[1:, 4] = intervals.ratio_limits(estimate, pair, alpha), table[0, 4]
    return pd.DataFrame(table, ["RD", "RR", "OR"], wald.COLUMNS)


def risk_table(
    estimate: Estimate, treatment: Treatment, indicator: Array, subgroups: list[str], points: Array, alpha: float
) -> tuple[pd.DataFrame, list[Note]]:
    """Return those of an event, for each arm against the reference in each subgroup, and any risk out of range."""
    tables, notes = {}, []
    for subgroup, point in zip(subgroups, points, strict=True):
        lines = np.kron(np.eye(len(treatment.levels)), np.kron(indicator, point))
        for a, (level, risk) in enumerate(zip(treatment.levels, lines @ estimate.beta.ravel(), strict=True)):
            if outside(risk):
                where = f"the risk under {treatment.name} = {level}" + (subgroup and f" where {subgroup}")
                notes.append(range_note(where, risk))
            if a:
                tables[subgroup, level] = risk_measures(estimate, lines[[0, a]], alpha)
    table = pd.concat(tables, names=["subgroup", treatment.name, None])
    return table.droplevel([i for i, drop in enumerate([not subgroups[0], len(treatment.levels) == 2]) if drop]), notes


def linear_table(estimate: Estimate, matrix: Array, index: pd.Index | list[str], alpha: float) -> pd.DataFrame:
    """Return estimates, intervals and tests of ``matrix @ β``."""
    if isinstance(estimate, ArmEstimate):
        return pd.DataFrame(intervals.rows(estimate, matrix, alpha), index, wald.COLUMNS)
    values, errors = matrix @ estimate.beta.ravel(), wald.standard_errors(matrix, estimate.covariance)
    return pd.DataFrame(wald.rows(values, errors, estimate.df, alpha), index, wald.COLUMNS)
