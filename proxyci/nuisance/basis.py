"""Basis expansions for the penalised regressions: main effects, squares, and products with the groups.

A model lists its terms in blocks, and the columns of a block share a ridge penalty. The columns are scaled alike, so
that no penalty depends on a covariate's units or on its place in a formula.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from proxyci.nuisance.ridge import ridge_linear
from proxyci.numerics.arrays import Array, chunks, effective_size, whitening
from proxyci.numerics.sites import Lines, SiteLines
from proxyci.study import ClassStudy, Design, SiteColumns, project, whitener

_FEW_COVARIATES, _FEW_PAIRS = 10, 15
"""Up to so many, all enter. Of more, only those that a score test picks out."""
_FARTHEST = 4.0
"""The standard deviations at which a covariate is winsorised, so that no outlier decides a coefficient."""
_PRIOR_DF = 0.01
_LEAST_CHI2 = 12.0
"""What the penalised terms must explain, for an outcome model to get them. Chance seldom gives it.

The benchmark ``trait_features`` needs the terms under a curved model with missing proxies. Given to every model, they
move a sound one's estimate for nothing.
"""


@dataclass(frozen=True, eq=False)
class Scaling:
    """The weighted mean, standard deviation and range of p columns, each (p, 1). A constant's spreads are one.

    Attributes
    ----------
    varying, continuous : (p,) boolean arrays
        The columns with more than one value, and with more than two.
    """

    centre: Array
    sd: Array
    range: Array
    varying: Array
    continuous: Array

    @classmethod
    def fit(cls, x: Array, weights: Array | None) -> Scaling:
        """Measure (p, n) columns."""
        mass = np.full(x.shape[1], 1 / x.shape[1]) if weights is None else weights / weights.sum()
        centre, low, high = (x @ mass)[:, None], x.min(axis=1)[:, None], x.max(axis=1)[:, None]
        sd, width = np.where(high > low, [np.sqrt((x - centre) ** 2 @ mass)[:, None], high - low], 1.0)
        return cls(centre, sd, width, (high > low)[:, 0], ((x > low) & (x < high)).any(axis=1))


def contrasts(index: Array, count: int) -> Array:
    """Return the indicators of all groups but the first, centred as if the groups were of one size: (count − 1, n)."""
    return (index == np.arange(1, count)[:, None]) - 1 / count


def squares(columns: Iterable[Array]) -> list[Array]:
    """Square columns whose standard deviation is a half, winsorised."""
    return [np.minimum(column**2, (_FARTHEST / 2) ** 2) for column in columns]


def products(first: Iterable[Array], second: Sequence[Array] | Array) -> list[Array]:
    """Multiply each of the first columns by each of the second."""
    return [a * b for a in first for b in second]


def stack_blocks(
    unpenalised: Array, blocks: Iterable[Sequence[Array] | Array], sites: SiteColumns | None = None
) -> tuple[Lines, Array]:
    """Stack blocks of columns under some (q, n) that are not penalised. Also give each column's block, theirs being 0.

    Sites are a last block, so that many small effects do not shrink the covariates' along with them.
    """
    kept = [unpenalised, *(block for block in blocks if len(block))]
    x = np.array([column for block in kept for column in block], dtype=float)
    sizes = [*map(len, kept), *([] if sites is None else [len(sites.labels)])]
    return x if sites is None else SiteLines.of(x, sites.site, sizes[-1]), np.repeat(np.arange(len(sizes)), sizes)


def full_rank(columns: Sequence[Array] | Array, sites: SiteColumns | None) -> tuple[Design, Array]:
    """Return a design of full rank that spans the constant, the columns and any sites, and its whitener."""
    scaling = Scaling.fit(x := np.array(columns), None)
    x = ((x - scaling.centre) / scaling.sd)[scaling.varying]
    if sites is not None:
        for line in x:
            line -= sites.means(line)[sites.site]
    basis = (np.ones(x.shape[1]), *(whitening(x @ x.T / x.shape[1], floor=1e-11, relative=1e-11).T @ x))
    every = basis if sites is None else replace(sites, plain=basis, start=1)
    design = Design("", ("Intercept", *[""] * (len(every) - 1)), every)
    return design, np.eye(len(basis)) if sites is None else whitener(design)


@dataclass(frozen=True, eq=False)
class Span:
    """Orthonormal columns that span some designs, but for the constant. They average zero in the reference group.

    Attributes
    ----------
    transforms : tuple of (r, p) arrays
        One for each design.
    centre : (r, 1) array
    """

    transforms: tuple[Array, ...]
    centre: Array

    @classmethod
    def fit(cls, designs: Sequence[Design], weights: Array, counts: Array | None = None) -> Span:
        """Find the columns. Row i stands for ``counts[i]`` observations."""
        whiteners, nobs = [whitener(design) for design in designs], len(weights) if counts is None else counts.sum()
        total, gram = np.zeros(1), np.zeros(1)
        for rows in chunks(len(weights), 8192):
            x = np.vstack([white @ design.matrix(rows=rows) for white, design in zip(whiteners, designs, strict=True)])
            counted = x if counts is None else x * counts[rows]
            total, gram = total + counted.sum(axis=1) / nobs, gram + counted @ x.T / nobs
        combined = whitening(gram - np.outer(total, total), floor=1e-9)
        pieces = np.split(combined, np.cumsum([len(white) for white in whiteners])[:-1])
        raw = cls(tuple(piece.T @ white for piece, white in zip(pieces, whiteners, strict=True)), np.zeros((1, 1)))
        reference = raw.columns([design.at(0) for design in designs])
        return replace(raw, centre=(reference @ weights)[:, None] / weights.sum())

    def columns(self, designs: Sequence[Design]) -> Array:
        """Return them, (r, n)."""
        total, *rest = (project(own, design) for own, design in zip(self.transforms, designs, strict=True))
        total -= self.centre
        return sum(rest, total)


def _screened(statistics: Array, few: int) -> Array:
    """Mark the candidates, one in each line of χ² statistics, that have one above the universal threshold."""
    return (len(statistics) <= few) | (statistics.max(axis=1, initial=0) > 2 * np.log(max(statistics.size, 1)))


def _standardised(columns: Array, centre: Array, sd: Array) -> Array:
    return ((columns - centre) / sd).clip(-_FARTHEST, _FARTHEST)


def _terms(z: Array, curved: int, pairs: Iterable[Sequence[int]], by_group: Array) -> list[Array]:
    """Return the blocks of terms in standardised covariates, of which the first ``curved`` are continuous."""
    smooth = z[:curved]
    quadratic, crossed = smooth**2 - 1, np.array([z[first] * z[second] for first, second in pairs])
    finer = np.vstack([smooth * (quadratic - 2) / 2, np.abs(smooth), np.cos(2 * smooth)])
    marks = by_group[:, None]
    blocks = quadratic, marks * z, marks * quadratic, crossed, finer, marks * finer
    return [block.reshape(-1, z.shape[1]) for block in blocks]


@dataclass(frozen=True, eq=False)
class Expansion:
    """One more column, of variance one, for an outcome model: whatever curvature and interaction the proxies show.

    A bridge corrects a wrong outcome model given the proxies' laws. With items or missing values the misfit also
    biases those laws, and this column takes most of it away first.

    Attributes
    ----------
    curved, plain : tuple of int
        The outcome model's columns that do not involve the grouping variable, with many values and with two.
    centre, spread : arrays
        Of those columns.
    n_groups : int
        The number of groups, or one if the outcome model does not tell them apart.
    coefficients : array
        On the outcome model's orthonormal columns, and then on the terms.
    pairs : (m, 2) integer array or None
        The columns that are multiplied, by their places among those. None is every pair of the first six.
    """

    curved: tuple[int, ...]
    plain: tuple[int, ...]
    centre: Array
    spread: Array
    n_groups: int
    coefficients: Array
    pairs: Array | None = None

    @classmethod
    def _choose(cls, study: ClassStudy, scores: Array, counts: Array | None) -> Expansion:
        """Choose the columns and their pairs by the weighted residuals, and never by their places in the formula."""
        design, grouping = study.outcome.with_aliased(), study.grouping
        apart = design.higher_order.union(design.grouped)
        among = np.array([i for i in range(len(design.columns)) if i not in apart], dtype=np.intp)
        scaling = Scaling.fit(x := design.matrix(among=among), counts)
        curved = np.flatnonzero(scaling.continuous)
        used = np.append(curved, np.flatnonzero(~scaling.continuous & scaling.varying))
        among, centre, sd = among[used], scaling.centre[used], scaling.sd[used]
        z, n_groups = _standardised(x[used], centre, sd), len(grouping) if design.grouped else 1
        variances, by_group = scores**2 if counts is None else scores**2 / counts, contrasts(grouping.index, n_groups)

        def statistics(column: Array) -> Array:
            terms = np.vstack(_terms(column[None], 1, (), by_group))
            return (terms @ scores) ** 2 / np.maximum(terms**2 @ variances, 1e-300)

        pairs = np.array(np.triu_indices(len(z), 1)).T
        crossed = ((z * scores) @ z.T) ** 2 / np.maximum((z**2 * variances) @ z.T**2, 1e-300)
        pairs = pairs[_screened(crossed[pairs[:, 0], pairs[:, 1], None], _FEW_PAIRS)]
        kept = np.ones(len(z), dtype=bool)
        if len(curved):
            kept[: len(curved)] = _screened(np.array([*map(statistics, z[: len(curved)])]), _FEW_COVARIATES)
            kept[pairs] = True
        curved, plain = np.split(among[kept], [kept[: len(curved)].sum()])
        columns = tuple(curved.tolist()), tuple(plain.tolist())
        return cls(*columns, centre[kept], sd[kept], n_groups, np.empty(0), (np.cumsum(kept) - 1)[pairs])

    @classmethod
    def fit(
        cls, study: ClassStudy, x: Array, residuals: Array, weights: Array, counts: Array | None = None
    ) -> Expansion | None:
        """Regress the proxies' common residual on the terms, given the model's own (p, n) columns."""
        expansion = cls._choose(study, weights * residuals, counts)
        lines, block = stack_blocks(x, expansion._blocks(study.outcome.with_aliased(), study.grouping.index))
        if not block.any():
            return None
        every = np.asarray(lines)
        coefficients = ridge_linear(every, residuals, weights, block, _PRIOR_DF, counts).coefficients[0]
        weighted = x * weights
        coefficients[: len(x)] -= np.linalg.lstsq(weighted @ x.T, weighted @ (coefficients @ every), rcond=1e-10)[0]
        variance, noise = (np.average(values**2, weights=weights) for values in (coefficients @ every, residuals))
        if variance * effective_size(weights, counts) < _LEAST_CHI2 * noise:
            return None
        return replace(expansion, coefficients=coefficients / np.sqrt(variance))

    def _blocks(self, design: Design, group: Array, rows: slice = slice(None)) -> list[Array]:
        z = _standardised(design.matrix(rows=rows, among=self.curved + self.plain), self.centre, self.spread)
        pairs = combinations(range(min(len(z), 6)), 2) if self.pairs is None else self.pairs
        return _terms(z, len(self.curved), pairs, contrasts(group[rows], self.n_groups))

    def column(self, study: ClassStudy, x: Array) -> Array:
        """Return it, (n,), given the model's own columns."""
        design, group = study.outcome.with_aliased(), study.grouping.index
        pieces = (np.vstack([x[:, rows], *self._blocks(design, group, rows)]) for rows in chunks(study.n))
        return np.concatenate([self.coefficients @ piece for piece in pieces])
