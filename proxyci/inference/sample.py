"""Weighted rows, as a fold, a bootstrap draw or the whole study."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from proxyci.inference.options import Options
from proxyci.numerics.arrays import distinct
from proxyci.numerics.types import Array, Rows
from proxyci.study import Study, Treatment, whitener


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows with their weights, and the options that are given by row.

    Attributes
    ----------
    counts : (n,) array or None
        How many equal rows of the study each row stands for.
    treatment_whitener : (p, p) array
        That of all rows, so that a column which a fold lacks stays bounded.
    """

    study: Study
    weights: Array
    treatment_whitener: Array
    counts: Array | None = None
    folds: Array | None = None
    propensity: Array | None = None
    omega: Array | None = None

    @property
    def treatment(self) -> Treatment:
        """The study's treatment."""
        assert self.study.treatment is not None
        return self.study.treatment

    def take(self, rows: Rows, weights: Array | None = None) -> Sample:
        """Keep some rows, perhaps with new weights."""
        given = {name: getattr(self, name) for name in ("counts", "folds", "propensity", "omega")}
        cut = {name: values[..., rows] for name, values in given.items() if values is not None}
        weights = self.weights[rows] if weights is None else weights
        return replace(self, study=self.study.take(rows), weights=weights, **cut)

    def count(self, mask: Array) -> int:
        """Count the study's rows behind a mask."""
        return int(mask.sum() if self.counts is None else self.counts[mask].sum())


def _columns(study: Study) -> Iterator[Array]:
    designs = [study.outcome, *(proxy.measurement for proxy in study.proxies)]
    designs += [part.design for part in (study.treatment, study.modifiers) if part is not None]
    for design in designs:
        if design is not None:
            yield from design.columns
            yield from (column for arms in design.by_arm.values() for column in arms)
    yield from (part.values for proxy in study.proxies for part in proxy.parts)
    yield from [] if study.treatment is None else [study.treatment.arm]
    yield from [] if study.response is None else [study.response.values]
    yield from [] if study.support is None or study.support.stratum is None else study.support.stratum


def merge_rows(study: Study, extra: list[Array] | None = None) -> tuple[Array, Array] | None:
    """Find equal rows, if they halve the work: one row of each kind, and the kind of every row."""
    # Bins are cut by the weight of each row, so rows with a continuous proxy stay apart.
    if any(proxy.family != "categorical" for proxy in study.proxies):
        return None
    columns = {id(column): column for column in [*_columns(study), *(extra or [])]}
    return distinct(columns.values(), study.n, study.n // 2)


def whole_sample(study: Study, options: Options) -> tuple[Sample, Array | slice]:
    """Set up a study's rows, with equal ones merged, and give each row's place in the result."""
    weights = np.ones(study.n) if study.survey.weights is None else study.survey.weights
    sample = Sample(study, weights, np.empty(0), None, options.folds, options.propensity, options.omega)
    extra = [
        *([] if options.omega is None else [options.omega]),
        *([] if options.propensity is None else options.propensity),
    ]
    found = None if options.has_learner or options.folds is not None else merge_rows(study, extra)
    if found is not None:
        sample = replace(sample.take(found[0], np.bincount(found[1], weights)), counts=np.bincount(found[1]))
    sample = replace(sample, treatment_whitener=whitener(sample.treatment.design))
    return sample, slice(None) if found is None else found[1]
