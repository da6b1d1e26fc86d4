"""The law refitted with two proxies joined, within each class, by a Gaussian copula."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import ndtr, ndtri

from proxyci.core.delta import jacobian
from proxyci.laws.classes import Likelihood
from proxyci.laws.classes.families import Family
from proxyci.numerics.arrays import Array, groups
from proxyci.numerics.optimise import Optimum, maximise

_NODES, _MASS = leggauss(24)


def _span(family: Family, theta: Array) -> Array:
    """Return the probability below each row's level, and that through it: (2, R, n)."""
    tables = family.tables(theta) + 1e-9
    through = np.cumsum(tables, axis=1) / tables.sum(axis=1, keepdims=True)
    ends = np.concatenate([np.zeros_like(through[:, :1]), through], axis=1)
    rows = np.arange(len(family.codes)) if ends.shape[2] > 1 else 0
    return np.array([ends[:, family.codes, rows], ends[:, family.codes + 1, rows]])


def _through_spans(family: Family, theta: Array, weights: Array) -> Array:
    """Differentiate each class's sum of its spans, with (2, R, n) weights, in that class's own parameters."""
    return jacobian(lambda shift: (_span(family, theta + shift) * weights).sum(axis=(0, 2)), np.zeros(family.size))


def log_ratio(u: Array, v: Array, correlation: float) -> tuple[Array, Array, Array]:
    """Return the log of a rectangle's probability over that under independence, and its slopes in u and v."""
    s, t = (ndtri(ends.clip(1e-300, 1)).clip(-30, 30) for ends in (u, v))
    sign, angle = np.array([-1.0, 1.0])[:, None, None], np.arcsin(correlation)
    width, height = u[1] - u[0], v[1] - v[0]
    # Plackett's identity: the normal distribution function grows with the correlation by its density.
    area = width * height
    square, product = s[:, None] ** 2 + t**2, s[:, None] * t
    for node, mass in zip(angle * (_NODES + 1) / 2, angle * _MASS / (4 * np.pi), strict=True):
        corners = np.exp((2 * product * np.sin(node) - square) / (2 * np.cos(node) ** 2))
        area = area + mass * (corners[1, 1] - corners[0, 1] - corners[1, 0] + corners[0, 0])
    area, sd = np.maximum(area, 1e-8 * width * height), np.sqrt(1 - correlation**2)
    along_u = ndtr((t[1] - correlation * s) / sd) - ndtr((t[0] - correlation * s) / sd)
    along_v = ndtr((s[1] - correlation * t) / sd) - ndtr((s[0] - correlation * t) / sd)
    return (
        np.log(area / (width * height)),
        sign * (along_u / area - 1 / width),
        sign * (along_v / area - 1 / height),
    )


class Pair:
    """The rows that have both proxies of a pair, by the kinds of result and setting that they show."""

    def __init__(self, likelihood: Likelihood, pair: tuple[int, int]) -> None:
        self.n, self.blocks = likelihood.n, [likelihood.blocks[k] for k in pair]
        families = [likelihood.families[k] for k in pair]
        self.both = np.flatnonzero(families[0].observed & families[1].observed)
        columns = [column[self.both] for family in families for column in (family.codes, *family.context)]
        first, self.kind = groups(columns, len(self.both))
        self.families = [family.take(self.both[first]) for family in families]

    def offset(self, theta: Array, correlation: float) -> tuple[Array, list[Array]]:
        """Return what the correlation adds to every row's log densities, (R, n), and the slopes of ``log_ratio``."""
        spans = [_span(family, theta[:, block]) for family, block in zip(self.families, self.blocks, strict=True)]
        ratio, *slopes = log_ratio(spans[0], spans[1], correlation)
        offset = np.zeros((len(theta), self.n))
        offset[:, self.both] = ratio[:, self.kind]
        return offset, slopes


class Coupled(Pair):
    """A likelihood in which the proxies ``pair`` are correlated."""

    def __init__(self, likelihood: Likelihood, pair: tuple[int, int]) -> None:
        self.cells = likelihood.merged()[0]
        super().__init__(self.cells, pair)

    def evaluate(self, theta: Array, correlation: float) -> tuple[float, Array]:
        """Return the log-likelihood and its gradient."""
        offset, slopes = self.offset(theta, correlation)
        resp = np.zeros(offset.shape)
        value, gradient = 0.0, np.zeros(theta.shape)
        for rows, piece in self.cells.pieces():
            step = piece.expect(theta, offset[:, rows])
            value, gradient = value + float(step.value), gradient + piece.gradient(step)
            resp[:, rows] = step.posterior * piece.weights
        mass = np.array([np.bincount(self.kind, line[self.both]) for line in resp])
        for family, block, slope in zip(self.families, self.blocks, slopes, strict=True):
            gradient[:, block] += _through_spans(family, theta[:, block], slope * mass)
        return value, gradient

    def fit(self, theta: Array, correlation: float) -> Optimum:
        """Climb from ``theta``. The curvature under independence starts the quasi-Newton steps."""
        cells = self.cells
        return maximise(
            lambda point: self.evaluate(point, correlation),
            lambda point, calls: (cells.information(point), cells.free(point).ravel()),
            cells.off_boundary(theta),
            patience=60,
            tol=1e-6,
            max_iter=600,
        )
