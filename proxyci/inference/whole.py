"""A study's rows, with equal ones merged."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.inference.options import Options
from proxyci.numerics.arrays import distinct
from proxyci.numerics.types import Array
from proxyci.study import E, Sample, Study, whitener


def merge_rows(study: Study, extra: list[Array] | None = None) -> tuple[Array, Array] | None:
    """Find equal rows, if they halve the work: one row of each kind, and the kind of every row."""
    if not study.mergeable:
        return None
    columns = {id(column): column for column in [*study.columns(), *(extra or [])]}
    return distinct(columns.values(), study.n, study.n // 2)


def whole_sample(study: E, options: Options) -> tuple[Sample[E], Array | slice]:
    """Set up a study's rows, with equal ones merged, and give each row's place in the result."""
    weights = np.ones(study.n) if study.survey.weights is None else study.survey.weights
    sample = Sample(study, weights, np.empty(0), None, options.folds, options.propensity, options.omega)
    extra = [
        *([] if options.omega is None else [options.omega]),
        *([] if options.propensity is None else options.propensity),
    ]
    by_row = options.has_learner or options.validation_learner is not None or options.folds is not None
    found = None if by_row else merge_rows(study, extra)
    if found is not None:
        sample = replace(sample.take(found[0], np.bincount(found[1], weights)), counts=np.bincount(found[1]))
    sample = replace(sample, treatment_whitener=whitener(sample.treatment.design))
    return sample, slice(None) if found is None else found[1]
