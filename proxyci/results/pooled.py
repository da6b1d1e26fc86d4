"""Fits to imputed data sets, combined."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.core import rubin, wald
from proxyci.core.bias_reduction import Adjustment
from proxyci.diagnostics.check import Check
from proxyci.exceptions import InputWarning, Note, ProxyCIError, announce
from proxyci.numerics.arrays import Array
from proxyci.report.forest import Limits
from proxyci.report.table import Table, count, number
from proxyci.results import brief, forests, terms, wording
from proxyci.results.base import Results
from proxyci.results.effect import EffectResults
from proxyci.results.estimate import EstimateResults
from proxyci.results.glm import ProxyGLMResults
from proxyci.study import ClassStudy, Design, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PooledResults(terms.TermResults, Results[Study]):
    """Fits to imputed data sets, combined by Rubin's rules, as `pool` returns them.

    Each estimate has Barnard and Rubin's degrees of freedom. Intervals are Wald's, by Student's t.

    Attributes
    ----------
    fits : tuple
        The results that were combined.
    model : object
        That of the first.
    """

    def __init__(self, fits: tuple[Results[Study], ...], notes: list[Note]) -> None:
        self.fits, self.model, self._sample_counts = fits, fits[0].model, fits[0]._sample_counts
        seen = Counter(note for fit in fits for note in dict.fromkeys(fit._notes))
        # A note that quotes a number differs from fit to fit, so a kind of warning is shown once.
        shown = [note for note in fits[0]._notes if seen[note] == len(fits)]
        others = {note.category: note for note in reversed(seen) if note.category and note not in shown}
        for kind, note in others.items():
            many = sum(any(n.category == kind and n not in shown for n in fit._notes) for fit in fits)
            notes = [*notes, replace(note, text=f"In {many} of {len(fits)} fits, such as: {note.text}")]
        first = [note for note in fits[0]._notes if not note.category and note not in shown]
        self._notes = (*shown, *(Note(f"In the first fit: {note.text}") for note in first), *notes)

    @property
    def _fits(self) -> tuple[Any, ...]:
        return self.fits

    def _from_each(self, other: Callable[[Any], Results[Any]]) -> PooledResults:
        return PooledResults(tuple(map(other, self.fits)), [])

    @property
    def _each(self) -> Array:
        return np.array([fit._values for fit in self.fits])

    @property
    def _values(self) -> Array:
        return self._each.mean(axis=0)

    @property
    def _covariance(self) -> Array:
        between = np.atleast_2d(np.cov(self._each.T))
        return np.mean([fit._covariance for fit in self.fits], axis=0) + (1 + 1 / len(self.fits)) * between

    @property
    def df_resid(self) -> float:
        """The design's degrees of freedom, were no value missing."""
        return min(fit.df_resid for fit in self.fits)

    @property
    def use_t(self) -> bool:
        """True: the imputations are a small sample."""
        return True

    def _adjustments(self, matrix: Array) -> tuple[Array, Array]:
        """Return what multiplies each fit's variances in an interval, (m, q), and their degrees of freedom, (q,)."""
        found = [fit._adjustment(matrix) for fit in self.fits]
        return np.array([own.scale for own in found]) ** 2, np.mean([own.df for own in found], axis=0)

    def _pooled(self, matrix: Array) -> rubin.Pooled:
        """Pool lines on the parameters, with the variances that their intervals use."""
        variances = [((matrix @ np.nan_to_num(fit._covariance)) * matrix).sum(axis=1) for fit in self.fits]
        unknown = (matrix != 0) @ np.isnan(self._covariance.diagonal())
        inflation, complete = self._adjustments(matrix)
        within = np.where(unknown, np.nan, np.maximum(variances, 0.0)) * inflation
        return rubin.combine(self._each @ matrix.T, within, complete)

    @property
    def df(self) -> pd.Series:
        """Each parameter's degrees of freedom."""
        return pd.Series(self._pooled(np.eye(len(self._names))).df, self._names)

    @property
    def weight(self) -> float | None:
        """The mean of adaptive fits' weights on the efficient method. None for any other method."""
        weights = [own for fit in self.fits if (own := getattr(fit, "weight", None)) is not None]
        return float(np.mean(weights)) if weights else None

    @property
    def frac_miss_info(self) -> pd.Series:
        """Each parameter's fraction of missing information."""
        return pd.Series(self._pooled(np.eye(len(self._names))).information_missing, self._names)

    def _table(self, alpha: float) -> pd.DataFrame:
        found = self._pooled(np.eye(len(self._names)))
        return pd.DataFrame(_rows(found, self.bse.to_numpy(), alpha), self._names, wald.COLUMNS)

    def _adjustment(self, matrix: Array) -> Adjustment:
        found, se = self._pooled(matrix), wald.standard_errors(matrix, np.nan_to_num(self._covariance))
        return Adjustment(wald.ratio(found.se, se), np.minimum(found.df, wald.NORMAL_DF))

    def _joint_statistic(self, matrix: Array, null: Array, covariance: Array) -> tuple[float, int, float]:
        inflation, complete = self._adjustments(matrix)
        each = [matrix @ np.nan_to_num(fit._covariance) @ matrix.T for fit in self.fits]
        within = np.mean(each * np.sqrt(inflation[:, None] * inflation[:, :, None]), axis=0)
        statistic, rank, df = rubin.joint(self._each @ matrix.T - null, within, complete.min())
        df = min(df, wald.NORMAL_DF)
        return statistic * (df + rank - 1) / df, rank, df + rank - 1  # which `wald.adjusted` turns into that F

    def _combined(self, method: str, *arguments: Any, alpha: float, **keywords: Any) -> Any:
        """Pool the table, or the one row, that a method of every fit gives. It has ``wald.COLUMNS``.

        Ratios are pooled as logarithms: the rows RR and OR of ``effects``, and a table whose header names a ratio.
        """
        tables = [getattr(self._having(method, fit), method)(*arguments, alpha=alpha, **keywords) for fit in self.fits]
        one_row = isinstance(tables[0], pd.Series)
        tables = [table.to_frame().T if one_row else table for table in tables]
        index = tables[0].index
        if not all(table.index.equals(index) for table in tables):
            raise ProxyCIError(f"The fits' {method}() have different rows, so they cannot be pooled.")
        values, errors = (np.array([table[column] for table in tables]) for column in ("estimate", "se"))
        ratio = np.full(len(index), terms.holds_ratios(tables[0]))
        if method == "effects" and not isinstance(self.fits[0], ProxyGLMResults):  # whose rows are the user's names
            ratio |= index.get_level_values(-1).isin(["RR", "OR"])
        errors[:, ratio] /= values[:, ratio]
        values[:, ratio] = np.log(values[:, ratio])
        inflation, complete = self._table_adjustments(method, index)
        plain = rubin.combine(values, errors**2, complete).se
        rows = _rows(rubin.combine(values, errors**2 * inflation, complete), plain, alpha)
        table = pd.DataFrame(rows, index, tables[0].columns)
        table.loc[ratio] = terms.exponentiated(table.loc[ratio]).to_numpy()
        return table.iloc[0] if one_row else table

    @staticmethod
    def _having(method: str, fit: Results[Study]) -> Any:
        if not hasattr(fit, method):
            raise ProxyCIError(f"These fits have no {method}(), so there is none to pool.")
        return fit

    def _table_adjustments(self, method: str, index: pd.Index) -> tuple[Array, Array]:
        """Return `_adjustments` for a table's rows. One that is no parameter or difference of arms has the widest."""
        if isinstance(self.fits[0], EffectResults):
            inflation, complete = self._adjustments(_lines(self._study, len(self._names), len(index)))
            if method == "subgroups" or self._study.modifiers is None:
                return inflation, complete
        else:
            inflation, complete = self._adjustments(np.eye(len(self._names)))
            if (places := pd.Index(self._names).get_indexer(index.to_flat_index())).min(initial=0) >= 0:
                return inflation[:, places], complete[places]
        return inflation.max(axis=1, keepdims=True), complete.min()

    def effects(self, alpha: float = 0.05, **keywords: Any) -> pd.DataFrame:
        """Pool the fits' `EffectResults.effects` or `ProxyGLMResults.effects`, the ratios on the log scale.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        **keywords
            ``event``, ``above`` for a continuous outcome, or ``time`` for an event over visits.
        """
        return self._combined("effects", alpha=alpha, **keywords)

    def _design_for(self, method: str) -> Design:
        return self._having(method, self.fits[0])._design

    def shift(self, change: Any, alpha: float = 0.05) -> pd.Series | pd.DataFrame:
        """Pool the fits' `DoseResults.shift`.

        Parameters
        ----------
        change, alpha
            As there.
        """
        return self._combined("shift", change, alpha=alpha)

    def curve(self, doses: Any = None, alpha: float = 0.05, *, reference: float | None = None) -> pd.DataFrame:
        """Pool the fits' `DoseResults.curve`, with pointwise intervals.

        Parameters
        ----------
        doses, alpha, reference
            As there. Name the doses if they were imputed, since each fit then has a range of its own.
        """
        return self._combined("curve", doses, alpha=alpha, reference=reference)

    def risks(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pool the fits' `RiskResults.risks`.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        return self._combined("risks", alpha=alpha)

    def subgroups(self, alpha: float = 0.05) -> pd.DataFrame:
        """Pool the fits' `ConditionalResults.subgroups`.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        return self._combined("subgroups", alpha=alpha)

    def plot(
        self,
        alpha: float = 0.05,
        *,
        measure: str | None = None,
        xlim: Limits = None,
        ax: Axes | None = None,
        **keywords: Any,
    ) -> Figure:
        """Draw the forest plot that the fits' ``plot`` draws, pooled, and return the figure.

        Fits without such a plot show `params`. Counts are means over the imputations.

        Parameters
        ----------
        alpha : float
        measure : {"RD", "RR", "OR"}, optional
            A row of `effects`. A ratio has a log axis. By default, the difference in `params`.
        xlim : (float, float), optional
            The ends of the axis. An interval that passes one ends in an arrow.
        ax : matplotlib.axes.Axes, optional
        **keywords
            As in `effects`.
        """
        first = self.fits[0]
        if hasattr(first, "e_value"):
            return forests.effects(self, alpha, measure, xlim, ax, **keywords)
        if measure is not None or keywords:
            raise ProxyCIError(f"{next(iter(keywords), 'measure')}= is for effects by arm, and these fits have none.")
        if isinstance(first, ProxyGLMResults):
            return forests.regression(self, alpha, xlim, ax)
        if hasattr(first, "hazard_ratios"):
            table = self._combined("hazard_ratios", alpha=alpha)
            return forests.by_term(table, alpha, [f"N = {count(self.nobs)} people."], xlim, ax)
        return forests.parameters(self, alpha, xlim, ax)

    def plot_subgroups(
        self,
        alpha: float = 0.05,
        *,
        measure: str | None = None,
        event: Any = None,
        above: float | None = None,
        overall: bool = True,
        xlim: Limits = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw a forest plot of `subgroups`, and return the figure.

        Values of a projection are marked as fitted, and as misfitting if they do so in any fit.

        Parameters
        ----------
        alpha, measure, event, above, overall, xlim, ax
            As in `ConditionalResults.plot_subgroups`.
        """
        self._having("subgroups", self.fits[0])
        return forests.subgroups(self, alpha, measure, overall, xlim, ax, event=event, above=above)

    def _run_checks(self, screen: bool) -> dict[str, Check]:
        checks = {}
        for name in dict.fromkeys(name for fit in self.fits for name in fit._checks):
            found = [fit._checks[name] for fit in self.fits if name in fit._checks]
            failed = [check for check in found if check.status == "problem"]
            checks[name] = found[0]
            if failed:
                checks[name] = replace(failed[0], brief=f"{failed[0].brief} ({len(failed)} of {len(self.fits)} fits)")
        return checks

    def _answer(self, request: brief.Request) -> brief.Answer:
        if isinstance(self.fits[0], EstimateResults):
            lead, tables = self.fits[0]._answer(request)
            return lead, tables[:1]  # any others are that fit's own
        return "The table has the pooled coefficients.", [request.table()]

    def _assumed(self) -> list[str]:
        return self.fits[0]._assumed()

    def _untestable(self) -> tuple[str, ...]:
        return self.fits[0]._untestable()

    @property
    def _title(self) -> str:
        return f"{self.fits[0]._title if isinstance(self.fits[0], EstimateResults) else 'Latent model'}, pooled"

    def _facts(self) -> wording.Facts:
        facts = [("Imputations", count(len(self.fits))), *super()._facts()]
        facts += [] if self.weight is None else [("Mean weight on efficient", number(self.weight, 2))]
        return facts + (self.fits[0]._method_facts() if isinstance(self.fits[0], EstimateResults) else [])

    def _tables(self, request: brief.Request) -> list[Table]:
        lost = zip(self._names, self.df, self.frac_miss_info, strict=True)
        rows: list[tuple[str, ...]] = [(name, number(df, 1), number(share, 3)) for name, df, share in lost]
        ratios = self.fits[0]._ratio_tables(request) if isinstance(self.fits[0], ProxyGLMResults) else []
        return [*super()._tables(request), *ratios, Table("Missing information", ("", "df", "fraction"), rows)]

    def _remarks(self, request: brief.Request) -> list[str]:
        by_arm = "The rows by arm are those of the first fit. " * (self._study.treatment is not None)
        remarks = [f"{by_arm}The degrees of freedom are Barnard and Rubin's.", *super()._remarks(request)]
        if isinstance(first := self.fits[0], EstimateResults):
            return [first._meaning, first._options.method.assumptions(first._study), *remarks]
        return remarks

    def _alerts(self) -> list[str]:
        return [text for fit in self.fits for text in fit._alerts()][:1]

    def _drop_rows(self) -> None:
        self.fits = tuple(map(copy.copy, self.fits))
        for fit in self.fits:
            fit.remove_data()
        self.model = self.fits[0].model


def _rows(found: rubin.Pooled, se: Array, alpha: float) -> Array:
    """Return the intervals and tests of ``found``, beside the standard errors that are reported."""
    rows = wald.rows(found.estimate, found.se, found.df, alpha)
    rows[:, 1] = se
    return rows


def _lines(study: Study, parameters: int, rows: int) -> Array:
    """Return the differences that a table's rows are about, as lines on the parameters."""
    if study.modifiers is not None:
        return np.kron(np.eye(parameters // study.modifiers.points.shape[1]), study.modifiers.points)
    return np.eye(parameters)[np.arange(rows) // 3 * (parameters // (2 * rows // 3 + 1))]


def _description(fit: Results[Study]) -> dict[str, object]:
    study, plan = fit._study, getattr(fit, "_options", None)
    return {
        "kind": type(fit.model).__name__,
        "parameters": fit._names,
        "method": getattr(fit, "method", None),
        "prior_sd": plan.prior_sd if plan and plan.method.takes_prior else None,
        "treatment": study.treatment and (study.treatment.name, study.treatment.levels),
        "outcome": (study.scale.name, study.scale.labels if isinstance(study, ClassStudy) else None),
        "scale": wording.scale_words(study) if isinstance(study, ClassStudy) and study.trait else None,
        "horizon": getattr(fit, "horizon", None),
        "regression": fit._regression_facts() if isinstance(fit, ProxyGLMResults) else None,
    }


def pool(results: Iterable[Results[Study]]) -> PooledResults:
    """Combine fits of one model to imputed data sets, by Rubin's rules.

    Parameters
    ----------
    results : iterable of results
        At least two, such as the ``results_list`` of statsmodels' ``MICE``.

    Returns
    -------
    PooledResults

    Examples
    --------
    >>> from proxyci import ProxyOutcomeATE, pool, simulation
    >>> df = simulation.DESIGNS["paper1"].sample(2000, seed=1)
    >>> filled = [df.assign(C=df.C.mask(df.index < 100, df.C.shift(-k))) for k in (100, 200, 300)]
    >>> fits = [ProxyOutcomeATE.from_formula("A ~ C", one, proxies=["W", "Z", "V"]).fit() for one in filled]
    >>> print(pool(fits).params["ATE"].round(1))
    0.6
    """
    fits = tuple(results) if np.iterable(results) else ()
    if len(fits) < 2 or not all(isinstance(fit, Results) and not isinstance(fit, PooledResults) for fit in fits):
        raise ProxyCIError("pool() needs a list of at least two results of fit(), one for each imputed data set.")
    first = _description(fits[0])
    for i, fit in enumerate(fits):
        for what, own in _description(fit).items():
            if own != first[what]:
                raise ProxyCIError(
                    f"results[{i}] differs from the first in its {what}: {own} against {first[what]}. Fit one model to "
                    "every data set."
                )
    texts = []
    if len({fit.nobs for fit in fits}) > 1:
        texts.append("The fits use different numbers of rows, so they may not be imputations of one data set.")
    if all(np.array_equal(fit._values, fits[0]._values) for fit in fits):
        texts.append("The fits are all the same, so no imputed value entered the model. Check the data sets.")
    notes = [Note.warning(InputWarning, text) for text in texts]
    announce(notes)
    return PooledResults(fits, notes)
