"""Samples with as many rows that are positive on the first of three tests as rows that are not."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from benchmarks.cells import Cells, estimating, parameter
from benchmarks.confounders import MODELS, RIGHT, ROWS, average, confounders, linear, with_spread
from proxyci import ObservedOutcomeATE, ProxyGLM, ProxyOutcomeATE
from proxyci.numerics.arrays import Array

_PROXIES = ["W", "Z", "V"]
_POSITIVE = np.array([[0.03, 0.80], [0.10, 0.85], [0.08, 0.75]])
_LOG_ODDS_RATIO = 0.7


def _propensity(c1: Array, c2: Array) -> Array:
    return expit(linear(c1, c2, -0.4, 0.6, 0.5, 0.4))


def _risk(a: Array | int, c1: Array, c2: Array) -> Array:
    return expit(linear(c1, c2, -3, 0.6, 0.4, 0.5) + _LOG_ODDS_RATIO * a)


@dataclass(frozen=True)
class Source:
    """A population in which the treatment raises the log odds of a positive W by ``shift``."""

    shift: float

    def _defining(self, a: Array | int, y: Array | int) -> Array:
        return expit(logit(_POSITIVE[0, y]) + self.shift * a)

    @cached_property
    def prevalence(self) -> float:
        """The share that is positive on W."""

        def positive(c1: Array, c2: Array) -> Array:
            by_arm = [
                self._defining(a, 0) + _risk(a, c1, c2) * np.diff(self._defining(a, np.arange(2))) for a in (0, 1)
            ]
            return by_arm[0] + _propensity(c1, c2) * (by_arm[1] - by_arm[0])

        return average(positive)

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw rows."""
        c1, c2 = confounders(6 * n, rng)
        a = rng.binomial(1, _propensity(c1, c2))
        y = rng.binomial(1, _risk(a, c1, c2))
        tests = rng.binomial(1, np.vstack([self._defining(a, y), _POSITIVE[1:, y]]))
        everyone = pd.DataFrame({"c1": c1, "c2": c2, "A": a, **dict(zip(_PROXIES, tests, strict=True))})
        return everyone.groupby("W").head(n // 2)

    def _keywords(self, weighted: bool) -> dict[str, Any]:
        return {"case_control": "W", "case_prevalence": self.prevalence if weighted else None}

    def difference(self, method: str, models: str, data: pd.DataFrame) -> Any:
        """Estimate the risk difference. The method "unweighted" is the default, told nothing of the sampling."""
        formula, outcome = (f"{left} {right}" for left, right in zip(("A ~", "~ A +"), MODELS[models], strict=True))
        if method == "first proxy":
            return ObservedOutcomeATE.from_formula(formula, data, outcome=f"W {outcome}", **self._keywords(True)).fit()
        if method == "unweighted":
            return ProxyOutcomeATE.from_formula(formula, data, proxies=_PROXIES, outcome=outcome).fit()
        keywords = {"proxies": _PROXIES, "outcome": outcome, **self._keywords(True)}
        return ProxyOutcomeATE.from_formula(formula, data, **keywords).fit(method)

    def ratio(self, method: str, weighted: bool, data: pd.DataFrame) -> pd.Series:
        """Estimate the log odds ratio."""
        keywords = self._keywords(weighted) | {"measurement": {"W": "~ A"} if self.shift else None}
        model = ProxyGLM.from_formula(f"Y ~ A + {RIGHT}", data, hidden="Y", proxies=_PROXIES, **keywords)
        return parameter(model.fit(method), "A")


def case_control() -> Cells:
    """The risk difference with each working model wrong, and the log odds ratio with and without the prevalence."""
    plain, both = Source(0.0), ["efficient", "pooled"]
    truth = average(lambda c1, c2: _risk(1, c1, c2) - _risk(0, c1, c2))
    for models in MODELS:
        methods = both + ["first proxy", "unweighted"] * (models == "right")
        fits = {method: partial(plain.difference, method, models) for method in methods}
        yield from estimating({"of": "RD", "case": models}, plain.sample, fits, truth, ROWS, with_spread)
    cases = {"prevalence": (plain, True), "no prevalence": (plain, False), "W higher in treated": (Source(1.0), True)}
    for case, (source, weighted) in cases.items():
        fits = {method: partial(source.ratio, method, weighted) for method in both}
        yield from estimating({"of": "log OR", "case": case}, source.sample, fits, _LOG_ODDS_RATIO, ROWS, with_spread)
