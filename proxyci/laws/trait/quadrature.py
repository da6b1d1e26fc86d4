"""From a linear law to one on a grid: laying the grid, starting on it, and widening the law."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from proxyci.laws.classes.bins import Bins
from proxyci.laws.classes.coding import Coding
from proxyci.laws.trait.grid import Grid, Gridded
from proxyci.laws.trait.grid.measured import Measured
from proxyci.laws.trait.grid.nodes import KNOTS
from proxyci.laws.trait.law import TraitFit
from proxyci.laws.trait.linear import Linear, Parameters
from proxyci.laws.trait.misfit import residual_notes
from proxyci.laws.trait.start import thinned
from proxyci.laws.trait.task import Task, all_measured, convergence_notes
from proxyci.numerics.arrays import effective_size
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_PILOT_ROWS = 3000
_REACH = 5.5
"""How far the grid reaches beyond the rows' own means, in standard deviations."""
_FINEST_EXACT = 0.06
_STEADY, _SHARE = 1.0, 5e-4
"""The spline's penalty: so many rows, and this share of all. What the proxies hardly show of the shape stays normal."""
_ROOMY = 10.0
"""The penalty, in rows, on the other terms of a roomy law."""
_WIDEST, _MANY_BLIND, _STIFFENINGS = 1.15, 0.1, 5
"""Items cannot tell how far beyond their thresholds a row lies, so a flexible law may send those at the floor to the
grid's end. If so many rows lie there, its penalty is raised until its SD is within this factor of the normal law's."""


def _codings(task: Task) -> tuple[Coding | None, ...]:
    """Code the items, with the bins that `LatentClassModel` would give them."""
    study = task.study
    if all(proxy.family.continuous for proxy in study.proxies):
        return ()
    bins = Bins(study, task.weights, effective_size(task.weights, task.counts), task.settings.bins, adaptive=False)
    return tuple(None if p.family.continuous else c for p, c in zip(study.proxies, bins.codings, strict=True))


def _tamed(named: Parameters, linear: Linear) -> Parameters:
    """Pull a linear law with impossible variances to where a grid can start from it."""
    variance, total = max(named.variance, 0.05), np.maximum(named.covariance.diagonal(), 1e-6)
    limit = np.sqrt(total / variance)
    limit[linear.standardiser.reference] = np.inf
    return replace(named, variance=variance, loadings=named.loadings.clip(-limit, limit))


def _start(gridded: Gridded, linear: Linear, named: Parameters, moments: Array) -> Array:
    """Write a linear law as a normal one on the grid."""
    parts = [named.coefficients[0, linear.exists[0]] / named.variance, [-0.5 / named.variance]]
    for family, block in zip(gridded.families, gridded.standardiser.blocks, strict=True):
        own = named.coefficients[1:][block][:, linear.exists[1:][block.start]]
        parts.append(family.start(own[:, 0], named.loadings[block], own[:, 1:], named.errors[block, block], moments))
    return np.concatenate(parts)


def _lay(gridded: Gridded, theta: Array, means: Array, variance: float, scores: Array | None) -> Grid:
    """Lay a grid for a normal law with these means. ``scores`` are measurements' estimates of u, some far out."""
    mean, sd = float(means.mean()), float(np.sqrt(means.var() + variance))
    low, high = means.min() - _REACH * np.sqrt(variance), means.max() + _REACH * np.sqrt(variance)
    low, high, knots = max(low, mean - 12 * sd), min(high, mean + 12 * sd), mean + sd * KNOTS
    spacing = min(1.2 / np.sqrt(1 / variance + gridded.precision(theta).max()), 0.35 * np.sqrt(variance))
    if scores is not None:
        low, high = min(low, scores.min() - sd), max(high, scores.max() + sd)
        knots = 0.8 * np.quantile(scores, ndtr(KNOTS)) + 0.2 * knots
    spacing = min(spacing, _FINEST_EXACT * sd) if gridded.standardiser.checked else spacing
    return Grid.lay(low, high, spacing, knots, mean, sd)


def _widened(grid: Grid, task: Task, linear: Linear, named: Parameters, flexible: bool) -> Grid:
    """Add the terms of a flexible or roomy law, and their penalties."""
    study, total, index = task.study, float(task.weights.sum()), None
    row = total / effective_size(task.weights, task.counts)
    if task.roomy:
        beta = named.coefficients[0, linear.exists[0]] * (np.arange(linear.exists[0].sum()) > 0)
        spread = np.sqrt(task.weights @ (beta @ linear.standardiser.covariates(study, 0)) ** 2 / total)
        index = beta / max(spread, 0.05)
    arms = len(study.treatment.levels) if study.treatment is not None and study.outcome.by_arm else 1
    penalty = _STEADY * row + _SHARE * total
    return replace(grid, flexible=flexible, arms=arms, penalty=penalty, steadying=_ROOMY * row, index=index)


def _spread(gridded: Gridded, theta: Array) -> tuple[float, float]:
    """Return the SD of u over the rows, and the share of them that lie where the proxies' error is greater."""
    masses = np.sum([gridded.prior.masses(theta, rows) @ gridded.weights[rows] for rows in gridded.pieces()], axis=0)
    masses /= masses.sum()
    variance = float((gridded.grid.nodes - gridded.grid.nodes @ masses) ** 2 @ masses)
    return variance**0.5, float(masses @ (gridded.precision(theta) * variance < 1))


def _held_in(on: Callable[[Grid], Gridded], grid: Grid, normal: Array, steps: int) -> tuple[Grid, Array]:
    """Fit a flexible law with the least penalty that keeps it from running off beyond all thresholds and limits."""
    limit = _WIDEST * _spread(on(grid), normal)[0]
    for _ in range(_STIFFENINGS):
        theta = (gridded := on(grid)).climb(normal, steps, 1e-2).theta
        sd, blind = _spread(gridded, theta)
        if sd <= limit or blind < _MANY_BLIND:
            return grid, theta
        grid = replace(grid, penalty=4 * grid.penalty)
    return grid, normal


def _at_floor(gridded: Gridded, theta: Array) -> list[int]:
    """List the measurements whose errors the fit holds at the least that the grid allows."""
    return [
        k
        for k, (family, own) in enumerate(gridded.paired(theta)[: len(gridded.study.proxies)])
        if isinstance(family, Measured) and (family.root(own).diagonal() ** 2 < family.floor / 100).any()
    ]


def fit_grid(
    task: Task, first: TraitFit, linear: Linear, *, flexible: bool, codings: tuple[Coding | None, ...] | None = None
) -> tuple[TraitFit, Gridded]:
    """Go on from the linear law to each proxy's own family, and to a flexible shape."""
    study, named, steps = task.study, _tamed(linear.unpack(first.law.theta), linear), task.settings.max_iter
    standardiser = replace(linear.standardiser, codings=_codings(task) if codings is None else codings)
    means, few = named.coefficients[0] @ linear.design, thinned(study, task.weights, _PILOT_ROWS)
    moments, scores = np.array([means.mean(), means.var() + named.variance]), None
    if standardiser.checked or any(proxy.family.continuous for proxy in study.proxies):
        scores = linear.posterior(first.law.theta, 0.5)[0]
    unbounded = standardiser.checked or any(proxy.family.continuous and not proxy.censored for proxy in study.proxies)

    def on(grid: Grid, rows: tuple[ClassStudy, Array] = few) -> Gridded:
        return Gridded(standardiser, grid, *rows)

    rough = on(replace(Grid.lay(-6.0, 6.0, 0.5, KNOTS, 0.0, 1.0), floor=1e-3 * named.loadings**2 + 1e-8))
    grid = _lay(rough, _start(rough, linear, named, moments), means, named.variance, scores)
    grid = replace(grid, floor=(named.loadings * grid.spacing / 1.5) ** 2 + 1e-8)
    theta = _start(pilot := on(grid), linear, named, moments)
    if not all_measured(study):
        theta, p = pilot.climb(theta, steps, 1e-2).theta, len(pilot.prior.x)
        variance = float(np.clip(-0.5 / min(theta[p], -1e-9), named.variance / 9, named.variance * 9))
        means = variance * theta[:p] @ linear.design[:p]
        grid = replace(_lay(pilot, theta, means, variance, scores), floor=grid.floor)
    if flexible or task.roomy:
        grid = _widened(grid, task, linear, named, flexible)
        theta = np.insert(theta, pilot.prior.size, np.zeros(on(grid).prior.size - pilot.prior.size))
        if flexible and not unbounded:
            grid, theta = _held_in(on, grid, theta, steps)
        elif few[0] is not study:
            theta = on(grid).climb(theta, steps, 1e-2).theta
    gridded = on(grid, (study, task.weights))
    found = gridded.climb(theta, steps, 1e-6)
    law = replace(first.law, standardiser=standardiser, theta=found.theta, grid=grid)
    exact = [] if all_measured(study) else _at_floor(gridded, found.theta)
    faults = residual_notes(linear, first.law.theta, task.counts, exact, strict=task.strict)
    notes = dict.fromkeys([*first.notes, *faults, *convergence_notes(found)])
    return replace(first, law=law, converged=found.converged, notes=tuple(notes)), gridded
