"""The results of any estimate of an effect."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.core.bias_reduction import Adjustment
from proxyci.diagnostics.balance import balance_table
from proxyci.diagnostics.sensitivity import e_values
from proxyci.estimands.arm_means.equation import clipped
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.exceptions import Note, ProxyCIError, announce
from proxyci.frames.index import frame_by_row
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.report import plots
from proxyci.report.table import Table
from proxyci.results import estimands, intervals, wording
from proxyci.results.checks import UNTESTABLE
from proxyci.results.estimate import EstimateResults
from proxyci.study import E, Treatment

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults


class EffectResults(EstimateResults[E]):
    """An estimated effect, as `ObservedOutcomeATE.fit` returns it.

    With two arms `params` holds ``ATE`` and the potential outcome means ``POM0`` (the reference
    arm) and ``POM1``. With more, it holds ``ATE[arm]`` against the reference, and ``POM[arm]``.

    Attributes
    ----------
    model : object
        The model that was fitted.
    """

    _estimate: ArmEstimate

    def _own_notes(self) -> list[Note]:
        study, method = self._study, self._options.method
        return estimands.range_notes(study, self._estimate) + estimands.modification_notes(study, method)

    @property
    def _bare_estimate(self) -> ArmEstimate:
        empty = np.empty((0, 0))
        return replace(self._estimate, influence=empty, propensity=empty, omega=None, scale_influence=None)

    @property
    def _treatment(self) -> Treatment:
        return self._study.treatment

    def _freedom(self, matrix: Array) -> Array:
        """Return the degrees of freedom of each line of ``matrix @ params``, or infinity if the design has none."""
        own = intervals.degrees_of_freedom(self._estimate, matrix @ self._parameters.matrix)
        return own if self.use_t else np.full(len(matrix), np.inf)

    def _adjustment(self, matrix: Array) -> Adjustment:
        if self.use_t or "weights" not in self._study.survey.names:
            return Adjustment.none(len(matrix), self._freedom(matrix))
        return intervals.adjustment(self._estimate, matrix @ self._parameters.matrix)

    def _scored(self, matrix: Array) -> Array:
        return intervals.scored(self._estimate, matrix @ self._parameters.matrix)

    def _single_tests(self, matrix: Array, null: Array, sd: Array) -> ContrastResults:
        from proxyci.results.contrasts import CorrectedContrasts

        if self._estimate.correction is None and self._estimate.subgroups is None:
            return super()._single_tests(matrix, null, sd)
        table = partial(intervals.rows, self._bare_estimate, matrix @ self._parameters.matrix)
        return CorrectedContrasts(table, null, sd, self._freedom(matrix) if self.use_t else None)

    def _joint_statistic(self, matrix: Array, null: Array, covariance: Array) -> tuple[float, int, float]:
        if self._estimate.correction is None:
            statistic, rank, df = super()._joint_statistic(matrix, null, covariance)
            return statistic, rank, self._freedom(matrix).max() if rank == 1 else df
        return intervals.joint(self._estimate, self._estimate.correction, matrix @ self._parameters.matrix, null)

    @property
    def propensity(self) -> pd.DataFrame:
        """Each row's probability of each arm, as used: out of fold and clipped, if that was asked for."""
        origin, values = self._rows("propensity").origin, clipped(self._estimate.propensity, self._options.clip)
        return frame_by_row(origin, values, self._treatment.levels)

    def _points(self) -> tuple[list[str], Array]:
        """Return the subgroups within which probabilities are estimated, and their rows of the basis."""
        return [""], np.ones((1, 1))

    def effects(self, alpha: float = 0.05, *, event: Any = None) -> pd.DataFrame:
        """Return the risk difference, risk ratio and odds ratio.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        event : value or list of values, optional
            The values of the outcome that count as the event. For two ordered values it is the higher.

        Returns
        -------
        pandas.DataFrame
            Rows ``RD``, ``RR`` and ``OR``, within each arm if there are over two, and each subgroup.
            Columns ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``. The three share one
            test, and a ratio's interval may reach 0 or infinity. In a survey a ratio's interval and test
            are made on the log scale. A ratio is NaN, with a warning, if a risk in it lies outside [0, 1].
        """
        table, notes = self._effects(alpha, event)
        announce(notes)
        return table

    def _effects(self, alpha: float, event: Any) -> tuple[pd.DataFrame, list[Note]]:
        indicator = estimands.event_indicator(self._study.scale, event)
        return estimands.risk_table(self._estimate, self._treatment, indicator, *self._points(), alpha)

    def distribution(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return P(Y(a) = y) for each arm a and value y. Nothing is clipped to [0, 1].

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            Indexed by arm and value, within each subgroup if there are any, with the columns of `effects`.
        """
        labels, treatment = self._study.scale.labels, self._treatment
        if not labels or (self._options.omega is not None and len(labels) > 2):
            raise ProxyCIError(
                "A continuous outcome, or your own Ω for over two values, gives means but no distribution."
            )
        subgroups, points = self._points()
        matrix = np.vstack([np.kron(np.eye(len(treatment.levels) * len(labels)), point) for point in points])
        keys = [subgroups, wording.as_keys(treatment.levels), wording.as_keys(labels)]
        index = pd.MultiIndex.from_product(keys, names=["subgroup", treatment.name, "value"])
        table = estimands.linear_table(self._estimate, matrix, index if subgroups[0] else index.droplevel(0), alpha)
        if subgroups[0] and (wrong := estimands.outside(table["estimate"].to_numpy())).any():
            first = wrong.argmax()
            announce([estimands.range_note(f"the probability at {table.index[first]}", table["estimate"].iloc[first])])
        return table

    def e_value(self, alpha: float = 0.05, *, event: Any = None) -> pd.DataFrame:
        """Return the E-value for unmeasured confounding (VanderWeele and Ding, 2017).

        It is the least risk ratio that a confounder must have, with both the treatment and the
        outcome, to explain the effect away.

        Parameters
        ----------
        alpha, event
            As in `effects`.

        Returns
        -------
        pandas.DataFrame
            One row for each risk ratio, with columns ``risk_ratio``, ``e_value`` and
            ``e_value_limit``, the last for the end of the interval that is nearer to one.
        """
        return e_values(self.effects(alpha, event=event))

    def _untestable(self) -> tuple[str, ...]:
        return UNTESTABLE[:2]

    @property
    def _title(self) -> str:
        return wording.title(self._study, self._options.population)

    @property
    def _meaning(self) -> str:
        return wording.estimand_sentence(self._study, self._options.population)

    def _model_facts(self) -> wording.Facts:
        return wording.nuisance_facts(self._study, self._options)

    def _remarks(self) -> list[str]:
        first, *rest = super()._remarks()
        return [first, *intervals.remarks(self._estimate, self._names, self._parameters.matrix), *rest]

    def _alerts(self) -> list[str]:
        return estimands.alerts(self._study, self._estimate)

    def _tables(self, alpha: float) -> list[Table]:
        tables, scale = super()._tables(alpha), self._study.scale
        if len(scale.labels) == 2 and scale.values is not None and self._study.modifiers is None:
            ratios = self._effects(alpha, None)[0].drop("RD", level=None if len(self._treatment.levels) == 2 else -1)
            tables.append(wording.estimates_table(f"Ratios of the risk of Y = {scale.labels[1]}", ratios, alpha))
        return tables

    def plot_overlap(self, *, ax: Axes | None = None) -> Figure:
        """Plot the propensities in each arm, and return the figure.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        """
        study, values = self._rows("plot_overlap()"), clipped(self._estimate.propensity, self._options.clip)
        propensity = pd.DataFrame(values.T, columns=self._treatment.levels)
        return plots.overlap(propensity, self._treatment.arm, study.survey.row_weights(study.n), ax=ax)

    def plot_balance(self, *, ax: Axes | None = None) -> Figure:
        """Plot the covariates' standardised differences before and after weighting, and return the figure.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        """
        with numerics():
            table = balance_table(self._rows("plot_balance()"), self._options, self._estimate.propensity)
        return plots.balance(table, ax=ax)

    def plot_distribution(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Plot the outcome's distribution under each arm, and return the figure.

        Parameters
        ----------
        alpha : float
        ax : matplotlib.axes.Axes, optional
        """
        if self._study.modifiers is not None:
            raise ProxyCIError("There is one distribution for each subgroup. Use distribution(), or plot_subgroups().")
        return plots.distributions(self.distribution(alpha), ax=ax)
