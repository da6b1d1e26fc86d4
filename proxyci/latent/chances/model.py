"""The fitted chances of all arms, and what they say of any rows, real or drawn."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from proxyci.latent.chances.order import Steps, find_order
from proxyci.latent.chances.tree import Leaf, Rows, Tree, leaves, parts_read, refit
from proxyci.latent.likelihood import Likelihood
from proxyci.numerics.arrays import effective_size, members, select
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, is_broadcast

SLIGHT = 0.1
"""A chance below this is too slight for the rows that had a test to stand for those that did not."""


def _covariates(study: ClassStudy) -> Array:
    """Stack every column that any model of the study reads."""
    columns = {
        name: column
        for design in study.designs()
        for name, column in zip(design.names, design.columns, strict=True)
        if not is_broadcast(column)
    }
    support, indicators = study.support, []
    if support.stratum is not None and support.allowed is not None:
        indicators = [line == kind for line in support.stratum for kind in range(1, len(support.allowed))]
    return np.array([*columns.values(), *indicators], dtype=float).reshape(-1, study.n)


def _arms(study: ClassStudy) -> tuple[Array, int]:
    treatment = study.treatment
    return (np.zeros(study.n, dtype=int), 1) if treatment is None else (treatment.arm, len(treatment.levels))


@dataclass(frozen=True, eq=False)
class _Arm:
    """One arm's models, whose covariates are ``whitener @ (columns − centre)``."""

    centre: Array
    whitener: Array
    steps: Steps


@dataclass(frozen=True, eq=False)
class Chances:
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
        (arm, count), columns = _arms(study), _covariates(study)
        z = np.zeros((max(len(model.whitener) for model in self.arms), study.n))
        for model, rows in zip(self.arms, members(arm, count), strict=True):
            z[: len(model.whitener), rows] = model.whitener @ (columns[:, rows] - model.centre)
        return Patterns(self, arm, z, likelihood.widths)

    def refit(self, study: ClassStudy, likelihood: Likelihood) -> Chances:
        """Fit the chances to a fold or a bootstrap draw, with the same order and splits."""
        digits, weights, arms = likelihood.digits, likelihood.weights, []
        for model, rows, z in self.bind(study, likelihood).by_arm():
            steps = tuple(
                (part, refit(tree, digits[part] < likelihood.widths[part], digits, z, weights, rows))
                for part, tree in model.steps
            )
            arms.append(replace(model, steps=steps))
        return Chances(tuple(arms))


def simulate(likelihood: Likelihood, theta: Array, patterns: Patterns | None, rng: np.random.Generator) -> Likelihood:
    """Draw the proxies of some rows anew, and then who is tested."""
    drawn = likelihood.simulate(theta, rng)
    return drawn if patterns is None else patterns.hide(drawn, rng.random((len(patterns.widths), drawn.n)))


def fit_patterns(study: ClassStudy, likelihood: Likelihood, counts: Array | None = None) -> Patterns | None:
    """Fit the chances to a study's rows and set them up there, unless there is no gap."""
    chances = fit_chances(study, likelihood, counts)
    return None if chances is None else chances.bind(study, likelihood)


def fit_chances(study: ClassStudy, likelihood: Likelihood, counts: Array | None = None) -> Chances | None:
    """Fit the chances, unless there is no gap. Row i stands for ``counts[i]`` equal rows."""
    if likelihood.complete:
        return None
    columns, digits, arms = _covariates(study), likelihood.digits, []
    weights = likelihood.weights * (effective_size(likelihood.weights, counts) / likelihood.weights.sum())
    for rows in members(*_arms(study)):
        x, mass = select(columns, rows), weights[rows] / weights[rows].sum()
        centre = (x @ mass)[:, None]
        scale = np.where(np.ptp(x, axis=1) > 0, np.abs(x - centre).max(axis=1), np.inf)
        x = (x - centre) / scale[:, None]
        values, vectors = np.linalg.eigh((x * mass) @ x.T)
        kept = values > 1e-11 * values.max(initial=0.0)
        white = (vectors[:, kept] / np.sqrt(values[kept])).T
        steps = find_order(Rows(select(digits, rows), likelihood.widths, white @ x, weights[rows]))
        arms.append(_Arm(centre, white / scale, steps))
    return Chances(tuple(arms))


@dataclass(frozen=True, eq=False)
class Patterns:
    """The chances in some rows. ``digits``, (parts, n), gives their results, with a gap at a part's width.

    Attributes
    ----------
    z : (p, n) array
        Each row's covariates, as its arm's models take them.
    """

    chances: Chances
    arm: Array
    z: Array
    widths: Array

    def take(self, rows: Array) -> Patterns:
        """Keep some rows."""
        return replace(self, arm=self.arm[rows], z=select(self.z, rows))

    def by_arm(self) -> Iterator[tuple[_Arm, Array, Array]]:
        """Give each arm's models, its rows, and the covariates of all rows as it takes them."""
        for a, model in enumerate(self.chances.arms):
            yield model, np.flatnonzero(self.arm == a), self.z[: len(model.whitener)]

    def _steps(self) -> Iterator[tuple[int, Tree, Array, Array]]:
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

    def scores(self, digits: Array) -> Iterator[tuple[Array, Array]]:
        """Give the rows of each leaf whose chance is not certain, and their (m, rows) scores for its parameters."""
        for part, tree, rows, z in self._steps():
            for leaf, own, _ in leaves(tree, digits, rows):
                if 0 < leaf.share < 1:
                    x = np.vstack([np.ones(len(own)), *(() if leaf.coefficients is None else z[:, own])])
                    yield own, x * ((digits[part, own] < self.widths[part]) - leaf.chance(z[:, own]))

    def slopes(self, arm: int, digits: Array) -> Array:
        """Return one arm's slopes on ``z``, a line for each leaf, scaled by the root of its share of the rows."""
        rows, lines = np.flatnonzero(self.arm == arm), []
        for _, tree in self.chances.arms[arm].steps:
            for leaf, own, _ in leaves(tree, digits, rows):
                if leaf.coefficients is not None:
                    slopes = np.pad(leaf.coefficients[1:], (0, len(self.z) + 1 - len(leaf.coefficients)))
                    lines.append(slopes * np.sqrt(len(own) / max(len(rows), 1)))
        return np.array(lines).reshape(len(lines), len(self.z))
