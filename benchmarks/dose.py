"""A dose's slope, a shift and the curve, with either working model wrong."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from benchmarks.cells import Caught, Cell, Cells, Replicate, Row, bias_and_coverage, name_of, share, watching
from benchmarks.confounders import RIGHT, ROWS, WRONG, confounders
from proxyci import ProxyOutcomeDose
from proxyci.core import tube
from proxyci.design.dose import shifted
from proxyci.methods import POOLED, estimate
from proxyci.numerics.arrays import Array
from proxyci.results.estimands import linear_table
from proxyci.simulation import runner

SHIFT, TARGETS = 0.5, ("slope", "shift", "rise")
_EDGE = np.sqrt(3)
MODELS = {"neither": (RIGHT, RIGHT), "outcome": (RIGHT, WRONG), "representer": (WRONG, RIGHT)}
"""By the model that is wrong, the confounders of the formula and of the regression."""


def _risk(dose: Array | float, c1: Array, c2: Array) -> Array:
    low, middle, top = (np.maximum(dose - knot, 0) ** 3 for knot in (-1.5, -0.5, 1.5))
    bend = (low - top) / 3 - (middle - top) / 2
    return expit(-1.5 + 0.6 * c1 + 0.4 * c2 + 0.5 * c1**2 + 0.8 * dose - 0.15 * bend)


@dataclass(frozen=True)
class Doses:
    """The dose is normal given two confounders, or if ``heavy`` is Student's t₄, with a spread that varies."""

    heavy: bool

    def _dose(self, c1: Array, c2: Array, level: Array) -> Array:
        noise = np.exp(c1 / 4) * stats.t.ppf(level, 4) / np.sqrt(2) if self.heavy else stats.norm.ppf(level)
        return np.asarray(-0.45 + 0.4 * c1 + 0.3 * c2 + 0.3 * c1**2 + noise)

    def sample(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw rows."""
        c1, c2 = confounders(n, rng)
        dose = self._dose(c1, c2, rng.random(n))
        y = rng.random(n) < _risk(dose, c1, c2)
        rates = {"W": (0.85, 0.1), "Z": (0.8, 0.15), "V": (0.75, 0.1)}
        tests = {name: 1 * (rng.random(n) < np.where(y, *own)) for name, own in rates.items()}
        return pd.DataFrame({"dose": dose, "c1": c1, "c2": c2, **tests})

    @cached_property
    def _population(self) -> tuple[Array, Array]:
        return np.tile(np.linspace(-_EDGE, _EDGE, 201)[1::2], 2)[:, None], np.repeat([0, 1], 100)[:, None]

    def curve(self, doses: Array) -> Array:
        """Return the true risks."""
        return _risk(doses, *self._population).mean(axis=0)

    @cached_property
    def truth(self) -> dict[str, float]:
        """The targets, by the midpoint rule. The rise is the curve's from −1 to 1."""
        rows = self._population
        dose = self._dose(*rows, np.linspace(0, 1, 4001)[1::2])
        slope, shift = ((_risk(dose + change, *rows) - _risk(dose, *rows)).mean() for change in (1e-6, SHIFT))
        return {"slope": slope / 1e-6, "shift": shift, "rise": np.diff(self.curve(np.array([-1, 1])))[0]}


def _estimates(design: Doses, wrong: str, naive: bool, data: pd.DataFrame, caught: Caught) -> Replicate:
    """Fit the law once. With the shift in the study, each method then gives all three targets in one pass."""
    formula, outcome = MODELS[wrong]
    seen = {"proxies": ["Z"], "validation": "W"} if naive else {"proxies": ["W", "Z", "V"]}
    model = ProxyOutcomeDose.from_formula(
        f"dose ~ {formula}", data, outcome=f"~ dose + dose_spline(dose) + {outcome}", **seen
    )
    results = model._on(shifted(model._study, SHIFT, {})).fit()
    found = {"first proxy" if naive else "efficient": results._estimate}
    if not naive:
        found["pooled"] = estimate(results._study, results._options.under(POOLED), results.latent._fit)
    grid = np.linspace(*results.dose_range, 101)
    low, high, *path = np.pad(results._equation.lines(np.append([-1, 1], grid)), ((0, 0), (0, 1)))
    lines, estimates, findings = np.vstack([np.eye(len(low))[[0, -1]], high - low, path]), {}, {}
    for name, own in found.items():
        table = linear_table(own, lines, pd.RangeIndex(len(lines)), 0.05).to_numpy()
        estimates |= {f"{name} {target}": list(row[:4]) for target, row in zip(TARGETS, table, strict=False)}
        band = tube.rows(*table[3:, :2].T, tube.path_length(np.array(path), own.covariance), own.df, 0.05)
        findings[f"{name} band"] = bool((np.abs(design.curve(grid) - band[:, 0]) <= band[:, 3] - band[:, 0]).all())
    return Replicate(estimates, {**findings, "warned": bool(caught)})


def _rows(labels: Row, design: Doses, replicates: list[Replicate]) -> list[Row]:
    rows = []
    for key in replicates[0].estimates:
        name, _, target = key.rpartition(" ")
        lines = np.array([[*one.estimates[key], one.findings["warned"]] for one in replicates])
        band = share([one.findings[f"{name} band"] for one in replicates]) if target == "rise" else ""
        figures = bias_and_coverage(runner.summarise(lines, design.truth[target], ROWS))
        rows.append({**labels, "n": ROWS, "target": target, "estimator": name, **figures, "band": band})
    return rows


def dose() -> Cells:
    """The three targets by two methods, and by the first proxy taken as the outcome. ``band`` is the whole curve's."""
    for name, design in {"normal": Doses(heavy=False), "heavy": Doses(heavy=True)}.items():
        for wrong, naive in [*((wrong, False) for wrong in MODELS), ("neither", True)]:
            labels = {"dose": name, "wrong": wrong}
            replicate = partial(watching, design.sample, partial(_estimates, design, wrong, naive), ROWS, True)
            yield Cell(name_of(labels, *["first proxy"] * naive), replicate, partial(_rows, labels, design))
