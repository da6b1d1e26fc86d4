"""The Monte Carlo studies. Each takes a ``Run`` and yields the rows of its table."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import laws
from proxyci import ProxyOutcomeATE, ProxyOutcomeATT, ProxyOutcomeCATE
from proxyci.simulation import DESIGNS, monte_carlo, paper_tables

Rows = Iterator[dict[str, Any]]
PAPER = ("paper1", "paper2", "paper3")
THREE = ["W", "Z", "V"]
STRESS_ATE = DESIGNS["tests"].ate


@dataclass(frozen=True)
class Run:
    """The replicates of each cell, and how to run them."""

    replicates: int
    seed: int
    n_jobs: int

    def cell(self, labels: dict[str, Any], sample: Any, estimators: dict[str, Any], truth: Any, n: int) -> Rows:
        """Apply estimators to the same samples."""
        table = monte_carlo(
            sample, estimators, truth, n=n, replicates=self.replicates, seed=self.seed, n_jobs=self.n_jobs
        )
        for estimator, row in table.iterrows():
            yield {**labels, "n": n, "estimator": estimator, **row}

    def design(self, name: str, n: int, estimators: dict[str, Any], **labels: Any) -> Rows:
        """Apply estimators to one of the package's designs."""
        return self.cell({"design": name, **labels}, DESIGNS[name].sample, estimators, DESIGNS[name].ate, n)


def fit(
    name: str, method: str = "efficient", options: dict[str, Any] | None = None, **model: Any
) -> Callable[..., Any]:
    """Return an estimator for a design's samples."""
    return lambda data: DESIGNS[name].model(data, **model).fit(method, **(options or {}))


def paper(run: Run) -> Rows:
    """The paper's three tables."""
    table = paper_tables(run.replicates, seed=run.seed, n_jobs=run.n_jobs)
    yield from table.reset_index().to_dict("records")


def precision(run: Run) -> Rows:
    """The default and the pooled method on the paper's designs."""
    for name in PAPER:
        for n in (200, 500, 1000):
            yield from run.design(name, n, {method: fit(name, method) for method in ("efficient", "pooled")})


def limits(run: Run) -> Rows:
    """The default at a size where its variance is at its limit."""
    for name in PAPER:
        yield from run.design(name, 100_000, {"efficient": fit(name)})


def _wrong(run: Run, names: tuple[str, ...], options: dict[str, Any]) -> Rows:
    for name in names:
        models = {"outcome": {"outcome": "~ A"}, "treatment": {"formula": "A ~ 1", "outcome": "~ A + C"}}
        for wrong, model in models.items():
            estimators = {method: fit(name, method, options, **model) for method in ("efficient", "pooled")}
            yield from run.design(name, 1000, estimators, wrong=wrong)


def stacked(run: Run) -> Rows:
    """The sandwich, when the outcome model or the treatment model leaves out the confounder."""
    return _wrong(run, PAPER, {"cov_type": "stacked"})


def bootstrap(run: Run) -> Rows:
    """The bootstrap under the same wrong models, with 60 draws to save time."""
    return _wrong(run, PAPER[:1], {"cov_type": "bootstrap", "n_boot": 60})


def shapes(run: Run) -> Rows:
    """Markers that are not normal."""
    for name in ("skewed", "heavy_tails", "floored"):
        yield from run.design(name, 100_000, {"efficient": fit(name)})


def useless(run: Run) -> Rows:
    """Two nearly useless proxies beside three good ones."""
    for name in ("tests", "markers"):
        estimators = {"three proxies": fit(name), "five proxies": fit(name, proxies=[*THREE, "U1", "U2"])}
        yield from run.cell({"design": name}, partial(laws.nearly_useless, name), estimators, STRESS_ATE, 100_000)


def missing(run: Run) -> Rows:
    """Proxies that are skipped or lost."""
    for label, sample, proxies in [
        ("fourth skipped", laws.skipped, [*THREE, "U"]),
        ("one of three lost", laws.incomplete, THREE),
    ]:
        estimators = {method: fit("tests", method, proxies=proxies) for method in ("efficient", "majority", "pooled")}
        yield from run.cell({"design": label}, sample, estimators, STRESS_ATE, 3000)


def differential(run: Run) -> Rows:
    """Proxies that depend on the treatment, or on it and the covariate."""
    for name in ("shifted_marker", "shifted_test", "all_markers_shifted", "all_tests_shifted"):
        right = "~ A + C" if name.startswith("all") else {"V": "~ A"}
        estimators = {
            "likelihood": fit(name, "likelihood"),
            "efficient": fit(name),
            "efficient, measurement": fit(name, measurement=right),
        }
        yield from run.design(name, 200_000, estimators)


def learners(run: Run) -> Rows:
    """Nonlinear confounding, by logits and by cross-fitted boosted trees."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    trees = {"max_depth": 2, "max_iter": 40, "learning_rate": 0.2, "max_bins": 63}
    options = {
        "propensity_learner": HistGradientBoostingClassifier(**trees),
        "outcome_learner": HistGradientBoostingRegressor(**trees),
    }
    estimators = {
        "linear": fit("tests", formula="A ~ C1 + C2"),
        "boosted trees": fit("tests", options=options, formula="A ~ C1 + C2"),
    }
    return run.cell({"design": "curved"}, laws.curved, estimators, laws.CURVED_ATE, 5000)


def _once(build: Callable[[pd.DataFrame], Any]) -> Callable[[pd.DataFrame], Any]:
    """Share one fit between the estimators that read it."""
    last: list[Any] = [None, None]

    def fitted(data: pd.DataFrame) -> Any:
        if last[0] is not data:
            last[:] = data, build(data)
        return last[1]

    return fitted


def _parameter(results: Any, name: str) -> pd.Series:
    values = [results.params[name], results.bse[name], *results.conf_int().loc[name]]
    return pd.Series(values, ["estimate", "se", "lower", "upper"])


def _every_parameter(run: Run, labels: dict[str, Any], law: laws.Tested, estimator: Callable[..., Any]) -> Rows:
    once = _once(estimator)
    cases = {name: lambda data, name=name: _parameter(once(data), name) for name in law.truth}
    return run.cell(labels, law.sample, cases, law.truth, 5000)


def tiebreakers(run: Run) -> Rows:
    """The default, when the third test depends on whether the other two disagree."""
    for label, rest in [("all", 1.0), ("discordant and a fifth", 0.2), ("discordant only", 0.0)]:
        yield from _every_parameter(run, {"third test": label}, laws.Tested(laws.linear_risk, rest), fit("tests"))


def bent(run: Run) -> Rows:
    """Outcome models that are wrong enough to bend the jointly fitted laws of the proxies."""
    for label, law, method, model in [
        ("no square", laws.Tested(laws.squared_risk, accuracy=(0.7, 0.8)), "pooled", {}),
        (
            "U-shaped, errors vary with C",
            laws.Tested(laws.u_shaped_risk, slope=0.3),
            "efficient",
            {"measurement": "~ C"},
        ),
        ("no square, discordant and a fifth", laws.Tested(laws.squared_risk, 0.2), "efficient", {}),
    ]:
        for nuisance in ("joint", "projected"):
            estimator = fit("tests", method, {"nuisance": nuisance, "cov_type": "stacked"}, **model)
            yield from _every_parameter(run, {"design": label, "method": method, "nuisance": nuisance}, law, estimator)


def random_effect(run: Run) -> Rows:
    """Four tests that share a random effect, or do not."""
    four = [*THREE, "U"]
    estimators = {
        "default": fit("tests", proxies=four),
        "dependence=True": fit("tests", "pooled", proxies=four, dependence=True),
    }
    for loadings in [(0.7, 0.7), (0.5, 1.2), (0.0, 0.0)]:
        labels = {"loadings": f"{loadings[0]:g}, {loadings[1]:g}"}
        yield from run.cell(labels, partial(laws.sharing, loadings, "WZVU"), estimators, STRESS_ATE, 5000)


def estimands(run: Run) -> Rows:
    """Every estimand, by the default method."""
    c, g, mass = np.tile(laws.NODES, 2), np.repeat([0, 1], len(laws.NODES)), np.tile(laws.MASS, 2) / 2
    risks = np.array([laws.modified_risk(a, c, g) for a in (0, 1)])
    (low, high), effect, treated = risks @ mass, risks[1] - risks[0], laws.modified_propensity(c, g)

    def model(kind: Any, **keywords: Any) -> Callable[[pd.DataFrame], Any]:
        common = {"proxies": THREE, "outcome": "~ A * G + C"}
        return _once(lambda data: kind.from_formula("A ~ C + G", data, **common, **keywords).fit())

    ate, groups, line = model(ProxyOutcomeATE), *(model(ProxyOutcomeCATE, modifiers=m) for m in ("~ G", "~ C"))
    cases = {
        "risk difference": (lambda data: ate(data).effects().loc["RD"], high - low),
        "risk ratio": (lambda data: ate(data).effects().loc["RR"], high / low),
        "odds ratio": (lambda data: ate(data).effects().loc["OR"], high * (1 - low) / (low * (1 - high))),
        "ATT": (model(ProxyOutcomeATT), np.average(effect, weights=mass * treated)),
        "ATC": (model(ProxyOutcomeATT, population="control"), np.average(effect, weights=mass * (1 - treated))),
        "effect where G = 0": (
            lambda data: groups(data).subgroups().iloc[0],
            np.average(effect, weights=mass * (1 - g)),
        ),
        "effect where G = 1": (lambda data: groups(data).subgroups().iloc[1], np.average(effect, weights=mass * g)),
        "slope of effect on C": (lambda data: _parameter(line(data), "C"), mass @ (effect * c)),
    }
    yield from run.cell({"design": "modified"}, laws.modified, *_apart(cases), 3000)

    arms, by_arm = _once(fit("tests")), [laws.MASS @ laws.arm_risk(a, laws.NODES) for a in range(3)]
    cases = {
        f"ATE[{a}]": (lambda data, a=a: _parameter(arms(data), f"ATE[{a}]"), by_arm[a] - by_arm[0]) for a in (1, 2)
    }
    yield from run.cell({"design": "three arms"}, laws.three_arms, *_apart(cases), 3000)

    ordinal, shares = _once(fit("paper3")), DESIGNS["paper3"]._probabilities(1, laws.NODES) @ laws.MASS
    cases = {f"P(Y(1) = {y})": (lambda data, y=y: ordinal(data).distribution().loc[1, y], shares[y]) for y in range(3)}
    yield from run.cell({"design": "paper3"}, DESIGNS["paper3"].sample, *_apart(cases), 1000)

    design = {"weights": "weight", "groups": "psu", "strata": "stratum"}
    estimators = {
        "ATE, design ignored": fit("tests"),
        "ATE": fit("tests", **design),
        "ATE, pooled": fit("tests", "pooled", **design),
    }
    yield from run.cell({"design": "survey"}, laws.survey, estimators, laws.SURVEY_ATE, 3000)


def _apart(cases: dict[str, Any]) -> tuple[dict[str, Any], dict[str, float]]:
    return {name: case[0] for name, case in cases.items()}, {name: case[1] for name, case in cases.items()}


def sensitivity(run: Run) -> Rows:
    """The curve, read at no correlation and at the true one."""
    for name in ("tests", "markers"):
        curve = _once(lambda data, name=name: fit(name)(data).sensitivity(("W", "Z"), [0.0, 0.4]))
        estimators = {f"read at {r}": lambda data, r=r, curve=curve: curve(data).loc[r] for r in (0.0, 0.4)}
        sample = partial(laws.correlated, name == "tests", 0.4)
        yield from run.cell({"design": f"{name}, correlated"}, sample, estimators, STRESS_ATE, 20_000)
