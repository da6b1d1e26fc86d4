"""The results of a hidden event's law."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.design.cohort.build import new_people
from proxyci.design.cohort.times import time_index
from proxyci.diagnostics.check import Check
from proxyci.diagnostics.onset import ChangeInHazard, onset_checks
from proxyci.exceptions import Note, check_choice
from proxyci.frames.index import frame_by_row
from proxyci.laws.onset import tables
from proxyci.laws.onset.fit import OnsetFit, involved
from proxyci.laws.onset.hidden import OnsetLaw
from proxyci.laws.onset.likelihood import OnsetLikelihood, Prior
from proxyci.methods import Plan
from proxyci.methods.onset import LIKELIHOOD
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.report.forest import Limits
from proxyci.report.risks import risk_curves
from proxyci.report.table import Table, count, number
from proxyci.results import brief, forests, terms, wording
from proxyci.results.base import Fitted
from proxyci.results.likelihood import LikelihoodResults
from proxyci.study import Sample, project
from proxyci.study.levels import listing
from proxyci.study.visits import VisitStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

OUT_OF_REACH = (
    "Cases that never show on the tests are missed, and no check sees that. Death counts as drop-out, so a risk is "
    "that were nobody to die first. The treatment and the covariates are fixed at entry, and the event never clears."
)
UNTESTABLE = (
    "that no cases are such that the tests never show them",
    "that visits are missed, and follow-up ends, only for reasons in the recorded past; death counts as drop-out",
)


class LatentOnsetResults(LikelihoodResults[VisitStudy]):
    """A hidden event's hazard and the tests' accuracy, as `LatentOnsetModel.fit` returns them.

    `params` has the hazard's coefficients. Those of the prevalence at the baseline begin with ``"baseline: "``.

    Attributes
    ----------
    model : object
        The model that was fitted.
    """

    _fit: OnsetFit
    _title = "Onset of a hidden event"

    def __init__(self, model: Fitted[VisitStudy], fit: OnsetFit, notes: list[Note]) -> None:
        super().__init__(model, [*notes, *fit.notes])
        self._fit, study = fit, self._study
        self._visits = int(
            np.average(study.visits.attended.sum(axis=0), weights=study.survey.counts) * study.nobs + 0.5
        )
        if names := [name for name, edge in zip(self._names, self._on_boundary, strict=True) if edge]:
            text = (
                f"Some hazard or prevalence is estimated as 0 or 1, so there is no standard error for {listing(names)}."
            )
            self._notes += (Note(text),)

    def _law(self, what: str) -> OnsetLaw:
        return OnsetLaw.at(Sample.of(self._rows(what)), Plan(method=LIKELIHOOD), self._fit)

    @property
    def _values(self) -> Array:
        return self._fit.layout.coefficients @ self._fit.theta[: self._fit.layout.n_hazard]

    @property
    def _on_boundary(self) -> Array:
        return involved(self._fit.layout, self._fit.boundary)[: len(self._names)]

    @cached_property
    def _whole_covariance(self) -> Array:
        with numerics():
            return tables.influence(self._law("cov_params()"), np.eye(len(self._fit.theta)))[1]

    @property
    def _covariance(self) -> Array:
        lines = self._fit.layout.coefficients * np.where(self._on_boundary, np.nan, 1.0)[:, None]
        return lines @ self._whole_covariance[: len(lines), : len(lines)] @ lines.T

    @property
    def llf(self) -> float:
        """The log-likelihood of the results, given which visits took place. Weights are scaled to a mean of one."""
        return float(self._fit.llf)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return len(self._fit.theta)

    def _scores(self, study: VisitStudy) -> Array:
        return OnsetLaw.at(Sample.of(study), Plan(method=LIKELIHOOD), self._fit).block().values

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each term's ratio: of hazards with the complementary log-log link, and of their odds with the logit.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``. Intervals are made on the log scale.
        """
        hazard = self._study.hazard
        kind = "hazard ratio" if hazard.link == "cloglog" else "hazard odds ratio"
        return terms.exponentiated(self._table(alpha)[hazard.compares]).rename_axis(columns=kind)

    @cached_property
    def _accuracy(self) -> Array:
        with numerics():
            return tables.accuracy(self._law("accuracy()"), self._whole_covariance)

    def accuracy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each test's sensitivity and specificity at a visit.

        They are given by arm if they depend on the treatment, and are averaged over other covariates.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals: of the score type, or near 0 or 1 from the profile likelihood.
        """
        study, (p, se, size) = self._study, self._accuracy[:, 3:].T
        keys = [
            (study.proxies[k].name, "all" if g < 0 else study.grouping.levels[g], ("specificity", "sensitivity")[state])
            for k, state, g in self._accuracy[:, :3].astype(int)
        ]
        index = pd.MultiIndex.from_tuples(keys, names=["proxy", "arm", "measure"])
        rows = np.column_stack([p, se, *wald.wilson(p, size, wald.critical_value(alpha, self._df))])
        return pd.DataFrame(rows, index if self._accuracy[:, 2].max() >= 0 else index.droplevel(1), wald.COLUMNS[:4])

    @cached_property
    def _risks(self) -> Array:
        with numerics():
            values, _, covariance = tables.risks(self._law("risks()"))
        return np.array([values, np.sqrt(np.maximum(covariance.diagonal(), 0.0))])

    def risks(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the cohort's risk of the event by each time, among those who are free of it at the baseline.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals, of the score type.
        """
        (p, se), schedule = self._risks, self._study.schedule
        size = np.minimum(p * (1 - p) / np.maximum(se**2, 1e-300) + np.where(se < 1e-6, np.inf, 0.0), self.nobs)
        rows = np.column_stack([p, se, *wald.wilson(p, size, wald.critical_value(alpha, self._df))])
        return pd.DataFrame(rows, time_index(schedule, schedule.follow_up), wald.COLUMNS[:4])

    def plot(self, alpha: float = 0.05, *, xlim: Limits = None, ax: Axes | None = None) -> Figure:
        """Draw a forest plot of `hazard_ratios` on a log axis, and return the figure.

        Parameters
        ----------
        alpha : float
        xlim : (float, float), optional
            The ends of the axis. An interval that passes one ends in an arrow.
        ax : matplotlib.axes.Axes, optional
        """
        return forests.by_term(self.hazard_ratios(alpha), alpha, [f"N = {count(self.nobs)} people."], xlim, ax)

    def plot_risks(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Plot `risks`, and return the figure.

        Parameters
        ----------
        alpha : float
        ax : matplotlib.axes.Axes, optional
        """
        return plot_curves(self._study, {"": self.risks(alpha)}, alpha, ax)

    def predict(self, data: Any = None, *, which: str | None = None) -> pd.DataFrame:
        """Return each person's chance of having had the event by each time, prevalent cases included.

        Parameters
        ----------
        data : DataFrame, optional
            New people, laid out as those of the fit, which are the default. With covariates alone, the id may be left
            out, and each row is then a person.
        which : {"posterior", "prior"}, optional
            Given all of the person's results, or given their covariates alone. By default the first, if there are any.

        Returns
        -------
        pandas.DataFrame
            By person, with a column for each time.
        """
        if which is not None:
            check_choice("which", which, ("posterior", "prior"))
        if data is None:
            study = self._rows("predict() without data")
        else:
            study = new_people(
                self._study, data, self._scope(), with_results=None if which is None else which == "posterior"
            )
        if which == "prior" or not study.proxies:
            shares = Prior.of(
                self._fit.layout, self._fit.theta, project(self._fit.layout.whitener, study.outcome)
            ).shares()
        else:
            likelihood = OnsetLikelihood.of(self._fit.layout, study, np.ones(study.n))
            shares = np.hstack([own.shares for *_, own in likelihood.pieces(self._fit.theta)])
        times = time_index(study.schedule, study.schedule.times)
        return frame_by_row(study.origin, shares[:-1].cumsum(axis=0).clip(0, 1), times)

    def _run_checks(self, screen: bool) -> dict[str, Check]:
        law, study = self._law("diagnostics()"), self._study
        risks, by_person, covariance = tables.risks(law)
        own = np.flatnonzero(study.hazard.compares & ~self._on_boundary)
        lines = np.pad(self._fit.layout.coefficients[own], ((0, 0), (0, self.n_parameters - len(self._names))))
        change = ChangeInHazard(
            study=study,
            call=self._call,
            names=["the last risk", *(self._names[i] for i in own)],
            values=np.append(risks[-1], self._values[own]),
            errors=np.append(np.sqrt(covariance[-1, -1]), self.bse.to_numpy()[own]),
            by_person=np.vstack([by_person[-1], tables.influence(law, lines)[0]]),
        )
        return onset_checks(change, law)

    def _untestable(self) -> tuple[str, ...]:
        return UNTESTABLE

    def _visit_facts(self) -> wording.Facts:
        study, schedule = self._study, self._study.schedule
        first, last = map(schedule.label, schedule.times[[0, -1]])
        entry = "prevalent cases are estimated" if schedule.first else "everyone is taken as free of the event"
        facts = [
            (
                "Visits",
                f"{count(self._visits)}, at {len(schedule.times)} values of {schedule.name} from {first} to {last}",
            ),
            ("Baseline", f"{schedule.label(schedule.baseline)}, where {entry}"),
            *[("Checked visits", study.visits.truth or "")] * (study.visits.truth is not None),
            *[("Missed visits", f"weighted by {', '.join(study.visits.auxiliary_names)}")]
            * bool(study.visits.auxiliary_names),
        ]
        return facts + wording.truth_facts(study, self._sample_counts)

    def _accuracy_table(self, alpha: float) -> Table:
        table = self.accuracy(alpha)
        cells = [f"{p:.3f}" + f" ({low:.3f}, {high:.3f})" * bool(low < high) for p, _, low, high in table.to_numpy()]
        names = [", ".join(own for own in key[:-1] if own != "all" or own is key[0]) for key in table.index[::2]]
        rows: list[tuple[str, ...]] = list(zip(names, cells[::2], cells[1::2], strict=True))
        return Table(
            f"Accuracy at a visit, with {100 * (1 - alpha):g}% intervals", ("", "sensitivity", "specificity"), rows
        )

    def _answer(self, request: brief.Request) -> brief.Answer:
        schedule, ratios = self._study.schedule, request.ratios("hazard_ratios")
        risk = request.interval(request.frame("risks").iloc[-1], 100, "%")
        text = (
            f"Among those at risk at the baseline, the risk of {request.yname or 'the true event'} by {schedule.name} "
            f"= {schedule.label(schedule.follow_up[-1])} is {risk}."
        )
        return text, ratios if ratios and not request.xname else [request.table()]

    def _assumed(self) -> list[str]:
        return [OUT_OF_REACH]

    def _facts(self) -> wording.Facts:
        own = [("Hazard", wording.hazard_words(self._study)), ("Log-likelihood", number(self.llf, 2))]
        return [*super()._facts(), *self._visit_facts(), *own]

    def _tables(self, request: brief.Request) -> list[Table]:
        return [*super()._tables(request), self._accuracy_table(request.alpha), *request.ratios("hazard_ratios")]

    def _remarks(self, request: brief.Request) -> list[str]:
        return [OUT_OF_REACH, *super()._remarks(request)]

    def _drop_rows(self) -> None:
        self._whole_covariance, self._accuracy, self._risks  # noqa: B018  (they are computed late, and then kept)
        super()._drop_rows()


def plot_curves(study: VisitStudy, curves: dict[str, pd.DataFrame], alpha: float, ax: Axes | None) -> Figure:
    """Plot tables of risks that have a row for each time of follow-up."""
    schedule = study.schedule
    numbered = {name: table.set_axis(schedule.follow_up) for name, table in curves.items()}
    xlabel = schedule.name + " (days)" * schedule.durations
    return risk_curves(numbered, schedule.baseline, level=1 - alpha, xlabel=xlabel, ax=ax)
