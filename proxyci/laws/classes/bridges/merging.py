"""Merging proxies into a few blocks with a few levels each, until their joint cells can be listed.

Blocks are independent given the class, as their members are, so a bridge over them is a bridge.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod

import numpy as np

from proxyci.numerics.arrays import Array, chunks, one_hot

_LEVELS = 16


@dataclass(frozen=True)
class Merge:
    """Replace the nodes at ``first`` and, if given, ``second`` by one, whose level for each pair is ``level``."""

    first: int
    second: int | None
    level: Array

    @cached_property
    def _indicators(self) -> Array:
        return one_hot(self.level.ravel(), int(self.level.max()) + 1)

    def summed(self, joint: Array) -> Array:
        """Sum the (pairs, m) probabilities of the pairs by their new level."""
        return joint if (self.level.ravel() == np.arange(len(joint))).all() else self._indicators @ joint


@dataclass(frozen=True)
class Blocks:
    """A sequence of merges, and the number of levels of the blocks that it leaves."""

    merges: tuple[Merge, ...]
    shape: tuple[int, ...]

    def combine(self, vectors: list[Array]) -> list[Array]:
        """Take each proxy's (L, m) probabilities, or signed weights, to each block's."""
        nodes = list(vectors)
        for merge in self.merges:
            joint = nodes[merge.first]
            if merge.second is not None:
                joint = _outer(joint, nodes.pop(merge.second))
            nodes[merge.first] = merge.summed(joint)
        return nodes

    def cells(self, codes: list[Array]) -> Array:
        """Take each proxy's levels to the position of each row's joint cell."""
        nodes = list(codes)
        for merge in self.merges:
            second = 0 if merge.second is None else nodes.pop(merge.second)
            nodes[merge.first] = merge.level[nodes[merge.first], second]
        return np.ravel_multi_index(tuple(nodes), self.shape)

    def average(self, table: Array, vectors: list[Array]) -> Array:
        """Sum a (T, cells) table against the product of each proxy's (L, m or 1) weights: (T, m)."""
        if len(self.shape) == 1:
            return table @ self.combine(vectors)[0]
        m = max(vector.shape[1] for vector in vectors)
        result = np.empty((len(table), m))
        # As a matrix of one half of the blocks by the other, most of the work is one product.
        cut = min(range(1, len(self.shape)), key=lambda i: len(table) * prod(self.shape[:i]) + prod(self.shape[i:]))
        matrix = table.reshape(-1, prod(self.shape[cut:]))
        for rows in chunks(m, 2**17 // max(matrix.shape)):
            nodes = self.combine([v if v.shape[1] == 1 else v[:, rows] for v in vectors])
            left, right = reduce(_outer, nodes[:cut]), reduce(_outer, nodes[cut:])
            result[:, rows] = ((matrix @ right).reshape(len(table), len(left), -1) * left).sum(axis=1)
        return result


def _outer(first: Array, second: Array) -> Array:
    return (first[:, None] * second).reshape(len(first) * len(second), -1)


def joint_table(tables: list[Array]) -> Array:
    """Return P(cell | class), (classes, cells), from (L, classes) tables."""
    total = np.ones((tables[0].shape[1], 1))
    for table in tables:
        total = (total[:, :, None] * table.T[:, None]).reshape(len(total), -1)
    return total


def separation(table: Array) -> float:
    """Return the classes' mean Bhattacharyya distance, which adds up over independent proxies."""
    root = np.sqrt(table)
    return float(-np.log(root.T @ root).mean())


def plan_blocks(tables: list[Array], budget: int) -> Blocks:
    """Merge the least informative nodes until there are at most ``budget`` cells, or three small nodes."""
    nodes, merges = list(tables), []
    most = max(_LEVELS, 2 * tables[0].shape[1])
    strength = [separation(node) for node in nodes] if prod(map(len, nodes)) > budget else []
    while prod(map(len, nodes)) > budget:
        first, second = int(np.argmax([len(node) for node in nodes])), None
        joint, shape = nodes[first], (len(nodes[first]), 1)
        if len(joint) <= most:
            if len(nodes) <= 3:
                break
            first, second = sorted(np.argsort(strength, kind="stable")[:2].tolist())
            shape = (len(nodes[first]), len(nodes[second]))
            joint = _outer(nodes[first], nodes.pop(second))
            strength[first] += strength.pop(second)
        merges.append(Merge(first, second, _coarsen(joint, most).reshape(shape)))
        nodes[first] = merges[-1].summed(joint)
    return Blocks(tuple(merges), tuple(map(len, nodes)))


def _coarsen(table: Array, most: int) -> Array:
    """Gather levels with like class probabilities, by splitting the most varied cluster in turn."""
    if len(table) <= most:
        return np.arange(len(table))
    mass = table.sum(axis=1)
    points = np.sqrt(table / mass[:, None])

    def split(rows: Array) -> tuple[float, Array]:
        centred = points[rows] - mass[rows] @ points[rows] / mass[rows].sum()
        values, vectors = np.linalg.eigh((centred.T * mass[rows]) @ centred)
        moved = rows[centred @ vectors[:, -1] > 0]
        return (values[-1] if 0 < len(moved) < len(rows) else 0.0), moved

    level = np.zeros(len(table), dtype=np.intp)
    options = [split(np.arange(len(table)))]
    while len(options) < most:
        best = int(np.argmax([spread for spread, _ in options]))
        if options[best][0] < 1e-14:
            break
        level[options[best][1]] = len(options)
        options.append(split(options[best][1]))
        options[best] = split(np.flatnonzero(level == best))
    return level
