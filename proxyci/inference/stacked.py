"""The sandwich over all estimating equations, written as terms added to the influence values.

Each term is a nuisance's own influence, times the slope of β in that nuisance. Slopes and terms
have β's shape, flattened, on their first axis.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci._arrays import groups, inverse_on_range, one_hot, project
from proxyci._logit import mean_gradient
from proxyci._typing import Array
from proxyci.bridge import BRIDGES
from proxyci.inference.equation import Solution, clipped
from proxyci.inference.nuisances import Nuisances, bridge_problem, class_means, class_shares
from proxyci.inference.options import Options
from proxyci.inference.response import Response
from proxyci.inference.sample import Sample
from proxyci.latent import Law, Likelihood

_STEP = 1e-5
_SLOPE_ROWS = 20_000


def _by_arm(sample: Sample, solution: Solution, values: Array) -> Array:
    """Return loadings times (T, n) values in each arm's own rows: (arms * T * d, n)."""
    arms = one_hot(sample.treatment.arm, len(solution.beta))
    return (arms[:, None, None] * values[:, None] * solution.loadings).reshape(solution.beta.size, -1)


def response_term(sample: Sample, solution: Solution, response: Response) -> Array:
    """Account for the fitted chance of having a bridge. This matters even when every model is right."""
    model, design = response.model, response.design
    slope = -_by_arm(sample, solution, solution.residual * (1 - response.chance)) @ design.matrix().T
    surprise = response.usable - response.chance
    return model.effect(np.stack([-slope, slope], axis=1), design, np.array([-surprise, surprise]))


def treatment_term(sample: Sample, solution: Solution, nuisances: Nuisances, options: Options) -> Array | float:
    """Account for the fitted propensities."""
    model, propensity, treatment = nuisances.treatment_model, nuisances.propensity, sample.treatment
    if model is None or nuisances.omega is None:
        return 0.0
    arms = one_hot(treatment.arm, len(propensity))
    moves = clipped(propensity, options.clip) == propensity
    log_slope = -(arms - propensity) * (arms * moves).sum(axis=0)
    if options.population is not None:
        log_slope += (np.eye(len(arms))[:, [options.population]] - propensity) * moves[options.population]
    terms, x = _by_arm(sample, solution, solution.residual), project(model.whitener, treatment.design)
    slope = np.stack([(terms * level) @ x.T for level in log_slope], axis=1)
    return model.effect(slope, treatment.design, arms - propensity)


def _mean_loadings(sample: Sample, solution: Solution, arm: int) -> Array:
    """Return the slope of β in each row's m, (d, n)."""
    return solution.loadings * (solution.member - (sample.treatment.arm == arm) * solution.inverse_weight)


def outcome_term(sample: Sample, solution: Solution, nuisances: Nuisances) -> Array | float:
    """Account for the fitted regression of an observed outcome."""
    model, design = nuisances.outcome_model, sample.study.outcome
    if model is None or nuisances.omega is None:
        return 0.0
    slopes = [model.gradient(design, _mean_loadings(sample, solution, a), a) for a in range(len(solution.beta))]
    slope = np.swapaxes(slopes, 1, 2).reshape(solution.beta.size, *model.coefficients.shape)
    return model.effect(slope, design, np.nan_to_num(nuisances.omega - model.predict(design)))


def law_term(
    sample: Sample,
    solution: Solution,
    nuisances: Nuisances,
    options: Options,
    law: Law,
    likelihood: Likelihood,
) -> Array:
    """Account for the fitted law, through m and through ω."""
    theta, study = law.theta, sample.study
    slope = np.zeros((*solution.beta.shape, *theta.shape))
    means = class_means(study, law)
    if options.outcome_learner is None:
        for a, mean in enumerate(means):
            x = project(law.whitener, study.outcome, a)
            slope[a, ..., : len(x)] = mean_gradient(x, mean, _mean_loadings(sample, solution, a)).swapaxes(0, 1)
    free = likelihood.free(theta)
    if options.method in BRIDGES:
        shares = class_shares(sample, nuisances.propensity, means)
        slope += _bridge_slope(sample, solution, options, law, likelihood, shares, free)

    cells, place = likelihood.merged()
    information = cells.information(theta)[np.ix_(free.ravel(), free.ravel())]
    # A probability on the boundary has no information and no score: it is held where it is.
    directions = np.zeros((solution.beta.size, theta.size))
    inverse = inverse_on_range(information, 1e-6)[0]
    directions[:, free.ravel()] = slope.reshape(directions.shape)[:, free.ravel()] @ inverse
    return cells.project_scores(theta, directions)[:, place]


def _bridge_slope(
    sample: Sample,
    solution: Solution,
    options: Options,
    law: Law,
    likelihood: Likelihood,
    shares: Array,
    free: Array,
) -> Array:
    """Difference ω by each parameter, on one row of each kind."""
    families, theta, q = likelihood.families, law.theta, len(likelihood.x)
    uses_prior = options.method == "pooled" and len(families) > 3 and not all(f.observed.all() for f in families)
    keys = [sample.treatment.arm, *(() if likelihood.allowed is None else likelihood.allowed)]
    for family in families:
        keys += [family.response if options.method == "majority" else family.codes, *family.context]
    if uses_prior:
        partial = ~np.logical_and.reduce([family.observed for family in families])
        keys += list(likelihood.x * partial)
    rows, kind = groups(keys, likelihood.n)
    loadings = np.array([np.bincount(kind, line * solution.inverse_weight) for line in solution.loadings])
    if len(rows) > 2 * _SLOPE_ROWS:
        # The slope is a mean, so a sample of the kinds, drawn by their weight, is precise enough.
        size = np.abs(loadings).sum(axis=0)
        chance = np.minimum(size * (_SLOPE_ROWS / size.sum()), 1.0)
        drawn = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=0.0))
        rows, loadings = rows[drawn], loadings[:, drawn] / chance[drawn]
    whole = bridge_problem(sample, options, law, likelihood, shares)
    bridge = BRIDGES[options.method](replace(whole, likelihood=likelihood.take(rows), arm=whole.arm[rows]))
    by_arm = (one_hot(whole.arm[rows], len(shares))[:, None] * loadings).transpose(0, 2, 1)
    centre = bridge(theta)
    slope = np.zeros((*solution.beta.shape, *theta.shape))
    for j, column in np.argwhere(free):
        if column >= q or uses_prior:
            moved = theta.copy()
            moved[j, column] += _STEP
            change = bridge(moved) - centre
            slope[..., j, column] = np.where(np.isnan(change), 0.0, change) @ by_arm / _STEP
    return slope
