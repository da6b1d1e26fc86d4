"""The missingness model: the probability of each pattern of missing proxies, under missingness at random.

Within each group, the proxies' parts are put in an order. Each is observed with a probability that depends on the
covariates, and on the parts before it: their results, and whether they were observed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar, cast

import numpy as np

from proxyci.nuisance.missingness_tree import GroupRows, Leaf, Steps, Tree, find_order, leaves, parts_read, refit
from proxyci.numerics.arrays import Array, effective_size, members, select
from proxyci.numerics.sites import Lines, SiteLines, stack
from proxyci.study import ClassStudy, gathered, is_broadcast

MIN_PROBABILITY = 0.1
"""Below this probability of having a proxy, positivity fails: the rows that have it cannot stand for the rest."""
P = TypeVar("P", bound="DiscreteProxies")


class DiscreteProxies(Protocol):
    """Weighted rows of proxies that have levels or bins, as a latent class likelihood holds them."""

    @property
    def weights(self) -> Array:
        """The rows' weights, (n,)."""

    @property
    def digits(self) -> Array:
        """The level of every part of every proxy, (parts, n)."""

    @property
    def widths(self) -> Array:
        """Each part's number of levels, which is also its level where it is missing."""

    @property
    def complete(self) -> bool:
        """Whether every row has every proxy."""

    def showing(self: P, digits: Array) -> P:
        """Hide the parts that are missing in ``digits``."""

    def simulate(self, theta: Array, rng: np.random.Generator) -> DiscreteProxies:
        """Draw every proxy anew."""


def _covariates(study: ClassStudy) -> tuple[Array, Array, int]:
    """Stack every column that any model of the study reads, but for the sites. Also give those, and their number."""
    columns, sites = gathered(study.designs(), lambda design, i: not is_broadcast(design.columns[i]))
    support, indicators = study.support, []
    if support.stratum is not None and support.allowed is not None:
        indicators = [line == kind for line in support.stratum for kind in range(1, len(support.allowed))]
    x = np.array([*columns.values(), *indicators], dtype=float).reshape(-1, study.n)
    return (x, np.zeros(study.n, dtype=np.intp), 1) if sites is None else (x, sites.site, len(sites.labels))


@dataclass(frozen=True, eq=False)
class _GroupModel:
    """One group's trees, whose covariates are ``whitener @ (columns − centre)``. Those beyond its rank are zero.

    Each site has its own ``centre``, and one more covariate: its indicator, times its ``scale``. A study without
    sites counts as one site, and lacks that covariate.
    """

    centre: Array
    whitener: Array
    scale: Array
    steps: Steps = ()

    @classmethod
    def whitening(cls, x: Array, mass: Array, site: Array, count: int) -> _GroupModel:
        """Make (p, n) columns orthonormal, under weights that sum to one."""
        shares = np.bincount(site, mass, count)
        shares[shares == 0] = np.inf
        centre = np.reshape([np.bincount(site, line * mass, count) for line in x], (-1, count)) / shares
        spread = np.where(np.ptp(x, axis=1) > 0, np.abs(x - (x @ mass)[:, None]).max(axis=1), np.inf)
        x = (x - centre[:, site]) / spread[:, None]
        values, vectors = np.linalg.eigh((x * mass) @ x.T)
        values[values <= 1e-11 * values.max(initial=1e-6)] = np.inf
        return cls(centre, (vectors / np.sqrt(values)).T / spread, shares**-0.5)

    @property
    def df(self) -> int:
        """The number of covariates. Sites' indicators span the constant, which is not one."""
        return int(self.whitener.any(axis=1).sum()) + len(self.scale) - 1


@dataclass(frozen=True, eq=False)
class MissingnessModel:
    """The fitted models of all groups, apart from any rows."""

    groups: tuple[_GroupModel, ...]

    @property
    def completely_at_random(self) -> bool:
        """Whether missingness depends on no other proxy and no covariate, and differs little between the groups."""
        shares: list[dict[int, float]] = [{} for _ in self.groups]
        for model, own in zip(self.groups, shares, strict=True):
            for part, tree in model.steps:
                if not isinstance(tree, Leaf) or tree.coefficients is not None:
                    return False
                own[part] = tree.share
        return all(np.ptp([own.get(part, 1.0) for own in shares]) <= MIN_PROBABILITY for part in set().union(*shares))

    @property
    def deciding(self) -> set[int]:
        """The parts whose results decide whether another is observed."""
        return {part for model in self.groups for _, tree in model.steps for part in parts_read(tree)}

    def bind(self, study: ClassStudy, proxies: DiscreteProxies) -> Patterns:
        """Set up a study's rows."""
        group, (z, site, count), local = study.grouping.index, _covariates(study), np.empty(study.n)
        for model, rows in zip(self.groups, members(group, len(self.groups)), strict=True):
            z[:, rows] = model.whitener @ (z[:, rows] - model.centre[:, site[rows]])
            local[rows] = model.scale[site[rows]]
        return Patterns(self, group, z if count == 1 else SiteLines.of(z, site, count, local), proxies.widths)

    def refit(self, study: ClassStudy, proxies: DiscreteProxies) -> MissingnessModel:
        """Fit the probabilities to a fold or a bootstrap draw, with the same order and splits."""
        patterns, digits, groups = self.bind(study, proxies), proxies.digits, []
        for model, rows in patterns.by_group():
            data = GroupRows(digits, patterns.widths, patterns.z, model.df, proxies.weights)
            groups.append(replace(model, steps=tuple((k, refit(tree, data, k, rows)) for k, tree in model.steps)))
        return MissingnessModel(tuple(groups))


@dataclass(frozen=True, eq=False)
class Patterns:
    """The missingness model in some rows. Its methods take their results as ``digits``, (parts, n).

    Attributes
    ----------
    group : (n,) integer array
    z : (p, n) array or SiteLines
        Each row's covariates, as its group's model takes them.
    widths : (parts,) integer array
        The digit that says that a part is missing.
    """

    model: MissingnessModel
    group: Array
    z: Lines
    widths: Array

    def take(self, rows: Array) -> Patterns:
        """Keep some rows."""
        return replace(self, group=self.group[rows], z=select(self.z, rows))

    def by_group(self) -> Iterator[tuple[_GroupModel, Array]]:
        """Give each group's model, and its rows."""
        return zip(self.model.groups, members(self.group, len(self.model.groups)), strict=True)

    def _steps(self) -> Iterator[tuple[int, Tree, Array]]:
        return ((part, tree, rows) for model, rows in self.by_group() for part, tree in model.steps)

    @property
    def incomplete(self) -> Array:
        """The mask of the parts that are ever missing."""
        return np.isin(np.arange(len(self.widths)), [part for model in self.model.groups for part, _ in model.steps])

    def probability(self, digits: Array) -> Array:
        """Return the probability of each row's pattern, given its results."""
        total, missing = np.ones(len(self.group)), digits == self.widths[:, None]
        for part, tree, rows in self._steps():
            for leaf, own, _ in leaves(tree, digits, rows):
                observed = leaf.probability(self.z, own)
                total[own] *= np.where(missing[part, own], 1 - observed, observed)
            missing[part, rows] = False
        return total * ~missing.any(axis=0)

    def hide(self, complete: P, uniform: Array) -> P:
        """Draw which of some complete results are missing, by (parts, n) ``uniform`` numbers."""
        digits = complete.digits
        for part, tree, rows in self._steps():
            for leaf, own, _ in leaves(tree, digits, rows):
                digits[part, own[uniform[part, own] >= leaf.probability(self.z, own)]] = self.widths[part]
        return complete.showing(digits)

    def without_positivity(self, digits: Array) -> Array:
        """Mark, as (parts, n), the missing values that were unlikely to be observed.

        Those that only follow from an earlier missing value do not count, nor do rows that have no proxy at all.
        """
        missing = digits == self.widths[:, None]
        marked = np.zeros(missing.shape, dtype=bool)
        for part, tree, rows in self._steps():
            for leaf, own, path in leaves(tree, digits, rows[missing[part, rows]]):
                unlikely = leaf.probability(self.z, own) < MIN_PROBABILITY
                marked[part, own] = unlikely & ~missing[list(path)][:, own].any(axis=0)
        return marked & ~missing.all(axis=0)

    def scores(self, digits: Array) -> Iterator[tuple[Array, Lines]]:
        """Give the rows of each leaf whose probability is not 0 or 1, and their (m, rows) scores for its parameters."""
        for part, tree, rows in self._steps():
            for leaf, own, _ in leaves(tree, digits, rows):
                if 0 < leaf.share < 1:
                    x = stack([np.ones((1, len(own))), *([] if leaf.coefficients is None else [self.z[:, own]])])
                    yield own, x * ((digits[part, own] < self.widths[part]) - leaf.probability(self.z, own))

    def slopes(self, group: int, digits: Array) -> Array:
        """Return one group's slopes on ``z``, a line for each leaf, scaled by the root of its share of the rows."""
        rows = np.flatnonzero(self.group == group)
        lines = [
            leaf.coefficients[1:] * np.sqrt(len(own) / max(len(rows), 1))
            for _, tree in self.model.groups[group].steps
            for leaf, own, _ in leaves(tree, digits, rows)
            if leaf.coefficients is not None
        ]
        return np.reshape(lines, (len(lines), len(self.z)))


def fit_patterns(study: ClassStudy, proxies: DiscreteProxies, counts: Array | None = None) -> Patterns | None:
    """Fit the model and set it up in its rows, unless no proxy is missing. Row i has ``counts[i]`` observations."""
    if proxies.complete:
        return None
    (x, site, count), digits, groups = _covariates(study), proxies.digits, []
    weights = proxies.weights * (effective_size(proxies.weights, counts) / proxies.weights.sum())
    for rows in members(study.grouping.index, len(study.grouping)):
        groups.append(_GroupModel.whitening(select(x, rows), weights[rows] / weights[rows].sum(), site[rows], count))
    patterns = MissingnessModel(tuple(groups)).bind(study, proxies)
    for g, (model, rows) in enumerate(patterns.by_group()):
        data = GroupRows(select(digits, rows), patterns.widths, select(patterns.z, rows), model.df, weights[rows])
        groups[g] = replace(model, steps=find_order(data))
    return replace(patterns, model=MissingnessModel(tuple(groups)))


def fit_missingness(study: ClassStudy, proxies: DiscreteProxies, counts: Array | None) -> MissingnessModel | None:
    """Do as `fit_patterns` does, and keep the model alone."""
    patterns = fit_patterns(study, proxies, counts)
    return None if patterns is None else patterns.model


def simulate(proxies: P, theta: Array, patterns: Patterns | None, rng: np.random.Generator) -> P:
    """Draw the proxies of some rows anew, and then which of them are missing."""
    drawn = cast(P, proxies.simulate(theta, rng))
    return drawn if patterns is None else patterns.hide(drawn, rng.random((len(patterns.widths), len(drawn.weights))))
