"""The results of an estimate of effects by subgroup, or projected on a formula."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.design.predict import new_design
from proxyci.diagnostics.check import Check, finding
from proxyci.diagnostics.modifiers import modifiers_check, own_effects
from proxyci.exceptions import AssumptionWarning, Note, ProxyCIError, announce
from proxyci.frames.index import restore_index
from proxyci.numerics.arrays import Array, Rows, chunks, groups
from proxyci.numerics.parallel import numerics
from proxyci.report.forest import Limits
from proxyci.report.table import Table, joined, p_words
from proxyci.results import brief, forests, intervals, wording
from proxyci.results.base import Fitted
from proxyci.results.hidden import ProxyOutcomeResults
from proxyci.study import HiddenStudy, Modifiers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults


class _Modified(Fitted[HiddenStudy], Protocol):
    _constant: Array


class ConditionalResults(ProxyOutcomeResults):
    """Effects that vary with modifiers, as `ProxyOutcomeCATE.fit` returns them.

    `params` holds the coefficients of the least-squares projection of the effect on the modifiers'
    formula. With over two arms each name ends in ``[arm]``. Where the formula has a coefficient
    for every subgroup, `effects` and `distribution` are given by subgroup. Any other formula is
    tested by `lack_of_fit`.
    """

    model: _Modified

    @property
    def _modifiers(self) -> Modifiers:
        if self._study.modifiers is None:
            raise ProxyCIError("These results have no modifiers. Fit a ProxyOutcomeCATE.")
        return self._study.modifiers

    @property
    def _is_projection(self) -> bool:
        """Whether the formula ties the effects of some subgroups to those of others."""
        modifiers = self._modifiers
        return not modifiers.saturated and bool(modifiers.design.recipe["factors"])

    @cached_property
    def _lack_of_fit(self) -> Check:
        if not self._study.n:
            found = "The rows of the data were removed before the formula was tested. Fit the model again."
            return replace(finding("not testable", found, "no rows"), name="modifiers")
        with numerics():
            effect = replace(self._checked_effect(), fit=self._classes_for(self._options.method))
            return modifiers_check(effect, self._modifiers)

    def lack_of_fit(self) -> Check:
        """Test the modifiers' formula against the subgroups' own effects. The test is run once, and outlasts the rows.

        Returns
        -------
        ~proxyci.diagnostics.check.Check
            Its ``table`` has each subgroup's ``rows``, its ``fitted`` effect, its ``own`` with ``se`` and ``df``, and
            the ``z`` of their difference. A number with many values is cut at its quantiles.
        """
        if not self._is_projection:
            raise ProxyCIError(
                f"{self._modifiers.design.formula!r} gives each subgroup its own effect, so there is nothing to test."
            )
        return replace(self._lack_of_fit, table=self._lack_of_fit.table.copy())

    def _misfit(self) -> list[Note]:
        """Warn if the subgroups' own effects contradict the formula."""
        if not self._is_projection or (check := self._lack_of_fit).status != "problem":
            return []
        text = f"{check.found} {check.advice} lack_of_fit() has the subgroups' own effects"
        return [Note.warning(AssumptionWarning, text + " and the whole call" * bool(check.calls) + ".")]

    def _run_checks(self, screen: bool) -> dict[str, Check]:
        return super()._run_checks(screen) | ({"modifiers": self._lack_of_fit} if self._is_projection else {})

    def _points(self) -> tuple[list[str], Array]:
        modifiers = self._modifiers
        if not modifiers.saturated:
            raise ProxyCIError(
                f"The projection on {modifiers.design.formula!r} gives differences, but not each subgroup's risks. "
                "Use predict(), or discrete modifiers with all their interactions, as in '~ female * C(race)'."
            )
        return list(modifiers.subgroups), modifiers.points

    def _at(self, points: Array, index: pd.Index, alpha: float, rows: Rows = slice(None)) -> pd.DataFrame:
        """Return each effect at (m, d) points of the modifiers' design. ``rows`` picks the point of each label."""
        (names, matrix, _), first = self._parameters, self._modifiers.design.names[0]
        width, tables = points.shape[1], {}
        for start in range(0, len(names), width):
            label, lines = "ATE" + names[start].removeprefix(first), matrix[start : start + width]
            found = [intervals.rows(self._estimate, points[some] @ lines, alpha) for some in chunks(len(points), 4096)]
            tables[label] = pd.DataFrame(np.concatenate(found)[rows], index, wald.COLUMNS)
        table = tables["ATE"] if len(tables) == 1 else pd.concat(tables)
        return table.rename_axis(columns=self._fitted_by) if self._is_projection else table

    @property
    def _fitted_by(self) -> str:
        return f"fitted by {self._modifiers.design.formula}"

    def subgroups(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effect at each combination of discrete modifiers.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            With the columns of `effects`. Unless the formula has all interactions, these are
            values of the projection: the header says so, and a warning says if `lack_of_fit` rejects it.
        """
        if not self._modifiers.subgroups:
            raise ProxyCIError("The modifiers take too many values to list. Use predict() at the values of interest.")
        table = self._at(self._modifiers.points, pd.Index(self._modifiers.subgroups, name="subgroup"), alpha)
        announce(self._misfit())
        return table

    def predict(self, data: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the projected effect in each row.

        Parameters
        ----------
        data : DataFrame or mapping, optional
            New values of the modifiers. By default, the rows of the fit.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            With the columns of `effects`. A row that lacks a modifier is left out. The header and any warning are
            as in `subgroups`.
        """
        if data is None:
            design, origin = self._modifiers.design, self._rows("predict() without data").origin
        else:
            design, origin = new_design(self._modifiers.design, data, self._scope())
        first, kind = groups(design.key_columns, len(design.columns[0]))
        table = self._at(design.matrix(rows=first).T, restore_index(origin), alpha, kind[origin.observations])
        announce(self._misfit())
        return table

    def modification_test(self) -> ContrastResults:
        """Test that the effect does not vary with the modifiers.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        constant = self.model._constant
        if len(constant) == 1:
            raise ProxyCIError("The modifiers' formula has only a constant, so there is nothing to test.")
        # With no modification, the coefficients are a multiple of those that give the constant.
        pivot, unit = np.abs(constant).argmax(), np.eye(len(constant))
        lines = np.delete(unit - np.outer(constant / constant[pivot], unit[pivot]), pivot, axis=0)
        return self.wald_test(np.kron(np.eye(len(self._names) // len(constant)), lines))

    def _facts(self) -> list[tuple[str, str]]:
        try:
            test = p_words(float(self.modification_test().pvalue))
        except ProxyCIError:
            test = "not testable"
        return [*super()._facts(), ("Modifiers", self._modifiers.design.formula), ("Test of interaction", test)]

    def _answer(self, request: brief.Request) -> brief.Answer:
        modifiers, arms, scale = self._modifiers, self._treatment, self._study.scale
        risk, outcome = scale.values is None or scale.is_risk, brief.outcome_words(self._study, request.yname)
        arm = f"{arms.name} = {arms.levels[1]}" if len(arms.levels) == 2 else "each arm"
        reference, unit = f"{arms.name} = {arms.levels[0]}", brief.unit(self._study)
        text = f"The difference in the {'risk' if risk else 'mean'} of {outcome}, {arm} less {reference},"
        if self._options.population is not None:
            text += f" among those with {arms.name} = {arms.levels[self._options.population]},"
        if not modifiers.subgroups:
            return f"{text} is {self._fitted_by}{unit}. The table has its coefficients.", [request.table()]
        table = request.frame("subgroups")
        ends = [
            f"{request.change(table.iloc[i], risk)} for {joined(table.index[i])}"
            for i in np.argsort(table["estimate"].to_numpy())[[0, -1]]
        ]
        title = f"Effect by subgroup, as {self._fitted_by}" * self._is_projection
        text += f" ranges from {ends[0]} to {ends[1]}{unit}." + f" These are {self._fitted_by}." * self._is_projection
        return text, [request.table()] * bool(request.xname) + self._subgroup_tables(request, title)

    def _assumed(self) -> list[str]:
        return [*super()._assumed(), *wording.note_texts(self._misfit())]

    def _subgroup_tables(self, request: brief.Request, title: str) -> list[Table]:
        """Show `subgroups`, and then the subgroups' own effects if they contradict the formula."""
        tables = [wording.estimates_table(title, request.frame("subgroups"), request.alpha)]
        if self._misfit() and (own := self._own_effects(request.alpha)) is not None:
            tables.append(wording.estimates_table("Each subgroup's own effect", own, request.alpha))
        return tables

    def _own_effects(self, alpha: float) -> pd.DataFrame | None:
        """Return the own effects of the subgroups that are listed, where they are not the fitted ones."""
        if not self._is_projection or self._lack_of_fit.table.empty:
            return None
        table = own_effects(self._lack_of_fit.table, alpha)
        return table[table.index.get_level_values(-1).isin(self._modifiers.subgroups)]

    def _tables(self, request: brief.Request) -> list[Table]:
        tables = super()._tables(request)
        if self._modifiers.subgroups:
            title = "Effect by subgroup" + ", as projected on the modifiers' formula" * self._is_projection
            tables[1:1] = self._subgroup_tables(request, title)
        return tables

    def _remarks(self, request: brief.Request) -> list[str]:
        if not self._is_projection:
            return super()._remarks(request)
        (first, *rest), check = super()._remarks(request), self._lack_of_fit
        test = f"is untested. {check.found}" if np.isnan(check.pvalue) else f"has {p_words(check.pvalue)}."
        fitted = f"Effects are thus {self._fitted_by}, and are not each subgroup's own. Its lack of fit {test}"
        return [f"{first} {fitted}", *rest, *wording.note_texts(self._misfit())]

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
        """Draw a forest plot of `subgroups`, with their counts by arm and the overall effect, and return the figure.

        Values of a projection are marked as fitted, and each has the subgroup's own effect under it. The p-value for
        interaction is that of `modification_test`, which compares differences whatever the measure. It is left out
        with ``event`` or ``above``. Counts are of observations, without sampling weights. Axes that are too narrow
        for them go without.

        Parameters
        ----------
        alpha : float
        measure : {"RD", "RR", "OR"}, optional
            A row of `effects`. A ratio has a log axis, and needs a coefficient for each subgroup.
        event, above : optional
            As in `effects`, for an outcome that is not binary. ``above`` is for a continuous one.
        overall : bool
            Draw the effect in all rows as a diamond. It is a new estimate, with this fit's outcome model, folds,
            learners and covariance.
        xlim : (float, float), optional
            The ends of the axis. An interval that passes one ends in an arrow.
        ax : matplotlib.axes.Axes, optional
        """
        return forests.subgroups(self, alpha, measure, overall, xlim, ax, event=event, above=above)
