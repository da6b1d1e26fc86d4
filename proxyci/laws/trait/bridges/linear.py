"""Bridges for the linear factor model, in the notation of `laws.trait.linear`. They need no normality.

With missing values each ω is augmented: a prediction, plus a residual times an inverse probability weight. In place of
the probability is the share of an error in the latent regression that a row's residual can be expected to show.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from proxyci.core.law import Loadings
from proxyci.exceptions import Note, OverlapWarning
from proxyci.laws.trait.bridges import TraitBridge, add_by_group, mean_weights
from proxyci.laws.trait.linear import FactorParameters, LinearLikelihood
from proxyci.laws.trait.missing import MissingPatterns
from proxyci.laws.trait.standardiser import without_auxiliary
from proxyci.nuisance.weighting import MAX_WEIGHT, InverseProbability
from proxyci.numerics.arrays import Array, chunks

_MANY = 0.05
"""The share of rows at the greatest inverse probability weight that is warned of."""


def _score_weights(linear: LinearLikelihood, named: FactorParameters) -> Array:
    """Return each row's Σ⁻¹ λ, (K, n)."""
    weights = np.empty(linear.values.shape)
    for rows, precision, _ in linear.residuals(named):
        weights[:, rows] = precision.score_weights
    return weights


def _auxiliary_part(linear: LinearLikelihood) -> Array:
    """Return the part of d by which auxiliary variables shift the indicators, (q, n)."""
    return linear.design - linear.columns(without_auxiliary(linear.study))


class FactorScoreBridge(TraitBridge[LinearLikelihood]):
    """The targets are u and, if ``squared``, u². In a complete row, ω for u is Bartlett's factor score.

    With F = λ'Σ⁻¹λ of a complete row, the residual is e = λ'z / F. Its variance is λ'Σ⁻¹λ / F² of the row itself, and
    e² less that is the residual for u².
    """

    def __init__(self, linear: LinearLikelihood, theta: Array, *, squared: bool) -> None:
        self.count, self._weighting, self._square_factor = 1 + squared, None, 1.0
        if not linear.patterns.observed.all():
            named, study, weights = linear.unpack(theta), linear.study, linear.weights
            full = np.linalg.solve(named.covariance, named.loadings)
            share = named.loadings @ _score_weights(linear, named) / (named.loadings @ full)
            self._weighting = InverseProbability.fit(study, weights, share, counts=linear.counts)
            self._square_factor = 1 / np.average((share * self._weighting.of(study)) ** 2, weights=weights)

    def _weights(self, linear: LinearLikelihood) -> Array:
        return np.ones(linear.study.n) if self._weighting is None else self._weighting.of(linear.study)

    def values(self, likelihood: LinearLikelihood, theta: Array) -> tuple[Array, Array]:
        named, study, weights = likelihood.unpack(theta), likelihood.study, self._weights(likelihood)
        beta, full = named.coefficients[0], named.loadings @ np.linalg.solve(named.covariance, named.loadings)
        residual, variance = np.empty((2, study.n))
        for rows, precision, residuals in likelihood.residuals(named):
            a = precision.score_weights / full
            residual[rows], variance[rows] = (a * residuals).sum(axis=0), named.loadings @ a / full
        means = np.array([beta @ likelihood.columns(study.at(g)) for g in range(len(study.grouping))])
        omega = (fitted := beta @ likelihood.design) + weights * residual
        if self.count == 1:
            return means[:, None], omega[None]
        excess = self._square_factor * weights**2 * (residual**2 - variance)
        square = fitted * (2 * omega - fitted) + named.variance + excess
        return np.stack([means, means**2 + named.variance], axis=1), np.array([omega, square])

    def _gradients(self, linear: LinearLikelihood, named: FactorParameters) -> Iterator[tuple[slice, int, Array]]:
        """Give a few rows at a time, with a target and the (D, rows) gradient of its ω."""
        place, p, weights = linear.loading_place, linear.estimated[0].sum(), self._weights(linear)

        def information(a: Array) -> tuple[Array, Array]:
            """Return λ'Σ⁻¹λ and its gradient, given a = Σ⁻¹ λ."""
            gradient = -linear.differentiate(named, a, None, a)
            gradient[place] += 2 * a
            return named.loadings @ a, gradient

        full, of_full = information(np.linalg.solve(named.covariance, named.loadings[:, None]))
        for rows, precision, residuals in linear.residuals(named):
            a, z, d = precision.score_weights, precision.times(residuals), linear.design[:, rows]
            residual, weight = named.loadings @ z / full, weights[rows]
            of_residual = linear.differentiate(named, -a / full, d, z) - of_full / full * residual
            of_residual[place] += z / full
            of_omega = weight * of_residual
            of_omega[:p] += d[:p]
            yield rows, 0, of_omega
            if self.count > 1:
                own, of_own = information(a)
                of_excess = 2 * residual * of_residual - (of_own - 2 * of_full * own / full) / full**2
                of_square = 2 * (named.coefficients[0] @ d) * of_omega + self._square_factor * weight**2 * of_excess
                of_square[:p] += 2 * weight * residual * d[:p]
                of_square[place.stop] += 1.0
                yield rows, 1, of_square

    def slope(self, likelihood: LinearLikelihood, theta: Array, sums: Loadings) -> Array:
        named, study, p = likelihood.unpack(theta), likelihood.study, likelihood.estimated[0].sum()
        grouping = study.grouping
        slope = np.zeros((len(grouping), self.count, len(sums.omega), len(theta)))
        for rows, t, gradient in self._gradients(likelihood, named):
            add_by_group(slope[:, t], grouping.index[rows], sums.omega[:, rows], gradient)
        for g, weights in mean_weights(study, sums):
            own, x = slope[g], likelihood.standardiser.covariates(study.at(g))
            own[0, :, :p] += weights @ x.T
            if self.count > 1:
                own[1, :, :p] += 2 * weights @ (x * (theta[:p] @ x)).T
                own[1, :, likelihood.loading_place.stop] += weights.sum(axis=1)
        return slope


class IndicatorBridge(TraitBridge[LinearLikelihood]):
    """Each target is u as one list of indicators shows it, with all direct effects but those of auxiliary variables.

    An indicator's ω is its value less its intercept, over its loading. One that is sometimes missing is predicted from
    the complete indicators, and its residual is its regression on all that a row shows, less that prediction.

    Attributes
    ----------
    listed : integer array
        The indicators that are in some list.
    mix : (T, listed) array
        Their weights in each list, in proportion to their reliabilities.
    complete : (K,) boolean array
    """

    def __init__(self, linear: LinearLikelihood, theta: Array, lists: Sequence[Sequence[int]]) -> None:
        named, study, weights = linear.unpack(theta), linear.study, linear.weights
        self.listed, self.complete = np.unique(np.concatenate(lists)), np.asarray(linear.patterns.observed.all(axis=0))
        reliability = (named.loadings**2 / named.covariance.diagonal())[self.listed]
        self.mix = np.array([np.isin(self.listed, own) for own in lists]) * reliability
        self.mix /= self.mix.sum(axis=1, keepdims=True)
        self._weightings: dict[int, InverseProbability] = {}
        self._extrapolated: dict[str, float] = {}
        if len(incomplete := self.listed[~self.complete[self.listed]]):
            known, shown = list(linear.values[self.complete]), _score_weights(linear, named)
            predicted = named.covariance @ self._complete_precision(named) @ named.loadings
            for k in incomplete:
                share = (named.covariance[k] @ shown - predicted[k]) / (named.loadings[k] - predicted[k])
                self._weightings[k] = InverseProbability.fit(study, weights, share, known, linear.counts)
                capped = self._weightings[k].of(study, known) >= MAX_WEIGHT
                self._extrapolated[study.measures[k].name] = float(np.average(capped, weights=weights))

    def _complete_precision(self, named: FactorParameters) -> Array:
        """Return Σ⁻¹ of the complete indicators, with zeros for the others."""
        return MissingPatterns.of(self.complete[:, None]).inverses(named.covariance)[0]

    def _augmented(
        self, linear: LinearLikelihood, named: FactorParameters
    ) -> Iterator[tuple[slice, int, Array, Array, Array]]:
        """Give each incomplete indicator's augmented values in a few rows, in two parts that add up.

        A part is a weight times the regression on some columns. Its gradient is that of a'(M d + Σ z), and with the
        rows, the indicator and the values come a and z.
        """
        if not self._weightings:
            return
        known, complete = list(linear.values[self.complete]), self._complete_precision(named)
        weights = {k: model.of(linear.study, known) for k, model in self._weightings.items()}
        for rows, precision, residuals in linear.residuals(named):
            both = [(times, times(residuals)) for times in (precision.times, partial(np.matmul, complete))]
            for k, weight in weights.items():
                mean, unit = linear.values[k, rows] - residuals[k], np.eye(len(complete))[:, [k]]
                for share, (times, z) in zip((weight[rows], 1 - weight[rows]), both, strict=True):
                    a = share * (unit - times(named.covariance[:, [k]]))
                    yield rows, k, share * (mean + named.covariance[k] @ z), a, z

    def _means(self, named: FactorParameters) -> Array:
        """Return the coefficients of d in each listed indicator's m."""
        lines = named.means.copy()
        lines[:, 0] -= named.coefficients[1:, 0]
        return lines[self.listed] / named.loadings[self.listed, None]

    def _omega(self, linear: LinearLikelihood, named: FactorParameters) -> Array:
        """Return each listed indicator's ω."""
        values = linear.values[self.listed] * self.complete[self.listed, None]
        for rows, k, part, _, _ in self._augmented(linear, named):
            values[np.searchsorted(self.listed, k), rows] += part
        if linear.study.auxiliary is not None:
            values -= named.coefficients[1 + self.listed] @ _auxiliary_part(linear)
        return (values - named.coefficients[1 + self.listed, :1]) / named.loadings[self.listed, None]

    def values(self, likelihood: LinearLikelihood, theta: Array) -> tuple[Array, Array]:
        named, study = likelihood.unpack(theta), without_auxiliary(likelihood.study)
        lines = self.mix @ self._means(named)
        means = np.array([lines @ likelihood.columns(study.at(g)) for g in range(len(study.grouping))])
        return means, self.mix @ self._omega(likelihood, named)

    def slope(self, likelihood: LinearLikelihood, theta: Array, sums: Loadings) -> Array:
        named, study, listed = likelihood.unpack(theta), likelihood.study, self.listed
        grouping = study.grouping
        # The quotient rule needs the slopes of the numerators, the sums themselves, and the sums of the weights.
        slope = np.zeros((len(grouping), len(listed), len(sums.omega), len(theta)))
        totals = np.zeros((len(grouping), len(sums.omega), len(listed) + 1))
        omega = np.vstack([self._omega(likelihood, named), np.ones(study.n)])
        for rows in chunks(study.n, 4096):
            add_by_group(totals, grouping.index[rows], sums.omega[:, rows], omega[:, rows])
        for rows, k, _, a, z in self._augmented(likelihood, named):
            gradient = likelihood.differentiate(named, a, likelihood.design[:, rows], z)
            add_by_group(slope[:, np.searchsorted(listed, k)], grouping.index[rows], sums.omega[:, rows], gradient)
        units = np.eye(len(named.loadings))[listed, :, None]
        for g, weights in mean_weights(study, sums):
            summed = likelihood.columns(without_auxiliary(study).at(g)) @ weights.T
            totals[g] += np.vstack([self._means(named) @ summed, summed[0]]).T
            slope[g] += [likelihood.differentiate(named, unit, summed, 0 * unit).T for unit in units]
        intercepts = np.cumsum(likelihood.estimated.sum(axis=1))
        auxiliary = np.zeros((*totals.shape[:2], len(likelihood.design)))
        if study.auxiliary is not None:
            add_by_group(auxiliary, grouping.index, sums.omega, _auxiliary_part(likelihood))
        for j, k in enumerate(listed):
            slope[:, j, :, intercepts[k] : intercepts[k + 1]] -= auxiliary[..., likelihood.estimated[1 + k]]
            slope[:, j, :, intercepts[k]] -= totals[..., -1]
            slope[:, j, :, likelihood.loading_place.start + k] -= totals[..., j]
        return np.einsum("tj,gjdp->gtdp", self.mix / named.loadings[listed], slope, optimize=True)

    def notes(self) -> list[Note]:
        texts = [
            f"About {share:.0%} of the rows had almost no chance of {name!r}. For them the estimate assumes that its "
            "linear relation to the other proxies and the covariates, fitted to other kinds of row, still holds."
            for name, share in self._extrapolated.items()
            if share > _MANY
        ]
        return [Note.warning(OverlapWarning, text) for text in texts]
