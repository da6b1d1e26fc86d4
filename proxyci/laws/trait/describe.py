"""A trait's law on the outcome's own scale: loadings, thresholds, reliabilities and its regression."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from proxyci.laws.trait.grid import Gridded
from proxyci.laws.trait.grid.graded import Graded
from proxyci.laws.trait.grid.measured import Measured
from proxyci.laws.trait.grid.nominal import Nominal
from proxyci.laws.trait.grid.prior import Prior
from proxyci.laws.trait.law import TraitLaw
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.linear import Linear
from proxyci.numerics.types import Array
from proxyci.study import project, whitener

LOADING, RELIABILITY, THRESHOLD = "loading", "reliability", ">= "
Term = tuple[str, str, float]
"""A column's name, what is said of it, and the value."""


@dataclass(frozen=True, eq=False)
class Population:
    """The law of u in the rows at hand, were all in the reference arm. The outcome is ``offset + factor * u``.

    Attributes
    ----------
    masses : (G,) array or None
    coefficients : (p,) array
        The projection of the outcome's mean on the outcome model's columns.
    """

    offset: float
    factor: float
    variance: float
    masses: Array | None
    coefficients: Array


class Describer:
    """Gives a law's description at any θ, so that it can be differentiated."""

    def __init__(self, law: TraitLaw, likelihood: TraitLikelihood) -> None:
        self.law, self.likelihood, self.study = law, likelihood, likelihood.study
        self.shares, white = likelihood.weights / likelihood.weights.sum(), whitener(self.study.outcome)
        x = project(white, self.study.outcome)
        self._dual = white.T @ np.linalg.lstsq((x * self.shares) @ x.T, x * self.shares, rcond=None)[0]
        self._known: dict[bytes, Population] = {}

    def population(self, theta: Array) -> Population:
        """Describe u. That takes a pass over the rows, but only if its own parameters are new."""
        likelihood, law = self.likelihood, replace(self.law, theta=theta)
        key = likelihood.structural(theta).tobytes()
        if key not in self._known:
            (means, variances), masses = law.moments(self.study, 0), None
            mean = float(self.shares @ means)
            variance = float(self.shares @ (variances + (means - mean) ** 2))
            offset, factor = law.units if self.study.has_units else (-mean / np.sqrt(variance), 1 / np.sqrt(variance))
            if isinstance(likelihood, Gridded):
                prior = Prior(law.standardiser, likelihood.grid, self.study, 0)
                masses = np.sum([prior.masses(theta, rows) @ self.shares[rows] for rows in likelihood.pieces()], axis=0)
            observed = means if self.study.treatment is None else law.moments(self.study)[0]
            self._known[key] = Population(offset, factor, variance, masses, self._dual @ (offset + factor * observed))
        return self._known[key]

    def terms(self, theta: Array) -> Iterator[Term]:
        """Describe every proxy."""
        likelihood, whole = self.likelihood, self.population(theta)
        for k, block in enumerate(self.law.standardiser.blocks[: len(self.study.proxies)]):
            if isinstance(likelihood, Linear):
                named = likelihood.unpack(theta)
                own = named.coefficients[1:][block][:, likelihood.exists[1 + block.start]]
                yield from self._measured(
                    k, whole, named.loadings[block], own[:, 1:], own[:, 0], named.errors[block, block]
                )
            elif isinstance(likelihood, Gridded):
                family, own = likelihood.paired(theta)[k]
                loadings, shifts, rest = family.split(own)
                if isinstance(family, Measured):
                    yield from self._measured(k, whole, loadings, shifts, rest, family.errors(own))
                elif isinstance(family, Graded):
                    yield from self._graded(k, whole, family, own)
                elif isinstance(family, Nominal):
                    yield from self._nominal(k, whole, family, own)

    def _shifts(self, k: int, name: str, shifts: Array) -> Iterator[Term]:
        """Give the coefficients of the user's own measurement model."""
        design, span = self.study.proxies[k].measurement, self.law.standardiser.shifts[k]
        if design is not None and span is not None and not self.law.standardiser.freed[k]:
            pairs = zip(design.names, shifts @ span.transforms[0], strict=True)
            yield from ((name, f"shift by {column}", value) for column, value in pairs if column != "Intercept")

    def _measured(
        self, k: int, whole: Population, loadings: Array, shifts: Array, intercepts: Array, errors: Array
    ) -> Iterator[Term]:
        standardiser, parts = self.law.standardiser, self.study.proxies[k].parts
        centres, spreads = standardiser.centre[standardiser.blocks[k]], standardiser.spread[standardiser.blocks[k]]
        for j, part in enumerate(parts):
            loading, signal = spreads[j] * loadings[j] / whole.factor, loadings[j] ** 2 * whole.variance
            yield part.name, LOADING, loading
            yield part.name, "intercept", centres[j] + spreads[j] * intercepts[j] - loading * whole.offset
            yield part.name, "residual variance", spreads[j] ** 2 * errors[j, j]
            for i, other in enumerate(parts[:j]):
                yield part.name, f"residual covariance with {other.name}", spreads[i] * spreads[j] * errors[i, j]
            yield from self._shifts(k, part.name, spreads[j] * shifts[j])
            yield part.name, RELIABILITY, signal / (signal + errors[j, j])

    def _labels(self, k: int, j: int) -> tuple[str, ...]:
        coding, proxy = self.law.standardiser.codings[k], self.study.proxies[k]
        return proxy.parts[j].levels or (() if coding is None else coding.labels)

    def _graded(self, k: int, whole: Population, family: Graded, theta: Array) -> Iterator[Term]:
        name, (loadings, shifts, thresholds) = self.study.proxies[k].name, family.split(theta)
        yield name, LOADING, (loading := loadings[0] / whole.factor)
        for label, threshold in zip(self._labels(k, 0)[1:], thresholds, strict=True):
            yield name, THRESHOLD + label, threshold + loading * whole.offset
        yield from self._shifts(k, name, shifts[0])
        yield name, RELIABILITY, _explained(np.arange(family.levels), family.chances(theta), whole)

    def _nominal(self, k: int, whole: Population, family: Nominal, theta: Array) -> Iterator[Term]:
        (loadings, shifts, _), chances = family.split(theta), family.chances(theta)
        for j, part in enumerate(self.study.proxies[k].parts):
            lines, step = np.flatnonzero(family.part == j), 2 / (family.widths[j, 0] - 1) if part.directed else 1.0
            names = [part.name] if part.directed else [f"{part.name}[{label}]" for label in self._labels(k, j)[1:]]
            for name, line in zip(names, lines, strict=True):
                yield name, LOADING, step * loadings[line] / whole.factor
                yield from self._shifts(k, name, step * shifts[line])
            yield part.name, RELIABILITY, _explained(loadings[lines] @ family.scores[lines], chances, whole)


def _explained(scores: Array, chances: Array, whole: Population) -> float:
    """Return the share of the variance of an item's (levels,) scores that the trait explains."""
    masses, curve = np.asarray(whole.masses), scores @ chances
    mean = curve @ masses
    return float((curve - mean) ** 2 @ masses / ((scores - mean) ** 2 @ chances @ masses + 1e-300))
