"""A proxy that is computed from several others, as a total is from its items, and so repeats their errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.limits import FEW_VALUES
from proxyci.numerics.arrays import Array, Rows, groups, normalise, unit_scaled
from proxyci.study import ClassStudy, Variable
from proxyci.study.counts import correlations, moments
from proxyci.study.levels import listing, rows_text

_HEAD, _SAMPLE = 512, 10_000
"""The rows in which a relation is tried first, and looked for. One that holds in all rows holds in any of them."""
_SPARE_ROWS = 30
_UNEXPLAINED = 0.01
"""The most of a total's variance that rounding is taken to account for."""
_NEAR, _NEAR_ROWS = 0.6, 20
"""What is close to a step, in SDs of the score within a level, and the rows that must lie so close on each side."""
_UNLIKELY, _CERTAIN = 5.0, 15.0
"""The evidence from which a derivation is warned of, and refused."""


class Derivation(NamedTuple):
    """A column, the mask of those that it is computed from, how, and in how many observations.

    ``evidence`` is minus the log of the probability that a perfect test would look so.
    """

    column: int
    sources: Array
    how: str
    nobs: int
    evidence: float = np.inf


class Responses(NamedTuple):
    """(K, n) values of the proxies, and the number of observations in each row."""

    values: Array
    counts: Array

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return int(self.counts.sum())

    @property
    def varies(self) -> bool:
        """Whether no column is constant."""
        return bool(np.ptp(self.values, axis=1).all())

    def complete(self, columns: Rows = slice(None)) -> Responses:
        """Keep some columns, free of their units, and the rows that have them all."""
        rows = ~np.isnan(values := self.values[columns]).any(axis=0)
        return Responses(unit_scaled(values.compress(rows, axis=1)), self.counts[rows])


def _relations(complete: Responses) -> Array:
    """Return the projection on the combinations of columns that are constant."""
    if complete.nobs < len(complete.values) + _SPARE_ROWS or not complete.varies:
        return np.zeros((len(complete.values),) * 2)
    sizes, vectors = np.linalg.eigh(correlations(*complete))
    return (vectors * (sizes < 1e-10)) @ vectors.T


def _may_be_linear(sample: Responses) -> bool:
    """Tell whether some rows leave it open that a column is a weighted sum of others, up to rounding."""
    if (complete := sample.complete()).nobs < _HEAD or not complete.varies:
        return True
    return bool(np.linalg.eigvalsh(correlations(*complete))[0] < 2 * _UNEXPLAINED)


def _linear(responses: Responses) -> Derivation | None:
    """Find a weighted sum. It varies more than its terms, so it has the greatest weight once all are standardised."""
    relations = _relations(responses.complete())
    total = int(relations.diagonal().argmax())
    if (involved := np.abs(relations[total]) > 1e-4).sum() < 3:
        return None
    values, counts = complete = responses.complete(involved)
    # Any relation of so many terms fits that many patterns, so only the other rows are evidence.
    patterns = np.sort(np.bincount(groups(values, len(counts))[1], counts))
    if not _relations(complete).any() or patterns[: -len(values)].sum() < _NEAR_ROWS // 2:
        return None
    involved[total] = False
    return Derivation(total, involved, "a sum, a mean or another linear function", complete.nobs)


def _rounded(responses: Responses) -> Derivation | None:
    """Find a weighted sum that was rounded: in every row, the others give it to within half a step."""
    values, counts = complete = responses.complete()
    if (nobs := complete.nobs) < 2 * len(values) + _SPARE_ROWS or not complete.varies or _relations(complete).any():
        return None
    precision = np.linalg.inv(correlations(values, counts))
    total, left = int(precision.diagonal().argmax()), 1 / precision.diagonal().max()
    if left > _UNEXPLAINED or len(points := np.unique(values[total])) <= FEW_VALUES:
        return None
    means, variances = moments(values, counts)
    residuals = (precision[total] / np.sqrt(variances)) @ (values - means[:, None]) * left * np.sqrt(variances[total])
    # The fit has errors too.
    if np.abs(residuals).max() > np.diff(points).min() * (0.5 + 3 * np.sqrt(len(values) / nobs)):
        return None
    sources = precision[total] ** 2 * left / precision.diagonal() > 25 / nobs
    sources[total] = False
    return Derivation(total, sources, "a rounded sum or mean", nobs) if sources.sum() > 1 else None


def _scores(values: Array) -> Iterator[Array]:
    """Give the ways in which (m, n) items with gaps are commonly scored."""
    known = ~np.isnan(values)
    total = np.where(known, values, 0.0).sum(axis=0)
    yield np.where(known.all(axis=0), total, np.nan)
    if not known.all():
        yield from (total, total / np.where(known.any(axis=0), known.sum(axis=0), np.nan))
    yield from (np.fmax.reduce(values), np.fmin.reduce(values))


def _monotone_order(column: Array, score: Array) -> Array | None:
    """If a column is a monotone function of a score, return the rows that have both, in the score's order."""
    rows = np.flatnonzero(~np.isnan(column + score))
    rows = rows[np.argsort(score[rows])]
    column, score = column[rows], score[rows]
    moves = np.diff(score) > 1e-9 * np.abs(score).max(initial=0.0)
    steps = np.diff(column)
    steps[np.abs(steps) <= 1e-6 * np.abs(column).max(initial=0.0)] = 0.0
    return None if steps[~moves].any() or not ((steps >= 0).all() or (steps <= 0).all()) else rows


def _is_sharp(column: Array, score: Array, counts: Array) -> bool:
    """Tell whether many rows lie close to both sides of the column's steps. A perfect test leaves a gap there."""
    if counts.sum() < 2 * _SPARE_ROWS:
        return False
    level, starts = np.unique(column, return_inverse=True)[1], np.flatnonzero(np.diff(column)) + 1
    sizes, score = np.bincount(level, counts), unit_scaled(score)
    within = np.sqrt(moments(score - (np.bincount(level, score * counts) / sizes)[level], counts)[1])
    if len(sizes) > FEW_VALUES or within <= 1e-9 * np.sqrt(moments(score, counts)[1]):
        return bool(np.sort(sizes)[:-2].sum() >= _NEAR_ROWS)
    before = np.append(0, np.cumsum(counts))
    below = before[starts] - before[np.searchsorted(score, score[starts] - _NEAR * within)]
    above = before[np.searchsorted(score, score[starts - 1] + _NEAR * within, "right")] - before[starts]
    return bool(np.minimum(below, above).clip(0).sum() >= _NEAR_ROWS)


def _count_scored(column: Array, items: Array, counts: Array) -> int:
    """Count the observations that show a column to be a monotone function of a score of items, and of no one item."""
    for score in _scores(items):
        rows = _monotone_order(column, score)
        if rows is None or not _is_sharp(column[rows], score[rows], counts[rows]):
            continue
        if all(_monotone_order(column, item) is None for item in items):
            return int(counts[rows].sum())
    return 0


def _aligned(items: Array, weights: Array) -> Array:
    """Reverse those of (m, n) items whose weights run against the rest."""
    ends = np.fmin.reduce(items, axis=1) + np.fmax.reduce(items, axis=1)
    return np.where((weights * weights.sum() < 0)[:, None], ends[:, None] - items, items)


def _scored(sample: Responses, whole: Callable[[], Responses]) -> Derivation | None:
    """Find a monotone function of some columns' score. A regression on them says which, and which are reversed."""
    known, scaled, size = ~np.isnan(sample.values), unit_scaled(sample.values), len(sample.values)
    scaled[~known] = 0.0
    means = scaled @ sample.counts / np.maximum(known @ sample.counts, 1)
    centred = (scaled - means[:, None]) * known
    products = (centred * sample.counts) @ centred.T
    lengths = np.sqrt(products.diagonal()) + 1e-300
    precision = np.linalg.inv(products / lengths / lengths[:, None] + 1e-8 * np.eye(size))
    rows = np.argsort((~known).sum(axis=0, dtype=np.int8), kind="stable")  # only those without gaps can refute a total
    for k in np.argsort(-precision.diagonal(), kind="stable"):
        if not (head := sample.values[:, rows[known[k, rows]][:_HEAD]]).size:
            continue
        weights = np.where(np.arange(size) == k, 0.0, -precision[k])
        order = np.array([j for j in np.argsort(-np.abs(weights)) if j != k])
        drops = np.abs(weights[order[1:-1]]) / (np.abs(weights[order[2:]]) + 1e-12)
        for terms in dict.fromkeys([*(2 + np.argsort(-drops)[:3]), len(order)]):
            chosen = np.bincount(order[:terms], minlength=size) > 0
            if all(_monotone_order(head[k], s) is None for s in _scores(_aligned(head[chosen], weights[chosen]))):
                continue
            values, counts = whole()
            if nobs := _count_scored(values[k], _aligned(values[chosen], weights[chosen]), counts):
                return Derivation(int(k), chosen, "a function of the total, the mean or an extreme", nobs)
    return None


def _hashes(codes: Array) -> Array:
    """Return (K, n) integers whose sum over any lines tells the patterns of those lines apart."""
    table = np.random.default_rng(0).integers(2**56, size=(len(codes), int(codes.max(initial=0)) + 1))
    return np.take_along_axis(table, codes, axis=1)


def _is_function(own: Array, others: Array, nobs: float = np.inf) -> bool:
    """Tell whether some observations have equal hashes of other items, and any that do are equal in this one too."""
    cell, patterns = pd.factorize(others)
    value = np.empty(len(patterns), dtype=own.dtype)
    value[cell] = own
    return len(patterns) < nobs and bool((value[cell] == own).all())


def _functions(codes: Array, nobs: float = np.inf) -> list[int]:
    """List the lines of (K, n) codes that are functions of all the others."""
    total = (hashes := _hashes(codes)).sum(axis=0)
    return [k for k, own in enumerate(codes) if _is_function(own, total - hashes[k], nobs)]


def _evidence(own: Array, others: Array, counts: Array) -> float:
    """Return minus the log of the probability that the true outcome would be constant in each pattern."""
    first, cell = groups(others, len(own))
    logs = np.log(np.bincount(own, counts) + 0.5)[:, None]
    for line in others:
        size = line.max() + 1
        table = np.bincount(own * size + line, counts, len(logs) * size).reshape(-1, size) + 0.5
        logs = logs + np.log(table / table.sum(axis=1, keepdims=True))[:, line[first]]
    return float(-normalise((logs - normalise(logs)[1]) * np.bincount(cell, counts))[1].sum())


def _tabular(parts: Sequence[Variable], counts: Array) -> Derivation | None:
    """Find an item that is any function of other items, such as a rule for a composite diagnosis.

    Many good tests nearly fix a perfect one too. So the item must be constant among equal rows far more surely than
    if it were the outcome itself, and the others erred independently.
    """
    items = np.flatnonzero([part.levels is not None for part in parts])
    if len(items) < 3:
        return None
    columns, found = [parts[i].values for i in items.tolist()], []
    rows = np.flatnonzero(np.logical_and.reduce([column >= 0 for column in columns]))
    head, counts = np.array([column[rows[:_HEAD]] for column in columns]), counts[rows]
    if (nobs := int(counts.sum())) <= _SPARE_ROWS or not _functions(head, counts[:_HEAD].sum()):
        return None
    hashes = _hashes(codes := np.array([column[rows] for column in columns]))
    for k in _functions(codes, nobs):
        kept, key = np.arange(len(codes)) != k, hashes.sum(axis=0) - hashes[k]
        for j in np.flatnonzero(kept):
            if kept.sum() > 1 and _is_function(codes[k], key - hashes[j], nobs):
                kept[j], key = False, key - hashes[j]
        evidence = _evidence(codes[k].astype(np.intp), codes[kept].astype(np.intp), counts)
        if kept.sum() > 1 and evidence > _UNLIKELY:
            sources = np.isin(np.arange(len(parts)), items[kept])
            found.append(Derivation(int(items[k]), sources, "a function", nobs, evidence))
    return max(found, key=lambda derivation: derivation.evidence, default=None)


def _each_varies_alone(parts: Sequence[Variable]) -> bool:
    """Tell whether all are items, and the first rows show each to vary while the others stay the same."""
    if not all(0 < len(part.levels or ()) <= FEW_VALUES for part in parts):
        return False
    head = np.array([part.values[:_HEAD] for part in parts])
    return not _functions(head[:, (head >= 0).all(axis=0)])


def _find(parts: Sequence[Variable], counts: Array) -> Derivation | None:
    def responses(rows: slice) -> Responses:
        return Responses(np.array([part.take(rows).numbers() for part in parts]), counts[rows])

    sample, whole = responses(slice(_SAMPLE)), cache(lambda: responses(slice(None)))
    found = (_linear(whole()) or _rounded(whole())) if _may_be_linear(sample) else None
    return found or _scored(sample, whole) or _tabular(parts, counts)


def check_not_derived(study: ClassStudy) -> list[Note]:
    """Refuse a proxy that is computed from several others. With a validation sample, which allows that, only warn."""
    parts, counts = study.measures, study.survey.counts
    if len(parts) < 3 or _each_varies_alone(parts):
        return []
    if (found := _find(parts, np.broadcast_to(1, study.n) if counts is None else counts)) is None:
        return []
    k, sources, how, nobs, evidence = found
    block = study.proxy_of_part
    if (block[sources] == block[k]).all() and not study.proxies[block[k]].family.continuous:
        return []
    text = (
        f"The proxy {parts[k].name!r} is {how} of {listing(part.name for part in compress(parts, sources))}, in all "
        f"{rows_text(nobs)} that show it, so it only repeats their errors. Proxies must err independently: leave "
        f"{parts[k].name!r} out, or keep it and leave those out."
    )
    if study.validation is None and evidence > _CERTAIN:
        raise ProxyCIError(text)
    return [Note.warning(InputWarning, text)]
