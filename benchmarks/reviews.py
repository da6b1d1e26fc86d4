"""Chart reviews that draw many of a code's positives and few of its negatives."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cells import Caught, Cell, Cells, Replicate, Row, figures, name_of, parameter, watching
from benchmarks.truth import people, true_effect
from proxyci import ProxyOutcomeATE

_RISK = {"base": -2.2, "effect": 0.5}
_ROWS = 5000
Draw = Callable[[pd.DataFrame, np.random.Generator], dict[str, Any]]


def _code(sensitivity: tuple[float, float], data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """One code, with a sensitivity for each arm, and a specificity of 0.97."""
    return {"code": 1 * (rng.random(len(data)) < np.where(data["Y"], np.take(sensitivity, data["A"]), 0.03))}


def _counts(data: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
    """Three counts that all grow with visits, which the treatment and the outcome raise."""
    visits = 1 + rng.poisson(np.exp(rng.normal(1.3 + 0.5 * data["A"] + 0.7 * data["Y"], 0.5)))
    rates = {"code": (0.015, 0.35), "fills": (0.03, 0.25), "notes": (0.06, 0.6)}
    return {
        name: rng.poisson(visits * np.take(rate, data["Y"]) * rng.gamma(2, 0.5, len(data)))
        for name, rate in rates.items()
    }


def _reviewed(draw: Draw, charts: tuple[int, int], n: int, rng: np.random.Generator) -> pd.DataFrame:
    data = people(n, rng, **_RISK)
    proxies = draw(data, rng)
    positive = proxies["code"] > 0
    chance = np.where(positive, charts[0] / positive.sum(), charts[1] / (~positive).sum())
    data = data.assign(**proxies, p=chance, chart=data["Y"].where(data["u"] < chance))
    data.attrs["proxies"] = list(proxies)
    return data


def _fit(sensitivity: float, data: pd.DataFrame, caught: Caught) -> Replicate:
    given = {"proxies": data.attrs["proxies"], "validation": "chart", "validation_prob": "p"}
    results = ProxyOutcomeATE.from_formula("A ~ C", data, **given).fit()
    code = results.accuracy(cutoffs={"code": 1}).loc[("code >= 1", "sensitivity")]
    return Replicate(
        {
            "ATE": [*figures(parameter(results)), true_effect(**_RISK)],
            "sensitivity": [code["estimate"], max(code["se"], 0.01), code["lower"], code["upper"], sensitivity],
        }
    )


def _rows(labels: Row, replicates: list[Replicate]) -> list[Row]:
    rows = []
    for name in ("ATE", "sensitivity"):
        estimate, _, lower, upper, truth = np.array([one.estimates[name] for one in replicates]).T
        rows.append(
            {
                **labels,
                "of": name,
                "replicates": len(replicates),
                "truth": f"{truth[0]:.3f}",
                "SD": f"{estimate.std():.4f}",
                "width / 3.92 SD": f"{(upper - lower).mean() / 3.92 / estimate.std():.2f}",
                "coverage": f"{((lower <= truth) & (truth <= upper)).mean():.3f}",
            }
        )
    return rows


def reviews() -> Cells:
    """The width and the coverage of the effect's interval, and of that of the code's sensitivity."""
    designs: list[tuple[str, Draw, tuple[int, int]]] = [
        ("three counts", _counts, (100, 50)),
        ("code finds 0.9", partial(_code, (0.9, 0.9)), (100, 50)),
        ("code finds 0.7", partial(_code, (0.7, 0.7)), (100, 50)),
        ("code finds 0.7", partial(_code, (0.7, 0.7)), (200, 200)),
        ("code finds 0.95, or 0.65 if treated", partial(_code, (0.95, 0.65)), (100, 50)),
    ]
    for name, draw, charts in designs:
        labels, sample = {"proxies": name, "charts": "{} + {}".format(*charts)}, partial(_reviewed, draw, charts)
        cases = sample(200_000, np.random.default_rng(0)).query("Y == 1")
        look = partial(_fit, float((cases["code"] > 0).mean()))
        yield Cell(name_of(labels), partial(watching, sample, look, _ROWS, False), partial(_rows, labels))
