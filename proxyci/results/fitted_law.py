"""What the results of a latent class model and of a latent trait model share."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.bias_reduction import Adjustment, adjusted_rows, law_notes
from proxyci.core.variance import degrees_of_freedom, design_effect
from proxyci.design.predict import coded_rows
from proxyci.exceptions import Note, check_choice
from proxyci.frames.source import Scope, Source
from proxyci.laws.classes import LatentFit, Settings
from proxyci.laws.trait import TraitFit
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.numerics.sites import Lines
from proxyci.report.table import Table, count, number
from proxyci.results import brief, wording
from proxyci.results.allocation import Predictive
from proxyci.results.base import Fitted, Results
from proxyci.results.checks import untestable
from proxyci.results.intervals import as_chi2
from proxyci.study import ClassStudy

_ROWS = 100_000
"""Of independent rows, this many give the design effect. A table keeps all, since a few may hold most of its counts."""


class LawResults(Results[ClassStudy]):
    """A subclass gives the law's own tables, ``llf`` and ``n_parameters``."""

    cov_type = "sandwich"
    _fit: LatentFit | TraitFit
    _by_design = False
    """Results that were saved without it keep the criteria that they had."""

    def __init__(self, model: Fitted[ClassStudy], settings: Settings, notes: list[Note]) -> None:
        self.model, self._settings, self._notes = model, settings, (*notes, *law_notes(model._study))
        self._sample_counts, self._df = wording.count_sample(self._study), degrees_of_freedom(self._study.survey)
        self._by_design = True

    @property
    def converged(self) -> bool:
        """Whether the fit converged, from the start that was chosen."""
        return self._fit.converged

    @property
    def df_resid(self) -> float:
        """The degrees of freedom of tests: clusters less strata, or infinite without either."""
        return self._df

    @property
    def _coefficient_adjustment(self) -> Adjustment | None:
        """What the intervals of `params` need under unequal weights or few clusters."""
        return None

    def _table(self, alpha: float) -> pd.DataFrame:
        rows = adjusted_rows(self._values, self.bse.to_numpy(), self.df_resid, alpha, self._coefficient_adjustment)
        return pd.DataFrame(rows, self._names, wald.COLUMNS)

    def _adjustment(self, matrix: Array) -> Adjustment:
        if (own := self._coefficient_adjustment) is None:
            return super()._adjustment(matrix)
        found = own.of_lines(matrix, self._covariance)
        return replace(found, df=np.minimum(found.df, self.df_resid))

    @property
    def _test_freedom(self) -> Array:
        own = self._coefficient_adjustment if self.use_t else None
        return np.minimum((own or Adjustment.none(len(self._names))).df, self.df_resid)

    def _joint_statistic(self, matrix: Array, null: Array, covariance: Array) -> tuple[float, int, float]:
        if (own := self._coefficient_adjustment) is None:
            return super()._joint_statistic(matrix, null, covariance)
        covariance = (lines := matrix * own.scale) @ np.nan_to_num(self._covariance) @ lines.T
        statistic, rank, most = super()._joint_statistic(matrix, null, covariance)
        df = min(max(self._adjustment(matrix).df.min(), rank), most)
        return (statistic, rank, df) if self.use_t else as_chi2(statistic, rank, df)

    @property
    def llf(self) -> float:
        """The log-likelihood, without any penalty. Weights are scaled to a mean of one."""
        raise NotImplementedError

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        raise NotImplementedError

    def _scores(self, study: ClassStudy) -> Lines:
        """Return each row's score, (parameters, n), on any scale."""
        raise NotImplementedError

    @cached_property
    def design_effect(self) -> float:
        """The parameters' mean design effect (Rao and Scott). It is one for independent rows of equal weight."""
        study = self._study
        if study.survey.simple or not self._by_design:
            return 1.0
        if study.survey.independent and study.survey.counts is None and (stride := study.n // _ROWS) > 1:
            study = replace(study.take(slice(None, None, stride)), survey=study.survey.take(slice(None, None, stride)))
        with numerics():
            return design_effect(self._scores(study), study.survey)

    def _criterion(self, cost: float) -> float:
        return float(-2 * self.llf + self.n_parameters * self.design_effect * cost)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Each parameter counts `design_effect` times (Lumley and Scott, 2015)."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Parameters count as in `aic`, and n is divided by `design_effect`."""
        return self._criterion(np.log(self.nobs / self.design_effect))

    @property
    def adjusted_bic(self) -> float:
        """Sclove's BIC, with (n + 2) / 24 in place of n."""
        return self._criterion(np.log((self.nobs / self.design_effect + 2) / 24))

    def _rows_to_predict(self, data: Any, which: str, scope: Scope) -> ClassStudy:
        check_choice("which", which, ("posterior", "prior"))
        if data is None:
            return self._rows("predict() without data")
        return coded_rows(self._study, Source(data, scope), need_proxies=which == "posterior")

    def _predictive(self) -> Predictive:
        """Predict each row's outcome from its covariates and proxies."""
        raise NotImplementedError

    def _untestable(self) -> tuple[str, ...]:
        return untestable(self._study)

    # The summary. That of an effect also shows `_law_facts`, `_proxy_tables` and `_table_remarks`.

    def _law_facts(self) -> wording.Facts:
        raise NotImplementedError

    def _proxy_tables(self, alpha: float) -> list[Table]:
        raise NotImplementedError

    def _table_remarks(self) -> list[str]:
        return []

    def _criteria(self) -> wording.Facts:
        values = {"AIC": self.aic, "BIC": self.bic, "Adjusted BIC": self.adjusted_bic}
        values = values if self.design_effect == 1 else {"Design effect": self.design_effect, **values}
        return [("Parameters", count(self.n_parameters)), *((name, number(value, 2)) for name, value in values.items())]

    def _model_facts(self) -> wording.Facts:
        """Describe the model and its fit."""
        raise NotImplementedError

    def _caption(self) -> str:
        """Give the title of the table of `params`."""
        raise NotImplementedError

    def _finding(self, request: brief.Request) -> str:
        """Say what the hidden variable is like."""
        raise NotImplementedError

    def _answer(self, request: brief.Request) -> brief.Answer:
        estimates, accuracy = request.table(title=self._caption()), self._proxy_tables(request.alpha)
        # A long table of accuracies is left to a line among the facts.
        accuracy = [own for own in brief.accuracy_tables(accuracy) if len(own.rows) <= brief.MOST]
        return self._finding(request), [estimates] * bool(estimates.rows) + accuracy

    def _facts(self) -> wording.Facts:
        return [
            *super()._facts(),
            ("Rows lacking a proxy", count(self._sample_counts.incomplete)),
            *wording.truth_facts(self._study, self._sample_counts),
            *self._model_facts(),
        ]

    def _tables(self, request: brief.Request) -> list[Table]:
        estimates = [replace(table, title=self._caption()) for table in super()._tables(request) if table.rows]
        return estimates + self._proxy_tables(request.alpha)

    def _remarks(self, request: brief.Request) -> list[str]:
        notes = wording.note_texts(self._notes) + self._table_remarks()
        if self._coefficient_adjustment is not None:
            notes.append(
                "Intervals and p-values are corrected for leverage, with Bell and McCaffrey's degrees of freedom, so "
                "they do not follow from the standard errors alone."
            )
        return notes + wording.statistic_remarks(request.estimates, self._test_freedom, self.df_resid)

    def _drop_rows(self) -> None:
        self._covariance, self.design_effect  # noqa: B018  (both are computed late, and then kept)
        super()._drop_rows()
