"""Designs with a continuous hidden outcome whose effect is known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from proxyci.numerics.arrays import Array

Outcome = Callable[[Array, Array | int, Array], Array]
_SLOPES, _THRESHOLDS = np.linspace(1, 2, 6), np.array([-1.0, 0.5, 2.0])


@dataclass(frozen=True)
class TraitDesign:
    """C is standard normal, A has the chance expit(−0.3 + 0.8 C), and L = 0.5 A + 0.5 C + a standard normal error.

    The measurements are ``W`` = Y + 0.8 e, ``Z`` = 1 + 2 Y + 1.2 e and ``V`` = −2 + 0.5 Y + 0.35 e. The items ``X1`` to
    ``X6`` have logit P(X ≥ j) = slope · Y − t_j, with slopes from 1 to 2 and t = (−1, 0.5, 2).

    Attributes
    ----------
    outcome : callable
        Gives Y from L, A and C.
    items : bool
        Whether the proxies are the items, and not the measurements.
    shift : float
        What the treatment adds to ``V``, or to the logits of ``X3``.
    """

    outcome: Outcome
    items: bool = False
    shift: float = 0.0

    @property
    def proxies(self) -> list[str]:
        """The proxies' names."""
        return [f"X{k + 1}" for k in range(len(_SLOPES))] if self.items else ["W", "Z", "V"]

    def sample(self, n: int, seed: int | np.random.Generator = 0) -> pd.DataFrame:
        """Draw a study, with the hidden outcome in the column ``Y``."""
        rng = np.random.default_rng(seed)
        c = rng.normal(size=n)
        a = (rng.random(n) < expit(-0.3 + 0.8 * c)).astype(int)
        y = self.outcome(0.5 * a + 0.5 * c + rng.normal(size=n), a, c)
        if self.items:
            logits = np.outer(_SLOPES, y) + rng.logistic(size=(len(_SLOPES), n))
            logits[2] += self.shift * a
            values = np.searchsorted(_THRESHOLDS, logits)
        else:
            errors = rng.normal(size=(3, n))
            values = np.array([y + 0.8 * errors[0], 1 + 2 * y + 1.2 * errors[1], -2 + 0.5 * y + 0.35 * errors[2]])
            values[2] += self.shift * a
        return pd.DataFrame({"C": c, "A": a, "Y": y, **dict(zip(self.proxies, values, strict=True))})

    def potential(self, arm: int) -> Array:
        """Return a million equally likely values of Y(a), on a grid of C and of the error."""
        points = ndtri((np.arange(1000) + 0.5) / 1000)
        points /= points.std()
        c, error = np.repeat(points, len(points)), np.tile(points, len(points))
        return self.outcome(0.5 * arm + 0.5 * c + error, arm, c)


def _curved(size: float) -> Outcome:
    return lambda level, a, c: level + size * (c**2 - 1) * (0.5 + a)


TRAIT_DESIGNS = {
    "linear": TraitDesign(_curved(0.0)),
    "skewed": TraitDesign(lambda level, a, c: 2 * np.exp(0.4 * level) - 2),
    "curved": TraitDesign(_curved(0.4)),
    "items": TraitDesign(_curved(0.0), items=True),
    "curved items": TraitDesign(_curved(0.25), items=True),
    "shifted item": TraitDesign(_curved(0.0), items=True, shift=1.0),
}
"""The designs of the manual's figures for a continuous outcome. The curved ones break the default outcome model."""
