"""Score tests of the onset law. Each score is that of one parameter which the law takes to be zero."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import expit, logit

from proxyci.core import wald
from proxyci.core.variance import covariance
from proxyci.laws.onset.bridge import hazard_scores
from proxyci.laws.onset.hidden import OnsetLaw
from proxyci.laws.onset.layout import chance_positive
from proxyci.laws.onset.likelihood import Posterior, running
from proxyci.laws.score_test import OuterProductTests, ScoreTest, orthonormal, written_out
from proxyci.numerics.arrays import Array
from proxyci.study import gathered

_MOST_TERMS = 20
"""The most covariates whose squares and products are tried in the hazard: those that go most with the event."""


class _OnsetTests(OuterProductTests):
    """Tests that allow for some (D, n) scores. A person's share includes their weight for missed visits."""

    least = 1e-6

    def __init__(self, law: OnsetLaw, scores: Array, influence: Array | None) -> None:
        sample, weights, self._case_weights = law.train, law.likelihood.weights, law.case_weights
        total, unweighted = sample.weights.sum(), None if influence is None else influence / law.case_weights
        super().__init__(sample.study.survey, weights / total, orthonormal(scores, weights), unweighted)
        leverage = np.einsum("pn,pn->n", self.scores, self.scores) * weights / weights.sum()
        self._left = np.maximum(1 - leverage / (1 if sample.counts is None else sample.counts), 0.05)
        self.floor = self.least / total

    def _wald(self, mean: Array, centred: Array) -> tuple[float, Array]:
        # Residuals are smaller than errors, by each person's leverage.
        spread = covariance((centred + mean[:, None]) / self._left * self._case_weights, self.survey)
        return wald.quadratic_form(mean, spread)[0], spread


@dataclass(frozen=True, eq=False)
class OnsetScores:
    """The tests of a law at the maximum of its likelihood. ``influence`` is that of the estimates that may shift."""

    law: OnsetLaw
    influence: Array | None = None

    @cached_property
    def posterior(self) -> Posterior:
        """That of all the people."""
        return self.law.likelihood.posterior(self.law.fit.theta)

    @cached_property
    def _fitted(self) -> _OnsetTests:
        return _OnsetTests(self.law, self.law.likelihood.scores(self.law.fit.theta), self.influence)

    @cached_property
    def _any_hazard(self) -> _OnsetTests:
        """The same, with the scores of a wider hazard, so that a wrong one does not pass for a fault of the tests."""
        likelihood, groups = self.law.likelihood, self.law.train.study.grouping.indicators()
        wider = hazard_scores(self.posterior, np.average(self.posterior.prior.hazard, 1, likelihood.weights))
        scores = np.vstack([self._fitted.scores, *(wider * group for group in groups)])
        return _OnsetTests(self.law, scores, self.influence)

    def _test(self, score: Array) -> ScoreTest:
        return self._any_hazard.test([written_out(score)])[0]

    def _by_class(self, before: Array, after: Array) -> Array:
        """Sum (J, n) values before each class's event, and others from it on: (J + 1, n)."""
        return running(before - after) + after.sum(axis=0)

    def _expected(self, by_class: Array) -> Array:
        return np.einsum("ln,ln->n", self.posterior.shares, by_class)

    def _residuals(self, test: int) -> tuple[Array, Array]:
        return self.posterior.residuals(2 * test), self.posterior.residuals(2 * test + 1)

    def lasting(self, test: int) -> ScoreTest:
        """Test the variance of a person's own shift of a test's log odds, by the products of pairs of residuals."""
        posterior = self.posterior
        positive, negative = posterior.positive[test], posterior.tested[test] - posterior.positive[test]
        squares = [positive * (1 - p) ** 2 + negative * p**2 for p in posterior.chances[2 * test : 2 * test + 2]]
        pairs = self._by_class(*self._residuals(test)) ** 2 - self._by_class(*squares)
        return self._test(self._expected(pairs) / 2)

    def waning(self, test: int) -> ScoreTest:
        """Test the trend of a test's sensitivity in the number of times since the event."""
        residuals, times = self._residuals(test)[1], np.arange(len(self.posterior.shares))
        since = np.log1p(np.maximum(times[:-1] - times[:, None], 0))
        return self._test(self._expected(since @ residuals))

    def pairs(self) -> Iterator[tuple[tuple[int, int], ScoreTest]]:
        """Test the odds ratio of each two tests' errors at one visit."""
        for pair in combinations(range(len(self.law.train.study.proxies)), 2):
            products = (first * second for first, second in zip(*map(self._residuals, pair), strict=True))
            yield pair, self._test(self._expected(self._by_class(*products)))

    def shift(self, rate: int, among: Array) -> ScoreTest:
        """Test a shift of a rate's logit among some people."""
        return self._test(self.posterior.rate_score(rate) * among)

    def stated(self, statement: int) -> ScoreTest:
        """Test one of the study's stated accuracies against the people's own results."""
        study, fit = self.law.train.study, self.law.fit
        stated = study.accuracy[statement]
        rate = 2 * stated.proxy + stated.of_class
        among = np.ones(study.n) if stated.group is None else study.grouping.indicators()[stated.group]
        if stated.tested is None:
            return self.shift(rate, among)
        # The fit is the more efficient of the two, so this is Hausman's test of it against the other study alone.
        p, counted = chance_positive(stated), [own[0] for own in fit.layout.rates[rate].counted]
        place = dict(fit.layout.free_rates)[rate].start + counted.index(statement)
        theirs, fitted = 1 / (stated.size * p * (1 - p)), self.law.block().solve(np.eye(len(fit.theta)))[place, place]
        # With few errors counted, the logit's variance is taken where it is the larger.
        chance = expit(fit.theta[place])
        variance = max(theirs, 1 / (stated.size * chance * (1 - chance))) - fitted if fitted < 0.99 * theirs else np.nan
        gap, shift = fit.theta[[place]] - logit(p), self._fitted.shift(self.posterior.rate_score(rate)[None] * among)
        return ScoreTest.of(gap[0] ** 2 / variance, self._fitted.df, gap, np.full((1, 1), variance), np.eye(1), shift)

    def terms(self) -> dict[str, ScoreTest]:
        """Test what could be added to the hazard: other formulas' columns, squares, and products with group or time."""
        study, weights = self.law.train.study, self.law.train.weights
        first, name = study.schedule.first, study.schedule.name
        score = self.posterior.prior.on_link(self.posterior.score)[first:]
        time = study.schedule.follow_up - study.schedule.follow_up.mean()
        time /= np.abs(time).max() or 1.0
        level, trend, apart = score.sum(axis=0), time @ score, study.outcome.higher_order
        candidates = {name: trend, f"I({name} ** 2)": time**2 @ score}
        columns = gathered(study.designs(), lambda design, i: np.ptp(design.columns[i]) > 0)[0]
        scaled = {key: (own - np.average(own, weights=weights)) / np.ptp(own) for key, own in columns.items()}
        grouped = [study.outcome.names[i] for i in study.outcome.grouped]
        plain = [key for i, key in enumerate(study.outcome.names) if key in scaled and i not in apart]
        candidates |= {key: own * level for key, own in scaled.items() if key not in study.outcome.names}
        events = weights * self.posterior.shares[-1]
        plain.sort(key=lambda key: -((scaled[key] @ events) ** 2) / (scaled[key] ** 2 @ weights))
        for key in sorted(plain[:_MOST_TERMS], key=study.outcome.names.index):
            candidates[f"{key}:{name}"] = scaled[key] * trend
            if key not in grouped:
                candidates.setdefault(f"I({key} ** 2)", scaled[key] ** 2 * level)
                candidates |= {f"{by}:{key}": scaled[by] * scaled[key] * level for by in grouped if ":" not in by}
        return dict(zip(candidates, self._fitted.test([*map(written_out, candidates.values())]), strict=True))
