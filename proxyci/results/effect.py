"""The results of any estimate of an effect."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from proxyci.core.bias_reduction import Adjustment
from proxyci.diagnostics.balance import ArmRows, differences
from proxyci.estimands.arm_means.equation import clipped
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.frames.index import frame_by_row
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.report import plots
from proxyci.results import intervals, wording
from proxyci.results.arms import ArmResults
from proxyci.results.estimate import EstimateResults
from proxyci.study import ClassStudy, E, EffectStudy, Sample
from proxyci.study.studies import S

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults


class PropensityResults(EstimateResults[S]):
    """The results of an estimate that weights the arms by their propensities."""

    def _weighted(self, what: str) -> ArmRows:
        """Return the rows that were weighted, with their propensities."""
        study, estimate = cast(EffectStudy, self._rows(what)), cast(ArmEstimate, self._estimate)
        return ArmRows(Sample.of(study), self._options, estimate.propensity)

    @property
    def propensity(self) -> pd.DataFrame:
        """Each row's probability of each arm, as used: out of fold and clipped, if that was asked for."""
        values = clipped(self._weighted("propensity").propensity, self._options.clip)
        return frame_by_row(self._study.origin, values, self._study.grouping.levels)

    def plot_overlap(self, *, ax: Axes | None = None) -> Figure:
        """Plot the propensities in each arm, and return the figure.

        With a hidden treatment or confounder the rows are weighted by ω, so a bar can dip.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        """
        rows = self._weighted("plot_overlap()")
        propensity = pd.DataFrame(clipped(rows.propensity, self._options.clip).T, columns=rows.sample.treatment.levels)
        return plots.overlap(propensity, rows.sample.treatment.arm, rows.sample.weights, ax=ax)

    def plot_balance(self, *, ax: Axes | None = None) -> Figure:
        """Plot the covariates' standardised differences before and after weighting, and return the figure.

        A hidden confounder is among them.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        """
        with numerics():
            table = differences(self._weighted("plot_balance()"))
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

    _estimate: ArmEstimate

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
        study, population = self._study, self._options.population
        whom = "" if population is None else " on the controls" if population == 0 else " on the treated"
        kind = "Average treatment effect" if study.modifiers is None else "Conditional treatment effects"
        return f"{kind}{whom}, {'hidden' if isinstance(study, ClassStudy) else 'observed'} outcome"

    def _model_facts(self) -> wording.Facts:
        return wording.nuisance_facts(self._study, self._options)

    def _method_remarks(self) -> list[str]:
        return intervals.remarks(self._estimate, self._names, self._parameters.matrix)
