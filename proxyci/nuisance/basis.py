"""One more column for the outcome model beneath a bridge: whatever curvature and interaction the proxies clearly show.

A bridge mends a wrong outcome model given the proxies' laws. With items or gaps the misfit also leaks into those laws,
and this column takes most of it away first.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from proxyci.numerics.arrays import chunks, effective_size, one_hot
from proxyci.numerics.ridge import fit_linear_ridge
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_FEW_COVARIATES, _FEW_PAIRS = 10, 15
"""Up to so many, all enter. Of more, only those that a score test picks out."""
_FARTHEST = 4.0
_NO_PAIRS = np.empty((0, 2), dtype=np.intp)
_BELIEF = 0.01
_CLEAR = 12.0
"""The χ² that the shrunken terms must explain. Chance seldom gives it."""


def _screened(statistics: Array, few: int) -> Array:
    """Mark the candidates, one in each line of χ² statistics, that have one above the universal threshold."""
    return (len(statistics) <= few) | (statistics.max(axis=1, initial=0) > 2 * np.log(max(statistics.size, 1)))


@dataclass(frozen=True, eq=False)
class Expansion:
    """The column, of variance one.

    Attributes
    ----------
    curved, plain : tuple of int
        The outcome model's columns that do not involve the treatment, with many values and with two.
    centre, spread : arrays
        Of those columns.
    coefficients : array
        On the outcome model's orthonormal columns, and then on the terms.
    pairs : (m, 2) integer array or None
        The columns that are multiplied, by their places among those. None is every pair of the first six.
    """

    curved: tuple[int, ...]
    plain: tuple[int, ...]
    centre: Array
    spread: Array
    arms: int
    coefficients: Array
    pairs: Array | None = None

    @classmethod
    def _of(cls, study: ClassStudy, curved: Sequence[int], plain: Sequence[int], pairs: Array = _NO_PAIRS) -> Expansion:
        """Lay out the terms of some columns."""
        design = study.outcome.with_aliased()
        columns = design.matrix(among=[*curved, *plain])
        arms = len(study.treatment.levels) if study.treatment is not None and design.by_arm else 1
        centre, spread = columns.mean(axis=1)[:, None], columns.std(axis=1)[:, None]
        return cls(tuple(curved), tuple(plain), centre, spread, arms, np.empty(0), pairs)

    @classmethod
    def _chosen(cls, study: ClassStudy, scores: Array) -> Expansion:
        """Choose the columns and their pairs by the weighted residuals, and never by their places in the formula."""
        design = study.outcome.with_aliased()
        apart = design.higher_order | design.by_arm.keys()
        counts = {i: len(np.unique(c)) for i, c in enumerate(design.columns) if i not in apart}
        curved = [i for i, count in counts.items() if count > 2]
        plain = [i for i, count in counts.items() if count == 2]

        def statistics(i: int) -> Array:
            terms = np.vstack(cls._of(study, [i], [])._terms(study, None, slice(None)))
            return (terms @ scores) ** 2 / np.maximum(terms**2 @ scores**2, 1e-300)

        z = cls._of(study, curved, plain)._standardised(study, slice(None))
        first, second = np.triu_indices(len(z), 1)
        crossed = ((z * scores) @ z.T) ** 2 / np.maximum((z * scores) ** 2 @ z.T**2, 1e-300)
        paired = np.array(curved + plain, dtype=np.intp)[np.array([first, second]).T]
        paired = paired[_screened(crossed[first, second, None], _FEW_PAIRS)]
        if curved:
            clear = _screened(np.array([statistics(i) for i in curved]), _FEW_COVARIATES)
            curved = np.array(curved)[clear | np.isin(curved, paired)].tolist()
        place = np.zeros(len(design.columns), dtype=np.intp)
        place[curved + plain] = np.arange(len(curved + plain))
        return cls._of(study, curved, plain, place[paired])

    @classmethod
    def fit(cls, study: ClassStudy, x: Array, residuals: Array, weights: Array) -> Expansion | None:
        """Regress the proxies' common residual on the terms, given the model's own (p, n) columns."""
        expansion = cls._chosen(study, weights * residuals)
        groups = [x, *(group for group in expansion._terms(study, None, slice(None)) if len(group))]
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
        return replace(expansion, coefficients=coefficients / np.sqrt(variance))

    def _standardised(self, study: ClassStudy, rows: slice) -> Array:
        columns = study.outcome.with_aliased().matrix(rows=rows, among=self.curved + self.plain)
        return ((columns - self.centre) / self.spread).clip(-_FARTHEST, _FARTHEST)

    def _terms(self, study: ClassStudy, arm: int | None, rows: slice) -> list[Array]:
        """Return the groups of terms, which are shrunk together."""
        z = self._standardised(study, rows)
        n, paired = z.shape[1], combinations(range(min(len(z), 6)), 2) if self.pairs is None else self.pairs
        own = 0 if self.arms == 1 or study.treatment is None else study.treatment.arm[rows]
        marks = one_hot(np.broadcast_to(own if arm is None else arm, n), self.arms)[1:, None] - 1 / self.arms
        curved = z[: len(self.curved)]
        squares, pairs = curved**2 - 1, [z[first] * z[second] for first, second in paired]
        finer = np.vstack([curved * (squares - 2) / 2, np.abs(curved), np.cos(2 * curved)])
        groups = squares, marks * z, marks * squares, np.array(pairs), finer, marks * finer
        return [group.reshape(-1, n) for group in groups]

    def column(self, study: ClassStudy, x: Array, arm: int | None) -> Array:
        """Return it, (n,), given the model's own columns under the same arm."""
        pieces = (np.vstack([x[:, rows], *self._terms(study, arm, rows)]) for rows in chunks(study.n))
        return np.concatenate([self.coefficients @ piece for piece in pieces])
