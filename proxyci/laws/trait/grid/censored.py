"""Measurements with a limit of detection (Tobit). A row is censored in at most one part of a block.

Given u and the row's other parts, the censored one is normal, and the limit lies a standard deviations above its mean,
or below it at a ceiling. The chance Φ(a) takes the place of its density. A score is the mean, beyond the limit, of the
score that the value itself would have.
"""

from __future__ import annotations

import numpy as np
from scipy.special import erfcx, ndtr

from proxyci.exceptions import ProxyCIError
from proxyci.laws.trait.grid.family import Evaluated
from proxyci.laws.trait.grid.measured import Measured, MeasuredRows
from proxyci.numerics.types import Array

_LEAST = 1e-30
"""The least chance of lying beyond a limit, so that a product of ten does not underflow."""


def _mills(a: Array) -> Array:
    """Return φ(a) / Φ(a)."""
    return np.sqrt(2 / np.pi) / erfcx(-a / np.sqrt(2))


class Censored(Measured):
    """``values`` has the limit where ``sides`` is −1 at a floor or 1 at a ceiling. ``limits`` are (2, parts)."""

    def __init__(
        self, nodes: Array, z: Array, values: Array, spread: Array, floor: Array, sides: Array, limits: Array
    ) -> None:
        if np.abs(sides).sum(axis=0).max(initial=0) > 1:
            raise ProxyCIError("A row is censored in two parts of one block. Bin the block with families=.")
        values = np.where(sides < 0, limits[0, :, None], np.where(sides > 0, limits[1, :, None], values))
        super().__init__(nodes, z, values, spread, floor, exact=False)
        self.side, self.part, self.spread, self.limits = sides.sum(axis=0), np.abs(sides).argmax(axis=0), spread, limits

    def at(self, theta: Array, rows: slice) -> Evaluated:
        return _Censored(self, theta, rows)

    def precision(self, theta: Array) -> Array:
        (loadings, _, rest), errors = self.split(theta), self.errors(theta)
        means, sds = rest[: self.lines, None] + np.outer(loadings, self.nodes), np.sqrt(errors.diagonal())[:, None]
        a = ((self.limits[..., None] - means) / sds * np.array([1, -1])[:, None, None]).clip(-30, 30)
        lost = (ndtr(a) * (1 - _mills(a) * (_mills(a) + a))).sum(axis=0)
        kept = loadings[:, None] * np.sqrt((1 - lost).clip(0, 1))
        return (kept * np.linalg.solve(errors, kept)).sum(axis=0)


class _Censored(MeasuredRows):
    """``some`` are the censored rows. In them, Θ⁻¹ times the residuals moves by ``step`` for each unit of a."""

    def __init__(self, family: Censored, theta: Array, rows: slice) -> None:
        super().__init__(family, theta, rows)
        self.some = some = np.flatnonzero(family.side[rows])
        self.side, part = family.side[rows][some], family.part[rows][some]
        root = np.sqrt(self.inverses[self.kind[some], part, part])
        self.step = -self.side * self.inverses[self.kind[some], part].T / root
        start, fall = -self.side * np.array([self.level[part, some], self.lean[part, some]]) / root
        self.a = start - family.nodes[:, None] * fall
        self.quadratic[:, some] += start**2 / 2, -start * fall, fall**2 / 2
        self.quadratic[0, some] += np.log(np.sqrt(2 * np.pi) * family.spread[part] / root)
        self.mills, self.factor = _mills(self.a), self._in_all_rows(np.maximum(ndtr(self.a), _LEAST), 1.0)

    def _in_all_rows(self, values: Array, elsewhere: float = 0.0) -> Array:
        """Spread (..., censored rows) values over all the rows."""
        whole = np.full((*values.shape[:-1], len(self.kind)), elsewhere)
        whole[..., self.some] = values
        return whole

    def scores(self, masses: Array, functions: Array) -> Array:
        family, some, step, (i, j) = self.family, self.some, self.step, self.family.triangle
        level, lean, moved = self.level[:, some], self.lean[:, some], masses[:, some] * -(self.mills + self.a)
        zeroth, first = (((functions * family.nodes**k) @ moved)[:, None] for k in range(2))
        square = (functions @ (masses[:, some] - self.a * moved))[:, None]
        crossed = level * zeroth - lean * first
        by_root = (crossed + step * square)[:, i] * (self.root.T @ step)[j] + step[i] * (self.root.T @ crossed)[:, j]
        plain, times_u, by_root = (self._in_all_rows(part) for part in (step * zeroth, step * first, by_root))
        beyond = family.stacked(times_u, plain, np.concatenate([plain, by_root], axis=1), self.rows)
        return super().scores(masses, functions) + beyond

    def residuals(self) -> Array:
        return super().residuals() - self._in_all_rows(self.step[:, None] * (self.mills + self.a))

    def hermite(self) -> Array:
        polynomials = super().hermite()
        polynomials[..., self.some] = -self.a * self.mills, self.side * (self.a**2 - 1) * self.mills
        return polynomials

    def kinks(self) -> list[Array]:
        mills = self._in_all_rows(self.mills)
        return [mills, mills * self.family.nodes[:, None]]
