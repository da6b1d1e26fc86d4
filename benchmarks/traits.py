"""The studies of a continuous hidden outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.cells import (
    Caught,
    Cell,
    Cells,
    Replicate,
    Row,
    counting,
    estimating,
    evidence,
    name_of,
    sharing_a_fit,
    watching,
)
from benchmarks.studies import once_a_sample
from proxyci import ProxyOutcomeATE, ProxyOutcomeATT, ProxyOutcomeCATE
from proxyci.simulation import DESIGNS, TRAIT_DESIGNS, TraitDesign

MEASURED = ("linear", "skewed", "curved")
LINEAR, CURVED, ITEMS = (TRAIT_DESIGNS[name] for name in ("linear", "curved", "items"))
Draw = Callable[..., pd.DataFrame]


def model(design: TraitDesign, data: pd.DataFrame, kind: Any = ProxyOutcomeATE, **keywords: Any) -> Any:
    """Build a design's model: in the units of W, or for items in standard deviations."""
    given = {"formula": "A ~ C", "proxies": design.proxies, "anchor": None if design.items else "W"} | keywords
    return kind.from_formula(data=data, support="continuous", **given)


def fit(design: TraitDesign, method: str | None, options: Any = None, **keywords: Any) -> Callable[..., Any]:
    """Return an estimator for a design's samples."""
    return lambda data: model(design, data, **keywords).fit(method, **(options or {}))


def potentials(design: TraitDesign) -> np.ndarray:
    """Return Y(0) and Y(1) in the units of the design's model."""
    both = np.array([design.potential(0), design.potential(1)])
    return (both - both[0].mean()) / both[0].std() if design.items else both


def effect(design: TraitDesign) -> float:
    """Return the true effect."""
    return float(np.diff(potentials(design).mean(axis=1))[0])


def trait_means() -> Cells:
    """The four methods on three measurements."""
    for name in MEASURED:
        design = TRAIT_DESIGNS[name]
        estimators = {method: fit(design, method) for method in ("efficient", "majority", "pooled", "likelihood")}
        yield from estimating({"design": name}, design.sample, estimators, effect(design), 2000)


def trait_items() -> Cells:
    """Six items, with a wrong outcome model or a shifted item."""
    for name, methods in {"curved items": ("pooled", "likelihood"), "shifted item": ("majority", "pooled")}.items():
        design = TRAIT_DESIGNS[name]
        estimators = {method: fit(design, method) for method in methods}
        yield from estimating({"design": name}, design.sample, estimators, effect(design), 20_000)


def _tails(design: TraitDesign, method: str | None, cut: float) -> tuple[dict[str, Any], dict[str, float]]:
    """Return estimators of a risk ratio and of a quantile's difference, which share one fit, and their truths."""
    both, once = potentials(design), once_a_sample(fit(design, method))
    estimators = {
        f"RR above {cut:g}": lambda data: once(data).effects(above=cut).loc["RR"],
        "QTE at 0.75": lambda data: once(data).quantiles(0.75).iloc[0],
    }
    truths = (both[1] > cut).mean() / (both[0] > cut).mean(), np.diff(np.quantile(both, 0.75, axis=1))[0]
    return estimators, dict(zip(estimators, truths, strict=True))


def trait_tails() -> Cells:
    """Intervals for a tail and a quantile, by the default method."""
    for name in (*MEASURED, "items"):
        design = TRAIT_DESIGNS[name]
        estimators, truths = _tails(design, None, 1.0 if design.items else 1.5)
        yield sharing_a_fit({"design": name}, design.sample, estimators, truths, 2000)


def _ratio(estimator: Callable[..., Any], truth: float, data: pd.DataFrame, caught: Caught) -> Replicate:
    row = estimator(data).effects(above=1.5).loc["RR"]
    return Replicate({"share": row[["estimate", "se"]].to_numpy(float) / truth})


def _spread(labels: Row, replicates: list[Replicate]) -> list[Row]:
    shares = np.array([one.estimates["share"][0] for one in replicates])
    return [
        {**labels, "mean": f"{shares.mean():.3f}", "least": f"{shares.min():.3f}", "greatest": f"{shares.max():.3f}"}
    ]


def trait_limits() -> Cells:
    """The risk ratio of Y > 1.5 in large samples, as a share of the true one."""
    for name in MEASURED:
        design, both = TRAIT_DESIGNS[name], potentials(TRAIT_DESIGNS[name])
        truth = (both[1] > 1.5).mean() / (both[0] > 1.5).mean()
        estimators = {method: fit(design, method) for method in ("efficient", "pooled")}
        estimators["efficient, normal shape"] = fit(design, "efficient", shape="normal")
        for method, estimator in estimators.items():
            labels = {"design": name, "true RR": f"{truth:.2f}", "method": method}
            look = partial(_ratio, estimator, truth)
            replicate, smaller = (partial(watching, design.sample, look, n, False) for n in (100_000, 4000))
            yield Cell(name_of(labels), replicate, partial(_spread, labels), smaller)


def _changed(design: TraitDesign, change: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]) -> Draw:
    return lambda n, rng: change(design.sample(n, rng), rng)


def _blank(data: pd.DataFrame, rng: np.random.Generator, name: str, chance: Any) -> pd.DataFrame:
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < chance)})


def _checks(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return _blank(data.assign(V=data["V"] + 0.3 * data["A"]), rng, "Y", expit(2 - 0.5 * data["W"]))


def _clusters(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    site = np.argsort(np.argsort(data["A"] + 0.6 * rng.random(len(data)))) // 25
    common = 0.4 * rng.normal(size=site.max() + 1)[site]
    return data.assign(site=site, W=data["W"] + common, Z=data["Z"] + 2 * common, V=data["V"] + common / 2)


def trait_features() -> Cells:
    """Gaps, checked rows, other estimands and the standardised scale."""
    skewed, shifted, scaled = TRAIT_DESIGNS["skewed"], replace(LINEAR, shift=0.5), effect(ITEMS)
    by_proxy = _changed(skewed, lambda d, rng: _blank(d, rng, "W", expit(-d["Z"] + 1)))
    by_covariate = _changed(CURVED, lambda d, rng: _blank(_blank(d, rng, "Z", expit(d["C"])), rng, "V", 0.3))
    cells: list[tuple[str, Draw, str, Any, float]] = [
        ("skewed; anchor's gaps follow Z", by_proxy, "efficient", fit(skewed, None), effect(skewed)),
        ("curved; gaps follow C", by_covariate, "pooled", fit(CURVED, "pooled"), 0.5),
        ("V shifted", shifted.sample, "majority", fit(shifted, "majority"), 0.5),
        ("V shifted, 15% checked", _changed(CURVED, _checks), "validated", fit(CURVED, None, validation="Y"), 0.5),
        (
            "wrong treatment model",
            LINEAR.sample,
            "pooled",
            fit(LINEAR, "pooled", formula="A ~ 1", outcome="~ A + C"),
            0.5,
        ),
        ("80 clusters", _changed(LINEAR, _clusters), "pooled", fit(LINEAR, "pooled", groups="site"), 0.5),
        ("five folds", CURVED.sample, "pooled", fit(CURVED, "pooled", {"n_folds": 5}), 0.5),
        ("no anchor", LINEAR.sample, "pooled", fit(LINEAR, None, anchor=None), scaled),
        ("no anchor, ATT", LINEAR.sample, "pooled", fit(LINEAR, None, anchor=None, kind=ProxyOutcomeATT), scaled),
        ("items", ITEMS.sample, "pooled", fit(ITEMS, None), scaled),
        (
            "items, CATE at C = 0",
            ITEMS.sample,
            "pooled",
            fit(ITEMS, None, kind=ProxyOutcomeCATE, modifiers="~ C"),
            scaled,
        ),
    ]
    for label, draw, method, estimator, truth in cells:
        yield from estimating({"study": label}, draw, {method: estimator}, truth, 2000)


def _problems(build: Callable[..., Any], names: list[str], data: pd.DataFrame, caught: Caught) -> Replicate:
    results = build(data).fit()
    checks = results.diagnostics()
    tests = {name: checks[name] for name in names if name in checks}
    return Replicate(evidence(results, tests), {name: name in checks.problems for name in names})


def trait_checks() -> Cells:
    """How often each check finds a problem, at n = 2,000."""
    skewed, shifted = TRAIT_DESIGNS["skewed"], TRAIT_DESIGNS["shifted item"]
    copied = _changed(ITEMS, lambda d, rng: d.assign(X2=d["X2"].mask(rng.random(len(d)) < 0.2, d["X1"])))
    classes = partial(ProxyOutcomeATE.from_formula, "A ~ C", proxies=LINEAR.proxies)
    studies: dict[str, tuple[Callable[..., Any], Draw]] = {
        **{name: (partial(model, TRAIT_DESIGNS[name]), TRAIT_DESIGNS[name].sample) for name in (*MEASURED, "items")},
        "shifted item": (partial(model, shifted), shifted.sample),
        "X2 copies X1 in a fifth": (partial(model, ITEMS), copied),
        "skewed, normal shape": (partial(model, skewed, shape="normal"), skewed.sample),
        "linear, as two classes": (classes, LINEAR.sample),
        **{f"{name}, as classes": (DESIGNS[name].model, DESIGNS[name].sample) for name in ("paper2", "markers")},
    }
    for label, (build, draw) in studies.items():
        names = ["trait"] if "classes" in label else ["effects", "dependence", "shape"]
        yield counting({"study": label}, draw, partial(_problems, build, names), 2000, by_size=False)
