"""A trait's law joined to a bridge, as the core asks for it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from proxyci.core.delta import Transformation
from proxyci.core.law import ContinuousLaw, Exceedance, Loadings, Prediction, subgroup_points
from proxyci.core.sandwich import Slope
from proxyci.exceptions import Note, WeakProxyWarning
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.trait import TraitFit
from proxyci.laws.trait.bridges import StackedBridge, TraitBridge
from proxyci.laws.trait.bridges.linear import FactorScoreBridge, IndicatorBridge
from proxyci.laws.trait.bridges.tilted import TiltedBridge
from proxyci.laws.trait.fit import Specification, all_measured, fit_linear, fit_quadrature, fit_trait, refit_trait
from proxyci.laws.trait.invariance import (
    ANCHOR,
    MOST,
    Invariance,
    candidates,
    censored_anchor,
    complete_anchor,
    mean_transformation,
    standard,
)
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.linear import LinearLikelihood
from proxyci.laws.trait.quadrature.grid import Grid
from proxyci.laws.trait.quadrature.likelihood import QuadratureLikelihood
from proxyci.laws.trait.standardiser import anchor_position, indicators_of
from proxyci.nuisance.outcome_regression import Regressed
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, Sample
from proxyci.study.counts import moments

_LEAST_INFORMATION = 1.0
"""The test information, times the trait's variance, under which a conditional reliability is less than a half."""


@dataclass(frozen=True, eq=False)
class TraitOutcome(ContinuousLaw):
    """``likelihood`` is that of the rows of ``sample``. In a refit to some rows, ``spec`` still has all.

    Attributes
    ----------
    exceedance : Exceedance or None
        None is the mean.
    each : bool
        Whether the proxies' own effects are reported one by one.
    fixed : TraitBridge or None
        The bridge of all rows, in a refit.
    """

    sample: Sample[ClassStudy]
    options: LawOptions
    invariance: Invariance
    spec: Specification
    fit: TraitFit
    likelihood: TraitLikelihood
    exceedance: Exceedance | None = None
    each: bool = False
    fixed: TraitBridge | None = None

    @cached_property
    def in_median(self) -> list[int]:
        """The proxies whose own effects are among the targets."""
        if self.invariance is not MOST or self.exceedance is not None:
            return []
        whole = self.spec.sample
        return [k for k in candidates(whole.study, whole.counts) if k not in self.fit.uncorrelated]

    @cached_property
    def anchor_alone(self) -> bool:
        """Whether the anchor's own values are ω, so that the law has no part in the estimate."""
        return self.invariance is ANCHOR and self.exceedance is None and complete_anchor(self.spec.sample.study)

    def _targets(self, grid: Grid) -> Array:
        """Return each cell's targets at the nodes, (groups, subgroups, T, G): any moments, and then any exceedances."""
        study, (offset, factor) = self.sample.study, self.fit.law.units
        powers = grid.functions[1:3] if not study.has_units else grid.functions[1 : 1 + (self.exceedance is None)]
        targets = np.broadcast_to(powers, (len(study.grouping), len(subgroup_points(study)), *powers.shape))
        if self.exceedance is None:
            return targets
        return np.concatenate([targets, grid.above((self.exceedance.cuts - offset) / factor)], axis=2)

    @cached_property
    def bridge(self) -> TraitBridge:
        """The bridge for these targets."""
        study, theta = self.sample.study, self.fit.law.theta
        if self.fixed is not None:
            return self.fixed
        if isinstance(likelihood := self.likelihood, QuadratureLikelihood):
            weights = self.options.balancing_weights(self.sample) if self.options.method.has_omega else None
            return TiltedBridge(likelihood, theta, self._targets(likelihood.grid), weights, self.in_median)
        linear = cast("LinearLikelihood", likelihood)
        if self.invariance is ANCHOR:
            return IndicatorBridge(linear, theta, [[anchor_position(study)]])
        pooled = FactorScoreBridge(linear, theta, squared=not study.has_units)
        blocks = [range(len(linear.values))[linear.standardiser.blocks[k]] for k in self.in_median]
        return StackedBridge([pooled, IndicatorBridge(linear, theta, blocks)]) if blocks else pooled

    @cached_property
    def transformation(self) -> Transformation | None:
        if self.exceedance is not None:
            return self.exceedance.transformation
        return mean_transformation(self.sample.study, len(self.in_median), each=self.each)

    def predict(self, sample: Sample[ClassStudy], importance: Array | None = None) -> Prediction:
        if self.anchor_alone:
            old, new = (rows.study.anchor_part.imputed()[None] for rows in (self.sample, sample))
            return Regressed(self.sample, sample, old, new)
        return _TraitPrediction(self, sample)

    def refit(self, sample: Sample[ClassStudy], *, fold: bool) -> TraitOutcome:
        if self.anchor_alone:
            return replace(self, sample=sample)
        fit, likelihood = refit_trait(self.fit, sample, self.options.settings.max_iter)
        return replace(self, sample=sample, fit=fit, likelihood=likelihood, fixed=self.bridge)

    def _by_quadrature(self, *, flexible: bool, refuse_misfit: bool) -> TraitFit:
        """Return the law in which every proxy has its own response model."""
        if self.fit.law.grid is not None and self.fit.law.grid.flexible == flexible:
            return self.fit
        spec = replace(self.spec, basis_expansion=self.spec.interactions, refuse_misfit=refuse_misfit)
        return fit_quadrature(spec, flexible=flexible)[0]

    def reported_fit(self) -> TraitFit:
        """Return the law to show. A mean by the anchor needs no item response models, but the items' table does."""
        if all_measured(study := self.sample.study):
            return self.fit
        return self._by_quadrature(flexible=_mean_needs_shape(study), refuse_misfit=False)

    def for_tails(self) -> TraitOutcome:
        if (fit := self._by_quadrature(flexible=self.sample.study.flexible, refuse_misfit=True)) is self.fit:
            return self
        return replace(self, fit=fit, likelihood=fit.law.bind(self.sample))

    def standard(self, marginal: Array) -> tuple[float, float]:
        return standard(self.sample.study, marginal)

    def about(self, exceedance: Exceedance) -> TraitOutcome:
        return replace(self, exceedance=exceedance)

    def typical(self) -> tuple[Array, Array | None]:
        (mean, sd, *_), (offset, factor) = self.likelihood.posterior(self.fit.law.theta, 0.5), self.fit.law.units
        values, counts = np.concatenate([mean - 1.5 * sd, mean, mean + 1.5 * sd]), self.sample.counts
        return offset + factor * values, None if counts is None else np.tile(counts, 3)

    @property
    def needs_sandwich(self) -> bool:
        return True

    def notes(self) -> list[Note]:
        return [*self.fit.notes, *(() if self.anchor_alone else self.bridge.notes()), *self._tail_notes()]

    def _tail_notes(self) -> list[Note]:
        """Warn of a tail that lies where the test information is low."""
        law, likelihood = self.fit.law, self.likelihood
        if self.exceedance is None or not isinstance(likelihood, QuadratureLikelihood) or law.standardiser.validated:
            return []
        (_, within), (between, _) = moments(likelihood.prior.moments(law.theta), self.sample.counts)
        cuts = (self.exceedance.cuts - law.units[0]) / law.units[1]
        information = likelihood.test_information(law.theta) * (between + within)
        least = np.interp(cuts, likelihood.grid.nodes, information).min()
        text = (
            f"Where this tail lies, the proxies measure the outcome with an error of {least**-0.5:.1f} times its own "
            "SD. The estimate then follows the fitted shape more than the data, and its interval does not allow for "
            "that."
        )
        return [Note.warning(WeakProxyWarning, text)] if least < _LEAST_INFORMATION else []

    def unreached(self) -> dict[str, str]:
        elsewhere = "serves only res.latent, compare(), the checks, and tails and quantiles"
        reasons = {} if self.sample.study.censored else {"shape": f"the mean needs no shape, which {elsewhere}"}
        if self.invariance is ANCHOR and self.fit.law.grid is None:
            keywords = ["bins", *["n_starts", "max_iter"] * self.anchor_alone]
            reasons |= dict.fromkeys(keywords, f"it rests on the anchor, and the other proxies' model {elsewhere}")
            reasons["families"] = f"only by how it reads the anchor, and otherwise {elsewhere}"
        if self.invariance is ANCHOR:
            reasons["measurement"] = f"only by the covariates that it adds, and otherwise {elsewhere}"
        return reasons

    def facts(self) -> list[tuple[str, str]]:
        study, noninvariant = self.sample.study, self.spec.noninvariant
        invariant = self.in_median or [k for k in candidates(study, self.sample.counts) if k not in noninvariant]
        names = "most of " * bool(self.in_median) + ", ".join(study.proxies[k].name for k in invariant)
        return [("Trusted for the scale", names or "the checked rows")]


class _TraitPrediction(Prediction):
    """``offset`` and ``factor`` take the bridge's targets to those of the outcome."""

    def __init__(self, law: TraitOutcome, sample: Sample[ClassStudy]) -> None:
        self.law, self.theta = law, law.fit.law.theta
        self.likelihood = law.likelihood if sample is law.sample else law.fit.law.bind(sample)
        self.offset, self.factor = law.fit.law.units if law.exceedance is None else (0.0, 1.0)

    @cached_property
    def _values(self) -> list[Array]:
        return [self.offset + self.factor * values for values in self.law.bridge.values(self.likelihood, self.theta)]

    @property
    def means(self) -> Array:
        return self._values[0]

    @property
    def omega(self) -> Array | None:
        return self._values[1] if self.law.options.method.has_omega else None

    @property
    def targets(self) -> Array | None:
        return (self if self.likelihood is self.law.likelihood else _TraitPrediction(self.law, self.law.sample)).omega

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        slope = self.law.bridge.slope(self.likelihood, self.theta, loadings)
        yield self.likelihood.block(self.theta), self.factor * slope


def _mean_needs_shape(study: ClassStudy) -> bool:
    """Tell whether the mean's law is flexible: what lies beyond a limit of detection depends on the outcome's shape."""
    return study.censored and study.flexible


def _specification(sample: Sample[ClassStudy], options: LawOptions) -> Specification:
    """A linear bridge on complete measurements is exact, and so needs no basis expansion."""
    study, bridged = sample.study, options.method.has_omega
    exact = all_measured(study) and all(column.observed.all() for column in indicators_of(study))
    return Specification(
        sample, options.settings, options.seed, interactions=bridged, basis_expansion=bridged and not exact
    )


def resumed(invariance: Invariance, sample: Sample[ClassStudy], options: LawOptions, fit: TraitFit) -> TraitOutcome:
    """Take up a law that was fitted to these rows."""
    noninvariant = np.flatnonzero(fit.law.standardiser.noninvariant).tolist()
    spec = replace(_specification(sample, options), noninvariant=noninvariant, refuse_misfit=False)
    return TraitOutcome(sample, options, invariance, spec, fit, fit.law.bind(sample))


def trait_law(
    sample: Sample[ClassStudy], options: LawOptions, invariance: Invariance, *, refuse_misfit: bool = True
) -> TraitOutcome:
    """Fit the law that the mean needs: as a rule a normal one, and for an uncensored anchor's own mean a linear one.

    Items say little of the shape beyond their thresholds, so a flexible one would only add noise to the trait's SD.
    """
    linear = invariance is ANCHOR and not censored_anchor(sample.study)
    spec = invariance.specify(replace(_specification(sample, options), refuse_misfit=refuse_misfit and not linear))
    fit, likelihood = fit_linear(spec) if linear else fit_trait(spec, flexible=_mean_needs_shape(sample.study))
    return TraitOutcome(sample, options, invariance, spec, fit, likelihood)
