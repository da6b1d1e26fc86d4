"""The marginal likelihood, summed over the nodes. θ is the latent regression's parameters, and then each proxy's."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.quadrature import ResponseModel
from proxyci.laws.trait.quadrature.grid import Grid, LatentRegression, covariances, exponential_family
from proxyci.laws.trait.quadrature.items import GradedResponse, NominalResponse
from proxyci.laws.trait.quadrature.measurements import CensoredResponse, NormalResponse
from proxyci.laws.trait.standardiser import Standardiser
from proxyci.numerics.arrays import Array, spans
from proxyci.study import ClassStudy, Sample


def _response_models(standardiser: Standardiser, grid: Grid, study: ClassStudy, weights: Array) -> list[ResponseModel]:
    models: list[ResponseModel] = []
    values, u = standardiser.values(study), grid.nodes
    for k, (block, z) in enumerate(zip(standardiser.blocks, standardiser.shift_columns(study), strict=True)):
        exact, spread = k == len(study.proxies), standardiser.spread[block]
        if k < len(standardiser.codings) and (coding := standardiser.codings[k]) is not None:
            graded = [part.directed for part in study.proxies[k].parts] == [True]
            models.append((GradedResponse if graded else NominalResponse)(u, z, coding, study.proxies[k], weights))
        elif exact or not study.proxies[k].censored:
            models.append(NormalResponse(u, z, values[block], spread, grid.floor[block], exact=exact))
        else:
            sides = np.array([part.sides() for part in study.proxies[k].parts])
            limits = (np.transpose([p.limits for p in study.proxies[k].parts]) - standardiser.centre[block]) / spread
            models.append(CensoredResponse(u, z, values[block], spread, grid.floor[block], sides, limits))
        if block.start <= standardiser.reference < block.stop:
            models[-1].make_reference(standardiser.reference - block.start)
    return models


class NodePosterior:
    """The E-step in a few rows.

    Attributes
    ----------
    prior, posterior : (G, rows) arrays
        The masses of u given the covariates, and given the proxies too.
    by_row : (rows,) array
        The log-likelihoods.
    proxies : list of NodeLikelihood
    """

    def __init__(self, likelihood: QuadratureLikelihood, theta: Array, rows: slice) -> None:
        self.regression, self.rows, functions = likelihood.prior, rows, likelihood.grid.functions
        self.proxies = [model.at(own, rows) for model, own in likelihood.paired(theta)]
        coefficients = self.regression.coefficients(theta, rows)
        self.prior, before = exponential_family(functions, coefficients)
        quadratic = sum((p.quadratic for p in self.proxies if p.quadratic is not None), np.zeros((3, len(before))))
        if quadratic[2].any():
            coefficients[1:3] += quadratic[1:]
            self.posterior, after = exponential_family(functions, coefficients)
        else:
            self.posterior, after = self.prior.copy(), before
        self.by_row = quadratic[0] + after - before
        factors = [proxy.factor for proxy in self.proxies if proxy.factor is not None]
        for i, factor in enumerate(factors, 1):
            self.posterior *= factor
            if i % 10 == 0 or i == len(factors):  # before the product can underflow
                total = self.posterior.sum(axis=0)
                self.posterior /= total
                self.by_row += np.log(total)

    def scores(self) -> Array:
        """Return each row's score, (D, rows), which by Fisher's identity is the posterior mean of the complete one."""
        return self.summed_scores(self.posterior, self.posterior - self.prior)

    def summed_scores(self, for_proxies: Array, for_prior: Array) -> Array:
        """Sum the complete-data scores against (G, rows) signed masses. Those for the prior's must total zero."""
        one = np.ones((1, len(self.prior)))
        own = self.regression.scores(for_prior, self.rows)
        return np.vstack([own, *(proxy.scores(for_proxies, one)[0] for proxy in self.proxies)])

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the posterior moments of the grid's functions but the constant, and then of the proxies' sharp ones.

        These are their (m, D, rows) covariances with the complete-data scores, their means and their own covariances.
        """
        functions = self.regression.functions
        means, own = covariances(functions[1:], self.posterior)
        sums = [proxy.scores(self.posterior, functions) for proxy in self.proxies]
        of_prior = own[:, self.regression.which - 1] * self.regression.columns(self.rows)
        slopes = np.concatenate([of_prior, *(part[1:] - means[:, None] * part[0] for part in sums)], axis=1)
        if not len(sharp := np.array([function for proxy in self.proxies for function in proxy.sharp_functions()])):
            return slopes, means, own
        centres = (sharp * self.posterior).sum(axis=1)
        sharp -= centres[:, None]
        masses = sharp * self.posterior
        crossed, within = functions[1:] @ masses, np.einsum("jgn,kgn->jkn", masses, sharp)
        own = np.vstack([np.hstack([own, crossed.swapaxes(0, 1)]), np.hstack([crossed, within])])
        slopes = np.vstack([slopes, [self.summed_scores(each, each) for each in masses]])
        return slopes, np.vstack([means, centres]), own


class QuadratureLikelihood(TraitLikelihood):
    """The penalised marginal likelihood.

    Attributes
    ----------
    prior : LatentRegression
    models : list of ResponseModel
    places : list of slice
        Their parts of θ.
    """

    patience = 10

    def __init__(self, standardiser: Standardiser, grid: Grid, sample: Sample[ClassStudy]) -> None:
        super().__init__(standardiser, sample)
        self.grid, self.prior = grid, LatentRegression(standardiser, grid, self.study)
        self.models = _response_models(standardiser, grid, self.study, self.weights)
        self.places = spans([model.size for model in self.models], self.prior.size)
        self.free = np.concatenate([np.ones(self.prior.size, dtype=bool), *(model.free for model in self.models)])

    def paired(self, theta: Array) -> list[tuple[ResponseModel, Array]]:
        """Pair each response model with its part of θ."""
        return [(model, theta[place]) for model, place in zip(self.models, self.places, strict=True)]

    def test_information(self, theta: Array) -> Array:
        """Return the test information function: the information on u of a row with all the proxies, at each node."""
        proxies = self.paired(theta)[: len(self.study.proxies)]
        return np.sum([model.item_information(own) for model, own in proxies], axis=0)

    def steps(self, theta: Array) -> Iterator[NodePosterior]:
        """Take the E-step, a few rows at a time."""
        return (NodePosterior(self, theta, rows) for rows in self.prior.pieces())

    def penalty(self, theta: Array) -> tuple[float, Array, Array]:
        """Return what the objective adds to the log-likelihood, its gradient, and minus its Hessian."""
        ridge = np.pad(self.prior.ridge, (0, len(theta) - self.prior.size))
        value, gradient, information = -float(ridge @ theta**2) / 2, -ridge * theta, np.diag(ridge)
        for model, place in zip(self.models, self.places, strict=True):
            own, gradient[place], information[place, place] = model.penalty(theta[place])
            value += own
        return value, gradient, information

    def evaluate(self, theta: Array) -> tuple[float, Array]:
        value, gradient, _ = self.penalty(theta)
        for step in self.steps(theta) if np.isfinite(value) else ():
            value += float(step.by_row @ self.weights[step.rows])
            gradient += step.scores() @ self.weights[step.rows]
        return value if np.isfinite(value) and np.isfinite(gradient).all() else -np.inf, gradient

    def information(self, theta: Array) -> Array:
        """Use Louis's formula: the complete-data information, less the posterior variance of the complete-data score.

        That variance is taken of the score's projection on the grid's functions. It is exact for the prior and the
        measurements, and an item's score is so smooth that almost nothing is lost. A censored measurement adds the
        functions that make it exact.
        """
        information, size = self.penalty(theta)[2], self.prior.size
        for step in self.steps(theta):
            weights = self.weights[step.rows]
            information[:size, :size] += self.prior.information(step.prior, weights, step.rows)
            masses = step.posterior * weights
            for proxy, place in zip(step.proxies, self.places, strict=True):
                information[place, place] += proxy.information(masses)
            slopes, means, covariance = step.moments()
            for j in range(len(slopes)):  # Gram-Schmidt, in every row at once
                variance = np.maximum(covariance[j, j], 0.0) + 1e-11 * (1 + means[j] ** 2)
                scaled, shares = slopes[j] * np.sqrt(weights / variance), covariance[j + 1 :, j] / variance
                information -= scaled @ scaled.T
                slopes[j + 1 :] -= shares[:, None] * slopes[j]
                covariance[j + 1 :] -= shares[:, None] * covariance[j]
        return information

    def scores(self, theta: Array) -> Iterator[tuple[slice, Array]]:
        return ((step.rows, step.scores()) for step in self.steps(theta))

    def by_row(self, theta: Array) -> Array:
        return np.concatenate([step.by_row for step in self.steps(theta)])

    def posterior(self, theta: Array, tail: float) -> Array:
        u, spacing, result = self.grid.nodes, self.grid.spacing, np.empty((4, self.study.n))
        above = self.grid.above(points := np.arange(u[0] - 3 * spacing, u[-1] + 3 * spacing, spacing / 4))
        for step in self.steps(theta):
            mean, below = u @ step.posterior, 1 - above @ step.posterior
            sd = np.sqrt(np.maximum(u**2 @ step.posterior - mean**2, 0.0))
            result[:, step.rows] = mean, sd, *(_quantile(points, below, level) for level in (tail, 1 - tail))
        return result

    def products(self, theta: Array, pairs: Array) -> Array:
        result = np.empty((len(pairs), self.study.n))
        for step in self.steps(theta):
            residuals = np.concatenate([proxy.residuals() for proxy in step.proxies]).transpose(2, 0, 1).copy()
            both = (residuals * step.posterior.T[:, None]) @ residuals.swapaxes(1, 2)
            result[:, step.rows] = both[:, pairs[:, 0], pairs[:, 1]].T
        return result

    def loadings(self, theta: Array) -> Array:
        return np.concatenate([model.loadings(own) for model, own in self.paired(theta)])

    def structural(self, theta: Array) -> Array:
        return theta[: self.prior.size]


def _quantile(points: Array, below: Array, level: float) -> Array:
    """Return where each row's (points, rows) distribution function first reaches a level."""
    after, rows = np.maximum((below >= level).argmax(axis=0), 1), np.arange(below.shape[1])
    low, high = below[after - 1, rows], below[after, rows]
    return points[after] - (points[1] - points[0]) * (high - level) / np.maximum(high - low, 1e-300)
