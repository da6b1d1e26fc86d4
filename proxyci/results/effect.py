"""The results of any estimate of an effect."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from proxyci.core.bias_reduction import Adjustment
from proxyci.diagnostics.balance import balance_table
from proxyci.estimands.arm_means.equation import clipped
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.frames.index import frame_by_row
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.report import plots
from proxyci.results import intervals, wording
from proxyci.results.arms import ArmResults
from proxyci.results.estimate import EstimateResults
from proxyci.study import E, EffectStudy
from proxyci.study.studies import S

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults


class PropensityResults(EstimateResults[S]):
    """The results of an estimate that weights observed arms by their propensities."""

    _estimate: ArmEstimate

    @property
    def _bare_estimate(self) -> ArmEstimate:
        empty = np.empty((0, 0))
        return replace(self._estimate, influence=empty, propensity=empty, omega=None, scale_influence=None)

    @property
    def propensity(self) -> pd.DataFrame:
        """Each row's probability of each arm, as used: out of fold and clipped, if that was asked for."""
        origin, values = self._rows("propensity").origin, clipped(self._estimate.propensity, self._options.clip)
        return frame_by_row(origin, values, self._study.grouping.levels)

    def plot_overlap(self, *, ax: Axes | None = None) -> Figure:
        """Plot the propensities in each arm, and return the figure.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        """
        study, values = self._rows("plot_overlap()"), clipped(self._estimate.propensity, self._options.clip)
        propensity = pd.DataFrame(values.T, columns=self._study.grouping.levels)
        return plots.overlap(propensity, study.grouping.index, study.survey.row_weights(study.n), ax=ax)

    def plot_balance(self, *, ax: Axes | None = None) -> Figure:
        """Plot the covariates' standardised differences before and after weighting, and return the figure.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        """
        with numerics():
            table = balance_table(
                cast(EffectStudy, self._rows("plot_balance()")), self._options, self._estimate.propensity
            )
        return plots.balance(table, ax=ax)


class EffectResults(PropensityResults[E], ArmResults[E]):
    """An estimated effect, as `ObservedOutcomeATE.fit` returns it.

    With two arms `params` holds ``ATE`` and the potential outcome means ``POM0`` (the reference
    arm) and ``POM1``. With more, it holds ``ATE[arm]`` against the reference, and ``POM[arm]``.

    Attributes
    ----------
    model : object
        The model that was fitted.
    """

    @property
    def _of_arms(self) -> E:
        return self._study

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
        df = self._freedom(matrix) if self.use_t else None
        return CorrectedContrasts(self._bare_estimate, matrix @ self._parameters.matrix, null, sd, df)

    def _joint_statistic(self, matrix: Array, null: Array, covariance: Array) -> tuple[float, int, float]:
        if self._estimate.correction is None:
            statistic, rank, df = super()._joint_statistic(matrix, null, covariance)
            return statistic, rank, self._freedom(matrix).max() if rank == 1 else df
        return intervals.joint(self._estimate, self._estimate.correction, matrix @ self._parameters.matrix, null)

    @property
    def _title(self) -> str:
        return wording.title(self._study, self._options.population)

    def _model_facts(self) -> wording.Facts:
        return wording.nuisance_facts(self._study, self._options)

    def _method_remarks(self) -> list[str]:
        return intervals.remarks(self._estimate, self._names, self._parameters.matrix)
