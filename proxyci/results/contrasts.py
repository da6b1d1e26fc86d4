"""statsmodels' results of tests, plain or with corrected intervals. Import it where it is used, as statsmodels is."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from proxyci.core import wald
from proxyci.core.bias_reduction import Adjustment, adjusted_rows
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.numerics.arrays import Array
from proxyci.results import intervals
from proxyci.results.storage import Stored, moved


def wald_tests(effect: Array, null: Array, sd: Array, df: Array | float) -> ContrastResults:
    """Test estimates one by one, with no correction."""
    if np.isfinite(df).any():
        return ContrastResults(effect=effect, t=(effect - null) / sd, sd=sd, df_denom=df)
    return ContrastResults(effect=effect, statistic=(effect - null) / sd, sd=sd, distribution="norm")


def joint_test(statistic: float, rank: int, df: float, use_f: bool, scalar: bool) -> ContrastResults:
    """Report Wald's statistic as χ² or as F. ``df`` are the degrees of freedom of its covariance."""
    if not use_f:
        chi2 = statistic if scalar else np.array([[statistic]])
        return ContrastResults(chi2=chi2, statistic=chi2, df_denom=rank, distribution="chi2", distargs=(rank,))
    f, denominator = wald.adjusted(statistic, rank, df) if np.isfinite(df) else (statistic / rank, df)
    test = ContrastResults(F=f if scalar else np.array([[f]]), df_num=rank, df_denom=min(denominator, 1e9))
    if np.isinf(df):  # which SciPy's F does not take
        test.df_denom, test.pvalue = df, np.float64(wald.joint_pvalue(statistic, rank, df))
    return test


class _Contrasts(Stored, ContrastResults):
    """Tests of ``effect = null``, whose p-values and intervals are those of ``pvalues`` and ``conf_int``.

    ``df`` is None for a statistic that is shown as z. ``statistic``, which is printed, is the one that the p-value
    follows from. ``tvalue`` is Wald's, as ``tvalues`` are.
    """

    def __init__(self, effect: Array, null: Array, sd: Array, pvalue: Array, df: Array | None) -> None:
        statistic = wald.statistics(effect - null, sd, pvalue, np.inf if df is None else df)
        if df is None:
            super().__init__(effect=effect, statistic=statistic, sd=sd, distribution="norm")
        else:
            super().__init__(effect=effect, t=statistic, sd=sd, df_denom=df if len(df) > 1 else float(df[0]))
        self.tvalue, self.pvalue = wald.ratio(effect - null, sd), np.squeeze(pvalue)

    def _table(self, alpha: float) -> Array:
        raise NotImplementedError

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return each hypothesis's interval, as a row.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        return self._table(alpha)[:, 2:4]


class AdjustedContrasts(_Contrasts):
    """Wald's tests, under an adjustment."""

    def __init__(self, effect: Array, null: Array, sd: Array, adjustment: Adjustment, use_t: bool) -> None:
        pvalue = adjusted_rows(effect - null, sd, np.inf, 0.05, adjustment)[:, 4]
        super().__init__(effect, null, sd, pvalue, adjustment.df if use_t else None)
        self._adjustment = adjustment

    def _table(self, alpha: float) -> Array:
        return adjusted_rows(self.effect, self.sd, np.inf, alpha, self._adjustment)


class CorrectedContrasts(_Contrasts):
    """Tests of ``matrix @ β`` for the arms' means, corrected for small samples."""

    def __init__(self, estimate: ArmEstimate, matrix: Array, null: Array, sd: Array, df: Array | None) -> None:
        table = intervals.rows(estimate, matrix, 0.05, null)
        super().__init__(table[:, 0], null, sd, table[:, 4], df)
        self._estimate, self._matrix = estimate, matrix

    def _table(self, alpha: float) -> Array:
        return intervals.rows(self._estimate, self._matrix, alpha)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if "_estimate" in saved:  # as it was pickled before it had a format
            self.__dict__ = saved
        else:
            super().__setstate__(saved)


# Such a pickle names this module first, and then those in which its records were.
moved("proxyci.inference.estimator", "Estimate")
moved("proxyci.inference.small_sample", "Correction")
moved("proxyci.inference.subgroups", "Subgroups")
