"""The latent class law's block of the sandwich, and the (groups, R, d, R, D) slopes of `Loadings`' sums in it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxyci.core.sandwich import Block
from proxyci.laws.classes import Law, Likelihood
from proxyci.laws.classes.bridges import Bridge, Problem
from proxyci.laws.classes.bridges.augmentation import Augmented
from proxyci.laws.classes.orthogonal.projected import Projection
from proxyci.laws.classes.working import Working
from proxyci.numerics.arrays import PRECISE_ROWS, groups, one_hot, subsample
from proxyci.numerics.arrow import Matrix, invert, on_range, plus_diagonal, restrict
from proxyci.numerics.logit import mean_gradient
from proxyci.numerics.sites import forms, gram
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample, whitened

_STEP = 1e-5
_FLAT = 1e-6
_LEAST_INFORMATION = 0.1
"""A logit with a standard error of three already spans its risk's whole range, and with more would only seem to."""


def mean_slope(study: ClassStudy, loadings: Callable[[int], Array], law: Law, means: Array) -> Array:
    """Return the slope through m."""
    slopes = []
    for group, mean in enumerate(means):
        x = whitened(law.whitener, study.outcome.at(group))
        slopes.append(mean_gradient(x, mean, loadings(group)).swapaxes(0, 1))
    return np.pad(np.array(slopes), [(0, 0)] * 4 + [(0, law.theta.shape[1] - len(x))])


def missingness_term(sample: Sample[ClassStudy], influence: Array, working: Working, likelihood: Likelihood) -> Array:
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


def bias_slope(study: ClassStudy, loadings: Array, augmented: Augmented) -> Array:
    """Return the slope through ω*, without differencing it.

    Its mean in each class stays put when the law and ω* move together, so moving ω* alone changes that mean by
    minus its covariance with the score. ω* itself says how common each class is among the rows.
    """
    nodes = augmented.nodes
    if augmented.nuisance_bias is None:
        return np.zeros(1)
    totals = np.array([nodes.totals(line * augmented.omega) for line in loadings])
    member = one_hot(study.grouping.index[nodes.rows], len(study.grouping))
    return -np.einsum(
        "ag,gijp,dgjp->aidjp", member, augmented.nuisance_bias[..., nodes.layout[0]], totals, optimize=True
    )


def _pseudoinverse(matrix: Array, _: Array) -> Array:
    if not matrix.size:
        return matrix
    left, sizes, right = np.linalg.svd(matrix)
    return ((left / np.where(sizes > _FLAT, sizes, np.inf)[..., None, :]) @ right).swapaxes(-1, -2)


def _floored(information: Matrix, likelihood: Likelihood, theta: Array) -> Matrix:
    """Raise the information on the outcome model's coefficients. That of a small site can be all but zero by chance."""
    of_outcome = np.tile(np.arange(theta.shape[1]) < len(likelihood.x), len(theta))
    return plus_diagonal(information, of_outcome * np.maximum(_LEAST_INFORMATION - information.diagonal(), 0.0))


@dataclass(frozen=True, eq=False)
class ClassBlock(Block):
    """The likelihood's score equations at ``theta``, or with a ``projection`` the projected ones."""

    likelihood: Likelihood
    theta: Array
    projection: Projection | None = None

    @cached_property
    def _cells(self) -> tuple[Likelihood, Array | slice]:
        return self.likelihood.merged()

    def solve(self, slope: Array) -> Array:
        theta, projection, directions = self.theta, self.projection, np.zeros(slope.shape)
        information = self._cells[0].information(theta) if projection is None else projection.slopes(theta)
        # A probability on the boundary has no information and no score: it is held where it is.
        free = self.likelihood.free(theta).ravel()
        information = restrict(_floored(information, self.likelihood, theta), free)
        inverse = invert(information, on_range(_FLAT) if projection is None else _pseudoinverse)
        directions[:, free] = slope[:, free] @ inverse
        return directions

    def scores(self, directions: Array) -> Array:
        cells, place = self._cells
        scores = cells.project_scores(self.theta, directions)[:, place]
        if self.projection is None:
            return scores
        return scores - self.projection.bias_by_row(self.theta, directions.reshape(-1, *self.theta.shape))

    def external(self) -> Array:
        return self.likelihood.external_noise(self.theta)


def law_block(sample: Sample[ClassStudy], working: Working, likelihood: Likelihood) -> ClassBlock:
    """Return the equations that the working law solves, given the likelihood that it was fitted by."""
    theta = working.law.theta
    return ClassBlock(likelihood, theta, working.projection(sample, likelihood, theta) if working.projected else None)


def bridge_slope(loadings: Array, build: Callable[[Problem], Bridge], whole: Problem, *, by_value: bool) -> Array:
    """Return the slope through ω, by differences on the distinct rows."""
    likelihood, theta = whole.likelihood, whole.theta
    keys = [whole.group, *likelihood.supports]
    for family in likelihood.families:
        keys += [family.response if by_value else family.codes, *family.context]
    rows, pattern = groups(keys, likelihood.n)
    loadings = np.array([np.bincount(pattern, line) for line in loadings])
    # The slope is a mean, so a sample of the distinct rows, drawn by their loadings, is precise enough.
    drawn, raised = subsample(np.ones(len(rows)), PRECISE_ROWS, importance=np.abs(loadings).sum(axis=0))
    rows, loadings, counts = (
        rows[drawn],
        loadings[:, drawn] * raised,
        np.bincount(pattern, whole.counts)[drawn] * raised,
    )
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
