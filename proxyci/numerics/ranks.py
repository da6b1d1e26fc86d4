"""Ranks and quantiles of rows that may have counts, and values scaled by the greatest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from proxyci.numerics.types import Array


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
