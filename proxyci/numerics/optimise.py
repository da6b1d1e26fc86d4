"""The optimisers. Parameters are logits or standardised, so the length of a step has a scale.

`maximise` is Newton's method with a line search, and fits every likelihood. Estimating equations have no objective to
search along: `find_root` solves them by Fisher scoring, and `WarmStart` by the chord method from the root of like ones.
Both are sped up by Anderson's mixing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from proxyci.numerics.arrays import Array
from proxyci.numerics.arrow import Inverse, Matrix, invert, plus_diagonal, restrict, solve

RADIUS = 3.0
"""The trust region of a Newton step, along each principal axis."""
_FEW_PARAMETERS = 40
_NEGLIGIBLE_GAIN = 1e-6
_ROOT_RADIUS = 1.5
"""The longest scoring step, along any axis."""
_MEMORY = 6
"""The earlier points that are mixed into a scoring step."""
_ENOUGH = 1e-4
"""A search for a root that cannot reach its tolerance has still succeeded if it came within 0.01 standard errors."""
_NEAR = 1e-3
"""A step's squared length, in one row's information, under which the equations are nearly linear."""
_CHORD_STEPS, _CHORD_TOL = 12, 1e-3
"""The most steps from a warm start, and the last one's squared length in standard errors. It leaves a fifth as much."""
_FLOOR = 1e-9
"""The least probability that such a step may reach."""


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
    concave: bool = False,
) -> Optimum:
    """Climb from ``theta`` until the gain that a Newton step predicts is under ``tol``.

    Parameters
    ----------
    evaluate
        Gives the objective and its gradient, which has the shape of ``theta``.
    curvature
        Given the point and the number of earlier calls, gives minus the Hessian over the
        flattened parameters, or an approximation to it, and the mask of parameters that may move.
    patience
        The number of steps taken with one Hessian.
    abandon
        Stops the search, unconverged, at a point that is not worth refining.
    move
        Takes a point and a step to the next point. It may bend the path, but not its first direction.
    concave
        Says that the objective is strictly so. Newton's steps then need no trust region, and are only halved.
    """
    value, gradient = evaluate(theta)
    age, calls, predicted, earlier = patience, 0, np.inf, np.inf
    inverter, longest, backtrack = (None, np.inf, 0.5) if concave else (_trust_region, 2 * RADIUS, 0.3)
    for iteration in range(1, max_iter + 1):
        # So near the top, the last Hessian is good for one more step, and for more if each gains several digits.
        if age >= patience + (predicted < 1e-2) + (predicted < min(1e-3 * earlier, 1e-5)):
            information, free = curvature(theta, calls)
            inverse = invert(restrict(information, free), inverter, gradient.ravel()[free])
            age, calls = 0, calls + 1
        slope = gradient.ravel()[free]
        direction = inverse @ slope
        earlier, predicted = predicted, float(slope @ direction)
        length = min(1.0, longest / max(np.abs(direction).max(initial=0.0), 1e-300))
        if predicted < min(tol, _NEGLIGIBLE_GAIN) and np.abs(direction).max(initial=0.0) < _NEGLIGIBLE_GAIN**0.5:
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
            length *= backtrack
        else:
            if age == 0:
                return Optimum(theta, value, predicted < _NEGLIGIBLE_GAIN, iteration)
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


def _trust_region(information: Array, gradient: Array) -> Array:
    """Invert the curvature so that the step climbs out of saddles and stays within RADIUS."""
    if information.ndim == 2 and len(information) > _FEW_PARAMETERS:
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
    """Update an inverse Hessian by a step and the fall in the gradient along it."""
    curvature = step @ change
    if not curvature > 0:
        return inverse
    image = inverse @ change
    other = (step * (curvature + change @ image) / (2 * curvature) - image) / curvature
    if isinstance(inverse, Inverse):
        return replace(inverse, updates=(*inverse.updates, (step, other)))
    half = np.outer(step, other)
    return inverse + half + half.T


@dataclass(frozen=True)
class Iterate:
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
) -> Iterate:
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
            return Iterate(_moved(theta, free, step), True, iteration)
        near = length < _NEAR * size
        best = min(best, (length, iteration, theta))
        # A logit on its way to the boundary is far from linear, however little it matters.
        diverging = bool(((np.abs(step) > 0.3) & (np.abs(own) < 0.01) & (np.abs(own) > tol)).any())
        history = [*history[-_MEMORY:], (theta.ravel()[free], own)] if near and not diverging else []
        taken = rate * step
        if len(history) > 1:
            points, residuals = (np.array(part).T for part in zip(*history, strict=True))
            taken = _anderson(points, solve(damped, residuals), np.sqrt(diagonal), rate)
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
    return Iterate(best[2], best[0] < _ENOUGH, iteration)


def _moved(theta: Array, free: Array, step: Array) -> Array:
    moved = theta.copy()
    moved.ravel()[free] += step / max(np.abs(step).max(initial=0.0) / _ROOT_RADIUS, 1.0)
    return moved


def _anderson(points: Array, steps: Array, scale: Array, rate: float = 1.0) -> Array:
    """Step from the mixture of the last (P, m) points at which their steps, taken as linear, are least."""
    moves, changes = np.diff(points), np.diff(steps)
    sizes = np.linalg.norm(changes * scale[:, None], axis=0) + 1e-300
    mix = np.linalg.lstsq(changes * scale[:, None] / sizes, steps[:, -1] * scale, rcond=1e-5)[0] / sizes
    return rate * (steps[:, -1] - changes @ mix) - moves @ mix


@dataclass(frozen=True, eq=False)
class WarmStart:
    """A known root, and the equations' slopes over its free parameters.

    Every bootstrap draw steps from it by those slopes, so none computes its own. A probability is moved on its own
    scale and not as a logit: the boundary is then one step away, in either direction.

    Attributes
    ----------
    free : boolean array
        Of the shape of ``theta``.
    logs : boolean array
        Which of the free parameters are the logs of what may be zero.
    slopes : array
        Minus the derivative, with those parameters' exponentials in their place.
    """

    theta: Array
    free: Array
    logs: Array
    slopes: Array

    def _step(self, point: Array, values: Array) -> Array:
        """Take Newton's step, and hold on the floor whatever it would take below."""
        held = self.logs & (point <= _FLOOR) & (values <= 0)
        while True:
            step, moving = np.where(held, _FLOOR - point, 0.0), ~held
            rest = (values - self.slopes @ step)[moving]
            step[moving] = np.linalg.solve(self.slopes[np.ix_(moving, moving)] if held.any() else self.slopes, rest)
            if not (below := self.logs & moving & (point + step < _FLOOR)).any():
                return step
            held |= below

    def _parameters(self, point: Array) -> Array:
        theta = self.theta.copy()
        theta[self.free] = np.where(self.logs, np.log(np.maximum(point, _FLOOR)), point)
        return theta

    def root(self, residual: Callable[[Array, float], Array]) -> Array | None:
        """Solve other equations, or return None if they are not near enough for that.

        ``residual`` takes the parameters, and the length in standard errors of the step that led to them.
        """
        point, scale = self.theta[self.free], np.sqrt(np.abs(self.slopes.diagonal()))
        point, length = np.where(self.logs, np.maximum(np.exp(point * self.logs), _FLOOR), point), np.inf
        points: list[Array] = []
        steps: list[Array] = []
        for _ in range(_CHORD_STEPS):
            values = residual(self._parameters(point), np.sqrt(length) if points else 0.0)[self.free]
            values /= np.where(self.logs, point, 1.0)
            try:
                step = self._step(point, values)
            except np.linalg.LinAlgError:
                return None
            before, length = length, abs(float(step @ self.slopes @ step))
            if not length < 2 * before:
                return None
            points, steps = [*points, point], [*steps, step]
            point = point + (_anderson(np.array(points).T, np.array(steps).T, scale) if len(points) > 2 else step)
            point = np.where(self.logs, np.maximum(point, _FLOOR), point)
            if length < _CHORD_TOL:
                return self._parameters(point)
        return None
