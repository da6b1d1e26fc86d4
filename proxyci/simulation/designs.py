"""The paper's three designs, and designs that break the simplest models."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike
from scipy.special import expit, logit, softmax

from proxyci.arguments import whole_number
from proxyci.models import ProxyOutcomeATE
from proxyci.numerics.arrays import Array

Generator = np.random.Generator


@dataclass(frozen=True)
class Scenario:
    """A law of a covariate C, a treatment A, a hidden outcome Y and proxies W, Z and V.

    Attributes
    ----------
    treatment : (float, float)
        The intercept and slope of logit P(A = 1 | C).
    outcome : tuple of (float, float, float)
        For each value of Y above zero, the intercept and the slopes on A and C of its logit against zero.
    proxies : callable
        Takes a generator and the arrays Y, A and C, and returns the three proxies.
    binary_covariate : float or None
        P(C = 1), or None for a standard normal C.

    Examples
    --------
    >>> design = DESIGNS["paper1"]
    >>> round(design.ate, 4), list(design.sample(5, seed=0).columns)
    (0.5923, ['C', 'A', 'Y', 'W', 'Z', 'V'])
    """

    treatment: tuple[float, float]
    outcome: tuple[tuple[float, float, float], ...]
    proxies: Callable[[Generator, Array, Array, Array], Any]
    binary_covariate: float | None = None

    @property
    def support(self) -> tuple[int, ...]:
        """The values of Y."""
        return tuple(range(len(self.outcome) + 1))

    def _probabilities(self, a: Array | float, c: Array) -> Array:
        return softmax([0 * c, *(base + by_a * a + by_c * c for base, by_a, by_c in self.outcome)], axis=0)

    @property
    def ate(self) -> float:
        """The true average effect, by exact summation or by Gauss-Hermite quadrature."""
        share = self.binary_covariate
        c, mass = hermegauss(96) if share is None else (np.array([0.0, 1.0]), np.array([1 - share, share]))
        return float(self.support @ (self._probabilities(1, c) - self._probabilities(0, c)) @ mass / mass.sum())

    def sample(self, n: int, seed: Any = 0) -> pd.DataFrame:
        """Draw rows. They include Y, for the oracle.

        Parameters
        ----------
        n : int
        seed : int or numpy.random.Generator
        """
        rng, n = np.random.default_rng(seed), whole_number("n", n, 1)
        share = self.binary_covariate
        c = rng.standard_normal(n) if share is None else (rng.random(n) < share).astype(int)
        a = (rng.random(n) < expit(self.treatment[0] + self.treatment[1] * c)).astype(int)
        y = (np.cumsum(self._probabilities(a, c), axis=0)[:-1] < rng.random(n)).sum(axis=0)
        return pd.DataFrame({"C": c, "A": a, "Y": y, **dict(zip("WZV", self.proxies(rng, y, a, c), strict=True))})

    def model(self, data: pd.DataFrame, formula: str = "A ~ C", **keywords: Any) -> ProxyOutcomeATE:
        """Build the model of a sample.

        Parameters
        ----------
        data : pandas.DataFrame
        formula : str
        **keywords
            Passed to `ProxyOutcomeATE.from_formula`.
        """
        given: dict[str, Any] = {"proxies": ["W", "Z", "V"], "support": self.support, **keywords}
        return ProxyOutcomeATE.from_formula(formula, data, **given)


def _binary(positive: ArrayLike, shift: ArrayLike, rng: Generator, y: Array, a: Array, c: Array) -> Array:
    """``positive`` is each proxy's P(1 | Y), and ``shift`` what A and C add to its logit."""
    logits = logit(np.array(positive))[:, y] + np.array(shift) @ [a, c]
    return (rng.random(logits.shape) < expit(logits)).astype(int)


def _markers(
    means: ArrayLike, sds: ArrayLike, shift: ArrayLike, errors: str, rng: Generator, y: Array, a: Array, c: Array
) -> Array:
    """``means`` and ``sds`` are by proxy and class, and ``shift`` is what A and C add to each mean."""
    noise = rng.standard_t(2, (3, len(y))) if errors == "heavy" else rng.standard_normal((3, len(y)))
    if errors == "skewed":
        noise = (np.exp(0.7 * noise) - 1.278) / 1.016
    return np.array(means)[:, y] + np.broadcast_to(sds, np.shape(means))[:, y] * noise + np.array(shift) @ [a, c]


def _floored(rng: Generator, y: Array, a: Array, c: Array) -> list[Array]:
    """An assay with a detection limit, a count with many zeros, and a rounded score."""
    assay = np.maximum(np.exp(2.2 * y + rng.standard_normal(len(y))), 1.5)
    count = rng.negative_binomial(2, 2 / (2 + np.where(y, 9.0, 1.0))) * (rng.random(len(y)) < np.where(y, 0.9, 0.5))
    return [assay, count, np.round(2 * (1.5 * y + rng.logistic(0, 0.55, len(y))))]


_NO_SHIFT = ((0, 0),) * 3
_ALL_SHIFT = ((0.5, 0.4), (-0.4, 0.3), (1.0, -0.5))
_GAPS = ((0, 2.2), (0, 1.8), (0, 1.5))
_TESTS = ((0.10, 0.85), (0.08, 0.80), (0.15, 0.75))
_STRESS = Scenario((-0.3, 0.8), ((-1.5, 1.2, 0.5),), partial(_markers, _GAPS, 1, _NO_SHIFT, "normal"))
_LOGIT_04 = float(logit(0.4))

DESIGNS: dict[str, Scenario] = {
    "paper1": Scenario(
        (_LOGIT_04, -2 * _LOGIT_04), ((-1, 3, -1.5),), partial(_binary, ((0.1, 0.9),) * 3, _NO_SHIFT), 0.3
    ),
    "paper2": Scenario(
        (-0.3, 0.8),
        ((-3, 3, 0.5),),
        partial(_markers, ((-0.3, 1.2), (0.5, 1.7), (1, 1.8)), 1, _NO_SHIFT, "normal"),
    ),
    "paper3": Scenario(
        (-0.3, 0.8),
        ((-1.5, 1.2, 0.4), (-3, 2.4, 0.7)),
        partial(
            _markers,
            ((-2.5, 2, 6), (-1.5, 3, 6.5), (-3, 2, 5.8)),
            ((0.95, 1.25, 1.35), (0.95, 1.10, 1.20), (0.90, 1.05, 1.15)),
            _NO_SHIFT,
            "normal",
        ),
    ),
    "markers": _STRESS,
    "tests": replace(_STRESS, proxies=partial(_binary, _TESTS, _NO_SHIFT)),
    "skewed": replace(_STRESS, proxies=partial(_markers, _GAPS, 1, _NO_SHIFT, "skewed")),
    "heavy_tails": replace(_STRESS, proxies=partial(_markers, _GAPS, 0.8, _NO_SHIFT, "heavy")),
    "floored": replace(_STRESS, proxies=_floored),
    "shifted_marker": replace(_STRESS, proxies=partial(_markers, _GAPS, 1, ((0, 0), (0, 0), (1, 0)), "normal")),
    "shifted_test": replace(_STRESS, proxies=partial(_binary, _TESTS, ((0, 0), (0, 0), (1.5, 0)))),
    "all_markers_shifted": replace(_STRESS, proxies=partial(_markers, _GAPS, 1, _ALL_SHIFT, "normal")),
    "all_tests_shifted": replace(_STRESS, proxies=partial(_binary, _TESTS, _ALL_SHIFT)),
}
"""The designs by name.

``paper1`` to ``paper3`` are the paper's. The others share one law of C, A and Y. ``markers`` has
normal errors and ``tests`` binary proxies. ``skewed``, ``heavy_tails`` and ``floored`` have other
shapes. In ``shifted_marker`` and ``shifted_test`` V depends on A, and in the two that begin with
``all`` every proxy depends on A and C.
"""
