"""The adaptive method beside the two that it mixes, and how often the default advises it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import expit, logit

from benchmarks.cells import Caught, Cell, Cells, Replicate, Row, figures, name_of, share, watching
from proxyci import ProxyCIError, ProxyOutcomeATE
from proxyci.laws.classes.adaptive import AdaptiveClassLaw
from proxyci.methods import ADAPTIVE, EFFICIENT, POOLED, Plan, estimate_means, prepare
from proxyci.numerics.parallel import numerics
from proxyci.results.estimands import linear_table, parameters
from proxyci.results.precision import advised

POSITIVE = {"good": [[0.10, 0.10, 0.15], [0.85, 0.80, 0.75]], "weak": [[0.04, 0.25, 0.02], [0.85, 0.55, 0.55]]}
"""Each test's chance of a positive result, in the well and in the ill."""
METHODS = (EFFICIENT, POOLED, ADAPTIVE)


def _risk(a: np.ndarray | int, c: np.ndarray) -> np.ndarray:
    return expit(-1.7 + 0.9 * a + 0.5 * c)


def _effect() -> float:
    c, mass = hermegauss(60)
    return float((_risk(1, c) - _risk(0, c)) @ mass / mass.sum())


@dataclass(frozen=True)
class Tests:
    """Three tests, whose log odds are the ``same`` in both arms, or differ by amounts that are ``drawn`` from the prior
    for each sample, or differ by 1.5 in ``one`` test."""

    tests: str
    errors: str

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw rows."""
        shifts = {"same": np.zeros((2, 3)), "drawn": rng.normal(0, 0.6, (2, 3)), "one": np.tile([0, 0, 1.5], (2, 1))}
        c = rng.standard_normal(n)
        a = rng.binomial(1, expit(-0.4 + 0.5 * c))
        y = rng.binomial(1, _risk(a, c))
        chances = expit(logit(POSITIVE[self.tests])[y] + (a[:, None] - 0.5) * shifts[self.errors][y])
        return pd.DataFrame({"C": c, "A": a, **dict(zip("WZV", rng.binomial(1, chances).T, strict=True))})


def by_each_method(data: pd.DataFrame, caught: Caught) -> Replicate:
    """Give what ``fit`` gives by each method. The law is most of the work and is the same for all, so they share it."""
    study = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=["W", "Z", "V"])._study
    default, line = Plan(method=EFFICIENT, projected=True), parameters(study, None).matrix[:1]
    estimates, findings = {}, {}
    with numerics():
        try:
            sample, place, law = prepare(study, default)
        except ProxyCIError:
            return Replicate()
        for plan in map(default.under, METHODS):
            own = AdaptiveClassLaw.of(law, plan) if plan.method is ADAPTIVE else replace(law, plan=plan)
            try:
                found = estimate_means(sample, place, plan, own)
            except ProxyCIError:
                continue
            row = figures(linear_table(found, line, ["ATE"], 0.05).iloc[0])
            # A fingerprint is read in standard errors, so the weight is put on that scale.
            estimates[plan.method.name] = row + ([] if found.weight is None else [found.weight * row[1]])
            if plan.method is EFFICIENT:
                findings["advised"] = advised(sample, place, plan, own, found) is not found
    return Replicate(estimates, findings)


def _rows(labels: Row, replicates: list[Replicate]) -> list[Row]:
    rows, truth = [], _effect()
    for method in METHODS:
        value, se, lower, upper, *weight = np.transpose(
            [one.estimates[method.name] for one in replicates if method.name in one.estimates]
        )
        rows.append(
            labels
            | {
                "estimator": method.name,
                "bias": f"{value.mean() - truth:.3f}",
                "RMSE": f"{np.sqrt(((value - truth) ** 2).mean()):.4f}",
                "coverage": f"{((lower <= truth) & (truth <= upper)).mean():.3f}",
                "weight": f"{(weight[0] / se).mean():.2f}" if weight else "",
                "advised": share([one.findings.get("advised") for one in replicates]) * (method is EFFICIENT),
                "failed": f"{len(replicates) - len(value)}/{len(replicates)}",
            }
        )
    return rows


CASES = [
    ("weak", "same", 300),
    ("weak", "drawn", 300),
    ("weak", "one", 300),
    ("good", "drawn", 300),
    ("weak", "drawn", 1000),
    ("good", "same", 1000),
    ("good", "one", 1000),
    ("good", "one", 20_000),
    ("weak", "one", 20_000),
]


def adaptive() -> Cells:
    """Small studies with a weak test, and large ones whose errors differ by arm."""
    for tests, errors, n in CASES:
        labels = {"tests": tests, "errors": errors, "n": n}
        replicate = partial(watching, Tests(tests, errors).sample, by_each_method, n, True)
        yield Cell(name_of(labels), replicate, partial(_rows, labels))
