"""Names the levels of a factor, such as a study's sites, in which a model has met its boundary."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from proxyci.core.options import Options
from proxyci.estimands.arm_means.equation import in_own_arm
from proxyci.exceptions import AssumptionWarning, Note, SmallSampleWarning
from proxyci.numerics.types import Array
from proxyci.study import Design, EffectStudy, Sample
from proxyci.study.levels import listing

_NAMED = 20
_NO_CASE, _UNSEEN = 0.5, 0.1
_MANY, _FEW_ROWS = 16, 20


def factors(design: Design) -> Iterator[tuple[str, list[str], Array]]:
    """Give the code, the levels and each row's level, for every factor that has a coefficient for each level."""
    if (sites := design.sites) is not None:
        yield sites.name, list(sites.labels), sites.site
    plan, plain = design.recipe.get("columns", ()), design.plain
    for code, factor in design.recipe.get("factors", {}).items():
        own = [i for i in plain if i < len(plan) and len(plan[i]) == 1 and plan[i][0][0] == code]
        levels = factor.get("levels") or []
        if 0 < len(levels) - 1 <= len(own) and own[0] not in design.by_arm and (sites is None or code != sites.name):
            full = plan[own[0]][0][1]
            coded = factor["matrices"].get(full, np.eye(len(levels))[:, 1 - full :])[:, [plan[i][0][2] for i in own]]
            # Any coding of full rank gives back the level's number as a linear function of its columns.
            coded = np.column_stack([coded, np.ones(len(levels))])
            line = np.linalg.lstsq(coded, np.arange(len(levels)), rcond=None)[0]
            number = sum((weight * plain[i] for weight, i in zip(line, own, strict=False)), line[-1])
            yield code, [str(level) for level in levels], np.rint(number).astype(np.intp)


def name_levels(design: Design, marks: Callable[[Array, int], Array]) -> tuple[str, Array]:
    """Name the levels that ``marks`` picks, given each row's level and their number. Also mark those levels' rows."""
    texts, rows = [], np.zeros(len(design.columns[0]), dtype=bool)
    for code, levels, level in factors(design):
        if (marked := marks(level, len(levels)) & (np.bincount(level, minlength=len(levels)) > 0)).any():
            texts.append(f"{code} is {listing([levels[i] for i in np.flatnonzero(marked)], _NAMED)}")
            rows |= marked[level]
    return ", or ".join(texts), rows


def size_notes(sample: Sample[EffectStudy], options: Options) -> list[Note]:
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


def confined(study: EffectStudy, unit: Array) -> tuple[float, str]:
    """Find the factor with most rows at levels that lie in one unit. Return the share of those rows, and its code."""
    found = [(0.0, "")]
    for code, levels, level in (*factors(study.treatment.design), *factors(study.outcome)):
        home = np.zeros(len(levels), dtype=unit.dtype)
        home[level] = unit
        found.append((float((np.bincount(level, home[level] != unit)[level] == 0).mean()), code))
    return max(found)


def fold_notes(sample: Sample[EffectStudy]) -> list[Note]:
    """Warn if many rows are predicted by models that have never seen their level of a factor."""
    share, code = (
        (0.0, "")
        if sample.given.get("folds") is None
        else max(confined(sample.study, line) for line in sample.given.get("folds"))
    )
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
