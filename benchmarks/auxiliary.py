"""Counts of codes in health records, which grow with visits that the drug and the disease both raise."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit

from benchmarks.cells import Cells, estimating
from proxyci import ProxyOutcomeATE
from proxyci.numerics.arrays import Array

PROXIES = ["W", "Z", "V"]
_PER_VISIT = np.array([[0.015, 0.03, 0.06], [0.35, 0.25, 0.6]])
_ROWS, _CHECKED = 10_000, 0.1


def _risk(a: Array | float, c: Array) -> Array:
    return expit(-2.2 + 0.5 * a + 0.5 * c)


def _truth() -> float:
    c, mass = hermegauss(60)
    return float((_risk(1, c) - _risk(0, c)) @ mass / mass.sum())


def records(n: int, rng: np.random.Generator, *, drop_out: bool) -> pd.DataFrame:
    """Draw rows. With ``drop_out``, those with few visits often have no counts, and are then never checked."""
    c = rng.standard_normal(n)
    a = rng.binomial(1, expit(0.6 * c - 0.3))
    y = rng.binomial(1, _risk(a, c))
    visits = 1 + rng.poisson(rng.lognormal(1.3 + 0.5 * a + 0.7 * y + 0.2 * c, 0.5))
    counts = rng.poisson(_PER_VISIT[y] * visits[:, None] * rng.gamma(2, 0.5, (n, 3)))
    seen = pd.DataFrame(counts, columns=PROXIES).assign(chart=np.where(rng.random(n) < _CHECKED, y, np.nan))
    lost = drop_out & (rng.random(n) < expit(1.5 - 1.4 * np.log(visits)))
    return seen[~lost].reindex(range(n)).assign(A=a, C=c, visits=visits)


def _fit(method: str, data: pd.DataFrame, **keywords: Any) -> Any:
    validation = "chart" if method == "validated" else None
    return ProxyOutcomeATE.from_formula("A ~ C", data, proxies=PROXIES, validation=validation, **keywords).fit(method)


def auxiliary() -> Cells:
    """Visits as an auxiliary column, and then the efficient method without it."""
    estimators = {name: partial(_fit, name, auxiliary=["visits"]) for name in ("efficient", "pooled", "validated")}
    wrong = {
        "visits ignored": partial(_fit, "efficient"),
        "visits in measurement=": partial(_fit, "efficient", measurement="~ log(visits)"),
    }
    yield from estimating({"design": "complete"}, partial(records, drop_out=False), estimators | wrong, _truth(), _ROWS)
    yield from estimating({"design": "drop-out"}, partial(records, drop_out=True), estimators, _truth(), _ROWS)
