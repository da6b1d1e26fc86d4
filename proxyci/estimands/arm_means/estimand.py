"""Each arm's mean as an estimand of the core: its nuisances, its warnings, and its small-sample correction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxyci.core.delta import jacobian
from proxyci.core.estimand import Estimand, Estimate, Linearised, Solution, Stack
from proxyci.core.estimator import by_study_row
from proxyci.core.law import ContinuousLaw, HiddenLaw, Response
from proxyci.estimands.arm_means import nuisance_warnings
from proxyci.estimands.arm_means.equation import ArmNuisances, ArmOptions, ArmSolution, importance, inverse_propensity
from proxyci.estimands.arm_means.leverage import Weighting
from proxyci.estimands.arm_means.positivity import overlap_notes
from proxyci.estimands.arm_means.small_sample import Correction, Subgroups, correct
from proxyci.estimands.arm_means.sparse_data import sparse_notes
from proxyci.exceptions import Note, ProxyCIError
from proxyci.nuisance.learners import informative_columns, learn
from proxyci.nuisance.outcome_regression import Refitted, marginalised
from proxyci.nuisance.regression import Regression, fit_logit
from proxyci.numerics.arrays import Array, Rows
from proxyci.study import Design, EffectStudy, Sample, whitener

_BALANCING_CLIP = 0.02


@dataclass(frozen=True, kw_only=True)
class ArmEstimate(Estimate):
    """An estimate whose β is (arms, T, d).

    Attributes
    ----------
    propensity : (arms, n) array
    correction : Correction or None
        None for a survey, and in results that were saved without one. Intervals are then Wald's.
    subgroups : Subgroups or None
        In a survey, the degrees of freedom of subgroups that each have a coefficient.
    """

    propensity: Array
    correction: Correction | None = None
    subgroups: Subgroups | None = None

    @classmethod
    def of(cls, stack: Stack[Any, ArmNuisances], estimate: Estimate) -> ArmEstimate:
        """Add the propensities. An m that only stood in for ω is not kept as one."""
        if isinstance(stack.prediction, Refitted) and stack.prediction.imputed:
            estimate = replace(estimate, omega=None)
        return cls(**vars(estimate), propensity=by_study_row([split.propensity for split in stack.splits], stack.place))


@dataclass(frozen=True, eq=False)
class ArmMeans(Estimand[EffectStudy, ArmNuisances, ArmEstimate]):
    """The mean of the outcome under each arm, projected on any modifiers.

    Attributes
    ----------
    whitener : (p, p) array
        That of the treatment model in all rows, so that a column which a fold or a draw lacks stays bounded.
    start : Regression or None
        The treatment model of all rows, from which that of a bootstrap draw starts.
    marginal : bool
        Whether the modifiers are left out.
    """

    options: ArmOptions
    whitener: Array
    start: Regression | None = None
    marginal: bool = False

    @classmethod
    def of(cls, sample: Sample[EffectStudy], options: ArmOptions) -> ArmMeans:
        """Set the estimand up for all the rows of a study."""
        return cls(options, whitener(sample.treatment.design))

    def _logit(self, sample: Sample[EffectStudy], shrink: Design | None = None) -> Regression:
        arms = sample.study.grouping.indicators()
        return fit_logit(
            sample.treatment.design, self.whitener, arms, sample.weights, shrink=shrink, counts=sample.counts
        )

    def _propensity(self, train: Sample[EffectStudy], test: Sample[EffectStudy]) -> tuple[Array, Regression | None]:
        old, new, arms = train.treatment.design, test.treatment.design, train.study.grouping.indicators()
        if not arms.any(axis=1).all():
            raise ProxyCIError(f"An arm of {train.treatment.name!r} has no rows to fit the models on.")
        if (known := test.given.get("propensity")) is not None:
            return known, None
        if (learner := self.options.propensity_learner) is not None:
            return self._learned(learner, (old, new), None, slice(None), arms, train), None
        if self.start is None or (model := self.start.refit(old, arms, train.weights)) is None:
            model = self._logit(train, None if train is test else old.with_rows_of(new))
        return model.predict(new), model

    def _learned(
        self,
        learner: object,
        designs: tuple[Design, Design],
        arm: int | None,
        rows: Rows,
        targets: Array,
        train: Sample[EffectStudy],
        shares: bool = True,
    ) -> Array:
        """Learn the arms from some ``rows`` of the first design, or the outcome in one arm, and predict the second."""
        old, new = designs if arm is None else (design.at(arm) for design in designs)
        columns = informative_columns(*designs, arm)
        names, x = [old.names[i] for i in columns], old.matrix(rows=rows, among=columns)
        data = targets[:, rows], train.weights[rows], new.matrix(among=columns)
        counts = None if train.counts is None else train.counts[rows]
        return learn(learner, names, x, *data, self.options.seed, shares, classify=arm is None, counts=counts)

    def nuisances(self, train: Sample[EffectStudy], test: Sample[EffectStudy], law: HiddenLaw[Any]) -> ArmNuisances:
        propensity, model = self._propensity(train, test)
        prediction = marginalised(law.predict(test, importance(propensity)), train, test)
        learner = self.options.outcome_learner
        if learner is None or (targets := prediction.targets) is None:
            means = prediction.means
        else:
            rows = [np.flatnonzero((train.treatment.arm == a) & ~np.isnan(targets[0])) for a in range(len(propensity))]
            if not all(map(len, rows)):
                raise ProxyCIError(
                    "An arm has no training rows with an outcome, so the outcome_learner cannot be fitted."
                )
            designs, data = (train.study.adjusted, test.study.adjusted), (targets, train)
            shares = law.transformation is None
            means = np.array([self._learned(learner, designs, a, own, *data, shares) for a, own in enumerate(rows)])
        return ArmNuisances(
            omega=prediction.omega, prediction=prediction, propensity=propensity, means=means, treatment_model=model
        )

    def balancing_weights(self, sample: Sample[EffectStudy]) -> Array:
        """Weight each arm's rows to the population, by the known propensities or a plain logit."""
        if (propensity := sample.given.get("propensity")) is None:
            propensity = self._logit(sample).predict(sample.treatment.design)
        bounded = replace(self.options, clip=_BALANCING_CLIP)
        return sample.weights * inverse_propensity(propensity, sample.treatment.arm, bounded)

    def for_draws(self, nuisances: ArmNuisances) -> ArmMeans:
        return replace(self, start=nuisances.treatment_model)

    def solve(self, sample: Sample[EffectStudy], nuisances: ArmNuisances, response: Response | None) -> Solution:
        return ArmSolution(sample, nuisances, response, self.options, marginal=self.marginal)

    def reported(
        self, sample: Sample[EffectStudy], law: HiddenLaw[Any], solve: Callable[[ArmMeans], Linearised]
    ) -> Linearised:
        own = marginal = solve(self)
        if (transformation := law.transformation) is None:
            return own
        if transformation.reads_marginal and (self.options.population is not None or sample.study.modifiers):
            marginal = solve(replace(self, options=replace(self.options, population=None), marginal=True))
        means, errors = marginal.beta[..., 0], own.errors
        if errors:
            errors = tuple(map(transformation.differential(own.beta, marginal.beta), errors, marginal.errors))
        omega = None if own.omega is None else transformation.omega(own.omega, means)
        scale = None
        if errors and sample.study.modifiers and isinstance(law, ContinuousLaw) and marginal is not own:
            scale = jacobian(lambda moved: np.log(law.standard(moved)[1:]), means)[0] @ marginal.errors[0]
        return Linearised(transformation.apply(own.beta, means), omega, errors, scale)

    def treatment_notes(self, stack: Stack[EffectStudy, ArmNuisances], used: Array | None = None) -> list[Note]:
        """Warn of the treatment model and the folds, or refuse them. ``used`` are the propensities of the weights."""
        sample, nuisances, options, model = stack.sample, stack.splits[0], self.options, stack.splits[0].treatment_model
        if options.folds is not None and options.propensity is None and options.propensity_learner is None:
            model = self._logit(sample)
        notes = overlap_notes(sample, nuisances.propensity if used is None else used, options, model)
        notes += nuisance_warnings.small_site_notes(sample, options) + nuisance_warnings.fold_notes(sample)
        return notes + nuisance_warnings.calibration_notes(sample, stack.place, nuisances, options)

    def notes(self, stack: Stack[EffectStudy, ArmNuisances]) -> list[Note]:
        sample, nuisances, options = stack.sample, stack.splits[0], self.options
        notes = self.treatment_notes(stack)
        notes += nuisance_warnings.mediator_notes(sample, stack.place, nuisances.propensity)
        if stack.law.transformation is None and options.outcome_learner is None and options.folds is None:
            notes += nuisance_warnings.class_notes(sample, nuisances.means)
        return notes

    def finish(self, stack: Stack[EffectStudy, ArmNuisances], estimate: Estimate) -> ArmEstimate:
        first, case_weights, transformation = stack.splits[0], stack.prediction.case_weights, stack.law.transformation
        if case_weights is None and stack.response is not None:
            case_weights = stack.response.weights
        inverse = np.ones(stack.sample.study.n)
        if first.omega is not None:
            inverse = inverse_propensity(first.propensity, stack.sample.treatment.arm, self.options)
            inverse *= 1.0 if case_weights is None else case_weights
        weighting = Weighting(stack.sample, stack.place, self.options, inverse)
        shares = transformation is None or transformation.shares
        covariance, correction, subgroups, notes = correct(weighting, estimate, shares=shares)
        estimate = replace(estimate, covariance=covariance, notes=(*estimate.notes, *notes, *sparse_notes(weighting)))
        return replace(ArmEstimate.of(stack, estimate), correction=correction, subgroups=subgroups)
