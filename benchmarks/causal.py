"""Effects on an observed outcome, where three binary tests stand for the treatment or for a confounder."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from benchmarks.cells import Cells, estimating
from benchmarks.confounders import MODELS, RIGHT, ROWS, average, confounders, linear, with_spread
from proxyci import ObservedOutcomeATE, ProxyConfounderATE, ProxyTreatmentATE
from proxyci.numerics.arrays import Array

_PROXIES = ["W", "Z", "V"]
_POSITIVE = np.array([[0.10, 0.85], [0.15, 0.80], [0.10, 0.75]])
"""Each test's chance of a positive result, in each class."""


def _tests(chances: Array, rng: np.random.Generator) -> dict[str, Array]:
    return dict(zip(_PROXIES, rng.binomial(1, chances), strict=True))


@dataclass(frozen=True)
class HiddenTreatment:
    """With ``recall`` the outcome is binary, and cases' log odds of a positive W and Z are higher by one."""

    recall: bool = False

    def _mean(self, a: Array | int, c1: Array, c2: Array) -> Array:
        if self.recall:
            return expit(linear(c1, c2, -1, 0.6, 0.4, 0.5) + 0.8 * a)
        return linear(c1, c2, 1, 0.8, 0.5, 0.5) + a * (0.5 + 0.3 * c1)

    @property
    def truth(self) -> float:
        """The average effect."""
        return average(lambda c1, c2: self._mean(1, c1, c2) - self._mean(0, c1, c2))

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw rows."""
        c1, c2 = confounders(n, rng)
        a = rng.binomial(1, expit(linear(c1, c2, -0.4, 0.6, 0.5, 0.4)))
        y = rng.binomial(1, self._mean(a, c1, c2)) if self.recall else rng.normal(self._mean(a, c1, c2))
        chances = expit(logit(_POSITIVE[:, a]) + self.recall * np.outer([1, 1, 0], y))
        return pd.DataFrame({"c1": c1, "c2": c2, "Y": y, **_tests(chances, rng)})

    def fit(self, method: str, models: str, data: pd.DataFrame, **keywords: Any) -> Any:
        """Estimate the effect. The method "first proxy" takes W for the treatment."""
        treatment, outcome = MODELS[models]
        outcome = f"Y ~ A + {outcome}" + " + A:c1" * (not self.recall)
        if method == "first proxy":
            return ObservedOutcomeATE.from_formula(f"A ~ {treatment}", data.assign(A=data["W"]), outcome=outcome).fit()
        keywords = {"proxies": _PROXIES, **keywords}
        return ProxyTreatmentATE.from_formula(f"A ~ {treatment}", data, outcome=outcome, **keywords).fit(method)


class HiddenConfounder:
    """U raises the log odds of treatment and the outcome by 1.5 each, and the effect by 0.3."""

    @staticmethod
    def _share(c1: Array, c2: Array) -> Array:
        return expit(linear(c1, c2, -0.3, 0.5, 0.4, 0))

    @property
    def truth(self) -> float:
        """The average effect."""
        return 0.5 + 0.3 * average(self._share)

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw rows."""
        c1, c2 = confounders(n, rng)
        u = rng.binomial(1, self._share(c1, c2))
        a = rng.binomial(1, expit(linear(c1, c2, -1, 0.5, 0.3, 0.4) + 1.5 * u))
        y = rng.normal(linear(c1, c2, 1, 0.8, 0.5, 0.5) + 1.5 * u + a * (0.5 + 0.3 * u))
        return pd.DataFrame({"c1": c1, "c2": c2, "A": a, "Y": y, **_tests(_POSITIVE[:, u], rng)})

    def fit(self, method: str, models: str, data: pd.DataFrame, **keywords: Any) -> Any:
        """Estimate the effect. The method "first proxy" takes W for the confounder."""
        treatment, outcome = MODELS[models]
        if method == "proximal 2SLS":
            return two_stage(data, square=outcome == RIGHT)
        formula, outcome = f"A ~ U + {treatment}", f"Y ~ A * U + {outcome}"
        if method == "first proxy":
            return ObservedOutcomeATE.from_formula(formula, data.assign(U=data["W"]), outcome=outcome).fit()
        keywords = {"proxies": _PROXIES, **keywords}
        return ProxyConfounderATE.from_formula(formula, data, hidden="U", outcome=outcome, **keywords).fit(method)


def two_stage(data: pd.DataFrame, square: bool) -> pd.Series:
    """Proximal two-stage least squares: W and A·W stand for the confounder, with Z and V as their instruments."""
    a, y, w, z, v, c1, c2 = data[["A", "Y", *_PROXIES, "c1", "c2"]].to_numpy(dtype=float).T
    common = [np.ones(len(a)), c1, c2, *[c1**2] * square]
    x, instruments = np.array([a, a * w, w, *common]), np.array([a, a * z, a * v, z, v, *common])
    fitted = np.linalg.lstsq(instruments.T, x.T, rcond=None)[0].T @ instruments
    lines = np.linalg.solve(fitted @ x.T, fitted)
    beta = lines @ y
    influence = (lines[0] + w.mean() * lines[1]) * (y - beta @ x) + beta[1] * (w - w.mean()) / len(w)
    estimate, se = beta[0] + beta[1] * w.mean(), np.linalg.norm(influence)
    return pd.Series({"estimate": estimate, "se": se, "lower": estimate - 1.96 * se, "upper": estimate + 1.96 * se})


def causal() -> Cells:
    """A hidden treatment and a hidden confounder, with each working model wrong, two proxies, and recall bias."""

    def cells(name: str, design: Any, case: str, methods: list[str], models: str = "right", **keywords: Any) -> Cells:
        fits = {method: partial(design.fit, method, models, **keywords) for method in methods}
        return estimating({"hidden": name, "case": case}, design.sample, fits, design.truth, ROWS, with_spread)

    both = ["efficient", "pooled"]
    for name, design in (("treatment", HiddenTreatment()), ("confounder", HiddenConfounder())):
        peer = ["proximal 2SLS"] * (name == "confounder")
        others = {"right": ["first proxy", *peer], "outcome wrong": peer, "treatment wrong": []}
        for models in MODELS:
            yield from cells(name, design, models, both + others[models], models)
        yield from cells(name, design, "two proxies", ["pooled"], proxies=_PROXIES[:2])
    recalled = HiddenTreatment(recall=True)
    yield from cells("treatment", recalled, "recall ignored", [*both, "first proxy"])
    yield from cells("treatment", recalled, "recall modelled", both, measurement={"W": "~ Y", "Z": "~ Y"})
