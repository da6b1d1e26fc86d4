"""The information that is lost because the class is not seen, by Louis's identity.

It is the posterior variance of the scores, which is a sum over pairs of classes j and k of
``p_j p_k (s_j − s_k)(s_j − s_k)'``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import cast

import numpy as np

from proxyci.laws.classes.families import Family, Tabular
from proxyci.laws.classes.families.tabular import ResponsePatterns
from proxyci.numerics.arrays import Array, chunks, inner, spans
from proxyci.numerics.sites import SiteLines

Products = Iterator[tuple[int, int, Array, Array, Array]]
"""For each pair of classes j and k, the weighted sums of s_j s_j', s_k s_k' and s_j s_k'."""


def are_wide_tables(families: Sequence[Family]) -> bool:
    """Tell whether counting rows by pairs of levels is cheaper than multiplying their scores."""
    return all(isinstance(f, Tabular) for f in families) and sum(f.size for f in families) >= 4 * len(families)


def lost_information(products: Products, shape: tuple[int, ...]) -> Array:
    """Return the lost information, (R, D, R, D)."""
    total = np.zeros(shape)
    for j, k, first, second, cross in products:
        total[j, :, j] += first
        total[k, :, k] += second
        total[j, :, k] -= cross
        total[k, :, j] -= cross.T
    return total


def multiplied(scores: list[Array], posterior: Array, weights: Array) -> Products:
    """Multiply out each class's (D, n) scores."""
    for j, k in combinations(range(len(posterior)), 2):
        root, total = np.sqrt(weights * posterior[j] * posterior[k]), np.zeros((2, len(scores[j])) * 2)
        for rows in chunks(len(root), 1024):
            both = np.concatenate([scores[j][:, rows], scores[k][:, rows]])
            both *= root[rows]
            total += (both @ both.T).reshape(total.shape)
        yield j, k, total[0, :, 0], total[1, :, 1], total[0, :, 1]


def lost_at_sites(x: SiteLines, scores: list[Array], posterior: Array, weights: Array) -> Array:
    """Return what is lost between each site's logits and the parameters of each class's (m, n) scores: (G, R, R, m)."""
    total = np.zeros((x.count, len(scores), len(scores), len(scores[0])))
    for j, k in combinations(range(len(scores)), 2):
        weighted = x * (weights * posterior[j] * posterior[k])
        for own, other in ((j, k), (k, j)):
            sums = weighted.sums(scores[own])[:, 0]
            total[:, own, own] += sums
            total[:, other, own] -= sums
    return total


def counted(
    x: Array,
    families: Sequence[Family],
    states: Sequence[object],
    posterior: Array,
    weights: Array,
    patterns: ResponsePatterns | None,
    pairs: Sequence[tuple[int, int]] | None = None,
) -> Products:
    """Count the rows by pairs of cells: a table's scores are linear in the indicators of its cells.

    With ``patterns``, the families are its own. ``pairs`` are those of classes, by default all that differ.
    """
    tables, q = [family for family in families if isinstance(family, Tabular)], len(x)
    cells, sizes = [table.cells.astype(np.intp) for table in tables], [table.size + 1 for table in tables]
    blocks, width = spans(sizes, q), q + sum(sizes)
    maps = np.zeros((len(posterior), width - len(tables), width))
    maps[:, :q, :q] = np.eye(q)
    for a, (table, state, span) in enumerate(zip(tables, states, blocks, strict=True)):
        maps[:, span.start - a : span.stop - a - 1, span] = table.scores_by_cell(cast(tuple[Array, Array], state)[0])

    pairs = pairs or list(combinations(range(len(posterior)), 2))
    masses = [weights * posterior[j] * posterior[k] for j, k in pairs]
    grams = np.zeros((len(pairs), width, width))
    for i, (gram, mass) in enumerate(zip(grams, masses, strict=True)):
        weighted = x * mass
        gram[:q, :q] = inner(weighted, x) / 2
        if patterns is not None:
            weighted, mass = patterns.sums(weighted), patterns.sums(mass[None])[0]
            masses[i] = mass
        for cell, size, span in zip(cells, sizes, blocks, strict=True):
            gram[:q, span] = np.reshape([np.bincount(cell, line, size) for line in weighted], (q, size))
            np.fill_diagonal(gram[span, span], np.bincount(cell, mass, size) / 2)
    for a, b in combinations(range(len(tables)), 2):
        both = cells[a] * sizes[b] + cells[b]
        for gram, mass in zip(grams, masses, strict=True):
            gram[blocks[a], blocks[b]] = np.bincount(both, mass, sizes[a] * sizes[b]).reshape(sizes[a], -1)
    for (j, k), gram in zip(pairs, grams + grams.transpose(0, 2, 1), strict=True):
        left = maps[j] @ gram
        yield j, k, left @ maps[j].T, maps[k] @ gram @ maps[k].T, left @ maps[k].T
