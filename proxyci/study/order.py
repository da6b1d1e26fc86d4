"""A random order of a study's rows, which depends on their values alone.

The rows are sorted by their values, and then permuted from a seed that they give. Equal data thus give equal arrays,
whatever order they came in. Folds, bootstrap draws and random starts inherit that, and every k-th row is a simple
random sample, even of matched pairs.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from proxyci.numerics.types import Array
from proxyci.study.design import Design, is_broadcast
from proxyci.study.rows import Survey
from proxyci.study.studies import ClassStudy, S, Study

_WHOLE_ROWS = 5000
"""The most rows of which no estimate or check of a trait takes a subsample."""


def _coefficients(count: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, count)


def _skew(mean: float) -> float:
    """Return how far a mean on [0, 1] lies above a half, free of rounding errors."""
    return round(mean - 0.5, 9)


def _key(n: int, designs: Sequence[Design], others: Mapping[str, Array]) -> Array:
    """Return a weighted sum of columns, which tells unequal rows apart.

    Each column is scaled by its range. Its weight then goes by its mean, and not by its place in a formula.
    """
    columns = dict(others)
    for design in map(Design.with_aliased, designs):
        higher = design.higher_order
        columns |= {design.names[i]: c for i, c in design.plain.items() if i not in higher and not is_broadcast(c)}
    for name, column in list(columns.items()):
        if column.dtype.kind == "f" and (missing := np.isnan(column)).any():
            columns |= {name: np.where(missing, np.fmin.reduce(column), column), f"{name} is missing": missing}
    ends = {name: (float(column.min()), float(column.max())) for name, column in columns.items()}
    ranges = {name: (low, high - low) for name, (low, high) in ends.items() if 0 < high - low < np.inf}
    skews = {name: _skew(float(np.mean((columns[name] - low) / width))) for name, (low, width) in ranges.items()}
    # Sites count as their indicators would.
    factors = {tuple(d.names[i] for i in d.sites.run): d.sites.site for d in designs if d.sites is not None}
    for names, site in factors.items():
        shares = np.bincount(site, minlength=len(names) + 1)[1:] / n
        skews |= dict(zip(names, map(_skew, shares.tolist()), strict=True))

    ranked = sorted(skews, key=lambda name: (-abs(skews[name]), name))
    weights = {name: -c if skews[name] > 0 else c for name, c in zip(ranked, _coefficients(len(ranked)), strict=True)}
    key = np.zeros(n)
    for name, (low, width) in ranges.items():
        key += (columns[name] - low) / width * weights[name]
    for names, site in factors.items():
        key += np.array([0.0, *(weights[name] for name in names)])[site]
    return key


def _keys(study: Study) -> Iterator[Array]:
    """Give the keys to sort by. Each breaks the ties of those before, so as a rule the confounders decide alone."""
    n, treatment, survey = study.n, study.treatment, study.survey
    yield _key(n, [study.outcome], {}) if treatment is None else _key(n, [treatment.design], {"": treatment.arm})

    designs, others = study.designs(), {variable.name: variable.values for variable in study.measures}
    if isinstance(study, ClassStudy):
        strata = () if study.support.stratum is None else study.support.stratum
        others |= {f"support_by={arm}": line for arm, line in enumerate(strata)}
        if (checks := study.validation) is not None:
            others["validation="] = checks.outcome.values
            others |= {} if checks.chance is None else {"validation_prob=": checks.chance}
            designs += [] if checks.model is None else [checks.model]
    yield _key(n, designs, others)

    if survey.cluster is not None and survey.stratum is not None:
        yield survey.cluster if "groups" in survey.names else survey.stratum[survey.cluster]
    if survey.weights is not None:
        yield survey.weights
    if survey.replicates is not None:
        yield _coefficients(len(survey.replicates.factors)) @ survey.replicates.factors
    if survey.counts is not None:
        yield survey.counts


def _order(study: Study) -> Array:
    rank, ties = np.zeros(study.n), []
    for key in _keys(study):
        key = rank + (key - key.min()) / (2 * np.ptp(key) or 1.0)
        order = np.argsort(key)
        if (steps := np.diff(key[order]) > 0).all():
            break
        rank[order] = np.append(0, np.cumsum(steps))
        ties.append(int(np.square(np.bincount(rank.astype(np.intp))).sum()))
    # Sorted tables of counts are much alike. With one seed, they would all get the same errors of simulation.
    return order[np.random.default_rng(sum(ties[:2])).permutation(study.n)]


def _reordered(study: S, order: Array) -> S:
    survey = study.survey.take(order)
    return replace(study.take(order), survey=_renumbered(survey), origin=study.origin.take(order))


def _renumbered(survey: Survey) -> Survey:
    """Where each row is a cluster of its own, number the clusters as the rows, since the bootstrap draws by number."""
    if survey.cluster is None or survey.stratum is None or "groups" in survey.names:
        return survey
    unused = np.flatnonzero(np.bincount(survey.cluster, minlength=len(survey.stratum)) == 0)
    return replace(
        survey,
        cluster=np.arange(len(survey.cluster)),
        stratum=survey.stratum[np.append(survey.cluster, unused)],
        copies=None
        if survey.copies is None or survey.counts is None
        else np.append(survey.counts, survey.copies[unused]),
    )


def split_rows(study: S, rows: Array, counts: Array) -> S:
    """Share out each row's count among copies of that row. ``rows`` says which row each copy is of."""
    survey = study.survey
    weights = None if survey.weights is None else survey.weights[rows]
    survey = _renumbered(replace(survey.take(rows), weights=weights, counts=counts))
    return replace(study.take(rows), survey=survey, origin=replace(study.origin.take(rows), counts=counts))


def shuffled(study: S) -> S:
    """Put a study's rows in the order. Its ``origin`` says where each one stood in the input."""
    return _reordered(study, _order(study))


def needs_shuffling(study: Study) -> bool:
    """Tell whether the order of the rows could reach a fit that has no folds and no bootstrap.

    In a small study of a standardised trait without gaps it reaches only a starting value. Left in the input's order,
    such a fit gives the numbers of earlier releases to the last bit, as the check of those releases asks.
    """
    if not isinstance(study, ClassStudy) or study.has_units or study.nobs > _WHOLE_ROWS:
        return True
    return not all(variable.observed.all() for variable in study.measures)


def unshuffled(study: S) -> S:
    """Put the rows back in the input's order."""
    return _reordered(study, np.arange(study.n)[study.origin.input_order])
