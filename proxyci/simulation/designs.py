"""Designs with a known effect: the paper's three, some that break the simplest models, and continuous outcomes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike
from scipy.special import expit, logit, ndtri, softmax

from proxyci.arguments import whole_number
from proxyci.models import ProxyOutcomeATE
from proxyci.numerics.types import Array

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
