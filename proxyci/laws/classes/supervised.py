"""The search for the maximum where outside truth says which class is which."""

from __future__ import annotations

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.search import Search, climb, rank_maxima, search, start_at
from proxyci.laws.classes.starts import ordered_start, posterior_of
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array
from proxyci.study import Anchor


def _oriented(likelihood: Likelihood, posterior: Array) -> Array:
    """Put (R, n) class probabilities in the order that agrees best with the outside truth."""
    if likelihood.verified is not None:
        known = one_hot(likelihood.verified.codes, len(posterior))
    else:
        known = np.zeros(posterior.shape)
        for accuracy in (statement.accuracy for statement in likelihood.stated):
            codes = likelihood.families[accuracy.proxy].codes
            known += [codes == level for level in (accuracy.level, 1 - accuracy.level)][:: 1 - 2 * accuracy.of_class]
    from scipy.optimize import linear_sum_assignment

    together = (known * likelihood.weights) @ posterior.T
    return posterior[linear_sum_assignment(np.log(together + 1e-9), maximize=True)[1]]


def _from_verified(likelihood: Likelihood) -> list[Array]:
    """Start from each proxy's table in the verified rows, if there are any."""
    if likelihood.verified is None:
        return []
    known = one_hot(likelihood.verified.codes, likelihood.n_classes) * likelihood.weights
    if np.count_nonzero(~known.any(axis=1)) > 1:
        raise ProxyCIError("Several classes occur in no checked row, so the checks cannot tell which is which.")
    tables = [
        np.array([np.bincount(family.codes, line, family.coding.n_levels + 1)[:-1] + 0.5 for line in known])
        for family in likelihood.bare.families
    ]
    return [posterior_of(likelihood.bare, tables)]


def supervised_search(
    likelihood: Likelihood, anchor: Anchor, n_starts: int, rng: np.random.Generator, lead: Array | None, max_iter: int
) -> Search:
    """Climb from what the verified rows say, and from the best that the proxies alone find."""
    bare, starts = likelihood.bare, _from_verified(likelihood)
    if len(bare.families) > 2:
        optima = search(bare, anchor, n_starts, rng, lead=lead, max_iter=max_iter, rough=True).optima[:2]
        found = [0.98 * bare.posterior(optimum.theta)[0] + 0.02 / bare.n_classes for optimum in optima]
    else:
        found = [ordered_start(bare, anchor)]
    starts += [_oriented(likelihood, posterior) for posterior in found]
    if likelihood.verified is not None:
        known = one_hot(likelihood.verified.codes, likelihood.n_classes)
        starts = [np.where(likelihood.verified.observed, known, posterior) for posterior in starts]
    thetas = (likelihood.off_boundary(start_at(likelihood, posterior)) for posterior in starts)
    maxima = [climb(likelihood, theta, max_iter=max_iter) for theta in thetas]
    ranked, reached = rank_maxima(likelihood, maxima, [1] * len(maxima))
    return Search(tuple(ranked), tuple(reached), len(starts))
