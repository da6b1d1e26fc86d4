"""Fitting a trait's law: a linear law of the columns' numbers first, and from there a grid if one is needed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.trait.law import TraitFit, TraitLaw
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.linear import Linear
from proxyci.laws.trait.misfit import residual_notes, sign_notes, unidentified_notes, unrelated_proxies, variance_notes
from proxyci.laws.trait.quadrature import fit_grid
from proxyci.laws.trait.standardiser import Standardiser, leading_column
from proxyci.laws.trait.start import MomentStarts
from proxyci.laws.trait.task import Task, all_measured, convergence_notes
from proxyci.numerics.optimise import Optimum
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy


def _search(look: MomentStarts, linear: Linear, task: Task) -> Optimum:
    """Climb from each start, and turn the best so that u rises with the leading column."""
    study, pattern, rng = task.study, look.pattern(), np.random.default_rng(task.seed)
    others = (rng.uniform(0.1, 0.9, len(pattern)) * np.sign(pattern) for _ in range(1, task.settings.n_starts or 1))
    optima = [linear.climb(look.start(linear, own), task.settings.max_iter) for own in (pattern, *others)]
    found = max(optima, key=lambda optimum: round(optimum.value, 5))
    named = linear.unpack(found.theta)
    if study.has_units or named.loadings[leading_column(study)] * study.anchor.sign >= 0:
        return found
    flipped = named.coefficients * np.append(-1, np.ones(len(pattern)))[:, None]
    return replace(found, theta=linear.pack(replace(named, coefficients=flipped, loadings=-named.loadings)))


def fit_linear(task: Task) -> tuple[TraitFit, Linear]:
    """Fit a normal trait, with every column taken as a linear measurement."""
    study, standardiser = task.study, Standardiser.fit(task.study, task.weights, task.freed)
    look = MomentStarts(standardiser, study, task.weights, task.counts)
    unrelated, notes = unrelated_proxies(look, strict=task.strict)
    if task.expanded and (expansion := look.expansion()) is not None:
        look = MomentStarts(
            standardiser := replace(standardiser, expansion=expansion), study, task.weights, task.counts
        )
    linear = Linear(replace(standardiser, reference=look.reference()), study, task.weights)
    found, units, reference = _search(look, linear, task), (0.0, 1.0), linear.standardiser.reference
    if study.has_units:
        named, centre, spread = (
            linear.unpack(found.theta),
            standardiser.centre[reference],
            standardiser.spread[reference],
        )
        units = float(centre + spread * named.coefficients[1 + reference, 0]), float(spread * named.loadings[reference])
    law, unsettled = TraitLaw(linear.standardiser, found.theta, units), convergence_notes(found)
    if unrelated and len(study.proxies) - len(unrelated) < 3 and study.validation is None:
        return TraitFit(law, found.converged, tuple(notes), unrelated, identified=False), linear
    notes += sign_notes(study, linear.loadings(found.theta))
    open_ended = unidentified_notes(linear, found.theta, strict=task.strict)
    faults = open_ended or variance_notes(linear, found.theta, task.counts, strict=task.strict)
    if all_measured(study):  # items and limits are not linear, and so can bend a measurement's variance here
        faults = faults or residual_notes(
            linear, found.theta, task.counts, range(len(study.proxies)), strict=task.strict
        )
        faults += unsettled
    return TraitFit(law, found.converged, (*notes, *faults), unrelated, not open_ended), linear


def fit_trait(task: Task, *, flexible: bool) -> tuple[TraitFit, TraitLikelihood]:
    """Fit the law. Measurements of a normal trait need no grid."""
    first, linear = fit_linear(task)
    if all_measured(task.study) and not flexible:
        return first, linear
    return fit_grid(task, first, linear, flexible=flexible)


def refit_trait(fit: TraitFit, study: ClassStudy, weights: Array, max_iter: int) -> tuple[TraitFit, TraitLikelihood]:
    """Fit a law again to a fold or a bootstrap draw, on the same scale."""
    likelihood = fit.law.bind(study, weights)
    found = likelihood.climb(fit.law.theta, max_iter, 1e-5)
    if convergence_notes(found) and fit.converged:
        raise ProxyCIError("The fit of the trait did not converge in a fold or a bootstrap draw. Simplify the model.")
    return replace(fit, law=replace(fit.law, theta=found.theta)), likelihood
