"""Numbers as the cells of a table."""

from __future__ import annotations

import math

MISSING = "-"


def number(x: float, digits: int = 4) -> str:
    """Format a number with fixed decimals, or in scientific notation if they would hide it.

    Parameters
    ----------
    x : float
    digits : int
        The number of decimals.

    Returns
    -------
    str
        A dash for NaN. Only an exact zero prints as zero.

    Examples
    --------
    >>> [number(x) for x in (-0.12, 0.00004, 2.5e8, -0.0, float("nan"))]
    ['-0.1200', '4.00e-05', '2.50e+08', '0.0000', '-']
    """
    if math.isnan(x):
        return MISSING
    if x == 0:
        return f"{0:.{digits}f}"
    # Log-likelihoods run to millions and are compared by their differences, so they stay fixed.
    if 10.0**-digits <= abs(x) < 10.0 ** max(10 - digits, 6):
        return f"{x:.{digits}f}"
    return f"{x:.{max(digits - 2, 2)}e}"


def pvalue(p: float) -> str:
    """Format a p-value with three decimals.

    Examples
    --------
    >>> pvalue(0.0312), pvalue(1e-9)
    ('0.031', '<0.001')
    """
    if math.isnan(p):
        return MISSING
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def count(n: float) -> str:
    """Format a count, rounded, with commas between thousands.

    Examples
    --------
    >>> count(13464)
    '13,464'
    """
    return f"{round(float(n)):,}" if math.isfinite(n) else number(n)
