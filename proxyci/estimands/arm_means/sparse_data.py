"""Warnings of too few clusters, rows or cases, where no correction is made or none is enough."""

from __future__ import annotations

import numpy as np

from proxyci.core.bias_reduction import replicate_notes, too_few
from proxyci.core.variance import degrees_of_freedom
from proxyci.estimands.arm_means.leverage import Leverage, Weighting
from proxyci.estimands.arm_means.subgroups import Subgroups
from proxyci.exceptions import Note, SmallSampleWarning
from proxyci.numerics.types import Array
from proxyci.study.levels import listing

_FEW_CASES = 10


def _places(weighting: Weighting, mask: Array) -> str:
    """Name the arms, or the arms in subgroups, of an (arms, 1) or (arms, subgroups) mask."""
    treatment, modifiers = weighting.sample.treatment, weighting.sample.study.modifiers
    subgroups = [""] if modifiers is None or mask.shape[1] == 1 else [f" where {s}" for s in modifiers.subgroups]
    return listing(f"{treatment.name} = {treatment.levels[a]}{subgroups[s]}" for a, s in np.argwhere(mask))


def unit_notes(weighting: Weighting, leverage: Leverage, case: Array | None) -> list[Note]:
    """Warn where an estimate rests on one unit or none, which leaves nothing to estimate its variance from."""
    study, inestimable = weighting.sample.study, leverage.inestimable
    clustered = study.survey.cluster is not None
    if clustered and study.modifiers is None:
        return []  # the model warned of an arm in one cluster when it was built
    if not clustered and case is not None and case.shape[1] == 2:
        # One row gives a score interval, so only an empty cell is left.
        inestimable = leverage.empty
    if not inestimable.any():
        return []
    text = (
        f"Under {_places(weighting, inestimable)}, an estimate rests on one {'cluster' if clustered else 'row'} or "
        "none, so its variance cannot be estimated, and intervals and tests that involve it do not hold. Merge rare "
        "arms or subgroups, or leave them out."
    )
    return [Note.warning(SmallSampleWarning, text)]


def survey_notes(
    weighting: Weighting, leverage: Leverage, beta: Array, case: Array | None, subgroups: Subgroups | None
) -> list[Note]:
    """Warn where a survey's Wald intervals, which are not corrected, would cover too seldom."""
    variance, d = leverage.variance.diagonal(axis1=1, axis2=2), beta.shape[2]
    satterthwaite = leverage.satterthwaite.diagonal().reshape(len(beta), -1)
    satterthwaite = satterthwaite if satterthwaite.shape[1] == d else satterthwaite[:, :: d + 1]
    df = (variance**2 / np.maximum(satterthwaite, 1e-12 * variance**2 + 1e-300)).clip(1, None)
    design = degrees_of_freedom(weighting.sample.study.survey)
    few = too_few(df, np.array([design]) if subgroups is None else subgroups.df)
    few = (few if leverage.inestimable.shape == few.shape else few.any(axis=1, keepdims=True)) | leverage.inestimable
    texts = []
    if few.any():
        least = 1 if leverage.inestimable.any() else df.min() + 1
        texts.append(
            f"Too few clusters bear the estimates under {_places(weighting, few)} (in effect as few as {least:.0f}) "
            f"for the design's {design:.0f} degrees of freedom, so their intervals are too narrow. A survey's are not "
            "corrected. Merge rare arms or subgroups, or give groups= without weights= or strata= if the design allows."
        )
    if case is not None and case.shape[1] == 2:
        rare = (beta @ leverage.basis.T).min(axis=1) < _FEW_CASES * case[:, 0]
        rare &= case[:, 0] > 0
        if rare.any():
            texts.append(
                f"Under {_places(weighting, rare)} there are in effect fewer than {_FEW_CASES} cases, or non-cases, so "
                "intervals may be too narrow. A survey's are not corrected. Merge rare arms or subgroups."
            )
    return [Note.warning(SmallSampleWarning, text) for text in texts] + replicate_notes(weighting.sample.study.survey)
