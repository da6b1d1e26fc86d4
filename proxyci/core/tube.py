"""Simultaneous bands for a curve that is linear in the parameters, by Hotelling's tube (Knafl, Sacks and Ylvisaker)."""

from __future__ import annotations

import numpy as np

from proxyci.core import wald
from proxyci.numerics.arrays import Array


def simultaneous_alpha(lines: Array, covariance: Array, alpha: float, df: float) -> float:
    """Return the level of pointwise intervals that all hold at once with a chance of at least 1 − alpha.

    ``lines`` give the curve on a fine grid, in order. What counts is the length of the path that their errors trace on
    the unit sphere.
    """
    from scipy.optimize import brentq

    errors = wald.standard_errors(lines, covariance)
    unit = lines[errors > 0] / errors[errors > 0, None]
    # A band is two-sided, so a change of sign is no move.
    length = np.arccos(np.abs((unit[1:] @ covariance * unit[:-1]).sum(axis=1)).clip(max=1)).sum()

    def excess(critical: float) -> float:
        density = np.exp(-(critical**2) / 2) if np.isinf(df) else (1 + critical**2 / df) ** (-df / 2)
        return float(length / np.pi * density + wald.two_sided(np.array(critical), df) - alpha)

    low = high = wald.critical_value(alpha, df) / 2
    while excess(high) > 0:
        high *= 2
    return float(wald.two_sided(np.array(brentq(excess, low, high)), df))
