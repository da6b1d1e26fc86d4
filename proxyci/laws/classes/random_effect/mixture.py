"""The random effect, summed out on a grid.

Given class j and U ~ N(0, 1), a proxy is at or below a level with probability Φ(z √(1 + b²) − s b U). There b is the
class's loading, s the proxy's direction, and Φ(z) its probability given the class alone. So each proxy keeps its own
family, which is now its margin, and the effect only multiplies a row's density by a Gaussian copula.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit, logit, ndtr, ndtri

from proxyci.laws.classes.families import Family
from proxyci.numerics.arrays import Array, groups, one_hot

GRID = np.linspace(-5.5, 5.5, 45)
"""Many proxies make a narrow peak in U, which even steps follow better than Gauss and Hermite's."""
MASS = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()
GREATEST = 4.0
"""The bound of a loading. It is a correlation of 0.94, beyond which the grid is too coarse."""
_FLOOR, _FAR, _STEP = 1e-12, 30.0, 1e-7


def loading(parameter: Array) -> Array:
    """Return b. Its parameter is a logit, so that a loading of zero is a boundary as a probability of zero is."""
    return GREATEST * np.sqrt(expit(parameter))


def parameter_of(b: Array | float) -> Array:
    """Invert `loading`."""
    return logit((b / GREATEST) ** 2)


def _thresholds(tables: Array) -> tuple[Array, Array, Array]:
    """Return the probability below each of the L + 1 ends of (R, L, m) levels, that above it, and z."""
    none = np.zeros_like(tables[:, :1])
    below = np.concatenate([none, np.cumsum(tables, axis=1)], axis=1)
    above = np.concatenate([np.cumsum(tables[:, ::-1], axis=1)[:, ::-1], none], axis=1)
    return below, above, (ndtri(np.minimum(below, above)) * np.where(below < above, 1, -1)).clip(-_FAR, _FAR)


class Member:
    """One proxy's part in the copula, for the m response patterns that are its ``family``'s."""

    def __init__(self, family: Family, theta: Array, b: Array, sign: int) -> None:
        self.family, self.theta, self.b, self.sign = family, theta, b, sign
        tables = family.tables(theta) + _FLOOR
        self.tables = tables / tables.sum(axis=1, keepdims=True)
        seen, rows = family.observed, np.arange(len(family.codes)) if self.tables.shape[2] > 1 else 0
        self.ends = np.array([family.codes * seen, family.codes + seen])
        self.below, self.above, z = (part[:, self.ends, rows] for part in _thresholds(self.tables))
        self.z = z.transpose(1, 2, 0)
        self.at = self._shifted(self.z)
        # Each probability is a difference in whichever tail keeps its digits.
        tails = ndtr(self.at * np.where(self.at[0] > 0, -1, 1))
        self.chance = np.maximum(np.abs(tails[1] - tails[0]), 1e-200)
        self.margin = np.where(seen, self.tables[:, self.ends[0], rows], 1.0)
        self.logs = np.log(self.chance / self.margin.T[..., None])

    def _shifted(self, z: Array) -> Array:
        """Take (..., R) thresholds to each point of the grid, (..., R, Q)."""
        return (z * np.sqrt(1 + self.b**2))[..., None] - self.sign * self.b[:, None] * GRID

    def level_means(self, score: Array) -> Array:
        """Return the mean of the levels' ``score`` given the class and U, (R, Q, m or 1)."""
        z = _thresholds(self.tables)[2][:, 1:-1].transpose(1, 2, 0)
        return score[0] + np.einsum("l,lmjq->jqm", np.diff(score), ndtr(-self._shifted(z)))

    @cached_property
    def pulls(self) -> Array:
        """The slopes of the log probability in the shifted lower and upper thresholds, (2, m, R, Q)."""
        return np.exp(-(self.at**2) / 2) / self.chance * (np.array([-1, 1]) / np.sqrt(2 * np.pi))[:, None, None, None]

    @cached_property
    def by_loading(self) -> Array:
        """Its slope in b, (m, R, Q)."""
        return (self.pulls * ((self.z * self.b / np.sqrt(1 + self.b**2))[..., None] - self.sign * GRID)).sum(axis=0)

    @cached_property
    def chain(self) -> Array:
        """The slopes in the levels' logits of both shifted thresholds, and of minus the log margin: (3, R, L, m)."""
        family, tables, levels = self.family, self.tables, self.tables.shape[1]
        scale = np.sqrt(2 * np.pi * (1 + self.b**2)) * np.exp(self.z**2 / 2) * (np.abs(self.z) < _FAR)
        local = []
        for e, end in enumerate(self.ends):
            side = np.where(np.arange(levels)[:, None] < end, self.above[:, [e]], -self.below[:, [e]])
            local.append(tables * side * scale[e].T[:, None])
        local.append((tables - one_hot(family.codes, levels)) * family.observed)
        return np.array(local)

    def lifted(self, local: Array, pattern: Array | slice = slice(None)) -> Array:
        """Take (R, L, m) slopes in the levels' logits to the family's parameters."""
        level, column = self.family.layout
        if not len(design := self.family.design):
            return local
        return local[:, level] * np.vstack([np.ones(design.shape[1]), design])[:, pattern][column]


@dataclass(frozen=True, eq=False)
class MemberPatterns:
    """Rows that are alike in the proxies that share the effect.

    Attributes
    ----------
    pattern : (n,) integer array
    families, places : tuple
        For each proxy, one row of each of its own patterns, and which of those each joint pattern has.
    """

    pattern: Array
    families: tuple[Family, ...]
    places: tuple[Array, ...]

    @classmethod
    def of(cls, families: Sequence[Family]) -> MemberPatterns:
        """Group some rows."""
        n = len(families[0].codes)
        own = [groups([family.codes, *family.context], n) for family in families]
        first, pattern = groups([place for _, place in own], n)
        few = tuple(family.take(rows) for family, (rows, _) in zip(families, own, strict=True))
        return cls(pattern, few, tuple(place[first] for _, place in own))

    @cached_property
    def incidence(self) -> list[sparse.csr_array]:
        """For each proxy, the matrix that sums the joint patterns by its own."""
        rows = np.arange(len(self.places[0]))
        return [sparse.csr_array((np.ones(len(rows)), (place, rows))) for place in self.places]

    def totals(self, values: Array) -> Array:
        """Sum (R, n) values by pattern, (patterns, R)."""
        return np.array([np.bincount(self.pattern, line) for line in values]).T


class Mixture:
    """The copula in every pattern. ``given``, (patterns, R, Q), is the law of U given the row and its class."""

    def __init__(self, patterns: MemberPatterns, members: list[Member], logs: Array | None = None) -> None:
        self.patterns, self.members = patterns, members
        pairs = zip(members, patterns.places, strict=True)
        self.logs = sum((member.logs[place] for member, place in pairs), np.log(MASS)) if logs is None else logs
        top = self.logs.max(axis=2, keepdims=True)
        self.given = np.exp(self.logs - top)
        total = self.given.sum(axis=2, keepdims=True)
        self.given /= total
        self.offset = (top + np.log(total))[..., 0]

    def gradient(self, totals: Array) -> Array:
        """Return the slope of ``totals`` times the offset, in each proxy's parameters and then b: (R, sizes + 1)."""
        mass, parts, last = (self.given * totals[..., None]).reshape(len(totals), -1), [], np.zeros(totals.shape[1])
        for member, incidence in zip(self.members, self.patterns.incidence, strict=True):
            own = (incidence @ mass).reshape(member.logs.shape)
            amounts = np.array([*np.einsum("emjq,mjq->emj", member.pulls, own), own.sum(axis=2)])
            parts.append(member.lifted(np.einsum("emj,ejlm->jlm", amounts, member.chain)).sum(axis=2))
            last += np.einsum("mjq,mjq->j", member.by_loading, own)
        return np.column_stack([*parts, last])

    @cached_property
    def local_scores(self) -> tuple[list[Array], Array]:
        """The offset's slopes in each proxy's logits, (R, L, patterns), and in b, (R, patterns)."""
        parts, last = [], np.zeros(self.offset.T.shape)
        for member, place in zip(self.members, self.patterns.places, strict=True):
            low, high, own = (
                np.einsum("kjq,kjq->jk", part[place], self.given) for part in (*member.pulls, member.by_loading)
            )
            chain = member.chain[..., place]
            parts.append(low[:, None] * chain[0] + high[:, None] * chain[1] + chain[2])
            last += own
        return parts, last

    def hessian(self, totals: Array) -> Array:
        """Difference the gradient, (R, sizes + 1, sizes + 1). The classes do not interact, so all step at once."""
        members, moved = self.members, []
        for k, (old, place) in enumerate(zip(members, self.patterns.places, strict=True)):
            for step in _STEP * np.eye(old.family.size):
                new = Member(old.family, old.theta + step, old.b, old.sign)
                logs = self.logs + (new.logs - old.logs)[place]
                moved.append(Mixture(self.patterns, [*members[:k], new, *members[k + 1 :]], logs).gradient(totals))
        loaded = [Member(old.family, old.theta, old.b + _STEP, old.sign) for old in members]
        moved.append(Mixture(self.patterns, loaded).gradient(totals))
        slopes = (np.stack(moved, axis=1) - self.gradient(totals)[:, None]) / _STEP
        return (slopes + slopes.swapaxes(1, 2)) / 2
