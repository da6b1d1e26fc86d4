"""The fitted law in readable terms, with sandwich standard errors."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from proxyci.core.bias_reduction import Adjustment, WorkingModel, is_adjusted, joined, reduce_bias
from proxyci.core.variance import centred_covariance, covariance
from proxyci.core.wald import standard_errors
from proxyci.laws.classes import LatentFit, Likelihood
from proxyci.laws.classes.boundary import rogan_gladen, ruled_out, stated_tests
from proxyci.laws.classes.random_effect.mixture import loading
from proxyci.numerics.arrays import chunks, effective_size, members, normalise, one_hot
from proxyci.numerics.arrow import dense, flat_directions, invert, on_range, restrict, summed
from proxyci.numerics.logit import mean_gradient
from proxyci.numerics.sites import Lines, gram
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

BOUNDARY = 1e-6
_NO_LOADING = 0.01
_ROWS = 5000
_STEP = 1e-5
_FLAT, _LOOSE = 1e-6, 1e-2


@dataclass(frozen=True)
class ProxyTable:
    """One proxy's law. The arrays are (settings, R, rows).

    Attributes
    ----------
    settings : tuple of str
        The arms, if the law depends on the treatment, or else one empty label.
    rows : tuple of str
        The levels, or the names of the parameters if the law is ``continuous``.
    averaged : bool
        Whether the law varies within a setting, so that these are its means over the rows.
    sizes : (settings, R) array or None
        The effective number of each class's members that have the proxy.
    adjustment : Adjustment or None
        None if the intervals need none.
    """

    settings: tuple[str, ...]
    rows: tuple[str, ...]
    continuous: bool
    averaged: bool
    estimate: Array
    se: Array
    sizes: Array | None = None
    adjustment: Adjustment | None = None


@dataclass(frozen=True)
class LawTables:
    """A standard error is NaN on the boundary, and where the data do not determine the quantity.

    Attributes
    ----------
    coefficient_covariance : ((R - 1) * q, (R - 1) * q) array
    entropy : float
        One less the mean entropy of the class probabilities, as a share of its greatest value.
    loadings : (2, R) array or None
        The random effect's loading in each class, and its standard error.
    size : float or None
        The effective number of rows.
    coefficient_adjustment, share_adjustment, loading_adjustment : Adjustment or None
        None if the intervals need none.
    """

    coefficient_covariance: Array
    share_se: Array
    proxies: tuple[ProxyTable, ...]
    entropy: float
    loadings: Array | None = None
    size: float | None = None
    coefficient_adjustment: Adjustment | None = None
    share_adjustment: Adjustment | None = None
    loading_adjustment: Adjustment | None = None


def _score_products(likelihood: Likelihood, theta: Array) -> Array:
    """Return the covariance of independent rows' total score for the free parameters."""
    pieces = (likelihood.take(rows) for rows in chunks(likelihood.n, 4096))
    total = summed(gram(piece.scores(piece.expect(theta)) * piece.weights) for piece in pieces)
    return dense(restrict(total, likelihood.free(theta).ravel()))


class _Delta:
    """The delta method for functions of the law's parameters."""

    def __init__(self, fit: LatentFit, likelihood: Likelihood, study: ClassStudy) -> None:
        self.study, self.likelihood, weights = study, likelihood, likelihood.weights
        self.theta, self.free = fit.law.theta, likelihood.free(fit.law.theta)
        information = restrict(likelihood.merged()[0].information(self.theta), self.free.ravel())
        inverse, self.flat = invert(information, on_range(_FLAT)), flat_directions(information, _FLAT)
        noise = likelihood.stated_noise(self.theta)[self.free.ravel()]
        self.scores: Lines | None = None
        if study.survey.independent:
            spread, self.centre = _score_products(likelihood, self.theta), np.zeros(len(noise))
        else:
            self.scores = likelihood.all_scores(self.theta)
            spread = centred_covariance(self.scores, study.survey, finite=True) * weights.sum() ** 2
            self.centre = self.scores @ weights / weights.sum()
        self.inverse, self.noise, self.covariance = inverse, noise, inverse @ (spread + noise @ noise.T) @ inverse
        if fit.procedure != "joint":
            self.covariance *= np.nan

    def influence(self, directions: Array, rows: Array | slice) -> Array:
        """Return how a unit of some rows' weight moves the quantities whose Jacobian times ``inverse`` is given."""
        if self.scores is not None:
            return directions @ self.scores[:, rows] - (directions @ self.centre)[:, None]
        matrix = np.zeros((len(directions), self.theta.size))
        matrix[:, self.free.ravel()] = directions
        return self.likelihood.take(rows).project_scores(self.theta, matrix)

    def outside(self, directions: Array) -> Array:
        """Return the variances that other studies' counts give to such quantities."""
        return ((directions @ self.noise) ** 2).sum(axis=1)

    def reduced(self, jacobian: Array, variance: Array, model: WorkingModel) -> tuple[Array, Adjustment]:
        """Do as `reduce_bias` does."""
        directions = jacobian @ self.inverse
        return reduce_bias(self.study, model, partial(self.influence, directions), variance, self.outside(directions))

    def jacobian(self, function: Callable[[Array], Array], columns: range) -> Array:
        """Take differences in some columns of the parameters."""
        centre = function(self.theta).ravel()
        slopes = np.zeros((len(centre), self.free.sum()))
        for i, (j, column) in enumerate(np.argwhere(self.free).tolist()):
            if column in columns:
                moved = self.theta.copy()
                moved[j, column] += _STEP
                slopes[:, i] = (function(moved).ravel() - centre) / _STEP
        return slopes

    def placed(self, slopes: Array) -> Array:
        """Make a Jacobian of (..., R, q) slopes in the outcome model's coefficients."""
        slopes, (j, column) = slopes.reshape(-1, *slopes.shape[-2:]), np.nonzero(self.free)
        return np.where(column < slopes.shape[2], slopes[:, j, np.minimum(column, slopes.shape[2] - 1)], 0.0)

    def undetermined(self, jacobian: Array) -> Array:
        loose = np.linalg.norm(jacobian @ self.flat, axis=1)
        return loose > _LOOSE * np.linalg.norm(jacobian, axis=1)

    def se(self, jacobian: Array) -> Array:
        return np.where(self.undetermined(jacobian), np.nan, standard_errors(jacobian, self.covariance))


def _proxy_law(likelihood: Likelihood, k: int, settings: Array, theta: Array) -> Array:
    """Average proxy k's law over the members of each class, within each of the (settings, n) masks."""
    total, mass = np.zeros(1), np.zeros(1)
    for rows in chunks(likelihood.n):
        piece = likelihood.take(rows) if likelihood.n > 2 * _ROWS else likelihood
        family, own = piece.split(theta)[k]
        values = family.described(own)
        if not family.context:
            return np.repeat(values[None, ..., 0], len(settings), axis=0)
        weights = settings[:, None, rows] * normalise(piece.logits(theta))[0] * piece.weights
        total, mass = (
            total + np.einsum("sjn,jln->sjl", weights, values),
            mass + weights.sum(axis=2)[..., None],
        )
    return total / np.where(mass > 0, mass, np.nan)


def _membership_slopes(likelihood: Likelihood, k: int, settings: Array, theta: Array) -> Array:
    """Return the slopes of `_proxy_law` in the outcome model, which sets who is averaged over: (..., R, q)."""
    (family, own), prior = likelihood.split(theta)[k], normalise(likelihood.logits(theta))[0]
    values, means = family.described(own), _proxy_law(likelihood, k, settings, theta)
    slopes = np.zeros((*means.shape, len(theta), len(likelihood.x)))
    for s, j in np.ndindex(means.shape[:2]):
        weights = settings[s] * likelihood.weights
        gaps = (values[j] - means[s, j, :, None]) * weights / (weights @ prior[j])
        slopes[s, j] = mean_gradient(likelihood.x, prior, gaps)[:, j]
    return slopes


def _coefficient_covariance(delta: _Delta, white: Array) -> Array:
    """Return that of the logits' coefficients, on the design's own scale."""
    from scipy.sparse import block_diag, csr_array

    own = np.nonzero(delta.free)[1] < len(white)
    if not own.any():
        return np.empty((0, 0))
    # With many sites the whitener is nearly all zeros.
    jacobian = block_diag([csr_array(white.T)] * (len(delta.theta) - 1), format="csr")
    loose = np.linalg.norm(jacobian @ delta.flat[own], axis=1)
    loose = loose > _LOOSE * np.tile(np.linalg.norm(white, axis=0), len(delta.theta) - 1)
    total = jacobian @ (jacobian @ delta.covariance[np.ix_(own, own)]).T
    total[loose] = total[:, loose] = np.nan
    return total


def _coefficients(delta: _Delta, white: Array, prior: Array) -> tuple[Array, Adjustment | None]:
    """Return the covariance of the logits' coefficients as it is reported, and their intervals' adjustment."""
    total, parts = _coefficient_covariance(delta, white), []
    if not len(total) or not is_adjusted(delta.study):
        return total, None
    j, column = np.nonzero(delta.free)
    for own, variance in enumerate(total.diagonal().reshape(-1, len(white)), 1):
        jacobian = np.zeros((len(white), len(j)))
        jacobian[:, (j == own) & (column < len(white))] = white.T
        model = WorkingModel.regression(delta.study.outcome, prior[own] * (1 - prior[own]))
        parts.append(delta.reduced(jacobian, variance, model))
    factor, adjustment = joined(parts)
    return total * factor * factor[:, None], adjustment


def _in_classes(delta: _Delta, jacobian: Array, se: Array, cells: Iterable[Array]) -> tuple[Array, Adjustment | None]:
    """Correct the standard errors of means. The last axis has those of one cell, whose rows' memberships are given."""
    if not is_adjusted(delta.study):
        return se, None
    variances = se.reshape(-1, se.shape[-1]) ** 2
    lines = jacobian.reshape(*variances.shape, jacobian.shape[1])
    factor, adjustment = joined(list(map(delta.reduced, lines, variances, map(WorkingModel.mean, cells))), se.shape)
    return se * factor, adjustment


def _loadings(delta: _Delta, posterior: Array) -> tuple[Array, Adjustment | None]:
    b = loading(delta.theta[:, -1])
    jacobian = delta.jacobian(lambda theta: loading(theta[:, -1]), range(delta.theta.shape[1])[-1:])
    se, adjustment = _in_classes(delta, jacobian, delta.se(jacobian)[:, None], posterior)
    return np.array([b, np.where(b < _NO_LOADING, np.nan, se[:, 0])]), adjustment


def _share_errors(delta: _Delta, slopes: Array, prior: Array) -> tuple[Array, Adjustment | None]:
    """Return the shares' standard errors, in which the law's error and that of the covariates' sample go together."""
    study, likelihood, weights = delta.study, delta.likelihood, delta.likelihood.weights
    direct, known = prior - (prior @ weights / weights.sum())[:, None], np.isfinite(delta.se(slopes))
    if (tests := stated_tests(study)) and len(rows := np.flatnonzero(ruled_out(study, prior, weights).any(axis=0))):
        # The likelihood is flat there, but the share is as uncertain as Rogan and Gladen's estimate of it.
        indicator = partial(rogan_gladen, likelihood.take(rows), tests)
        if (seen := np.isfinite(values := indicator(delta.theta))).any():
            own, mass, signs = weights[rows[seen]], weights[rows].sum(), np.array([[-1.0], [1.0]])
            direct[:, rows[seen]] += signs * (values[seen] - values[seen] @ own / own.sum()) * mass / own.sum()
            columns, part = range(len(likelihood.x), delta.theta.shape[1]), own / own.sum() * mass / weights.sum()
            slopes = slopes + signs * delta.jacobian(lambda theta: np.array(indicator(theta)[seen] @ part), columns)
            known[:] = np.isfinite(delta.covariance).all()
    directions = slopes @ delta.inverse
    influence, outside = direct + weights.sum() * delta.influence(directions, slice(None)), delta.outside(directions)
    variance = np.where(known, covariance(influence, study.survey, finite=True).diagonal() + outside, np.nan)
    if not is_adjusted(study):
        return np.sqrt(variance), None
    model = WorkingModel.mean(np.ones(study.n))
    factor, adjustment = reduce_bias(study, model, lambda rows: influence[:, rows] / weights.sum(), variance, outside)
    return factor * np.sqrt(variance), adjustment


def law_tables(study: ClassStudy, fit: LatentFit, by: tuple[tuple[str, ...], Array] | None = None) -> LawTables:
    """Compute the tables, perhaps ``by`` some labels and each row's group. Slopes come from an even sample of rows."""
    law, theta, treatment = fit.law, fit.law.theta, study.treatment
    likelihood = law.bind_all(study, study.survey.weights)
    delta = _Delta(fit, likelihood, study)
    most = _ROWS if likelihood.places is None else max(_ROWS, 25 * len(likelihood.x))
    some = slice(None, None, max(1, study.n // most))
    few = likelihood.take(some)
    among = (
        some
        if by is None
        else np.concatenate([own[:: max(1, len(own) // most)] for own in members(by[1] + 1, len(by[0]) + 1)])
    )
    grouped = few if by is None else likelihood.take(among)

    tables, posterior, size = [], likelihood.posterior(theta)[0], effective_size(likelihood.weights)
    mass = likelihood.weights * size / likelihood.weights.sum()
    for k, (proxy, family, block) in enumerate(
        zip(study.proxies, likelihood.families, likelihood.blocks, strict=False)
    ):
        labels: tuple[str, ...] = ("",)
        settings, design = np.ones((1, study.n)), proxy.measurement
        if by is not None:
            labels, settings = by[0], 1.0 * (by[1] == np.arange(len(by[0]))[:, None])
        elif treatment is not None and design is not None and design.by_arm:
            labels = tuple(f"{treatment.name} = {level}" for level in treatment.levels)
            settings = one_hot(treatment.arm, len(labels))
        values = _proxy_law(likelihood, k, settings, theta)
        slopes = delta.jacobian(partial(_proxy_law, grouped, k, settings[:, among]), range(block.start, block.stop))
        if family.context:
            slopes += delta.placed(_membership_slopes(grouped, k, settings[:, among], theta))
        se = delta.se(slopes).reshape(values.shape)
        if not proxy.family.continuous:
            se[np.minimum(values, 1 - values) < BOUNDARY] = np.nan
        averaged = design is not None and len(design.names) > len(labels)
        bearing = np.broadcast_to((settings if family.context else 1.0) * proxy.parts[0].observed, settings.shape)
        se, adjustment = _in_classes(delta, slopes, se, (own * member for own in bearing for member in posterior))
        sizes, continuous = (bearing * mass) @ posterior.T, proxy.family.continuous
        tables.append(ProxyTable(labels, family.row_names, continuous, averaged, values, se, sizes, adjustment))

    few = few if likelihood.places is None else likelihood
    slopes = delta.placed(mean_gradient(few.x, normalise(few.logits(theta))[0], few.weights[None] / few.weights.sum()))
    disorder = -(posterior * np.log(np.maximum(posterior, 1e-300))).sum(axis=0) @ likelihood.weights
    entropy = 1 - disorder / likelihood.weights.sum() / np.log(len(theta)) if len(theta) > 1 else np.nan
    prior = law.class_probabilities(study)
    share_se, of_shares = _share_errors(delta, slopes, prior)
    spread, of_coefficients = _coefficients(delta, law.whitener, prior)
    loadings, of_loadings = _loadings(delta, posterior) if law.signs else (None, None)
    adjustments = of_coefficients, of_shares, of_loadings
    return LawTables(spread, share_se, tuple(tables), float(entropy), loadings, size, *adjustments)
