"""A continuous outcome's law under each arm: its risks above a value, its quantiles and its density.

One pass without standard errors gives the whole survival curve, and with it an initial value of what is asked, and the
density there. The result is a one-step estimator from that value, with the user's folds, learners and covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proxyci.core.delta import Transformation
from proxyci.core.estimator import estimate_on
from proxyci.core.law import ContinuousLaw, Exceedance, Prediction, subgroup_index, subgroup_points
from proxyci.estimands.arm_means.equation import ArmOptions, inverse_propensity
from proxyci.estimands.arm_means.estimand import ArmEstimate, ArmMeans
from proxyci.exceptions import ProxyCIError
from proxyci.nuisance.outcome_regression import marginalised
from proxyci.numerics.arrays import Array, chunks, in_own_group, quantiles
from proxyci.study import HiddenStudy, Sample
from proxyci.study.counts import moments

_POINTS, _FEWEST_BEYOND = 32, 5
_VALUES, _FEWEST_CUTS = 4_000_000, 8
"""The curve is estimated at so many cuts at a time that they take this many values, but at no fewer than these."""


@dataclass(frozen=True, eq=False)
class Curve:
    """Each cell's probability of exceeding some values, in the law's own units. A cell is an arm in a subgroup.

    Attributes
    ----------
    cuts : (m,) array
    above : (arms, subgroups, m) array
        It falls, from one to zero.
    sizes : (arms, subgroups) array
        The observations on which each cell's rests.
    centre, scale : float
        What standardises an outcome without units.
    """

    cuts: Array
    above: Array
    sizes: Array
    centre: float
    scale: float

    def _interpolate(self, points: Array, *, inverse: bool) -> Array:
        from scipy.interpolate import PchipInterpolator

        lines, fine = self.above.reshape(-1, len(self.cuts)), np.linspace(0, len(self.cuts) - 1, 16 * len(self.cuts))
        values = np.interp(fine, np.arange(len(self.cuts)), self.cuts)
        smooth = PchipInterpolator(self.cuts, lines, axis=1)(values)
        points = np.broadcast_to(points, (*self.sizes.shape, np.shape(points)[-1]))
        pairs = zip(points.reshape(len(lines), -1), smooth, strict=True)
        found = [np.interp(own, 1 - line, values) if inverse else np.interp(own, values, line) for own, line in pairs]
        return np.reshape(found, points.shape)

    def quantiles(self, levels: Array) -> Array:
        """Return each cell's, (arms, subgroups, m)."""
        return self._interpolate(levels, inverse=True)

    def density(self, points: Array) -> Array:
        """Return each cell's at (m,) or (arms, subgroups, m) points, over a window that narrows as the rows grow."""
        width = 0.5 * np.diff(self.quantiles(np.array([0.25, 0.75]))) * self.sizes[..., None] ** -0.2
        low, high = (self._interpolate(points + side * width, inverse=False) for side in (-1, 1))
        return (low - high) / (2 * width)


def _monotone(values: Array) -> Array:
    """Make estimated probabilities fall within [0, 1], by the mean of their least majorant and greatest minorant."""
    values = values.clip(0, 1)
    return (np.minimum.accumulate(values, -1) + np.maximum.accumulate(values[..., ::-1], -1)[..., ::-1]) / 2


def _cuts(law: ContinuousLaw) -> Array:
    """Spread values over the outcome's range, both evenly and by its quantiles."""
    typical, counts = law.typical()
    margin = 0.3 * np.sqrt(moments(typical, counts)[1])
    low, high = typical.min() - margin, typical.max() + margin
    cuts = np.union1d(np.linspace(low, high, _POINTS), quantiles(typical, np.linspace(0.01, 0.99, _POINTS), counts))
    return cuts[np.diff(cuts, prepend=-np.inf) > 1e-6 * (high - low)]


def _cell_means(
    sample: Sample[HiddenStudy], prediction: Prediction, propensity: Array, options: ArmOptions, subgroup: Array
) -> Array:
    """Return each cell's AIPW means, (arms, subgroups, T), without the influence values that `solve` would hold."""
    arm, means = sample.treatment.arm, prediction.means
    weights = sample.weights if options.population is None else sample.weights * (arm == options.population)
    totals = np.bincount(subgroup, weights)
    sums = np.array([[np.bincount(subgroup, weights * line) for line in own] for own in means]).swapaxes(1, 2)
    if prediction.omega is not None:
        cell = arm.astype(np.intp) * len(totals) + subgroup
        inverse_weights = sample.weights * inverse_propensity(propensity, arm, options)
        for t, residuals in enumerate(prediction.omega - in_own_group(means, arm)):
            sums[..., t] += np.bincount(cell, inverse_weights * residuals, sums[..., t].size).reshape(sums.shape[:2])
    return sums / totals[:, None]


def fit_curve(law: ContinuousLaw, sample: Sample[HiddenStudy], options: ArmOptions, propensity: Array) -> Curve:
    """Estimate the curve, given the (arms, n) propensities."""
    study, cuts, subgroup, above = sample.study, _cuts(law), subgroup_index(sample.study), []
    cells = len(propensity), len(subgroup_points(study))
    for some in chunks(len(cuts), max(_VALUES // study.n, _FEWEST_CUTS)):
        prediction = law.about(Exceedance(np.broadcast_to(cuts[some], (*cells, len(cuts[some]))))).predict(sample)
        prediction = marginalised(prediction, sample, sample)
        above.append(_cell_means(sample, prediction, propensity, options, subgroup)[..., -len(cuts[some]) :])
    everyone = _cell_means(sample, prediction, propensity, ArmOptions(clip=options.clip), 0 * subgroup)[:, 0]
    counts = np.ones(study.n) if sample.counts is None else sample.counts
    counts = counts if prediction.case_weights is None else counts * (prediction.case_weights > 0)
    sizes = np.bincount(study.treatment.arm.astype(np.intp) * cells[1] + subgroup, counts, cells[0] * cells[1])
    return Curve(cuts, _monotone(np.dstack(above)), np.maximum(sizes.reshape(cells), 1.0), *law.standard(everyone))


@dataclass(frozen=True, eq=False)
class Tails:
    """Estimates from collapsed rows, the law that serves for their tails, and its curve."""

    sample: Sample[HiddenStudy]
    place: Array | slice
    options: ArmOptions
    law: ContinuousLaw
    curve: Curve

    def _estimate(self, cuts: Array, convert: Callable[[Array, float, float], Array], *, shares: bool) -> ArmEstimate:
        """``convert`` takes the cuts' (arms, subgroups, m) exceedances, and the outcome's centre and scale."""
        study, points = self.sample.study, subgroup_points(self.sample.study)
        back = np.linalg.inv(points).T

        def apply(beta: Array, marginal: Array) -> Array:
            above = (beta[:, -cuts.shape[2] :] @ points.T).swapaxes(1, 2)
            return convert(above, *self.law.standard(marginal)).swapaxes(1, 2) @ back

        law = self.law.about(Exceedance(cuts, Transformation(apply, not study.has_units, shares)))
        return estimate_on(self.sample, self.place, ArmMeans.of(self.sample, self.options), law, self.options)

    def exceeding(self, value: float) -> ArmEstimate:
        """Estimate the shares of the outcome up to a value and above it."""
        curve = self.curve
        cut = curve.centre + curve.scale * value
        if not curve.cuts[0] < cut < curve.cuts[-1]:
            low, high = (curve.cuts[[0, -1]] - curve.centre) / curve.scale
            raise ProxyCIError(
                f"above={value:g} lies outside the outcome's range, which is about {low:.3g} to {high:.3g}. It must be "
                "in the units of params, not of a sum score or of another proxy."
            )
        density = curve.density(np.array([cut]))

        def convert(above: Array, centre: float, scale: float) -> Array:
            risks = above - density * (centre + scale * value - cut)
            return np.dstack([1 - risks, risks])

        return self._estimate(np.full(density.shape, cut), convert, shares=True)

    def quantiles(self, levels: Array) -> ArmEstimate:
        """Estimate the quantiles at some levels."""
        curve = self.curve
        if (beyond := curve.sizes.min() * np.minimum(levels, 1 - levels)).min() < _FEWEST_BEYOND:
            raise ProxyCIError(
                f"The quantile {levels[beyond.argmin()]:g} is too far out: of the {curve.sizes.min():,.0f} rows "
                f"that bear one arm's, under {_FEWEST_BEYOND} would lie beyond it. Ask for one nearer the median."
            )
        cuts = curve.quantiles(levels)
        density = curve.density(cuts)

        def convert(above: Array, centre: float, scale: float) -> Array:
            return (cuts + (above - 1 + levels) / density - centre) / scale

        return self._estimate(cuts, convert, shares=False)
