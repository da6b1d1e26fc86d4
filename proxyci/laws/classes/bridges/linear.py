"""The pooled bridge from a row's own class probabilities, for a law whose joint table is not a product.

With T those probabilities less m, and V the variance of the class indicators given the covariates,

    ω = m + V E(T Tᵀ)⁺ T.

T has mean zero if the outcome model is right, and its mean moves with the true class probabilities by E(T Tᵀ) V⁺. So ω
has the right mean in every class, and the error of a node matters only in product with that of m.
"""

from __future__ import annotations

import numpy as np

from proxyci.laws.classes.bridges.augmentation import Augmented, floored_inverse, lay_out
from proxyci.laws.classes.bridges.problem import Problem
from proxyci.laws.classes.orthogonal import make_points
from proxyci.nuisance.missingness import Patterns
from proxyci.numerics.arrays import normalise

_LEAST = 1e-4


def linear_bridge(problem: Problem, patterns: Patterns | None) -> Augmented:
    """Return ω, and how a change in the law moves its mean."""
    likelihood, theta = problem.likelihood, problem.theta
    nodes, size = lay_out(problem, patterns, thinned=False)
    observed = make_points(nodes, theta, patterns, size).moments(theta)[0]
    own, prior = slice(None, None, observed.shape[1] // len(theta)), normalise(likelihood.logits(theta))[0]
    typical = prior[:, nodes.rows].T
    variance = typical[..., None] * (np.eye(len(theta)) - typical[:, None])
    by_class = variance @ floored_inverse(observed[:, own, own], variance, _LEAST)[0]
    omega = prior + np.einsum("nij,jn->in", by_class[nodes.node], likelihood.surprise(theta))

    slopes, kept = np.zeros((len(nodes), len(theta), observed.shape[1])), np.ones(len(nodes))
    slopes[..., own] = by_class
    nuisance_bias = (slopes @ observed).reshape(len(nodes), len(theta), len(theta), -1)
    if patterns is not None:
        full = make_points(nodes, theta, None, size).moments(theta)[0]
        kept = floored_inverse(observed[:, own, own], full[:, own, own], _LEAST)[1]
    return Augmented(
        omega, nodes, slopes, nuisance_bias / np.maximum(typical, 1e-12)[:, None, :, None], kept[nodes.node]
    )
