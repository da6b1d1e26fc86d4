"""A fitted trait's numbers with their standard errors, which outlive the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from proxyci.inference import wald
from proxyci.inference.variance import covariance
from proxyci.numerics.types import Array
from proxyci.report.formats import MISSING, number
from proxyci.report.table import Table
from proxyci.study import ClassStudy
from proxyci.trait import TraitLaw
from proxyci.trait.describe import LOADING, RELIABILITY, Describer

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

    def frame(self, df: float, alpha: float) -> pd.DataFrame:
        """Return every term with its interval."""
        index = pd.MultiIndex.from_tuples(self.keys, names=["proxy", "term"])
        return pd.DataFrame(wald.rows(self.estimate, self.se, df, alpha)[:, :4], index, wald.COLUMNS[:4])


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
    influence = likelihood.carry(theta, slope)
    influence -= (influence @ weights / weights.sum())[:, None]
    spread, skewness = covariance(influence, study.survey, finite=True), 0.0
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
    )


def proxies_table(study: ClassStudy, law: TraitLaw, tables: TraitTables, df: float, alpha: float) -> Table:
    """Give each column a line of a summary: its family, loading and reliability, and what shifts it."""
    frame, rows = tables.frame(df, alpha), list[tuple[str, ...]]()
    for proxy, freed in zip(study.proxies, law.blueprint.freed, strict=True):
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
