"""A bridge for rows with gaps, which may depend on the results seen so far.

Start from the mean of the full bridge given what each row shows. That has the right mean if the outcome
model is right, but has lost some of the full bridge's covariance with the row's local scores D: with T, on
which its mean in each class rests, and with the proxies' scores, on which its robustness to their laws
rests. Add the multiple of D that gives it back:

    ω* = E(ω | O) + [E(ω Dᵀ) without gaps − E(E(ω | O) Dᵀ)] E(D Dᵀ)⁺ D.

D has mean zero whoever is tested, so ω* is unbiased if the outcome model or the missingness model is right. The inverse
plays the part of inverse probability weights, and like them needs a floor.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from proxyci.laws.classes import Likelihood
from proxyci.laws.classes.bridges.problem import Bridge, Problem
from proxyci.laws.classes.orthogonal import Nodes, Points, count_cells, find_nodes, local_scores, make_points, whiten
from proxyci.laws.classes.orthogonal.points import LISTED, count_local, resolution_for_gaps
from proxyci.nuisance.missingness import MIN_PROBABILITY, Patterns
from proxyci.numerics.arrays import Array, chunks

_DRAWN = 3072
_LEAST = 0.01
"""The floor on the share of the information on the class that the gaps leave."""
_UNDRAWN = 0.1
"""What is added to the variance of each proxy's score, in drawn points.

A level that no point shows has a score with almost no variance, and a row that does show it would get a huge ω*.
"""


@dataclass(frozen=True, eq=False)
class Augmented:
    """ω*, and what a sandwich and the warnings need of it.

    Attributes
    ----------
    omega : (R, n) array
    slopes : (G, R, R * W) array
        The multiple of the local scores that was added.
    nuisance_bias : (G, R, R, W) array or None
        E(ω*_i s | Y = j) for the local scores s of class j, by which a change in the law moves its mean. None if zero.
    kept : (n,) array
        The share of the information on the class that the gaps leave to rows like each.
    """

    omega: Array
    nodes: Nodes
    slopes: Array
    nuisance_bias: Array | None
    kept: Array


def choose_nodes(problem: Problem, patterns: Patterns | None, *, thinned: bool = True) -> tuple[Nodes, int | None]:
    """Choose the nodes, and how many points each draws, if it cannot list them all.

    They are ``thinned`` where they serve only to correct the rows with gaps.
    """
    likelihood = problem.likelihood
    cells, width = count_cells(likelihood, patterns), count_local(likelihood)
    thinned &= patterns is not None
    resolution = resolution_for_gaps(likelihood, problem.theta, patterns) if thinned else 1.0
    size = int(min(cells, max(resolution * _DRAWN, 8 * width, _DRAWN / 4)))
    affordable = int(min(2**17 / size, 2e10 / (width**2 * (size + 30 * width))))
    target = min(np.clip(problem.size**0.45, 16, 256), affordable)
    if thinned:
        # The correction, and so its error, shrinks with the share of incomplete rows and the missing information.
        target *= min(np.sqrt(10 * np.average(~likelihood.whole, weights=likelihood.weights)), resolution)
    most = int(min(2 * affordable, 256, max(problem.size / 10, 24)))
    nodes = find_nodes(likelihood, problem.theta, problem.group, patterns, most, int(target))
    listed = cells <= LISTED or (nodes.exact and len(nodes) * cells <= 2**18)
    return nodes, None if listed else max(size, int(resolution * 2**15) // len(nodes))


def _moments(build: Callable[[Problem], Bridge], problem: Problem, points: Points) -> tuple[Array, Array]:
    """Return each node's E(D Dᵀ), and the bridge's covariance with D."""
    theta = problem.theta
    omega = build(problem.at(points.likelihood, points.source))(theta)
    return points.moments(theta, omega - points.likelihood.prior(theta))


def floored_inverse(observed: Array, full: Array, floor: Array | float) -> tuple[Array, Array]:
    """Invert ``observed``, holding the share of ``full`` that it has in each direction above a floor.

    Also returns each node's least share.
    """
    white = whiten(full)
    absent = np.eye(white.shape[1]) * (np.count_nonzero(white, axis=1) == 0)[:, None]
    shares, vectors = np.linalg.eigh(white.swapaxes(1, 2) @ observed @ white + absent)
    axes = white @ vectors
    return (axes / np.maximum(shares, floor)[:, None]) @ axes.swapaxes(1, 2), shares[:, 0]


def add_scores(omega: Array, likelihood: Likelihood, theta: Array, slopes: Array, members: Iterable[Array]) -> None:
    """Add to ω, in the rows that are the ``members`` of each node, that node's multiple of their local scores."""
    for slope, rows in zip(slopes, members, strict=True):
        for some in (rows[piece] for piece in chunks(len(rows), 4096)):
            part = likelihood.take(some)
            omega[:, some] += slope @ local_scores(part, theta, part.expect(theta)).reshape(-1, len(some))


def augment(build: Callable[[Problem], Bridge], problem: Problem, patterns: Patterns, *, robust: bool) -> Augmented:
    """Return ω*. A bridge that is not ``robust`` to a proxy's law gets back only its covariance with T."""
    likelihood, theta = problem.likelihood, problem.theta
    nodes, size = choose_nodes(problem, patterns)
    (full, wanted), (observed, had) = (
        _moments(build, problem, make_points(nodes, theta, gaps, size)) for gaps in (None, patterns)
    )
    own = slice(None, None, full.shape[1] // len(theta))
    by_class, kept = floored_inverse(observed[:, own, own], full[:, own, own], _LEAST)
    slopes, binds = np.zeros(had.shape), not robust
    if robust:
        # Rows that lack every proxy cost all directions alike, and call for weights rather than for the floor.
        floor = MIN_PROBABILITY * np.clip(kept, _LEAST, 1.0)
        ridge = np.full(full.shape[1], 0.0 if size is None else _UNDRAWN / size)
        ridge[own] = 0.0
        inverse, least = floored_inverse(observed + np.diag(ridge), full + np.diag(ridge), floor[:, None])
        slopes, binds = (wanted - had) @ inverse, bool((least < floor).any())
    slopes[..., own] += (wanted - had - slopes @ observed)[..., own] @ by_class

    omega = build(problem)(theta)
    add_scores(omega, likelihood, theta, slopes, nodes.members)
    nuisance_bias = None
    if binds:
        prior = likelihood.take(nodes.rows).prior(theta).T
        nuisance_bias = (had + slopes @ observed - robust * wanted).reshape(len(nodes), len(theta), len(theta), -1)
        nuisance_bias /= np.maximum(prior, 1e-12)[:, None, :, None]
    return Augmented(omega, nodes, slopes, nuisance_bias, kept[nodes.node])
