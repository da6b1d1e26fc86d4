"""The Monte Carlo studies. Each yields the cells of its table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import laws
from benchmarks.cells import Cell, Cells, Row, bias_and_coverage, estimating, parameter, sharing_a_fit
from proxyci import ProxyOutcomeATE, ProxyOutcomeATT, ProxyOutcomeCATE
from proxyci.simulation import DESIGNS
from proxyci.simulation.paper import PUBLISHED, SIZES, paper_estimators

PAPER = ("paper1", "paper2", "paper3")
THREE = ["W", "Z", "V"]
STRESS_ATE = DESIGNS["tests"].ate


def _design(name: str, n: int, estimators: dict[str, Any], **labels: Any) -> Cells:
    """Apply estimators to one of the package's designs."""
    return estimating({"design": name, **labels}, DESIGNS[name].sample, estimators, DESIGNS[name].ate, n)


def fit(
    name: str, method: str = "efficient", options: dict[str, Any] | None = None, **model: Any
) -> Callable[..., Any]:
    """Return an estimator for a design's samples."""
    return lambda data: DESIGNS[name].model(data, **model).fit(method, **(options or {}))


def _beside_published(mean: float, n_var: float, summary: Row) -> Row:
    own = bias_and_coverage(summary)
    return {
        "mean": f"{summary['mean']:.3f}",
        "paper's mean": f"{mean:.3f}",
        "n·Var": own["n·Var"],
        "paper's n·Var": f"{n_var:.3g}",
        **{column: own[column] for column in ("coverage", "warned", "failed")},
    }


def paper() -> Cells:
    """The paper's three tables."""
    for name in PAPER:
        for k, n in enumerate(SIZES):
            for label, estimator in paper_estimators(name).items():
                design, show = DESIGNS[name], partial(_beside_published, *PUBLISHED[name, label][k])
                yield sharing_a_fit({"design": name}, design.sample, {label: estimator}, design.ate, n, show)


def precision() -> Cells:
    """The default and the pooled method on the paper's designs."""
    for name in PAPER:
        for n in (200, 500, 1000):
            yield from _design(name, n, {method: fit(name, method) for method in ("efficient", "pooled")})


def limits() -> Cells:
    """The default at a size where its variance is at its limit."""
    for name in ("paper2", "paper3"):
        yield from _design(name, 100_000, {"efficient": fit(name)})


def _wrong(names: tuple[str, ...], options: dict[str, Any]) -> Cells:
    for name in names:
        models = {"outcome": {"outcome": "~ A"}, "treatment": {"formula": "A ~ 1", "outcome": "~ A + C"}}
        for wrong, model in models.items():
            estimators = {method: fit(name, method, options, **model) for method in ("efficient", "pooled")}
            yield from _design(name, 1000, estimators, wrong=wrong)


def stacked() -> Cells:
    """The sandwich, when the outcome model or the treatment model leaves out the confounder."""
    return _wrong(PAPER, {"cov_type": "stacked"})


def bootstrap() -> Cells:
    """The bootstrap under the same wrong models, with 60 draws to save time."""
    return _wrong(PAPER[:1], {"cov_type": "bootstrap", "n_boot": 60})


def shapes() -> Cells:
    """Markers that are not normal."""
    for name in ("skewed", "heavy_tails", "floored"):
        yield from _design(name, 100_000, {"efficient": fit(name)})


def useless() -> Cells:
    """Two nearly useless proxies beside three good markers."""
    estimators = {"three proxies": fit("markers"), "five proxies": fit("markers", proxies=[*THREE, *laws.USELESS])}
    return estimating({"design": "markers"}, partial(laws.nearly_useless, "markers"), estimators, STRESS_ATE, 100_000)


def missing() -> Cells:
    """Proxies that are skipped or lost."""
    for label, sample, proxies in [
        ("fourth skipped", laws.skipped, [*THREE, "U"]),
        ("one of three lost", laws.incomplete, THREE),
    ]:
        estimators = {method: fit("tests", method, proxies=proxies) for method in ("efficient", "majority", "pooled")}
        yield from estimating({"design": label}, sample, estimators, STRESS_ATE, 3000)


def differential() -> Cells:
    """Markers that depend on the treatment, or on it and the covariate."""
    for name in ("shifted_marker", "all_markers_shifted"):
        right = "~ A + C" if name.startswith("all") else {"V": "~ A"}
        estimators = {
            "likelihood": fit(name, "likelihood"),
            "efficient": fit(name),
            "efficient, measurement": fit(name, measurement=right),
        }
        yield from _design(name, 200_000, estimators)


def _coarsely_curved(n: int, rng: np.random.Generator) -> pd.DataFrame:
    data = laws.curved(n, rng)
    return data.assign(**{name: (4 * data[name]).round() / 4 for name in ("C1", "C2")})


def learners() -> Cells:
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
    (linear, boosted), (_, coarse) = (
        estimating({"design": "curved"}, sample, estimators, laws.CURVED_ATE, 5000)
        for sample in (laws.curved, _coarsely_curved)
    )
    # scikit-learn's bins depend on its version, unless each value of a covariate can have its own.
    yield from [linear, replace(boosted, stand_in=coarse.replicate, steady=False)]


def once_a_sample(build: Callable[[pd.DataFrame], Any]) -> Callable[[pd.DataFrame], Any]:
    """Share one fit between the estimators that read it."""
    last: list[Any] = [None, None]

    def fitted(data: pd.DataFrame) -> Any:
        if last[0] is not data:
            last[:] = data, build(data)
        return last[1]

    return fitted


def _every_parameter(labels: dict[str, Any], law: laws.Tested, estimator: Callable[..., Any]) -> Cell:
    once = once_a_sample(estimator)
    cases = {name: lambda data, name=name: parameter(once(data), name) for name in law.truth}
    return sharing_a_fit(labels, law.sample, cases, law.truth, 5000)


def tiebreakers() -> Cells:
    """The default, when the third test depends on whether the other two disagree."""
    for label, rest in [("all", 1.0), ("discordant and a fifth", 0.2), ("discordant only", 0.0)]:
        yield _every_parameter({"third test": label}, laws.Tested(laws.linear_risk, rest), fit("tests"))


def bent() -> Cells:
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
            yield _every_parameter({"design": label, "method": method, "nuisance": nuisance}, law, estimator)


def random_effect() -> Cells:
    """Four tests that share a random effect, or do not."""
    four = [*THREE, "U"]
    estimators = {
        "default": fit("tests", proxies=four),
        "dependence=True": fit("tests", "pooled", proxies=four, dependence=True),
    }
    for loadings in [(0.7, 0.7), (0.5, 1.2), (0.0, 0.0)]:
        labels = {"loadings": f"{loadings[0]:g}, {loadings[1]:g}"}
        yield from estimating(labels, partial(laws.sharing, loadings, "WZVU"), estimators, STRESS_ATE, 5000)


def estimands() -> Cells:
    """Every estimand, by the default method."""
    c, g, mass = np.tile(laws.NODES, 2), np.repeat([0, 1], len(laws.NODES)), np.tile(laws.MASS, 2) / 2
    risks = np.array([laws.modified_risk(a, c, g) for a in (0, 1)])
    (low, high), effect, treated = risks @ mass, risks[1] - risks[0], laws.modified_propensity(c, g)

    def model(kind: Any, **keywords: Any) -> Callable[[pd.DataFrame], Any]:
        common = {"proxies": THREE, "outcome": "~ A * G + C"}
        return once_a_sample(lambda data: kind.from_formula("A ~ C + G", data, **common, **keywords).fit())

    ate, groups, line = model(ProxyOutcomeATE), *(model(ProxyOutcomeCATE, modifiers=m) for m in ("~ G", "~ C"))
    by_fit = [
        {
            "risk difference": (lambda data: ate(data).effects().loc["RD"], high - low),
            "risk ratio": (lambda data: ate(data).effects().loc["RR"], high / low),
            "odds ratio": (lambda data: ate(data).effects().loc["OR"], high * (1 - low) / (low * (1 - high))),
        },
        {"ATT": (model(ProxyOutcomeATT), np.average(effect, weights=mass * treated))},
        {"ATC": (model(ProxyOutcomeATT, population="control"), np.average(effect, weights=mass * (1 - treated)))},
        {
            f"effect where G = {level}": (
                lambda data, level=level: groups(data).subgroups().iloc[level],
                np.average(effect, weights=mass * (g == level)),
            )
            for level in (0, 1)
        },
        {"slope of effect on C": (lambda data: parameter(line(data), "C"), mass @ (effect * c))},
    ]
    for cases in by_fit:
        yield sharing_a_fit({"design": "modified"}, laws.modified, *_apart(cases), 3000)

    arms, by_arm = once_a_sample(fit("tests")), [laws.MASS @ laws.arm_risk(a, laws.NODES) for a in range(3)]
    cases = {f"ATE[{a}]": (lambda data, a=a: parameter(arms(data), f"ATE[{a}]"), by_arm[a] - by_arm[0]) for a in (1, 2)}
    yield sharing_a_fit({"design": "three arms"}, laws.three_arms, *_apart(cases), 3000)

    ordinal, shares = once_a_sample(fit("paper3")), DESIGNS["paper3"]._probabilities(1, laws.NODES) @ laws.MASS
    cases = {f"P(Y(1) = {y})": (lambda data, y=y: ordinal(data).distribution().loc[1, y], shares[y]) for y in range(3)}
    yield sharing_a_fit({"design": "paper3"}, DESIGNS["paper3"].sample, *_apart(cases), 1000)

    design = {"weights": "weight", "groups": "psu", "strata": "stratum"}
    estimators = {
        "ATE, design ignored": fit("tests"),
        "ATE": fit("tests", **design),
        "ATE, pooled": fit("tests", "pooled", **design),
    }
    yield from estimating({"design": "survey"}, laws.survey, estimators, laws.SURVEY_ATE, 3000)


def _apart(cases: dict[str, Any]) -> tuple[dict[str, Any], dict[str, float]]:
    return {name: case[0] for name, case in cases.items()}, {name: case[1] for name, case in cases.items()}


def sensitivity() -> Cells:
    """The curve, read at no correlation and at the true one."""
    for name in ("tests", "markers"):
        curve = once_a_sample(lambda data, name=name: fit(name)(data).sensitivity(("W", "Z"), [0.0, 0.4]))
        estimators = {f"read at {r}": lambda data, r=r, curve=curve: curve(data).loc[r] for r in (0.0, 0.4)}
        sample = partial(laws.correlated, name == "tests", 0.4)
        yield sharing_a_fit({"design": f"{name}, correlated"}, sample, estimators, STRESS_ATE, 20_000)
