"""The bootstrap likelihood ratio test of one class fewer."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes import LatentFit, Likelihood
from proxyci.laws.classes.search import default_starts, search
from proxyci.nuisance.missingness import Patterns, fit_patterns, simulate
from proxyci.numerics.parallel import run
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy


def _statistic(study: ClassStudy, likelihood: Likelihood, rng: np.random.Generator) -> tuple[float, Array]:
    """Return twice the gain in log-likelihood from the last class, and the smaller model's parameters."""
    cells, heights = likelihood.merged()[0], []
    for classes in (likelihood.n_classes, likelihood.n_classes - 1):
        model = replace(cells, n_classes=classes)
        theta = search(model, study.anchor, default_starts(classes), rng, rough=True).optima[0].theta
        heights.append(model.posterior(theta)[1])
    return max(2 * (heights[0] - heights[1]), 0.0), theta


def _draw(
    study: ClassStudy, likelihood: Likelihood, patterns: Patterns | None, null: Array, seed: int, number: int
) -> float:
    rng = np.random.default_rng([seed, 4, number])
    drawn = simulate(replace(likelihood, n_classes=len(null)), null, patterns, rng)
    try:
        return _statistic(study, replace(drawn, n_classes=likelihood.n_classes), rng)[0]
    except ProxyCIError:
        return np.nan


def likelihood_ratio_draws(
    study: ClassStudy, fit: LatentFit, n_boot: int, seed: int, n_jobs: int | None, progress: bool | None
) -> tuple[float, Array]:
    """Return the statistic, and its values in data drawn from the fit with one class fewer."""
    likelihood = fit.law.bind(study)
    if likelihood.n_classes < 2:
        raise ProxyCIError("A model with one class has no smaller one to be tested against. Fit two classes.")
    if not study.survey.simple:
        raise ProxyCIError(
            "The bootstrap likelihood ratio test draws independent rows of equal weight, so it is not valid with "
            "weights, groups or strata. Compare BIC instead, which allows for them."
        )
    if likelihood.allowed is not None or not all(family.batched for family in likelihood.families):
        raise ProxyCIError(
            "The bootstrap likelihood ratio test cannot serve support_by=, or a measurement model that is not "
            "saturated in discrete covariates. Compare BIC instead."
        )
    statistic, null = _statistic(study, likelihood, np.random.default_rng(seed))
    task = partial(_draw, study, likelihood, fit_patterns(study, likelihood), null, seed)
    return statistic, np.array(run(task, range(n_boot), n_jobs, progress, "Draws"))
