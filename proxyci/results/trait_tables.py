"""A fitted trait's numbers with their standard errors, which outlive the rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.bias_reduction import Adjustment, WorkingModel, adjusted_rows, is_adjusted, joined, reduce_bias
from proxyci.core.variance import covariance
from proxyci.laws.trait import TraitLaw
from proxyci.laws.trait.describe import LOADING, RELIABILITY, Describer
from proxyci.numerics.types import Array
from proxyci.report.formats import MISSING, number
from proxyci.report.table import Table
from proxyci.study import ClassStudy

_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class TraitTables:
    """Standard errors are from the sandwich, given the covariates.

    Attributes
    ----------
    keys : tuple of (str, str)
        The column and the term of each of ``estimate`` and ``se``.
    coefficients, covariance : arrays
        Of the outcome's regression.
    units : (float, float)
        The outcome is ``units[0] + units[1] * u``.
    sd, skewness : float
        The outcome's own, were everyone in the reference arm.
    adjustment, coefficient_adjustment : Adjustment or None
        Of the terms' intervals, and of the coefficients'. None if they need none.
    """

    keys: tuple[tuple[str, str], ...]
    estimate: Array
    se: Array
    coefficients: Array
    covariance: Array
    llf: float
    n_parameters: int
    units: tuple[float, float]
    sd: float
    skewness: float
    adjustment: Adjustment | None = None
    coefficient_adjustment: Adjustment | None = None

    def frame(self, df: float, alpha: float) -> pd.DataFrame:
        """Return every term with its interval."""
        index = pd.MultiIndex.from_tuples(self.keys, names=["proxy", "term"])
        rows = adjusted_rows(self.estimate, self.se, df, alpha, self.adjustment)
        return pd.DataFrame(rows[:, :4], index, wald.COLUMNS[:4])


def _working_models(study: ClassStudy, keys: tuple[tuple[str, str], ...]) -> Iterator[tuple[slice, WorkingModel]]:
    """Take a shift as a regression's coefficient, and any other term as a mean over the rows that have its proxy."""
    owners = {part.name: (proxy, part.observed) for proxy in study.proxies for part in proxy.parts}
    for i, (name, term) in enumerate(keys):
        proxy, seen = owners.get(name) or next(owners[own] for own in owners if name.startswith(f"{own}["))
        model, design, column = WorkingModel.mean(seen), proxy.measurement, term.removeprefix("shift by ")
        if design is not None and design.sites is None and column != term:
            model = WorkingModel.regression(design, seen)
            model = replace(model, lines=model.lines[[design.names.index(column)]])
        yield slice(i, i + 1), model
    yield slice(len(keys), None), WorkingModel.regression(study.outcome, np.ones(study.n))


def trait_tables(study: ClassStudy, law: TraitLaw) -> TraitTables:
    """Describe a law in the rows that it was fitted to."""
    likelihood, theta = law.bind(study, study.survey.weights), law.theta
    describer, weights = Describer(law, likelihood), likelihood.weights

    def numbers(point: Array) -> Array:
        return np.array([*(value for _, _, value in describer.terms(point)), *describer.population(point).coefficients])

    values, keys = numbers(theta), tuple((name, term) for name, term, _ in describer.terms(theta))
    slope, count, whole = np.zeros((len(values), len(theta))), len(keys), describer.population(theta)
    for i in np.flatnonzero(likelihood.free):
        slope[:, i] = (numbers(theta + _STEP * (np.arange(len(theta)) == i)) - values) / _STEP
    influence = likelihood.block(theta).influence(slope, likelihood.weights.sum())
    influence -= (influence @ weights / weights.sum())[:, None]
    spread, skewness = covariance(influence, study.survey, finite=True), 0.0
    of_terms = of_coefficients = None
    if is_adjusted(study):
        moves, variances = influence / weights.sum(), spread.diagonal()
        parts = [
            reduce_bias(study, model, partial(np.take, moves[own], axis=1), variances[own])
            for own, model in _working_models(study, keys)
        ]
        factor, of_terms, of_coefficients = joined(parts)[0], joined(parts[:-1])[1], parts[-1][1]
        spread = spread * factor * factor[:, None]
    if law.grid is not None and whole.masses is not None and law.grid.flexible:
        skewness = float(whole.masses @ (law.grid.nodes - whole.masses @ law.grid.nodes) ** 3 / whole.variance**1.5)
    return TraitTables(
        keys=keys,
        estimate=values[:count],
        se=np.sqrt(spread.diagonal()[:count]),
        coefficients=values[count:],
        covariance=spread[count:, count:],
        llf=float(likelihood.by_row(theta) @ weights),
        n_parameters=int(likelihood.free.sum()),
        units=(float(whole.offset), float(whole.factor)),
        sd=float(whole.factor * np.sqrt(whole.variance)),
        skewness=skewness,
        adjustment=of_terms,
        coefficient_adjustment=of_coefficients,
    )


def proxies_table(study: ClassStudy, law: TraitLaw, tables: TraitTables, df: float, alpha: float) -> Table:
    """Give each column a line of a summary: its family, loading and reliability, and what shifts it."""
    frame, rows = tables.frame(df, alpha), list[tuple[str, ...]]()
    for proxy, freed in zip(study.proxies, law.standardiser.freed, strict=True):
        own = [] if proxy.measurement is None else [proxy.measurement.formula.lstrip("~ ")]
        shifted = " + ".join(["outcome model's terms"] * freed + own) or "nothing"
        for part in proxy.parts:
            family = "graded" if part.directed and len(proxy.parts) == 1 else "nominal"
            family = "measurement" if proxy.family.continuous else "binned, " * (part.levels is None) + family
            family = "censored " * (proxy.censored and part.censored) + family
            reliability = number(frame.loc[(part.name, RELIABILITY), "estimate"], 2)
            loading: tuple[str, ...] = (MISSING,) * 2
            if (part.name, LOADING) in tables.keys:
                estimate, se, lower, upper = frame.loc[(part.name, LOADING)]
                loading = number(estimate, 3), f"{number(lower, 3)}, {number(upper, 3)}" if se > 0 else "fixed"
            rows.append((part.name, family, *loading, reliability, shifted))
    header: tuple[str, ...] = ("", "family", "loading", f"{100 * (1 - alpha):g}% interval", "reliability", "shifted by")
    if all(row[-1] == "nothing" for row in rows):
        header, rows = header[:-1], [row[:-1] for row in rows]
    return Table("Proxies", header, rows)
