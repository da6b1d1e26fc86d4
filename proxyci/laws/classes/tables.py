"""A fitted latent class law in readable terms, with its standard errors."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from proxyci.core.bias_reduction import Adjustment, WorkingModel, is_adjusted, joined
from proxyci.core.delta import STEP, jacobian
from proxyci.core.sandwich import Block
from proxyci.core.wald import standard_errors
from proxyci.exceptions import Note
from proxyci.laws.classes import LatentFit, Likelihood
from proxyci.laws.classes.likelihood import Expectation
from proxyci.laws.classes.louis import counted
from proxyci.laws.classes.profile import Profile, Profiler
from proxyci.laws.classes.random_effect.mixture import loading
from proxyci.laws.classes.supervised import rogan_gladen, ruled_out, stated_tests
from proxyci.laws.delta import DeltaMethod, as_counts
from proxyci.numerics.arrays import CHUNK, PILOT_ROWS, Array, Rows, chunks, effective_size, one_hot, subsample
from proxyci.numerics.arrow import Matrix, dense, flat_directions, invert, on_range, restrict, summed
from proxyci.numerics.logit import mean_gradient
from proxyci.numerics.sites import Lines, gram
from proxyci.study import ClassStudy

Groups = tuple[tuple[str, ...], Array]
"""Some labels, and each row's place among them."""
_BOUNDARY = 1e-6
_FEW_ROWS, _FEW_ERRORS = 5, 2
"""A probability is near the boundary within this many rows of its class, or this many standard errors."""
_NO_LOADING = 0.01
_FLAT = 1e-6
"""The information below which the likelihood is flat in a direction."""
_UNDETERMINED = 1e-2
"""The share of a quantity's slope that may lie in such directions."""


@dataclass(frozen=True)
class ProxyTable:
    """One proxy's law. The arrays are (settings, R, rows).

    Attributes
    ----------
    settings : tuple of str
        The groups, if the law depends on the grouping variable, or else one empty label.
    rows : tuple of str
        The levels, or the names of the parameters if the law is ``continuous``.
    averaged : bool
        Whether the law varies within a setting, so that these are its means over the rows.
    sizes : (settings, R) array or None
        The effective number of each class's members that have the proxy.
    adjustment : Adjustment or None
        None if the intervals need none.
    profiles : tuple or None
        For each entry in turn, its `Profile` if it is near the boundary. None until they have been traced.
    """

    settings: tuple[str, ...]
    rows: tuple[str, ...]
    continuous: bool
    averaged: bool
    estimate: Array
    se: Array
    sizes: Array | None = None
    adjustment: Adjustment | None = None
    profiles: tuple[Profile | None, ...] | None = None

    @property
    def is_test(self) -> bool:
        """Whether it is a binary proxy of two classes, and so has a sensitivity and a specificity."""
        return self.estimate.shape[1:] == (2, 2) and not self.continuous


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
        The effective number of observations.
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

    @property
    def notes(self) -> list[Note]:
        """What the profiles that have been traced say of the fit, each thing once."""
        profiles = (profile for table in self.proxies for profile in table.profiles or ())
        return list(dict.fromkeys(profile.note for profile in profiles if profile and profile.note))


def _multiplied_products(likelihood: Likelihood, theta: Array) -> Matrix:
    """Return the weighted sum of the scores' outer products."""
    return gram(likelihood.scores(likelihood.expect(theta)) * np.sqrt(likelihood.weights))


def _counted_products(likelihood: Likelihood, step: Expectation, weights: Array) -> Matrix:
    """Return the same by counting pairs of cells, where every proxy's law is a table.

    A row's score is the posterior mean of vectors that hold the class model's own score, and the proxies' in one class.
    """
    classes, q, patterns = likelihood.n_classes, len(likelihood.x), likelihood.response_patterns
    lines = (step.logit_score[1:, None] * likelihood.x).reshape(-1, likelihood.n)
    places = np.arange(classes * likelihood.width).reshape(classes, -1)
    own = [np.append(places[1:, :q], places[j, q:]) for j in range(classes)]
    total, pairs = np.zeros((places.size,) * 2), list(combinations_with_replacement(range(classes), 2))
    products = counted(lines, (patterns or likelihood).families, step.states, step.posterior, weights, patterns, pairs)
    for j, k, _, _, cross in products:
        total[np.ix_(own[j], own[k])] += cross / 2 if j == k else cross
    return total + total.T


class _FreeParameters(Block):
    """The likelihood's score equations at ``theta``, for the parameters that are not redundant.

    Unlike the law's block in an effect's sandwich, it does not raise the information where there is hardly any. It
    keeps those directions as ``flat``, so that what depends on them is shown without a standard error.
    """

    def __init__(self, likelihood: Likelihood, theta: Array) -> None:
        self.likelihood, self.theta, self.free = likelihood, theta, likelihood.free(theta)
        information = restrict(likelihood.merged()[0].information(theta), self.free.ravel())
        self.inverse, self.flat = invert(information, on_range(_FLAT)), flat_directions(information, _FLAT)

    def solve(self, slope: Array) -> Array:
        return slope @ self.inverse

    def scores(self, directions: Array) -> Array:
        matrix = np.zeros((len(directions), self.theta.size))
        matrix[:, self.free.ravel()] = directions
        return self.likelihood.project_scores(self.theta, matrix)

    def external(self) -> Array:
        return self.likelihood.external_noise(self.theta)[self.free.ravel()]

    def scores_of(self, rows: Rows) -> Lines:
        """Write out some rows' scores."""
        return self.likelihood.take(rows).all_scores(self.theta)

    def products(self, multipliers: Array) -> Array:
        """Return the sum over the rows of their scores' outer products, each times a multiplier."""
        likelihood, theta = self.likelihood, self.theta
        narrow = likelihood.places is None and 2 * len(likelihood.x) <= likelihood.width
        if narrow and likelihood.pieces()[0][1].by_counting:
            parts = (_counted_products(piece, step, multipliers[rows]) for rows, piece, step in likelihood.steps(theta))
        else:
            pieces = (likelihood.take(rows, multipliers[rows]) for rows in chunks(likelihood.n, CHUNK // 4))
            parts = (_multiplied_products(piece, theta) for piece in pieces)
        return dense(restrict(summed(parts), self.free.ravel()))

    def slope(self, function: Callable[[Array], Array], columns: slice) -> Array:
        """Differentiate a function of θ that reads only some of its columns."""
        moving = np.zeros_like(self.free)
        moving[:, columns] = self.free[:, columns]
        slope = np.zeros((function(self.theta).size, self.free.sum()))
        slope[:, moving[self.free]] = jacobian(function, self.theta, STEP, where=moving)
        return slope

    def class_model_slope(self, slopes: Array) -> Array:
        """Place (..., R, q) slopes in the class model's coefficients among all the parameters."""
        slopes, (j, column) = slopes.reshape(-1, *slopes.shape[-2:]), np.nonzero(self.free)
        return np.where(column < slopes.shape[2], slopes[:, j, np.minimum(column, slopes.shape[2] - 1)], 0.0)

    def undetermined(self, slope: Array) -> Array:
        """Mark the functions that the data do not determine."""
        return np.linalg.norm(slope @ self.flat, axis=1) > _UNDETERMINED * np.linalg.norm(slope, axis=1)


def _proxy_law(likelihood: Likelihood, k: int, settings: Array, theta: Array) -> Array:
    """Average proxy k's law over the members of each class, within each of the (settings, n) masks."""
    total, mass = np.zeros(1), np.zeros(1)
    for rows in chunks(likelihood.n):
        piece = likelihood.take(rows) if likelihood.n > 2 * PILOT_ROWS else likelihood
        family, own = piece.split(theta)[k]
        values = family.described(own)
        if not family.context:
            return np.repeat(values[None, ..., 0], len(settings), axis=0)
        weights = settings[:, None, rows] * piece.prior(theta) * piece.weights
        total, mass = total + np.einsum("sjn,jln->sjl", weights, values), mass + weights.sum(axis=2)[..., None]
    return total / np.where(mass > 0, mass, np.nan)


def _membership_slopes(likelihood: Likelihood, k: int, settings: Array, theta: Array) -> Array:
    """Return the slopes of `_proxy_law` in the outcome model, which sets who is averaged over: (..., R, q)."""
    (family, own), prior = likelihood.split(theta)[k], likelihood.prior(theta)
    values, means = family.described(own), _proxy_law(likelihood, k, settings, theta)
    slopes = np.zeros((*means.shape, len(theta), len(likelihood.x)))
    for s, j in np.ndindex(means.shape[:2]):
        weights = settings[s] * likelihood.weights
        gaps = (values[j] - means[s, j, :, None]) * weights / (weights @ prior[j])
        slopes[s, j] = mean_gradient(likelihood.x, prior, gaps)[:, j]
    return slopes


def _in_classes(
    block: _FreeParameters, delta: DeltaMethod, slope: Array, known: Array, cells: Iterable[Array]
) -> tuple[Array, Adjustment | None]:
    """Return the standard errors of means in classes, as they are reported, and their intervals' adjustment.

    ``known`` has their shape, and is false on the boundary. Its last axis has the means of one of ``cells``, which give
    each row's membership.
    """
    errors = np.where(block.undetermined(slope), np.nan, standard_errors(slope, delta.covariance))
    se = np.where(known, errors.reshape(known.shape), np.nan)
    if not is_adjusted(delta.study):
        return se, None
    variances = se.reshape(-1, se.shape[-1]) ** 2
    slopes, models = slope.reshape(*variances.shape, slope.shape[1]), map(WorkingModel.mean, cells)
    factor, adjustment = joined(list(map(delta.bias_reduced, slopes, variances, models)), se.shape)
    return se * factor, adjustment


def _settings(study: ClassStudy, k: int, by: Groups | None) -> tuple[tuple[str, ...], Array]:
    """Return the labels of the settings in which proxy k's law is shown, and their (settings, n) masks."""
    design, grouping = study.proxies[k].measurement, study.grouping
    if by is not None:
        return by[0], one_hot(by[1], len(by[0]))
    if design is not None and design.grouped:
        return tuple(f"{grouping.name} = {level}" for level in grouping.levels), grouping.indicators()
    return ("",), np.ones((1, study.n))


def _proxy_table(block: _FreeParameters, delta: DeltaMethod, k: int, by: Groups | None, posterior: Array) -> ProxyTable:
    """Describe proxy k's law. Where it varies by row, its slopes come from a subsample."""
    study, likelihood, theta = delta.study, block.likelihood, block.theta
    proxy, family, design = study.proxies[k], likelihood.families[k], study.proxies[k].measurement
    labels, settings = _settings(study, k, by)
    rows: Rows = slice(1)  # one row serves a law that is the same in all
    weights = likelihood.weights[rows]
    if family.context:
        size = PILOT_ROWS if likelihood.places is None else max(PILOT_ROWS, 25 * len(likelihood.x))
        rows, weights = subsample(likelihood.weights, size, strata=None if by is None else by[1])
    some = likelihood.take(rows, weights), k, settings[:, rows]
    values = _proxy_law(likelihood, k, settings, theta)
    slope = block.slope(partial(_proxy_law, *some), likelihood.blocks[k])
    if family.context:
        slope += block.class_model_slope(_membership_slopes(*some, theta))
    continuous, averaged = proxy.family.continuous, design is not None and len(design.names) > len(labels)
    known = continuous | ~(np.minimum(values, 1 - values) < _BOUNDARY)
    measured = np.broadcast_to((settings if family.context else 1.0) * proxy.parts[0].observed, settings.shape)
    se, adjustment = _in_classes(block, delta, slope, known, (own * member for own in measured for member in posterior))
    sizes = effective_size(delta.weights, study.survey.counts) * (measured * delta.weights / delta.total) @ posterior.T
    return ProxyTable(labels, family.row_names, continuous, averaged, values, se, sizes, adjustment)


def _coefficients(
    block: _FreeParameters, delta: DeltaMethod, white: Array, prior: Array
) -> tuple[Array, Adjustment | None]:
    """Return the covariance of the logits' coefficients on the design's own scale, and their intervals' adjustment."""
    from scipy.sparse import block_diag, csr_array

    (j, column), logits = np.nonzero(block.free), len(prior) - 1
    if not (own := column < len(white)).any():
        return np.empty((0, 0)), None
    # With many sites the whitener is nearly all zeros.
    unwhiten = block_diag([csr_array(white.T)] * logits, format="csr")
    lengths = np.tile(np.linalg.norm(white, axis=0), logits)
    flat = np.linalg.norm(unwhiten @ block.flat[own], axis=1) > _UNDETERMINED * lengths
    covariance = unwhiten @ (unwhiten @ delta.covariance[np.ix_(own, own)]).T
    covariance[flat] = covariance[:, flat] = np.nan
    if not is_adjusted(delta.study):
        return covariance, None
    parts = []
    for level, variance in enumerate(covariance.diagonal().reshape(logits, -1), 1):
        slope = np.zeros((len(white), len(j)))
        slope[:, (j == level) & own] = white.T
        model = WorkingModel.regression(delta.study.outcome, prior[level] * (1 - prior[level]))
        parts.append(delta.bias_reduced(slope, variance, model))
    factor, adjustment = joined(parts)
    return covariance * factor * factor[:, None], adjustment


def _loadings(block: _FreeParameters, delta: DeltaMethod, posterior: Array) -> tuple[Array, Adjustment | None]:
    b, slope = loading(block.theta[:, -1]), block.slope(lambda theta: loading(theta[:, -1]), slice(-1, None))
    se, adjustment = _in_classes(block, delta, slope, np.ones((len(b), 1), dtype=bool), posterior)
    return np.array([b, np.where(b < _NO_LOADING, np.nan, se[:, 0])]), adjustment


def _share_errors(block: _FreeParameters, delta: DeltaMethod, prior: Array) -> tuple[Array, Adjustment | None]:
    """Return the shares' standard errors, in which the law's error and that of the covariates' sample go together."""
    study, likelihood, weights = delta.study, block.likelihood, delta.weights
    slope = block.class_model_slope(mean_gradient(likelihood.x, prior, weights[None] / delta.total))
    values, known = prior.copy(), ~block.undetermined(slope)
    if (tests := stated_tests(study)) and len(rows := np.flatnonzero(ruled_out(study, prior, weights).any(axis=0))):
        # The likelihood is flat there, but the share is as uncertain as Rogan and Gladen's estimate of it.
        indicator = partial(rogan_gladen, likelihood.take(rows), tests)
        if (seen := np.isfinite(found := indicator(block.theta))).any():
            own, mass, signs = weights[rows[seen]], weights[rows].sum(), np.array([[-1.0], [1.0]])
            values[:, rows[seen]] += signs * (found[seen] - found[seen] @ own / own.sum()) * mass / own.sum()
            columns, part = slice(len(likelihood.x), None), own / own.sum() * mass / delta.total
            slope = slope + signs * block.slope(lambda theta: np.array(indicator(theta)[seen] @ part), columns)
            known[:] = True
    se, adjustment = delta.of_means(values, slope)
    return np.where(known & np.isfinite(delta.covariance).all(), se, np.nan), adjustment


def _collapsed(study: ClassStudy, by: Groups | None) -> tuple[ClassStudy, Groups | None]:
    """Let one row stand for all that equal it and are of its group."""
    study, kept = as_counts(study, *(by or ())[1:])
    return study, by and (by[0], by[1][kept])


def law_tables(study: ClassStudy, fit: LatentFit, by: Groups | None = None) -> LawTables:
    """Compute the tables, perhaps ``by`` some groups."""
    study, by = _collapsed(study, by)
    law, weights = fit.law, study.survey.row_weights(study.n)
    block = _FreeParameters(likelihood := law.bind_all(study, weights), law.theta)
    delta = DeltaMethod(block, study, block.scores_of, block.products)
    if fit.procedure != "joint":  # it does not solve these equations
        delta.covariance *= np.nan
    prior, posterior = law.class_probabilities(study), likelihood.posterior(law.theta)[0]
    covariance, coefficient_adjustment = _coefficients(block, delta, law.whitener, prior)
    share_se, share_adjustment = _share_errors(block, delta, prior)
    loadings, loading_adjustment = _loadings(block, delta, posterior) if law.signs else (None, None)
    entropy = -(posterior * np.log(np.maximum(posterior, 1e-300))).sum(axis=0) @ weights / delta.total
    return LawTables(
        coefficient_covariance=covariance,
        share_se=share_se,
        proxies=tuple(_proxy_table(block, delta, k, by, posterior) for k in range(len(study.proxies))),
        entropy=float(1 - entropy / np.log(len(prior))) if len(prior) > 1 else np.nan,
        loadings=loadings,
        size=effective_size(weights, study.survey.counts),
        coefficient_adjustment=coefficient_adjustment,
        share_adjustment=share_adjustment,
        loading_adjustment=loading_adjustment,
    )


def with_profiles(study: ClassStudy, fit: LatentFit, k: int, table: ProxyTable, by: Groups | None) -> ProxyTable:
    """Trace the probabilities of proxy k's table that are near the boundary. Each costs a few refits."""
    if table.profiles is not None or table.continuous or table.sizes is None or fit.procedure != "joint":
        return table
    gaps, sizes = np.minimum(table.estimate, 1 - table.estimate), table.sizes[..., None]
    # Away from the boundary, what has no standard error is not determined by the data.
    near = gaps * sizes < np.where(np.isnan(table.se), 1, _FEW_ROWS)
    near |= gaps < np.fmax(_FEW_ERRORS * table.se, _BOUNDARY)
    found = np.full(near.shape, None)
    if (near := near & (sizes > 0)).any():
        study, by = _collapsed(study, by)
        profiler = Profiler(study, fit.law.bind_all(study, study.survey.row_weights(study.n)), fit.law.theta)
        settings = _settings(study, k, by)[1]
        for s, j, level in np.argwhere(near):
            # Of two levels, each is the other's complement.
            mirrored = found[s, j, 0] if len(table.rows) == 2 else None
            given = table.estimate[s, j, level], table.se[s, j, level], float(table.sizes[s, j])
            found[s, j, level] = mirrored or profiler.profile(k, j, level, settings[s], *given)
    return replace(table, profiles=tuple(found.ravel()))
