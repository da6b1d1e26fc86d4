"""The fitted law in readable terms, with sandwich standard errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from proxyci.inference.variance import covariance
from proxyci.inference.wald import standard_errors
from proxyci.latent import LatentFit, Likelihood
from proxyci.latent.shared.mixture import loading
from proxyci.numerics.arrays import chunks, effective_size, inverse_on_range, members, normalise, one_hot
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Survey

BOUNDARY = 1e-6
_NO_LOADING = 0.01
_ROWS = 5000
_STEP = 1e-5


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
    """

    settings: tuple[str, ...]
    rows: tuple[str, ...]
    continuous: bool
    averaged: bool
    estimate: Array
    se: Array
    sizes: Array | None = None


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
    """

    coefficient_covariance: Array
    share_se: Array
    proxies: tuple[ProxyTable, ...]
    entropy: float
    loadings: Array | None = None
    size: float | None = None


def _score_covariance(likelihood: Likelihood, theta: Array, survey: Survey) -> Array:
    """Return the covariance of the total score."""
    if not survey.independent:
        scores = likelihood.project_scores(theta, np.eye(theta.size))
        scores -= (scores @ likelihood.weights / likelihood.weights.sum())[:, None]
        return covariance(scores, survey, finite=True) * likelihood.weights.sum() ** 2
    total = np.zeros((theta.size, theta.size))
    for rows in chunks(likelihood.n, 4096):
        piece = likelihood.take(rows)
        scores = piece.scores(piece.expect(theta)) * piece.weights
        total += scores @ scores.T
    return total


class _Delta:
    """The delta method for functions of the law's parameters."""

    def __init__(self, fit: LatentFit, likelihood: Likelihood, survey: Survey) -> None:
        self.theta, self.free = fit.law.theta, likelihood.free(fit.law.theta)
        pairs = np.ix_(self.free.ravel(), self.free.ravel())
        inverse, self.flat = inverse_on_range(likelihood.merged()[0].information(self.theta)[pairs], 1e-6)
        noise = likelihood.stated_noise(self.theta)
        self.covariance = (
            inverse @ (_score_covariance(likelihood, self.theta, survey) + noise @ noise.T)[pairs] @ inverse
        )
        if fit.procedure != "joint":
            self.covariance *= np.nan

    def jacobian(self, function: Callable[[Array], Array], columns: list[int]) -> Array:
        centre = function(self.theta).ravel()
        slopes = np.zeros((len(centre), self.free.sum()))
        for i, (j, column) in enumerate(np.argwhere(self.free)):
            if column in columns:
                moved = self.theta.copy()
                moved[j, column] += _STEP
                slopes[:, i] = (function(moved).ravel() - centre) / _STEP
        return slopes

    def undetermined(self, jacobian: Array) -> Array:
        loose = np.linalg.norm(jacobian @ self.flat, axis=1)
        return loose > 1e-2 * np.linalg.norm(jacobian, axis=1)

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


def _loadings(delta: _Delta) -> Array:
    b = loading(delta.theta[:, -1])
    se = delta.se(delta.jacobian(lambda theta: loading(theta[:, -1]), [delta.theta.shape[1] - 1]))
    return np.array([b, np.where(b < _NO_LOADING, np.nan, se)])


def law_tables(study: ClassStudy, fit: LatentFit, by: tuple[tuple[str, ...], Array] | None = None) -> LawTables:
    """Compute the tables, perhaps ``by`` some labels and each row's group. Slopes come from an even sample of rows."""
    law, theta, treatment = fit.law, fit.law.theta, study.treatment
    likelihood = law.bind_all(study, study.survey.weights)
    delta, q = _Delta(fit, likelihood, study.survey), len(likelihood.x)
    some = slice(None, None, max(1, study.n // _ROWS))
    few = likelihood.take(some)
    among = (
        some
        if by is None
        else np.concatenate([own[:: max(1, len(own) // _ROWS)] for own in members(by[1] + 1, len(by[0]) + 1)])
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
        columns = [*range(q if family.context else 0), *range(block.start, block.stop)]
        se = delta.se(delta.jacobian(partial(_proxy_law, grouped, k, settings[:, among]), columns)).reshape(
            values.shape
        )
        if not proxy.family.continuous:
            se[np.minimum(values, 1 - values) < BOUNDARY] = np.nan
        averaged = design is not None and len(design.names) > len(labels)
        sizes = ((settings if family.context else np.ones((1, 1))) * mass * proxy.parts[0].observed) @ posterior.T
        tables.append(ProxyTable(labels, family.row_names, proxy.family.continuous, averaged, values, se, sizes))

    slopes = delta.jacobian(lambda t: normalise(few.logits(t))[0] @ few.weights / few.weights.sum(), [*range(q)])
    spread = covariance(law.class_probabilities(study) - fit.shares[:, None], study.survey, finite=True).diagonal()
    logits = delta.jacobian(lambda t: (t[1:, :q] - t[0, :q]) @ law.whitener, [*range(q)])
    logits[delta.undetermined(logits)] = np.nan
    disorder = -(posterior * np.log(np.maximum(posterior, 1e-300))).sum(axis=0) @ likelihood.weights
    entropy = 1 - disorder / likelihood.weights.sum() / np.log(len(theta)) if len(theta) > 1 else np.nan
    share_se = np.sqrt(delta.se(slopes) ** 2 + spread)
    loadings = _loadings(delta) if law.signs else None
    return LawTables(logits @ delta.covariance @ logits.T, share_se, tuple(tables), float(entropy), loadings, size)
