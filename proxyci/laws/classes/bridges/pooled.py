"""The class probabilities given all proxies, corrected so that their mean in each class is its indicator."""

from __future__ import annotations

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.bridges.merging import joint_table
from proxyci.laws.classes.bridges.problem import Bridge, Group, Problem
from proxyci.numerics.arrays import chunks, inverse_on_range, members
from proxyci.numerics.types import Array


def pooled(problem: Problem) -> Bridge:
    """Plan one solution for each arm and measurement stratum."""
    plans = [_Plan(problem, group) for group in problem.split()]

    def bridge(theta: Array) -> Array:
        omega = np.empty((problem.likelihood.n_classes, problem.target.n))
        for plan in plans:
            plan.group.store(omega, plan.solve(theta))
        return omega

    return bridge


def pooled_from_rows(prior: Array, posterior: Array, weights: Array, group: Array) -> Array:
    """Return ω, (R, n), with V and E(T Tᵀ) averaged over each group's own rows. It needs no more of the law."""
    omega = np.empty(posterior.shape)
    for rows in filter(len, members(group, int(group.max()) + 1)):
        own, mass = prior[:, rows], weights[rows] / weights[rows].sum()
        residual, variance = posterior[:, rows] - own, np.diag(own @ mass) - (own * mass) @ own.T
        omega[:, rows] = own + variance @ inverse_on_range((residual * mass) @ residual.T, 1e-10)[0] @ residual
    return omega


class _Plan:
    def __init__(self, problem: Problem, group: Group) -> None:
        self.group = group
        self.blocks = problem.blocks(group.reference(problem.theta), 2**12 if any(group.varies) else 2**14)
        self.cells, self.partial = group.cells(self.blocks), np.flatnonzero(~group.whole)

    def solve(self, theta: Array) -> Array:
        group = self.group
        given = joint_table(self.blocks.combine(group.reference(theta)))
        score = given * group.shares[:, None]
        score /= score.sum(axis=0)
        values = score.take(self.cells, axis=1)
        if len(self.partial):
            values[:, self.partial] = group.expected(theta, self.partial, lambda q, _: self.blocks.average(score, q))
        means = self._means(theta, score) if any(group.varies) else (score @ given.T)[None]
        if not np.abs(np.linalg.det(means)).min() > 1e-9 ** (len(score) - 1) / 2:
            raise ProxyCIError(
                "The proxies, even taken together, do not tell the classes apart. Add an informative proxy, "
                "or shorten support=."
            )
        inverse = np.linalg.inv(means)
        return inverse[0] @ values if len(inverse) == 1 else np.einsum("nij,jn->in", inverse, values)

    def _means(self, theta: Array, score: Array) -> Array:
        """Return E[score_i | Y = j] in each row, (rows, i, j)."""
        group, classes = self.group, len(score)
        first, kind = group.settings
        means = np.empty((len(first), classes, classes))
        for piece in chunks(len(first), 4096):
            tables = [group.by_row(theta, i, first[piece]) for i in range(len(group.codes))]
            for j in range(classes):
                means[piece, :, j] = self.blocks.average(score, [table[:, j] for table in tables]).T
        return means[kind]
