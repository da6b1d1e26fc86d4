"""Multinomial logit algebra, for the hidden outcome, the proxies and the treatment alike.

Every level has its own coefficients, shaped (levels, p). One level's are redundant, and the
caller holds them still. Relabelling is then a permutation of rows.
"""

from __future__ import annotations

import numpy as np

from proxyci.numerics.arrays import inner
from proxyci.numerics.types import Array


def information(x: Array, probabilities: Array, weights: Array) -> Array:
    """Return the information, (..., levels * p, levels * p).

    Shapes: ``x`` (p, n), ``probabilities`` (..., levels, n), ``weights`` (n,).
    """
    *batch, levels, n = probabilities.shape
    p = len(x)
    if levels > 3 and not batch:
        # With many levels one large product beats a small one for each pair.
        spread = (probabilities[:, None] * (x * np.sqrt(weights))).reshape(-1, n)
        total = -(spread @ spread.T).reshape(levels, p, levels, p)
        total[np.arange(levels), :, np.arange(levels)] = 0.0
        total[np.arange(levels), :, np.arange(levels)] = -total.sum(axis=2)
        return total.reshape(levels * p, -1)
    total = np.zeros((*batch, levels, p, levels, p))
    for j in range(levels):
        for k in range(j):
            pair = probabilities[..., j, :] * probabilities[..., k, :] * weights
            block = inner(x * pair[..., None, :], x)
            total[..., j, :, k, :] = total[..., k, :, j, :] = -block
            total[..., j, :, j, :] += block
            total[..., k, :, k, :] += block
    return total.reshape(*batch, levels * p, levels * p)


def scores(x: Array, residuals: Array) -> Array:
    """Return each row's score, (levels * p, n), from (levels, n) residuals."""
    return (residuals[:, None] * x).reshape(-1, x.shape[1])


def mean_gradient(x: Array, probabilities: Array, loadings: Array) -> Array:
    """Differentiate ``sum_i loadings[m, i] * probabilities[j, i]`` by the coefficients.

    Returns (m, j, levels, p).
    """
    levels = len(probabilities)
    total = np.empty((len(loadings), levels, levels, len(x)))
    for j in range(levels):
        for k in range(j + 1):
            slope = probabilities[j] * ((j == k) - probabilities[k])
            total[:, j, k] = total[:, k, j] = (loadings * slope) @ x.T
    return total
