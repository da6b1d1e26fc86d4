"""What a bridge needs of a latent class law."""

from __future__ import annotations

import numpy as np

from proxyci.laws.classes import Law, Likelihood
from proxyci.laws.classes.bridges import Basis, Problem
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample


def bridge_problem(
    sample: Sample[HiddenStudy], bases: tuple[Basis, ...], law: Law, likelihood: Likelihood, shares: Array
) -> Problem:
    """Gather what a bridge needs for a sample's rows."""
    names = tuple(proxy.name for proxy in sample.study.proxies)
    size = sample.study.nobs
    gaps = not likelihood.complete
    return Problem(likelihood, law.theta, sample.treatment.arm, shares, names, bases, size, gaps=gaps)


def class_shares(sample: Sample[HiddenStudy], propensity: Array, means: Array) -> Array:
    """Average each arm's class probabilities with weight 1/π, which is how its rows enter the variance."""
    shares = np.array([m @ (sample.weights / np.maximum(p, 0.01)) for m, p in zip(means, propensity, strict=True)])
    return np.maximum(shares / shares.sum(axis=1, keepdims=True), 1e-3)


def class_means(study: HiddenStudy, law: Law) -> Array:
    """Return P(Y(a) = j | C), (arms, R, n)."""
    return np.array([law.class_probabilities(study, a) for a in range(len(study.treatment.levels))])
