"""The ω of least variance with E[ω | Y, X_k] = the indicator of Y, for every proxy k."""

from __future__ import annotations

from functools import lru_cache, partial
from math import prod

import numpy as np
from scipy.linalg import lapack

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.bridges.merging import joint_table
from proxyci.laws.classes.bridges.problem import Bridge, Problem, Stratum
from proxyci.numerics.arrays import Array, chunks, one_hot

_RIDGE = 1e-11
_TOLERANCE = 1e-6
"""The largest root mean square error in the bridge condition that counts as a solution."""


def efficient(problem: Problem) -> Bridge:
    """Plan one solution for each stratum."""
    likelihood = problem.likelihood
    # A table with fewer levels than classes has no left inverse to map it to a reference.
    narrow = any(f.context and f.coding.n_levels < likelihood.n_classes for f in likelihood.families)
    return problem.by_stratum(partial(_solver, problem), every_context=narrow)


def _budget(problem: Problem, stratum: Stratum, cells: int) -> int:
    """Return the most joint cells that a stratum may list."""
    if any(stratum.varies) or stratum.peers > 64:
        return 2**12
    if problem.gaps:
        return 2**14
    return cells if cells <= 2**18 and (stratum.peers <= 8 or stratum.size >= 1000) else 2**16


def _solver(problem: Problem, stratum: Stratum) -> Bridge:
    tables = stratum.reference(problem.theta)
    blocks = problem.blocks(tables, _budget(problem, stratum, prod(map(len, tables))))
    cells = stratum.cells(blocks)

    def solve(theta: Array) -> Array:
        reference = stratum.reference(theta)
        if (table := least_variance(blocks.combine(reference), stratum.shares)) is None:
            raise ProxyCIError(
                f"The proxies {', '.join(map(repr, problem.names))} admit no bridge: too few of them tell the "
                f"{len(stratum.classes)} classes apart. Add an informative proxy, shorten support=, "
                "simplify measurement=, or use method='pooled', which assumes more."
            )

        def average(levels: list[Array], rows: Array) -> Array:
            vectors = [
                _transport(q, stratum.by_row(theta, i, rows), reference[i]) if stratum.varies[i] else q
                for i, q in enumerate(levels)
            ]
            return blocks.average(table, vectors)

        values = table.take(cells, axis=1)
        if any(stratum.varies) and len(whole := np.flatnonzero(stratum.whole)):
            for rows in (whole[piece] for piece in chunks(len(whole), 4096)):
                pairs = zip(stratum.codes, reference, strict=True)
                values[:, rows] = average([one_hot(codes[rows], len(own)) for codes, own in pairs], rows)
        return stratum.with_gaps(values, theta, average)

    return solve


def _transport(q: Array, own: Array, reference: Array) -> Array:
    """Shift indicators, (L, n), so that their mean in each class is the reference's and not the row's own."""
    weighted = own / own.sum(axis=1, keepdims=True)
    gram = np.einsum("lin,ljn->nij", weighted, own) + 1e-14 * np.eye(own.shape[1])
    h = np.linalg.solve(gram, np.einsum("lin,ln->ni", weighted, q)[..., None])[..., 0]
    return q + np.einsum("ljn,nj->ln", reference[..., None] - own, h)


@lru_cache(maxsize=32)
def _indicators(shape: tuple[int, ...]) -> Array:
    """Return, for every level of every node, its indicator over the joint cells."""
    digits = np.unravel_index(np.arange(prod(shape)), shape)
    return np.vstack([one_hot(digit, size) for digit, size in zip(digits, shape, strict=True)])


def least_variance(tables: list[Array], shares: Array) -> Array | None:
    """Solve G λ = b over the listed cells.

    Parameters
    ----------
    tables : list of (L, R) arrays
        Each proxy's positive P(level | class).
    shares : (R,) array

    Returns
    -------
    (R, cells) array or None
        ω in every cell, or None if no bridge exists.
    """
    shape, classes = tuple(map(len, tables)), len(shares)
    # As a matrix of one half of the proxies by the other, all pairwise margins are three products.
    cut = min(range(1, len(shape)), key=lambda i: prod(shape[:i]) + prod(shape[i:]))
    left, right = _indicators(shape[:cut]), _indicators(shape[cut:])
    split, size = len(left), len(left) + len(right)
    joint = (shares[:, None] * joint_table(tables)).reshape(classes, left.shape[1], -1)
    posterior = joint / joint.sum(axis=0)
    gram = np.empty((classes, size, classes, size))
    for j in range(classes):
        for i in range(j + 1):
            mass, block = joint[j] * posterior[i], gram[j, :, i]
            block[:split, :split] = (left * mass.sum(axis=1)) @ left.T
            block[split:, split:] = (right * mass.sum(axis=0)) @ right.T
            block[:split, split:] = left @ mass @ right.T
            block[split:, :split] = block[:split, split:].T
            gram[i, :, j] = block
    matrix = gram.reshape(classes * size, -1)
    chance = (np.vstack(tables) * shares).T.ravel()
    target = chance[:, None] * np.eye(classes).repeat(size, axis=0)

    # G is singular by construction. A tiny ridge picks one solution, and refinement removes its bias.
    scale = 1 / np.sqrt(matrix.diagonal())[:, None]
    factor, failed = lapack.dpotrf(matrix * scale * scale.T + _RIDGE * np.eye(len(matrix)))
    if failed:
        return None
    multipliers, residual = np.zeros(target.shape), target
    for _ in range(30):
        multipliers += scale * lapack.dpotrs(factor, scale * residual)[0]
        residual = target - matrix @ multipliers
        error = np.sqrt((residual**2 / chance[:, None]).sum())
        if error < 1e-13:
            break
    if not error < _TOLERANCE:
        return None
    omega = np.zeros(joint.shape)
    for j, own in enumerate(multipliers.reshape(classes, size, classes)):
        omega += posterior[j] * ((own[:split].T @ left)[:, :, None] + (own[split:].T @ right)[:, None])
    return omega.reshape(classes, -1)
