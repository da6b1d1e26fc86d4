"""The results of an effect on the risk of a hidden event."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from proxyci.core.variance import covariance
from proxyci.design.cohort.times import follow_up_place, time_index
from proxyci.diagnostics.check import Check
from proxyci.diagnostics.onset import onset_checks
from proxyci.diagnostics.sensitivity import e_values
from proxyci.estimands.arm_means.equation import inverse_propensity
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.estimands.risks import RiskCurves, kaplan_meier
from proxyci.exceptions import Note, ProxyCIError, announce
from proxyci.frames.index import frame_by_row
from proxyci.methods import estimate, methods_for
from proxyci.numerics.arrays import Array
from proxyci.report.forest import Limits
from proxyci.report.table import Table, in_words
from proxyci.results import brief, estimands, forests, wording
from proxyci.results.comparison import compare
from proxyci.results.effect import PropensityResults
from proxyci.results.onset import OUT_OF_REACH, UNTESTABLE, LatentOnsetResults, plot_curves
from proxyci.study import Sample
from proxyci.study.visits import VisitStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class RiskResults(PropensityResults[VisitStudy]):
    """Each arm's risk of a hidden event over time, as `ProxyOutcomeRisk.fit` returns it.

    `params` holds ``ATE``, ``POM0`` and ``POM1`` at the horizon, or with more arms ``ATE[arm]`` and ``POM[arm]``. Risks
    are among the people who are free of the event at the baseline. Intervals are Wald's, and a ratio's is made on the
    log scale. Tables by row have a line for each person.

    Attributes
    ----------
    model : object
        The model that was fitted.
    latent : LatentOnsetResults
        The hazard and the tests' accuracy, by maximum likelihood.
    """

    _title = "Effect on the risk of a hidden event"
    _is_causal = _has_ratios = True
    _estimate: ArmEstimate
    latent: LatentOnsetResults

    @property
    def _curves(self) -> RiskCurves:
        return cast(RiskCurves, self._options.equation)

    @property
    def horizon(self) -> Any:
        """The time of the risks in `params`."""
        return time_index(self._study.schedule, self._study.schedule.follow_up)[self._curves.horizon]

    @property
    def converged(self) -> bool:
        """Whether the fit of the hazard converged."""
        return self.latent.converged

    def _at(self, time: int) -> str:
        schedule = self._study.schedule
        return f"{schedule.name} = {schedule.label(schedule.follow_up[time])}"

    def _range_notes(self, time: int) -> list[Note]:
        arms, risks = self._study.grouping, self._estimate.beta[:, time]
        return [
            estimands.range_note(
                f"the risk by {self._at(time)} under {arms.name} = {level}", risk, stated=bool(self._study.accuracy)
            )
            for level, risk in zip(arms.levels, risks, strict=True)
            if estimands.outside(risk)
        ]

    def _own_notes(self) -> list[Note]:
        return self._range_notes(self._curves.horizon)

    def risks(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the rows of `params` at each time. A curve is neither clipped to [0, 1] nor made to rise.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, indexed by time and by parameter.
        """
        study, times = self._study, time_index(self._study.schedule, self._study.schedule.follow_up)
        lines = np.vstack([RiskCurves(t).parameters(study).matrix for t in range(len(times))])
        index = pd.MultiIndex.from_product([times, self._names], names=[times.name, "parameter"])
        return estimands.linear_table(self._estimate, lines, index, alpha)

    def effects(self, alpha: float = 0.05, *, time: Any = None) -> pd.DataFrame:
        """Return the risk difference, the risk ratio, and the gain in the mean time free of the event.

        That time is restricted to the follow-up so far. Each step between two times counts if a person is free at its
        end. Durations are counted in days.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        time : optional
            One of the times. By default the horizon.

        Returns
        -------
        pandas.DataFrame
            Rows ``RD``, ``RR`` and ``time free``, within each arm if there are over two, with the columns of `risks`.
            The ratio is NaN, with a warning, if a risk in it lies outside [0, 1].
        """
        place = self._curves.horizon if time is None else follow_up_place(self._study.schedule, time, "time")
        announce(self._range_notes(place))
        schedule, arms = self._study.schedule, self._study.grouping
        steps = np.diff(schedule.follow_up, prepend=schedule.baseline) * (np.arange(len(schedule.follow_up)) <= place)
        unit, tables = np.eye(len(arms)), {}
        for a, level in list(enumerate(arms.levels))[1:]:
            measures = estimands.risk_measures(self._estimate, np.kron(unit[[0, a]], np.eye(len(steps))[place]), alpha)
            gain = estimands.linear_table(self._estimate, np.kron(unit[:1] - unit[a], steps), ["time free"], alpha)
            tables[level] = pd.concat([measures.drop("OR"), gain])
        table = pd.concat(tables, names=[arms.name, None])
        return table.droplevel(0) if len(arms) == 2 else table

    def e_value(self, alpha: float = 0.05, *, time: Any = None) -> pd.DataFrame:
        """Return the E-value for unmeasured confounding, as `EffectResults.e_value` does.

        Parameters
        ----------
        alpha, time
            As in `effects`.
        """
        return e_values(self.effects(alpha, time=time))

    def accuracy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `LatentOnsetResults.accuracy`.

        Parameters
        ----------
        alpha : float
        """
        return self.latent.accuracy(alpha)

    @property
    def omega_weights(self) -> pd.DataFrame:
        """The weights ω by person and by the time of the event. Their mean, given that time, is its indicator."""
        origin = self._rows("omega_weights").origin
        if self._estimate.omega is None:
            raise ProxyCIError(f"method={self.method!r} has no ω. latent.predict() gives each person's chances.")
        return frame_by_row(origin, self._estimate.omega, pd.Index(self._study.scale.labels, name="onset"))

    def _naive(self, test: int) -> ArmEstimate:
        study = self._study
        weights: Array = inverse_propensity(self._estimate.propensity, study.grouping.index, self._options)
        risks, influence = kaplan_meier(Sample.of(study), test, weights)
        return replace(self._estimate, beta=risks, covariance=covariance(influence, study.survey, finite=True))

    def _naive_estimators(self) -> dict[str, Callable[[], RiskResults]]:
        def alone(test: int) -> RiskResults:
            return self._with(self._naive(test))

        return {proxy.name: partial(alone, k) for k, proxy in enumerate(self._study.proxies)}

    def compare(self, alpha: float = 0.05) -> pd.DataFrame:
        """Set both methods beside the usual analysis, which takes a test's first positive result for the event.

        That is Kaplan and Meier's estimate, weighted by the propensities. It leaves out those who are positive at the
        baseline, and censors at the last result. Its standard error takes the weights as known.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            The risk difference at the horizon, indexed by estimator, and by parameter if there are over two arms.
        """
        study, plan = self._rows("compare()"), self._options
        methods = {method.name: partial(estimate, study, plan.under(method)) for method in methods_for(study)}
        own = {self.method: lambda: self._estimate}
        return compare(self, {**methods, **own}, lambda one: one._effect_rows(alpha), "naive: Kaplan-Meier on ")

    def plot(
        self,
        alpha: float = 0.05,
        *,
        measure: str | None = None,
        time: Any = None,
        xlim: Limits = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw a forest plot of each arm's effect on the risk, with counts of people, and return the figure.

        Parameters
        ----------
        alpha : float
        measure : {"RD", "RR"}, optional
            A row of `effects`, by default the first. The ratio has a log axis.
        time : optional
            As in `effects`.
        xlim : (float, float), optional
            The ends of the axis. An interval that passes one ends in an arrow.
        ax : matplotlib.axes.Axes, optional
        """
        return forests.effects(self, alpha, measure, xlim, ax, time=time)

    def plot_compare(self, alpha: float = 0.05, *, xlim: Limits = None, ax: Axes | None = None) -> Figure:
        """Draw a forest plot of `compare`, and return the figure.

        Parameters
        ----------
        alpha : float
        xlim : (float, float), optional
            The ends of the axis. An interval that passes one ends in an arrow.
        ax : matplotlib.axes.Axes, optional
        """
        xlabel = f"Risk difference at {self._at(self._curves.horizon)}"
        return forests.comparison(self, self.compare(alpha), xlabel, alpha, None, xlim, ax)

    def plot_risks(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Plot each arm's risk curve with its pointwise intervals, and return the figure.

        Parameters
        ----------
        alpha : float
        ax : matplotlib.axes.Axes, optional
        """
        arms, table = self._study.grouping, self.risks(alpha)
        names = zip(arms.levels, self._names[-len(arms) :], strict=True)
        curves = {f"{arms.name} = {level}": table.xs(name, level=1) for level, name in names}
        return plot_curves(self._study, curves, alpha, ax)

    def _run_checks(self, screen: bool) -> dict[str, Check]:
        return onset_checks(self._checked_effect(), self.latent._law("diagnostics()"))

    def _untestable(self) -> tuple[str, ...]:
        return *super()._untestable(), *UNTESTABLE

    @property
    def _meaning(self) -> str:
        arms = self._study.grouping
        given = f"{arms.name} = {arms.levels[1]} or {arms.name} = {arms.levels[0]}" if len(arms) == 2 else "that arm"
        return (
            f"{'POM1 and POM0 are' if len(arms) == 2 else 'Each POM is'} the risk of the event by "
            f"{self._at(self._curves.horizon)}, were everyone who is free of it at the baseline given {given}. The "
            "effect assumes no unmeasured confounding."
        )

    def _answer(self, request: brief.Request) -> brief.Answer:
        event = request.yname or f"the true event behind {in_words([own.name for own in self._study.proxies], 4)}"
        outcome, arms = f"{event} by {self._at(self._curves.horizon)}", self._study.grouping
        answer = brief.of_arms(request, arms, None, outcome, "those at risk at the baseline")
        return brief.with_ratios(request, answer)

    def _assumed(self) -> list[str]:
        return [*super()._assumed(), OUT_OF_REACH]

    def _model_facts(self) -> wording.Facts:
        treatment = wording.nuisance_facts(cast(Any, self._study), self._options)[0]
        return [treatment, ("Hazard", wording.hazard_words(self._study))]

    def _facts(self) -> wording.Facts:
        own = wording.sample_facts(self._study, self._sample_counts)
        return [*own, *self.latent._visit_facts(), ("Horizon", self._at(self._curves.horizon)), *self._method_facts()]

    def _tables(self, request: brief.Request) -> list[Table]:
        others = request.beside_difference("Risk ratio, and gain in time free of the event")
        return [*super()._tables(request), others, self.latent._accuracy_table(request.alpha)]

    def _method_remarks(self) -> list[str]:
        return [self._options.method.assumptions(self._study), OUT_OF_REACH]

    def _drop_rows(self) -> None:
        self.latent = copy.copy(self.latent)
        self.latent._drop_rows()
        super()._drop_rows()
