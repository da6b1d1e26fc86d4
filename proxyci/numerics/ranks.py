"""Ranks, in which equal values count alike."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from proxyci.numerics.types import Array


def midranks(values: Array) -> Array:
    """Count the values below each, and half of those equal to it."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[place]


def normal_scores(values: Array) -> Array:
    """Return the normal quantile of each value's rank. NaN stays NaN."""
    scores, known = np.full(len(values), np.nan), ~np.isnan(values)
    scores[known] = ndtri(midranks(values[known]) / max(known.sum(), 1))
    return scores
