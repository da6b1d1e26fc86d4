"""Rubin's rules, for estimates from m imputed data sets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.core.wald import whitened
from proxyci.numerics.arrays import Array


@dataclass(frozen=True)
class Pooled:
    """All are (q,). ``share`` is that of the variance which is due to the gaps."""

    estimate: Array
    se: Array
    df: Array
    share: Array

    @property
    def information_missing(self) -> Array:
        """The fraction of missing information."""
        return self.share + (1 - self.share) * 2 / (self.df + 3)


def freedom(share: Array, count: float, complete: Array | float) -> Array:
    """Return Barnard and Rubin's (1999) degrees of freedom. ``count`` is m − 1, and ``complete`` may be infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = np.where(np.isinf(complete), 0.0, (complete + 3) / ((complete + 1) * complete * (1 - share)))
        return 1 / (share**2 / count + observed)


def combine(estimates: Array, variances: Array, complete: Array | float) -> Pooled:
    """Pool (m, q) estimates, each by itself."""
    between = (1 + 1 / len(estimates)) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share = np.divide(between, total, out=np.zeros_like(total), where=total > 0).clip(0, 1 - 1e-12)
    return Pooled(estimates.mean(axis=0), np.sqrt(total), freedom(share, len(estimates) - 1, complete), share)


def joint(gaps: Array, within: Array, complete: float) -> tuple[float, int, float]:
    """Test that (m, q) ``gaps`` are zero (Li, Raghunathan and Rubin, 1991).

    Returns a statistic that is F times the rank, that rank, and F's denominator's degrees of freedom. With few clusters
    those are shortened as a single estimate's are.
    """
    white = whitened(gaps, within)
    (m, rank), mean = white.shape, white.mean(axis=0)
    rise, t = max((1 + 1 / m) * white.var(axis=0, ddof=1).mean(), 1e-12), rank * (m - 1)
    large = 4 + (t - 4) * (1 + (1 - 2 / t) / rise) ** 2 if t > 4 else t * (1 + 1 / rank) * (1 + 1 / rise) ** 2 / 2
    share = np.array(rise / (1 + rise))
    df = freedom(share, float((m - 1) if rank == 1 else large * share**2), complete)
    return float(mean @ mean / (1 + rise)), rank, float(df)
