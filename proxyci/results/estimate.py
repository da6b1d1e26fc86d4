"""The results of any estimand that the core has solved."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from proxyci.core.estimand import Estimate, Parameters
from proxyci.diagnostics.change_in_estimate import ChangeInEffect
from proxyci.diagnostics.check import Check
from proxyci.diagnostics.suite import effect_checks
from proxyci.exceptions import Note
from proxyci.frames.index import frame_by_row
from proxyci.methods import Plan
from proxyci.numerics.arrays import Array
from proxyci.report.table import Table, count
from proxyci.results import estimands, wording
from proxyci.results.base import Fitted, Results, bare_plan
from proxyci.results.checks import UNTESTABLE, Diagnostics
from proxyci.study import ObservedStudy
from proxyci.study.studies import S

if TYPE_CHECKING:
    from proxyci.report.summary import Summary


class EstimateResults(Results[S]):
    """A subclass gives the title and the words of its summary, and what is particular to its estimand."""

    def __init__(self, model: Fitted[S], options: Plan[S], estimate: Estimate, notes: list[Note]) -> None:
        self.model, self._options, self._estimate = model, options, estimate
        self._sample_counts = wording.count_sample(self._study)
        self._folds = (0, 0) if options.folds is None else (len(np.unique(options.folds[0])), len(options.folds))
        self._notes = (*notes, *estimate.notes, *self._own_notes())

    def _own_notes(self) -> list[Note]:
        """Warn of the estimates' values."""
        return []

    @property
    def _bare_estimate(self) -> Estimate:
        """The estimate without what it has by row."""
        return replace(self._estimate, influence=np.empty((0, 0)), omega=None)

    @property
    def _parameters(self) -> Parameters:
        return estimands.parameters(self._study, self._options.population, self._options.equation)

    @property
    def _names(self) -> list[str]:
        return self._parameters.names

    @property
    def _values(self) -> Array:
        return self._parameters.matrix @ self._estimate.beta.ravel()

    @property
    def _covariance(self) -> Array:
        matrix = self._parameters.matrix
        return matrix @ self._estimate.covariance @ matrix.T

    @property
    def df_resid(self) -> float:
        """The design's degrees of freedom: clusters less strata, or infinite without either."""
        return self._estimate.df

    def _table(self, alpha: float) -> pd.DataFrame:
        return estimands.linear_table(self._estimate, self._parameters.matrix, self._names, alpha)

    @property
    def method(self) -> str:
        """The estimator's name."""
        return self._options.method.name

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated."""
        return self._options.cov_type

    @property
    def influence(self) -> pd.DataFrame:
        """The influence values φ by row and parameter, on the input's index.

        Their weighted mean is zero, and they are not multiplied by the sampling weights. Under
        ``cov_type="stacked"`` they include the terms for the fitted nuisances.
        """
        names, matrix, _ = self._parameters
        return frame_by_row(self._rows("influence").origin, matrix @ self._estimate.influence, names)

    @property
    def bootstrap_draws(self) -> pd.DataFrame | None:
        """The parameters in each bootstrap draw, NaN for a failed one. None without the bootstrap."""
        draws = self._estimate.draws
        return None if draws is None else pd.DataFrame(draws @ self._parameters.matrix.T, columns=self._names)

    def _checked_effect(self) -> ChangeInEffect[S]:
        """Give the effects, as the checks take them."""
        study, (names, matrix, effects) = self._rows("diagnostics()"), self._parameters
        # Findings quote the first, which should not be an intercept.
        order = sorted(range(effects), key=lambda i: self._options.equation is not None and names[i] == "Intercept")
        names = [names[i] for i in order]
        return ChangeInEffect.of(study, self._options, self._estimate, names, matrix[order], self._call)

    def _run_checks(self, screen: bool) -> dict[str, Check]:
        return effect_checks(self._checked_effect())

    def _side_checks(self) -> dict[str, Check]:
        """Give the checks that do not bear on the estimate, and so are in no summary."""
        return {}

    def _untestable(self) -> tuple[str, ...]:
        """List the assumptions that no data can check."""
        return ()

    def diagnostics(self) -> Diagnostics:
        """Check the assumptions that data can check, and list those that they cannot. The checks are run once.

        Returns
        -------
        Diagnostics
        """
        return Diagnostics(self._checks | self._side_checks(), self._untestable())

    @property
    def _title(self) -> str:
        raise NotImplementedError

    @property
    def _meaning(self) -> str:
        """What the parameters are, in a sentence."""
        return "The parameters solve the estimating equation that the hidden variable itself would give."

    def _model_facts(self) -> wording.Facts:
        """Describe the formulas."""
        return []

    def _method_facts(self) -> wording.Facts:
        failed = 0 if self._estimate.draws is None else int(np.isnan(self._estimate.draws[:, 0]).sum())
        return wording.method_facts(self._study, self._options, self._model_facts(), self._folds, failed, self.df_resid)

    def _facts(self) -> wording.Facts:
        gaps = self._sample_counts.incomplete * isinstance(self._study, ObservedStudy)
        return [
            *wording.sample_facts(self._study, self._sample_counts),
            *[("Outcome missing", f"{count(gaps)} rows, by inverse probability weights")] * (gaps > 0),
            *self._method_facts(),
        ]

    def _tables(self, alpha: float) -> list[Table]:
        return [self._estimates_table("", alpha)]

    def _remarks(self) -> list[str]:
        return [self._meaning, *self._statistic_remarks(), *wording.note_texts(self._notes)]

    def _assumed(self) -> list[str]:
        text = self._options.method.assumptions(self._study, whole=False)
        return [text + " No confounder may be left out." * (UNTESTABLE[0] in self._untestable())]

    def _alerts(self) -> list[str]:
        """Say if nothing else in the summary should be believed."""
        return []

    def _summary(self, alpha: float, checks: bool) -> Summary:
        from proxyci.report.summary import Summary

        tables, checked = self._tables(alpha), self._checks_table(checks)
        return Summary(self._title, self._facts(), tables, self._remarks(), checked, self._alerts())

    def remove_data(self) -> None:
        """Drop every row of the data, and all that is kept by row. The model that was fitted keeps its own.

        The estimates, tests, effects, distribution and summary remain, so the checks are run first.
        """
        self._checks_table(True)
        super().remove_data()
        self._estimate, self._options = self._bare_estimate, bare_plan(self._options)
