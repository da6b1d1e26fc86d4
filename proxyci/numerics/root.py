"""The root of estimating equations that are no gradient: damped scoring steps, sped up by Anderson's mixing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxyci.numerics.arrow import Matrix, plus_diagonal, restrict, solve
from proxyci.numerics.types import Array

_LONGEST = 1.5
"""The longest step along any axis. Parameters are logits or standardised, so this has a scale."""
_MEMORY = 6
_ENOUGH = 1e-4
"""A search that cannot reach its tolerance has still succeeded if it came within 0.01 standard errors."""
_NEAR = 1e-3
"""A step's squared length, in one row's information, under which the equations are nearly linear."""


@dataclass(frozen=True)
class Root:
    """Where a search ended, and whether the equations hold there."""

    theta: Array
    converged: bool
    iterations: int


def find_root(
    residual: Callable[[Array], Array],
    slopes: Callable[[Array], tuple[Matrix, Array]],
    theta: Array,
    size: float,
    *,
    tol: float,
    patience: int = 1,
    max_iter: int = 100,
) -> Root:
    """Follow the equations from ``theta`` until the next step is under ``tol``, in squared standard errors.

    Parameters
    ----------
    residual
        Gives the equations' sum over ``size`` rows, which has the shape of ``theta``.
    slopes
        Gives minus their expected derivative over the flattened parameters, and the mask of those that may move.
    patience
        The most steps taken with one derivative.
    """
    values, age, rate = residual(theta), patience, 1.0
    history: list[tuple[Array, Array]] = []
    free, best = np.zeros(theta.size, dtype=bool), (np.inf, 0, theta)
    for iteration in range(1, max_iter + 1):
        if age >= patience:
            (matrix, mask), age = slopes(theta), 0
            history = history if np.array_equal(mask, free) else []
            free, matrix = mask, restrict(matrix, mask)
        own = values.ravel()[free]
        # On the logit scale a probability of zero solves its equation, falsely if the data pull it up. With the
        # residual on the diagonal, such a logit steps by one, in or out, until the pull is spent.
        diagonal = np.abs(matrix.diagonal()) + np.abs(own) + 1e-10
        damped = plus_diagonal(matrix, np.abs(own) + 1e-9 * diagonal + 1e-10)
        step = solve(damped, own)
        length = max(abs(float(step @ own)), float(np.abs(step @ matrix @ step)))
        if not np.isfinite(length):
            break
        if length < tol:
            return Root(_moved(theta, free, step), True, iteration)
        near = length < _NEAR * size
        best = min(best, (length, iteration, theta))
        # A logit on its way to the boundary is far from linear, however little it matters.
        running = bool(((np.abs(step) > 0.3) & (np.abs(own) < 0.01) & (np.abs(own) > tol)).any())
        history = [*history[-_MEMORY:], (theta.ravel()[free], own)] if near and not running else []
        taken = rate * step
        if len(history) > 1:
            points, residuals = (np.array(part).T for part in zip(*history, strict=True))
            taken = mixed(points, solve(damped, residuals), np.sqrt(diagonal), rate)
        trial = _moved(theta, free, taken)
        after = residual(trial)
        ahead = after.ravel()[free] @ step / (own @ step)
        if len(history) < 2 and not ahead > -0.5:  # it overshot
            rate *= max(1 / (1 - ahead), 0.2) if np.isfinite(ahead) else 0.2
            if not ahead > -1.0:
                continue
        elif ahead > 0.3:
            rate = min(1.0, 1.5 * rate)
        theta, values, age = trial, after, age + 1 if near else patience
    return Root(best[2], best[0] < _ENOUGH, iteration)


def _moved(theta: Array, free: Array, step: Array) -> Array:
    moved = theta.copy()
    moved.ravel()[free] += step / max(np.abs(step).max(initial=0.0) / _LONGEST, 1.0)
    return moved


def mixed(points: Array, steps: Array, scale: Array, rate: float = 1.0) -> Array:
    """Step from the mixture of the last (P, m) points at which their steps, taken as linear, are least."""
    moves, changes = np.diff(points), np.diff(steps)
    sizes = np.linalg.norm(changes * scale[:, None], axis=0) + 1e-300
    mix = np.linalg.lstsq(changes * scale[:, None] / sizes, steps[:, -1] * scale, rcond=1e-5)[0] / sizes
    return rate * (steps[:, -1] - changes @ mix) - moves @ mix
