"""How often the warnings and the checks fire."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import laws
from benchmarks.studies import PAPER, THREE, Rows, Run, fit
from proxyci import ProxyCIError, WeakProxyWarning
from proxyci.simulation import DESIGNS


def _replicate(sample: Callable[..., pd.DataFrame], look: Callable[..., Any], n: int, seed: list[int]) -> Any:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return look(sample(n, np.random.default_rng(seed)), caught)


def rates_of(run: Run, sample: Callable[..., pd.DataFrame], look: Callable[..., Any], n: int) -> dict[str, Any]:
    """Give the share of samples in which each finding of ``look`` holds."""
    tasks = (delayed(_replicate)(sample, look, n, [run.seed, n, number]) for number in range(run.replicates))
    rates = pd.DataFrame(Parallel(run.n_jobs)(tasks), dtype=float).mean()
    return {"n": n, **{name: "" if np.isnan(rate) else f"{rate:.3f}" for name, rate in rates.items()}}


def _flagged(name: str, data: pd.DataFrame, caught: list[warnings.WarningMessage]) -> dict[str, bool]:
    try:
        fit(name)(data)
    except ProxyCIError:
        return {"warned": False, "refused": True}
    return {"warned": any(warning.category is WeakProxyWarning for warning in caught), "refused": False}


def weakness(run: Run) -> Rows:
    """The share of samples with a weak proxy's warning or refusal."""
    for name in PAPER:
        for label, sample in [(name, DESIGNS[name].sample), (f"{name}, V is noise", partial(laws.noise, name))]:
            for n in (200, 1000):
                yield {
                    "design": label,
                    **rates_of(run, sample, partial(_flagged, name), n),
                    "replicates": run.replicates,
                }


def _problems(name: str, proxies: list[str], data: pd.DataFrame, caught: Any) -> dict[str, float]:
    checks = fit(name, proxies=proxies)(data).diagnostics()
    found = {key: np.nan if check.status == "not testable" else key in checks.problems for key, check in checks.items()}
    return {"any": bool(checks.problems), **found}


def checks(run: Run) -> Rows:
    """The share of samples from a correct model in which each check reports a problem."""
    cases = [(name, name, DESIGNS[name].sample, THREE) for name in PAPER]
    tiebreaker = "discordant and a fifth", "tests", laws.Tested(laws.linear_risk, 0.2).sample, THREE
    for label, name, sample, proxies in [*cases, ("four tests", "tests", laws.four_tests, [*THREE, "U"]), tiebreaker]:
        rates = rates_of(run, sample, partial(_problems, name, proxies), 1000)
        yield {"design": label, "replicates": run.replicates, **rates}


def _named(pair: str, data: pd.DataFrame, caught: Any) -> dict[str, bool]:
    checks = fit("tests", proxies=[*THREE, "U"])(data).diagnostics()
    found = "dependence" in checks.problems
    return {
        "dependence found": found,
        "that pair alone named": found and checks["dependence"].brief.split("; moves")[0] == " and ".join(pair),
        "another cause blamed too": bool({"arms", "outcome"} & set(checks.problems)),
    }


def guilty(run: Run) -> Rows:
    """The share of samples in which the one dependent pair among four tests is named."""
    for pair, loading in [("WZ", 1.0), ("ZV", 1.0), ("WU", 1.0), ("WZ", 0.65)]:
        rates = rates_of(run, partial(laws.sharing, (loading, loading), pair), partial(_named, pair), 5000)
        yield {"pair": " and ".join(pair), "correlation": f"{loading**2 / (1 + loading**2):.1f}", **rates}
