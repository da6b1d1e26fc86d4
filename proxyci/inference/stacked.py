"""The sandwich over all estimating equations, written as terms added to the influence values.

Each term is a nuisance's own influence, times the slope of β in that nuisance. Slopes and terms
have β's shape, flattened, on their first axis.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.bridge import BRIDGES
from proxyci.bridge.gaps import Mended
from proxyci.inference.equation import Solution, clipped
from proxyci.inference.nuisances import Nuisances, bridge_problem, class_means, class_shares
from proxyci.inference.options import Options
from proxyci.inference.response import Response
from proxyci.inference.sample import Sample
from proxyci.inference.working import Working
from proxyci.latent import Law, Likelihood
from proxyci.latent.local.projected import Projection
from proxyci.numerics.arrays import effective_size, groups, inverse_on_range, one_hot
from proxyci.numerics.logit import mean_gradient
from proxyci.numerics.types import Array
from proxyci.study import project

_STEP = 1e-5
_FLAT = 1e-6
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
    working: Working,
    likelihood: Likelihood,
) -> Array:
    """Account for the fitted law, through m and through ω."""
    law, study = working.law, sample.study
    theta = law.theta
    slope = np.zeros((*solution.beta.shape, *theta.shape))
    means = class_means(study, law)
    if options.outcome_learner is None:
        for a, mean in enumerate(means):
            x = project(law.whitener, study.outcome, a)
            slope[a, ..., : len(x)] = mean_gradient(x, mean, _mean_loadings(sample, solution, a)).swapaxes(0, 1)
    if nuisances.mended is not None:
        slope += _leak_slope(sample, solution, nuisances.mended)
    elif options.method in BRIDGES:
        shares = class_shares(sample, nuisances.propensity, means)
        slope += _bridge_slope(sample, solution, options, law, likelihood, shares, likelihood.free(theta))
    return _through_law(sample, slope, working, likelihood)


def chances_term(sample: Sample, influence: Array, working: Working, likelihood: Likelihood) -> Array:
    """Account for the fitted chances of gaps, which take from the (P, n) influence its regression on their scores.

    That is zero if the outcome model is right, so it is shrunk by the share that noise would explain.
    """
    patterns, weights = working.patterns(sample, likelihood), sample.weights
    term, noise = np.zeros(influence.shape), np.zeros(len(influence))
    squares = weights**2 if sample.counts is None else weights**2 / sample.counts
    for rows, scores in () if patterns is None else patterns.scores(likelihood.digits):
        dual = inverse_on_range((scores * weights[rows]) @ scores.T, _FLAT)[0] @ scores
        term[:, rows] -= (influence[:, rows] * weights[rows]) @ scores.T @ dual
        noise += influence[:, rows] ** 2 @ (squares[rows] * (scores * dual).sum(axis=0))
    return term * max(1 - noise.sum() / ((term**2 @ weights).sum() + 1e-300), 0.0)


def leak_term(
    sample: Sample, solution: Solution, nuisances: Nuisances, working: Working, likelihood: Likelihood
) -> Array | float:
    """Account for the fitted law where gaps leave it to speak alone. This matters even when every model is right."""
    if nuisances.mended is None or nuisances.mended.leak is None:
        return 0.0
    return _through_law(sample, _leak_slope(sample, solution, nuisances.mended), working, likelihood)


def _leak_slope(sample: Sample, solution: Solution, mended: Mended) -> Array:
    """Return the slope of β in the law through ω*, without differencing it.

    Its mean in each class stays put when the law and ω* move together, so moving ω* alone changes that mean by
    minus its covariance with the score. ω* itself says how common each class is among the rows.
    """
    nodes, loadings = mended.nodes, solution.loadings * solution.inverse_weight
    if mended.leak is None:
        return np.zeros(1)
    totals = np.array([nodes.totals(line * mended.omega) for line in loadings])
    arms = one_hot(sample.treatment.arm[nodes.rows], len(solution.beta))
    return -np.einsum("ag,gijp,dgjp->aidjp", arms, mended.leak[..., nodes.layout[0]], totals, optimize=True)


def _through_law(sample: Sample, slope: Array, working: Working, likelihood: Likelihood) -> Array:
    """Return how a unit of each row's weight moves β, given its (..., R, D) slope in the law."""
    theta = working.law.theta
    slope, free = slope.reshape(-1, theta.size), likelihood.free(theta).ravel()
    cells, place = likelihood.merged()
    directions = np.zeros(slope.shape)
    if not working.projected:
        information = cells.information(theta)
        # A probability on the boundary has no information and no score: it is held where it is.
        directions[:, free] = slope[:, free] @ inverse_on_range(information[np.ix_(free, free)], _FLAT)[0]
        return cells.project_scores(theta, directions)[:, place]

    size = effective_size(sample.weights, sample.counts)
    projection = Projection(likelihood, theta, sample.treatment.arm, working.patterns(sample, likelihood), size)
    left, sizes, right = np.linalg.svd(projection.slopes(theta)[np.ix_(free, free)])
    directions[:, free] = slope[:, free] @ (right.T / np.where(sizes > _FLAT, sizes, np.inf)) @ left.T
    leaks = projection.leaks(theta, directions.reshape(-1, *theta.shape))
    return cells.project_scores(theta, directions)[:, place] - leaks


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
    keys = [sample.treatment.arm, *(() if likelihood.allowed is None else likelihood.allowed)]
    for family in families:
        keys += [family.response if options.method == "majority" else family.codes, *family.context]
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
        if column >= q:
            moved = theta.copy()
            moved[j, column] += _STEP
            slope[..., j, column] = (bridge(moved) - centre) @ by_arm / _STEP
    return slope
