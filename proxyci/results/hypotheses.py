"""statsmodels' interface to estimates and their covariance: intervals, and tests of linear hypotheses."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.arguments import floats, whole_number
from proxyci.core import wald
from proxyci.core.bias_reduction import Adjustment
from proxyci.exceptions import ProxyCIError
from proxyci.frames.tables import named_columns
from proxyci.numerics.arrays import Array

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def _square(keyword: str, given: Any, size: int) -> Array:
    if (matrix := np.atleast_2d(floats(given))).shape != (size, size):
        raise ProxyCIError(f"{keyword} must be a {size} by {size} matrix.")
    return matrix


def _places(keyword: str, labels: list[Any], names: list[str]) -> list[int]:
    """Find the parameters among a table's labels. One that has none of their names is in their order."""
    if not set(labels) & set(names):
        return list(range(len(labels)))
    if sorted(map(str, labels)) != sorted(names):
        raise ProxyCIError(f"{keyword} has the labels {labels}, and the parameters are {names}. Give each once.")
    return [labels.index(name) for name in names]


def _by_name(keyword: str, given: Any, names: list[str], *, rows: bool = False) -> Any:
    """Put a table's columns, and if asked its rows, in the order of the parameters."""
    if isinstance(given, pd.Series):
        return given.to_numpy()[_places(keyword, list(given.index), names)]
    if isinstance(given, dict) or (table := named_columns(given)) is None:  # patsy reads a dict as equations
        return given
    order = _places(keyword, [label for label, _ in table], names)
    values = np.column_stack([np.asarray(table[i][1]) for i in order])
    index = list(table[0][1].index) if isinstance(table[0][1], pd.Series) else []
    if not rows or len(values) != len(order):
        return values
    return values[_places(keyword, index, names) if set(index) & set(names) else order]


class Hypotheses:
    """A subclass gives ``_names``, ``_values``, ``_covariance`` and ``df_resid``."""

    @property
    def _names(self) -> list[str]:
        raise NotImplementedError

    @property
    def _values(self) -> Array:
        raise NotImplementedError

    @property
    def _covariance(self) -> Array:
        raise NotImplementedError

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of tests: clusters less strata, or infinite without either."""
        raise NotImplementedError

    @property
    def use_t(self) -> bool:
        """Whether tests use Student's t, as they do with clusters or strata."""
        return bool(np.isfinite(self.df_resid))

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self._values, self._names, dtype=float, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.maximum(self._covariance.diagonal(), 0.0)), self._names)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors. A summary prints instead the statistics of `pvalues`' tests."""
        return pd.Series(wald.ratio(self._values, self.bse.to_numpy()), self._names)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero. One is below alpha exactly when `conf_int` excludes zero."""
        return pd.Series(self._table(0.05)["pvalue"].to_numpy(), self._names)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`."""
        return pd.DataFrame(self._covariance, self._names, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals, in columns 0 and 1 as statsmodels does.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        return pd.DataFrame(self._table(alpha)[["lower", "upper"]].to_numpy(), self._names)

    def _table(self, alpha: float) -> pd.DataFrame:
        """Return the estimates with their intervals."""
        return pd.DataFrame(
            wald.rows(self._values, self.bse.to_numpy(), self.df_resid, alpha), self._names, wald.COLUMNS
        )

    def _adjustment(self, matrix: Array) -> Adjustment:
        """Return what the design asks of Wald's intervals for ``matrix @ params``."""
        return Adjustment.none(len(matrix), self.df_resid)

    @property
    def _test_freedom(self) -> Array:
        """The degrees of freedom of each parameter's printed statistic: infinite for a z."""
        count = len(self._names)
        return self._adjustment(np.eye(count)).df if self.use_t and count else np.full(count, np.inf)

    def _constraint(self, r_matrix: Any, cov_p: Any) -> tuple[Array, Array, Array]:
        """Return R and q of the hypothesis R params = q, and the covariance of its left side."""
        from patsy import DesignInfo, PatsyError

        if isinstance(r_matrix, tuple) and len(r_matrix) == 2:
            r_matrix = _by_name("r_matrix", r_matrix[0], self._names), r_matrix[1]
        r_matrix = _by_name("r_matrix", r_matrix, self._names)
        try:
            constraint = DesignInfo(self._names).linear_constraint(r_matrix)
        except (PatsyError, ValueError, TypeError) as error:
            reason = getattr(error, "message", error)
            raise ProxyCIError(f"Cannot read the hypothesis ({reason}). The parameters are {self._names}.") from None
        matrix, used, of_params = constraint.coefs, constraint.coefs.any(axis=0), self._covariance
        if cov_p is not None:
            of_params = _square("cov_p", _by_name("cov_p", cov_p, self._names, rows=True), len(used))
        covariance = matrix[:, used] @ of_params[np.ix_(used, used)] @ matrix[:, used].T
        size = np.abs(matrix[:, used]) @ np.sqrt(np.maximum(of_params.diagonal()[used], 0.0))
        if not self._scored(matrix[~(covariance.diagonal() > 1e-12 * size**2)]).all():
            raise ProxyCIError("The hypothesis involves a quantity that is fixed, or has no standard error.")
        return matrix, constraint.constants.ravel(), covariance

    def _scored(self, matrix: Array) -> Array:
        """Return the mask of hypotheses that can be tested without a standard error."""
        return np.zeros(len(matrix), dtype=bool)

    def _single_tests(self, matrix: Array, null: Array, sd: Array) -> ContrastResults:
        from proxyci.results.contrasts import AdjustedContrasts, wald_tests

        effect, own = matrix @ self._values, self._adjustment(matrix)
        if (own.scale == 1).all() and (own.df == self.df_resid).all():
            return wald_tests(effect, null, sd, self.df_resid)
        return AdjustedContrasts(effect, null, sd, own, self.use_t)

    def _joint_statistic(self, matrix: Array, null: Array, covariance: Array) -> tuple[float, int, float]:
        """Return Wald's statistic, its rank, and the degrees of freedom of its covariance."""
        return *wald.quadratic_form(matrix @ self._values - null, covariance), self.df_resid

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"ATE = 0.1"``, a matrix R, or (R, q). A table's columns are matched by name.
        cov_p : array_like, optional
            Your own covariance of `params`. The tests are then Wald's, with no correction.
        use_t : bool, optional
            False gives Wald's tests by the normal law, where the design has few degrees of freedom.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from proxyci.results.contrasts import wald_tests

        matrix, null, covariance = self._constraint(r_matrix, cov_p)
        sd, normal = np.sqrt(np.maximum(covariance.diagonal(), 0.0)), use_t is not None and not use_t and self.use_t
        if normal or cov_p is not None:
            return wald_tests(matrix @ self._values, null, sd, np.inf if normal else self.df_resid)
        return self._single_tests(matrix, null, sd)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly: by χ², or by an adjusted F with clusters or strata.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`. Hypotheses that follow from the others add no degree of freedom.
        cov_p, invcov : array_like, optional
            Your own covariance of `params`, or the inverse of that of the hypotheses. Nothing is then corrected.
        use_f : bool, optional
            True gives an F statistic, with the same p-value. False gives χ², whatever the design.
        df_constraints : int, optional
            The number of hypotheses, in place of their rank.
        scalar : bool
            False gives the statistic as a 1 by 1 array, as older statsmodels does. It may also come second.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from proxyci.results.contrasts import joint_test

        if isinstance(cov_p, Integral | np.bool_):
            scalar, cov_p = bool(cov_p), None
        matrix, null, covariance = self._constraint(r_matrix, cov_p)
        gaps, normal = matrix @ self._values - null, use_f is not None and not use_f and self.use_t
        if invcov is not None:
            covariance = np.linalg.pinv(_square("invcov", invcov, len(matrix)))
        if normal or cov_p is not None or invcov is not None:
            statistic, rank, df = *wald.quadratic_form(gaps, covariance), np.inf if normal else self.df_resid
        else:
            statistic, rank, df = self._joint_statistic(matrix, null, covariance)
        sd = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
        values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
        gaps = gaps / sd
        contradiction = np.abs(gaps @ vectors[:, : len(values) - rank]).sum() > 1e-4 * (1 + np.abs(gaps).max())
        rank = rank if df_constraints is None else whole_number("df_constraints", df_constraints, 1)
        if rank > df or contradiction:
            raise ProxyCIError("The hypotheses contradict each other, or outnumber the design's degrees of freedom.")
        return joint_test(statistic, rank, df, bool(use_f or np.isfinite(df)), scalar is None or bool(scalar))

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Give `wald_test` as an F statistic.

        Parameters
        ----------
        r_matrix, cov_p, invcov
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, cov_p=cov_p, invcov=invcov, use_f=True)
