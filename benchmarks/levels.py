"""How often the warnings and the checks fire."""

from __future__ import annotations

from functools import partial

import pandas as pd

from benchmarks import laws
from benchmarks.cells import Caught, Cells, Replicate, counting, evidence
from benchmarks.studies import PAPER, THREE, fit
from proxyci import ProxyCIError, WeakProxyWarning
from proxyci.simulation import DESIGNS


def _flagged(name: str, data: pd.DataFrame, caught: Caught) -> Replicate:
    try:
        results = fit(name)(data)
    except ProxyCIError:
        return Replicate({}, {"warned": False, "refused": True})
    warned = any(warning.category is WeakProxyWarning for warning in caught)
    return Replicate(evidence(results, {}), {"warned": warned, "refused": False})


def weakness() -> Cells:
    """The share of samples with a weak proxy's warning or refusal."""
    for name in PAPER:
        for label, sample in [(name, DESIGNS[name].sample), (f"{name}, V is noise", partial(laws.noise, name))]:
            for n in (200, 1000):
                yield counting({"design": label}, sample, partial(_flagged, name), n)


def _problems(name: str, proxies: list[str], data: pd.DataFrame, caught: Caught) -> Replicate:
    results = fit(name, proxies=proxies)(data)
    checks = results.diagnostics()
    found = {key: None if check.status == "not testable" else key in checks.problems for key, check in checks.items()}
    return Replicate(evidence(results, checks), {"any": bool(checks.problems), **found})


def checks() -> Cells:
    """The share of samples from a correct model in which each check reports a problem."""
    cases = [(name, name, DESIGNS[name].sample, THREE) for name in PAPER]
    tiebreaker = "discordant and a fifth", "tests", laws.Tested(laws.linear_risk, 0.2).sample, THREE
    for label, name, sample, proxies in [*cases, ("four tests", "tests", laws.four_tests, [*THREE, "U"]), tiebreaker]:
        yield counting({"design": label}, sample, partial(_problems, name, proxies), 1000)


def _named(pair: str, data: pd.DataFrame, caught: Caught) -> Replicate:
    results = fit("tests", proxies=[*THREE, "U"])(data)
    checks = results.diagnostics()
    found = "dependence" in checks.problems
    findings = {
        "dependence found": found,
        "that pair alone named": found and checks["dependence"].brief.split("; moves")[0] == " and ".join(pair),
        "another cause blamed too": bool({"arms", "outcome"} & set(checks.problems)),
    }
    tests = {name: checks[name] for name in ("dependence", "arms", "outcome")}
    return Replicate(evidence(results, tests), findings)


def guilty() -> Cells:
    """The share of samples in which the one dependent pair among four tests is named."""
    for pair, loading in [("WZ", 1.0), ("ZV", 1.0), ("WU", 1.0), ("WZ", 0.65)]:
        labels = {"pair": " and ".join(pair), "correlation": f"{loading**2 / (1 + loading**2):.1f}"}
        yield counting(labels, partial(laws.sharing, (loading, loading), pair), partial(_named, pair), 5000)
