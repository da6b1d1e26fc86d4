"""A fitted trait's loadings, thresholds, reliabilities and regression, on the outcome's scale, with standard errors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from proxyci.core.bias_reduction import Adjustment, WorkingModel, is_adjusted, joined
from proxyci.core.delta import STEP, jacobian
from proxyci.laws.delta import DeltaMethod, as_counts
from proxyci.laws.trait import TraitLaw
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.linear import LinearLikelihood
from proxyci.laws.trait.quadrature.grid import LatentRegression
from proxyci.laws.trait.quadrature.items import GradedResponse, NominalResponse
from proxyci.laws.trait.quadrature.likelihood import QuadratureLikelihood
from proxyci.laws.trait.quadrature.measurements import NormalResponse
from proxyci.numerics.arrays import Array, select
from proxyci.study import ClassStudy, Sample, project, whitener

LOADING, RELIABILITY, THRESHOLD = "loading", "reliability", ">= "
Entry = tuple[str, str, float]
"""An indicator's name, a parameter's name, and the value."""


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


@dataclass(frozen=True, eq=False)
class Population:
    """The marginal law of u, were every row in the reference group. The outcome is ``offset + factor * u``.

    Attributes
    ----------
    masses : (G,) array or None
        At the nodes of any grid.
    coefficients : (p,) array
        The projection of the outcome's mean on the outcome model's columns.
    """

    offset: float
    factor: float
    variance: float
    masses: Array | None
    coefficients: Array


class Describer:
    """Gives a law's reported parameters at any θ, for the delta method."""

    def __init__(self, law: TraitLaw, likelihood: TraitLikelihood) -> None:
        self.law, self.likelihood, self.study = law, likelihood, likelihood.study
        self._shares, white = likelihood.weights / likelihood.weights.sum(), whitener(self.study.outcome)
        x, reference = project(white, self.study.outcome), self.study.at(0)
        self._least_squares = white.T @ np.linalg.lstsq((x * self._shares) @ x.T, x * self._shares, rcond=None)[0]
        self._observed, self._reference = law.moments_in(self.study), law.moments_in(reference)
        self._prior = None if law.grid is None else LatentRegression(law.standardiser, law.grid, reference)
        self._populations: dict[bytes, Population] = {}

    def population(self, theta: Array) -> Population:
        """Describe u. That takes a pass over the rows, but only if the structural parameters are new."""
        if (key := self.likelihood.structural(theta).tobytes()) in self._populations:
            return self._populations[key]
        means, variances = self._reference(theta)
        mean = float(self._shares @ means)
        variance = float(self._shares @ (variances + (means - mean) ** 2))
        offset, factor = self.law.units if self.study.has_units else (-mean / np.sqrt(variance), 1 / np.sqrt(variance))
        masses = None if self._prior is None else self._prior.marginal(theta, self._shares)
        fitted = offset + factor * (self._observed(theta)[0] if self.study.outcome.grouped else means)
        self._populations[key] = Population(offset, factor, variance, masses, self._least_squares @ fitted)
        return self._populations[key]

    def terms(self, theta: Array) -> Iterator[Entry]:
        """Describe every proxy."""
        likelihood, whole, count = self.likelihood, self.population(theta), len(self.study.proxies)
        if isinstance(likelihood, LinearLikelihood):
            named = likelihood.unpack(theta)
            for k, block in enumerate(self.law.standardiser.blocks[:count]):
                loadings, (intercepts, shifts) = named.loadings[block], likelihood.intercepts(named, block)
                yield from self._measurement(k, whole, loadings, shifts, intercepts, named.errors[block, block])
        elif isinstance(likelihood, QuadratureLikelihood):
            for k, (model, own) in enumerate(likelihood.paired(theta)[:count]):
                if isinstance(model, NormalResponse):
                    yield from self._measurement(k, whole, *model.split(own), model.errors(own))
                elif isinstance(model, GradedResponse):
                    yield from self._graded(k, whole, model, own)
                elif isinstance(model, NominalResponse):
                    yield from self._nominal(k, whole, model, own)

    def _shifts(self, k: int, name: str, shifts: Array) -> Iterator[Entry]:
        """Give the direct effects that the user asked for with ``measurement=``."""
        design, span = self.study.proxies[k].measurement, self.law.standardiser.shifts[k]
        if design is not None and span is not None and not self.law.standardiser.noninvariant[k]:
            pairs = zip(design.names, shifts @ span.transforms[0], strict=True)
            yield from ((name, f"shift by {column}", value) for column, value in pairs if column != "Intercept")

    def _measurement(
        self, k: int, whole: Population, loadings: Array, shifts: Array, intercepts: Array, errors: Array
    ) -> Iterator[Entry]:
        standardiser, parts = self.law.standardiser, self.study.proxies[k].parts
        centres, spreads = standardiser.centre[standardiser.blocks[k]], standardiser.spread[standardiser.blocks[k]]
        for j, part in enumerate(parts):
            loading, common = spreads[j] * loadings[j] / whole.factor, loadings[j] ** 2 * whole.variance
            yield part.name, LOADING, loading
            yield part.name, "intercept", centres[j] + spreads[j] * intercepts[j] - loading * whole.offset
            yield part.name, "residual variance", spreads[j] ** 2 * errors[j, j]
            for i, other in enumerate(parts[:j]):
                yield part.name, f"residual covariance with {other.name}", spreads[i] * spreads[j] * errors[i, j]
            yield from self._shifts(k, part.name, spreads[j] * shifts[j])
            yield part.name, RELIABILITY, common / (common + errors[j, j])

    def _labels(self, k: int, j: int) -> tuple[str, ...]:
        coding, proxy = self.law.standardiser.codings[k], self.study.proxies[k]
        return proxy.parts[j].levels or (() if coding is None else coding.labels)

    def _graded(self, k: int, whole: Population, model: GradedResponse, theta: Array) -> Iterator[Entry]:
        name, (loadings, shifts, thresholds) = self.study.proxies[k].name, model.split(theta)
        yield name, LOADING, (loading := loadings[0] / whole.factor)
        for label, threshold in zip(self._labels(k, 0)[1:], thresholds, strict=True):
            yield name, THRESHOLD + label, threshold + loading * whole.offset
        yield from self._shifts(k, name, shifts[0])
        yield name, RELIABILITY, _reliability(np.arange(model.levels), model.probabilities(theta), whole)

    def _nominal(self, k: int, whole: Population, model: NominalResponse, theta: Array) -> Iterator[Entry]:
        (loadings, shifts, _), probabilities = model.split(theta), model.probabilities(theta)
        for j, part in enumerate(self.study.proxies[k].parts):
            lines, step = np.flatnonzero(model.part == j), 2 / (model.widths[j, 0] - 1) if part.directed else 1.0
            names = [part.name] if part.directed else [f"{part.name}[{label}]" for label in self._labels(k, j)[1:]]
            for name, line in zip(names, lines, strict=True):
                yield name, LOADING, step * loadings[line] / whole.factor
                yield from self._shifts(k, name, step * shifts[line])
            yield part.name, RELIABILITY, _reliability(loadings[lines] @ model.scoring[lines], probabilities, whole)


def _reliability(scores: Array, probabilities: Array, whole: Population) -> float:
    """Return the share of the variance of an item's (levels,) scores that is the variance of its true score."""
    masses, true_score = np.asarray(whole.masses), scores @ probabilities
    mean = true_score @ masses
    return float((true_score - mean) ** 2 @ masses / ((scores - mean) ** 2 @ probabilities @ masses + 1e-300))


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
    likelihood, theta = law.bind(Sample.of(study)), law.theta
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
