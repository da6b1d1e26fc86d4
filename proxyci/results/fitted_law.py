"""What the results of a latent class model and of a latent trait model share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.bias_reduction import Adjustment, adjusted_rows, law_notes
from proxyci.design.predict import coded_rows
from proxyci.exceptions import Note, check_choice
from proxyci.frames.source import Scope, Source
from proxyci.laws.classes import LatentFit, Settings
from proxyci.laws.trait import TraitFit
from proxyci.numerics.arrays import Array
from proxyci.report.table import Table, count, number
from proxyci.results import brief, wording
from proxyci.results.allocation import Predictive
from proxyci.results.base import Fitted
from proxyci.results.checks import untestable
from proxyci.results.intervals import as_chi2
from proxyci.results.likelihood import LikelihoodResults
from proxyci.study import ClassStudy


class LawResults(LikelihoodResults[ClassStudy]):
    """A subclass gives the law's own tables."""

    _fit: LatentFit | TraitFit

    def __init__(self, model: Fitted[ClassStudy], settings: Settings, notes: list[Note]) -> None:
        super().__init__(model, [*notes, *law_notes(model._study)])
        self._settings = settings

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
