"""How often the test of the modifiers' formula rejects it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.cells import Caught, Cells, Replicate, counting, evidence
from proxyci import ProxyOutcomeCATE
from proxyci.diagnostics.check import LEVEL
from proxyci.numerics.arrays import Array


def _additive(d: pd.DataFrame) -> Array:
    return np.asarray(0.05 + 0.1 * d.u / d.u.max() + 0.1 * d.v / d.v.max())


@dataclass(frozen=True)
class Subgroups:
    """Factors ``u`` and ``v``, an ``age``, and a confounder. The risk under control is not additive in the factors.

    With ``clusters``, each has its own effect, and one level of ``u``. A ``trait`` has measurements in place of tests.
    """

    effect: Callable[[pd.DataFrame], Array] = _additive
    levels: tuple[int, int] = (2, 2)
    risk: float = 0.2
    clusters: int = 0
    trait: bool = False

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw rows."""
        d = pd.DataFrame({name: rng.integers(k, size=n) for name, k in zip("uvC", (*self.levels, 2), strict=True)})
        d = d.assign(age=rng.uniform(20, 80, n), w=rng.lognormal(0, 0.7, n), G=rng.integers(self.clusters or n, size=n))
        d["u"] = d.G % self.levels[0] if self.clusters else d.u
        d["A"] = 1 * (rng.random(n) < expit(d.C - 0.5))
        effect = self.effect(d) + (rng.uniform(-0.15, 0.15, self.clusters)[d.G] if self.clusters else 0)
        corner = (d.u == 0) & (d.v == 0)
        mean = self.risk * (1 + 0.5 * d.C + 0.5 * corner) + d.A * effect
        if self.trait:
            y = 5 * mean + (1 + corner) * rng.standard_normal(n)
            return d.assign(
                **{name: y + sd * rng.standard_normal(n) for name, sd in zip("WZV", (0.6, 0.8, 1), strict=True)}
            )
        y = rng.random(n) < mean
        for name, rates in {"W": (0.9, 0.1), "Z": (0.85, 0.1), "V": (0.8, 0.05)}.items():
            d[name] = 1 * (rng.random(n) < np.where(y, *rates))
        return d.assign(chart=(1.0 * y).where(rng.random(n) < 0.3))


def _tested(keywords: dict[str, Any], data: pd.DataFrame, caught: Caught) -> Replicate:
    built = {"modifiers": "~ C(u) + C(v)", **keywords}
    method = built.pop("method", None)
    results = ProxyOutcomeCATE.from_formula("A ~ C", data, proxies=["W", "Z", "V"], **built).fit(method)
    check = results.lack_of_fit()
    findings = {"rejected": check.pvalue < LEVEL, "p under 0.05": check.pvalue < 0.05}
    return Replicate(evidence(results, {"modifiers": check}), {key: bool(found) for key, found in findings.items()})


_AGE = {"modifiers": "~ age"}
_TRAIT = {"support": "continuous"}
_CORNER = Subgroups(lambda d: 0.3 * d.u * d.v)
CASES: dict[str, list[tuple[str, Subgroups, dict[str, Any], int]]] = {
    "right": [
        ("2 × 2", Subgroups(), {}, 2000),
        ("pooled, errors by subgroup", Subgroups(), {"method": "pooled", "measurement": {"W": "~ u * v"}}, 2000),
        ("likelihood", Subgroups(), {"method": "likelihood"}, 2000),
        ("validated", Subgroups(), {"validation": "chart"}, 2000),
        ("weights and 30 clusters", Subgroups(clusters=30), {"weights": "w", "groups": "G"}, 2000),
        ("5 × 4, few cases", Subgroups(levels=(5, 4), risk=0.03), {}, 400),
        ("a line in age", Subgroups(lambda d: d.age / 300), _AGE, 1000),
        ("standardised trait", Subgroups(trait=True), _TRAIT, 2000),
    ],
    "wrong": [
        ("one subgroup of 2 × 2", _CORNER, {}, 5000),
        ("the same, likelihood", _CORNER, {"method": "likelihood"}, 5000),
        ("a line in four codes", Subgroups(lambda d: 0.2 * (d.u == 1), (4, 2)), {"modifiers": "~ u"}, 5000),
        ("a bend in age", Subgroups(lambda d: 0.4 * ((d.age - 50) / 30) ** 2), _AGE, 5000),
    ],
}


def lack_of_fit() -> Cells:
    """The share of samples in which the formula is rejected, where it is right and where it is wrong."""
    for formula, cases in CASES.items():
        for name, design, keywords, n in cases:
            yield counting({"formula": formula, "design": name}, design.sample, partial(_tested, keywords), n)
