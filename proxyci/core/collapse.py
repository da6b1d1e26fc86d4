"""A study's rows, with equal ones collapsed."""

from __future__ import annotations

from proxyci.core.options import Options
from proxyci.numerics.types import Array
from proxyci.study import E, Sample


def collapse(study: E, options: Options) -> tuple[Sample[E], Array | slice]:
    """Set up a study's rows, with equal ones collapsed, and give each row's place in the result."""
    given = {"folds": options.folds, "propensity": options.propensity, "omega": options.omega}
    sample = Sample.of(study, {keyword: values for keyword, values in given.items() if values is not None})
    by_row = options.has_learner or options.validation_learner is not None or options.folds is not None
    return (sample, slice(None)) if by_row else sample.collapsed()
