"""A fitted trait's loadings, thresholds, reliabilities and regression, with their standard errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from proxyci.core.bias_reduction import Adjustment, WorkingModel, is_adjusted, joined
from proxyci.core.delta import STEP, jacobian
from proxyci.laws.delta import DeltaMethod, as_counts
from proxyci.laws.trait import TraitLaw
from proxyci.laws.trait.law import Describer
from proxyci.numerics.arrays import select
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample


@dataclass(frozen=True, eq=False)
class TraitTables:
    """Numbers that outlive the rows. Standard errors are from the sandwich, given the covariates.

    Attributes
    ----------
    keys : tuple of (str, str)
        The column and the term of each of ``estimate`` and ``se``.
    coefficients, covariance : arrays
        Of the outcome's regression.
    units : (float, float)
        The outcome is ``units[0] + units[1] * u``.
    sd, skewness : float
        The outcome's own, were everyone in the reference group.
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
    study = as_counts(study)[0]
    likelihood, theta = law.bind_sample(Sample.of(study)), law.theta
    describer, block, free = Describer(law, likelihood), likelihood.block(theta), likelihood.free

    def numbers(parameters: Array) -> Array:
        point = theta.copy()
        point[free] = parameters
        return np.array([*(value for _, _, value in describer.terms(point)), *describer.population(point).coefficients])

    values, keys = numbers(theta[free]), tuple((name, term) for name, term, _ in describer.terms(theta))
    slope, count, population = np.zeros((len(values), len(theta))), len(keys), describer.population(theta)
    slope[:, free] = jacobian(numbers, theta[free], STEP, values)
    delta = DeltaMethod(block, study, partial(select, block.scores(np.eye(len(theta)))))
    covariance, of_terms, of_coefficients = slope @ delta.covariance @ slope.T, None, None
    if is_adjusted(study):
        variances = covariance.diagonal()
        parts = [delta.bias_reduced(slope[own], variances[own], model) for own, model in _working_models(study, keys)]
        factor, of_terms, of_coefficients = joined(parts)[0], joined(parts[:-1])[1], parts[-1][1]
        covariance = covariance * factor * factor[:, None]
    skewness, masses = 0.0, population.masses
    if law.grid is not None and masses is not None and law.grid.flexible:
        skewness = float(masses @ (law.grid.nodes - masses @ law.grid.nodes) ** 3 / population.variance**1.5)
    return TraitTables(
        keys=keys,
        estimate=values[:count],
        se=np.sqrt(np.maximum(covariance.diagonal()[:count], 0.0)),
        coefficients=values[count:],
        covariance=covariance[count:, count:],
        llf=float(likelihood.by_row(theta) @ likelihood.weights),
        n_parameters=int(free.sum()),
        units=(float(population.offset), float(population.factor)),
        sd=float(population.factor * np.sqrt(population.variance)),
        skewness=skewness,
        adjustment=of_terms,
        coefficient_adjustment=of_coefficients,
    )
