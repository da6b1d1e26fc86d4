"""The pooled bridge: the posterior given all proxies, corrected so that its mean in each class is the indicator.

With T the posterior less a prior m, and V the variance of the class indicators under m,

    ω = m + V E(T Tᵀ)⁺ T.

T has mean zero under m, and its mean moves with the true class probabilities by E(T Tᵀ) V⁺. So ω has the right mean in
every class, whatever m is. The three functions here differ in m, and in how they take the expectation.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.bridges.augmentation import Augmented, choose_nodes, floored_inverse
from proxyci.laws.classes.bridges.merging import Blocks, joint_table
from proxyci.laws.classes.bridges.problem import Bridge, Problem, Stratum
from proxyci.laws.classes.orthogonal import make_points
from proxyci.nuisance.missingness import Patterns
from proxyci.numerics.arrays import Array, chunks, members

_LEAST = 1e-4
"""The floor on the share of V that E(T Tᵀ) has in any direction."""


def pooled(problem: Problem) -> Bridge:
    """Take each stratum's class shares for m, and sum over the joint table.

    The formula is then the posterior, times the inverse of its matrix of means by class.
    """
    problem = problem.by_prior()
    return problem.by_stratum(partial(_solver, problem))


def _solver(problem: Problem, stratum: Stratum) -> Bridge:
    blocks = problem.blocks(stratum.reference(problem.theta), 2**12 if any(stratum.varies) else 2**14)
    cells = stratum.cells(blocks)

    def solve(theta: Array) -> Array:
        given = joint_table(blocks.combine(stratum.reference(theta)))
        posterior = given * stratum.shares[:, None]
        posterior /= posterior.sum(axis=0)
        values = stratum.with_gaps(posterior.take(cells, axis=1), theta, lambda q, _: blocks.average(posterior, q))
        means = _means(stratum, blocks, theta, posterior) if any(stratum.varies) else (posterior @ given.T)[None]
        if not np.abs(np.linalg.det(means)).min() > 1e-9 ** (len(posterior) - 1) / 2:
            raise ProxyCIError(
                "The proxies, even taken together, do not tell the classes apart. Add an informative proxy, "
                "or shorten support=."
            )
        inverse = np.linalg.inv(means)
        return inverse[0] @ values if len(inverse) == 1 else np.einsum("nij,jn->in", inverse, values)

    return solve


def _means(stratum: Stratum, blocks: Blocks, theta: Array, posterior: Array) -> Array:
    """Return E(posterior_i | Y = j) in each row, (rows, i, j)."""
    (first, setting), classes = stratum.settings, len(posterior)
    means = np.empty((len(first), classes, classes))
    for piece in chunks(len(first), 4096):
        tables = [stratum.by_row(theta, i, first[piece]) for i in range(len(stratum.codes))]
        for j in range(classes):
            means[piece, :, j] = blocks.average(posterior, [table[:, j] for table in tables]).T
    return means[setting]


def _slopes(variance: Array, squares: Array) -> Array:
    """Return V E(T Tᵀ)⁺, given both as (G, R, R)."""
    return variance @ floored_inverse(squares, variance, _LEAST)[0]


def pooled_from_rows(prior: Array, posterior: Array, weights: Array, group: Array) -> Array:
    """Take each row's own m, and average over its group's rows. That needs no more of the law, and gives ω, (R, n)."""
    omega = np.empty(posterior.shape)
    for rows in filter(len, members(group, int(group.max()) + 1)):
        own, mass = prior.take(rows, axis=1), weights[rows] / weights[rows].sum()
        score, variance = posterior.take(rows, axis=1) - own, np.diag(own @ mass) - (own * mass) @ own.T
        omega[:, rows] = own + _slopes(variance[None], ((score * mass) @ score.T)[None])[0] @ score
    return omega


def pooled_at_nodes(problem: Problem, patterns: Patterns | None) -> Augmented:
    """Take each row's own m, and sum over its node's points. That serves a law whose joint table is not a product.

    The error of a node matters only in product with that of m.
    """
    likelihood, theta = problem.likelihood, problem.theta
    nodes, size = choose_nodes(problem, patterns, thinned=False)
    observed = make_points(nodes, theta, patterns, size).moments(theta)[0]
    own, prior = slice(None, None, observed.shape[1] // len(theta)), likelihood.prior(theta)
    typical = prior[:, nodes.rows].T
    variance = typical[..., None] * (np.eye(len(theta)) - typical[:, None])
    by_class = _slopes(variance, observed[:, own, own])
    omega = prior + np.einsum("nij,jn->in", by_class[nodes.node], likelihood.logit_score(theta))

    slopes, kept = np.zeros((len(nodes), len(theta), observed.shape[1])), np.ones(len(nodes))
    slopes[..., own] = by_class
    nuisance_bias = (slopes @ observed).reshape(len(nodes), len(theta), len(theta), -1)
    nuisance_bias /= np.maximum(typical, 1e-12)[:, None, :, None]
    if patterns is not None:
        full = make_points(nodes, theta, None, size).moments(theta)[0]
        kept = floored_inverse(observed[:, own, own], full[:, own, own], _LEAST)[1]
    return Augmented(omega, nodes, slopes, nuisance_bias, kept[nodes.node])
