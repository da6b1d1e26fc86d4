"""The results of an estimate of effects by subgroup, or projected on a formula."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.design.predict import new_design
from proxyci.exceptions import ProxyCIError
from proxyci.frames.index import restore_index
from proxyci.numerics.arrays import Array, Rows, chunks, groups
from proxyci.report import plots
from proxyci.report.table import Table, pvalue
from proxyci.results import intervals, wording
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
    for every subgroup, `effects` and `distribution` are given by subgroup.
    """

    model: _Modified

    @property
    def _modifiers(self) -> Modifiers:
        if self._study.modifiers is None:
            raise ProxyCIError("These results have no modifiers. Fit a ProxyOutcomeCATE.")
        return self._study.modifiers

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
        return tables["ATE"] if len(tables) == 1 else pd.concat(tables)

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
            values of the projection.
        """
        if not self._modifiers.subgroups:
            raise ProxyCIError("The modifiers take too many values to list. Use predict() at the values of interest.")
        return self._at(self._modifiers.points, pd.Index(self._modifiers.subgroups, name="subgroup"), alpha)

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
            With the columns of `effects`. A row that lacks a modifier is left out.
        """
        if data is None:
            design, origin = self._modifiers.design, self._rows("predict() without data").origin
        else:
            design, origin = new_design(self._modifiers.design, data, self._scope())
        first, kind = groups(design.key_columns, len(design.columns[0]))
        return self._at(design.matrix(rows=first).T, restore_index(origin), alpha, kind[origin.observations])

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
            test = f"p {pvalue(float(self.modification_test().pvalue))}".replace("p 0", "p = 0").replace("p 1", "p = 1")
        except ProxyCIError:
            test = "not testable"
        return [*super()._facts(), ("Modifiers", self._modifiers.design.formula), ("No modification", test)]

    def _tables(self, alpha: float) -> list[Table]:
        tables = super()._tables(alpha)
        if self._modifiers.subgroups:
            title = "Effect by subgroup" + ("" if self._modifiers.saturated else ", as projected")
            tables.insert(1, wording.estimates_table(title, self.subgroups(alpha), alpha))
        return tables

    def plot_subgroups(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw a forest plot of `subgroups`, and return the figure.

        Parameters
        ----------
        alpha : float
        ax : matplotlib.axes.Axes, optional
        """
        return plots.forest(self.subgroups(alpha), xlabel="Effect", ax=ax)
