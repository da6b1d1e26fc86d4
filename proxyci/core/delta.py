"""The delta method, by central differences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxyci.numerics.arrays import Array

STEP = 1e-6
"""The step of a numerical derivative, relative to its parameter's scale."""


def jacobian(
    function: Callable[[Array], Array],
    point: Array,
    steps: Array | float | None = None,
    value: Array | None = None,
    *,
    where: Array | None = None,
) -> Array:
    """Return the slopes of a function's flattened value in a flattened point, or in the entries ``where`` a mask is.

    By default each step is in proportion to its entry, or to a hundredth of the largest. Given the function's
    ``value`` at the point, the differences are one-sided, at half the cost.
    """
    if steps is None:
        steps = STEP * np.maximum(np.abs(point.ravel()), np.abs(point).max() * 1e-2 or 1.0)
    columns, steps = [], np.broadcast_to(steps, point.size)
    for i in np.arange(point.size) if where is None else np.flatnonzero(where):
        move, step = np.zeros(point.shape), steps[i]
        move.flat[i] = step
        below, span = (function(point - move), 2 * step) if value is None else (value, step)
        columns.append((function(point + move) - below).ravel() / span)
    return np.array(columns).T


@dataclass(frozen=True, eq=False)
class Transformation:
    """From the means of T functions of a continuous variable to what is reported: a standardised mean, a quantile.

    It is a smooth function of their coefficients β, (groups, T, d), and of their marginal means, (groups, T).

    Attributes
    ----------
    apply : callable
        Gives the reported β, which may have another T.
    reads_marginal : bool
        Whether it reads its second argument.
    shares : bool
        Whether what it gives are the shares of classes.
    omega : callable
        Takes ω and the marginal means to the ω of what is reported, or to None if there is no such thing.
    """

    apply: Callable[[Array, Array], Array]
    reads_marginal: bool = True
    shares: bool = False
    omega: Callable[[Array, Array], Array | None] = lambda omega, marginal: None

    def differential(self, beta: Array, marginal: Array) -> Callable[[Array, Array], Array]:
        """Return the linear map from changes in β and in the marginal β to those in what is reported."""
        if marginal is beta:  # one slope then, so that what is fixed by definition has none at all
            both = jacobian(lambda b: self.apply(b, b[..., 0]), beta)
            return lambda own, _: both @ own
        by_beta = jacobian(lambda b: self.apply(b, marginal[..., 0]), beta)
        by_means = jacobian(lambda means: self.apply(beta, means), marginal[..., 0])
        return lambda own, other: by_beta @ own + by_means @ other
