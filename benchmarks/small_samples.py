"""Whether intervals and tests hold with few clusters in an arm, few cases, or many subgroups."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit, logit

from benchmarks.cells import Cell, Cells, Replicate, Row, figures, name_of, parameter, share, statistic
from benchmarks.studies import THREE
from proxyci import ObservedOutcomeATE, ProxyCIError, ProxyOutcomeATE, ProxyOutcomeCATE, SmallSampleWarning
from proxyci.results import EffectResults
from proxyci.simulation import DESIGNS

Found = dict[str, tuple[list[float], bool, bool]]
"""By quantity, its figures, and whether the truth was kept by the package and by the estimate ± 1.96 SE."""

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


@dataclass(frozen=True)
class Trial:
    """logit P(Y = 1) = base + effect A + C / 2 + a cluster's own term, seen by three tests or directly.

    With ``sizes`` the first ``treated`` clusters are treated. Otherwise that is the share of rows at C = 0.
    """

    base: float
    effect: float
    treated: float
    n: int = 1000
    sizes: tuple[int, ...] = ()
    subgroups: int = 1

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        """Draw one study."""
        n = sum(self.sizes) or self.n
        data, own = pd.DataFrame({"C": rng.normal(size=n), "M": rng.normal(size=n)}), np.zeros(n)
        data["S"] = rng.integers(self.subgroups, size=n)
        if self.sizes:
            data["G"] = np.repeat(np.arange(len(self.sizes)), self.sizes)
            data["A"], own = 1 * (self.treated > data.G), rng.normal(size=len(self.sizes))[data.G] / 2
        else:
            data["A"] = 1 * (rng.random(n) < expit(logit(self.treated) + 0.3 * data.C))
        data["Y"] = 1 * (rng.random(n) < expit(self.base + self.effect * data.A + data.C / 2 + own))
        return data.assign(**{name: 1 * (rng.random(n) < np.where(data.Y, 0.85, 0.05)) for name in THREE})

    def risks(self) -> tuple[float, float]:
        """Return the true risks, the reference first."""
        spread = np.sqrt(0.5 if self.sizes else 0.25)
        r0, r1 = (np.average(expit(self.base + self.effect * a + spread * _NODES), weights=_WEIGHTS) for a in (0, 1))
        return float(r0), float(r1)


def _kept(row: pd.Series, truth: float, log: bool = False) -> tuple[list[float], bool, bool]:
    gap = abs(row["estimate"] - truth)
    if log and row["estimate"] > 0:
        gap = abs(np.log(row["estimate"] / truth)) * row["estimate"]
    return [*figures(row), truth], row["lower"] <= truth <= row["upper"], gap <= 1.96 * row["se"]


def _average(res: EffectResults, r0: float, r1: float) -> Found:
    effects, risk = res.effects(), res.distribution().iloc[-1]
    found = {"RD": _kept(effects.loc["RD"], r1 - r0), "POM1": _kept(risk, r1)}
    # A risk outside [0, 1] gives a warning and no ratio, and so no interval that could miss.
    return found | ({} if np.isnan(effects.loc["RR", "lower"]) else {"RR": _kept(effects.loc["RR"], r1 / r0, True)})


def _hidden(trial: Trial, rng: np.random.Generator, method: str = "efficient") -> Found:
    model = ProxyOutcomeATE.from_formula("A ~ C", trial.sample(rng), proxies=THREE, groups="G" if trial.sizes else None)
    return _average(model.fit(method), *trial.risks())


def _observed(trial: Trial, rng: np.random.Generator) -> Found:
    model = ObservedOutcomeATE.from_formula(
        "A ~ C", trial.sample(rng), outcome="Y", groups="G" if trial.sizes else None
    )
    return _average(model.fit(), *trial.risks())


def _modified(trial: Trial, modifiers: str, rng: np.random.Generator) -> Found:
    res = ProxyOutcomeCATE.from_formula("A ~ C", trial.sample(rng), proxies=THREE, modifiers=modifiers).fit()
    (r0, r1), row = trial.risks(), res.predict({"S": [0], "M": [1.5]}).iloc[0]
    slopes, spread = res.params.to_numpy()[1:], res.cov_params().to_numpy()[1:, 1:]
    plain = chdtrc(len(slopes), slopes @ np.linalg.solve(spread, slopes))
    pvalue = res.modification_test().pvalue
    return {"one effect": _kept(row, r1 - r0), "no modification": (statistic(pvalue), pvalue > 0.05, plain > 0.05)}


def _paper(name: str, rng: np.random.Generator) -> Found:
    res = DESIGNS[name].model(DESIGNS[name].sample(1000, rng)).fit()
    return {"ATE": _kept(parameter(res), DESIGNS[name].ate)}


def _designs() -> Iterator[tuple[str, Callable[[np.random.Generator], Found]]]:
    equal, unequal = (50,) * 20, (15, 40, 120) * 7
    for treated in (2, 3, 5):
        yield f"{treated} of 20 clusters, observed", partial(_observed, Trial(-1, 0.5, treated, sizes=equal))
    yield "3 of 21 unequal clusters, observed", partial(_observed, Trial(-1, 0.5, 3, sizes=unequal))
    yield "3 of 20 clusters", partial(_hidden, Trial(-1, 0.5, 3, sizes=equal))
    yield "2 treated cases, observed", partial(_observed, Trial(-3, -0.3, 0.05))
    yield "5 treated cases, observed", partial(_observed, Trial(-3, 0.7, 0.05))
    yield "5 treated cases", partial(_hidden, Trial(-3, 0.7, 0.05))
    for subgroups in (5, 20):
        yield f"{subgroups} subgroups", partial(_modified, Trial(-1.5, 0.5, 0.25, subgroups=subgroups), "~ C(S)")
    yield "continuous modifier, 40 treated", partial(_modified, Trial(-1.5, 0.5, 0.1, n=400), "~ M")
    for name in ("paper1", "paper3"):
        yield name, partial(_paper, name)


def _replicate(look: Callable[[np.random.Generator], Found], seed: int, number: int) -> Replicate:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = look(np.random.default_rng([seed, number]))
        except ProxyCIError:
            found = {}
    estimates, findings = {}, {"warned": any(warning.category is SmallSampleWarning for warning in caught)}
    for quantity, own in found.items():
        estimates[quantity], findings[quantity], findings[f"{quantity}, normal"] = own
    return Replicate(estimates, findings)


def _rows(design: str, replicates: list[Replicate]) -> list[Row]:
    def rate(finding: str) -> str:
        return share([one.findings.get(finding) for one in replicates])

    return [
        {
            "design": design,
            "quantity": quantity,
            "coverage": rate(quantity),
            "normal": rate(f"{quantity}, normal"),
            "warned": rate("warned"),
            "given": sum(quantity in one.estimates for one in replicates),
            "replicates": len(replicates),
        }
        for quantity in dict.fromkeys(name for one in replicates for name in one.estimates)
    ]


def small_samples() -> Cells:
    """The share of 95% intervals and tests that keep the truth, beside the normal law's on the same standard errors.

    ``warned`` is the share with a SmallSampleWarning, and ``given`` counts the samples that gave the quantity,
    whether warned of or not.
    """
    for design, look in _designs():
        yield Cell(name_of({"design": design}), partial(_replicate, look), partial(_rows, design))
