"""How small sites can be."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from benchmarks.cells import Cells, estimating, parameter
from benchmarks.studies import THREE
from proxyci import ProxyOutcomeATE
from proxyci.tests.multisite import multisite


def _sample(sites: int, level: float, n: int, rng: np.random.Generator) -> pd.DataFrame:
    return multisite(n, sites, rng, level=level)


def _error(method: str, data: pd.DataFrame) -> pd.Series:
    """Measure the estimate from the effect in this sample's own sites."""
    row = parameter(ProxyOutcomeATE.from_formula("A ~ C + site", data, proxies=THREE).fit(method), "ATE")
    return row - data.attrs["ate"] * (row.index != "se")


def small_sites() -> Cells:
    """Sites that confound, with ever fewer rows in each."""
    estimators = {method: partial(_error, method) for method in ("efficient", "pooled")}
    for risk, level, sites in [("0.4", -1.0, 50), ("0.4", -1.0, 200), ("0.4", -1.0, 500), ("0.1", -3.0, 200)]:
        labels = {"risk": risk, "sites": sites}
        yield from estimating(labels, partial(_sample, sites, level), estimators, 0.0, 5000)
