"""The ω of least variance with E[ω | Y, X_k] = the indicator of Y, for every proxy k."""

from __future__ import annotations

from functools import lru_cache
from math import prod

import numpy as np
from scipy.linalg import lapack

from proxyci._arrays import chunks, one_hot
from proxyci._typing import Array
from proxyci.bridge.blocks import joint_table, plan_blocks
from proxyci.bridge.majority import grouped_majority
from proxyci.bridge.problem import Bridge, Group, Problem
from proxyci.exceptions import ProxyCIError

_RIDGE = 1e-11
_TOLERANCE = 1e-6
"""The largest root mean square error in the bridge condition that counts as a solution."""
_MANY_GROUPS, _RARE, _PLENTY = 200, 30, 7


def efficient(problem: Problem) -> Bridge:
    """Plan one solution for each arm, pattern of observed proxies and measurement stratum."""
    likelihood, observed = problem.likelihood, problem.observed
    # A table with fewer levels than classes has no left inverse to carry it to a reference.
    narrow = any(f.context and f.coding.n_levels < likelihood.n_classes for f in likelihood.families)
    parts = problem.split(by_pattern=True, every_context=narrow)
    parts = [rows for rows in parts if observed[:, rows[0]].sum() >= 3]
    quick, plans = [], []
    for rows in parts:
        proxies = np.flatnonzero(observed[:, rows[0]]).tolist()
        # With many proxies nearly every row has a pattern of its own, and any good bridge is precise.
        if len(parts) > _MANY_GROUPS and len(rows) < _RARE and len(proxies) >= _PLENTY:
            quick.append(rows)
        else:
            plans.append(_Plan(problem, rows, proxies, len(parts)))
    rest = np.concatenate(quick) if quick else np.empty(0, dtype=int)
    fallback = grouped_majority(likelihood.take(rest), problem.theta) if quick else None

    def bridge(theta: Array) -> Array:
        omega = np.full((likelihood.n_classes, likelihood.n), np.nan)
        for plan in plans:
            values = plan.solve(theta)
            if values is not None:
                plan.group.store(omega, values)
            elif len(plan.group.families) == len(problem.names):
                raise ProxyCIError(
                    f"The proxies {', '.join(map(repr, problem.names))} admit no bridge: too few of them tell the "
                    f"{len(plan.group.classes)} classes apart. Add an informative proxy, shorten support=, "
                    "simplify measurement=, or use method='pooled', which assumes more."
                )
        if fallback is not None:
            omega[:, rest] = fallback(theta)
        return omega

    return bridge


class _Plan:
    """One group's blocks, and where each of its rows falls among their cells."""

    def __init__(self, problem: Problem, rows: Array, proxies: list[int], n_groups: int) -> None:
        self.group = group = Group(problem, rows, proxies)
        tables = group.reference(problem.theta)
        cells = prod(map(len, tables))
        if any(group.varies) or n_groups > 64:
            budget = 2**12
        else:
            budget = cells if cells <= 2**18 and (n_groups <= 8 or len(rows) >= 1000) else 2**16
        self.blocks = plan_blocks(tables, budget)
        self.cells = None if any(group.varies) else self.blocks.cells(group.codes)

    def solve(self, theta: Array) -> Array | None:
        group = self.group
        reference = group.reference(theta)
        table = least_variance(self.blocks.combine(reference), group.shares)
        if table is None or self.cells is not None:
            return None if table is None else table.take(np.asarray(self.cells), axis=1)
        values = np.empty((len(table), len(group.rows)))
        for piece in chunks(len(group.rows), 4096):
            rows, vectors = np.arange(piece.start, piece.stop), []
            for i, typical in enumerate(reference):
                q = one_hot(group.codes[i][piece], len(typical))
                vectors.append(_transport(q, group.by_row(theta, i, rows), typical) if group.varies[i] else q)
            values[:, piece] = self.blocks.average(table, vectors)
        return values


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
