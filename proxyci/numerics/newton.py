"""The one optimiser: Newton's method, with BFGS updates while a new Hessian is not worth its cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from proxyci.numerics.arrow import Inverse, Matrix, invert, restrict
from proxyci.numerics.types import Array

RADIUS = 3.0
"""The longest step along any axis. Parameters are logits or standardised, so this has a scale."""
_SMALL, _NOTHING = 40, 1e-6


@dataclass(frozen=True)
class Optimum:
    """Where a search ended, the objective there, and whether that is a maximum."""

    theta: Array
    value: float
    converged: bool
    iterations: int


def maximise(
    evaluate: Callable[[Array], tuple[float, Array]],
    curvature: Callable[[Array, int], tuple[Matrix, Array]],
    theta: Array,
    *,
    patience: int = 1,
    tol: float = 1e-10,
    max_iter: int = 500,
    abandon: Callable[[Array], bool] | None = None,
    move: Callable[[Array, Array], Array] = np.add,
) -> Optimum:
    """Climb from ``theta`` until the gain that a Newton step predicts is under ``tol``.

    Parameters
    ----------
    evaluate
        Gives the objective and its gradient, which has the shape of ``theta``.
    curvature
        Given the point and the number of earlier calls, gives minus the Hessian over the
        flattened parameters, or a stand-in for it, and the mask of parameters that may move.
    patience
        The number of steps taken with one Hessian.
    abandon
        Stops the search, unconverged, at a point that is not worth refining.
    move
        Takes a point and a step to the next point. It may bend the path, but not its first direction.
    """
    value, gradient = evaluate(theta)
    age, calls, predicted, earlier = patience, 0, np.inf, np.inf
    for iteration in range(1, max_iter + 1):
        # So near the top, the last Hessian is good for one more step, and for more if each gains several digits.
        if age >= patience + (predicted < 1e-2) + (predicted < min(1e-3 * earlier, 1e-5)):
            information, free = curvature(theta, calls)
            inverse = invert(restrict(information, free), _climbing, gradient.ravel()[free])
            age, calls = 0, calls + 1
        slope = gradient.ravel()[free]
        direction = inverse @ slope
        earlier, predicted = predicted, float(slope @ direction)
        length = min(1.0, 2 * RADIUS / max(np.abs(direction).max(initial=0.0), 1e-300))
        if predicted < min(tol, _NOTHING) and np.abs(direction).max(initial=0.0) < _NOTHING**0.5:
            step = np.zeros(theta.shape)  # so short a step needs no trial
            step.ravel()[free] = direction
            return Optimum(move(theta, step), value + predicted / 2, True, iteration)
        noise = 4e-15 * abs(value) + 1e-13
        for _ in range(30):
            step = np.zeros(theta.shape)
            step.ravel()[free] = length * direction
            trial = move(theta, step)
            trial_value, trial_gradient = evaluate(trial)
            if trial_value >= value + 1e-4 * length * predicted - noise:
                break
            length *= 0.3
        else:
            if age == 0:
                return Optimum(theta, value, predicted < 1e-6, iteration)
            age = patience + 2
            continue
        theta, value, gradient, age = trial, trial_value, trial_gradient, age + 1
        if predicted < tol:
            return Optimum(theta, value, True, iteration)
        if abandon is not None and abandon(theta):
            break
        if age < patience:
            inverse = _bfgs(inverse, length * direction, slope - gradient.ravel()[free])
    return Optimum(theta, value, False, iteration)


def _climbing(information: Array, gradient: Array) -> Array:
    """Invert the curvature so that the step climbs out of saddles and stays within RADIUS."""
    if information.ndim == 2 and len(information) > _SMALL:
        # Near a maximum neither is needed, and a Cholesky factor is several times as quick.
        factor, failed = lapack.dpotrf(information + 1e-14 * np.abs(information).max() * np.eye(len(information)))
        if not failed and np.linalg.norm((root := lapack.dtrtri(factor)[0]) @ (gradient @ root)) < RADIUS:
            return root @ root.T
    values, vectors = np.linalg.eigh(information)
    floor = np.abs(gradient[..., None, :] @ vectors) / RADIUS
    sizes = np.abs(values)[..., None, :]
    sizes = np.maximum(sizes, floor) + 1e-14 * sizes.max(axis=-1, keepdims=True, initial=0.0) + 1e-12
    return (vectors / sizes) @ vectors.swapaxes(-1, -2)


def _bfgs(inverse: Array | Inverse, step: Array, change: Array) -> Array | Inverse:
    bend = step @ change
    if not bend > 0:
        return inverse
    image = inverse @ change
    other = (step * (bend + change @ image) / (2 * bend) - image) / bend
    if isinstance(inverse, Inverse):
        return replace(inverse, updates=(*inverse.updates, (step, other)))
    half = np.outer(step, other)
    return inverse + half + half.T
