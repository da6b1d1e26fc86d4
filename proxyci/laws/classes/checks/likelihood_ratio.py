"""The bootstrap likelihood ratio test of one class fewer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes import LatentFit, Likelihood
from proxyci.laws.classes.orthogonal import count_cells, find_nodes, make_points
from proxyci.laws.classes.search import default_starts, search
from proxyci.nuisance.missingness import fit_patterns, simulate
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import run
from proxyci.study import ClassStudy


def _statistic(study: ClassStudy, likelihood: Likelihood, rng: np.random.Generator) -> tuple[float, Array]:
    """Return twice the gain in log-likelihood from the last class, and the smaller model's parameters."""
    cells, heights = likelihood.merged()[0], []
    for classes in (likelihood.n_classes, likelihood.n_classes - 1):
        model = replace(cells, n_classes=classes)
        theta = search(model, study.anchor, default_starts(classes), rng, coarse=True).optima[0].theta
        heights.append(model.posterior(theta)[1])
    return max(2 * (heights[0] - heights[1]), 0.0), theta


def _simulator(study: ClassStudy, smaller: Likelihood, theta: Array) -> Callable[[np.random.Generator], Likelihood]:
    """Return what draws the proxies anew under the smaller model, at the study's covariates."""
    counts = study.survey.counts
    patterns = fit_patterns(study, smaller, counts)
    if counts is None:
        return partial(simulate, smaller, theta, patterns)
    nodes = find_nodes(smaller, theta, study.grouping.index, patterns, smaller.n, smaller.n)
    if len(nodes) * count_cells(smaller, patterns) <= counts.sum():
        points = make_points(nodes, theta, patterns, None)
        totals = np.bincount(nodes.node, counts).astype(np.int64)
        return partial(_draw_table, points.likelihood, totals, points.weigh(theta)[0], smaller.penalty)
    # There are more possible results than observations, so a draw has about a row for each observation.
    rows = np.repeat(np.arange(smaller.n), counts)
    each = smaller.take(rows, np.ones(len(rows)), smaller.penalty)
    return partial(simulate, each, theta, patterns and patterns.take(rows))


def _draw_table(
    cells: Likelihood, totals: Array, probabilities: Array, penalty: float, rng: np.random.Generator
) -> Likelihood:
    """Share the observations at each setting of the covariates among its (settings, results) cells."""
    counts = rng.multinomial(totals, probabilities).ravel()
    filled = np.flatnonzero(counts)
    return cells.take(filled, counts[filled].astype(float), penalty)


def _draw(study: ClassStudy, simulator: Callable[[np.random.Generator], Likelihood], seed: int, number: int) -> float:
    drawn = simulator(rng := np.random.default_rng([seed, 4, number]))
    try:
        return _statistic(study, replace(drawn, n_classes=drawn.n_classes + 1), rng)[0]
    except ProxyCIError:
        return np.nan


def likelihood_ratio_draws(
    study: ClassStudy, fit: LatentFit, n_boot: int, seed: int, n_jobs: int | None, progress: bool | None
) -> tuple[float, Array]:
    """Return the statistic, and its values in data drawn from the fit with one class fewer."""
    likelihood = fit.law.bind(study, study.survey.row_weights(study.n))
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
    task = partial(_draw, study, _simulator(study, replace(likelihood, n_classes=len(null)), null), seed)
    return statistic, np.array(run(task, range(n_boot), n_jobs, progress, "Draws"))
