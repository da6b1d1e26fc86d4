"""Counts of a study's rows, which outlive the rows themselves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.study import ClassStudy, Study


@dataclass(frozen=True)
class SampleCounts:
    """``incomplete`` counts the rows that lack some proxy, and ``clusters`` and ``strata`` those with rows."""

    n: int
    by_arm: tuple[int, ...]
    incomplete: int
    clusters: int
    strata: int
    checked: int = 0


def count_sample(study: Study) -> SampleCounts:
    """Count the rows."""
    by_arm = () if study.treatment is None else tuple(np.bincount(study.treatment.arm).tolist())
    complete = np.ones(study.n, dtype=bool)
    for variable in study.measures:
        complete &= variable.observed
    survey, clusters, strata = study.survey, 0, 0
    if survey.cluster is not None and survey.stratum is not None:
        filled = np.flatnonzero(np.bincount(survey.cluster))
        clusters, strata = len(filled), len(np.unique(survey.stratum[filled]))
    checks = study.validation if isinstance(study, ClassStudy) else None
    checked = 0 if checks is None else int(checks.checked.sum())
    return SampleCounts(study.n, by_arm, int(study.n - complete.sum()), clusters, strata, checked)
