"""Simultaneous bands for a curve that is linear in the parameters, by Hotelling's tube formula."""

from __future__ import annotations

import numpy as np

from proxyci.core import wald
from proxyci.numerics.arrays import Array


def path_length(lines: Array, covariance: Array) -> float:
    """Measure the path that a curve's errors trace on the unit sphere. ``lines`` give it on a fine grid, in order."""
    errors = wald.standard_errors(lines, covariance)
    unit = lines[errors > 0] / errors[errors > 0, None]
    # A band is two-sided, so a change of sign is no move.
    return float(np.arccos(np.abs((unit[1:] @ covariance * unit[:-1]).sum(axis=1)).clip(max=1)).sum())


def _exceeding(statistic: Array, length: float, df: float) -> Array:
    """Bound the chance that the curve's largest error, in standard errors, exceeds a statistic."""
    density = np.exp(-(statistic**2) / 2) if np.isinf(df) else (1 + statistic**2 / df) ** (-df / 2)
    return np.minimum(length / np.pi * density + wald.two_sided(statistic, df), 1.0)


def rows(estimate: Array, se: Array, length: float, df: float, alpha: float) -> Array:
    """Do as `wald.rows` does, with intervals and tests that hold along the whole path at once."""
    from scipy.optimize import brentq

    high = wald.critical_value(alpha, df)
    while _exceeding(np.array(high), length, df) >= alpha:
        high *= 2
    half = se * brentq(lambda critical: _exceeding(np.array(critical), length, df) - alpha, 0.0, high)
    pvalue = _exceeding(wald.ratio(estimate, se), length, df)
    return np.column_stack([estimate, se, estimate - half, estimate + half, pvalue])
