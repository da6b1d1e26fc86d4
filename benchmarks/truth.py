"""Studies of outside truth: checked rows, stated accuracy, and two proxies."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from benchmarks.cells import (
    Caught,
    Cells,
    Replicate,
    Row,
    bias_and_coverage,
    counting,
    estimating,
    evidence,
    figures,
    parameter,
)
from benchmarks.studies import THREE
from proxyci import ObservedOutcomeATE, ProxyOutcomeATE

DATA = Path(os.environ.get("PROXYCI_DATA", Path(__file__).parents[2] / "shared" / "data"))
SETS = {
    "obesity": ("nhanes_obesity", "obese", ["self_obese", "told_overweight", "feels_overweight", "big_waist"]),
    "smoking": ("nhanes_smoking", "cotinine_high", ["says_smokes", "home_smoker", "cadmium_high"]),
    "ecg": ("ecg", "gold_any", ["cardio_any", "emerg_any", "student_any"]),
    "mammography": ("mammography", "cancer", [f"reader{k}" for k in range(1, 6)]),
    "wilms": ("wilms", "central_uh", ["local_uh", "relapse", "stage34"]),
}
TESTS = ((0.85, 0.9), (0.8, 0.85), (0.75, 0.9))


def people(n: int, rng: np.random.Generator, base: float, effect: float = 1.0, slope: float = 0.5) -> pd.DataFrame:
    """Draw a confounder, a treatment, an outcome, and a uniform number that decides who is checked."""
    c = rng.normal(size=n)
    a = (rng.random(n) < expit(0.5 * c)).astype(int)
    y = (rng.random(n) < expit(base + effect * a + slope * c)).astype(int)
    return pd.DataFrame({"C": c, "A": a, "Y": y, "u": rng.random(n)})


def true_effect(base: float, effect: float = 1.0, slope: float = 0.5) -> float:
    """Return the ATE of `people`."""
    c, mass = np.polynomial.hermite_e.hermegauss(60)
    return float((expit(base + effect + slope * c) - expit(base + slope * c)) @ mass / mass.sum())


def _real(errors: list[pd.DataFrame], base: float, n: int, rng: np.random.Generator) -> pd.DataFrame:
    data = people(n, rng, base)
    drawn = [rows.to_numpy()[rng.integers(len(rows), size=n)] for rows in errors]
    data[list(errors[0])] = np.where(data[["Y"]], drawn[1], drawn[0])
    return data.assign(chart=data["Y"].where(data["u"] < 0.1))


def _hidden(method: str | None = None, **model: Any) -> Callable[[pd.DataFrame], Any]:
    return lambda data: ProxyOutcomeATE.from_formula("A ~ C", data, **model).fit(method)


def _observed(column: str) -> Callable[[pd.DataFrame], Any]:
    return lambda data: ObservedOutcomeATE.from_formula("A ~ C", data.dropna(subset=column), outcome=column).fit()


def _recovered(truth: float, summary: Row) -> Row:
    usual = bias_and_coverage(summary)
    return {
        "share recovered": f"{summary['mean'] / truth:.3f} ({summary['bias_mcse'] / truth:.3f})",
        "SD": f"{np.sqrt(summary['n_var'] / 5000):.4f}",
        "SE": f"{np.sqrt(summary['n_se2'] / 5000):.4f}",
        **{column: usual[column] for column in ("coverage", "warned", "failed")},
    }


def _on_real(estimators: Callable[[list[str]], dict[str, Any]]) -> Cells:
    for name, (file, reference, proxies) in SETS.items():
        real = pd.read_csv(DATA / "truth" / f"{file}.csv")
        base = logit(real[reference].mean()) - 0.5
        errors, truth = [real.loc[real[reference] == y, proxies] for y in (0, 1)], true_effect(base)
        labels, sample = {"set": f"{name} ({truth:.3f})"}, partial(_real, errors, base)
        yield from estimating(labels, sample, estimators(proxies), truth, 5000, partial(_recovered, truth))


def real_errors() -> Cells:
    """The errors of real proxies, under a known effect, with a tenth of the rows checked."""
    return _on_real(
        lambda proxies: {
            "oracle": _observed("Y"),
            "first proxy": _observed(proxies[0]),
            "proxies alone": _hidden(proxies=proxies),
            "checked rows alone": _observed("chart"),
            "validated": _hidden(proxies=proxies, validation="chart"),
            "one block": _hidden("pooled", proxies=[tuple(proxies)], validation="chart"),
        },
    )


def real_dependence() -> Cells:
    """The same errors, by the pooled method with and without a random effect."""
    return _on_real(
        lambda proxies: {
            "independent": _hidden("pooled", proxies=proxies),
            "dependence=True": _hidden(proxies=proxies, dependence=True),
        },
    )


def tested(
    n: int, rng: np.random.Generator, *, tests: Any = TESTS, by_arm: float = 0.0, base: float = -1.0, **risk: float
) -> pd.DataFrame:
    """Add three tests. ``by_arm`` raises the treated's sensitivities, and lowers their specificities as much."""
    data = people(n, rng, base, **risk)
    for name, (sensitivity, specificity) in zip(THREE, tests, strict=True):
        chance = np.where(data["Y"], sensitivity, 1 - specificity) + by_arm * data["A"]
        data[name] = (rng.random(n) < chance).astype(int)
    return data


def _checked(chance: Callable[[pd.DataFrame], Any], n: int, rng: np.random.Generator, **law: Any) -> pd.DataFrame:
    data = tested(n, rng, **law)
    return data.assign(p=chance(data), chart=data["Y"].where(data["u"] < chance(data)))


def checked() -> Cells:
    """The validated method under several rules for who is checked."""
    rules: dict[str, tuple[Callable[[pd.DataFrame], Any], float]] = {
        "favours positives": (lambda d: np.where(d["W"], 0.25 + 0.1 * d["A"], 0.04), 0.1),
        "favours disagreement": (lambda d: np.where(d["W"] != d["Z"], 0.3, 0.04), 0.1),
        "100 at random": (lambda d: 0.02, 0.1),
        "100, favouring positives": (lambda d: np.where(d["W"], 0.035, 0.01), 0.1),
        "screen positives only": (lambda d: 0.3 * d["W"], 0.0),
    }
    for rule, (chance, by_arm) in rules.items():
        estimators = {
            "chance estimated": _hidden(proxies=THREE, validation="chart"),
            "chance known": _hidden(proxies=THREE, validation="chart", validation_prob="p"),
        }
        if by_arm:
            estimators["fewer proxies"] = _hidden(proxies=["W", "Z"][: 1 + ("dis" in rule)], validation="chart")
        labels = {"checks": rule, "errors differ by arm": "yes" if by_arm else "no"}
        yield from estimating(labels, partial(_checked, chance, by_arm=by_arm), estimators, true_effect(-1.0), 5000)


def _with_counts(cases: int, n: int, rng: np.random.Generator) -> pd.DataFrame:
    data, (sensitivity, specificity) = tested(n, rng), TESTS[0]
    data.attrs["sensitivity"] = rng.binomial(cases, sensitivity), cases
    data.attrs["specificity"] = rng.binomial(2 * cases, specificity), 2 * cases
    return data


def few_proxies() -> Cells:
    """One proxy of stated accuracy, and two proxies alone."""
    exact = {"W": dict(zip(("sensitivity", "specificity"), TESTS[0], strict=True))}
    estimators = {
        "W, exact accuracy": _hidden(proxies=["W"], accuracy=exact),
        "W, counts from 60 cases": lambda data: _hidden(proxies=["W"], accuracy={"W": data.attrs})(data),
    }
    yield from estimating({"risk varies": "much"}, partial(_with_counts, 60), estimators, true_effect(-1.0), 5000)
    for label, risk in {"much": (1.0, 0.5), "less": (0.5, 0.2), "little": (0.25, 0.1), "not": (0.0, 0.0)}.items():
        sample = partial(tested, effect=risk[0], slope=risk[1])
        pair = {"W and Z": _hidden("pooled", proxies=["W", "Z"])}
        yield from estimating({"risk varies": label}, sample, pair, true_effect(-1.0, *risk), 5000)


def _planned(data: pd.DataFrame, first: float) -> Any:
    """Check a random share first, and then spend the rest of a tenth as the plan says."""
    known = {"validation": "chart", "validation_prob": first} if first else {}
    done = data["u"] < first
    start = _hidden(proxies=THREE, **known)(data.assign(chart=data["Y"].where(done)))
    plan = start.plan_validation(round((0.1 - first) * len(data)), seed=int(data["u"].iloc[0] * 2**30))
    data = data.assign(chart=data["Y"].where(done | plan["chosen"]), p=plan["prob"])
    return _hidden(proxies=THREE, validation="chart", validation_prob="p")(data)


def planned() -> Cells:
    """``plan_validation`` against a random tenth, where the risk is 5%."""
    law = {"tests": [(0.8, 0.95)] * 3, "base": -3.75}
    estimators = {
        "random": _hidden(proxies=THREE, validation="chart", validation_prob=0.1),
        "planned": partial(_planned, first=0.0),
        "3% at random, then planned": partial(_planned, first=0.03),
    }
    yield from estimating({}, partial(_checked, lambda d: 0.1, **law), estimators, true_effect(-3.75), 10_000)


def _verdicts(data: pd.DataFrame, caught: Caught) -> Replicate:
    pooled = _hidden("pooled", proxies=THREE, validation="chart")(data)
    warned = bool(caught)
    results = _hidden(proxies=THREE, validation="chart")(data)
    check = results.diagnostics()["validation"]
    return Replicate(
        evidence(results, {"validation": check}) | {"pooled": figures(parameter(pooled))},
        {"check finds a problem": check.status == "problem", "pooled fit warns": warned},
    )


def contradictions() -> Cells:
    """How often the checked rows are found to contradict the proxies."""
    rules = {"a random tenth": lambda d: 0.1, "favours positives": lambda d: np.where(d["W"], 0.25, 0.04)}
    for by_arm in (0.0, 0.1):
        for rule, chance in rules.items():
            labels = {"errors differ by arm": "yes" if by_arm else "no", "checks": rule}
            yield counting(labels, partial(_checked, chance, by_arm=by_arm), _verdicts, 5000, by_size=False)
