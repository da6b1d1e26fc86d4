"""Bias and variance in the limit, from whole populations. Binary proxies have few enough patterns to list them all."""

from __future__ import annotations

import warnings
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, logit

from benchmarks.cells import Cell, Cells, Replicate, Row, name_of
from benchmarks.laws import USELESS
from benchmarks.studies import THREE, fit
from proxyci import OverlapWarning
from proxyci.simulation import DESIGNS
from proxyci.tests.exact import spread

_N = 200_000
"""The size of study whose standard error is the unit of a fingerprint."""


def population(name: str) -> pd.DataFrame:
    """List a design's rows with their probability ``p``, and two nearly useless proxies. A normal C has 16 nodes."""
    design = DESIGNS[name]
    share = design.binary_covariate
    nodes, mass = hermegauss(16) if share is None else (np.array([0, 1]), np.array([1 - share, share]))
    rates, shifts = design.proxies.args
    rates, shifts = np.vstack([rates, *USELESS.values()]), np.vstack([shifts, np.zeros((len(USELESS), 2))])
    node, a, y, *proxies = np.array(list(product(range(len(nodes)), *[(0, 1)] * (2 + len(rates))))).T
    c, ((base, by_a, by_c),) = nodes[node], design.outcome
    logits = [design.treatment[0] + design.treatment[1] * c, base + by_a * a + by_c * c]
    chances = expit([*logits, *(logit(rates)[:, y] + shifts @ [a, c])])
    p = mass[node] / mass.sum() * np.where([a, y, *proxies], chances, 1 - chances).prod(axis=0)
    return spread(pd.DataFrame({"C": c, "A": a, **dict(zip([*THREE, *USELESS], proxies, strict=True)), "p": p}))


def _limit(name: str, method: str, model: dict[str, Any], seed: int, number: int) -> Replicate:
    data = population(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OverlapWarning)  # the farthest nodes have almost no weight
        results = fit(name, method, weights="p", **model)(data)
    variance = data["p"] @ results.influence["ATE"] ** 2
    return Replicate({"bias": [results.params["ATE"] - DESIGNS[name].ate, np.sqrt(variance / _N)]})


def _rows(labels: Row, replicates: list[Replicate]) -> list[Row]:
    bias, se = replicates[0].estimates["bias"]
    return [{**labels, "bias": f"{round(bias, 5) + 0.0:.5f}", "n·SE²": f"{_N * se**2:.4g}"}]


def exact() -> Cells:
    """What ``limits``, ``useless`` and ``differential`` measure on markers, without Monte Carlo error."""
    cases: list[tuple[str, str, str, dict[str, Any]]] = [
        ("paper1", "efficient", "efficient", {}),
        ("tests", "three proxies", "efficient", {}),
        ("tests", "five proxies", "efficient", {"proxies": [*THREE, *USELESS]}),
    ]
    for name, right in {"shifted_test": {"V": "~ A"}, "all_tests_shifted": "~ A + C"}.items():
        cases += [(name, method, method, {}) for method in ("likelihood", "efficient")]
        cases.append((name, "efficient, measurement", "efficient", {"measurement": right}))
    for name, estimator, method, model in cases:
        labels = {"design": name, "estimator": estimator}
        yield Cell(name_of(labels), partial(_limit, name, method, model), partial(_rows, labels))
