"""Sparse data: the limits of an accuracy near one, and the warning of an arm that rests on a handful of units."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from benchmarks.cells import Caught, Cell, Cells, Replicate, Row, figures, name_of, parameter, share, watching
from benchmarks.studies import THREE
from proxyci import LatentClassModel, ObservedOutcomeATE, ProxyCIError, ProxyOutcomeATE, SmallSampleWarning


@dataclass(frozen=True)
class Culture:
    """Tests of which Z has this specificity. Its false positives follow whatever the model's ``keywords`` allow for."""

    specificity: float
    keywords: dict[str, Any] = field(default_factory=dict)

    @property
    def accuracy(self) -> dict[str, tuple[float, float]]:
        """Each test's sensitivity and specificity."""
        tests = {"W": (0.85, 0.93), "Z": (0.6, self.specificity), "V": (0.7, 0.85)}
        return tests | ({"U": (0.8, 0.9)} if "dependence" in self.keywords else {})

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw rows."""
        data = pd.DataFrame({"A": rng.integers(2, size=n), "x": rng.normal(size=n), "G": rng.integers(30, size=n)})
        y, shared = rng.random(n) < expit(data.A - 1.2), rng.normal(size=n)
        factor = np.exp(0.7 * data.x - 0.245) if "measurement" in self.keywords else np.ones(n)
        factor = rng.exponential(size=30)[data.G] if "groups" in self.keywords else factor
        for name, (sensitivity, specificity) in self.accuracy.items():
            loading = 0.6 * (name in self.keywords.get("dependence", ()))
            uniform = ndtr(loading * shared + np.sqrt(1 - loading**2) * rng.normal(size=n))
            data[name] = 1 * (uniform < np.where(y, sensitivity, (1 - specificity) * (factor if name == "Z" else 1)))
        return data.assign(w=rng.lognormal(0, 0.7, n), Y=np.where(rng.random(n) < 0.5, y, np.nan))

    def look(self, data: pd.DataFrame, _: Caught) -> Replicate:
        """Return every accuracy with its interval."""
        try:
            table = LatentClassModel.from_formula("~ A", data, proxies=list(self.accuracy), **self.keywords).fit()
        except ProxyCIError:
            return Replicate()
        truths, found = np.ravel(list(self.accuracy.values())), {}
        for (key, row), truth in zip(table.accuracy().iterrows(), truths, strict=True):
            # A fingerprint needs a scale, and on the boundary there is no standard error.
            found[" ".join(key)] = [row.estimate, (row.upper - row.lower) / 4, row.lower, row.upper, truth]
        return Replicate(found)


def _coverage(estimates: list[Any]) -> Row:
    lower, upper, truth = np.array(estimates)[:, 2:].T
    return {"coverage": share(list((lower <= truth) & (truth <= upper))), "width": f"{np.nanmedian(upper - lower):.3f}"}


def _accuracy_rows(labels: Row, replicates: list[Replicate]) -> list[Row]:
    fitted = [one.estimates for one in replicates if one.estimates]
    own = [one["Z specificity"] for one in fitted]
    others = [values for one in fitted for name, values in one.items() if name != "Z specificity"]
    return [
        {
            **labels,
            "accuracy": name,
            **_coverage(estimates),
            "at one": share([values[0] > 1 - 1e-6 for values in estimates]),
            "replicates": len(fitted),
        }
        for name, estimates in (("Z's specificity", own), ("the others", others))
    ]


def boundary() -> Cells:
    """The coverage and the median width of accuracies' 95% intervals, and how often they are fitted as one."""
    for design, n, culture in [
        ("plain", 300, Culture(0.995)),
        ("plain", 300, Culture(0.97)),
        ("half checked", 300, Culture(0.985, {"validation": "Y"})),
        ("weights", 300, Culture(0.98, {"weights": "w"})),
        ("errors in clusters", 600, Culture(0.98, {"groups": "G"})),
        ("errors by a covariate", 600, Culture(0.985, {"measurement": {"Z": "~ x"}})),
        ("shared errors", 600, Culture(0.985, {"dependence": ["Z", "U"]})),
    ]:
        labels = {"design": design, "specificity": culture.specificity, "n": n}
        yield Cell(
            name_of(labels), partial(watching, culture.sample, culture.look, n, True), partial(_accuracy_rows, labels)
        )


def _handful(kind: str, units: int, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw a study whose treated mean, 2 for a quantity and 0.3 for a risk, rests on some ``units``."""
    rows = np.arange(n)
    data = pd.DataFrame({"C": rng.normal(size=n), "A": 1 * (rows < units), "G": rows // 5})
    if kind == "rows, skewed":
        return data.assign(Y=data.A + rng.exponential(size=n))
    if kind == "clusters, skewed":
        return data.assign(A=1 * (units > data.G), Y=1 + rng.normal(size=n) / 2 + rng.exponential(size=n)[data.G])
    data["A"] = data.A if kind == "rows" else 1 * (rows < n // 2)
    data["Y"] = 1.0 * (rng.random(n) < 0.2 + 0.1 * data.A)
    data[list(THREE)] = 1.0 * (rng.random((n, 3)) < np.where(data.Y, 0.85, 0.1)[:, None])
    data.loc[(data.A == 1) & (rows >= units), ["Y"] if kind == "checked rows" else list(THREE)] = np.nan
    return data


def _treated_mean(kind: str, data: pd.DataFrame, caught: Caught) -> Replicate:
    try:
        if "skewed" in kind:
            res = ObservedOutcomeATE.from_formula(
                "A ~ C", data, outcome="Y", groups="G" if "clusters" in kind else None
            ).fit()
        else:
            validation = "Y" if kind == "checked rows" else None
            res = ProxyOutcomeATE.from_formula("A ~ C", data, proxies=THREE, validation=validation).fit()
    except ProxyCIError:
        return Replicate()
    warned = any(one.category is SmallSampleWarning and "rests on" in str(one.message) for one in caught)
    return Replicate({"POM1": [*figures(parameter(res, "POM1")), 2 if "skewed" in kind else 0.3]}, {"warned": warned})


def _handful_rows(labels: Row, replicates: list[Replicate]) -> list[Row]:
    fitted = [one for one in replicates if one.estimates]
    warned = share([one.findings["warned"] for one in fitted])
    return [
        {**labels, **_coverage([one.estimates["POM1"] for one in fitted]), "warned": warned, "replicates": len(fitted)}
    ]


def handfuls() -> Cells:
    """The coverage and the median width of the treated mean's 95% interval in 200 rows, and the share warned of."""
    for kind in ("rows", "checked rows", "rows with proxies", "rows, skewed", "clusters, skewed"):
        for units in (2, 4, 8, 16) if "skewed" in kind else (4, 8):
            labels = {"treated": kind, "number": units}
            replicate = partial(watching, partial(_handful, kind, units), partial(_treated_mean, kind), 200, True)
            yield Cell(name_of(labels), replicate, partial(_handful_rows, labels))
