"""The part of statsmodels' results interface that follows from estimates and their covariance."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import IO, TYPE_CHECKING, Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from proxyci.arguments import Remembering
from proxyci.diagnostics.call import Call
from proxyci.diagnostics.check import Check
from proxyci.diagnostics.quoting import quoted
from proxyci.exceptions import Note, ProxyCIError
from proxyci.frames.index import restore_index
from proxyci.frames.scope import caller_scope
from proxyci.inference import wald
from proxyci.numerics.parallel import numerics
from proxyci.numerics.types import Array
from proxyci.report.table import Table
from proxyci.results.census import Census
from proxyci.results.checks import checks_table, named
from proxyci.results.storage import Stored
from proxyci.study import Study

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


S = TypeVar("S", bound=Study, covariant=True)


class Fitted(Protocol[S]):
    """What results know of their model."""

    @property
    def _study(self) -> S: ...

    @property
    def exog_names(self) -> list[str]:
        """The names of the parameters."""

    @property
    def _call(self) -> Call | None: ...

    def _without_rows(self) -> Fitted[S]: ...


class Results(Stored, Remembering, Generic[S]):
    """A subclass gives ``_names``, ``_values``, ``_covariance`` and ``df_resid``."""

    model: Fitted[S]
    _census: Census
    _notes: tuple[Note, ...]
    _fitted_with: Mapping[str, str] = {}
    scale = 1.0

    def _remember(self, arguments: Mapping[str, object]) -> None:
        self._fitted_with = quoted(arguments, caller_scope(2))

    @property
    def _call(self) -> Call:
        """The user's call, as far as it is known."""
        return replace(self.model._call or Call(type(self.model).__name__), fitted=dict(self._fitted_with))

    def _run_checks(self) -> dict[str, Check]:
        """Run the checks that bear on the estimates."""
        raise NotImplementedError

    @cached_property
    def _checks(self) -> dict[str, Check]:
        self._rows("diagnostics()")
        with numerics():
            return named(self._run_checks())

    def _checks_table(self, wanted: bool) -> Table | None:
        """Give the checks' lines of a summary."""
        if not isinstance(wanted, bool | np.bool_):
            raise ProxyCIError(f"checks must be True or False, not {wanted!r}.")
        return checks_table(self._checks if self._study.n or "_checks" in vars(self) else None) if wanted else None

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
    def _results(self) -> Results[S]:
        """What statsmodels' MICE takes for the results inside a wrapper."""
        return self

    @property
    def _study(self) -> S:
        return self.model._study

    def _rows(self, what: str) -> S:
        """Return the study, for something that needs its rows."""
        if not self._study.n:
            raise ProxyCIError(f"{what} needs the rows of the data, which remove_data() took out. Fit the model again.")
        return self._study

    def _index(self, what: str) -> pd.Index:
        return restore_index(self._rows(what).origin)

    def __repr__(self) -> str:
        shown = [f"{name}={value:.4g}" for name, value in zip(self._names[:4], self._values, strict=False)]
        return f"<{type(self).__name__}: {', '.join([*shown, f'nobs={self.nobs}'])}>"

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._census.n

    @property
    def notes(self) -> list[str]:
        """The fit's remarks and warnings, as the summary prints them."""
        return [note.text for note in self._notes]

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
        """The estimates over their standard errors."""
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
        return pd.DataFrame(
            wald.rows(self._values, self.bse.to_numpy(), self.df_resid, alpha), self._names, wald.COLUMNS
        )

    def _constraint(self, r_matrix: Any) -> tuple[Array, Array, Array]:
        """Return R and q of the hypothesis R params = q, and the covariance of its left side."""
        from patsy import DesignInfo, PatsyError

        try:
            constraint = DesignInfo(self._names).linear_constraint(r_matrix)
        except (PatsyError, ValueError, TypeError) as error:
            reason = getattr(error, "message", error)
            raise ProxyCIError(f"Cannot read the hypothesis ({reason}). The parameters are {self._names}.") from None
        matrix, used = constraint.coefs, constraint.coefs.any(axis=0)
        spread = matrix[:, used] @ self._covariance[np.ix_(used, used)] @ matrix[:, used].T
        size = np.abs(matrix[:, used]) @ self.bse.to_numpy()[used]
        if not ((spread.diagonal() > 1e-12 * size**2) | self._scored(matrix)).all():
            raise ProxyCIError("The hypothesis involves a quantity that is fixed, or has no standard error.")
        return matrix, constraint.constants.ravel(), spread

    def _scored(self, matrix: Array) -> Array:
        """Return the mask of hypotheses that can be tested without a standard error."""
        return np.zeros(len(matrix), dtype=bool)

    def _single_tests(self, matrix: Array, null: Array, sd: Array) -> ContrastResults:
        from statsmodels.stats.contrast import ContrastResults

        effect = matrix @ self._values
        if self.use_t:
            return ContrastResults(effect=effect, t=(effect - null) / sd, sd=sd, df_denom=self.df_resid)
        return ContrastResults(effect=effect, statistic=(effect - null) / sd, sd=sd, distribution="norm")

    def _joint_statistic(self, matrix: Array, null: Array, spread: Array) -> tuple[float, int, float]:
        """Return Wald's statistic, its rank, and the degrees of freedom of its covariance."""
        return *wald.quadratic_form(matrix @ self._values - null, spread), self.df_resid

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"ATE = 0.1"``, a matrix R, or (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, null, spread = self._constraint(r_matrix)
        return self._single_tests(matrix, null, np.sqrt(np.maximum(spread.diagonal(), 0.0)))

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> ContrastResults:
        """Test linear hypotheses jointly: by χ², or by an adjusted F with clusters or strata.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`. Hypotheses that follow from the others add no degree of freedom.
        scalar : bool
            False gives the statistic as a 1 by 1 array, as older statsmodels does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, null, spread = self._constraint(r_matrix)
        statistic, rank, df = self._joint_statistic(matrix, null, spread)
        sd = np.sqrt(np.where(spread.diagonal() > 0, spread.diagonal(), np.inf))
        values, vectors = np.linalg.eigh(spread / sd / sd[:, None])
        gaps = (matrix @ self._values - null) / sd
        contradiction = np.abs(gaps @ vectors[:, : len(values) - rank]).sum() > 1e-4 * (1 + np.abs(gaps).max())
        if rank > df or contradiction:
            raise ProxyCIError("The hypotheses contradict each other, or outnumber the design's degrees of freedom.")
        if np.isfinite(df):
            f, denominator = wald.adjusted(statistic, rank, df)
            return ContrastResults(F=f if scalar else np.array([[f]]), df_num=rank, df_denom=denominator)
        chi2 = statistic if scalar else np.array([[statistic]])
        return ContrastResults(chi2=chi2, statistic=chi2, df_denom=rank, distribution="chi2", distargs=(rank,))

    def remove_data(self) -> None:
        """Drop every row of the data, and all that is kept by row. The model that was fitted keeps its own.

        The estimates, tests and summary remain.
        """
        self.model = self.model._without_rows()

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write a pickle that later releases can read.

        Parameters
        ----------
        fname : path or binary file
        remove_data : bool
            Leave the rows of the data out of the file. These results keep them.
        """
        saved = self
        if remove_data:
            saved = copy.copy(self)
            saved.remove_data()
        Stored.save(saved, fname)
