"""Values freed of their units: ranks, in which equal values count alike, and shares of the greatest."""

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


def unit_scaled(values: Array) -> Array:
    """Divide each line by its greatest magnitude, so that its squares neither overflow nor vanish."""
    greatest = np.fmax.reduce(np.abs(values), axis=-1, keepdims=True, initial=0.0)
    return values / np.where(greatest > 0, greatest, 1.0)
