"""A random order of a study's rows, which depends on their values alone.

The rows are sorted by their values, and then permuted from a seed that they give. Equal data thus give equal arrays,
whatever order they came in. Folds, bootstrap draws and random starts inherit that, and every k-th row is a simple
random sample, even of matched pairs.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from proxyci.numerics.arrays import Array, distinct
from proxyci.study.design import Design, is_broadcast
from proxyci.study.rows import Survey
from proxyci.study.studies import ClassStudy, S, Study

_WHOLE_ROWS = 5000
"""The most rows of which no estimate or check of a trait takes a subsample."""
_PATTERNS = 2000


def _coefficients(count: int) -> Array:
    return np.random.default_rng(0).uniform(1, 2, count)


def _skew(mean: float) -> float:
    """Return how far a mean on [0, 1] lies above a half, free of rounding errors."""
    return round(mean - 0.5, 9)


def _key(n: int, designs: Sequence[Design], others: Mapping[str, Array], sizes: Array | None) -> Array:
    """Return a weighted sum of columns, which tells unequal rows apart.

    Each column is scaled by its range. Its weight then goes by its mean, and not by its place in a formula.
    ``sizes`` are the numbers of equal rows that these stand for.
    """
    columns = dict(others)
    for design in map(Design.with_aliased, designs):
        higher = design.higher_order
        columns |= {design.names[i]: c for i, c in design.plain.items() if i not in higher and not is_broadcast(c)}
    for name, column in list(columns.items()):
        if column.dtype.kind == "f" and (missing := np.isnan(column)).any():
            columns |= {name: np.where(missing, np.fmin.reduce(column), column), f"{name} is missing": missing}
    ends = {name: (float(column.min()), float(column.max())) for name, column in columns.items()}
    varied = [name for name, (low, high) in ends.items() if 0 < high - low < np.inf]
    key, buffer = np.zeros(n), np.empty(n)

    def scaled(name: str) -> Array:
        low, high = ends[name]
        return np.divide(np.subtract(columns[name], low, out=buffer), high - low, out=buffer)

    skews = {name: _skew(float(np.average(scaled(name), weights=sizes))) for name in varied}
    # Sites count as their indicators would.
    factors = {tuple(d.names[i] for i in d.sites.run): d.sites.site for d in designs if d.sites is not None}
    for names, site in factors.items():
        shares = np.bincount(site, sizes, len(names) + 1)[1:] / (n if sizes is None else sizes.sum())
        skews |= dict(zip(names, map(_skew, shares.tolist()), strict=True))

    ranked = sorted(skews, key=lambda name: (-abs(skews[name]), name))
    weights = {name: -c if skews[name] > 0 else c for name, c in zip(ranked, _coefficients(len(ranked)), strict=True)}
    for name in varied:
        key += np.multiply(scaled(name), weights[name], out=buffer)
    for names, site in factors.items():
        key += np.array([0.0, *(weights[name] for name in names)])[site]
    return key


def _keys(study: Study, sizes: Array | None = None) -> Iterator[Array]:
    """Give the keys to sort by. Each breaks the ties of those before, so as a rule the confounders decide alone."""
    n, treatment, survey = study.n, study.treatment, study.survey
    confounders = study.outcome if treatment is None else treatment.design
    yield _key(n, [confounders], {} if treatment is None else {"": treatment.arm}, sizes)

    designs, others = study.designs(), {variable.name: variable.values for variable in study.measures}
    if isinstance(study, ClassStudy):
        strata = () if study.support.stratum is None else study.support.stratum
        others |= {f"support_by={group}": line for group, line in enumerate(strata)}
        if (validation := study.validation) is not None:
            others["validation="] = validation.outcome.values
            others |= {} if validation.probability is None else {"validation_prob=": validation.probability}
            designs += [] if validation.model is None else [validation.model]
    yield _key(n, designs, others, sizes)

    if survey.cluster is not None and survey.stratum is not None:
        yield survey.stratum[survey.cluster] if survey.groups is None else survey.groups
    if survey.weights is not None:
        yield survey.weights
    if survey.replicates is not None:
        yield _coefficients(len(survey.replicates.factors)) @ survey.replicates.factors
    if survey.counts is not None:
        yield survey.counts


def _argsort(key: Array) -> tuple[Array, Array]:
    """Return the stable order of non-negative keys, and the mask of the places in it after which they rise.

    A key's leading bits and its row's number are sorted as one integer. That reads memory in sequence, and so is
    several times as quick as ``np.argsort``. Only the keys that those bits leave tied are then compared in full.
    """
    bits = len(key).bit_length()
    packed = (key * (2.0 ** (62 - bits) / (key.max() or 1.0))).astype(np.int64)
    packed <<= bits
    packed |= np.arange(len(key))
    packed.sort()
    order = packed & (2**bits - 1)
    packed >>= bits
    rises = packed[1:] != packed[:-1]
    tied = np.flatnonzero(np.append(~rises, False) | np.append(False, ~rises))
    if (np.diff(full := key[order[tied]]) < 0).any():
        exact = np.argsort(full, kind="stable")
        order[tied], full = order[tied][exact], full[exact]
    rises[tied[:-1]] = np.diff(full) > 0
    return order, rises


def _sorted(n: int, keys: Iterator[Array], sizes: Array | None = None) -> tuple[Array, Array, int]:
    """Sort by each key in turn, until no rows tie. Return the order, the ranks, and a seed that the ties give."""
    rank, ties = np.zeros(n, dtype=np.intp), []
    for key in keys:
        order, rises = _argsort(rank + (key - key.min()) / (2 * np.ptp(key) or 1.0))
        if sizes is None and rises.all():
            break
        rank[order] = np.append(0, np.cumsum(rises))
        ties.append(int(np.square(np.bincount(rank, sizes).astype(np.int64)).sum()))
    # Sorted discrete samples are much alike. With one seed, they would all get the same errors of simulation.
    return order, rank, sum(ties[:2])


def _order(study: Study) -> Array:
    counts = study.survey.counts
    plain = study.survey.simple and counts is None and study.n > _WHOLE_ROWS
    if plain and (patterns := distinct(study.columns(), study.n, _PATTERNS)) is not None:
        # Discrete rows are sorted as their few patterns are, and then by counting.
        first, place = patterns
        sizes = np.bincount(place)
        _, rank, seed = _sorted(len(first), _keys(study.take(first), sizes), sizes)
        order = np.argsort(rank.astype(np.min_scalar_type(len(first)))[place], kind="stable")
    else:
        order, _, seed = _sorted(study.n, _keys(study))
    np.random.default_rng(seed if counts is None else [seed, counts @ counts]).shuffle(order)
    return order


def _reordered(study: S, order: Array) -> S:
    survey = study.survey.take(order)
    return replace(study.take(order), survey=_renumbered(survey), origin=study.origin.take(order))


def _renumbered(survey: Survey) -> Survey:
    """Where each row is a cluster of its own, number the clusters as the rows, since the bootstrap draws by number."""
    if survey.cluster is None or survey.stratum is None or survey.groups is not None:
        return survey
    unused = np.flatnonzero(np.bincount(survey.cluster, minlength=len(survey.stratum)) == 0)
    stratum, copies = survey.stratum[np.append(survey.cluster, unused)], survey.copies
    if copies is not None and survey.counts is not None:
        copies = np.append(survey.counts, copies[unused])
    return replace(survey, cluster=np.arange(len(survey.cluster)), stratum=stratum, copies=copies)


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
