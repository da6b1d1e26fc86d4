"""The fitted chances of all arms, and what they say of any rows, real or drawn."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from proxyci.laws.classes.likelihood import Likelihood
from proxyci.nuisance.missingness.order import Steps, find_order
from proxyci.nuisance.missingness.tree import Leaf, Rows, Tree, leaves, parts_read, refit
from proxyci.numerics.arrays import effective_size, members, select
from proxyci.numerics.sites import Lines, SiteLines, stack
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, SiteColumns, gathered, is_broadcast

SLIGHT = 0.1
"""A chance below this is too slight for the rows that had a test to stand for those that did not."""


def _covariates(study: ClassStudy) -> tuple[Array, SiteColumns | None]:
    """Stack every column that any model of the study reads, but for the sites."""
    columns, sites = gathered(study.designs(), lambda design, i: not is_broadcast(design.columns[i]))
    support, indicators = study.support, []
    if support.stratum is not None and support.allowed is not None:
        indicators = [line == kind for line in support.stratum for kind in range(1, len(support.allowed))]
    return np.array([*columns.values(), *indicators], dtype=float).reshape(-1, study.n), sites


def _arms(study: ClassStudy) -> tuple[Array, int]:
    treatment = study.treatment
    return (np.zeros(study.n, dtype=int), 1) if treatment is None else (treatment.arm, len(treatment.levels))


@dataclass(frozen=True, eq=False)
class _Arm:
    """One arm's models, whose covariates are ``whitener @ (columns − centre)``.

    With sites, each has its own ``centre``, and one more covariate: its indicator, times its ``scale``.
    """

    centre: Array
    whitener: Array
    scale: Array | None
    steps: Steps = ()

    @classmethod
    def laid_out(cls, x: Array, mass: Array, site: Array | None, count: int) -> _Arm:
        """Make (p, n) columns orthonormal, under weights that sum to one."""
        shares = None if site is None else np.bincount(site, mass, count)
        if site is None or shares is None:
            centre = own = (x @ mass)[:, None]
        else:
            centre = np.reshape([np.bincount(site, line * mass, count) for line in x], (-1, count))
            centre /= np.maximum(shares, 1e-300)
            own = centre[:, site]
        spread = np.where(np.ptp(x, axis=1) > 0, np.abs(x - (x @ mass)[:, None]).max(axis=1), np.inf)
        x = (x - own) / spread[:, None]
        values, vectors = np.linalg.eigh((x * mass) @ x.T)
        kept = values > 1e-11 * max(values.max(initial=0.0), 1e-6)
        scale = None if shares is None else np.where(shares > 0, shares, np.inf) ** -0.5
        return cls(centre, (vectors[:, kept] / np.sqrt(values[kept])).T / spread, scale)

    def covariates(self, x: Array, site: Array | None) -> Lines:
        """Return those of some rows."""
        if site is None or self.scale is None:
            return self.whitener @ (x - self.centre)
        return SiteLines.of(self.whitener @ (x - self.centre[:, site]), site, len(self.scale), self.scale[site])


@dataclass(frozen=True, eq=False)
class MissingnessModel:
    """The models of each arm, apart from any rows."""

    arms: tuple[_Arm, ...]

    @property
    def vary(self) -> bool:
        """Whether the gaps depend on anything: on other proxies, on the covariates, or clearly on the arm."""
        shares: list[dict[int, float]] = [{} for _ in self.arms]
        for model, own in zip(self.arms, shares, strict=True):
            for part, tree in model.steps:
                if not isinstance(tree, Leaf) or tree.coefficients is not None:
                    return True
                own[part] = tree.share
        return any(np.ptp([own.get(part, 1.0) for own in shares]) > SLIGHT for part in set().union(*shares))

    @property
    def deciding(self) -> set[int]:
        """The parts whose results the chance of another depends on."""
        return {part for model in self.arms for _, tree in model.steps for part in parts_read(tree)}

    def bind(self, study: ClassStudy, likelihood: Likelihood) -> Patterns:
        """Set up a study's rows."""
        (arm, count), (columns, sites) = _arms(study), _covariates(study)
        z, local = np.zeros((max(len(model.whitener) for model in self.arms), study.n)), np.zeros(study.n)
        for model, rows in zip(self.arms, members(arm, count), strict=True):
            own = model.covariates(columns[:, rows], None if sites is None else sites.site[rows])
            if isinstance(own, SiteLines):
                local[rows], own = own.values[0], own.common
            z[: len(own), rows] = own
        lines = z if sites is None else SiteLines.of(z, sites.site, len(sites.labels), local)
        return Patterns(self, arm, lines, likelihood.widths)

    def refit(self, study: ClassStudy, likelihood: Likelihood) -> MissingnessModel:
        """Fit the chances to a fold or a bootstrap draw, with the same order and splits."""
        digits, weights, arms = likelihood.digits, likelihood.weights, []
        for model, rows, z in self.bind(study, likelihood).by_arm():
            steps = tuple(
                (part, refit(tree, digits[part] < likelihood.widths[part], digits, z, weights, rows))
                for part, tree in model.steps
            )
            arms.append(replace(model, steps=steps))
        return MissingnessModel(tuple(arms))


def simulate(likelihood: Likelihood, theta: Array, patterns: Patterns | None, rng: np.random.Generator) -> Likelihood:
    """Draw the proxies of some rows anew, and then who is tested."""
    drawn = likelihood.simulate(theta, rng)
    return drawn if patterns is None else patterns.hide(drawn, rng.random((len(patterns.widths), drawn.n)))


def fit_patterns(study: ClassStudy, likelihood: Likelihood, counts: Array | None = None) -> Patterns | None:
    """Fit the chances to a study's rows and set them up there, unless there is no gap."""
    chances = fit_missingness(study, likelihood, counts)
    return None if chances is None else chances.bind(study, likelihood)


def fit_missingness(study: ClassStudy, likelihood: Likelihood, counts: Array | None = None) -> MissingnessModel | None:
    """Fit the chances, unless there is no gap. Row i stands for ``counts[i]`` equal rows."""
    if likelihood.complete:
        return None
    (columns, sites), digits, arms = _covariates(study), likelihood.digits, []
    weights = likelihood.weights * (effective_size(likelihood.weights, counts) / likelihood.weights.sum())
    for rows in members(*_arms(study)):
        x, site = select(columns, rows), None if sites is None else sites.site[rows]
        model = _Arm.laid_out(x, weights[rows] / weights[rows].sum(), site, 0 if sites is None else len(sites.labels))
        steps = find_order(Rows(select(digits, rows), likelihood.widths, model.covariates(x, site), weights[rows]))
        arms.append(replace(model, steps=steps))
    return MissingnessModel(tuple(arms))


@dataclass(frozen=True, eq=False)
class Patterns:
    """The chances in some rows. ``digits``, (parts, n), gives their results, with a gap at a part's width.

    Attributes
    ----------
    z : (p, n) array or SiteLines
        Each row's covariates, as its arm's models take them.
    """

    chances: MissingnessModel
    arm: Array
    z: Lines
    widths: Array

    def take(self, rows: Array) -> Patterns:
        """Keep some rows."""
        return replace(self, arm=self.arm[rows], z=select(self.z, rows))

    def by_arm(self) -> Iterator[tuple[_Arm, Array, Lines]]:
        """Give each arm's models, its rows, and the covariates of all rows as it takes them."""
        for a, model in enumerate(self.chances.arms):
            own = self._lines(a) if isinstance(self.z, SiteLines) else slice(len(model.whitener))
            yield model, np.flatnonzero(self.arm == a), self.z[own]  # type: ignore[index]

    def _lines(self, arm: int) -> Array:
        """Mark the lines of ``z`` that an arm's models take."""
        line, common = np.arange(len(self.z)), len(self.z.common if isinstance(self.z, SiteLines) else self.z)
        return (line < len(self.chances.arms[arm].whitener)) | (line >= common)

    def _steps(self) -> Iterator[tuple[int, Tree, Array, Lines]]:
        return ((part, tree, rows, z) for model, rows, z in self.by_arm() for part, tree in model.steps)

    @property
    def gappy(self) -> Array:
        """The mask of the parts that have gaps in any arm."""
        parts = [part for model in self.chances.arms for part, _ in model.steps]
        return np.isin(np.arange(len(self.widths)), parts)

    def probability(self, digits: Array) -> Array:
        """Return the chance of each row's pattern, given its results."""
        total, gaps = np.ones(len(self.arm)), digits == self.widths[:, None]
        for part, tree, rows, z in self._steps():
            for leaf, own, _ in leaves(tree, digits, rows):
                chance = leaf.chance(z[:, own])
                total[own] *= np.where(gaps[part, own], 1 - chance, chance)
            gaps[part, rows] = False
        return total * ~gaps.any(axis=0)

    def hide(self, complete: Likelihood, uniform: Array) -> Likelihood:
        """Put gaps into complete results, by (parts, n) ``uniform`` numbers."""
        digits = complete.digits
        for part, tree, rows, z in self._steps():
            for leaf, own, _ in leaves(tree, digits, rows):
                digits[part, own[uniform[part, own] >= leaf.chance(z[:, own])]] = self.widths[part]
        return complete.showing(digits)

    def passed_over(self, digits: Array) -> Array:
        """Mark, as (parts, n), the gaps at which the chance was slight, other than on account of an earlier gap."""
        gaps = digits == self.widths[:, None]
        marked = np.zeros(gaps.shape, dtype=bool)
        for part, tree, rows, z in self._steps():
            for leaf, own, path in leaves(tree, digits, rows[gaps[part, rows]]):
                marked[part, own] = (leaf.chance(z[:, own]) < SLIGHT) & ~gaps[list(path)][:, own].any(axis=0)
        return marked & ~gaps.all(axis=0)

    def scores(self, digits: Array) -> Iterator[tuple[Array, Lines]]:
        """Give the rows of each leaf whose chance is not certain, and their (m, rows) scores for its parameters."""
        for part, tree, rows, z in self._steps():
            for leaf, own, _ in leaves(tree, digits, rows):
                if 0 < leaf.share < 1:
                    x = stack([np.ones((1, len(own))), *([] if leaf.coefficients is None else [z[:, own]])])
                    yield own, x * ((digits[part, own] < self.widths[part]) - leaf.chance(z[:, own]))

    def slopes(self, arm: int, digits: Array) -> Array:
        """Return one arm's slopes on ``z``, a line for each leaf, scaled by the root of its share of the rows."""
        rows, lines = np.flatnonzero(self.arm == arm), []
        for _, tree in self.chances.arms[arm].steps:
            for leaf, own, _ in leaves(tree, digits, rows):
                if leaf.coefficients is not None:
                    slopes = np.zeros(len(self.z))
                    slopes[self._lines(arm)] = leaf.coefficients[1:]
                    lines.append(slopes * np.sqrt(len(own) / max(len(rows), 1)))
        return np.array(lines).reshape(len(lines), len(self.z))
