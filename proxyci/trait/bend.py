"""One more column for the outcome model beneath a bridge: whatever curvature and interaction the proxies clearly show.

A bridge mends a wrong outcome model given the proxies' laws. With items or gaps the misfit also leaks into those laws,
and this column takes most of it away first.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from proxyci.numerics.arrays import chunks, effective_size, one_hot
from proxyci.numerics.ridge import fit_linear_ridge
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_MOST_CURVED, _MOST_PAIRED, _FARTHEST = 10, 6, 4.0
_BELIEF = 0.01
_CLEAR = 12.0
"""The χ² that the shrunken terms must explain. Chance seldom gives it."""


@dataclass(frozen=True, eq=False)
class Bend:
    """The column, of variance one.

    Attributes
    ----------
    curved, plain : tuple of int
        The outcome model's columns that do not involve the treatment, with many values and with two.
    centre, spread : arrays
        Of those columns.
    coefficients : array
        On the outcome model's orthonormal columns, and then on the terms.
    """

    curved: tuple[int, ...]
    plain: tuple[int, ...]
    centre: Array
    spread: Array
    arms: int
    coefficients: Array

    @classmethod
    def fit(cls, study: ClassStudy, x: Array, residuals: Array, weights: Array) -> Bend | None:
        """Regress the proxies' common residual on the terms, given the model's own (p, n) columns."""
        design = study.outcome
        counts = {i: len(np.unique(c)) for i, c in enumerate(design.columns) if i not in design.by_arm}
        curved = tuple(i for i, count in counts.items() if count > 2)[:_MOST_CURVED]
        plain = tuple(i for i, count in counts.items() if count == 2)[: 2 * _MOST_CURVED]
        if not (columns := [design.columns[i] for i in curved + plain]):
            return None
        arms = len(study.treatment.levels) if study.treatment is not None and design.by_arm else 1
        bend = cls(
            curved, plain, np.mean(columns, axis=1)[:, None], np.std(columns, axis=1)[:, None], arms, np.empty(0)
        )
        groups = [x, *(group for group in bend._terms(study, None, slice(None)) if len(group))]
        if len(groups) == 1:
            return None
        every, group = np.vstack(groups), np.repeat(np.arange(len(groups)), [len(own) for own in groups])
        coefficients = fit_linear_ridge(every, residuals, weights, group, _BELIEF)[0]
        coefficients[: len(x)] -= np.linalg.lstsq(
            (x * weights) @ x.T, (x * weights) @ (coefficients @ every), rcond=1e-10
        )[0]
        variance, noise = (np.average(values**2, weights=weights) for values in (coefficients @ every, residuals))
        if variance * effective_size(weights) < _CLEAR * noise:
            return None
        return replace(bend, coefficients=coefficients / np.sqrt(variance))

    def _terms(self, study: ClassStudy, arm: int | None, rows: slice) -> list[Array]:
        """Return the groups of terms, which are shrunk together."""
        z = np.array([study.outcome.columns[i][rows] for i in self.curved + self.plain])
        z, n = ((z - self.centre) / self.spread).clip(-_FARTHEST, _FARTHEST), z.shape[1]
        own = 0 if self.arms == 1 or study.treatment is None else study.treatment.arm[rows]
        marks = one_hot(np.broadcast_to(own if arm is None else arm, n), self.arms)[1:, None] - 1 / self.arms
        curved = z[: len(self.curved)]
        squares, pairs = curved**2 - 1, [first * second for first, second in combinations(z[:_MOST_PAIRED], 2)]
        finer = np.vstack([curved * (squares - 2) / 2, np.abs(curved), np.cos(2 * curved)])
        groups = squares, marks * z, marks * squares, np.array(pairs), finer, marks * finer
        return [group.reshape(-1, n) for group in groups]

    def column(self, study: ClassStudy, x: Array, arm: int | None) -> Array:
        """Return it, (n,), given the model's own columns under the same arm."""
        pieces = (np.vstack([x[:, rows], *self._terms(study, arm, rows)]) for rows in chunks(study.n))
        return np.concatenate([self.coefficients @ piece for piece in pieces])
