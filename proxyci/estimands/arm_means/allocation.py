"""Whom to check next: Neyman's allocation, with a floor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.core.variance import covariance
from proxyci.estimands.arm_means.equation import ArmNuisances, ArmOptions, solve
from proxyci.exceptions import ProxyCIError
from proxyci.laws.observed import Regressed
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample

FLOOR = 0.25
"""No chance is under this share of the mean chance, since the predictions that guide the plan may be too sure."""


@dataclass(frozen=True, eq=False)
class Predictive:
    """What a check would find in each row: (T, n) class probabilities, or a quantity's (1, n) mean and its variance."""

    guess: Array
    variance: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class VarianceComponents:
    """The variance of some effects is ``settled + by_row @ (1 / ρ)``: (effects,) and (effects, n)."""

    settled: Array
    by_row: Array

    def standard_errors(self, chance: Array) -> Array:
        """Return those to expect under some chances."""
        return np.sqrt(self.settled + self.by_row @ (1 / chance))


def variance_components(
    study: HiddenStudy, options: ArmOptions, propensity: Array, prospect: Predictive, effects: Array
) -> VarianceComponents:
    """Split the variance of (effects, P) lines, given what checks would find."""
    guess, variance = prospect.guess, np.broadcast_to(prospect.variance, study.n)
    sample = Sample.of(study)
    solution = solve(
        sample,
        ArmNuisances(propensity=propensity, means=Regressed(sample, sample, guess, guess).means, omega=guess),
        None,
        options,
    )
    settled = covariance(
        effects @ solution.influence.reshape(solution.beta.size, -1), study.survey, finite=True
    ).diagonal()
    by_row = np.empty((len(effects), study.n))
    for a, lines in enumerate(effects.reshape(len(effects), *solution.beta.shape).swapaxes(0, 1)):
        rows = np.flatnonzero(study.treatment.arm == a)
        values, own = lines @ solution.loadings().omega[:, rows], guess[:, rows]
        if study.trait is None:
            by_row[:, rows] = (values**2 * own).sum(axis=1) - (values * own).sum(axis=1) ** 2
        else:
            by_row[:, rows] = values[:, 0] ** 2 * variance[rows]
    return VarianceComponents(settled, np.maximum(by_row, 0.0))


def _second_chances(worth: Array, first: Array, open_rows: Array, budget: int) -> Array:
    """Give each unit the chance, in this round, that brings its chance over both nearest to a multiple of ``worth``."""
    floor = FLOOR * budget / open_rows.sum()
    worth = worth / (worth.max() or 1.0) + 1e-9

    def chances(scale: float) -> Array:
        return ((np.maximum(scale * worth, floor) - first) / np.maximum(1 - first, 1e-12)).clip(0, 1)

    low, high = -40.0, 25.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if chances(np.exp(middle)) @ open_rows < budget else (low, middle)
    return chances(np.exp(high))


def allocate(
    doubt: Array, first: Array, checked: Array, unit: Array, budget: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each row's chance over both rounds, and the rows drawn now.

    Parameters
    ----------
    doubt, first, checked, unit : (n,) arrays
        Each row's part in the variance, its chance so far, whether it is checked, and what it is drawn with.
    budget : int
        The rows to draw.
    rng : Generator
    """
    if budget > (left := np.count_nonzero(~checked)):
        raise ProxyCIError(f"plan_validation cannot choose {budget:,} rows: only {left:,} are not yet checked.")
    sizes, open_rows = np.bincount(unit), np.bincount(unit, ~checked)
    least = np.ones(len(sizes))
    np.minimum.at(least, unit, np.minimum(first, 1 - 1e-9))
    second = _second_chances(np.sqrt(np.bincount(unit, doubt) / sizes), least, open_rows, budget)
    # A systematic draw from a random order keeps each unit's chance, and all but fixes the total.
    order, drawn = rng.permutation(np.flatnonzero(open_rows)), np.zeros(len(sizes), dtype=bool)
    drawn[order] = np.diff(np.floor(np.cumsum(np.append(rng.random(), second[order])))) > 0
    return first + (1 - first) * second[unit], drawn[unit] & ~checked
