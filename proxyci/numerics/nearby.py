"""The root of equations that are much like some already solved, as a bootstrap draw's are.

Every draw steps from the known root by the derivative there, so none computes its own. A probability is moved on its
own scale and not as a logit: the boundary is then one step away, in either direction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxyci.numerics.root import mixed
from proxyci.numerics.types import Array

_FLOOR = 1e-9
_MOST_STEPS = 12
_CLOSE = 1e-3
"""The squared length, in standard errors, of a last step. What it leaves is about a fifth as long."""


@dataclass(frozen=True, eq=False)
class Nearby:
    """A known root, and the equations' slopes over its free parameters.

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
        for _ in range(_MOST_STEPS):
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
            point = point + (mixed(np.array(points).T, np.array(steps).T, scale) if len(points) > 2 else step)
            point = np.where(self.logs, np.maximum(point, _FLOOR), point)
            if length < _CLOSE:
                return self._parameters(point)
        return None
