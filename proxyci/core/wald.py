"""Intervals and tests from an estimate and its covariance. ``df`` is infinite for the normal law."""

from __future__ import annotations

from numbers import Real

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array

COLUMNS = ("estimate", "se", "lower", "upper", "pvalue")
NORMAL_DF = 1e10
"""Degrees of freedom at which Student's law is the normal one."""


def critical_value(alpha: float, df: float) -> float:
    """Return the half-width of a two-sided interval, in standard errors."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ProxyCIError(f"alpha must lie between 0 and 1, as 0.05 does for a 95% interval, not {alpha!r}.")
    return -float(ndtri(alpha / 2) if np.isinf(df) else stdtrit(df, alpha / 2))


def ratio(estimate: Array, se: Array) -> Array:
    """Return the test statistic, or NaN where the standard error is zero."""
    return estimate / np.where(se > 0, se, np.nan)


def two_sided(statistic: Array, df: Array | float) -> Array:
    """Return two-sided p-values."""
    return 2 * (ndtr(-np.abs(statistic)) if np.isinf(df).all() else stdtr(df, -np.abs(statistic)))


def statistics(gaps: Array, se: Array, pvalues: Array, df: Array | float) -> Array:
    """Return the statistics that have these two-sided p-values, with the signs of the ``gaps`` from the null.

    For a score test that is the signed root of its statistic, and for Wald's the gap over its standard error. A p-value
    that is too small to hold gives Wald's statistic if that has such a p-value too, and otherwise an infinite one.
    """
    plain, df, least = ratio(gaps, se), np.minimum(df, NORMAL_DF), 1e-300
    tails = np.maximum(pvalues, least) / 2
    size = np.where(pvalues < least, np.inf, np.abs(np.where(df < NORMAL_DF, stdtrit(df, tails), ndtri(tails))))
    return np.where(np.isclose(two_sided(plain, df), pvalues, rtol=1e-7, atol=least), plain, np.sign(gaps) * size)


def wilson(p: Array | float, size: Array | float, critical: float) -> Array:
    """Return the score interval's limits for proportions among so many, (2, ...)."""
    k = critical**2 / size
    return np.array([(p + k / 2 + sign * np.sqrt(k * p * (1 - p) + k**2 / 4)) / (1 + k) for sign in (-1, 1)]).clip(0, 1)


def standard_errors(matrix: Array, covariance: Array) -> Array:
    """Return the standard errors of ``matrix @ estimate``."""
    return np.sqrt(np.maximum(((matrix @ covariance) * matrix).sum(axis=1), 0.0))


def rows(estimate: Array, se: Array, df: Array | float, alpha: float) -> Array:
    """Return a table with the COLUMNS."""
    usual = critical_value(alpha, float(np.max(df, initial=0)))
    half = (-stdtrit(np.minimum(df, NORMAL_DF), alpha / 2) if np.ndim(df) else usual) * se
    return np.column_stack([estimate, se, estimate - half, estimate + half, two_sided(ratio(estimate, se), df)])


def whitened(values: Array, covariance: Array) -> Array:
    """Write (..., q) values in uncorrelated directions of unit variance, leaving out those that have none."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    scale = np.where(scale > 0, scale, np.inf)
    sizes, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    kept = sizes > 1e-9
    return (values / scale) @ vectors[:, kept] / np.sqrt(sizes[kept])


def quadratic_form(values: Array, covariance: Array) -> tuple[float, int]:
    """Return Wald's statistic over the directions that have any variance, and their number."""
    white = whitened(values, covariance)
    return float((white**2).sum()), white.shape[-1]


def adjusted(statistic: float, rank: int, df: float) -> tuple[float, float]:
    """Turn Wald's statistic into F and its denominator's degrees of freedom, for a design with few clusters."""
    return statistic * (df - rank + 1) / (df * rank), df - rank + 1


def joint_pvalue(statistic: float, rank: int, df: float) -> float:
    """Return the p-value of Wald's statistic, or NaN if nothing was tested."""
    if not 0 < rank <= df:
        return float("nan")
    if np.isinf(df):
        return float(chdtrc(rank, statistic))
    f, denominator = adjusted(statistic, rank, df)
    return float(fdtrc(rank, denominator, f))


def holm(pvalues: Array) -> Array:
    """Adjust p-values for their number, by Holm's method. NaN is not counted."""
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    result = np.full(len(pvalues), np.nan)
    result[order] = np.minimum(np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1)), 1.0)
    return result
