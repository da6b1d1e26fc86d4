"""statsmodels' results of tests, plain or with corrected intervals. Import it where it is used, as statsmodels is."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from proxyci.core import wald
from proxyci.core.bias_reduction import Adjustment, adjusted_rows
from proxyci.numerics.arrays import Array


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


class CorrectedContrasts(ContrastResults):
    """Tests of ``effect = null``, whose p-values and intervals are those of ``pvalues`` and ``conf_int``.

    ``table`` gives ``wald.COLUMNS`` from alpha and the null values. ``df`` is None for a statistic that is shown as z.
    ``statistic``, which is printed, is the one that the p-value follows from. ``tvalue`` is Wald's, as ``tvalues`` are.
    """

    def __init__(self, table: Callable[[float, Array], Array], null: Array, sd: Array, df: Array | None) -> None:
        self._table, self._null, first = table, null, table(0.05, null)
        effect = first[:, 0]
        statistic = wald.statistics(effect - null, sd, first[:, 4], np.inf if df is None else df)
        if df is None:
            super().__init__(effect=effect, statistic=statistic, sd=sd, distribution="norm")
        else:
            super().__init__(effect=effect, t=statistic, sd=sd, df_denom=df if len(df) > 1 else float(df[0]))
        self.tvalue, self.pvalue = wald.ratio(effect - null, sd), np.squeeze(first[:, 4])

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return each hypothesis's interval, as a row.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        return self._table(alpha, self._null)[:, 2:4]


def _adjusted_table(effect: Array, sd: Array, adjustment: Adjustment, alpha: float, null: Array) -> Array:
    table = adjusted_rows(effect, sd, np.inf, alpha, adjustment)
    table[:, 4] = adjusted_rows(effect - null, sd, np.inf, alpha, adjustment)[:, 4]
    return table


def adjusted_tests(effect: Array, null: Array, sd: Array, adjustment: Adjustment, use_t: bool) -> ContrastResults:
    """Test estimates one by one, by Wald's intervals under an adjustment."""
    df = np.minimum(adjustment.df, wald.NORMAL_DF) if use_t else None
    return CorrectedContrasts(partial(_adjusted_table, effect, sd, adjustment), null, sd, df)
