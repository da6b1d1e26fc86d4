"""The likelihood on a grid. θ is the prior's parameters, and then each proxy's."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from proxyci.laws.trait.grid.censored import Censored
from proxyci.laws.trait.grid.family import Family
from proxyci.laws.trait.grid.graded import Graded
from proxyci.laws.trait.grid.measured import Measured
from proxyci.laws.trait.grid.nodes import Grid
from proxyci.laws.trait.grid.nominal import Nominal
from proxyci.laws.trait.grid.prior import Prior, covariances, tilted
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.standardiser import Standardiser
from proxyci.numerics.arrays import chunks
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_CELLS = 2**17
"""Nodes times rows that are handled at once."""


def _families(standardiser: Standardiser, grid: Grid, study: ClassStudy, weights: Array) -> list[Family]:
    families: list[Family] = []
    values, u = standardiser.values(study), grid.nodes
    for k, (block, z) in enumerate(zip(standardiser.blocks, standardiser.shifting(study), strict=True)):
        if (coding := standardiser.codings[k] if k < len(standardiser.codings) else None) is None:
            exact = k == len(standardiser.shifts)
            given = u, z, values[block], standardiser.spread[block], grid.floor[block]
            if exact or not study.proxies[k].censored:
                families.append(Measured(*given, exact=exact))
            else:
                parts = study.proxies[k].parts
                limits = (np.transpose([part.limits for part in parts]) - standardiser.centre[block]) / given[3]
                families.append(Censored(*given, np.array([part.sides() for part in parts]), limits))
        elif (ordered := [part.directed for part in study.proxies[k].parts]) == [True]:
            families.append(Graded(u, z, coding.read(study.proxies[k])[0], coding.n_levels, weights))
        else:
            coding.codes(study.proxies[k])  # refuses a combination that the fit never saw
            families.append(Nominal(u, z, coding.digits, coding.read(study.proxies[k]), coding.widths, ordered))
        if block.start <= standardiser.reference < block.stop:
            families[-1].pin(standardiser.reference - block.start)
    return families


class Step:
    """The law in a few rows.

    Attributes
    ----------
    prior, posterior : (G, rows) arrays
    by_row : (rows,) array
        The log-likelihoods.
    """

    def __init__(self, likelihood: Gridded, theta: Array, rows: slice) -> None:
        self.likelihood, self.rows, functions = likelihood, rows, likelihood.grid.functions
        self.proxies = [family.at(own, rows) for family, own in likelihood.paired(theta)]
        coefficients = likelihood.prior.coefficients(theta, rows)
        self.prior, before = tilted(functions, coefficients)
        known = sum((p.quadratic for p in self.proxies if p.quadratic is not None), np.zeros((3, len(before))))
        if known[2].any():
            coefficients[1:3] += known[1:]
            self.posterior, after = tilted(functions, coefficients)
        else:
            self.posterior, after = self.prior.copy(), before
        self.by_row = known[0] + after - before
        factors = [proxy.factor for proxy in self.proxies if proxy.factor is not None]
        for i, factor in enumerate(factors, 1):
            self.posterior *= factor
            if i % 10 == 0 or i == len(factors):  # before the product can underflow
                total = self.posterior.sum(axis=0)
                self.posterior /= total
                self.by_row += np.log(total)

    def scores(self) -> Array:
        """Return each row's score, (D, rows)."""
        return self._summed(self.posterior, self.posterior - self.prior)

    def _summed(self, masses: Array, change: Array) -> Array:
        """Sum the scores, were u seen, against (G, rows) masses. ``change`` is these less their total in the prior."""
        prior, one = self.likelihood.prior, np.ones((1, len(self.prior)))
        own = (prior.functions @ change)[prior.which] * prior.columns(self.rows)
        return np.vstack([own, *(proxy.scores(masses, one)[0] for proxy in self.proxies)])

    def moments(self, functions: Array) -> tuple[Array, Array, Array]:
        """Return `slopes`, and the posterior means and covariances, of (m, G) functions and then any kinks."""
        slopes, (means, spread) = self.slopes(functions), covariances(functions, self.posterior)
        if not len(kinks := np.array([kink for proxy in self.proxies for kink in proxy.kinks()])):
            return slopes, means, spread
        own = (kinks * self.posterior).sum(axis=1)
        kinks -= own[:, None]
        masses = kinks * self.posterior
        crossed, within = functions @ masses, np.einsum("jgn,kgn->jkn", masses, kinks)
        spread = np.vstack([np.hstack([spread, crossed.swapaxes(0, 1)]), np.hstack([crossed, within])])
        return np.vstack([slopes, [self._summed(each, each) for each in masses]]), np.vstack([means, own]), spread

    def slopes(self, functions: Array) -> Array:
        """Differentiate each row's posterior means of (m, G) functions by θ: (m, D, rows)."""
        with_one, means = np.vstack([np.ones(len(self.prior)), functions]), (functions @ self.posterior)[:, None]
        sums = [proxy.scores(self.posterior, with_one) for proxy in self.proxies]
        own = self.likelihood.prior.slopes(self.posterior, functions, self.rows)
        return np.concatenate([own, *(part[1:] - means * part[0] for part in sums)], axis=1)


class Gridded(TraitLikelihood):
    """See the module. ``places`` are the proxies' parts of θ."""

    patience = 10

    def __init__(self, standardiser: Standardiser, grid: Grid, study: ClassStudy, weights: Array | None = None) -> None:
        super().__init__(standardiser, study, weights)
        self.grid, self.prior = grid, Prior(standardiser, grid, study)
        self.families = _families(standardiser, grid, study, self.weights)
        ends = np.cumsum([self.prior.size, *(family.size for family in self.families)]).tolist()
        self.places = [slice(low, high) for low, high in pairwise(ends)]
        self.free = np.concatenate([np.ones(self.prior.size, dtype=bool), *(family.free for family in self.families)])

    def paired(self, theta: Array) -> list[tuple[Family, Array]]:
        """Pair each proxy's law with its part of θ."""
        return [(family, theta[place]) for family, place in zip(self.families, self.places, strict=True)]

    def precision(self, theta: Array) -> Array:
        """Return the information on u that a row with all the proxies has, at each node."""
        return np.sum(
            [family.precision(own) for family, own in self.paired(theta)[: len(self.standardiser.shifts)]], axis=0
        )

    def pieces(self) -> Iterator[slice]:
        """Cut the rows into pieces that stay in cache."""
        return chunks(self.study.n, max(_CELLS // len(self.grid.nodes), 256))

    def steps(self, theta: Array) -> Iterator[Step]:
        """Evaluate the law, a piece at a time."""
        return (Step(self, theta, rows) for rows in self.pieces())

    def penalty(self, theta: Array) -> tuple[float, Array, Array]:
        """Return what the objective adds to the log-likelihood, its gradient, and minus its Hessian."""
        ridge = np.zeros(len(theta))
        ridge[: self.prior.size] = np.where(
            self.prior.which > 2, self.grid.penalty, self.grid.steadying * self.prior.extra
        )
        value, gradient, information = -float(ridge @ theta**2) / 2, -ridge * theta, np.diag(ridge)
        for family, place in zip(self.families, self.places, strict=True):
            own, gradient[place], information[place, place] = family.barrier(theta[place])
            value += own
        return value, gradient, information

    def evaluate(self, theta: Array) -> tuple[float, Array]:
        value, gradient, _ = self.penalty(theta)
        for step in self.steps(theta) if np.isfinite(value) else ():
            value += float(step.by_row @ self.weights[step.rows])
            gradient += step.scores() @ self.weights[step.rows]
        return value if np.isfinite(value) and np.isfinite(gradient).all() else -np.inf, gradient

    def information(self, theta: Array) -> Array:
        """Use Louis's formula. A score's posterior variance is that of its projection on the grid's functions.

        That is exact for the prior and the measurements, and an item's score is smooth enough to leave almost nothing.
        A censored measurement adds the functions that make it exact.
        """
        information, functions, size = self.penalty(theta)[2], self.grid.functions[1:], self.prior.size
        for step in self.steps(theta):
            weights = self.weights[step.rows]
            information[:size, :size] += self.prior.information(step.prior, weights, step.rows)
            masses = step.posterior * weights
            for family, proxy, place in zip(self.families, step.proxies, self.places, strict=True):
                information[place, place] += proxy.information(masses, partial(family.at, rows=step.rows), theta[place])
            slopes, means, spread = step.moments(functions)
            for j in range(len(slopes)):  # Gram and Schmidt, in every row at once
                variance = np.maximum(spread[j, j], 0.0) + 1e-11 * (1 + means[j] ** 2)
                scaled, shares = slopes[j] * np.sqrt(weights / variance), spread[j + 1 :, j] / variance
                information -= scaled @ scaled.T
                slopes[j + 1 :] -= shares[:, None] * slopes[j]
                spread[j + 1 :] -= shares[:, None] * spread[j]
        return information

    def scores(self, theta: Array) -> Iterator[tuple[slice, Array]]:
        return ((step.rows, step.scores()) for step in self.steps(theta))

    def by_row(self, theta: Array) -> Array:
        return np.concatenate([step.by_row for step in self.steps(theta)])

    def posterior(self, theta: Array, tail: float) -> Array:
        u, spacing, result = self.grid.nodes, self.grid.spacing, np.empty((4, self.study.n))
        points = np.arange(u[0] - 3 * spacing, u[-1] + 3 * spacing, spacing / 4)
        for step in self.steps(theta):
            mean, below = u @ step.posterior, 1 - self.grid.above(points) @ step.posterior
            sd = np.sqrt(np.maximum(u**2 @ step.posterior - mean**2, 0.0))
            result[:, step.rows] = mean, sd, *(_crossing(points, below, share) for share in (tail, 1 - tail))
        return result

    def products(self, theta: Array, pairs: Array) -> Array:
        result = np.empty((len(pairs), self.study.n))
        for step in self.steps(theta):
            residuals = np.concatenate([proxy.residuals() for proxy in step.proxies])
            both = np.einsum("jgn,kgn->jkn", residuals * step.posterior, residuals)
            result[:, step.rows] = both[pairs[:, 0], pairs[:, 1]]
        return result

    def loadings(self, theta: Array) -> Array:
        return np.concatenate([family.loadings(own) for family, own in self.paired(theta)])

    def structural(self, theta: Array) -> Array:
        return theta[: self.prior.size]


def _crossing(points: Array, below: Array, share: float) -> Array:
    """Return where each row's (points, rows) distribution function first reaches a share."""
    after, rows = np.maximum((below >= share).argmax(axis=0), 1), np.arange(below.shape[1])
    low, high = below[after - 1, rows], below[after, rows]
    return points[after] - (points[1] - points[0]) * (high - share) / np.maximum(high - low, 1e-300)
