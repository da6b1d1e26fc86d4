"""From the means of several functions of an outcome to what is reported: a standardised effect, a risk, a quantile."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxyci.core.options import Options
from proxyci.numerics.types import Array
from proxyci.study import Study

_STEP = 1e-6


def is_overall(study: Study, options: Options) -> bool:
    """Tell whether the estimand is each arm's mean over everyone."""
    return options.population is None and study.modifiers is None


@dataclass(frozen=True, eq=False)
class Transformation:
    """A smooth function of β, (arms, T, d), and of the arms' means over everyone, (arms, T).

    Attributes
    ----------
    apply : callable
        Gives the reported β, which may have another T.
    reads_overall : bool
        Whether it reads its second argument.
    shares : bool
        Whether what it gives are the shares of classes.
    stand_in : callable
        Takes ω and the means over everyone to the ω of what is reported, or to None if there is no such thing.
    """

    apply: Callable[[Array, Array], Array]
    reads_overall: bool = True
    shares: bool = False
    stand_in: Callable[[Array, Array], Array | None] = lambda omega, overall: None

    def linearised(self, own: tuple[Array, Array], overall: tuple[Array, Array]) -> tuple[Array, Array]:
        """Convert β and its (P, n) influence values, given the same for the means over everyone."""
        beta, means = own[0], overall[0][..., 0]
        if overall[0] is beta:  # one slope then, so that what is fixed by definition has none at all
            return self.apply(beta, means), _slopes(lambda b: self.apply(b, b[..., 0]), beta) @ own[1]
        through_means = _slopes(lambda m: self.apply(beta, m), means) @ overall[1]
        return self.apply(beta, means), _slopes(lambda b: self.apply(b, means), beta) @ own[1] + through_means


def _slopes(function: Callable[[Array], Array], point: Array) -> Array:
    steps = _STEP * np.maximum(np.abs(point.ravel()), np.abs(point).max() * 1e-2 or 1.0)
    moves = np.diag(steps).reshape(-1, *point.shape)
    return np.array([(function(point + move) - function(point - move)).ravel() for move in moves]).T / (2 * steps)
