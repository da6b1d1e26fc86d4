"""Counts of a study's rows, which outlive the rows themselves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.study import ClassStudy, Study


@dataclass(frozen=True)
class SampleCounts:
    """Counts of observations, which outlive the rows.

    ``incomplete`` counts those that lack some proxy, and ``clusters`` and ``strata`` the ones that have observations.
    """

    n: int
    by_arm: tuple[int, ...]
    incomplete: int
    clusters: int
    strata: int
    checked: int = 0


def count_sample(study: Study) -> SampleCounts:
    """Count the observations."""
    by_arm = () if (treatment := study.treatment) is None else np.bincount(treatment.arm, study.survey.counts)
    complete = np.ones(study.n, dtype=bool)
    for variable in study.measures:
        complete &= variable.observed
    survey, clusters, strata = study.survey, 0, 0
    if survey.cluster is not None and survey.stratum is not None:
        filled = np.flatnonzero(np.bincount(survey.cluster))
        clusters, strata = len(filled), len(np.unique(survey.stratum[filled]))
    validation = study.validation if isinstance(study, ClassStudy) else None
    verified = 0 if validation is None else study.count(validation.checked)
    return SampleCounts(study.nobs, tuple(map(int, by_arm)), study.count(~complete), clusters, strata, verified)
