"""Names the levels of a factor, such as a study's sites, in which a model has met its boundary."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from proxyci.estimands.arm_means.equation import ArmOptions, in_own_arm
from proxyci.exceptions import AssumptionWarning, Note, SmallSampleWarning
from proxyci.numerics.types import Array
from proxyci.study import Design, EffectStudy, Sample
from proxyci.study.factors import confined, factors
from proxyci.study.levels import listing

_NAMED = 20
_NO_CASE, _UNSEEN = 0.5, 0.1
_MANY, _FEW_ROWS = 16, 20


def name_levels(design: Design, marks: Callable[[Array, int], Array]) -> tuple[str, Array]:
    """Name the levels that ``marks`` picks, given each row's level and their number. Also mark those levels' rows."""
    texts, rows = [], np.zeros(len(design.columns[0]), dtype=bool)
    for code, levels, level in factors(design):
        if (marked := marks(level, len(levels)) & (np.bincount(level, minlength=len(levels)) > 0)).any():
            texts.append(f"{code} is {listing([levels[i] for i in np.flatnonzero(marked)], _NAMED)}")
            rows |= marked[level]
    return ", or ".join(texts), rows


def size_notes(sample: Sample[EffectStudy], options: ArmOptions) -> list[Note]:
    """Warn of sites so small that the models fit the noise in them, which no sandwich counts."""
    designs = [sample.study.outcome] * (options.outcome_learner is None)
    designs += [sample.treatment.design] * (options.propensity_learner is None and options.propensity is None)
    n = sample.study.n if sample.counts is None else sample.counts.sum()
    for design in designs:
        # Only a design with this many columns can have such a factor, so few need their levels recovered.
        for code, levels, _ in factors(design) if len(design.names) >= _MANY else ():
            if len(levels) >= _MANY and (rows := n / len(levels)) < _FEW_ROWS:
                text = (
                    f"The {len(levels):,} levels of {code} have {rows:.3g} rows each on average. With under "
                    f"{_FEW_ROWS}, a coefficient for each fits much of the noise, and intervals may be too narrow. "
                    "Merge small levels, or adjust for what describes them and give the factor as groups=."
                )
                return [Note.warning(SmallSampleWarning, text)]
    return []


def fold_notes(sample: Sample[EffectStudy]) -> list[Note]:
    """Warn if many rows are predicted by models that have never seen their level of a factor."""
    found = (confined(sample.study, folds, sample.counts) for folds in sample.given.get("folds", ()))
    share, code = max(found, default=(0.0, ""))
    text = (
        f"{share:.0%} of the rows are at a level of {code} that no other fold has, so the cross-fitted models cannot "
        "adjust for it, and the estimate may be confounded. Merge levels, or give folds= that split each."
    )
    return [Note.warning(AssumptionWarning, text)] if share > _UNSEEN else []


def class_notes(sample: Sample[EffectStudy], means: Array) -> list[Note]:
    """Name the levels in which the outcome model, whose (arms, T, n) shares are given, finds none of a class."""
    study, notes = sample.study, []
    if not study.outcome.recipe.get("factors") or len(labels := study.scale.labels) != means.shape[1]:
        return []
    for j, label in enumerate(labels):

        def marks(level: Array, count: int, j: int = j) -> Array:
            own = in_own_arm(means[:, j], sample.treatment.arm)
            return np.bincount(level, own if sample.counts is None else own * sample.counts, count) < _NO_CASE

        if where := name_levels(study.outcome, marks)[0]:
            text = (
                f"The outcome model finds no row with {study.scale.name} = {label} where {where}. Those rows stay in "
                "the analysis, with a fitted chance of it near zero in every arm."
            )
            notes.append(Note(text))
    return notes
