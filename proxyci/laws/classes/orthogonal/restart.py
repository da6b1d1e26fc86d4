"""A start for the projected equations, where the joint fit has been bent so far that it leads to a false root."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.orthogonal.nodes import find_nodes
from proxyci.laws.classes.search import SCREEN_ROWS, climb
from proxyci.laws.classes.starts import ordered_start
from proxyci.nuisance.missingness import Patterns
from proxyci.numerics.arrays import one_hot, subsample
from proxyci.numerics.types import Array
from proxyci.study import Anchor


def restart(likelihood: Likelihood, theta: Array, group: Array, patterns: Patterns | None) -> Array:
    """Return parameters whose proxy laws maximise the likelihood with free class shares in each of a few nodes."""
    nodes, q = find_nodes(likelihood, theta, group, patterns, 40, 20), len(likelihood.x)
    rows, weights = subsample(likelihood.weights, 10 * SCREEN_ROWS)
    some = likelihood.take(rows, weights * (len(weights) / likelihood.n), penalty=1.0)
    kinds, node = np.unique(nodes.node[rows], return_inverse=True)
    free = replace(some, x=one_hot(node, len(kinds)))
    # From the joint fit's classes without its slopes, from those slopes, and from the proxies alone.
    afresh = free.from_posterior(0.9 * some.posterior(theta)[0] + 0.1 / len(theta))
    kept = np.hstack([afresh[:, : len(kinds)], likelihood.inside(theta)[:, q:]])
    best = climb(free, afresh, tol=1e-3, max_iter=100)
    for start in (kept, free.from_posterior(ordered_start(free, Anchor()))):
        other = climb(free, start, tol=1e-3, max_iter=100)
        best = other if other.value > best.value + 1 else best  # a tie keeps the joint fit's labels
    start = np.hstack([np.zeros((len(theta), q)), best.theta[:, len(free.x) :]])
    some = some if likelihood.places is None else likelihood.take(slice(None), penalty=1.0)
    return climb(some, start, tol=1e-3, max_iter=50, movable=np.arange(theta.shape[1]) < q).theta
