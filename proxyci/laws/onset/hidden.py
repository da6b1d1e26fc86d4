"""The onset law as the core takes it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxyci.core.delta import STEP, jacobian
from proxyci.core.law import HiddenLaw, Loadings, Prediction
from proxyci.core.sandwich import Slope
from proxyci.exceptions import ConvergenceWarning, Note, ProxyCIError
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.onset.attendance import Attendance, weight_notes
from proxyci.laws.onset.bridge import Covariates, RateProjection, WorkingCovariance
from proxyci.laws.onset.fit import OnsetBlock, OnsetFit, fit_onset
from proxyci.laws.onset.layout import OnsetLayout
from proxyci.laws.onset.likelihood import OnsetLikelihood, Posterior, Prior
from proxyci.nuisance.basis import Span
from proxyci.numerics.arrays import PRECISE_ROWS, Array, Rows, select, subsample
from proxyci.numerics.optimise import find_root
from proxyci.study import Sample, project
from proxyci.study.visits import VisitStudy


def bind(
    layout: OnsetLayout, sample: Sample[VisitStudy], attendance: Attendance | None
) -> tuple[OnsetLikelihood, Array]:
    """Return the likelihood of some people, and their weights for missed visits, which its own include."""
    weights = np.ones(sample.study.n) if attendance is None else attendance.weights(sample.study)
    return OnsetLikelihood.of(layout, sample.study, sample.weights * weights), weights


@dataclass(frozen=True, eq=False)
class _Projected:
    """The hazard's score equations, and what is left of the rates' by a `RateProjection`.

    Without one nothing is left, and the rates are those of other studies.
    """

    likelihood: OnsetLikelihood
    group: Array
    projection: RateProjection | None

    def values(self, theta: Array) -> Array:
        """Return them by person, (P, n)."""
        values = np.empty((len(theta), len(self.group)))
        for rows, piece, posterior in self.likelihood.pieces(theta):
            by_time, by_rate = piece.slopes(posterior)
            explained = by_rate if self.projection is None else self.projection.fitted(posterior, self.group[rows])
            values[:, rows] = piece.by_person(by_time, list(np.subtract(by_rate, explained)))
        return values

    def residual(self, theta: Array) -> Array:
        """Return their sum."""
        return self.values(theta) @ self.likelihood.weights + self.likelihood.outside(theta)[1]

    def slopes(self, theta: Array, information: Array) -> Array:
        """Return minus its derivative. That of anything with mean zero is its covariance with the score."""
        if self.projection is None:
            size = self.likelihood.layout.n_hazard
            return np.vstack([information[:size], self.likelihood.outside(theta)[2][size:]])
        scores = self.likelihood.scores(theta)
        return information - ((scores - self.values(theta)) * self.likelihood.weights) @ scores.T


@dataclass(frozen=True, eq=False)
class OnsetLaw(HiddenLaw[VisitStudy]):
    """The law of the people in ``train``. ``fit`` is by maximum likelihood, and a bridge goes on from it."""

    train: Sample[VisitStudy]
    options: LawOptions
    attendance: Attendance | None
    likelihood: OnsetLikelihood
    case_weights: Array
    fit: OnsetFit

    @staticmethod
    def of(sample: Sample[VisitStudy], options: LawOptions, near: OnsetFit | None = None) -> OnsetLaw:
        """Fit it, from the fit to other people if one is ``near``."""
        study, attendance = sample.study, Attendance.fit(sample)
        likelihood, weights = bind(
            OnsetLayout.of(study, sample.counts) if near is None else near.layout, sample, attendance
        )
        fit = fit_onset(study, likelihood, options.settings.max_iter, None if near is None else near.theta)
        return OnsetLaw(sample, options, attendance, likelihood, weights, fit)

    @staticmethod
    def at(sample: Sample[VisitStudy], options: LawOptions, fit: OnsetFit) -> OnsetLaw:
        """Take up the fit to these same people again."""
        attendance = Attendance.fit(sample)
        return OnsetLaw(sample, options, attendance, *bind(fit.layout, sample, attendance), fit)

    @cached_property
    def _spans(self) -> tuple[Span, Span]:
        study, weights, counts = self.train.study, self.train.weights, self.train.counts
        return Span.fit(study.designs(), weights, counts), Span.fit([study.outcome], weights, counts)

    def covariates(self, study: VisitStudy) -> Covariates:
        """Return what the bridge's working models read of some people."""
        every, of_hazard = self._spans
        return Covariates(study.grouping.index, every.columns(study.designs()), of_hazard.columns([study.outcome]))

    @cached_property
    def _typical(self) -> tuple[Posterior, Covariates, Array]:
        """The people that those models are fitted to, at the maximum of the likelihood."""
        study, grouping = self.train.study, self.train.study.grouping
        if not np.bincount(grouping.index, minlength=len(grouping)).all():
            raise ProxyCIError(f"A level of {grouping.name!r} has no people to fit the law on.")
        rows, weights = subsample(self.likelihood.weights, PRECISE_ROWS // 2, strata=grouping.index)
        return self.likelihood.take(rows).posterior(self.fit.theta), self.covariates(study).take(rows), weights

    @cached_property
    def working(self) -> WorkingCovariance:
        """The bridge's model of the information."""
        return WorkingCovariance.fit(*self._typical)

    @cached_property
    def _projected(self) -> _Projected | None:
        if not (self.options.method.has_omega and (rates := [r for r, _ in self.fit.layout.free_rates])):
            return None
        study, (posterior, covariates, weights) = self.train.study, self._typical
        # A lone test that stops at its first positive tells of its errors only through the hazard's formula.
        stops = study.lone and not study.visits.retested(0).any()
        projection = None if stops else RateProjection.fit(posterior, covariates.group, weights, rates)
        return _Projected(self.likelihood, study.grouping.index, projection)

    @cached_property
    def _root(self) -> Array | None:
        """That of the projected equations, if they are wanted and have one."""
        if (equations := self._projected) is None:
            return None
        theta, free = self.fit.theta, np.ones(len(self.fit.theta), dtype=bool)
        slopes = equations.slopes(theta, self.fit.information)
        found = find_root(equations.residual, lambda _: (slopes, free), theta, self.train.size, tol=1e-8, patience=100)
        return found.theta if found.converged else None

    @property
    def theta(self) -> Array:
        """The parameters that the method uses."""
        return self.fit.theta if self._root is None else self._root

    def block(self) -> OnsetBlock:
        """Return the equations that those solve."""
        if self._root is None or self._projected is None:
            values, slopes = self.likelihood.scores(self.theta), self.fit.information
        else:
            values = self._projected.values(self.theta)
            slopes = self._projected.slopes(self.theta, self.likelihood.information(self.theta))
        return OnsetBlock(self.likelihood, values * self.case_weights, slopes)

    def predict(self, sample: Sample[VisitStudy], importance: Array | None = None) -> Prediction:
        if sample is self.train:
            return _OnsetPrediction(self, sample, self.likelihood, self.case_weights)
        return _OnsetPrediction(self, sample, *bind(self.fit.layout, sample, self.attendance))

    def refit(self, sample: Sample[VisitStudy], *, fold: bool) -> OnsetLaw:
        return OnsetLaw.of(sample, self.options, self.fit)

    def notes(self) -> list[Note]:
        notes = [*self.fit.notes, *weight_notes(self.train, self.case_weights)]
        if self._projected is not None and self._root is None:
            text = (
                "The tests' accuracy could not be freed of the hazard's formula, so the estimate assumes that formula "
                "too. State the accuracy, or check some visits."
            )
            notes.append(Note.warning(ConvergenceWarning, text))
        return notes


@dataclass(frozen=True, eq=False)
class _OnsetPrediction(Prediction):
    law: OnsetLaw
    sample: Sample[VisitStudy]
    likelihood: OnsetLikelihood
    weights: Array

    def _take(self, rows: Rows) -> _OnsetPrediction:
        if isinstance(rows, slice) and rows == slice(None):
            return self
        return replace(
            self, sample=self.sample.take(rows), likelihood=self.likelihood.take(rows), weights=self.weights[rows]
        )

    @cached_property
    def _by_group(self) -> list[Array]:
        study = self.sample.study
        return [project(self.likelihood.layout.whitener, study.outcome.at(g)) for g in range(len(study.grouping))]

    @cached_property
    def _observed(self) -> Array:
        return self.law.working.observed(self.law.covariates(self.sample.study))

    def _omega(self, theta: Array) -> Iterator[tuple[slice, Array]]:
        group, working = self.sample.study.grouping.index, self.law.working
        for rows, _, posterior in self.likelihood.pieces(theta):
            yield rows, working.omega(posterior, self._observed[:, rows], group[rows], self.weights[rows])

    @cached_property
    def means(self) -> Array:
        return np.array([Prior.of(self.likelihood.layout, self.law.theta, x).shares() for x in self._by_group])

    @cached_property
    def omega(self) -> Array | None:
        if not self.law.options.method.has_omega:
            return None
        return np.hstack([omega for _, omega in self._omega(self.law.theta)])

    @property
    def targets(self) -> Array | None:
        return self.omega if self.sample is self.law.train else self.law.predict(self.law.train).omega

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        if not stacked:
            return
        study, (rows, raised) = self.sample.study, subsample(self.sample.weights, PRECISE_ROWS)
        few, raised, layout = self._take(rows), raised / self.sample.weights[rows], self.likelihood.layout
        groups = range(len(study.grouping))
        of_omega = select(loadings.omega, rows) * raised * few.sample.study.grouping.indicators()[:, None]
        of_means = [] if loadings.means is None else [select(loadings.means(g), rows) * raised for g in groups]

        def sums(theta: Array) -> Array:
            totals = np.zeros((len(groups), len(layout.basis) + 1, len(of_omega[0])))
            for piece, omega in few._omega(theta) if self.law.options.method.has_omega else ():
                totals += omega @ of_omega[..., piece].swapaxes(1, 2)
            for total, x, lines in zip(totals, few._by_group, of_means, strict=False):
                total += Prior.of(layout, theta, x).shares() @ lines.T
            return totals

        value = sums(self.law.theta)
        yield self.law.block(), jacobian(sums, self.law.theta, STEP, value).reshape(*value.shape, -1)

    def missingness_term(self, influence: Array) -> Array | float:
        return 0.0 if self.law.attendance is None else self.law.attendance.term(self.sample, influence)
