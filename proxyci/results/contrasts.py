"""statsmodels' results of tests, plain or with corrected intervals. Import it where it is used, as statsmodels is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from proxyci.core import wald
from proxyci.core.bias_reduction import Adjustment, adjusted_rows
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.numerics.types import Array
from proxyci.results import intervals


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
    """Tests of ``matrix @ β = null``, whose p-values and intervals are those of ``pvalues`` and ``conf_int``."""

    def __init__(self, estimate: ArmEstimate, matrix: Array, null: Array, sd: Array) -> None:
        effect, none = matrix @ estimate.beta.ravel(), np.empty((0, 0))
        statistic = wald.ratio(effect - null, sd)
        if np.isfinite(estimate.df):
            df = intervals.degrees_of_freedom(estimate, matrix)
            super().__init__(effect=effect, t=statistic, sd=sd, df_denom=df if len(df) > 1 else float(df[0]))
        else:
            super().__init__(effect=effect, statistic=statistic, sd=sd, distribution="norm")
        self._estimate, self._matrix = replace(estimate, influence=none, propensity=none, omega=None), matrix
        self.pvalue = np.squeeze(intervals.rows(estimate, matrix, 0.05, null)[:, 4])

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return each hypothesis's interval, as a row.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        return intervals.rows(self._estimate, self._matrix, alpha)[:, 2:4]


class AdjustedContrasts(ContrastResults):
    """Tests of ``effect = null``, by Wald's intervals under an adjustment."""

    def __init__(self, effect: Array, null: Array, sd: Array, adjustment: Adjustment, *, use_t: bool) -> None:
        statistic, df = wald.ratio(effect - null, sd), np.minimum(adjustment.df, wald.NORMAL_DF)
        if use_t:
            super().__init__(effect=effect, t=statistic, sd=sd, df_denom=df if len(df) > 1 else float(df[0]))
        else:
            super().__init__(effect=effect, statistic=statistic, sd=sd, distribution="norm")
        self._adjustment = adjustment
        self.pvalue = np.squeeze(adjusted_rows(effect - null, sd, np.inf, 0.05, adjustment)[:, 4])

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return each hypothesis's interval, as a row.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        return adjusted_rows(self.effect, self.sd, np.inf, alpha, self._adjustment)[:, 2:4]
