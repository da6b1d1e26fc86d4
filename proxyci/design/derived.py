"""A proxy that is computed from several others, as a total is from its items, and so repeats their errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.limits import FEW_VALUES
from proxyci.numerics.arrays import groups, normalise
from proxyci.numerics.ranks import unit_scaled
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Variable
from proxyci.study.levels import listing, rows_text

_HEAD, _SAMPLE = 512, 10_000
"""The rows in which a relation is tried first, and looked for. One that holds in all rows holds in any of them."""
_SPARE_ROWS = 30
_UNEXPLAINED = 0.01
"""The most of a total's variance that rounding is taken to account for."""
_NEAR, _NEAR_ROWS = 0.6, 20
"""What is close to a step, in SDs of the score within a level, and the rows that must lie so close on each side."""
_UNLIKELY, _CERTAIN = 5.0, 15.0
"""Minus the log of the chance that a perfect test would look so, from which it is warned of, and refused."""


class Finding(NamedTuple):
    """A column, the mask of those that it is computed from, how, and in how many rows."""

    column: int
    sources: Array
    how: str
    rows: int
    surprise: float = np.inf


def _relations(values: Array) -> tuple[Array, Array]:
    """Return the complete rows of (K, n) columns, and the projection on the combinations that are constant there."""
    complete = unit_scaled(values[:, ~np.isnan(values).any(axis=0)])
    if complete.shape[1] < len(values) + _SPARE_ROWS or not np.ptp(complete, axis=1).all():
        return complete, np.zeros((len(values),) * 2)
    sizes, vectors = np.linalg.eigh(np.corrcoef(complete))
    return complete, (vectors * (sizes < 1e-10)) @ vectors.T


def _may_be_linear(sample: Array) -> bool:
    """Tell whether some rows leave it open that a column is a weighted sum of others, up to rounding."""
    complete = unit_scaled(sample[:, ~np.isnan(sample).any(axis=0)])
    if complete.shape[1] < _HEAD or not np.ptp(complete, axis=1).all():
        return True
    return bool(np.linalg.eigvalsh(np.corrcoef(complete))[0] < 2 * _UNEXPLAINED)


def _linear(values: Array) -> Finding | None:
    """Find a weighted sum. It varies more than its terms, so it has the greatest weight once all are standardised."""
    relations = _relations(values)[1]
    total = int(relations.diagonal().argmax())
    if (involved := np.abs(relations[total]) > 1e-4).sum() < 3:
        return None
    complete, relations = _relations(values[involved])
    # Any relation of so many terms fits that many kinds of row, so only the other rows are evidence.
    kinds = np.sort(np.bincount(groups(complete, complete.shape[1])[1]))
    if not relations.any() or kinds[: -len(complete)].sum() < _NEAR_ROWS // 2:
        return None
    involved[total] = False
    return Finding(total, involved, "a sum, a mean or another linear function", complete.shape[1])


def _rounded(values: Array) -> Finding | None:
    """Find a weighted sum that was rounded: in every row, the others give it to within half a step."""
    complete, relations = _relations(values)
    if relations.any() or complete.shape[1] < 2 * len(values) + _SPARE_ROWS or not np.ptp(complete, axis=1).all():
        return None
    precision, rows = np.linalg.inv(np.corrcoef(complete)), complete.shape[1]
    total, left = int(precision.diagonal().argmax()), 1 / precision.diagonal().max()
    if left > _UNEXPLAINED or len(points := np.unique(complete[total])) <= FEW_VALUES:
        return None
    standard = (complete - complete.mean(axis=1, keepdims=True)) / complete.std(axis=1, keepdims=True)
    farthest = np.abs(precision[total] @ standard).max() * left * complete[total].std()
    if farthest > np.diff(points).min() * (0.5 + 3 * np.sqrt(len(values) / rows)):  # the fit has errors too
        return None
    sources = precision[total] ** 2 * left / precision.diagonal() > 25 / rows
    sources[total] = False
    return Finding(total, sources, "a rounded sum or mean", rows) if sources.sum() > 1 else None


def _scores(values: Array) -> Iterator[Array]:
    """Give the ways in which (m, n) items with gaps are commonly scored."""
    known = ~np.isnan(values)
    total = np.where(known, values, 0.0).sum(axis=0)
    yield np.where(known.all(axis=0), total, np.nan)
    if not known.all():
        yield from (total, total / np.where(known.any(axis=0), known.sum(axis=0), np.nan))
    yield from (np.fmax.reduce(values), np.fmin.reduce(values))


def _follows(column: Array, score: Array) -> tuple[Array, Array] | None:
    """If a column is a monotone function of a score, return both in the score's order."""
    both = ~np.isnan(column + score)
    order = np.argsort(score[both])
    column, score = column[both][order], score[both][order]
    moves = np.diff(score) > 1e-9 * np.abs(score).max(initial=0.0)
    steps = np.diff(column)
    steps[np.abs(steps) <= 1e-6 * np.abs(column).max(initial=0.0)] = 0.0
    return None if steps[~moves].any() or not ((steps >= 0).all() or (steps <= 0).all()) else (column, score)


def _is_sharp(column: Array, score: Array) -> bool:
    """Tell whether many rows lie close to both sides of the column's steps. A perfect test leaves a gap there."""
    if len(column) < 2 * _SPARE_ROWS:
        return False
    level, steps = np.unique(column, return_inverse=True)[1], np.flatnonzero(np.diff(column))
    counts, score = np.bincount(level), unit_scaled(score)
    within = (score - (np.bincount(level, score) / counts)[level]).std()
    if len(counts) > FEW_VALUES or within <= 1e-9 * score.std():
        return bool(np.sort(counts)[:-2].sum() >= _NEAR_ROWS)
    below = steps + 1 - np.searchsorted(score, score[steps + 1] - _NEAR * within)
    above = np.searchsorted(score, score[steps] + _NEAR * within, "right") - steps - 1
    return bool(np.minimum(below, above).clip(0).sum() >= _NEAR_ROWS)


def _rows_scored(column: Array, items: Array) -> int:
    """Count the rows that show a column to be a monotone function of a score of (m, n) items, and of no one item."""
    for score in _scores(items):
        found = _follows(column, score)
        if found and _is_sharp(*found) and not any(_follows(column, item) for item in items):
            return len(found[0])
    return 0


def _aligned(items: Array, weights: Array) -> Array:
    """Reverse those of (m, n) items whose weights run against the rest."""
    ends = np.fmin.reduce(items, axis=1) + np.fmax.reduce(items, axis=1)
    return np.where((weights * weights.sum() < 0)[:, None], ends[:, None] - items, items)


def _scored(sample: Array, values: Callable[[], Array]) -> Finding | None:
    """Find a monotone function of some columns' score. A regression on them says which, and which are reversed."""
    known, scaled = ~np.isnan(sample), unit_scaled(sample)
    centred = np.nan_to_num(scaled - (np.nansum(scaled, axis=1) / np.maximum(known.sum(axis=1), 1))[:, None])
    centred /= np.sqrt((centred**2).sum(axis=1, keepdims=True)) + 1e-300
    precision = np.linalg.inv(centred @ centred.T + 1e-8 * np.eye(len(sample)))
    for k in np.argsort(-precision.diagonal(), kind="stable"):
        if not (head := sample[:, np.flatnonzero(known[k])[:_HEAD]]).size:
            continue
        weights = np.where(np.arange(len(sample)) == k, 0.0, -precision[k])
        order = np.array([j for j in np.argsort(-np.abs(weights)) if j != k])
        drops = np.abs(weights[order[1:-1]]) / (np.abs(weights[order[2:]]) + 1e-12)
        for count in dict.fromkeys([*(2 + np.argsort(-drops)[:3]), len(order)]):
            chosen = np.bincount(order[:count], minlength=len(sample)) > 0
            promising = any(_follows(head[k], score) for score in _scores(_aligned(head[chosen], weights[chosen])))
            if promising and (rows := _rows_scored(values()[k], _aligned(values()[chosen], weights[chosen]))):
                return Finding(int(k), chosen, "a function of the total, the mean or an extreme", rows)
    return None


def _is_function(codes: Array, k: int) -> bool:
    others = np.delete(codes, k, axis=0)
    first, cell = groups(others, codes.shape[1])
    return len(first) < codes.shape[1] and bool((codes[k, first][cell] == codes[k]).all())


def _tabular(parts: Sequence[Variable]) -> Finding | None:
    """Find an item that is any function of other items, such as a rule for a composite diagnosis.

    Many good tests nearly fix a perfect one too. So the item must be constant among equal rows far more surely than
    if it were the outcome itself, and the others erred independently.
    """
    items = np.array([part.levels is not None for part in parts])
    if items.sum() < 3:
        return None
    columns, found = [part.values for part in compress(parts, items)], []
    rows = np.flatnonzero(np.logical_and.reduce([column >= 0 for column in columns]))
    head = np.array([column[rows[:_HEAD]] for column in columns])
    tried = [k for k in range(len(head)) if len(rows) > _SPARE_ROWS and _is_function(head, k)]
    codes = np.array([column[rows] for column in columns]) if tried else head
    for k in tried:
        if not _is_function(codes, k):
            continue
        kept = np.ones(len(codes), dtype=bool)
        for j in np.delete(np.arange(len(codes)), k):
            kept[j] = False
            kept[j] = kept.sum() < 2 or not _is_function(codes[kept], int(kept[:k].sum()))
        kept[k], own = False, codes[k].astype(np.intp)
        first, cell = groups(codes[kept], len(own))
        logs = np.log(np.bincount(own) + 0.5)[:, None]
        for line in codes[kept].astype(np.intp):
            table = (
                np.bincount(own * (size := line.max() + 1) + line, minlength=len(logs) * size).reshape(-1, size) + 0.5
            )
            logs = logs + np.log(table / table.sum(axis=1, keepdims=True))[:, line[first]]
        surprise = -normalise((logs - normalise(logs)[1]) * np.bincount(cell))[1].sum()
        if kept.sum() > 1 and surprise > _UNLIKELY:
            sources = np.zeros(len(parts), dtype=bool)
            sources[items] = kept
            found.append(Finding(int(np.flatnonzero(items)[k]), sources, "a function", len(own), surprise))
    return max(found, key=lambda finding: finding.surprise, default=None)


def check_not_derived(study: ClassStudy) -> list[Note]:
    """Refuse a proxy that is computed from several others. Checked rows, which assume nothing of them, only warn."""
    parts = study.measures
    if len(parts) < 3:
        return []
    block = np.repeat(np.arange(len(study.proxies)), [len(proxy.parts) for proxy in study.proxies])
    some = slice(_SAMPLE)
    sample, values = (
        np.array([part.take(some).numbers() for part in parts]),
        cache(lambda: np.array([part.numbers() for part in parts])),
    )
    found = (_linear(values()) or _rounded(values())) if _may_be_linear(sample) else None
    if (found := found or _scored(sample, values) or _tabular(parts)) is None:
        return []
    k, sources, how, rows, surprise = found
    measured = study.proxies[block[k]].family.continuous
    if (block[sources] == block[k]).all() and not measured:
        return []
    text = (
        f"The proxy {parts[k].name!r} is {how} of {listing(part.name for part in compress(parts, sources))}, in all "
        f"{rows_text(rows)} that show it, so it only repeats their errors. Proxies must err independently: leave "
        f"{parts[k].name!r} out, or keep it and leave those out."
    )
    if study.validation is None and surprise > _CERTAIN:
        raise ProxyCIError(text)
    return [Note.warning(InputWarning, text)]
