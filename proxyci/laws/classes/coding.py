"""How a proxy's columns become levels: bins for continuous values, joint levels for a block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from math import prod

import numpy as np
from scipy.special import ndtr, ndtri

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import CHUNK, Array, chunks, distinct
from proxyci.study import Proxy, Variable, project, whitener
from proxyci.study.counts import moments

MAX_BINS = 24
MAX_BLOCK_LEVELS = 500
_ROWS_PER_BIN = 5
_BUCKETS = 2048


@dataclass(frozen=True)
class Trend:
    """A marker's trend in its measurement design: ``slopes @ x − centre``, on the log scale if proportional."""

    slopes: Array
    centre: float
    proportional: bool

    def removed(self, proxy: Proxy) -> Proxy:
        """Return the proxy with each value carried to the mean of the covariates."""
        if proxy.measurement is None:
            return proxy
        shift, part = project(self.slopes[None], proxy.measurement)[0] - self.centre, proxy.parts[0]
        values = part.values * np.exp(-shift) if self.proportional else part.values - shift
        return replace(proxy, parts=(replace(part, values=values),))


@dataclass(frozen=True)
class Coding:
    """All that is needed to code one proxy, in the rows of the fit or in new ones.

    Attributes
    ----------
    edges : tuple
        For each part, the cut points between its bins, or None if it is categorical.
    widths : tuple of int
        Each part's number of levels.
    cells : (L,) integer array
        The combinations of the parts' levels that occur or may have, as ascending mixed-radix numbers.
    scores : (parts, L) array
        Each part's value at each level. A bin stands at the mean of its middle half, which no outlier moves.
    labels : tuple of str
    location, scale : float
        The mean and standard deviation of a continuous first part.
    whitener : (d, d) array or None
        Makes the measurement design orthonormal.
    strata : (d, d) array or None
        If the measurement design is saturated, its distinct rows as columns.
    stiffness : (d, d) array or None
        For bins, the weight of the penalty on slopes that do not change evenly from bin to bin.
    trend : Trend or None
        What is taken out of the values before they are binned.
    spread : (L,) array or None
        What one pseudo-observation adds to each level. None is 1 / L.
    """

    edges: tuple[Array | None, ...]
    widths: tuple[int, ...]
    cells: Array
    scores: Array
    labels: tuple[str, ...]
    location: float = 0.0
    scale: float = 1.0
    whitener: Array | None = None
    strata: Array | None = None
    stiffness: Array | None = None
    trend: Trend | None = None
    spread: Array | None = None

    @property
    def n_levels(self) -> int:
        """The number of levels, L."""
        return len(self.cells)

    @property
    def digits(self) -> Array:
        """Each part's own level at each level, (parts, L)."""
        return np.array(np.unravel_index(self.cells, self.widths))

    def read(self, proxy: Proxy) -> Array:
        """Return each part's own level in each row, (parts, n). A gap is one more level."""
        return _digits(proxy if self.trend is None else self.trend.removed(proxy), self.edges, self.widths)

    def codes(self, proxy: Proxy) -> Array:
        """Return each row's level, or L where the proxy or any part of it is missing."""
        joint, seen = _joint(self.read(proxy), self.widths)
        if len(proxy.parts) > 1:
            position = np.searchsorted(self.cells, joint).clip(max=self.n_levels - 1)
            if np.any(seen & (self.cells[position] != joint)):
                raise ProxyCIError(
                    f"The block {proxy.name!r} has a combination of values that the fit never saw. "
                    "Set one of its parts to missing in those rows."
                )
            joint = position
        return np.where(seen, joint, self.n_levels).astype(np.int16)


def number_of_bins(proxy: Proxy, size: float, n_classes: int) -> int:
    """Choose the bins of each continuous part: 6 at 200 rows, 8 at 1,000 and 20 at 100,000.

    The loss from binning falls as 1/L² while the cost of estimating L probabilities grows with
    L/n, hence a low power of n. A density costs nothing by the bin, so it takes the most.
    """
    if proxy.family.continuous:
        return MAX_BINS if proxy.measurement is None else max(12, 2 * n_classes)
    width = 1 if proxy.measurement is None else len(proxy.measurement.names)
    bins = min(2.03 * (size / width**2) ** 0.2, MAX_BINS if width <= 2 else 8)
    continuous = sum(part.levels is None for part in proxy.parts)
    if len(proxy.parts) > 1:
        return max(round((2 * bins) ** (1 / max(continuous, 2))), 3, n_classes)
    return max(round(bins), 2 * n_classes)


def pilot_bins(proxy: Proxy, size: float, n_classes: int) -> int:
    """Choose the bins of the pilot fit. An odd number keeps a cut off the median, where a tie has no side."""
    if len(proxy.parts) > 1:
        return max(3, n_classes | 1)
    return max(5 if size < 500 else 7 if size < 5000 else 9, 2 * n_classes + 1)


class Coder:
    """Codes one proxy, with as many choices of bins as are asked for and one sort.

    ``thresholds`` has, for each part, values that take the place of the nearest edges. Row i stands for ``counts[i]``
    observations.
    """

    def __init__(
        self, proxy: Proxy, trend: Trend | None = None, thresholds: tuple[Array, ...] = (), counts: Array | None = None
    ) -> None:
        self.counts = counts
        self.proxy, self.trend = proxy if trend is None else trend.removed(proxy), trend
        self.thresholds = thresholds or (np.empty(0),) * len(proxy.parts)
        pairs = zip(self.proxy.parts, self.thresholds, strict=True)
        self._sorted = [_Sorted(part, own, counts) if part.levels is None else None for part, own in pairs]

    def even(self, weights: Array, size: float, bins: int) -> Coding:
        """Bin evenly in normal scores, so that a rare class in a tail has a bin."""
        tail = min(1 / bins, max(3 * size**-0.6, 0.005))
        return self._code(weights, ndtr(np.linspace(ndtri(tail), -ndtri(tail), bins - 1)))

    def fine(self, mass: Array, bins: int) -> Coding:
        """Bin at even quantiles of ``mass``, which gives every class the same total. No few observations fill a bin."""
        counts, nobs = (1, len(mass)) if self.counts is None else (self.counts, self.counts.sum())
        if nobs > 2 * _ROWS_PER_BIN * bins:
            for _ in range(3):
                mass = np.minimum(mass, counts * (mass.sum() / (_ROWS_PER_BIN * bins)))
        return self._code(mass, np.arange(1, bins) / bins)

    def _code(self, mass: Array, quantiles: Array) -> Coding:
        edges, scores, labels = [], [], []
        for part, column in zip(self.proxy.parts, self._sorted, strict=True):
            cuts, values, names = column.cut(mass, quantiles) if column else (None, *_levels(part))
            edges.append(cuts)
            scores.append(values)
            labels.append(names)
        widths = tuple(len(names) for names in labels)
        cells = np.arange(widths[0]) if len(widths) == 1 else self._block_cells(tuple(edges), widths)
        digits = np.unravel_index(cells, widths)
        coding = Coding(
            edges=tuple(edges),
            widths=widths,
            cells=cells,
            trend=self.trend,
            scores=np.array([values[d] for values, d in zip(scores, digits, strict=True)]),
            labels=tuple(
                ", ".join(names[d] for names, d in zip(labels, cell, strict=True)) for cell in zip(*digits, strict=True)
            ),
        )
        first = self._sorted[0]
        if first and self.proxy.family.continuous:
            mean, variance = moments(first.values, first.counts)
            return replace(coding, location=float(mean), scale=float(np.sqrt(variance)) or 1.0)
        return coding

    def _block_cells(self, edges: tuple[Array | None, ...], widths: tuple[int, ...]) -> Array:
        digits, cells = _digits(self.proxy, edges, widths), np.empty(0, dtype=np.int64)
        if np.prod(widths, dtype=float) < 2**62:
            joint, seen = _joint(digits, widths)
            cells = np.unique(joint[seen])
        if not 2 <= len(cells) <= MAX_BLOCK_LEVELS:
            raise ProxyCIError(
                f"The parts of the block {self.proxy.name!r} must take from 2 to {MAX_BLOCK_LEVELS} joint "
                "values in the rows that have them all. Use fewer parts, or sum them into one score."
            )
        return _with_implied(cells, digits[:, ~seen], widths)


def _levels(part: Variable) -> tuple[Array, tuple[str, ...]]:
    levels = part.levels or ()
    return np.arange(len(levels), dtype=float) if part.scores is None else part.scores, levels


def _with_implied(cells: Array, partial: Array, widths: tuple[int, ...]) -> Array:
    """Add the cells that rows with some parts must be in, as when a second part follows only a positive first."""
    known, gap, added = np.array(np.unravel_index(cells, widths)), np.array(widths)[:, None], []
    for state in np.unique(partial, axis=1).T[:, :, None]:
        if not ((known == state) | (state == gap)).all(axis=0).any():
            added.append([range(w) if level == w else [level] for level, w in zip(state[:, 0], widths, strict=True)])
    # Where they are too many, one cell stands for all that such a row may be in.
    if len(cells) + sum(prod(map(len, ranges)) for ranges in added) > MAX_BLOCK_LEVELS:
        added = [[levels[:1] for levels in ranges] for ranges in added]
    extra = [np.ravel_multi_index(cell, widths) for ranges in added for cell in product(*ranges)]
    return np.union1d(cells, np.array(extra, dtype=cells.dtype))


def with_measurement(coding: Coding, proxy: Proxy, size: float, counts: Array | None) -> Coding:
    """Add to a coding what it needs of the proxy's measurement design."""
    design = proxy.measurement
    if design is None:
        return coding
    found = distinct(design.columns, len(design.columns[0]), most=len(design.columns))
    strata = None if found is None else design.matrix(rows=found[0])
    if strata is not None:
        strata = strata[:, np.lexsort(strata)]
    white, stiffness = whitener(design), None
    if strata is None and proxy.family.binned and len(proxy.parts) == 1:
        # It grows more slowly than the data's own information, so in the limit no shape is imposed.
        covariance = np.cov(project(white, design), aweights=counts, ddof=0)
        stiffness = 0.2 * np.sqrt(size) * covariance.reshape(len(white), -1)
    return replace(coding, whitener=white, strata=strata, stiffness=stiffness)


class _Sorted:
    """A continuous column's observed values in order, with the places where a cut may fall."""

    def __init__(self, part: Variable, thresholds: Array, counts: Array | None) -> None:
        self._part, seen = part, part.observed
        self.values = np.sort(part.values if seen.all() else part.values[seen])
        self.counts = None if counts is None else counts[self._order]
        self.thresholds, self.rises = thresholds, self.values[1:] > self.values[:-1]
        self.tied = not self.rises.all() or (self.counts is not None and self.counts.sum() > len(self.counts))

    @cached_property
    def _order(self) -> Array:
        seen, values = self._part.observed, self._part.values
        return np.argsort(values) if seen.all() else np.flatnonzero(seen)[np.argsort(values[seen])]

    def _middle(self, rows: slice) -> float:
        """Return the mean of the middle half of the observations in a run of the values."""
        values = self.values[rows]
        if self.counts is None:
            return float(values[len(values) // 4 : len(values) - len(values) // 4].mean())
        ends = np.append(0, np.cumsum(self.counts[rows]))
        return float(np.average(values, weights=np.diff(ends.clip(ends[-1] // 4, ends[-1] - ends[-1] // 4))))

    def _by_value(self, mass: Array, bins: int) -> tuple[Array, Array]:
        """Return the place in ``values`` at which each distinct value starts, and its mass."""
        starts, by_value = np.flatnonzero(np.append(True, self.rises)), mass.take(self._order)
        if self.tied:
            # A heap of ties, as at zero or a detection limit, fills one bin and leaves the rest.
            by_value = np.add.reduceat(by_value, starts)
            for _ in range(8):
                by_value = np.minimum(by_value, by_value.sum() / bins)
        return starts, by_value

    def _bucket(self, values: Array) -> Array:
        """Return each value's cell in a fine histogram, and one past the last for NaN."""
        tail = len(self.values) // 200
        low, high = self.values[tail], self.values[-tail - 1]
        return np.fmin((values.clip(low, high) - low) / (high - low) * (_BUCKETS - 1), _BUCKETS).astype(np.int16)

    @cached_property
    def _histogram(self) -> tuple[Array, Array]:
        """Each row's bucket, and the place in ``values`` at which each bucket starts."""
        values = self._part.values
        buckets = [self._bucket(values[rows]) for rows in chunks(len(values), 4 * CHUNK)]
        sizes = np.sum([np.bincount(some, minlength=_BUCKETS + 1) for some in buckets], axis=0)
        return np.concatenate(buckets), np.append(0, np.cumsum(sizes[:-1]))

    def _by_bucket(self, mass: Array, quantiles: Array) -> tuple[Array, Array]:
        """Do as `_by_value` without ties, but sort only the buckets that hold a quantile. Each other one is a run."""
        (bucket, starts), pieces = self._histogram, list(chunks(len(mass), 4 * CHUNK))
        totals = np.sum([np.bincount(bucket[some], mass[some], _BUCKETS + 1) for some in pieces], axis=0)[:-1]
        opened = np.zeros(_BUCKETS + 1, dtype=bool)
        opened[np.searchsorted(np.cumsum(totals)[:-1], quantiles * totals.sum())] = True
        rows = np.concatenate([np.flatnonzero(opened.take(bucket[some])) + some.start for some in pieces])
        rows, closed = rows[np.argsort(self._part.values[rows])], ~opened[:-1] & (np.diff(starts) > 0)
        starts = np.concatenate([starts[:-1][closed], np.searchsorted(self.values, self._part.values[rows])])
        order = np.argsort(starts, kind="stable")
        return starts[order], np.concatenate([totals[closed], mass[rows]])[order]

    def cut(self, mass: Array, quantiles: Array) -> tuple[Array, Array, tuple[str, ...]]:
        """Return the edges nearest the quantiles that split no tie, and each bin's score and label."""
        if self.tied or len(self.thresholds) or len(self.values) < CHUNK:
            starts, by_value = self._by_value(mass, len(quantiles) + 1)
        else:
            starts, by_value = self._by_bucket(mass, quantiles)
        below = np.cumsum(by_value)[:-1] / by_value.sum()
        right = np.searchsorted(below, quantiles).clip(max=len(below) - 1)
        left = np.maximum(right - 1, 0)
        gaps = np.where(quantiles - below[left] < below[right] - quantiles, left, right) if len(below) else left[:0]
        if len(self.thresholds) and len(gaps):
            fixed = np.searchsorted(starts, np.searchsorted(self.values, self.thresholds, side="right")) - 1
            nearest = np.abs(below[gaps] - below[fixed, None]).argmin(axis=1)
            gaps[nearest[::-1]] = fixed[::-1]  # of two that want one edge, the first has it
        first = starts[1:][np.unique(gaps)]
        values = self.values
        edges = values[first - 1] / 2 + values[first] / 2
        middles = [self._middle(slice(*ends)) for ends in pairwise([0, *first, len(values)])]
        return edges, np.array(middles), _bin_labels(edges)


def _bin_labels(edges: Array) -> tuple[str, ...]:
    if not len(edges):
        return ("any",)
    for digits in range(4, 18):
        cuts = [f"{edge:.{digits}g}" for edge in edges]
        if len(set(cuts)) == len(cuts):
            break
    inner = [f"{low} to {high}" for low, high in pairwise(cuts)]
    return (f"up to {cuts[0]}", *inner, f"over {cuts[-1]}")


def _digits(proxy: Proxy, edges: tuple[Array | None, ...], widths: tuple[int, ...]) -> Array:
    digits = np.empty((len(widths), len(proxy.parts[0].values)), dtype=np.int16)
    for line, part, cuts, width in zip(digits, proxy.parts, edges, widths, strict=True):
        if cuts is None:
            line[:] = part.values
        else:
            for rows in chunks(len(line), 4 * CHUNK):
                values = part.values[rows]
                level: Array = np.zeros(len(values), dtype=np.int8 if len(cuts) < 127 else np.int16)
                for cut in cuts:
                    level += (values > cut).view(np.int8)
                line[rows] = level
        line[~part.observed] = width
    return digits


def _joint(digits: Array, widths: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the parts' levels as one mixed-radix number a row, and the mask of rows with every part."""
    seen = np.logical_and.reduce(digits < np.array(widths, dtype=np.int16)[:, None])
    return digits[0] if len(digits) == 1 else np.ravel_multi_index(tuple(digits), widths, mode="clip"), seen
