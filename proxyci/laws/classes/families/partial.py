"""A block of which some rows show only some parts. Such a row's density is summed over the levels that it may be at."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxyci.laws.classes.families.base import Family
from proxyci.numerics.arrays import Array, Rows, groups, select

State = tuple[object, object, Array, Array]
"""The states of ``whole`` and of the options, each option's share of its row's density, and the log of that density."""


def with_gaps(family: Family, digits: Array) -> Family:
    """Keep of a family's rows the parts that the (parts, n) ``digits`` show."""
    shown = digits < np.array(family.coding.widths)[:, None]
    whole = family.with_codes(np.where(shown.all(axis=0), family.codes, family.coding.n_levels))
    if np.array_equal(shown.any(axis=0), shown.all(axis=0)):
        return whole
    return Partial(whole.coding, whole.codes, whole.pseudo, whole, digits)


@dataclass(frozen=True)
class _Options:
    """One row of ``family`` for each level that each partial row may be at.

    ``rows`` are the partial rows, ``starts`` the first option of each, and ``owner`` each option's place in ``rows``.
    """

    family: Family
    rows: Array
    starts: Array
    owner: Array

    def total(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread(self, resp: Array, shares: Array) -> Array:
        return resp[..., self.rows[self.owner]] * shares


@dataclass(frozen=True, eq=False)
class Partial(Family[State]):
    """Adds the partial rows to another family, whose parameters it shares.

    Attributes
    ----------
    whole : Family
        The same rows, in which a partial one counts as missing.
    parts : (parts, n) integer array
    """

    whole: Family
    parts: Array

    @cached_property
    def _options(self) -> _Options:
        gap = np.array(self.coding.widths)[:, None]
        rows = np.flatnonzero(~self.observed & self.seen)
        first, kind = groups(self.parts[:, rows], len(rows))
        states = self.parts[:, rows[first], None]
        possible = ((states == self.coding.digits[:, None]) | (states == gap[..., None])).all(axis=0)
        # A new row may show what no level of the fit has, and then says nothing.
        kept = possible.any(axis=1)[kind]
        owner, level = np.nonzero(possible[kind[kept]])
        family = self.whole.take(rows[kept][owner]).with_codes(level)
        return _Options(family, rows[kept], np.flatnonzero(np.diff(owner, prepend=-1)), owner)

    @property
    def seen(self) -> Array:
        return np.logical_or.reduce(self.parts < np.array(self.coding.widths)[:, None])

    @property
    def digits(self) -> Array:
        return self.parts

    @cached_property
    def response(self) -> Array:
        return groups(self.parts, len(self.codes))[1]

    def take(self, rows: Rows, pseudo: Array | None = None) -> Family:
        return with_gaps(self.whole.take(rows, pseudo), select(self.parts, rows))

    def with_codes(self, codes: Array) -> Family:
        return self.whole.with_codes(codes)

    def state(self, theta: Array) -> State:
        options = self._options
        own = options.family.state(theta)
        if not len(options.rows):
            return self.whole.state(theta), own, *np.empty((2, *theta.shape[:-1], 0))
        density = np.exp(options.family.log_density(own)[0]) + 1e-300
        total = options.total(density)
        return self.whole.state(theta), own, density / total[..., options.owner], np.log(total)

    def log_density(self, state: State) -> tuple[Array, Array | float]:
        logs, penalty = self.whole.log_density(state[0])
        logs[..., self._options.rows] = state[3]
        return logs, penalty

    def gradient(self, state: State, resp: Array) -> Array:
        options = self._options
        return self.whole.gradient(state[0], resp) + options.family.gradient(state[1], options.spread(resp, state[2]))

    def information(self, state: State, resp: Array) -> Array:
        options = self._options
        mass = options.spread(resp, state[2])
        total = self.whole.information(state[0], resp) + options.family.information(state[1], mass)
        for j, (own, shares) in enumerate(zip(total, state[2], strict=True)):
            # Louis's identity again: the missing parts cost the variance of the score over the options.
            scores = options.family.scores(state[1], j)
            scores = scores - options.total(scores * shares)[:, options.owner]
            own -= (scores * mass[j]) @ scores.T
        return total

    def scores(self, state: State, j: int) -> Array:
        options, scores = self._options, self.whole.scores(state[0], j)
        scores[:, options.rows] = options.total(options.family.scores(state[1], j) * state[2][j])
        return scores

    def update(self, resp: Array) -> Array:
        options = self._options
        rows = np.concatenate([np.arange(len(self.codes)), options.rows[options.owner]])
        pseudo = None if self.pseudo is None else np.pad(self.pseudo, (0, len(options.owner)))
        both = self.whole.take(rows, pseudo).with_codes(np.concatenate([self.codes, options.family.codes]))
        # An M step that starts from an even split of each row and shares it out again a few times.
        shares = 1 / np.bincount(options.owner)[options.owner]
        for _ in range(4):
            theta = both.update(np.concatenate([resp, options.spread(resp, shares)], axis=-1))
            shares = self.state(theta)[2]
        return theta

    def completed(self, theta: Array) -> Array:
        options = self._options
        levels = self.whole.completed(theta)
        levels[..., options.rows] = 0.0
        levels[:, options.family.codes, options.rows[options.owner]] = self.state(theta)[2]
        return levels

    def centred(self, theta: Array, score: Array) -> Array:
        return score @ self.completed(theta) - score @ self.tables(theta)

    # The law itself is that of ``whole``.

    @property
    def batched(self) -> bool:
        return self.whole.batched

    @property
    def reaches_zero(self) -> bool:
        return self.whole.reaches_zero

    @property
    def size(self) -> int:
        return self.whole.size

    @property
    def context(self) -> tuple[Array, ...]:
        return self.whole.context

    @property
    def cost(self) -> int:
        return 3 * self.whole.cost

    @property
    def design(self) -> Array:
        return self.whole.design

    @property
    def layout(self) -> tuple[Array, Array]:
        return self.whole.layout

    def off_boundary(self, theta: Array) -> Array:
        return self.whole.off_boundary(theta)

    def inside(self, theta: Array) -> Array:
        return self.whole.inside(theta)

    def widened(self, theta: Array, amount: float) -> Array:
        return self.whole.widened(theta, amount)

    def move(self, theta: Array, step: Array) -> Array:
        return self.whole.move(theta, step)

    def free(self, theta: Array) -> Array:
        return self.whole.free(theta)

    def tables(self, theta: Array) -> Array:
        return self.whole.tables(theta)
