"""Multinomial logit algebra, for the hidden outcome, the proxies and the treatment alike.

Every level has its own coefficients, shaped (levels, p). One level's are redundant, and the
caller holds them still. Relabelling is then a permutation of rows.
"""

from __future__ import annotations

import numpy as np

from proxyci.numerics.arrays import inner
from proxyci.numerics.arrow import Arrow, Matrix, Places
from proxyci.numerics.sites import Lines, SiteLines
from proxyci.numerics.types import Array


def information(x: Lines, probabilities: Array, weights: Array) -> Matrix:
    """Return the information, (..., levels * p, levels * p).

    Shapes: ``x`` (p, n), ``probabilities`` (..., levels, n), ``weights`` (n,).
    """
    if not isinstance(x, SiteLines):
        return dense_information(x, probabilities, weights)
    levels = len(probabilities)
    border = site_border(x, np.vstack([x.common, x.values]), probabilities, weights)
    edge = border[..., :-1].reshape(x.count, levels, -1)
    core = dense_information(x.common, probabilities, weights)
    return Arrow(Places.joined([x.places] * levels), core, edge, edge, border[..., -1])


def site_border(x: SiteLines, lines: Array, probabilities: Array, weights: Array) -> Array:
    """Return the information between the sites' logits and the slopes on (m, n) lines: (G, levels, levels, m)."""
    levels = len(probabilities)
    total = np.zeros((x.count, levels, levels, len(lines)))
    for j in range(levels):
        for k in range(j):
            block = x.sums(lines * (probabilities[j] * probabilities[k] * weights))[:, 0]
            total[:, j, k] = total[:, k, j] = -block
            total[:, j, j] += block
            total[:, k, k] += block
    return total


def dense_information(x: Array, probabilities: Array, weights: Array) -> Array:
    """Return `information` for a design without sites."""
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


def mean_gradient(x: Lines, probabilities: Array, loadings: Array) -> Array:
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
