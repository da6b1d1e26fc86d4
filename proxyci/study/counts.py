"""Statistics of rows that stand for several equal observations. ``counts`` is None where each stands for one."""

from __future__ import annotations

import numpy as np

from proxyci.numerics.arrays import Array, Rows, unit_scaled


def counts_of(counts: Array | None, rows: Rows) -> Array | None:
    """Keep the counts of some rows."""
    return None if counts is None else counts[rows]


def count(mask: Array, counts: Array | None) -> int:
    """Count the observations behind a mask."""
    return int(np.count_nonzero(mask) if counts is None else counts[mask].sum())


def level_counts(codes: Array, levels: int, counts: Array | None = None) -> Array:
    """Count the observations at each level. A code of -1 is at none."""
    if levels <= 8:
        return np.array([count(codes == level, counts) for level in range(levels)], dtype=int)
    return np.bincount(codes[known := codes >= 0], counts_of(counts, known), levels).astype(int, copy=False)


def value_counts(values: Array, counts: Array | None) -> tuple[Array, Array]:
    """Return the distinct values other than NaN, ascending, and the number of observations of each."""
    known = ~np.isnan(values)
    if counts is None:
        return np.unique(values[known], return_counts=True)
    points, place = np.unique(values[known], return_inverse=True)
    return points, np.bincount(place, counts[known]).astype(int)


def moments(values: Array, counts: Array | None) -> tuple[Array, Array]:
    """Return the mean and the variance along the last axis."""
    mean = np.average(values, axis=-1, weights=counts)
    return mean, np.average(np.square(values - np.expand_dims(mean, -1)), axis=-1, weights=counts)


def correlations(lines: Array, counts: Array | None) -> Array:
    """Return the correlation matrix of (K, n) lines, none of which is constant."""
    covariance = np.cov(lines, fweights=counts, ddof=0)
    sds = np.sqrt(covariance.diagonal())
    return covariance / sds / sds[:, None]


def correlation(first: Array, second: Array, counts: Array | None, few: int = 0) -> float:
    """Correlate two columns in the rows that have both. Zero if those are so ``few``, or if either is constant."""
    both = ~(np.isnan(first) | np.isnan(second))
    pair = unit_scaled(np.array([first[both], second[both]]))
    if count(both, counts) <= few or not np.ptp(pair, axis=1).all():
        return 0.0
    return float(correlations(pair, counts_of(counts, both))[0, 1])
