"""A trait's law joined to a bridge, as the estimating equation asks for it."""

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
from proxyci.laws.observed import Regressed
from proxyci.laws.trait import (
    Gridded,
    Linear,
    Task,
    TraitFit,
    TraitLaw,
    TraitLikelihood,
    all_measured,
    fit_grid,
    fit_linear,
    fit_trait,
    refit_trait,
)
from proxyci.laws.trait.bridges import Bridge, Functions, LinearBridge, Slopes, TiltedBridge
from proxyci.laws.trait.invariance import Invariance, censored_anchor, eligible, whole_anchor
from proxyci.laws.trait.scale import mean_transformation, standard
from proxyci.laws.trait.standardiser import columns_of, leading_column
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample

_BLIND = 1.0
"""The information, in units of the outcome's variance, under which a reliability is less than a half."""


@dataclass(frozen=True, eq=False)
class TraitOutcome(ContinuousLaw):
    """``likelihood`` is that of the rows of ``sample``.

    Attributes
    ----------
    exceedance : Question or None
        None is the mean.
    each : bool
        Whether the proxies' own effects are reported one by one.
    fixed : Bridge or None
        The bridge of all rows, in a law that is fitted again to some.
    """

    sample: Sample[ClassStudy]
    plan: LawOptions
    invariance: Invariance
    task: Task
    fit: TraitFit
    likelihood: TraitLikelihood
    exceedance: Exceedance | None = None
    each: bool = False
    fixed: Bridge | None = None

    @cached_property
    def voters(self) -> list[int]:
        """The proxies whose own effects are among the series."""
        wanted = self.invariance.votes and self.exceedance is None
        return [k for k in eligible(cast("ClassStudy", self.task.study)) if wanted and k not in self.fit.unrelated]

    @cached_property
    def anchor_alone(self) -> bool:
        """Whether the anchor's own values are ω, so that the law has no part in the estimate."""
        return self.invariance.own and self.exceedance is None and whole_anchor(cast("ClassStudy", self.task.study))

    def _functions(self, gridded: Gridded) -> Functions:
        study, (offset, factor) = self.sample.study, self.fit.law.units
        cells = len(study.grouping), len(subgroup_points(study))
        count = 2 if not study.has_units else int(self.exceedance is None)
        table, index = gridded.grid.functions[1 : 1 + count], np.broadcast_to(np.arange(count), (*cells, count))
        if self.exceedance is None:
            return Functions(table, index)
        cuts, place = np.unique(self.exceedance.cuts, return_inverse=True)
        tails = gridded.grid.above((cuts - offset) / factor)
        return Functions(
            np.vstack([table, tails]), np.dstack([index, count + place.reshape(self.exceedance.cuts.shape)])
        )

    @cached_property
    def bridge(self) -> Bridge:
        """The bridge that serves the question."""
        study, theta, likelihood = self.sample.study, self.fit.law.theta, self.likelihood
        if self.fixed is not None:
            return self.fixed
        if isinstance(likelihood, Gridded):
            weights = self.plan.balancing_weights(self.sample) if self.plan.method.has_omega else None
            return TiltedBridge(likelihood, theta, self._functions(likelihood), weights, self.voters)
        blocks = [
            range(len(self.fit.law.standardiser.centre))[self.fit.law.standardiser.blocks[k]] for k in self.voters
        ]
        own = [[leading_column(study)]] if self.invariance.own else blocks
        return LinearBridge(
            cast("Linear", likelihood), theta, pooled=not self.invariance.own, squared=not study.has_units, own=own
        )

    @cached_property
    def transformation(self) -> Transformation | None:
        if self.exceedance is not None:
            return self.exceedance.transformation
        return mean_transformation(self.sample.study, len(self.voters), each=self.each)

    @property
    def units(self) -> tuple[float, float]:
        """What takes the bridge's series to those of the outcome."""
        return self.fit.law.units if self.exceedance is None else (0.0, 1.0)

    def predict(self, sample: Sample[ClassStudy], importance: Array | None = None) -> Prediction:
        if self.anchor_alone:
            old, new = (
                rows.study.measures[leading_column(rows.study)].imputed()[None] for rows in (self.sample, sample)
            )
            return Regressed(self.sample, sample, old, new)
        return _Bridged(self, sample)

    def refit(self, sample: Sample[ClassStudy], *, fold: bool) -> TraitOutcome:
        if self.anchor_alone:
            return replace(self, sample=sample)
        fit, likelihood = refit_trait(self.fit, sample.study, sample.weights, self.plan.settings.max_iter)
        return replace(self, sample=sample, fit=fit, likelihood=likelihood, fixed=self.bridge)

    def _on_grid(self, *, flexible: bool, strict: bool) -> TraitFit:
        """Return the law with every proxy in its own family."""
        if self.fit.law.grid is not None and self.fit.law.grid.flexible == flexible:
            return self.fit
        task = replace(self.task, expanded=self.task.roomy, strict=strict)
        return fit_grid(task, *fit_linear(task), flexible=flexible)[0]

    def shaped(self) -> TraitFit:
        """Return the law to show. A mean by the anchor does without the items' own laws, but their table does not."""
        study = self.sample.study
        return self.fit if all_measured(study) else self._on_grid(flexible=_needs_shape(study), strict=False)

    def for_tails(self) -> TraitOutcome:
        if (fit := self._on_grid(flexible=self.sample.study.flexible, strict=True)) is self.fit:
            return self
        return replace(self, fit=fit, likelihood=fit.law.bind(self.sample.study, self.sample.weights))

    def standard(self, marginal: Array) -> tuple[float, float]:
        return standard(self.sample.study, marginal)

    def about(self, exceedance: Exceedance) -> TraitOutcome:
        return replace(self, exceedance=exceedance)

    def typical(self) -> Array:
        mean, sd = self.likelihood.posterior(self.fit.law.theta, 0.5)[:2]
        return self.fit.law.units[0] + self.fit.law.units[1] * np.concatenate([mean - 1.5 * sd, mean, mean + 1.5 * sd])

    @property
    def needs_sandwich(self) -> bool:
        return True

    def notes(self) -> list[Note]:
        notes = [*self.fit.notes, *(() if self.anchor_alone else self.bridge.notes())]
        if self.exceedance is not None and isinstance(self.likelihood, Gridded):
            notes += _blind_notes(self.likelihood, self.fit.law, self.exceedance.cuts)
        return notes

    def unreached(self) -> dict[str, str]:
        elsewhere = "serves only res.latent, compare(), the checks, and tails and quantiles"
        reasons = {} if self.sample.study.censored else {"shape": f"the mean needs no shape, which {elsewhere}"}
        if self.invariance.own and self.fit.law.grid is None:
            keywords = ["bins", *["n_starts", "max_iter"] * self.anchor_alone]
            reasons |= dict.fromkeys(keywords, f"it rests on the anchor, and the other proxies' model {elsewhere}")
            reasons["families"] = f"only by how it reads the anchor, and otherwise {elsewhere}"
        if self.invariance.own:
            reasons["measurement"] = f"only by the covariates that it adds, and otherwise {elsewhere}"
        return reasons

    def facts(self) -> list[tuple[str, str]]:
        study = self.sample.study
        unshifted = self.voters or [k for k in eligible(study) if k not in self.task.freed]
        trusted = ("most of " if self.voters else "") + ", ".join(study.proxies[k].name for k in unshifted)
        return [("Trusted for the scale", trusted or "the checked rows")]


def _blind_notes(gridded: Gridded, law: TraitLaw, cuts: Array) -> list[Note]:
    """Warn of a tail that lies where the proxies hardly tell one value of the outcome from the next."""
    means, variances = law.moments(gridded.study)
    places = (cuts - law.units[0]) / law.units[1]
    least = np.interp(places, gridded.grid.nodes, gridded.precision(law.theta)).min() * (means.var() + variances.mean())
    text = (
        f"Where this tail lies, the proxies measure the outcome with an error of {least**-0.5:.1f} times its own SD. "
        "The estimate then follows the fitted shape more than the data, and its interval does not allow for that."
    )
    return [Note.warning(WeakProxyWarning, text)] if least < _BLIND and not law.standardiser.checked else []


class _Bridged(Prediction):
    def __init__(self, law: TraitOutcome, sample: Sample[ClassStudy]) -> None:
        self.law, self.theta = law, law.fit.law.theta
        self.likelihood = law.likelihood if sample is law.sample else law.fit.law.bind(sample.study, sample.weights)

    @cached_property
    def _values(self) -> list[Array]:
        offset, factor = self.law.units
        return [offset + factor * values for values in self.law.bridge.values(self.likelihood, self.theta)]

    @property
    def means(self) -> Array:
        return self._values[0]

    @property
    def omega(self) -> Array | None:
        return self._values[1] if self.law.plan.method.has_omega else None

    @property
    def targets(self) -> Array | None:
        return self.omega if self.likelihood is self.law.likelihood else _Bridged(self.law, self.law.sample).omega

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        omega, means = loadings.by_group(self.likelihood.study), loadings.means
        slopes = Slopes(np.zeros(omega.shape) if means is None else np.array([*map(means, range(len(omega)))]), omega)
        slope = self.law.bridge.slope(self.likelihood, self.theta, slopes)
        yield self.likelihood.block(self.theta), self.law.units[1] * slope


def _needs_shape(study: ClassStudy) -> bool:
    """Tell whether the mean's law is flexible: what lies beyond a limit of detection depends on the outcome's shape."""
    return study.censored and study.flexible


def _task(sample: Sample[ClassStudy], plan: LawOptions, strict: bool) -> Task:
    study, bridged = sample.study, plan.method.has_omega
    exact = all_measured(study) and all(column.observed.all() for column in columns_of(study))
    given = study, sample.weights, sample.counts, plan.settings, plan.seed
    return Task(*given, strict=strict, roomy=bridged, expanded=bridged and not exact)


def resumed(invariance: Invariance, sample: Sample[ClassStudy], plan: LawOptions, fit: TraitFit) -> TraitOutcome:
    """Take up a law that was fitted to these rows."""
    task = replace(_task(sample, plan, False), freed=np.flatnonzero(fit.law.standardiser.freed).tolist())
    return TraitOutcome(sample, plan, invariance, task, fit, fit.law.bind(sample.study, sample.weights))


def trait_law(
    sample: Sample[ClassStudy], plan: LawOptions, invariance: Invariance, *, strict: bool = True
) -> TraitOutcome:
    """Fit the law that the mean needs: as a rule a normal one, and for an uncensored anchor's own mean a linear one.

    Items say little of the shape beyond their thresholds, so a flexible one would only add noise to the SD of Y(0).
    """
    study = sample.study
    linear = invariance.own and not censored_anchor(study)
    task = invariance.task(study, _task(sample, plan, strict and not linear))
    fit, likelihood = fit_linear(task) if linear else fit_trait(task, flexible=_needs_shape(study))
    return TraitOutcome(sample, plan, invariance, task, fit, likelihood)
