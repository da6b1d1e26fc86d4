"""A latent class law's m and ω in some rows, and what a bridge needs of that law."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from proxyci.core.law import RARE, Loadings, Prediction
from proxyci.core.sandwich import Slope
from proxyci.exceptions import Note, OverlapWarning
from proxyci.laws.classes import Law, Likelihood, sandwich
from proxyci.laws.classes.bridges import Basis, Problem
from proxyci.laws.classes.bridges.augmentation import Augmented, augment
from proxyci.laws.classes.bridges.pooled import pooled_at_nodes
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.classes.working import Working
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample


class Bridged(Prediction):
    """m is the law's own, and ω is the method's bridge, or the user's Ω. ``fitted`` is the law's own rows."""

    def __init__(
        self,
        working: Working,
        plan: LawOptions,
        fitted: tuple[Sample[ClassStudy], Likelihood],
        sample: Sample[ClassStudy],
        importance: Array | None,
    ) -> None:
        self.working, self.plan, self.sample = working, plan, sample
        self.train, self.likelihood = fitted
        self.shares = class_shares(sample, importance, self.means)

    @cached_property
    def means(self) -> Array:
        return class_means(self.sample.study, self.working.law)

    def _problem(self, sample: Sample[ClassStudy]) -> Problem:
        law = self.working.law
        likelihood = self.likelihood.bare if sample is self.train else law.bind(sample.study, sample.weights)
        return bridge_problem(sample, self.plan.bases, law, likelihood, self.shares)

    def _bridge(self, sample: Sample[ClassStudy]) -> tuple[Array | None, Augmented | None]:
        """Return ω in a sample's rows, and how it was carried to those with gaps."""
        method, values = self.plan.method, sample.study.support.values
        if (given := sample.given.get("omega")) is not None and values is not None:
            # The user's Ω is spread over the two end classes, so that values @ ω gives it back.
            omega = np.zeros((len(values), sample.study.n))
            omega[-1] = (given - values[0]) / (values[-1] - values[0])
            omega[0] = 1 - omega[-1]
            return omega, None
        if method.bridge is None:
            return None, None
        problem = self._problem(sample)
        patterns = self.working.patterns(sample, problem.likelihood)
        if sample.study.dependent:
            augmented = pooled_at_nodes(problem, patterns)
        elif patterns is None:
            return method.bridge(problem)(problem.theta), None
        else:
            augmented = augment(method.bridge, problem, patterns, robust=method.robust)
        return augmented.omega, augmented

    @cached_property
    def _own(self) -> tuple[Array | None, Augmented | None]:
        return self._bridge(self.sample)

    @property
    def _augmented(self) -> Augmented | None:
        return None if self.working.missingness is None and not self.sample.study.dependent else self._own[1]

    @property
    def omega(self) -> Array | None:
        return self._own[0]

    @property
    def targets(self) -> Array | None:
        return self.omega if self.sample is self.train else self._bridge(self.train)[0]

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        study, law, method, augmented = self.sample.study, self.working.law, self.plan.method, self._augmented
        # Where the law stands in for proxies that a row could not have had, its error matters even if it is right.
        if not stacked and (augmented is None or augmented.nuisance_bias is None):
            return
        slope = np.zeros((len(study.grouping), len(law.theta), len(loadings.omega), *law.theta.shape))
        if stacked and loadings.means is not None:
            slope += sandwich.mean_slope(study, loadings.means, law, self.means)
        if augmented is not None:
            slope += sandwich.bias_slope(study, loadings.omega, augmented)
        elif method.bridge is not None:
            problem = self._problem(self.sample)
            slope += sandwich.bridge_slope(loadings.omega, method.bridge, problem, by_value=method.takes_basis)
        yield sandwich.law_block(self.sample, self.working, self.likelihood), slope.reshape(*slope.shape[:3], -1)

    def missingness_term(self, influence: Array) -> Array | float:
        if self._augmented is None:
            return 0.0
        return sandwich.missingness_term(self.sample, influence, self.working, self.likelihood.bare)

    def notes(self) -> list[Note]:
        if self._augmented is None or not (rare := self._augmented.kept < RARE).any():
            return []
        text = (
            f"{self.sample.count(rare):,} rows are of a kind that is hardly ever tested: the gaps leave under "
            f"{RARE:.0%} of what the proxies would say of them, so their outcome rests on a few heavy weights or on "
            "the outcome model. Add a proxy that such rows have, or restrict the population."
        )
        return [Note.warning(OverlapWarning, text)]


def bridge_problem(
    sample: Sample[ClassStudy], bases: tuple[Basis, ...], law: Law, likelihood: Likelihood, shares: Array
) -> Problem:
    """Gather what a bridge needs for a sample's rows."""
    names = tuple(proxy.name for proxy in sample.study.proxies)
    study, gaps = sample.study, not likelihood.complete
    return Problem(
        likelihood, law.theta, study.grouping.index, shares, names, bases, study.nobs, sample.counts, gaps=gaps
    )


def class_shares(sample: Sample[ClassStudy], importance: Array | None, means: Array) -> Array:
    """Average each group's class probabilities as its rows enter the estimate's variance."""
    importance = sample.study.grouping.indicators() if importance is None else importance
    shares = np.array([m @ (sample.weights * line) for m, line in zip(means, importance, strict=True)])
    return np.maximum(shares / shares.sum(axis=1, keepdims=True), 1e-3)


def class_means(study: ClassStudy, law: Law) -> Array:
    """Return the class probabilities with every row set to each group in turn, (groups, R, n)."""
    means = np.empty((len(study.grouping), len(law.theta), study.n))
    for group, own in enumerate(means):
        own[:] = law.class_probabilities(study.at(group))
    return means
