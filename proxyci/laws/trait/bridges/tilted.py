"""The bridge by quadrature, for any function g of u.

A row's posterior mean of g is shrunk toward its prior, and so passes on a wrong outcome model. Take that error for an
exponential tilt of the prior by some functions t of u and the covariates, and let e be the change in their means from
the prior to the posterior. Then

    ω = E(g | row) + k'e,      k = mean(Var_prior t − Var_posterior t)⁻¹ mean(Cov_posterior(t, g)),

is unbiased to first order under every such tilt. The means run over a *cell*, which is a group's rows in one subgroup,
weighted to the population. Under the law e has a mean of zero whatever k is, also with values missing at random.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from proxyci.core.law import Loadings, subgroup_index
from proxyci.laws.trait.bridges import TraitBridge, add_by_group, mean_weights
from proxyci.laws.trait.quadrature.grid import LatentRegression, covariances
from proxyci.laws.trait.quadrature.likelihood import NodePosterior, QuadratureLikelihood
from proxyci.laws.trait.standardiser import indicators_of, without_auxiliary
from proxyci.nuisance.weighting import InverseProbability
from proxyci.numerics.arrays import Array, effective_size, one_hot, times_by_group
from proxyci.study import ClassStudy
from proxyci.study.counts import counts_of, moments

_LEAST_RELIABILITY = 0.03
"""A tilt of which the proxies keep under this share of the information is corrected only in part."""


def _expect(functions: Array, cell: Array, masses: Array) -> Array:
    """Return each row's means, (..., rows), of its cell's (cells, ..., G) functions. One cell's may serve for all."""
    lines = functions.reshape(len(functions), -1, len(masses))
    return times_by_group(lines, masses, cell).reshape(*functions.shape[1:-1], -1)


def _centred(values: Array, masses: Array) -> Array:
    """Return (G, rows) masses times the values' deviations from their means. Sums against these are covariances."""
    products = values * masses
    products -= products.sum(axis=0) * masses
    return products


def _shifts(likelihood: QuadratureLikelihood, study: ClassStudy) -> list[Array]:
    """Return the covariates whose direct effects are part of each proxy's own effect."""
    return likelihood.standardiser.shift_columns(without_auxiliary(study))


class TiltedBridge(TraitBridge[QuadratureLikelihood]):
    """After the given targets come those of the proxies in ``own``: the first target plus the proxy's direct effects.

    The tilts are u times 1, the standardised prior mean, its square and the inverse probability weight; u² times the
    first two; and any spline.

    Attributes
    ----------
    targets : (cells, T, G) array
        Or (1, T, G), if all cells have the same. The subgroups of the first group come first.
    which : (tilts,) integer array
        Each tilt's function of u, among the grid's.
    k : (cells, T, tilts) array
    """

    def __init__(
        self, likelihood: QuadratureLikelihood, theta: Array, targets: Array, weights: Array | None, own: Sequence[int]
    ) -> None:
        """``targets`` is (groups, subgroups, T, G). Without ``weights`` to the population, ω is not corrected."""
        grid, study, self.own, self._subgroups = likelihood.grid, likelihood.study, own, targets.shape[1]
        targets = targets.reshape(-1, *targets.shape[2:])
        self.targets = targets[:1] if (targets == targets[0]).all() else targets
        self.which = np.array([1, 1, 1, 1, 2, 2, *range(3, len(grid.functions) * grid.flexible)])
        self.k, self._weighting, self._standard = np.zeros((*targets.shape[:2], len(self.which))), None, (0.0, 1.0)
        self._place = self.which == np.arange(1, len(grid.functions))[:, None]
        if weights is None:
            return
        fitted = [grid.nodes @ likelihood.prior.masses(theta, rows) for rows in likelihood.prior.pieces()]
        mean, variance = moments(np.concatenate(fitted), likelihood.counts)
        self._standard = float(mean), float(np.sqrt(variance)) + 1e-3
        if not all(column.observed.all() for column in indicators_of(study)):
            u, steps = grid.functions[1:2], likelihood.steps(theta)
            after, before = np.hstack([[covariances(u, m)[1][0, 0] for m in (s.posterior, s.prior)] for s in steps])
            share = 1 - after / before
            self._weighting = InverseProbability.fit(study, likelihood.weights, share, counts=likelihood.counts)
        self._fit(likelihood, theta, weights)

    def _cells(self, study: ClassStudy) -> Array:
        return subgroup_index(study) + self._subgroups * study.grouping.index.astype(np.intp)

    def _steps(self, likelihood: QuadratureLikelihood, theta: Array) -> Iterator[tuple[NodePosterior, Array, Array]]:
        """Give each E-step with its rows' cells, and the (tilts, rows) multipliers of the tilts' functions."""
        study, (centre, scale) = likelihood.study, self._standard
        cells, weights = self._cells(study), np.zeros(study.n) if self._weighting is None else self._weighting.of(study)
        for step in likelihood.steps(theta):
            mean = ((likelihood.grid.nodes @ step.prior - centre) / scale).clip(-3, 3)
            multipliers = np.ones((len(self.which), len(mean)))
            multipliers[[1, 2, 3, 5]] = mean, mean**2, weights[step.rows], mean
            yield step, cells[step.rows], multipliers

    def _fit(self, likelihood: QuadratureLikelihood, theta: Array, weights: Array) -> None:
        basis, which, counts = likelihood.grid.functions, self.which, likelihood.counts
        (prior, posterior), crossed = np.zeros((2, len(self.k), len(which), len(which))), np.zeros(self.k.shape)
        products = self.targets[:, :, None] * basis
        for step, cell, multipliers in self._steps(likelihood, theta):
            before, (means, after) = covariances(basis, step.prior)[1], covariances(basis, step.posterior)
            both = _expect(products, cell, step.posterior)
            both -= _expect(self.targets, cell, step.posterior)[:, None] * means
            pairs, shares = multipliers[:, None] * multipliers, one_hot(cell, len(self.k)) * weights[step.rows]
            prior += np.tensordot(shares, before[which][:, which] * pairs, (1, 2))
            posterior += np.tensordot(shares, after[which][:, which] * pairs, (1, 2))
            crossed += np.tensordot(shares, both[:, which] * multipliers, (1, 2))
        for c in np.unique(cell := self._cells(likelihood.study)):
            # The inverse is regularised along the canonical variates of the tilts that the proxies hardly measure.
            scale = 1 / np.sqrt(np.where(prior[c].diagonal() > 0, prior[c].diagonal(), np.inf))
            values, vectors = np.linalg.eigh(prior[c] * scale * scale[:, None])
            white = scale[:, None] * vectors[:, values > 1e-7] / np.sqrt(values[values > 1e-7])
            reliability, vectors = np.linalg.eigh(white.T @ (prior[c] - posterior[c]) @ white)
            least = _LEAST_RELIABILITY + 1 / np.sqrt(effective_size(weights[cell == c], counts_of(counts, cell == c)))
            axes, floored = white @ vectors, np.maximum(reliability, least)
            self.k[c] = crossed[c] @ (axes * np.maximum(reliability, 0.0) / floored**2) @ axes.T

    def _coefficients(self, cell: Array, multipliers: Array) -> Array:
        """Return each row's coefficients in k't of the grid's functions but the constant: (T, J − 1, rows)."""
        return self._place @ (self.k[cell].transpose(1, 2, 0) * multipliers)

    def _priors(
        self, likelihood: QuadratureLikelihood, theta: Array, group: int
    ) -> Iterator[tuple[LatentRegression, slice, Array, Array]]:
        """Set every row to one group. Give its regression, and a few rows at a time with their cells and priors."""
        study = likelihood.study.at(group)
        regression, cells = LatentRegression(likelihood.standardiser, likelihood.grid, study), self._cells(study)
        return ((regression, rows, cells[rows], regression.masses(theta, rows)) for rows in regression.pieces())

    def _direct_effects(self, likelihood: QuadratureLikelihood, theta: Array) -> Iterator[tuple[int, Array, Array]]:
        """Give each proxy in ``own``, with its (r,) direct effects on the scale of u, and their (r, D) slope in θ."""
        for k in self.own:
            model, place = likelihood.models[k], likelihood.places[k]
            loadings, shifts, _ = model.split(theta[place])
            size, slope = loadings @ loadings, np.zeros((len(model.z), len(theta)))
            effects = loadings @ shifts / size
            own = np.hstack([shifts.T - 2 * np.outer(effects, loadings), np.kron(loadings, np.eye(len(effects)))])
            slope[:, place.start : place.start + model.first] = own / size
            yield k, effects, slope

    def values(self, likelihood: QuadratureLikelihood, theta: Array) -> tuple[Array, Array]:
        study, count, direct = likelihood.study, self.k.shape[1], list(self._direct_effects(likelihood, theta))
        omega = np.empty((count + len(direct), study.n))
        for step, cell, multipliers in self._steps(likelihood, theta):
            change = likelihood.grid.functions[1:] @ (step.posterior - step.prior)
            correction = (self._coefficients(cell, multipliers) * change).sum(axis=1)
            omega[:count, step.rows] = _expect(self.targets, cell, step.posterior) + correction
        shifts = _shifts(likelihood, study) if direct else []
        for t, (k, effects, _) in enumerate(direct, count):
            omega[t] = omega[0] + effects @ shifts[k]
        means = np.empty((len(study.grouping), *omega.shape))
        for g, own in enumerate(means):
            for _, rows, cell, prior in self._priors(likelihood, theta, g):
                own[:count, rows] = _expect(self.targets, cell, prior)
            columns = _shifts(likelihood, study.at(g))
            for t, (k, effects, _) in enumerate(direct, count):
                own[t] = own[0] + effects @ columns[k]
        return means, omega

    def _at_nodes(self, target: int, cell: Array) -> Array:
        """Return each row's own target, (G, rows), or the (G, 1) of all."""
        return self.targets[:, target].T if len(self.targets) == 1 else self.targets[:, target].T.take(cell, axis=1)

    def slope(self, likelihood: QuadratureLikelihood, theta: Array, sums: Loadings) -> Array:
        """The derivative of a prior or a posterior mean is the covariance with the complete-data score."""
        study, count, direct = likelihood.study, self.k.shape[1], list(self._direct_effects(likelihood, theta))
        group, basis = study.grouping.index, likelihood.grid.functions[1:]
        shifts = _shifts(likelihood, study) if direct else []
        slope = np.zeros((len(study.grouping), count + len(direct), len(sums.omega), len(theta)))
        for step, cell, multipliers in self._steps(likelihood, theta):
            rows = step.rows
            for t, coefficients in enumerate(self._coefficients(cell, multipliers)):
                tilt = basis.T @ coefficients
                masses = _centred(self._at_nodes(t, cell) + tilt, step.posterior)
                gradient = step.summed_scores(masses, masses - _centred(tilt, step.prior))
                add_by_group(slope[:, t], group[rows], sums.omega[:, rows], gradient)
            for t, (k, _, of_effects) in enumerate(direct, count):
                summed = np.zeros((len(slope), len(sums.omega), len(of_effects)))
                add_by_group(summed, group[rows], sums.omega[:, rows], shifts[k][:, rows])
                slope[:, t] += summed @ of_effects
        for g, weights in mean_weights(study, sums):
            for regression, rows, cell, prior in self._priors(likelihood, theta, g):
                for t, own in enumerate(slope[g, :count, :, : regression.size]):
                    own += weights[:, rows] @ regression.scores(_centred(self._at_nodes(t, cell), prior), rows).T
            columns = _shifts(likelihood, study.at(g))
            for t, (k, _, of_effects) in enumerate(direct, count):
                slope[g, t] += weights @ columns[k].T @ of_effects
        slope[:, count:] += slope[:, :1]
        return slope
