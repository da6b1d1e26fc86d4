"""One part's chance of being observed: a tree on the earlier parts, with a logit on the covariates in each leaf.

Histories that the data cannot tell apart share a leaf. So a screen gets two leaves, a rule that is as rich
as the data get one for each history, and a gap that depends on no proxy gets one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import chdtrc, expit, logit

from proxyci.numerics.arrow import Matrix, plus_diagonal
from proxyci.numerics.optimise import maximise
from proxyci.numerics.sites import Lines, SiteLines, gram, stack
from proxyci.numerics.types import Array

_LEVEL = 0.05
"""The level of the test for a split, over all that could be made. A needless one costs time, but no validity."""
_EXCEPTIONS = 3
"""The rows of the rarer kind, with or without the part, that each parameter needs."""
_DEPTH = 14
_SLOPE_VARIANCE = 25.0
"""The prior variance of the whole linear predictor, which keeps it finite where a covariate decides who is tested."""


@dataclass(frozen=True, eq=False)
class Leaf:
    """``share`` is the chance if there are no ``coefficients``, which are on the constant and then the covariates."""

    share: float
    coefficients: Array | None = None

    def chance(self, z: Lines) -> Array:
        """Return the chance at (p, n) covariates."""
        if self.coefficients is None:
            return np.full(z.shape[1], self.share)
        return expit(self.coefficients[0] + self.coefficients[1:] @ z)


@dataclass(frozen=True, eq=False)
class Split:
    """Rows go to ``inside`` if the mask ``levels`` holds their level of an earlier ``part``, a gap being the last."""

    part: int
    levels: Array
    inside: Tree
    outside: Tree


Tree = Leaf | Split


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


def _has_room(seen: Array, weights: Array, parameters: int) -> bool:
    return bool(min(weights @ seen, weights @ ~seen) > _EXCEPTIONS * parameters)


def _freedom(z: Lines) -> int:
    """Count the covariates. Sites' indicators span the constant, which is not one."""
    return len(z) - isinstance(z, SiteLines)


def fit_leaf(seen: Array, z: Lines, weights: Array, *, slopes: bool | None = None) -> Leaf:
    """Fit the logit. Unless ``slopes`` decides, it has them only if a score test gives any sign of them."""
    total, present = weights.sum(), weights @ seen
    if seen.all() or not seen.any():
        return Leaf(float(seen.all()))
    share, count = float(present / total), _freedom(z)
    if slopes is None and _has_room(seen, weights, count + 1):
        score = z @ (weights * (seen - share))
        slopes = count > 0 and chdtrc(count, score @ score / (total * share * (1 - share))) < _LEVEL
    if not slopes:
        return Leaf(share)
    x = stack([np.ones((1, len(seen))), z])
    ridge = np.append(0.0, np.full(len(z), count / _SLOPE_VARIANCE))

    def evaluate(theta: Array) -> tuple[float, Array]:
        linear = theta @ x
        value = weights @ (seen * linear - np.logaddexp(0.0, linear)) - ridge @ theta**2 / 2
        return float(value), x @ (weights * (seen - expit(linear))) - ridge * theta

    def curvature(theta: Array, calls: int) -> tuple[Matrix, Array]:
        chance = expit(theta @ x)
        return plus_diagonal(gram(x, weights * chance * (1 - chance)), ridge), np.ones(len(x), dtype=bool)

    start = np.append(logit(share), np.zeros(len(z)))
    return Leaf(share, maximise(evaluate, curvature, start, tol=1e-4, max_iter=50).theta)


def refit(tree: Tree, seen: Array, digits: Array, z: Lines, weights: Array, rows: Array) -> Tree:
    """Fit the leaves again to other rows, and keep the splits."""
    if not len(rows):
        return tree
    if isinstance(tree, Leaf):
        return fit_leaf(seen[rows], z[:, rows], weights[rows], slopes=tree.coefficients is not None)
    inside = tree.levels[digits[tree.part, rows]]
    sides = [(tree.inside, rows[inside]), (tree.outside, rows[~inside])]
    return Split(tree.part, tree.levels, *(refit(side, seen, digits, z, weights, own) for side, own in sides))


def _by_level(lines: Lines, levels: Array, count: int) -> Array:
    """Sum lines over the rows at each level: (lines, count)."""
    if not isinstance(lines, SiteLines):
        return np.reshape([np.bincount(levels, line, count) for line in lines], (-1, count))
    own = np.bincount(lines.site * count + levels, lines.values[0], lines.count * count)
    return lines.places.gather(_by_level(lines.common, levels, count), own.reshape(-1, 1, count))


@cache
def _masks(width: int) -> Array:
    """List the splits of a part's levels and its gap: at each threshold with the gap on either side, and each alone."""
    levels = np.arange(width + 1)
    below = levels <= np.arange(width)[:, None]
    alone = levels == np.arange(1, width - 1)[:, None]
    return np.vstack([below, below[:-1] | (levels == width), alone])


@dataclass(frozen=True)
class Grown:
    """A tree, the parts that it reads, and its deviance plus a charge for each parameter."""

    tree: Tree
    parts: frozenset[int]
    cost: float


@dataclass(frozen=True, eq=False)
class Rows:
    """One arm's rows. ``z`` is orthonormal and, but for sites, centred. ``weights`` sum to the effective rows."""

    digits: Array
    widths: Array
    z: Lines
    weights: Array


class Branch:
    """Some rows, their leaf, and the evidence for each split. It is found once, and serves every order of the parts."""

    def __init__(self, data: Rows, target: int, rows: Array, depth: int = 0) -> None:
        self.data, self.target, self.rows, self.depth = data, target, rows, depth
        seen, z, weights = data.digits[target, rows] < data.widths[target], data.z[:, rows], data.weights[rows]
        self.leaf = fit_leaf(seen, z, weights)
        chance = self.leaf.chance(z)
        size = 1 if self.leaf.coefficients is None else 1 + _freedom(z)
        self.cost = float(-2 * weights @ np.log(np.where(seen, chance, 1 - chance) + 1e-300) + 4 * size)
        self.best: dict[int, tuple[float, float, Array]] = {}
        self.pairs = np.ones((len(data.widths),) * 2)
        self.children: dict[int, tuple[Branch, Branch]] = {}
        if depth < _DEPTH and _has_room(seen, weights, 1):
            z = z if _has_room(seen, weights, 2 * _freedom(z) + 2) else np.empty((0, len(rows)))
            self._test(weights * (seen - chance), weights * chance * (1 - chance), z)

    def _test(self, residual: Array, variance: Array, z: Lines) -> None:
        """Find each part's best split by score tests: of its intercept, and of that and its slopes."""
        total, sides = variance.sum(), {}
        centre, count, lines = z @ variance / total, _freedom(z), z * residual
        for part, width in enumerate(self.data.widths):
            if part == self.target:
                continue
            levels, masks = self.data.digits[part, self.rows].astype(np.intp), _masks(int(width))
            sums = np.array([np.bincount(levels, line, width + 1) for line in (variance, residual)])
            sums = np.vstack([sums, _by_level(lines, levels, width + 1) - np.outer(centre, sums[1])])
            share = masks @ sums[0] / total
            spread = total * share * (1 - share)
            if not (usable := spread > 1e-9 * total).any():
                continue
            scores = masks @ sums[1:].T - share[:, None] * sums[1:].sum(axis=1)
            squares = scores**2 / np.where(usable, spread, np.inf)[:, None]
            # Far in the tail every p-value is zero, so the statistics themselves rank the splits.
            sizes = np.maximum(squares[:, 0], squares.sum(axis=1) - 2 * count)
            best = int(np.argmax(np.where(usable, sizes, -1.0)))
            pvalue = min(chdtrc(1, squares[best, 0]), chdtrc(count + 1, squares[best].sum()))
            self.best[part] = 2 * usable.sum() * pvalue, sizes[best], masks[best]
            sides[part] = masks[best][levels] - share[best]
        if len(sides) > 1:
            # Whether two tests disagree may decide it, while neither says anything alone.
            both = np.array(list(sides.values()))
            squares = ((both * residual) @ both.T) ** 2 / ((both**2 * variance) @ (both**2).T + 1e-300)
            np.fill_diagonal(squares, 0.0)
            self.pairs[np.ix_(list(sides), list(sides))] = chdtrc(1, squares)

    def _choose(self, allowed: frozenset[int]) -> int | None:
        parts, tests = sorted(allowed & self.best.keys()), max(len(self.best), 1)
        clear = [part for part in parts if self.best[part][0] * tests < _LEVEL]
        if not clear and len(parts) > 1:
            pairs = self.pairs[np.ix_(parts, parts)]
            if pairs.min() * tests**2 < _LEVEL:
                clear = [parts[i] for i in np.unravel_index(pairs.argmin(), pairs.shape)]
        return max(clear, key=lambda part: self.best[part][1], default=None)

    def grow(self, allowed: frozenset[int]) -> Grown:
        """Split on the allowed parts for as long as the data call for it."""
        part = self._choose(allowed)
        if part is None:
            return Grown(self.leaf, frozenset(), self.cost)
        levels = self.best[part][2]
        if part not in self.children:
            mask = levels[self.data.digits[part, self.rows]]
            first, second = (Branch(self.data, self.target, self.rows[side], self.depth + 1) for side in (mask, ~mask))
            self.children[part] = first, second
        inside, outside = (child.grow(allowed) for child in self.children[part])
        tree = Split(part, levels, inside.tree, outside.tree)
        return Grown(tree, inside.parts | outside.parts | {part}, inside.cost + outside.cost)
