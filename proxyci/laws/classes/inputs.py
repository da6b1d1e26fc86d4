"""What a bridge needs of a latent class law."""

from __future__ import annotations

import numpy as np

from proxyci.laws.classes import Law, Likelihood
from proxyci.laws.classes.bridges import Basis, Problem
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample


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
    return np.array([law.class_probabilities(study.at(group)) for group in range(len(study.grouping))])
