"""The probability that a part is observed: a tree on the earlier parts, with a logit on the covariates in each leaf.

Histories that the data cannot tell apart share a leaf. So a screen gets two leaves, a rule that is as rich as the data
get one for each history, and missingness that depends on no proxy gets one. The parts' order is the likeliest.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import chdtrc, expit, logit

from proxyci.numerics.arrays import TYPICAL_ROWS, Array, chunks, one_hot, select, subsample
from proxyci.numerics.logit import LogitLikelihood
from proxyci.numerics.sites import Lines, SiteLines, stack

_LEVEL = 0.05
"""The level of the test for a split, over all that could be made. A needless one costs time, but no validity."""
_EVENTS_PER_PARAMETER = 3
"""The rows of the rarer kind, with or without the part, that each parameter needs."""
_DEPTH = 14
_SLOPE_VARIANCE = 25.0
"""The prior variance of the whole linear predictor, which keeps it finite where a covariate decides who is tested."""
_FEW_PARTS = 5
_RARE = 0.01
"""Where no part is missing in a greater share of the rows, the order hardly matters."""
_CONTROLS = 20
"""The complete rows, for each incomplete one, beyond which more say little of who is missing."""


@dataclass(frozen=True, eq=False)
class GroupRows:
    """One group's rows, whose ``weights`` sum to their effective number.

    ``z`` has ``df`` orthonormal covariates, which but for sites are centred. Any other line of it is zero.
    """

    digits: Array
    widths: Array
    z: Lines
    df: int
    weights: Array

    def observed(self, part: int, rows: Array) -> Array:
        """Mark those of some rows that have a part."""
        return self.digits[part, rows] < self.widths[part]

    @cached_property
    def offsets(self) -> Array:
        """Where each part's levels start in a list of all parts' levels, and at last where that ends."""
        return np.append(0, np.cumsum(self.widths + 1)).astype(np.int32)

    def by_level(self, lines: Lines, rows: Array) -> Array:
        """Sum (m, rows) lines over the rows at each level of each part: (levels, m)."""
        from scipy.sparse import csc_array

        total, parts = np.zeros((self.offsets[-1], len(lines))), len(self.widths)
        for piece in chunks(len(rows)):
            levels = (self.digits.T[rows[piece]] + self.offsets[:-1]).ravel()
            starts = np.arange(0, len(levels) + 1, parts, dtype=levels.dtype)
            indicators = csc_array((np.ones(len(levels)), levels, starts), (len(total), len(starts) - 1))
            own = lines[:, piece]
            total += (indicators @ own.sparse().T).toarray() if isinstance(own, SiteLines) else indicators @ own.T
        return total


@dataclass(frozen=True, eq=False)
class Leaf:
    """``share`` is the probability if there are no ``coefficients``, which are on the constant and the covariates."""

    share: float
    coefficients: Array | None = None

    def probability(self, z: Lines, rows: Array) -> Array:
        """Return that of being observed, in some rows of (p, n) covariates."""
        if self.coefficients is None:
            return np.full(len(rows), self.share)
        return expit(self.coefficients[0] + self.coefficients[1:] @ z[:, rows])


@dataclass(frozen=True, eq=False)
class Split:
    """Rows go to ``inside`` if the mask ``levels`` holds their level of an earlier ``part``, missing being the last."""

    part: int
    levels: Array
    inside: Tree
    outside: Tree


Tree = Leaf | Split
Steps = tuple[tuple[int, Tree], ...]
"""Each part that is ever missing, with its tree, in the order in which they are decided."""


def leaves(tree: Tree, digits: Array, rows: Array, path: tuple[int, ...] = ()) -> Iterator[tuple[Leaf, Array, tuple]]:
    """Give each leaf, those of the rows that fall in it, and the parts that lead there."""
    if isinstance(tree, Leaf):
        yield tree, rows, path
        return
    inside = tree.levels[digits[tree.part, rows]]
    yield from leaves(tree.inside, digits, rows[inside], (*path, tree.part))
    yield from leaves(tree.outside, digits, rows[~inside], (*path, tree.part))


def parts_read(tree: Tree) -> set[int]:
    """Return the parts that the tree splits by their results, and not merely by whether they have one."""
    if isinstance(tree, Leaf):
        return set()
    own = {tree.part} if np.ptp(tree.levels[:-1].astype(int)) else set()
    return own | parts_read(tree.inside) | parts_read(tree.outside)


def _enough_events(seen: Array, weights: Array, parameters: int) -> bool:
    return bool(min(weights @ seen, weights @ ~seen) > _EVENTS_PER_PARAMETER * parameters)


def _fit_leaf(seen: Array, z: Lines, df: int, weights: Array, *, slopes: bool | None = None) -> Leaf:
    """Fit the logit. Unless ``slopes`` decides, it has them only if a score test gives any sign of them."""
    if seen.all() or not seen.any():
        return Leaf(float(seen.all()))
    share = float(weights @ seen / weights.sum())
    if slopes is None and _enough_events(seen, weights, df + 1):
        score = z @ (weights * (seen - share))
        slopes = df > 0 and chdtrc(df, score @ score / (weights.sum() * share * (1 - share))) < _LEVEL
    if not slopes:
        return Leaf(share)
    x = stack([np.ones((1, len(seen))), z])
    ridge = np.append(0.0, np.full(len(z), df / _SLOPE_VARIANCE))
    start = np.zeros((2, len(x)))
    start[1, 0] = logit(share)
    optimum = LogitLikelihood(x, one_hot(seen, 2), weights).maximise(start, ridge, tol=1e-4, max_iter=50)[0]
    return Leaf(share, optimum.theta[1])


def refit(tree: Tree, data: GroupRows, part: int, rows: Array) -> Tree:
    """Fit the leaves of a part's tree again to other rows, and keep the splits."""
    if not len(rows):
        return tree
    if isinstance(tree, Leaf):
        slopes = tree.coefficients is not None
        return _fit_leaf(data.observed(part, rows), data.z[:, rows], data.df, data.weights[rows], slopes=slopes)
    inside = tree.levels[data.digits[tree.part, rows]]
    sides = refit(tree.inside, data, part, rows[inside]), refit(tree.outside, data, part, rows[~inside])
    return Split(tree.part, tree.levels, *sides)


@cache
def _splits(width: int) -> Array:
    """List the splits of a part's levels: at each threshold with missing on either side, and each level alone."""
    levels = np.arange(width + 1)
    below = levels <= np.arange(width)[:, None]
    alone = levels == np.arange(1, width - 1)[:, None]
    return np.vstack([below, below[:-1] | (levels == width), alone])


@dataclass(frozen=True)
class _Grown:
    """A tree, the parts that it reads, and its deviance plus a charge for each parameter."""

    tree: Tree
    parts: frozenset[int]
    cost: float


class _Node:
    """Some rows, their leaf, and the evidence for each split. It is found once, and serves every order of the parts.

    Attributes
    ----------
    usable : (parts,) boolean array
        The parts that can split these rows.
    pvalues, statistics : (parts,) arrays
        Of each part's best split. The p-values are adjusted for the others that it has.
    inside : (levels,) boolean array
        Those splits, one after another.
    pairs : (parts, parts) array
        The score statistics of the products of two splits.
    """

    def __init__(self, data: GroupRows, target: int, rows: Array, depth: int = 0) -> None:
        self.data, self.target, self.rows, self.depth = data, target, rows, depth
        seen, z, weights = data.observed(target, rows), data.z[:, rows], data.weights[rows]
        self.leaf = _fit_leaf(seen, z, data.df, weights)
        fitted = self.leaf.probability(data.z, rows)
        size = 1 if self.leaf.coefficients is None else 1 + data.df
        self.cost = float(-2 * weights @ np.log(np.where(seen, fitted, 1 - fitted) + 1e-300) + 4 * size)
        self.children: dict[int, tuple[_Node, _Node]] = {}
        parts = len(data.widths)
        self.usable, self.inside = np.zeros(parts, dtype=bool), np.zeros(data.offsets[-1], dtype=bool)
        self.pvalues, self.statistics, self.pairs = np.ones(parts), np.zeros(parts), np.zeros((parts, parts))
        if depth < _DEPTH and _enough_events(seen, weights, 1):
            residual, variance = weights * (seen - fitted), weights * fitted * (1 - fitted)
            z, df = (z, data.df) if _enough_events(seen, weights, 2 * data.df + 2) else (np.empty((0, len(rows))), 0)
            self._test_pairs(residual, variance, self._test_splits(residual, variance, z, df))

    def _test_splits(self, residual: Array, variance: Array, z: Lines, df: int) -> Array:
        """Find each part's best split by score tests: of its intercept, and of that and its slopes.

        Returns each level's indicator of being inside its part's split, centred.
        """
        data, total = self.data, variance.sum()
        sums = data.by_level(stack([np.array([variance, residual]), z * residual]), self.rows)
        sums[:, 2:] -= np.outer(sums[:, 1], z @ variance / total)
        centred = np.zeros(len(sums))
        for width in np.unique(data.widths).tolist():
            parts, splits = np.flatnonzero(data.widths == width), _splits(width)
            levels = data.offsets[parts, None] + np.arange(width + 1)
            within = splits @ sums[levels]
            share = within[..., 0] / total
            spread = total * share * (1 - share)
            usable = (spread > 1e-9 * total) & (parts != self.target)[:, None]
            scores = within[..., 1:] - share[..., None] * sums[levels, 1:].sum(axis=1, keepdims=True)
            squares = scores**2 / np.where(usable, spread, np.inf)[..., None]
            alone, joint = squares[..., 0], squares.sum(axis=2)
            # Far in the tail every p-value is zero, so the statistics themselves rank the splits.
            statistics = np.maximum(alone, joint - 2 * df)
            best = np.arange(len(parts)), np.where(usable, statistics, -1.0).argmax(axis=1)
            pvalues = np.minimum(chdtrc(1, alone[best]), chdtrc(df + 1, joint[best]))
            self.usable[parts], self.statistics[parts] = usable.any(axis=1), statistics[best]
            self.pvalues[parts], self.inside[levels] = 2 * usable.sum(axis=1) * pvalues, splits[best[1]]
            centred[levels] = splits[best[1]] - share[best][:, None]
        return centred

    def _test_pairs(self, residual: Array, variance: Array, centred: Array) -> None:
        """Test the splits' products. Whether two tests disagree may decide a third, while neither does alone."""
        if self.usable.sum() < 2:
            return
        data, (scores, variances) = self.data, np.zeros((2, *self.pairs.shape))
        for piece in chunks(len(self.rows)):
            sides = centred.take(select(data.digits, self.rows[piece]) + data.offsets[:-1, None])
            scores += (sides * residual[piece]) @ sides.T
            sides *= sides
            sides *= np.sqrt(variance[piece])
            variances += sides @ sides.T
        self.pairs = np.triu(scores**2 / (variances + 1e-300), 1)

    def _choose(self, allowed: frozenset[int]) -> int | None:
        parts, tests = np.array(sorted(allowed), dtype=np.intp), self.usable.sum()
        parts = parts[self.usable[parts]]
        significant = parts[self.pvalues[parts] * tests < _LEVEL]
        if not len(significant) and len(parts) > 1:
            pairs = self.pairs[np.ix_(parts, parts)]
            if chdtrc(1, pairs.max()) * tests**2 < _LEVEL:
                significant = parts[list(np.unravel_index(pairs.argmax(), pairs.shape))]
        return int(significant[self.statistics[significant].argmax()]) if len(significant) else None

    def grow(self, allowed: frozenset[int]) -> _Grown:
        """Split on the allowed parts for as long as the data call for it."""
        data, part = self.data, self._choose(allowed)
        if part is None:
            return _Grown(self.leaf, frozenset(), self.cost)
        levels = self.inside[data.offsets[part] : data.offsets[part + 1]]
        if part not in self.children:
            mask = levels[data.digits[part, self.rows]]
            first, second = (_Node(data, self.target, self.rows[side], self.depth + 1) for side in (mask, ~mask))
            self.children[part] = first, second
        inside, outside = (child.grow(allowed) for child in self.children[part])
        tree = Split(part, levels, inside.tree, outside.tree)
        return _Grown(tree, inside.parts | outside.parts | {part}, inside.cost + outside.cost)

    def pruned(self, allowed: frozenset[int]) -> _Grown:
        """Grow a tree, and then do without each part that only echoes others, as tests of one disease do."""
        best = self.grow(allowed)
        for part in sorted(best.parts) if 2 < len(best.parts) <= _FEW_PARTS else ():
            if part in best.parts and (other := self.grow(best.parts - {part})).cost < best.cost:
                best = other
        return best


def find_order(data: GroupRows) -> Steps:
    """Find the order and the trees. Where few rows are incomplete, the splits are sought as in a case-control study."""
    incomplete = (data.digits == data.widths[:, None]).any(axis=0)
    size = int(max(_CONTROLS * data.weights[incomplete].sum(), TYPICAL_ROWS))
    cases, complete = np.flatnonzero(incomplete), np.flatnonzero(~incomplete)
    if len(complete) < 2 * size:
        return _search(data)
    controls, standing = subsample(data.weights[complete], size)
    rows, weights = np.append(cases, complete[controls]), np.append(data.weights[cases], standing)
    steps = _search(GroupRows(select(data.digits, rows), data.widths, select(data.z, rows), data.df, weights))
    return tuple((part, refit(tree, data, part, np.arange(len(incomplete)))) for part, tree in steps)


def _search(data: GroupRows) -> Steps:
    """Search the orders by a beam over the sets of parts placed so far, which up to five parts is exhaustive.

    A part's loss is how much worse its missingness is explained by the earlier parts than by all the others.
    """
    lacking = (data.digits == data.widths[:, None]) @ data.weights
    every = frozenset(range(len(lacking)))
    incomplete = [int(part) for part in np.argsort(lacking, kind="stable") if lacking[part]]
    roots = {part: _Node(data, part, np.arange(len(data.weights))) for part in incomplete}
    ideal = {part: root.pruned(every) for part, root in roots.items()}
    rare = lacking.max() < _RARE * data.weights.sum()
    width = 1 if rare or len(incomplete) > 12 else 10 if len(incomplete) <= _FEW_PARTS else 3

    def options(placed: frozenset[int]) -> dict[int, _Grown]:
        waiting = [part for part in incomplete if part not in placed]
        for part in waiting:
            if ideal[part].parts <= placed:  # it has all that it needs, so going first can only help the rest
                return {part: ideal[part]}
        return {part: roots[part].pruned(placed) for part in (waiting[:1] if rare else waiting)}

    beam: dict[frozenset[int], tuple[float, Steps]] = {every - set(incomplete): (0.0, ())}
    for _ in incomplete:
        longer: dict[frozenset[int], tuple[float, Steps]] = {}
        for placed, (loss, steps) in beam.items():
            for part, grown in options(placed).items():
                key, total = placed | {part}, loss + grown.cost - ideal[part].cost
                if key not in longer or total < longer[key][0] - 1e-6:
                    longer[key] = total, (*steps, (part, grown.tree))
        beam = dict(sorted(longer.items(), key=lambda item: item[1][0])[:width])
    return beam[every][1]
