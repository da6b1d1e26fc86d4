"""The paper's weights: a majority vote of three h, averaged over all triples of proxies."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from proxyci._arrays import chunks, one_hot
from proxyci._typing import Array
from proxyci.bridge.bases import Basis, Moments, moments
from proxyci.bridge.blocks import separation
from proxyci.bridge.problem import FLOOR, Bridge, Problem
from proxyci.exceptions import ProxyCIError
from proxyci.latent import Likelihood
from proxyci.latent.families import Gaussian

_CHANCE = 10.83
"""χ² at the level of the weak proxy's warning. Over n, it is a squared correlation that chance could give.

A normal proxy's h divides by the gap between its classes' means, so a gap near zero would give the
estimate no finite variance. Below this floor h is shrunk. The vote tolerates one wrong h.
"""


def majority(problem: Problem) -> Bridge:
    """Use, in each row, the proxies that it has."""
    likelihood = problem.likelihood
    needed = likelihood.n_classes if likelihood.allowed is None else likelihood.allowed.sum(axis=0).max()
    for name, family in zip(problem.names, likelihood.families, strict=True):
        if family.coding.n_levels < needed:
            raise ProxyCIError(
                f"method='majority' needs every proxy to have as many levels as there are classes ({needed}), "
                f"and {name!r} has {family.coding.n_levels}. Use method='efficient'."
            )
    bases = problem.bases or (Basis(),) * len(problem.names)
    size = 2048 if any(family.context for family in likelihood.families) else 65536
    pieces = [(rows, likelihood.take(rows)) for rows in chunks(likelihood.n, size)]

    def bridge(theta: Array) -> Array:
        omega = np.empty((likelihood.n_classes, likelihood.n))
        for rows, piece in pieces:
            votes = []
            for (family, own), basis, name in zip(piece.split(theta), bases, problem.names, strict=True):
                floor = _CHANCE / problem.size if isinstance(family, Gaussian) else 0.0
                votes.append(_unbiased(moments(family, own, basis), piece.allowed, name, floor) * family.observed)
            omega[:, rows] = vote(votes, problem.observed[:, rows].sum(axis=0))
        return omega

    return bridge


def vote(votes: Iterable[Array], count: Array | int) -> Array:
    """Average h₁h₂ + h₁h₃ + h₂h₃ − 2h₁h₂h₃ over the triples of ``count`` votes. An absent vote is zero."""
    singles = pairs = triples = np.zeros(1)
    for h in votes:
        singles, pairs, triples = singles + h, pairs + singles * h, triples + pairs * h
    m = np.where(np.asarray(count) >= 3, count, np.nan)
    return 6 / (m * (m - 1)) * (pairs - 2 * triples / (m - 2))


def _unbiased(basis: Moments, allowed: Array | None, name: str, floor: float) -> Array:
    """Return h, (R, n): the left inverse of M that has least variance, applied to q."""
    scale = 1 / np.sqrt(np.maximum(basis.square.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(basis.square * scale * scale[:, None])
    kept = values > 1e-12 * values[-1]
    white = (vectors[:, kept] / np.sqrt(values[kept])).T * scale
    means, q = np.tensordot(white, basis.means, 1), white @ basis.at_rows
    if allowed is not None:
        means = means * allowed
    h = _solve(np.einsum("fin,fjn->nij", means, means), (means * q[:, None]).sum(axis=0), allowed, floor)
    if np.isnan(h).any():
        raise ProxyCIError(
            f"The basis functions of {name!r} do not tell the classes apart, so M has no left inverse. Use "
            "more functions, a more informative proxy, or method='efficient'."
        )
    return h


def _solve(gram: Array, right: Array, allowed: Array | None, floor: float = 0.0) -> Array:
    """Solve (n or 1, R, R) systems for (R, n) right sides. Eigenvalues are raised to ``floor``, but zero gives NaN."""
    identity = np.eye(len(right))
    if allowed is not None:
        gram = gram + ~allowed.T[:, None] * identity
    values, vectors = np.linalg.eigh(gram)
    values = np.where(values[:, :1] > 1e-13 * values[:, -1:], np.maximum(values, floor * values[:, -1:]), np.nan)
    inverse = (vectors / values[:, None]) @ vectors.transpose(0, 2, 1)
    return inverse[0] @ right if len(inverse) == 1 else np.einsum("nij,jn->in", inverse, right)


def grouped_majority(likelihood: Likelihood, fitted: Array) -> Bridge:
    """Deal each row's proxies, strongest first, into three groups, and let the groups vote."""
    classes, n, allowed = likelihood.n_classes, likelihood.n, likelihood.allowed
    strength = [separation(f.tables(own).mean(axis=2).T + FLOOR) for f, own in likelihood.split(fitted)]
    order = np.argsort(strength, kind="stable")[::-1]

    def bridge(theta: Array) -> Array:
        gram, right = np.zeros((3, n, classes, classes)), np.zeros((3, classes, n))
        dealt, pairs = np.zeros(n, dtype=int), likelihood.split(theta)
        for k in order:
            family, own = pairs[k]
            tables = (family.tables(own) + FLOOR) * (1.0 if allowed is None else allowed[:, None])
            share = tables / tables.sum(axis=0)
            hand = one_hot(dealt % 3, 3) * family.observed
            gram += hand[:, :, None, None] * np.einsum("iln,jln->nij", share, tables)
            right += hand[:, None] * (share * one_hot(family.codes, tables.shape[1])).sum(axis=1)
            dealt += family.observed
        omega = vote([_solve(g, r, allowed) for g, r in zip(gram, right, strict=True)], 3)
        present = np.ones((classes, 1)) if allowed is None else allowed
        return omega + (1 - omega.sum(axis=0)) * present / present.sum(axis=0)

    return bridge
