"""A quick estimate from the class probabilities alone, for where the method's own would be too dear."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxyci.estimands.arm_means.equation import ArmNuisances, ArmOptions, ArmSolution, solve
from proxyci.laws.classes import Law
from proxyci.laws.classes.inputs import class_means
from proxyci.numerics.arrays import inverse_on_range, members, normalise
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample


def _solved(study: HiddenStudy, options: ArmOptions, propensity: Array, means: Array, posterior: Array) -> ArmSolution:
    """Solve with the linear bridge, whose slope is here each arm's own, from its rows."""
    sample = Sample.of(study)
    omega = np.empty(posterior.shape)
    for mean, rows in zip(means, members(study.treatment.arm, len(means)), strict=True):
        prior, weights = mean[:, rows], sample.weights[rows] / sample.weights[rows].sum()
        surprise, variance = posterior[:, rows] - prior, np.diag(prior @ weights) - (prior * weights) @ prior.T
        omega[:, rows] = prior + variance @ inverse_on_range((surprise * weights) @ surprise.T, 1e-10)[0] @ surprise
    return solve(sample, ArmNuisances(propensity=propensity, means=means, omega=omega), None, options)


def one_step_estimate(study: HiddenStudy, options: ArmOptions, law: Law, propensity: Array) -> Array:
    """Return β, flattened."""
    posterior = law.bind(study).posterior(law.theta)[0]
    return _solved(study, options, propensity, class_means(study, law), posterior).beta.ravel()


def one_step_estimates(
    study: HiddenStudy, options: ArmOptions, law: Law, propensity: Array, contrast: Array, chosen: Sequence[int]
) -> tuple[Array, Array]:
    """Ignore each chosen proxy in turn, with no refit. Gives the first effect's moves, and how clear each is."""
    likelihood, means = law.bind(study), class_means(study, law)
    densities = [family.log_density(family.state(own))[0] for family, own in likelihood.split(law.theta)]
    total = likelihood.logits(law.theta) + sum(densities)
    base, moves, sizes = _solved(study, options, propensity, means, normalise(total)[0]), [], []
    for k in chosen:
        other = _solved(study, options, propensity, means, normalise(total - densities[k])[0])
        gaps = contrast @ (other.beta - base.beta).ravel()
        spread = (contrast @ (other.influence - base.influence).reshape(base.beta.size, -1)).std(axis=1)
        moves.append(gaps[0])
        sizes.append(np.abs(gaps / np.maximum(spread, 1e-300)).max())
    return np.array(moves), np.array(sizes)
