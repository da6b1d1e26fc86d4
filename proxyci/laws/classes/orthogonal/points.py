"""The results over which a node's expectations are taken: all of them, or a fixed and even sample."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from proxyci.laws.classes.families import Family
from proxyci.laws.classes.families.base import BARRED
from proxyci.laws.classes.likelihood import Expectation, Likelihood
from proxyci.laws.classes.orthogonal.nodes import Nodes
from proxyci.nuisance.missingness import Patterns
from proxyci.numerics.arrays import Array, chunks, groups, normalise

LISTED = 4096
"""The most results that a bridge's nodes list in any case."""
_NUMBERS = 2**19
"""The local scores that are held at once."""


@dataclass(frozen=True, eq=False)
class Points:
    """S made-up rows for each of G nodes, one node after another.

    Attributes
    ----------
    source : (G * S,) integer array
        The row of the data whose setting each has.
    base : (G, S) array
        A point's probability is this times its density, up to a factor for the node.
    exact : bool
        Whether they are all the results that there can be.
    """

    likelihood: Likelihood
    source: Array
    base: Array
    exact: bool

    @cached_property
    def _pieces(self) -> list[tuple[slice, Likelihood]]:
        count, size = self.base.shape
        runs = list(chunks(count, _NUMBERS // (size * count_local(self.likelihood))))
        if len(runs) == 1:
            return [(runs[0], self.likelihood)]
        return [(run, self.likelihood.take(slice(run.start * size, run.stop * size))) for run in runs]

    def _mass(self, step: Expectation, run: slice) -> Array:
        logs = step.by_row.reshape(self.base[run].shape) + np.log(self.base[run])
        return normalise(logs, axis=-1)[0]

    def weigh(self, theta: Array) -> tuple[Array, Array]:
        """Return each point's probability, (G, S), and its class probabilities, (R, G * S)."""
        steps = [(run, piece.expect(theta)) for run, piece in self._pieces]
        return np.vstack([self._mass(step, run) for run, step in steps]), np.hstack([s.posterior for _, s in steps])

    def scores(self, theta: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
        """For runs of g nodes, give the probabilities (g, S), class probabilities (g, R, S) and scores (g, R, W, S)."""
        for run, piece in self._pieces:
            step = piece.expect(theta)
            mass, scores = self._mass(step, run), local_scores(piece, theta, step)
            by_node = (np.moveaxis(a.reshape(*a.shape[:-1], *mass.shape), -2, 0) for a in (step.posterior, scores))
            yield run, mass, next(by_node), next(by_node)

    def moments(self, theta: Array, values: Array | None = None) -> tuple[Array, Array]:
        """Return the local scores' second moments, (G, P, P), and those with (m, G * S) values, (G, m, P)."""
        by_node = np.empty((0, *self.base.shape)) if values is None else values.reshape(-1, *self.base.shape)
        squares, crosses = [], []
        for run, mass, posterior, scores in self.scores(theta):
            own = by_node[:, run].swapaxes(0, 1)
            if values is not None and not self.exact:
                mass = _raked(mass, posterior, posterior[..., 0] - scores[:, :, 0, 0])
            root = np.sqrt(mass)[:, None]
            scaled = (scores * root[:, None]).reshape(len(mass), -1, mass.shape[1])
            squares.append(scaled @ scaled.swapaxes(1, 2))
            cross = ((own * root) @ scaled.swapaxes(1, 2)).reshape(*own.shape[:2], *scores.shape[1:3])
            # A class's scores have mean zero, so taking the values from their mean in it removes only sampling error.
            by_class = (mass[:, None] * posterior).swapaxes(1, 2)
            typical = own @ by_class / (by_class.sum(axis=1, keepdims=True) + 1e-300)
            cross[..., 1:] -= typical[..., None] * (scores @ mass[:, None, :, None])[:, None, :, 1:, 0]
            crosses.append(cross.reshape(*own.shape[:2], scaled.shape[1]))
        return np.concatenate(squares), np.concatenate(crosses)


def _raked(mass: Array, posterior: Array, prior: Array) -> Array:
    """Rake drawn points' (g, S) probabilities one step toward the (g, R) class shares that they should have."""
    ratios = prior / ((posterior @ mass[..., None])[..., 0] + 1e-300)
    return mass * np.maximum(ratios[:, None] @ posterior, 0.0)[:, 0]


def count_local(likelihood: Likelihood) -> int:
    """Count the local parameters of all proxies in all classes."""
    return likelihood.n_classes * sum(family.layout[0].max(initial=-1) + 1 for family in likelihood.families)


def local_scores(likelihood: Likelihood, theta: Array, step: Expectation) -> Array:
    """Return each row's local scores, (R, W, n)."""
    parts = likelihood.local_scores(theta, step)
    scores = np.empty((len(theta), 1 + sum(part.shape[1] for part in parts), likelihood.n))
    scores[:, 0], start = step.logit_score, 1
    for part in parts:
        np.multiply(part, step.posterior[:, None], out=scores[:, start : start + part.shape[1]])
        start += part.shape[1]
    return scores


def whiten(moments: Array) -> Array:
    """Return H, (G, P, P), such that HᵀMH is the identity on the range of each M. Its other columns are zero."""
    scale = 1 / np.sqrt(np.einsum("gpp->gp", moments) + 1e-22)
    values, vectors = np.linalg.eigh(moments * scale[:, None] * scale[..., None])
    return scale[..., None] * vectors / np.sqrt(np.where(values > 1e-9, values, np.inf))[:, None]


def _incomplete(likelihood: Likelihood, patterns: Patterns | None) -> list[Array]:
    return likelihood.by_proxy(np.zeros(len(likelihood.widths), bool) if patterns is None else patterns.incomplete)


def count_cells(likelihood: Likelihood, patterns: Patterns | None) -> float:
    """Bound the number of results that a row can show."""
    if not all(family.discrete for family in likelihood.families):
        return np.inf
    counts = []
    for family, incomplete in zip(likelihood.families, _incomplete(likelihood, patterns), strict=True):
        every = prod(float(width + gap) for width, gap in zip(family.coding.widths, incomplete, strict=True))
        counts.append(min(every, family.coding.n_levels * 2.0 ** incomplete.sum()))
    return prod(counts)


def resolution_for_gaps(likelihood: Likelihood, theta: Array, patterns: Patterns | None) -> float:
    """Return the share of the usual nodes and points that an expectation about the gaps needs.

    Whatever the gaps take from a bridge is at most the uncertainty about the class that a row's results leave. So where
    many proxies leave little, few nodes will do. Results that can be listed are cheap enough as they are.
    """
    if count_cells(likelihood, patterns) <= LISTED:
        return 1.0
    return min(5 * likelihood.missing_information(theta) ** 0.5, 1.0)


def _states(family: Family, incomplete: Array) -> tuple[Array, Array]:
    """List what one proxy can show: a level that each state may hide, and its (parts, states) digits."""
    coding, hidden = family.coding, np.array(list(product(*([False, True][: 1 + gap] for gap in incomplete)))).T
    digits = np.where(hidden[..., None], np.array(coding.widths)[:, None, None], coding.digits[:, None])
    digits = digits.reshape(len(incomplete), -1)
    first = groups(digits, digits.shape[1])[0]
    return first % coding.n_levels, digits[:, first]


def make_points(nodes: Nodes, theta: Array, patterns: Patterns | None, size: int | None) -> Points:
    """List every result, or draw ``size`` a node. Without ``patterns`` they have no gaps, but are the same draws."""
    return _listed(nodes, patterns) if size is None else _drawn(nodes, theta, patterns, size)


def _settings(nodes: Nodes, size: int) -> tuple[Array, Likelihood]:
    typical = nodes.likelihood.take(nodes.rows, np.ones(len(nodes)), 0.0)
    typical = replace(typical, families=tuple(family.with_codes(np.zeros(len(nodes))) for family in typical.families))
    return nodes.rows.repeat(size), typical.take(np.arange(len(nodes)).repeat(size))


def _listed(nodes: Nodes, patterns: Patterns | None) -> Points:
    states = list(map(_states, nodes.likelihood.families, _incomplete(nodes.likelihood, patterns)))
    shape = [len(codes) for codes, _ in states]
    source, rows = _settings(nodes, prod(shape))
    chosen = [np.tile(index, len(nodes)) for index in np.unravel_index(np.arange(prod(shape)), shape)]
    triples = list(zip(rows.families, states, chosen, strict=True))
    rows = replace(rows, families=tuple(family.with_codes(codes[index]) for family, (codes, _), index in triples))
    if patterns is None:
        return Points(rows, source, np.ones((len(nodes), prod(shape))), True)
    digits = np.concatenate([own[:, index] for _, (_, own), index in triples])
    return Points(rows.showing(digits), source, patterns.take(source).probability(digits).reshape(len(nodes), -1), True)


def _even(index: Array, dimensions: int) -> Array:
    """Return points of a Kronecker sequence, (dimensions, n), which fill the unit cube more evenly than random ones."""
    numbers = np.arange(2, 20 * dimensions + 10)
    primes = numbers[(numbers % numbers[:, None] == 0).sum(axis=0) == 1][:dimensions]
    points = np.sqrt(primes)[:, None] * (index + 0.5)
    return np.subtract(points, np.floor(points), out=points)


def _drawn(nodes: Nodes, theta: Array, patterns: Patterns | None, size: int) -> Points:
    """Draw equally from each class's widened law, and weigh by importance.

    The numbers go to nodes and proxies by their laws, so that the order of rows or of proxies cannot matter.
    """
    source, rows = _settings(nodes, size)
    typical, count = rows.take(slice(None, None, size)), len(rows.families)
    allowed = np.ones((len(theta), len(nodes)), dtype=bool) if typical.allowed is None else typical.allowed
    place = np.arange(size) * allowed.sum(axis=0)[:, None] // size
    classes = (np.cumsum(allowed, axis=0)[..., None] <= place).sum(axis=0)
    start = size * typical.prior(theta)[-1].argsort(kind="stable").argsort()
    uniform = _even((start[:, None] + np.arange(size)).ravel(), count + len(rows.widths) + rows.n_shared)

    wide, rises = theta.copy(), []
    for (family, own), block in zip(typical.split(theta), rows.blocks, strict=True):
        wide[:, block] = family.widened(own, 0.6 / max(count, 3))
        below = np.cumsum(family.tables(own).mean(axis=2), axis=1)
        rises.append((below[0] - below[-1]).mean())
    rank = np.argsort(np.abs(rises), kind="stable")[::-1].argsort()
    quantiles = np.where(np.array(rises)[:, None] > 0, uniform[rank], 1 - uniform[rank])
    rows = rows.drawn(wide, classes.ravel(), np.vstack([quantiles, uniform[count + len(rows.widths) :]]))
    if patterns is not None:
        order = np.repeat(rank, [len(family.coding.widths) for family in rows.families]).argsort(kind="stable")
        rows = patterns.take(source).hide(rows, uniform[count + order.argsort()])

    shares = np.array([(classes == j).mean(axis=1) for j in range(len(theta))])
    logs = np.maximum(np.log(shares), BARRED).repeat(size, axis=1) + rows.coupling(wide)
    logs = -normalise(sum(rows.log_densities(wide), logs))[1].reshape(len(nodes), size)
    return Points(rows, source, np.exp(logs - logs.max(axis=1, keepdims=True)), False)
