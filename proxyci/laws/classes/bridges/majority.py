"""The paper's weights: a majority vote of three h, averaged over all triples of proxies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.bridges.bases import Basis, Moments, moments
from proxyci.laws.classes.bridges.problem import Bridge, Problem
from proxyci.numerics.arrays import Array, chunks

_CHANCE = 10.83
"""χ² at the level of the weak proxy's warning. Over n, it is a squared correlation that chance could give.

A continuous proxy's h divides by the gap between its classes' means, so a gap near zero would give the
estimate no finite variance. Below this floor h is shrunk. The vote tolerates one wrong h.
"""


def majority(problem: Problem) -> Bridge:
    """Let the proxies vote. The vote is linear in each, so a gap takes its mean in each class in turn."""
    likelihood = problem.likelihood
    needed = likelihood.n_classes if likelihood.allowed is None else likelihood.allowed.sum(axis=0).max()
    for name, family in zip(problem.names, likelihood.families, strict=True):
        if family.coding.n_levels < needed:
            raise ProxyCIError(
                f"method='majority' needs every proxy to have as many levels as there are classes ({needed}), "
                f"and {name!r} has {family.coding.n_levels}. Use method='efficient'."
            )
    bases = problem.bases or (Basis(),) * len(problem.names)
    size = 2048 if likelihood.contexts else 65536
    pieces = [(rows, problem.target.take(rows)) for rows in chunks(problem.target.n, size)]
    counts = np.ones(problem.target.n) if problem.counts is None or problem.points is not None else problem.counts

    def bridge(theta: Array) -> Array:
        omega = np.empty((likelihood.n_classes, problem.target.n))
        for rows, piece in pieces:
            votes = []
            for (family, own), basis, name in zip(piece.split(theta), bases, problem.names, strict=True):
                floor = 0.0 if family.discrete else _CHANCE / problem.size
                votes.append(_unbiased(moments(family, own, basis, counts[rows]), piece.allowed, name, floor))
            if piece.complete:
                omega[:, rows] = vote([h[0] for h in votes])
            else:
                posterior = piece.expect(theta).posterior
                omega[:, rows] = sum(p * vote([h[j % len(h)] for h in votes]) for j, p in enumerate(posterior))
        return omega

    return bridge


def vote(votes: Sequence[Array]) -> Array:
    """Average h₁h₂ + h₁h₃ + h₂h₃ − 2h₁h₂h₃ over the triples of votes."""
    singles = pairs = triples = np.zeros(1)
    for h in votes:
        singles, pairs, triples = singles + h, pairs + singles * h, triples + pairs * h
    m = len(votes)
    return 6 / (m * (m - 1)) * (pairs - 2 * triples / (m - 2))


def _unbiased(basis: Moments, allowed: Array | None, name: str, floor: float) -> list[Array]:
    """Return h, (R, n), for each of ``at_rows``: the left inverse of M that has least variance, applied to q."""
    scale = 1 / np.sqrt(np.maximum(basis.square.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(basis.square * scale * scale[:, None])
    kept = values > 1e-12 * values[-1]
    white = (vectors[:, kept] / np.sqrt(values[kept])).T * scale
    means = np.tensordot(white, basis.means, 1)
    if allowed is not None:
        means = means * allowed
    inverse = _invert(np.einsum("fin,fjn->nij", means, means), allowed, floor)
    if np.isnan(inverse).any():
        raise ProxyCIError(
            f"The basis functions of {name!r} do not tell the classes apart, so M has no left inverse. Use "
            "more functions, a more informative proxy, or method='efficient'."
        )
    sides = [(means * q[:, None]).sum(axis=0) for q in white @ basis.at_rows]
    return [inverse[0] @ side if len(inverse) == 1 else np.einsum("nij,jn->in", inverse, side) for side in sides]


def _invert(gram: Array, allowed: Array | None, floor: float) -> Array:
    """Invert (n or 1, R, R) matrices. Eigenvalues are raised to ``floor``, but zero gives NaN."""
    if allowed is not None:
        gram = gram + ~allowed.T[:, None] * np.eye(len(allowed))
    values, vectors = np.linalg.eigh(gram)
    values = np.where(values[:, :1] > 1e-13 * values[:, -1:], np.maximum(values, floor * values[:, -1:]), np.nan)
    return (vectors / values[:, None]) @ vectors.transpose(0, 2, 1)
