"""The share of a rare class under control, from binned markers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, softmax

from benchmarks.cells import Cells, estimating
from proxyci import ProxyOutcomeATE
from proxyci.numerics.arrays import Array


@dataclass(frozen=True)
class Rare:
    """Markers ``gap`` · Y + noise of variance 1. The class with the lowest of ``logits`` is the rare one.

    In a share ``silent`` of that class, each marker on its own is as in the class below.
    """

    logits: tuple[float, ...]
    n: int
    gap: float
    skewed: bool = False
    silent: float = 0.0

    @property
    def rare(self) -> int:
        """The rare class."""
        return int(np.argmin(self.logits))

    def _chances(self, a: Array | float, c: Array) -> Array:
        return softmax([base + (j > 0) * (0.7 * a + 0.5 * c) for j, base in enumerate(self.logits)], axis=0)

    @property
    def truth(self) -> float:
        """P(Y(0) = the rare class)."""
        c, mass = hermegauss(60)
        return float(self._chances(0, c)[self.rare] @ mass / mass.sum())

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw rows."""
        c = rng.standard_normal(n)
        a = (rng.random(n) < expit(0.5 * c)).astype(int)
        y = (self._chances(a, c).cumsum(axis=0)[:-1] < rng.random(n)).sum(axis=0)
        noise = (rng.gamma(2, size=(3, n)) - 2) / np.sqrt(2) if self.skewed else rng.standard_normal((3, n))
        shown = y - (y == self.rare) * (rng.random((3, n)) < self.silent)
        return pd.DataFrame({"C": c, "A": a, **dict(zip("WZV", self.gap * shown + noise, strict=True))})

    def estimate(self, data: pd.DataFrame) -> pd.Series:
        """Return the default fit's row for the rare class under control."""
        support = tuple(range(len(self.logits)))
        model = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=["W", "Z", "V"], support=support)
        return model.fit().distribution().iloc[self.rare]


CASES = {
    "highest of three": Rare((0, -1, -4), 2000, 2.0),
    "lowest of three": Rare((-3.8, 0, -0.5), 2000, 2.0),
    "middle of three": Rare((0, -4, -1), 2000, 3.0),
    "skewed markers": Rare((0, -1, -4), 2000, 2.0, skewed=True),
    "one of two": Rare((0, -4.3), 2000, 2.0),
    "markers often silent": Rare((0, -3.8), 2000, 3.0, silent=0.3),
    "skewed markers, sometimes silent": Rare((0, -4.0), 4000, 2.5, skewed=True, silent=0.15),
}


def rare() -> Cells:
    """A class of 1% to 3%."""
    for name, case in CASES.items():
        labels = {"design": name, "truth": f"{case.truth:.4f}"}
        yield from estimating(labels, case.sample, {"efficient": case.estimate}, case.truth, case.n)
