"""Design-based variances, degrees of freedom and bootstrap weights.

Clusters are taken as drawn with replacement within strata, as in R's ``survey`` package. Rows
that were dropped, or had zero weight, lie outside the domain, as after its ``subset()``.
"""

from __future__ import annotations

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.types import Array
from proxyci.study import Survey

_BLOCK = 16_384  # rows at a time, so that no weighted copy of the influence values is made


def covariance(influence: Array, survey: Survey) -> Array:
    """Estimate the covariance of the weighted mean of the influence values.

    Parameters
    ----------
    influence : (p, n) float array
        Not multiplied by the weights, and with a weighted mean of zero.
    survey : Survey

    Returns
    -------
    (p, p) float array
        Without clusters, ``Σ w² φ φ' / (Σ w)²``. With them, the linearisation of R's ``svymean``.

    Raises
    ------
    ProxyCIError
        If strata with one cluster leave the variance undefined.
    """
    p, n = influence.shape
    weights = survey.weights
    total = n if weights is None else weights.sum()
    if survey.cluster is None or survey.stratum is None:
        return _sum_of_squares(influence, weights) / total**2

    cluster, stratum = survey.cluster, survey.stratum
    sizes, occupied, lonely = _strata(cluster, stratum, survey.lonely)
    # "adjust" centres a lonely cluster at the grand mean, which is zero. The other options centre
    # it at itself, so that it adds nothing.
    centred = sizes > 1 if survey.lonely == "adjust" else sizes > 0
    to_mean = centred / np.maximum(sizes, 1)
    totals = np.empty((p, len(stratum)))
    for values, out in zip(influence, totals, strict=True):
        out[:] = np.bincount(cluster, values if weights is None else values * weights, len(stratum))
        out -= (np.bincount(stratum, out) * to_mean)[stratum]
    inflation = sizes / np.maximum(sizes - 1, 1)
    if survey.lonely == "average":
        inflation *= occupied.sum() / (occupied & ~lonely).sum()
    return _sum_of_squares(totals, np.sqrt(inflation)[stratum]) / total**2


def degrees_of_freedom(survey: Survey) -> float:
    """Count the design's degrees of freedom, as R's ``degf`` does.

    Parameters
    ----------
    survey : Survey

    Returns
    -------
    float
        The clusters that have rows less the strata that have rows, and at least 1. Infinite
        without clusters.
    """
    if survey.cluster is None or survey.stratum is None:
        return float("inf")
    filled = _filled(survey.cluster, survey.stratum)
    return float(max(filled.sum() - np.count_nonzero(filled), 1))


def resample(survey: Survey, n: int, rng: np.random.Generator) -> Array:
    """Draw the weights of one bootstrap replicate.

    Without clusters, rows are drawn with replacement. With them, ``m - 1`` of each stratum's
    ``m`` clusters are, and their counts are multiplied by ``m / (m - 1)`` (Rao and Wu's rescaled
    bootstrap), so that a total's variance over draws is that of the linearisation.

    Parameters
    ----------
    survey : Survey
    n : int
        The number of rows.
    rng : numpy.random.Generator

    Returns
    -------
    (n,) float array
        The sampling weights times each row's multiplier. Rows that were not drawn get zero.

    Raises
    ------
    ProxyCIError
        If a stratum has one cluster and the draws cannot follow ``survey.lonely``.
    """
    if survey.cluster is None or survey.stratum is None:
        factor = np.bincount(rng.integers(n, size=n), minlength=n).astype(float)
    else:
        factor = _rao_wu(survey.cluster, survey.stratum, survey.lonely, rng)[survey.cluster]
    return factor if survey.weights is None else factor * survey.weights


def _rao_wu(cluster: Array, stratum: Array, option: str, rng: np.random.Generator) -> Array:
    """Draw each cluster's multiplier."""
    sizes, _, lonely = _strata(cluster, stratum, option)
    if option == "average" and lonely.any():
        # Stretching the other strata's multipliers would make some weights negative.
        raise ProxyCIError(
            "The bootstrap cannot give a stratum with one cluster the average variance of the others. "
            "Use lonely_psu='adjust', merge that stratum with a similar one, or choose another cov_type."
        )
    home = np.repeat(np.arange(len(sizes)), np.maximum(sizes - 1, 0))
    picks = (np.cumsum(sizes) - sizes)[home] + rng.integers(sizes[home])
    counts = np.bincount(np.argsort(stratum, kind="stable")[picks], minlength=len(stratum))
    factor = counts * (sizes / np.maximum(sizes - 1, 1))[stratum]
    alone = lonely[stratum]
    # A multiplier of 0 or 2 has mean and variance one, so it adds the cluster's squared total.
    factor[alone] = 2.0 * rng.integers(2, size=alone.sum()) if option == "adjust" else 1.0
    return factor


def _filled(cluster: Array, stratum: Array) -> Array:
    """Count each stratum's clusters that have rows."""
    return np.bincount(stratum, np.bincount(cluster, minlength=len(stratum)) > 0)


def _strata(cluster: Array, stratum: Array, option: str) -> tuple[Array, Array, Array]:
    """Give each stratum's number of clusters, whether it has rows, and whether it is lonely."""
    sizes = np.bincount(stratum)
    occupied = _filled(cluster, stratum) > 0
    lonely = occupied & (sizes == 1)
    if option == "fail" and lonely.any():
        raise ProxyCIError(
            f"{lonely.sum()} of the strata have only one cluster, which gives no variance. Merge each with "
            "a similar stratum, or set lonely_psu= to 'adjust', 'average', 'remove' or 'certainty'."
        )
    if option != "adjust" and np.array_equal(lonely, occupied):
        raise ProxyCIError(
            f"Every stratum has only one cluster, so lonely_psu={option!r} leaves nothing to estimate a "
            "variance from. Check that groups= and strata= are not swapped, or merge strata."
        )
    return sizes, occupied, lonely


def _sum_of_squares(values: Array, scale: Array | None) -> Array:
    """Return ``Σ scale² v v'`` over the columns ``v``."""
    result = np.zeros((len(values), len(values)))
    for start in range(0, values.shape[1], _BLOCK):
        block = values[:, start : start + _BLOCK]
        if scale is not None:
            block = block * scale[start : start + _BLOCK]
        result += block @ block.T
    return result
