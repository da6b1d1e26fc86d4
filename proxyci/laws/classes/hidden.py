"""The latent class law: its fit, its refits, and what it says of itself."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.core.law import HiddenLaw, Prediction, Response
from proxyci.exceptions import Note, ProxyCIError
from proxyci.laws.classes import LatentFit, Likelihood, fit_law
from proxyci.laws.classes.draws import Draws, prepare_draws
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.classes.prediction import Bridged
from proxyci.laws.classes.strength import measure_strength, shape_notes, strength_notes
from proxyci.laws.classes.working import Working, identified, refit, working_law
from proxyci.nuisance.missingness import MIN_PROBABILITY
from proxyci.nuisance.weighting import fit_response
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample


@dataclass(frozen=True, eq=False)
class ClassLaw(HiddenLaw[ClassStudy]):
    """``fit`` is the joint fit, and ``warnings`` are those about the proxies, or None where it was already reviewed."""

    sample: Sample[ClassStudy]
    plan: LawOptions
    working: Working
    likelihood: Likelihood
    fit: LatentFit
    warnings: tuple[Note, ...] | None = None
    draws: Draws | None = None

    def predict(self, sample: Sample[ClassStudy], importance: Array | None = None) -> Prediction:
        return Bridged(self.working, self.plan, (self.sample, self.likelihood), sample, importance)

    def for_draws(self) -> ClassLaw:
        return replace(self, draws=prepare_draws(self.sample, self.working, self.likelihood))

    def refit(self, sample: Sample[ClassStudy], *, fold: bool) -> ClassLaw:
        near = None if fold or self.draws is None else self.draws.refit(sample, self.plan)
        # A pseudo-observation keeps a level that a fold's training rows lack from being impossible.
        working, likelihood = near or refit(sample, self.plan, self.working, penalty=float(fold), drawn=not fold)
        if not (fold or working.fit.converged):
            raise ProxyCIError("The latent class fit did not converge.")
        return ClassLaw(sample, self.plan, working, likelihood, working.fit)

    @property
    def stackable(self) -> bool:
        return self.plan.settings.procedure == "joint"

    @property
    def needs_sandwich(self) -> bool:
        return self.stackable and bool(self.working.extrapolated)

    def response(self, sample: Sample[ClassStudy]) -> Response | None:
        if (omega := sample.given.get("omega")) is None:
            return None
        pairs = zip(sample.study.proxies, self.working.law.codings, strict=True)
        results = [line for proxy, coding in pairs for line in zip(coding.read(proxy), coding.widths, strict=True)]
        return fit_response(sample, ~np.isnan(omega), results)

    def notes(self) -> list[Note]:
        return [*(() if self.warnings is None else (*self.working.fit.notes, *self.warnings)), *self.working.notes]

    def facts(self) -> list[tuple[str, str]]:
        passed = self.working.extrapolated.get(None)
        facts = [("Extrapolated", f"{passed:,} rows")] if passed else []
        return facts + ([("Proxy laws", "projected score")] if self.working.projected else [])

    def remarks(self) -> list[str]:
        remarks = []
        if passed := self.working.extrapolated:
            parts = ", ".join(f"{name}: {rows:,}" for name, rows in passed.items() if name is not None)
            remarks.append(
                f"{passed[None]:,} rows had no chance, or one under {MIN_PROBABILITY:g}, of a proxy that they lack "
                f"({parts}). What it would have shown for them is extrapolated from the fitted law, so an error in one "
                "proxy's model may reach the estimate."
            )
        if self.working.projected:
            remarks.append(
                "The estimate uses proxy laws from the projected score, which a wrong outcome model cannot bias. The "
                "class shares, accuracies and laws shown are from the joint maximum likelihood fit."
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
    fresh = fit is None
    if fit is None:
        fit, likelihood = fit_law(sample.study, sample.weights, plan.rule, plan.settings, plan.seed, sample.counts)
    else:
        likelihood = fit.law.bind_all(sample.study, sample.weights)
    working = working_law(sample, plan, fit, likelihood)
    warnings = _proxy_warnings(sample, likelihood, working.law.theta) if fresh else None
    return ClassLaw(sample, plan, identified(sample, plan, working, likelihood), likelihood, fit, warnings)
