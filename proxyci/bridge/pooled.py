"""The class probabilities given all proxies, corrected so that their mean in each class is its indicator."""

from __future__ import annotations

import numpy as np

from proxyci._arrays import chunks, groups, one_hot
from proxyci._typing import Array
from proxyci.bridge.blocks import joint_table, plan_blocks
from proxyci.bridge.problem import Bridge, Group, Problem
from proxyci.exceptions import ProxyCIError


def pooled(problem: Problem) -> Bridge:
    """Plan one solution for each arm and measurement stratum.

    A row that lacks some proxies gets the mean of ω given those that it has. A solution of its
    own would be biased wherever a test is skipped on account of another's result.
    """
    likelihood = problem.likelihood
    plans = [_Plan(problem, rows) for rows in problem.split(by_pattern=False)]

    def bridge(theta: Array) -> Array:
        omega = np.empty((likelihood.n_classes, likelihood.n))
        for plan in plans:
            plan.group.store(omega, plan.solve(theta))
        omega[:, too_few] = np.nan
        return omega

    too_few = problem.observed.sum(axis=0) < 3
    return bridge


class _Plan:
    def __init__(self, problem: Problem, rows: Array) -> None:
        self.group = group = Group(problem, rows, range(len(problem.names)))
        self.blocks = plan_blocks(group.reference(problem.theta), 2**12 if any(group.varies) else 2**14)
        seen = problem.observed[:, rows]
        self.cells = self.blocks.cells([np.where(s, codes, 0) for s, codes in zip(seen, group.codes, strict=True)])
        self.partial = np.flatnonzero(~seen.all(axis=0) & (seen.sum(axis=0) >= 3))
        if len(self.partial):
            self.likelihood = problem.likelihood.take(rows[self.partial])
            keys = [self.partial] if any(group.varies) else [codes[self.partial] for codes in group.codes]
            self.kinds, self.kind = groups(keys, len(self.partial))

    def solve(self, theta: Array) -> Array:
        group = self.group
        given = joint_table(self.blocks.combine(group.reference(theta)))
        score = given * group.shares[:, None]
        score /= score.sum(axis=0)
        values = score.take(self.cells, axis=1)
        if len(self.partial):
            posterior = self.likelihood.posterior(theta)[0][group.classes]
            by_class = self._means(theta, score, self.partial[self.kinds], given_row=True)[self.kind]
            values[:, self.partial] = np.einsum("nij,jn->in", by_class, posterior)
        if any(group.varies):
            means = self._means(theta, score, np.arange(len(group.rows)), given_row=False)
        else:
            means = (score @ given.T)[None]
        if not np.abs(np.linalg.det(means)).min() > 1e-9 ** (len(score) - 1) / 2:
            raise ProxyCIError(
                "The proxies, even taken together, do not tell the classes apart. Add an informative proxy, "
                "or shorten support=."
            )
        inverse = np.linalg.inv(means)
        return inverse[0] @ values if len(inverse) == 1 else np.einsum("nij,jn->in", inverse, values)

    def _means(self, theta: Array, score: Array, rows: Array, *, given_row: bool) -> Array:
        """Return E[score_i | Y = j], (rows, i, j), perhaps also given the proxies that each row has."""
        group, classes = self.group, len(score)
        means = np.empty((len(rows), classes, classes))
        for piece in chunks(len(rows), 4096):
            tables = [group.by_row(theta, i, rows[piece]) for i in range(len(group.codes))]
            for i, table in enumerate(tables if given_row else ()):
                codes = group.codes[i][rows[piece]]
                tables[i] = np.where(codes < len(table), one_hot(codes, len(table))[:, None], table)
            for j in range(classes):
                means[piece, :, j] = self.blocks.average(score, [table[:, j] for table in tables]).T
        return means
