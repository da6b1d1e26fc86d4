"""Array types and tools that every package shares. Rows always run along the last axis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import numpy as np
from pandas import factorize, unique
from scipy.special import ndtri

Array: TypeAlias = np.ndarray
Rows = slice | Array
"""A selection of rows: a slice, positions or a boolean mask."""


class RowIndexed(Protocol):
    """Lines of n rows: an array, or what is multiplied and cut as one is."""

    @property
    def T(self) -> Any: ...
    def __getitem__(self, key: Any, /) -> Any: ...


F = TypeVar("F", bound=RowIndexed)
CHUNK = 16384
"""Rows handled at once: enough to hide Python's overhead, few enough to stay in cache."""
TYPICAL_ROWS = 2000
"""The size of a subsample that only has to show typical values of the covariates."""
PILOT_ROWS = 5000
"""The size of a subsample for starting values, a Hessian, a first look at a test, or a diagnostic."""
PRECISE_ROWS = 20_000
"""The size of a subsample whose means enter a standard error, and so must be good to a percent."""


def chunks(n: int, size: int = CHUNK) -> Iterator[slice]:
    """Cut ``range(n)`` into nearly equal slices of at most ``size`` rows."""
    pieces = max(1, -(-n // max(size, 1)))
    return (slice(i * n // pieces, (i + 1) * n // pieces) for i in range(pieces))


def spans(sizes: Iterable[int], start: int = 0) -> list[slice]:
    """Return the consecutive slices that have these sizes."""
    ends = np.cumsum([start, *sizes]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def normalise(logs: Array, axis: int = -2) -> tuple[Array, Array]:
    """Return the softmax along an axis, and the log of its normaliser with that axis kept."""
    if axis == -2 and logs.shape[-1] > 500 and logs.shape[-2] > 1:
        # Exponentials are most of the work, and measuring from the first level saves one of them.
        top = logs[..., :1, :]
        shares = np.empty(logs.shape)
        rest = np.subtract(logs[..., 1:, :], top, out=shares[..., 1:, :])
        if rest.max() < 100:
            total = np.exp(rest, out=rest)[..., :1, :] + 1.0
            for level in range(1, rest.shape[-2]):
                total += rest[..., level, None, :]
            rest *= np.divide(1.0, total, out=shares[..., :1, :])
            return shares, np.add(np.log(total, out=total), top, out=total)
    top = logs.max(axis=axis, keepdims=True)
    shares = logs - top
    total = np.exp(shares, out=shares).sum(axis=axis, keepdims=True)
    shares *= 1 / total
    return shares, np.add(np.log(total, out=total), top, out=total)


def inner(first: Array, second: RowIndexed) -> Array:
    """Return ``first @ second.T``. With few lines of many rows, BLAS is quicker one pair of lines at a time."""
    if not isinstance(second, np.ndarray) or first.ndim > 2 or first.shape[1] < 2000 or len(first) * len(second) > 16:
        return first @ second.T
    return (first[:, None, None] @ second[:, :, None])[..., 0, 0]


def select(values: F, rows: Rows) -> F:
    """Keep some rows. Indexing by an array would leave the result in column order, which slows every pass."""
    if isinstance(rows, slice) or not isinstance(values, np.ndarray):
        return values[..., rows]
    return cast(F, np.ascontiguousarray(values[..., rows]))


def one_hot(codes: Array, levels: int) -> Array:
    """Return (levels, n) indicators. A code outside the levels gives a column of zeros."""
    return (codes == np.arange(levels)[:, None]).astype(float)


def two_values(values: Array) -> tuple[Array, Array] | None:
    """Code a column as 0 and 1 if it has only the two values of its first rows, and give those. It needs no hash."""
    found = unique(values[:256])
    if len(found) == 2 and ((second := values == found[1]) | (values == found[0])).all():
        return second.view(np.int8), found
    return None


def first_rows(group: Array, size: int) -> Array:
    """Return the position of each group's first row, or the number of rows if it has none."""
    first = np.full(size, len(group))
    for head in (group[: 100 * size], group):  # a few groups mostly show themselves early
        first[head[::-1]] = np.arange(len(head) - 1, -1, -1)
        if len(head) == len(group) or (first < len(group)).all():
            break
    return first


def distinct(columns: Iterable[Array], n: int, most: int | None = None) -> tuple[Array, Array] | None:
    """Group equal rows.

    Returns the position of one row of each group and the (n,) group of every row, or None as
    soon as there are more than ``most`` groups.
    """
    most = n if most is None else most
    key, size = np.zeros(n, dtype=np.int64), 1
    for column in columns:
        if column.strides == (0,):
            continue
        if n > 4096 and column.dtype.kind == "f" and (coded := two_values(column)) is not None:
            column = coded[0]
        if column.dtype.kind in "ib" and n:
            codes, low = column, int(column.min())
            width = int(column.max()) - low + 1
        else:
            # A continuous column shows itself in its first rows, which saves hashing the rest.
            if most < n and n > 4096 and len(np.unique(column[:4096])) > min(most, 4090):
                return None
            codes, values = factorize(column)
            low, width = -1, len(values) + 1
        if size * width > 2**62:
            key, values = factorize(key)
            size = len(values)
        if size > most and size * width > 2**62:
            return None
        key *= width
        key += codes
        if low:
            key -= low
        size *= width
    if n > 2000 and size <= n:  # a table is quicker than a hash
        first = first_rows(key, size)
        first, number = np.sort(first[first < n]), np.empty(size, dtype=np.intp)
        number[key[first]] = np.arange(len(first))
        return None if len(first) > most else (first, number[key])
    group, values = factorize(key)
    return None if len(values) > most else (first_rows(group, len(values)), group)


def groups(columns: Iterable[Array], n: int) -> tuple[Array, Array]:
    """Group equal rows, however many groups there are."""
    return distinct(columns, n) or (np.arange(n), np.arange(n))


def members(group: Array, size: int) -> list[Array]:
    """List the positions of the rows of each group."""
    order = np.argsort(group.astype(np.min_scalar_type(size)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(group, minlength=size))[:-1])


def rows_at(weights: Array, quantiles: Array) -> Array:
    """Return the rows at some quantiles of the cumulative weight, so that each is drawn in proportion to its own."""
    total = np.cumsum(weights)
    return np.searchsorted(total, quantiles * total[-1])


def subsample(
    weights: Array, size: int, *, strata: Array | None = None, importance: Array | None = None
) -> tuple[Rows, Array]:
    """Draw between ``size`` and twice as many rows, with weights that stand for all.

    The draw is systematic, with probability proportional to weight. A study's rows are in a seeded random order, so it
    needs no seed of its own. With equal weights it takes every k-th row, where k is ``n // size``. A row that is too
    heavy for its turn, such as one with a large count, is taken once and keeps its weight.

    Parameters
    ----------
    weights : (n,) array
        Each row's whole weight, counts included.
    size : int
    strata : (n,) array, optional
        Each stratum gets a draw of that size, in order of first appearance.
    importance : (n,) array, optional
        What the probabilities are proportional to, in place of the weights.

    Returns
    -------
    rows : slice or integer array
        ``slice(None)`` if there are fewer than twice ``size``.
    weights : array
        Over the probabilities of being drawn, so that a weighted sum estimates that of all rows.
    """
    n, importance = len(weights), weights if importance is None else importance
    if n < 2 * size:
        return slice(None), weights
    if strata is None:
        rows, raised = _systematic(importance, size)
        return rows, weights[rows] * raised
    first, stratum = groups([strata], n)
    draws = [(own, *_systematic(importance[own], size)) for own in members(stratum, len(first))]
    rows = np.concatenate([own[drawn] for own, drawn, _ in draws])
    return rows, weights[rows] * np.concatenate([raised for *_, raised in draws])


def _systematic(importance: Array, size: int) -> tuple[Array, Array]:
    """Return the rows of a systematic sample, and one over their probabilities of being drawn."""
    n = len(importance)
    stride = max(n // size, 1)
    if stride == 1 or importance.min() == importance.max():
        rows = np.arange(0, n, stride)
        return rows, np.full(len(rows), float(stride))
    if np.count_nonzero(importance) <= n / stride:
        rows = np.flatnonzero(importance)
        return rows, np.ones(len(rows))
    # Rows that are certain to be drawn leave their surplus to the others, which can make more rows certain.
    certain, count = np.zeros(n, dtype=bool), -1
    while count < (count := int(certain.sum())) and count < n / stride:
        interval = importance[~certain].sum() / (n / stride - count)
        certain = importance >= interval
    probability = np.minimum(importance / interval, 1.0)
    passed = np.floor(np.cumsum(np.where(certain, 0.0, probability)) + 0.5)
    rows = np.flatnonzero(certain | (np.diff(passed, prepend=0.0) > 0))
    return rows, 1 / probability[rows]


def inverse_on_range(matrix: Array, floor: float) -> tuple[Array, Array]:
    """Invert a symmetric matrix where its eigenvalues exceed ``floor``.

    Also returns the directions left out, as columns, so that no caller loses them unawares.
    """
    values, vectors = np.linalg.eigh(matrix)
    kept = values > floor
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, vectors[:, ~kept]


def whitening(matrix: Array, *, floor: float = 0.0, relative: float = 0.0) -> Array:
    """Return W such that ``W.T @ matrix @ W`` is the identity, over the eigenvalues that exceed both floors."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > max(floor, relative * values.max(initial=0.0))
    return vectors[:, kept] / np.sqrt(values[kept])


def in_own_group(values: Array, group: Array) -> Array:
    """Take (groups, ..., n) values to those of each row's own group."""
    if len(values) == 2:
        return np.where(group, values[1], values[0])
    return np.take_along_axis(values, group.astype(np.intp).reshape(*[1] * (values.ndim - 1), -1), axis=0)[0]


def times_by_group(matrices: Array, lines: Array, group: Array) -> Array:
    """Multiply each row of (p, n) lines by its group's (m, p) matrix. One matrix may serve for all groups."""
    if len(matrices) == 1:
        return matrices[0] @ lines
    if len(matrices) == 2:
        return in_own_group(matrices @ lines, group)
    products = np.empty((len(group), matrices.shape[1]))
    for matrix, rows in zip(matrices, members(group, len(matrices)), strict=True):
        products[rows] = lines.T[rows] @ matrix.T
    return products.T


def effective_size(weights: Array, counts: Array | None = None) -> float:
    """Return Kish's effective sample size, where row i stands for ``counts[i]`` equal rows."""
    squares = weights @ (weights if counts is None else weights / counts)
    return float(weights.sum() ** 2 / squares)


def count_independent(lines: Array, tolerance: float = 1e-5) -> int:
    """Count the lines that keep over ``tolerance`` of their length beside the earlier ones, as R's ``qr`` does."""
    gram = lines @ lines.T
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    gram, rank = gram / lengths / lengths[:, None], 0
    for i in range(len(gram)):
        if gram[i, i] > tolerance**2:
            gram[i:, i:] -= np.outer(gram[i:, i], gram[i, i:] / gram[i, i])
            rank += 1
    return rank


def midranks(values: Array, counts: Array | None = None) -> Array:
    """Count the values below each, and half of those equal to it. Row i stands for ``counts[i]`` of them."""
    place = np.unique(values, return_inverse=True)[1]
    ties = np.bincount(place, counts)
    return (np.cumsum(ties) - ties / 2)[place]


def normal_scores(values: Array, counts: Array | None = None) -> Array:
    """Return the normal quantile of each value's rank. NaN stays NaN."""
    scores, known = np.full(len(values), np.nan), ~np.isnan(values)
    own = None if counts is None else counts[known]
    scores[known] = ndtri(midranks(values[known], own) / max((known if own is None else own).sum(), 1))
    return scores


def quantiles(values: Array, levels: Array | Sequence[float] | float, counts: Array | None = None) -> Array:
    """Return ``np.quantile`` of (n,) values, each repeated ``counts`` times."""
    if counts is None:
        return np.asarray(np.quantile(values, levels))
    order = np.argsort(values)
    ends = np.cumsum(counts[order])
    position = np.multiply(levels, ends[-1] - 1)
    low, high = (values[order[np.searchsorted(ends, at(position), "right")]] for at in (np.floor, np.ceil))
    return np.asarray(low + (high - low) * (position % 1))


def unit_scaled(values: Array) -> Array:
    """Divide each line by its greatest magnitude, so that its squares neither overflow nor vanish."""
    greatest = np.fmax.reduce(np.abs(values), axis=-1, keepdims=True, initial=0.0)
    return values / np.where(greatest > 0, greatest, 1.0)
