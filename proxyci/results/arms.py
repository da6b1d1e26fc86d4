"""What is reported of each arm's mean, whichever variable is hidden: risks, their ratios, and distributions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.diagnostics.sensitivity import e_values
from proxyci.exceptions import Note, ProxyCIError, announce
from proxyci.numerics.arrays import Array
from proxyci.report import plots
from proxyci.report.forest import Limits
from proxyci.report.table import Table
from proxyci.results import brief, estimands, forests, wording
from proxyci.results.estimate import EstimateResults
from proxyci.study import EffectStudy, Treatment
from proxyci.study.studies import S

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ArmResults(EstimateResults[S]):
    """The results of an estimate whose β is (arms, values of the outcome, modifiers' columns)."""

    _is_causal = True

    @property
    def _of_arms(self) -> EffectStudy:
        """A study that names the arms and the outcome's values. It need have no rows."""
        raise NotImplementedError

    def _own_notes(self) -> list[Note]:
        study, method = self._of_arms, self._options.method
        return estimands.range_notes(study, self._estimate) + estimands.modification_notes(study, method)

    @property
    def _treatment(self) -> Treatment:
        return self._of_arms.treatment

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
        indicator = estimands.event_indicator(self._of_arms.scale, event)
        table, notes = estimands.risk_table(self._estimate, self._treatment, indicator, *self._points(), alpha)
        announce(notes)
        return table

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
        labels, treatment = self._of_arms.scale.labels, self._treatment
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

    @property
    def _meaning(self) -> str:
        study, population = self._of_arms, self._options.population
        name, levels, scale = study.treatment.name, study.treatment.levels, study.scale
        outcome = scale.name
        quantity = (
            f"the mean of {outcome}" if scale.values is not None else f"the probability of each value of {outcome}"
        )
        if scale.is_risk:
            quantity = f"the risk of {outcome} = {scale.labels[1]}"
        whom = "everyone" if population is None else f"those with {name} = {levels[population]}"
        if study.modifiers is not None:
            arm = f"{name} = {levels[1]}" if len(levels) == 2 else "each arm"
            return f"The difference in {quantity}, {arm} less {name} = {levels[0]}, is projected on the modifiers."
        if len(levels) == 2:
            return (
                f"POM1 and POM0 are {quantity} were {whom} given {name} = {levels[1]} or {name} = {levels[0]}. "
                "The effect is POM1 less POM0, and assumes no unmeasured confounding."
            )
        return (
            f"Each POM is {quantity} were {whom} given that arm. Each effect is against {name} = {levels[0]}, and "
            "assumes no unmeasured confounding."
        )

    def _alerts(self) -> list[str]:
        return estimands.alerts(self._of_arms, self._estimate)

    @property
    def _has_ratios(self) -> bool:
        scale = self._of_arms.scale
        return len(scale.labels) == 2 and scale.values is not None and self._of_arms.modifiers is None

    def _answer(self, request: brief.Request) -> brief.Answer:
        study, treatment, population = self._of_arms, self._treatment, self._options.population
        whom = "" if population is None else f"those with {treatment.name} = {treatment.levels[population]}"
        outcome = brief.outcome_words(study, request.yname)
        answer = brief.of_arms(request, study.grouping, study.scale, outcome, whom, brief.unit(study))
        if not self._has_ratios:
            return answer
        event = "" if study.scale.is_risk else f" of {study.scale.name} = {study.scale.labels[1]}"
        return brief.with_ratios(request, answer, event)

    def _tables(self, request: brief.Request) -> list[Table]:
        tables, scale = super()._tables(request), self._of_arms.scale
        if self._has_ratios:
            tables.append(request.beside_difference(f"Ratios of the risk of {scale.name} = {scale.labels[1]}"))
        return tables

    def plot(
        self,
        alpha: float = 0.05,
        *,
        measure: str | None = None,
        event: Any = None,
        above: float | None = None,
        xlim: Limits = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw a forest plot of each arm's effect, or with modifiers of each subgroup's, and return the figure.

        Parameters
        ----------
        alpha : float
        measure : {"RD", "RR", "OR"}, optional
            A row of `effects`. A ratio has a log axis. By default, the difference in `params`.
        event, above : optional
            As in `effects`, for an outcome that is not binary. ``above`` is for a continuous one.
        xlim : (float, float), optional
            The ends of the axis. An interval that passes one ends in an arrow.
        ax : matplotlib.axes.Axes, optional
        """
        return forests.effects(self, alpha, measure, xlim, ax, event=event, above=above)

    def plot_distribution(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Plot the outcome's distribution under each arm, and return the figure.

        Parameters
        ----------
        alpha : float
        ax : matplotlib.axes.Axes, optional
        """
        if self._of_arms.modifiers is not None:
            raise ProxyCIError("There is one distribution for each subgroup. Use distribution(), or plot_subgroups().")
        return plots.distributions(self.distribution(alpha), ax=ax)
