"""The latent class law: its fit, its refits to folds and bootstrap draws, and what it says of itself."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.core.law import HiddenLaw, Prediction, Response
from proxyci.exceptions import Note, ProxyCIError
from proxyci.laws.classes import LatentFit, Likelihood, fit_law, refit_law
from proxyci.laws.classes.bins import RARE
from proxyci.laws.classes.families.tabular import LIFTED
from proxyci.laws.classes.labels import Labeller
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.classes.orthogonal.projected import Projection
from proxyci.laws.classes.prediction import Bridged
from proxyci.laws.classes.strength import measure_strength, shape_notes, strength_notes
from proxyci.laws.classes.working import Working
from proxyci.nuisance.missingness import MIN_PROBABILITY, fit_missingness
from proxyci.nuisance.weighting import fit_response
from proxyci.numerics.arrays import Array
from proxyci.numerics.arrow import dense
from proxyci.numerics.optimise import WarmStart
from proxyci.study import ClassStudy, EquationStudy, Sample

_STILL = 1.0
"""The standard errors, over all parameters, that a draw may move before B follows. B enters only times the misfit.

It sets the work of the solver, and no equation. The bootstrap's speed needs it: following every step doubles the time
on the paper's first design. A fixed schedule will not do, as it leaves a far draw off by 0.1 standard errors.
"""


@dataclass(frozen=True, eq=False)
class ClassLaw(Working, HiddenLaw[ClassStudy]):
    """``warnings`` are those about the proxies, or None where the fit was already reviewed."""

    warnings: tuple[Note, ...] | None = None
    draws: Draws | None = None

    def predict(self, sample: Sample[ClassStudy], importance: Array | None = None) -> Prediction:
        return Bridged(self, sample, importance)

    def for_draws(self) -> ClassLaw:
        return replace(self, draws=prepare_draws(self))

    def refit(self, sample: Sample[ClassStudy], *, fold: bool) -> ClassLaw:
        if not fold and self.draws is not None and (near := self.draws.refit(self, sample)) is not None:
            return near
        # A pseudo-observation keeps a level that a fold's training rows lack from being impossible.
        fit, likelihood = refit_law(sample.study, sample.weights, self.plan.rule, self.fit, float(fold))
        if not (fold or fit.converged):
            raise ProxyCIError("The latent class fit did not converge.")
        again = self.in_rows(sample, likelihood, fit)
        return again.with_projection(None if fold else self.law.theta) if self.projected else again

    def in_rows(self, sample: Sample[ClassStudy], likelihood: Likelihood, fit: LatentFit) -> ClassLaw:
        """Take a joint fit to other rows, and fit the missingness model to them with the same splits."""
        missingness = self.missingness and self.missingness.refit(sample.study, likelihood.bare)
        with_verified = self.with_verified and self.with_verified.refit(sample.study, likelihood)
        return ClassLaw(sample, self.plan, likelihood, fit, fit.law, missingness, with_verified)

    @property
    def stackable(self) -> bool:
        return self.plan.settings.procedure == "joint"

    @property
    def needs_sandwich(self) -> bool:
        # A rare class has few rows to a bin, so its law's error is too large to be of the second order.
        sparse = self.fit.shares.min() < RARE and any(proxy.family.binned for proxy in self.sample.study.proxies)
        return self.stackable and bool(self.extrapolated or sparse)

    def response(self, sample: Sample[ClassStudy]) -> Response | None:
        if (omega := sample.given.get("omega")) is None:
            return None
        pairs = zip(sample.study.proxies, self.law.codings, strict=True)
        results = [line for proxy, coding in pairs for line in zip(coding.read(proxy), coding.widths, strict=True)]
        return fit_response(sample, ~np.isnan(omega), results)

    def notes(self) -> list[Note]:
        return [*(() if self.warnings is None else (*self.fit_notes, *self.warnings)), *self.own_notes]

    def facts(self) -> list[tuple[str, str]]:
        facts = [("Extrapolated", f"{self.extrapolated[None]:,} rows")] if self.extrapolated else []
        return facts + ([("Proxy laws", "projected score")] if self.projected else [])

    def remarks(self) -> list[str]:
        remarks = []
        if lacking := self.extrapolated:
            parts = ", ".join(f"{name}: {rows:,}" for name, rows in lacking.items() if name is not None)
            remarks.append(
                f"{lacking[None]:,} rows had no chance, or one under {MIN_PROBABILITY:g}, of a proxy that they lack "
                f"({parts}). What it would have shown for them is extrapolated from the fitted law, so an error in one "
                "proxy's model may reach the estimate."
            )
        if self.projected:
            model = "working" if isinstance(self.sample.study, EquationStudy) else "outcome"
            remarks.append(
                f"The estimate takes the proxies' errors from equations that a wrong {model} model cannot bias. The "
                "class shares and the proxies' accuracy that are shown are from the joint maximum likelihood fit."
            )
        return remarks


def _proxy_warnings(sample: Sample[ClassStudy], likelihood: Likelihood, theta: Array) -> tuple[Note, ...]:
    study = sample.study
    names = [proxy.name for proxy in study.proxies]
    notes = shape_notes(likelihood.bare, theta, sample.size, names)
    if len(likelihood.families) > 1:
        strength = measure_strength(likelihood, theta, sample.size, quick=True)
        names += [] if study.validation is None else [study.validation.outcome.name]
        notes = [*strength_notes(strength, names, len(theta)), *notes]
    return tuple(notes)


def class_law(sample: Sample[ClassStudy], plan: LawOptions, fit: LatentFit | None) -> ClassLaw:
    """Fit and review the law, or go on from a fit that has been reviewed."""
    study, fresh = sample.study, fit is None
    if fit is None:
        fit, likelihood = fit_law(study, sample.weights, plan.rule, plan.settings, plan.seed, sample.counts)
    else:
        likelihood = fit.law.bind_all(study, sample.weights)
    missingness = fit_missingness(study, likelihood.bare, sample.counts)
    with_verified = fit_missingness(study, likelihood, sample.counts) if likelihood.verified else None
    found = ClassLaw(sample, plan, likelihood, fit, fit.law, missingness, with_verified, fit_notes=fit.notes)
    found = found.with_projection()
    warnings = _proxy_warnings(sample, likelihood, found.law.theta) if fresh else None
    return replace(found.identified(), warnings=warnings)


@dataclass(frozen=True, eq=False)
class _Orthogonal:
    """A projection, and its B at ``theta``. ``logs`` marks the parameters whose B is in proportion to a probability."""

    projection: Projection
    logs: Array
    theta: Array
    coefficients: Array

    @classmethod
    def at(cls, projection: Projection, logs: Array, theta: Array) -> _Orthogonal:
        return cls(projection, logs, theta, projection.coefficients(theta))

    def nuisance_bias(self, theta: Array) -> Array:
        """Return the sum of B T at a point near its own."""
        rare = self.logs & (self.theta < LIFTED / 2)
        return self.projection.nuisance_bias(theta, self.coefficients) * np.exp((theta - self.theta) * rare)


@dataclass(frozen=True, eq=False)
class Draws:
    """What all bootstrap draws share. ``orthogonal`` is None if the working law is the joint fit."""

    warm_start: WarmStart
    orthogonal: _Orthogonal | None

    def refit(self, fitted: ClassLaw, sample: Sample[ClassStudy]) -> ClassLaw | None:
        """Solve a draw's equations, or return None if it needs a search of its own."""
        law, rows, orthogonal, moved = fitted.law, np.asarray(sample.rows), self.orthogonal, 0.0
        if sample.study.accuracy:  # other studies' counts are drawn too
            likelihood = law.bind_all(sample.study, sample.weights)
        else:
            likelihood = fitted.likelihood.take(rows, sample.weights, law.penalty)
        draw = fitted.in_rows(sample, likelihood, fitted.fit)
        if orthogonal is not None:
            projection = orthogonal.projection.of_draw(likelihood, rows, draw.missingness_of(likelihood))
            orthogonal = replace(orthogonal, projection=projection)

        def residual(theta: Array, step: float) -> Array:
            nonlocal orthogonal, moved
            if orthogonal is not None and (moved := moved + step) > _STILL:
                orthogonal, moved = _Orthogonal.at(orthogonal.projection, orthogonal.logs, theta), 0.0
            return likelihood.evaluate(theta)[1] - (0.0 if orthogonal is None else orthogonal.nuisance_bias(theta))

        if (theta := self.warm_start.root(residual)) is None:
            return None
        labeller = Labeller(sample.study, likelihood, fitted.plan.rule)
        if not likelihood.has_truth and labeller.crossed(theta).any():
            return None
        labeller.check_ties(theta)
        return replace(draw, law=replace(law, theta=theta), projected=fitted.projected)


def prepare_draws(working: Working) -> Draws | None:
    """Set up the draws, unless they are too unlike the fit: a site's few rows are, and a two-step fit has no root."""
    likelihood = working.likelihood
    if likelihood.places is not None or working.fit.procedure != "joint" or not working.fit.converged:
        return None
    theta, free, logs = working.law.theta, likelihood.free(working.law.theta), np.zeros(likelihood.width, dtype=bool)
    for family, block in zip(likelihood.families, likelihood.blocks, strict=True):
        logs[block] = family.reaches_zero
    # The slopes on the boundary are lost in rounding, and those just inside it are as good.
    inside = likelihood.off_boundary(theta)
    theta, logs = np.where(logs, inside, theta), logs & free
    theta[logs & (inside <= LIFTED)] = 3 * LIFTED
    if np.array_equal(working.law.theta, working.fit.law.theta):
        slopes, orthogonal = likelihood.information(inside), None
    else:
        projection = working.projection(inside)
        slopes, orthogonal = projection.observed_slopes(inside), _Orthogonal.at(projection, logs, inside)
    slopes = dense(slopes) + np.diag((likelihood.evaluate(inside)[1] * logs).ravel())
    units = np.exp(inside * logs)[free]
    warm_start = WarmStart(theta, free, logs[free], slopes[np.ix_(free.ravel(), free.ravel())] / units / units[:, None])
    return Draws(warm_start, orthogonal)
