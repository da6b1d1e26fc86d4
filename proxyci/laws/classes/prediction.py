"""A latent class law's m and ω in some rows, and the (groups, R, d, R, D) slopes of `Loadings`' sums in that law."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from proxyci.core.law import RARE, Loadings, Prediction
from proxyci.core.sandwich import Slope
from proxyci.exceptions import Note, OverlapWarning
from proxyci.laws.classes import Law, Likelihood
from proxyci.laws.classes.bridges import Basis, Bridge, Problem
from proxyci.laws.classes.bridges.augmentation import Augmented, augment
from proxyci.laws.classes.bridges.pooled import pooled_at_nodes
from proxyci.laws.classes.working import FLAT, Working
from proxyci.numerics.arrays import PRECISE_ROWS, Array, groups, one_hot, subsample
from proxyci.numerics.arrow import invert, on_range
from proxyci.numerics.logit import mean_gradient
from proxyci.numerics.sites import forms, gram
from proxyci.study import ClassStudy, EquationStudy, Sample, whitened

_STEP = 1e-5


class Bridged(Prediction):
    """m is the law's own, and ω is the method's bridge, or the user's Ω."""

    def __init__(self, working: Working, sample: Sample[ClassStudy], importance: Array | None) -> None:
        self.working, self.plan, self.sample = working, working.plan, sample
        self.shares = class_shares(sample, importance, self.means)

    @cached_property
    def means(self) -> Array:
        return class_means(self.sample.study, self.working.law)

    def _problem(self, sample: Sample[ClassStudy]) -> Problem:
        working, law = self.working, self.working.law
        likelihood = working.likelihood.bare if sample is working.sample else law.bind(sample.study, sample.weights)
        return bridge_problem(sample, self.plan.bases, law, likelihood, self.shares)

    def _bridge(self, sample: Sample[ClassStudy]) -> tuple[Array | None, Augmented | None]:
        """Return ω in a sample's rows, and how it was augmented in those with gaps."""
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
        patterns = self.working.patterns(sample.study, problem.likelihood)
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
        return self.omega if self.sample is self.working.sample else self._bridge(self.working.sample)[0]

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        study, law, method, augmented = self.sample.study, self.working.law, self.plan.method, self._augmented
        # Where the law stands in for proxies that a row could not have had, its error matters even if it is right.
        if not stacked and (augmented is None or augmented.nuisance_bias is None):
            return
        slope = np.zeros((len(study.grouping), len(law.theta), len(loadings.omega), *law.theta.shape))
        if stacked and loadings.means is not None:
            for group, mean in enumerate(self.means):
                x = whitened(law.whitener, study.outcome.at(group))
                slope[group, ..., : len(x)] = mean_gradient(x, mean, loadings.means(group)).swapaxes(0, 1)
        if augmented is not None:
            slope += _bias_slope(study, loadings.omega, augmented)
        elif method.bridge is not None:
            slope += _bridge_slope(
                loadings.omega, method.bridge, self._problem(self.sample), by_value=method.takes_basis
            )
        yield self.working.block(), slope.reshape(*slope.shape[:3], -1)

    def missingness_term(self, influence: Array) -> Array | float:
        """Take from the (P, n) influence its regression on the scores of the missingness model.

        That is zero if the outcome model is right, so it is shrunk by the share that noise would explain.
        """
        sample, likelihood, weights = self.sample, self.working.likelihood.bare, self.sample.weights
        if self._augmented is None or (patterns := self.working.patterns(sample.study, likelihood)) is None:
            return 0.0
        term, noise = np.zeros(influence.shape), np.zeros(len(influence))
        squares = weights**2 if sample.counts is None else weights**2 / sample.counts
        for rows, scores in patterns.scores(likelihood.digits):
            inverse = invert(gram(scores, weights[rows]), on_range(FLAT))
            term[:, rows] -= (influence[:, rows] * weights[rows]) @ scores.T @ inverse @ scores
            noise += influence[:, rows] ** 2 @ (squares[rows] * forms(inverse, scores)[:, 0, 0])
        return term * max(1 - noise.sum() / ((term**2 @ weights).sum() + 1e-300), 0.0)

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
    group, nobs, gaps = sample.study.grouping.index, sample.study.nobs, not likelihood.complete
    # The working model of a hidden regressor reads the outcome, and so tells much more than the shares do.
    own = isinstance(sample.study, EquationStudy)
    return Problem(likelihood, law.theta, group, shares, names, bases, nobs, sample.counts, gaps=gaps, own_priors=own)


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


def _bias_slope(study: ClassStudy, loadings: Array, augmented: Augmented) -> Array:
    """Return the slope through ω*, without differencing it.

    Its mean in each class stays put when the law and ω* move together, so moving ω* alone changes that mean by
    minus its covariance with the score. ω* itself says how common each class is among the rows.
    """
    nodes, bias = augmented.nodes, augmented.nuisance_bias
    if bias is None:
        return np.zeros(1)
    totals = np.array([nodes.totals(line * augmented.omega) for line in loadings])
    member = one_hot(study.grouping.index[nodes.rows], len(study.grouping))
    return -np.einsum("ag,gijp,dgjp->aidjp", member, bias[..., nodes.layout[0]], totals, optimize=True)


def _bridge_slope(loadings: Array, build: Callable[[Problem], Bridge], whole: Problem, *, by_value: bool) -> Array:
    """Return the slope through ω, by differences on the distinct rows."""
    likelihood, theta = whole.likelihood, whole.theta
    keys = [whole.by_prior().group, *likelihood.supports]
    for family in likelihood.families:
        keys += [family.response if by_value else family.codes, *family.context]
    rows, pattern = groups(keys, likelihood.n)
    loadings = np.array([np.bincount(pattern, line) for line in loadings])
    # The slope is a mean, so a sample of the distinct rows, drawn by their loadings, is precise enough.
    drawn, raised = subsample(np.ones(len(rows)), PRECISE_ROWS, importance=np.abs(loadings).sum(axis=0))
    rows, loadings = rows[drawn], loadings[:, drawn] * raised
    counts = np.bincount(pattern, whole.counts)[drawn] * raised
    bridge = build(replace(whole, likelihood=likelihood.take(rows), group=whole.group[rows], counts=counts))
    by_group = (one_hot(whole.group[rows], len(whole.shares))[:, None] * loadings).transpose(0, 2, 1)
    centre = bridge(theta)
    slope = np.zeros((len(by_group), len(theta), len(loadings), *theta.shape))
    for j, column in np.argwhere(likelihood.free(theta)):
        if column >= len(likelihood.x):
            moved = theta.copy()
            moved[j, column] += _STEP
            slope[..., j, column] = (bridge(moved) - centre) @ by_group / _STEP
    return slope
