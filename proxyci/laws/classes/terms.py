"""The latent class law's terms in the sandwich. A slope has β's shape, and then the law's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from proxyci.core.law import Term
from proxyci.estimands.arm_means.solution import Solution
from proxyci.laws.classes import Law, Likelihood
from proxyci.laws.classes.bridges import Bridge, Problem
from proxyci.laws.classes.bridges.augmentation import Augmented
from proxyci.laws.classes.orthogonal.projected import Projection
from proxyci.laws.classes.working import Working
from proxyci.numerics.arrays import groups, one_hot
from proxyci.numerics.arrow import Matrix, invert, on_range, plus_diagonal, restrict
from proxyci.numerics.logit import mean_gradient
from proxyci.numerics.sites import forms, gram
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample, whitened

_STEP = 1e-5
_FLAT = 1e-6
_SLOPE_ROWS = 20_000
_LEAST_INFORMATION = 0.1
"""A logit with a standard error of three already spans its risk's whole range, and with more would only seem to."""


def mean_slope(study: HiddenStudy, solution: Solution, law: Law, means: Array) -> Array:
    """Return the slope of β in the law through m."""
    slope = np.zeros((*solution.beta.shape, *law.theta.shape))
    for a, mean in enumerate(means):
        x = whitened(law.whitener, study.outcome, a)
        slope[a, ..., : len(x)] = mean_gradient(x, mean, solution.mean_slope(a)).swapaxes(0, 1)
    return slope


def missingness_term(sample: Sample[HiddenStudy], influence: Array, working: Working, likelihood: Likelihood) -> Array:
    """Account for the fitted chances of gaps, which take from the (P, n) influence its regression on their scores.

    That is zero if the outcome model is right, so it is shrunk by the share that noise would explain.
    """
    patterns, weights = working.patterns(sample, likelihood), sample.weights
    term, noise = np.zeros(influence.shape), np.zeros(len(influence))
    squares = weights**2 if sample.counts is None else weights**2 / sample.counts
    for rows, scores in () if patterns is None else patterns.scores(likelihood.digits):
        inverse = invert(gram(scores, weights[rows]), on_range(_FLAT))
        term[:, rows] -= (influence[:, rows] * weights[rows]) @ scores.T @ inverse @ scores
        noise += influence[:, rows] ** 2 @ (squares[rows] * forms(inverse, scores)[:, 0, 0])
    return term * max(1 - noise.sum() / ((term**2 @ weights).sum() + 1e-300), 0.0)


def bias_slope(solution: Solution, augmented: Augmented) -> Array:
    """Return the slope of β in the law through ω*, without differencing it.

    Its mean in each class stays put when the law and ω* move together, so moving ω* alone changes that mean by
    minus its covariance with the score. ω* itself says how common each class is among the rows.
    """
    nodes, loadings = augmented.nodes, solution.omega_slope
    if augmented.nuisance_bias is None:
        return np.zeros(1)
    totals = np.array([nodes.totals(line * augmented.omega) for line in loadings])
    arms = one_hot(solution.arm[nodes.rows], len(solution.beta))
    return -np.einsum("ag,gijp,dgjp->aidjp", arms, augmented.nuisance_bias[..., nodes.layout[0]], totals, optimize=True)


def _pseudoinverse(matrix: Array, _: Array) -> Array:
    if not matrix.size:
        return matrix
    left, sizes, right = np.linalg.svd(matrix)
    return ((left / np.where(sizes > _FLAT, sizes, np.inf)[..., None, :]) @ right).swapaxes(-1, -2)


def _floored(information: Matrix, likelihood: Likelihood, theta: Array) -> Matrix:
    """Raise the information on the outcome model's coefficients. That of a small site can be all but zero by chance."""
    of_outcome = np.tile(np.arange(theta.shape[1]) < len(likelihood.x), len(theta))
    return plus_diagonal(information, of_outcome * np.maximum(_LEAST_INFORMATION - information.diagonal(), 0.0))


def through_law(sample: Sample[HiddenStudy], slope: Array, working: Working, likelihood: Likelihood) -> Term:
    """Return the law's term, given the (..., R, D) slope of β in it and the likelihood that it was fitted by."""
    theta = working.law.theta
    slope, free = slope.reshape(-1, theta.size), likelihood.free(theta).ravel()
    cells, place = likelihood.merged()
    directions = np.zeros(slope.shape)
    if not working.projected:
        information = _floored(cells.information(theta), likelihood, theta)
        # A probability on the boundary has no information and no score: it is held where it is.
        directions[:, free] = slope[:, free] @ invert(restrict(information, free), on_range(_FLAT))
        by_row = cells.project_scores(theta, directions)[:, place]
    else:
        patterns = working.patterns(sample, likelihood)
        projection = Projection(likelihood, theta, sample.treatment.arm, patterns, sample.size)
        slopes = _floored(projection.slopes(theta), likelihood, theta)
        directions[:, free] = slope[:, free] @ invert(restrict(slopes, free), _pseudoinverse)
        bias_by_row = projection.bias_by_row(theta, directions.reshape(-1, *theta.shape))
        by_row = cells.project_scores(theta, directions)[:, place] - bias_by_row
    outside = directions @ likelihood.stated_noise(theta)
    return Term(sample.weights.sum() * by_row, outside @ outside.T)


def bridge_slope(solution: Solution, build: Callable[[Problem], Bridge], whole: Problem, *, by_value: bool) -> Array:
    """Return the slope of β in the law through ω, by differences on one row of each kind."""
    likelihood, theta = whole.likelihood, whole.theta
    keys = [whole.arm, *(() if likelihood.allowed is None else likelihood.allowed)]
    for family in likelihood.families:
        keys += [family.response if by_value else family.codes, *family.context]
    rows, kind = groups(keys, likelihood.n)
    loadings = np.array([np.bincount(kind, line) for line in solution.omega_slope])
    if len(rows) > 2 * _SLOPE_ROWS:
        # The slope is a mean, so a sample of the kinds, drawn by their weight, is precise enough.
        size = np.abs(loadings).sum(axis=0)
        chance = np.minimum(size * (_SLOPE_ROWS / size.sum()), 1.0)
        drawn = np.flatnonzero(np.diff(np.floor(np.cumsum(chance)), prepend=0.0))
        rows, loadings = rows[drawn], loadings[:, drawn] / chance[drawn]
    bridge = build(replace(whole, likelihood=likelihood.take(rows), arm=whole.arm[rows]))
    by_arm = (one_hot(whole.arm[rows], len(solution.beta))[:, None] * loadings).transpose(0, 2, 1)
    centre = bridge(theta)
    slope = np.zeros((*solution.beta.shape, *theta.shape))
    for j, column in np.argwhere(likelihood.free(theta)):
        if column >= len(likelihood.x):
            moved = theta.copy()
            moved[j, column] += _STEP
            slope[..., j, column] = (bridge(moved) - centre) @ by_arm / _STEP
    return slope
