"""Measurements: linear in u, with normal errors that may be correlated within a block, and may be censored (Tobit).

A row is censored in at most one part of a block. Given u and the row's other parts that one is normal, and its limit of
detection lies a standard deviations above its mean, or below it at a ceiling. The probability Φ(a) takes the place of
its density. A score is then the mean, beyond the limit, of the score that the value itself would have.
"""

from __future__ import annotations

import numpy as np
from scipy.special import erfcx, ndtr

from proxyci.core.delta import STEP
from proxyci.exceptions import ProxyCIError
from proxyci.laws.trait.missing import MissingPatterns
from proxyci.laws.trait.quadrature import NodeLikelihood, ResponseModel
from proxyci.numerics.arrays import Array

_LEAST = 1e-30
"""The least probability of lying beyond a limit, so that a product of ten does not underflow."""


class NormalResponse(ResponseModel):
    """The rest of θ is the intercepts and a triangle L. The errors' covariance Θ is L L' plus the grid's floor.

    An ``exact`` indicator, which is a validated outcome, has the floor alone.
    """

    def __init__(self, nodes: Array, z: Array, values: Array, spread: Array, floor: Array, *, exact: bool) -> None:
        self.triangle = np.tril_indices(len(values))
        super().__init__(nodes, z, len(values), len(values) + len(self.triangle[0]))
        self.values, self.patterns = np.nan_to_num(values), MissingPatterns.of(~np.isnan(values))
        self.spread, self.floor, self.exact = spread, floor, exact
        self.free[-1] = not exact

    def root(self, theta: Array) -> Array:
        """Return L."""
        root = np.zeros((self.lines, self.lines))
        root[self.triangle] = theta[self.first + self.lines :]
        return root

    def errors(self, theta: Array) -> Array:
        """Return Θ."""
        root = self.root(theta)
        return root @ root.T + np.diag(self.floor)

    def at(self, theta: Array, rows: slice) -> NodeLikelihood:
        return NormalNodes(self, theta, rows)

    def make_reference(self, part: int) -> None:
        self.free[[part, self.first + part]] = False

    def start(self, intercepts: Array, loadings: Array, shifts: Array, errors: Array, moments: Array) -> Array:
        values, vectors = np.linalg.eigh(errors - np.diag(self.floor))
        root = np.linalg.cholesky((vectors * np.maximum(values, self.floor.max() / 10)) @ vectors.T)
        return np.concatenate([loadings, shifts.ravel(), intercepts, root[self.triangle] * (not self.exact)])

    def item_information(self, theta: Array) -> Array:
        return np.full(len(self.nodes), theta[: self.lines] @ np.linalg.solve(self.errors(theta), theta[: self.lines]))


class NormalNodes(NodeLikelihood):
    """With r the values less their intercepts and shifts, Θ⁻¹ (r − λ u) is ``level − u * slope``.

    ``inverses`` are those of the patterns of missing values that these rows have, and ``index`` gives each row's.
    """

    quadratic: Array

    def __init__(self, model: NormalResponse, theta: Array, rows: slice) -> None:
        (loadings, shifts, rest), errors, patterns = model.split(theta), model.errors(theta), model.patterns.take(rows)
        self.model, self.theta, self.rows, self.root = model, theta, rows, model.root(theta)
        self.observed, self.index, self.inverses = patterns.observed, patterns.index, patterns.inverses(errors)
        residuals = model.values[:, rows] - rest[: model.lines, None] - shifts @ model.z[:, rows]
        self.level, self.slope = patterns.times(self.inverses, residuals), (self.inverses @ loadings).T[:, self.index]
        constants = np.linalg.slogdet(patterns.padded(errors))[1] + self.observed @ np.log(2 * np.pi * model.spread**2)
        deviances = (residuals * self.level).sum(axis=0) + constants[self.index]
        self.quadratic = np.array([-deviances / 2, loadings @ self.level, -loadings @ self.slope / 2])

    def scores(self, masses: Array, functions: Array) -> Array:
        model, level, slope, (i, j) = self.model, self.level, self.slope, self.model.triangle
        zeroth, first, second = (((functions * model.nodes**k) @ masses)[:, None] for k in range(3))
        plain, times_u = level * zeroth - slope * first, level * first - slope * second
        by_root = plain[:, i] * (self.root.T @ level)[j] - times_u[:, i] * (self.root.T @ slope)[j]
        by_root -= (self.inverses @ self.root)[:, i, j].T[:, self.index] * zeroth
        return model.stacked(times_u, plain, np.concatenate([plain, by_root], axis=1), self.rows)

    def information(self, masses: Array) -> Array:
        """Difference the scores. A step in an intercept serves for all that part's shifts too."""
        model, one, changes = self.model, np.ones((1, len(masses))), np.empty((len(self.theta),) * 2)
        here, by_shift = self.scores(masses, one)[0], changes[model.lines : model.first]
        for i in (*range(model.lines), *range(model.first, model.size)):
            moved = model.at(self.theta + STEP * (np.arange(model.size) == i), self.rows)
            change = here - moved.scores(masses, one)[0]
            changes[i] = change.sum(axis=1)
            if 0 <= (part := i - model.first) < model.lines:
                by_shift[part * len(model.z) : (part + 1) * len(model.z)] = model.z[:, self.rows] @ change.T
        return (changes + changes.T) / (2 * STEP)

    def residuals(self) -> Array:
        return self.level[:, None] - self.model.nodes[:, None] * self.slope[:, None]

    def hermite(self) -> Array:
        """Return z² − 1 and z³ − 3z of a single measurement's standardised error, (2, G, rows), or zeros if missing."""
        z = (self.level - self.model.nodes[:, None] * self.slope) / np.sqrt(self.inverses.max() or 1.0)
        return self.observed[self.index, 0] * np.array([z**2 - 1, z**3 - 3 * z])


def _inverse_mills(a: Array) -> Array:
    """Return φ(a) / Φ(a)."""
    return np.sqrt(2 / np.pi) / erfcx(-a / np.sqrt(2))


class CensoredResponse(NormalResponse):
    """``sides`` is −1 for a value at a floor and 1 at a ceiling. ``limits`` are (2, parts)."""

    def __init__(
        self, nodes: Array, z: Array, values: Array, spread: Array, floor: Array, sides: Array, limits: Array
    ) -> None:
        if np.abs(sides).sum(axis=0).max(initial=0) > 1:
            raise ProxyCIError("A row is censored in two parts of one block. Bin the block with families=.")
        values = np.where(sides < 0, limits[0, :, None], np.where(sides > 0, limits[1, :, None], values))
        super().__init__(nodes, z, values, spread, floor, exact=False)
        self.side, self.part, self.limits = sides.sum(axis=0), np.abs(sides).argmax(axis=0), limits

    def at(self, theta: Array, rows: slice) -> NodeLikelihood:
        return _CensoredNodes(self, theta, rows)

    def item_information(self, theta: Array) -> Array:
        (loadings, _, rest), errors = self.split(theta), self.errors(theta)
        means, sds = rest[: self.lines, None] + np.outer(loadings, self.nodes), np.sqrt(errors.diagonal())[:, None]
        a = ((self.limits[..., None] - means) / sds * np.array([1, -1])[:, None, None]).clip(-30, 30)
        lost = (ndtr(a) * (1 - _inverse_mills(a) * (_inverse_mills(a) + a))).sum(axis=0)
        kept = loadings[:, None] * np.sqrt((1 - lost).clip(0, 1))
        return (kept * np.linalg.solve(errors, kept)).sum(axis=0)


class _CensoredNodes(NormalNodes):
    """In the ``censored`` rows, Θ⁻¹ times the residuals moves by ``step`` for each unit of a."""

    def __init__(self, model: CensoredResponse, theta: Array, rows: slice) -> None:
        super().__init__(model, theta, rows)
        self.censored = censored = np.flatnonzero(model.side[rows])
        self.side, part = model.side[rows][censored], model.part[rows][censored]
        root = np.sqrt(self.inverses[self.index[censored], part, part])
        self.step = -self.side * self.inverses[self.index[censored], part].T / root
        start, fall = -self.side * np.array([self.level[part, censored], self.slope[part, censored]]) / root
        self.a = start - model.nodes[:, None] * fall
        self.quadratic[:, censored] += start**2 / 2, -start * fall, fall**2 / 2
        self.quadratic[0, censored] += np.log(np.sqrt(2 * np.pi) * model.spread[part] / root)
        self.mills, self.factor = _inverse_mills(self.a), self._in_all_rows(np.maximum(ndtr(self.a), _LEAST), 1.0)

    def _in_all_rows(self, values: Array, elsewhere: float = 0.0) -> Array:
        """Scatter (..., censored rows) values over all the rows."""
        whole = np.full((*values.shape[:-1], len(self.index)), elsewhere)
        whole[..., self.censored] = values
        return whole

    def scores(self, masses: Array, functions: Array) -> Array:
        model, censored, step, (i, j) = self.model, self.censored, self.step, self.model.triangle
        excess = masses[:, censored] * -(self.mills + self.a)
        zeroth, first = (((functions * model.nodes**k) @ excess)[:, None] for k in range(2))
        square = (functions @ (masses[:, censored] - self.a * excess))[:, None]
        crossed = self.level[:, censored] * zeroth - self.slope[:, censored] * first
        by_root = (crossed + step * square)[:, i] * (self.root.T @ step)[j] + step[i] * (self.root.T @ crossed)[:, j]
        plain, times_u, by_root = (self._in_all_rows(part) for part in (step * zeroth, step * first, by_root))
        beyond = model.stacked(times_u, plain, np.concatenate([plain, by_root], axis=1), self.rows)
        return super().scores(masses, functions) + beyond

    def residuals(self) -> Array:
        return super().residuals() - self._in_all_rows(self.step[:, None] * (self.mills + self.a))

    def hermite(self) -> Array:
        polynomials = super().hermite()
        polynomials[..., self.censored] = -self.a * self.mills, self.side * (self.a**2 - 1) * self.mills
        return polynomials

    def sharp_functions(self) -> list[Array]:
        mills = self._in_all_rows(self.mills)
        return [mills, mills * self.model.nodes[:, None]]
