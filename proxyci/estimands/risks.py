"""Each arm's risk of an event by each time, among the people who are free of it at the baseline.

With f the indicator of being free, Y_t that of an event by time t, F_a,t its risk given X in arm a, and π the
propensity among the free, the full-data equation is the AIPW score in that population:

    f (F_a,t − β_a,t) + 1(A = a) / π_a · (Y_t − f F_a,t).

Both f and Y_t are sums of the classes' indicators. β is (arms, times after the baseline).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from proxyci.core.equation import Equation
from proxyci.core.estimand import Estimate, Nuisances, Parameters, Solution, Stack
from proxyci.core.law import HiddenLaw, Loadings, Response
from proxyci.core.sandwich import Slope
from proxyci.estimands.arm_means.equation import ArmNuisances, ArmOptions, clipped, treatment_slopes
from proxyci.estimands.arm_means.estimand import ArmEstimate, ArmMeans
from proxyci.estimands.arm_means.parameters import arm_parameters
from proxyci.exceptions import Note, OverlapWarning, ProxyCIError, SmallSampleWarning
from proxyci.numerics.arrays import Array, in_own_group
from proxyci.study import Sample
from proxyci.study.visits import VisitStudy

_FEW_PEOPLE = 10


def _among_the_free(nuisances: ArmNuisances, first: int) -> tuple[Array, Array]:
    """Return each arm's chance of being free at the baseline, and by Bayes's rule the propensities among the free."""
    free = np.maximum(1 - nuisances.means[:, :first].sum(axis=1), 1e-9)
    joint = nuisances.propensity * free
    return free, joint / joint.sum(axis=0)


class _RiskSolution(Solution):
    """The sums of its `loadings` are one for all the events up to a time, and one for each β of the prevalent cases."""

    def __init__(self, sample: Sample[VisitStudy], nuisances: ArmNuisances, options: ArmOptions) -> None:
        self.sample, self.nuisances, self.options, self.first = sample, nuisances, options, sample.study.schedule.first
        means, omega, grouping, first = nuisances.means, nuisances.omega, sample.study.grouping, self.first
        self.arms = grouping.indicators()
        self.free_by_arm, self.propensity = _among_the_free(nuisances, first)
        self.risks = means[:, first:-1].cumsum(axis=1) / self.free_by_arm[:, None]
        bounded = clipped(self.propensity, options.clip)
        self.moves = (self.arms * (bounded == self.propensity)).sum(axis=0)
        if omega is None:
            self.free, self.inverse = in_own_group(self.free_by_arm, grouping.index), np.zeros(bounded.shape)
            self.correction = np.zeros(self.risks.shape)
        else:
            self.free, self.inverse = 1 - omega[:first].sum(axis=0), self.arms / bounded
            self.correction = self.inverse[:, None] * (omega[first:-1].cumsum(axis=0) - self.free * self.risks)
        if not (total := self.free @ sample.weights) > 0:
            raise ProxyCIError("Everyone is estimated to have had the event at the baseline. Check the tests' coding.")
        self.share, scores = sample.weights / total, self.free * self.risks + self.correction
        self.beta = scores @ self.share
        scores -= self.beta[..., None] * self.free
        self.influence = scores.reshape(self.beta.size, -1) * (sample.weights.sum() / total)

    def loadings(self) -> Loadings:
        def lines(events: Array, prevalent: Array | None) -> Array:
            return np.vstack([events, *([] if prevalent is None else prevalent)]) * self.share

        def of_omega() -> Array:
            prevalent = self.beta[..., None] - self.risks * (1 - self.inverse[:, None]) if self.first else None
            return lines(self.inverse.sum(axis=0), prevalent)

        def of_means(arm: int) -> Array:
            events = self.free * (1 - self.inverse[arm]) / self.free_by_arm[arm]
            if not self.first:
                return lines(events, None)
            # Prevalent cases move the propensity among the free, as a fall in the arm's logit would.
            prevalent = self.correction * ((self.arms[arm] - self.propensity[arm]) * self.moves) / self.free_by_arm[arm]
            prevalent[arm] += events * self.risks[arm]
            if self.nuisances.omega is None:
                prevalent += (self.beta[..., None] - self.risks) * self.arms[arm]
            return lines(events, prevalent)

        return Loadings(of_omega, of_means if self.nuisances.means_follow_law(self.sample.study) else None)

    def gather(self, slope: Array) -> Array:
        events = slope[:, self.first : -1, 0].cumsum(axis=1).reshape(self.beta.size, -1)
        return events + slope[:, 0, 1:].sum(axis=0) if self.first else events

    def weighted(self) -> Array:
        return (self.correction * self.share).reshape(self.beta.size, -1)

    def slopes(self) -> Iterator[Slope]:
        return treatment_slopes(self, self.sample, self.nuisances, self.propensity, self.options)


def followed(study: VisitStudy, time: int) -> tuple[Array, Array]:
    """Mark the people who have a result at a time of follow-up or later, and those who are lost before any positive."""
    visits = study.visits
    seen = visits.attended[study.schedule.first + time :].sum(axis=0) > 0
    return seen, ~seen & ~visits.positive.any(axis=(0, 1))


@dataclass(frozen=True, eq=False)
class RiskCurves(Equation[VisitStudy]):
    """``horizon`` is the position, among the times after the baseline, of the risks that are the parameters.

    The propensity and m are fitted as for ``arm_means``, which is there once the estimand is `bound`.
    """

    horizon: int
    arm_means: ArmMeans | None = None

    @property
    def _means(self) -> ArmMeans:
        assert self.arm_means is not None
        return self.arm_means

    def bound(self, sample: Sample[Any], options: Any) -> RiskCurves:
        return replace(self, arm_means=ArmMeans.of(sample, options))

    def parameters(self, study: VisitStudy) -> Parameters:
        names, matrix, effects = arm_parameters(study.at_one_time, None)
        return Parameters(names, np.kron(matrix[:, 1::2], np.eye(len(study.schedule.follow_up))[self.horizon]), effects)

    def nuisances(self, train: Sample[Any], test: Sample[Any], law: HiddenLaw[Any]) -> Nuisances:
        return self._means.nuisances(train, test, law)

    def for_draws(self, nuisances: Any) -> RiskCurves:
        return replace(self, arm_means=self._means.for_draws(nuisances))

    def solve(self, sample: Sample[VisitStudy], nuisances: Any, response: Response | None) -> Solution:
        return _RiskSolution(sample, nuisances, self._means.options)

    def notes(self, stack: Stack[Any, Any]) -> list[Note]:
        sample, study = stack.sample, stack.sample.study
        grouping, schedule = study.grouping, study.schedule
        notes = self._means.treatment_notes(stack, _among_the_free(stack.splits[0], schedule.first)[1])
        for level, inside in zip(grouping.levels, grouping.indicators() > 0, strict=True):
            where = f"{grouping.name} = {level}"
            by_time = [sample.count(followed(study, t)[0] & inside) for t in range(len(schedule.follow_up))]
            at = f"{schedule.name} = {schedule.label(schedule.follow_up[self.horizon])} or later"
            if not by_time[self.horizon]:
                raise ProxyCIError(f"Nobody with {where} was tested at {at}. Choose an earlier horizon=.")
            if by_time[self.horizon] < _FEW_PEOPLE:
                text = (
                    f"Only {by_time[self.horizon]} people with {where} were tested at {at}, so that risk rests on the "
                    "hazard's formula, and its interval may be too narrow. Choose an earlier horizon=."
                )
                notes.append(Note.warning(SmallSampleWarning, text))
            elif not by_time[-1]:
                last = schedule.label(schedule.follow_up[np.flatnonzero(by_time)[-1]])
                text = f"Nobody with {where} was tested after {schedule.name} = {last}. Later risks are extrapolated."
                notes.append(Note.warning(OverlapWarning, text))
        return notes

    def finish(self, stack: Stack[Any, Any], estimate: Estimate) -> Estimate:
        return ArmEstimate.of(stack, estimate)


def kaplan_meier(sample: Sample[VisitStudy], test: int, weights: Array) -> tuple[Array, Array]:
    """Take a test's first positive for the event, and a person's last result for their censoring.

    Returns the risks, (arms, times), among those who are not positive at the baseline, and their influence values with
    the (n,) ``weights`` taken as known.
    """
    study = sample.study
    positive, tested, first = study.visits.positive[test] > 0, study.visits.tested[test] > 0, study.schedule.first
    at_risk = ((positive.cumsum(axis=0) - positive == 0) & (tested[::-1].cumsum(axis=0)[::-1] > 0))[first:]
    events, mass = at_risk & positive[first:], study.grouping.indicators() * weights
    sizes = (mass * sample.weights) @ at_risk.T
    hazard = (mass * sample.weights) @ events.T / np.where(sizes > 0, sizes, np.inf)
    free, left = np.cumprod(1 - hazard, axis=1), sizes * (1 - hazard)
    steps = (events - hazard[..., None] * at_risk) / np.where(left > 0, left, np.inf)[..., None]
    influence = free[..., None] * steps.cumsum(axis=1) * mass[:, None] * sample.weights.sum()
    return 1 - free, influence.reshape(free.size, -1)
