"""A latent class law's m and ω in some rows."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from proxyci.core.law import Prediction, Term
from proxyci.estimands.arm_means.solution import Solution
from proxyci.exceptions import Note, OverlapWarning
from proxyci.laws.classes import Likelihood, terms
from proxyci.laws.classes.bridges import Problem
from proxyci.laws.classes.bridges.augmentation import Augmented, augment
from proxyci.laws.classes.bridges.linear import linear_bridge
from proxyci.laws.classes.inputs import bridge_problem, class_means, class_shares
from proxyci.laws.classes.working import Working
from proxyci.methods.method import Plan
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample

_RARE = 0.05


class Bridged(Prediction):
    """m is the law's own, and ω is the method's bridge, or the user's Ω. ``fitted`` is the law's own rows."""

    def __init__(
        self,
        working: Working,
        plan: Plan[HiddenStudy],
        fitted: tuple[Sample[HiddenStudy], Likelihood],
        sample: Sample[HiddenStudy],
        propensity: Array,
    ) -> None:
        self.working, self.plan, self.sample, self.propensity = working, plan, sample, propensity
        self.train, self.likelihood = fitted

    @cached_property
    def means(self) -> Array:
        return class_means(self.sample.study, self.working.law)

    def _problem(self, sample: Sample[HiddenStudy]) -> Problem:
        law = self.working.law
        likelihood = self.likelihood.bare if sample is self.train else law.bind(sample.study, sample.weights)
        shares = class_shares(self.sample, self.propensity, self.means)
        return bridge_problem(sample, self.plan.bases, law, likelihood, shares)

    def _bridge(self, sample: Sample[HiddenStudy]) -> tuple[Array | None, Augmented | None]:
        """Return ω in a sample's rows, and how it was carried to those with gaps."""
        method, values = self.plan.method, sample.study.support.values
        if sample.given.get("omega") is not None and values is not None:
            # The user's Ω is spread over the two end classes, so that values @ ω gives it back.
            omega = np.zeros((len(values), sample.study.n))
            omega[-1] = (sample.given.get("omega") - values[0]) / (values[-1] - values[0])
            omega[0] = 1 - omega[-1]
            return omega, None
        if method.bridge is None:
            return None, None
        problem = self._problem(sample)
        patterns = self.working.patterns(sample, problem.likelihood)
        if sample.study.dependent:
            augmented = linear_bridge(problem, patterns)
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

    def term(self, solution: Solution, influence: Array, *, stacked: bool) -> Term | None:
        sample, working, method, augmented = self.sample, self.working, self.plan.method, self._augmented
        # Where gaps leave the law to speak alone, its error matters even when every model is right.
        if not stacked and (augmented is None or augmented.nuisance_bias is None):
            return None
        slope = np.zeros((*solution.beta.shape, *working.law.theta.shape))
        if stacked and self.plan.outcome_learner is None:
            slope += terms.mean_slope(sample.study, solution, working.law, self.means)
        if augmented is not None:
            slope += terms.bias_slope(solution, augmented)
        elif method.bridge is not None:
            slope += terms.bridge_slope(solution, method.bridge, self._problem(sample), by_value=method.takes_basis)
        term = terms.through_law(sample, slope, working, self.likelihood)
        if not stacked or augmented is None:
            return term
        missingness = terms.missingness_term(sample, influence + term.by_row, working, self.likelihood.bare)
        return replace(term, by_row=term.by_row + missingness)

    def notes(self) -> list[Note]:
        if self._augmented is None or not (rare := self._augmented.kept < _RARE).any():
            return []
        text = (
            f"{self.sample.count(rare):,} rows are of a kind that is hardly ever tested: the gaps leave under "
            f"{_RARE:.0%} of what the proxies would say of them, so their outcome rests on a few heavy weights or on "
            "the outcome model. Add a proxy that such rows have, or restrict the population."
        )
        return [Note.warning(OverlapWarning, text)]
