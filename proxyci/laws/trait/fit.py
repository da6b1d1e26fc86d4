"""Fitting a trait's law: the linear factor model of the indicators' numbers first, and from there by quadrature."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr

from proxyci.exceptions import ConvergenceWarning, Note, ProxyCIError
from proxyci.laws.classes import Settings
from proxyci.laws.classes.bins import Bins
from proxyci.laws.classes.coding import Coding
from proxyci.laws.trait import TraitFit, TraitLaw
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.linear import FactorParameters, LinearLikelihood
from proxyci.laws.trait.misfit import (
    heywood_notes,
    sign_notes,
    uncorrelated_proxies,
    unidentified_notes,
    variance_notes,
)
from proxyci.laws.trait.quadrature.grid import KNOTS, Grid
from proxyci.laws.trait.quadrature.likelihood import QuadratureLikelihood
from proxyci.laws.trait.quadrature.measurements import NormalResponse
from proxyci.laws.trait.standardiser import Standardiser, anchor_position
from proxyci.laws.trait.start import MomentStarts, thinned
from proxyci.numerics.arrays import Array, quantiles
from proxyci.numerics.optimise import Optimum
from proxyci.study import ClassStudy, Sample
from proxyci.study.counts import moments

_PILOT_ROWS = 3000
_REACH = 5.5
"""How far the grid reaches beyond the rows' own means, in residual standard deviations."""
_VALIDATED_SPACING = 0.06
"""The widest spacing, in the trait's SD, that resolves a validated outcome."""
_SPLINE_ROWS, _SPLINE_SHARE = 1.0, 5e-4
"""The spline's ridge penalty: so many observations, and this share of all. It shrinks the shape toward the normal."""
_INTERACTION_ROWS = 10.0
"""The interactions' ridge penalty, in observations."""
_WIDEST, _POORLY_MEASURED, _PENALTY_STEPS = 1.15, 0.1, 5
"""Items cannot tell how far beyond their thresholds a row lies, so a flexible law may send those at the floor to the
grid's end. If this share lies there, the penalty is raised until the SD is within this factor of the normal law's."""


@dataclass(frozen=True, eq=False)
class Specification:
    """What is to be fitted.

    Attributes
    ----------
    noninvariant : collection of int
        The proxies on which the outcome model's columns have direct effects.
    refuse_misfit : bool
        Whether proxies that no trait describes are an error. If not, they are warned of.
    interactions : bool
        Whether a `LatentRegression` gets its penalised interactions, which a bridge needs.
    basis_expansion : bool
        Whether the covariates may get an `Expansion`.
    """

    sample: Sample[ClassStudy]
    settings: Settings = field(default_factory=Settings)
    seed: int = 0
    noninvariant: Collection[int] = ()
    refuse_misfit: bool = True
    interactions: bool = False
    basis_expansion: bool = False


def all_measured(study: ClassStudy) -> bool:
    """Tell whether every proxy is a measurement that is never censored, and so linear in the trait."""
    return all(proxy.family.continuous for proxy in study.proxies) and not study.censored


def fit_trait(spec: Specification, *, flexible: bool) -> tuple[TraitFit, TraitLikelihood]:
    """Fit the law. Measurements of a normal trait need no quadrature."""
    if all_measured(spec.sample.study) and not flexible:
        return fit_linear(spec)
    return fit_quadrature(spec, flexible=flexible)


def refit_trait(fit: TraitFit, sample: Sample[ClassStudy], max_iter: int) -> tuple[TraitFit, TraitLikelihood]:
    """Fit a law again to a fold or a bootstrap draw, on the same scale."""
    likelihood = fit.law.bind(sample)
    found = likelihood.maximise(fit.law.theta, max_iter, 1e-5)
    if _convergence_notes(found) and fit.converged:
        raise ProxyCIError("The fit of the trait did not converge in a fold or a bootstrap draw. Simplify the model.")
    return replace(fit, law=replace(fit.law, theta=found.theta)), likelihood


def _convergence_notes(found: Optimum) -> list[Note]:
    """Warn of a search that did not converge, and refuse one that diverged."""
    if not np.isfinite(found.value):
        raise ProxyCIError("The trait's likelihood is not finite. Look for extreme values in the proxies.")
    text = (
        f"The fit of the trait did not converge in {found.iterations} steps. A proxy may be too weak, or nearly a copy "
        "of another. Raise max_iter, or simplify the model."
    )
    return [] if found.converged else [Note.warning(ConvergenceWarning, text)]


def fit_linear(spec: Specification) -> tuple[TraitFit, LinearLikelihood]:
    """Fit the linear factor model, with every indicator taken as a measurement."""
    sample, study, refuse = spec.sample, spec.sample.study, spec.refuse_misfit
    starts = MomentStarts(Standardiser.fit(sample, spec.noninvariant), sample)
    uncorrelated, notes = uncorrelated_proxies(starts, refuse=refuse)
    if spec.basis_expansion and (expansion := starts.expansion()) is not None:
        starts = MomentStarts(replace(starts.standardiser, expansion=expansion), sample)
    linear = LinearLikelihood(replace(starts.standardiser, reference=starts.reference()), sample)
    found = _search(starts, linear, spec)
    theta, unconverged = found.theta, _convergence_notes(found)
    law = TraitLaw(linear.standardiser, theta, _units(linear, theta))
    if uncorrelated and len(study.proxies) - len(uncorrelated) < 3 and study.validation is None:
        return TraitFit(law, found.converged, tuple(notes), uncorrelated, identified=False), linear

    notes += sign_notes(study, linear.loadings(theta))
    unidentified = unidentified_notes(linear, theta, starts, refuse=refuse)
    misfit = unidentified or variance_notes(linear, theta, refuse=refuse)
    if all_measured(study):  # items and censored values are not linear, and so can cause a spurious Heywood case
        misfit = misfit or heywood_notes(linear, theta, range(len(study.proxies)), refuse=refuse)
        misfit += unconverged
    return TraitFit(law, found.converged, (*notes, *misfit), uncorrelated, not unidentified), linear


def _search(starts: MomentStarts, linear: LinearLikelihood, spec: Specification) -> Optimum:
    """Maximise from each start, and reflect the best so that u rises with the ``order_by`` column."""
    study, loadings, rng, settings = linear.study, starts.loadings, np.random.default_rng(spec.seed), spec.settings
    others = (rng.uniform(0.1, 0.9, len(loadings)) * np.sign(loadings) for _ in range(1, settings.n_starts or 1))
    optima = [linear.maximise(starts.start(linear, own), settings.max_iter) for own in (loadings, *others)]
    found = max(optima, key=lambda optimum: round(optimum.value, 5))
    named = linear.unpack(found.theta)
    if study.has_units or named.loadings[anchor_position(study)] * study.anchor.sign >= 0:
        return found
    reflected = named.coefficients * np.append(-1, np.ones(len(loadings)))[:, None]
    return replace(found, theta=linear.pack(replace(named, coefficients=reflected, loadings=-named.loadings)))


def _units(linear: LinearLikelihood, theta: Array) -> tuple[float, float]:
    """Return the intercept and the slope that take u to the reference indicator's units, if the outcome has those."""
    if not linear.study.has_units:
        return 0.0, 1.0
    named, k = linear.unpack(theta), linear.standardiser.reference
    centre, spread = linear.standardiser.centre[k], linear.standardiser.spread[k]
    return float(centre + spread * named.coefficients[1 + k, 0]), float(spread * named.loadings[k])


def fit_quadrature(
    spec: Specification, *, flexible: bool, codings: tuple[Coding | None, ...] | None = None
) -> tuple[TraitFit, QuadratureLikelihood]:
    """Fit the linear model, and go on from it to each proxy's own response model and any flexible shape.

    A normal law in a pilot sample places the grid. The further terms are then added, and all rows fitted.
    """
    sample, study, steps = spec.sample, spec.sample.study, spec.settings.max_iter
    first, linear = fit_linear(spec)
    standardiser = replace(linear.standardiser, codings=_codings(spec) if codings is None else codings)
    named, few = _admissible(linear, first.law.theta), thinned(sample, _PILOT_ROWS)
    measurements = [proxy for proxy in study.proxies if proxy.family.continuous]
    scores = linear.posterior(first.law.theta, 0.5)[0] if measurements or standardiser.validated else None

    def on(grid: Grid, rows: Sample[ClassStudy] = few) -> QuadratureLikelihood:
        return QuadratureLikelihood(standardiser, grid, rows)

    means = named.coefficients[0] @ linear.design
    marginal = np.add(moments(means, sample.counts), [0.0, named.variance])
    coarse = on(replace(Grid.cover(-6.0, 6.0, 0.5, KNOTS, 0.0, 1.0), floor=1e-3 * named.loadings**2 + 1e-8))
    grid = _place_grid(coarse, _start(coarse, linear, named, marginal), means, named.variance, scores, sample.counts)
    grid = replace(grid, floor=(named.loadings * grid.spacing / 1.5) ** 2 + 1e-8)
    theta = _start(pilot := on(grid), linear, named, marginal)
    if not all_measured(study):
        theta, p = pilot.maximise(theta, steps, 1e-2).theta, len(pilot.prior.x)
        variance = float(np.clip(-0.5 / min(theta[p], -1e-9), named.variance / 9, named.variance * 9))
        means = variance * theta[:p] @ linear.design[:p]
        grid = replace(_place_grid(pilot, theta, means, variance, scores, sample.counts), floor=grid.floor)

    if flexible or spec.interactions:
        grid = _with_penalised_terms(grid, spec, linear, named, flexible)
        theta = np.insert(theta, pilot.prior.size, np.zeros(on(grid).prior.size - pilot.prior.size))
        if flexible and not standardiser.validated and all(proxy.censored for proxy in measurements):
            grid, theta = _least_penalty(on, grid, theta, steps)
        elif few is not sample:
            theta = on(grid).maximise(theta, steps, 1e-2).theta

    likelihood = on(grid, sample)
    found = likelihood.maximise(theta, steps, 1e-6)
    law = replace(first.law, standardiser=standardiser, theta=found.theta, grid=grid)
    suspects = [] if all_measured(study) else _at_floor(likelihood, found.theta)
    misfit = heywood_notes(linear, first.law.theta, suspects, refuse=spec.refuse_misfit)
    notes = dict.fromkeys([*first.notes, *misfit, *_convergence_notes(found)])
    return replace(first, law=law, converged=found.converged, notes=tuple(notes)), likelihood


def _codings(spec: Specification) -> tuple[Coding | None, ...]:
    """Code the items, with the bins that `LatentClassModel` would give them."""
    sample, proxies = spec.sample, spec.sample.study.proxies
    if all(proxy.family.continuous for proxy in proxies):
        return ()
    bins = Bins(sample.study, sample.weights, sample.size, spec.settings.bins, adaptive=False, counts=sample.counts)
    return tuple(None if proxy.family.continuous else bins.first(k) for k, proxy in enumerate(proxies))


def _admissible(linear: LinearLikelihood, theta: Array) -> FactorParameters:
    """Move an improper solution, with a negative variance, to where the quadrature can start from it."""
    named = linear.unpack(theta)
    variance, total = max(named.variance, 0.05), np.maximum(named.covariance.diagonal(), 1e-6)
    limit = np.sqrt(total / variance)
    limit[linear.standardiser.reference] = np.inf
    return replace(named, variance=variance, loadings=named.loadings.clip(-limit, limit))


def _start(
    likelihood: QuadratureLikelihood, linear: LinearLikelihood, named: FactorParameters, marginal: Array
) -> Array:
    """Write a linear model as a normal law on the grid. ``marginal`` has u's mean and variance."""
    parts = [named.coefficients[0, linear.estimated[0]] / named.variance, [-0.5 / named.variance]]
    for model, block in zip(likelihood.models, likelihood.standardiser.blocks, strict=True):
        intercepts, shifts = linear.intercepts(named, block)
        parts.append(model.start(intercepts, named.loadings[block], shifts, named.errors[block, block], marginal))
    return np.concatenate(parts)


def _place_grid(
    pilot: QuadratureLikelihood, theta: Array, means: Array, variance: float, scores: Array | None, counts: Array | None
) -> Grid:
    """Cover normal laws with these means, and any factor scores, with a spacing that resolves the posteriors."""
    mean, between = moments(means, counts)
    sd, reach = float(np.sqrt(between + variance)), _REACH * np.sqrt(variance)
    low, high = max(means.min() - reach, mean - 12 * sd), min(means.max() + reach, mean + 12 * sd)
    knots = mean + sd * KNOTS
    spacing = min(1.2 / np.sqrt(1 / variance + pilot.test_information(theta).max()), 0.35 * np.sqrt(variance))
    if scores is not None:
        low, high = min(low, scores.min() - sd), max(high, scores.max() + sd)
        knots = 0.8 * quantiles(scores, ndtr(KNOTS), counts) + 0.2 * knots
    spacing = min(spacing, _VALIDATED_SPACING * sd) if pilot.standardiser.validated else spacing
    return Grid.cover(low, high, spacing, knots, float(mean), sd)


def _with_penalised_terms(
    grid: Grid, spec: Specification, linear: LinearLikelihood, named: FactorParameters, flexible: bool
) -> Grid:
    """Add the spline of a flexible shape, the interactions, and their ridge penalties."""
    study, weights, index = linear.study, linear.weights, None
    total = float(weights.sum())
    if spec.interactions:
        beta = named.coefficients[0, linear.estimated[0]] * (np.arange(linear.estimated[0].sum()) > 0)
        index = beta / max(np.sqrt(weights @ (beta @ linear.standardiser.covariates(study.at(0))) ** 2 / total), 0.05)
    observation = total / spec.sample.size
    return replace(
        grid,
        flexible=flexible,
        n_groups=len(study.grouping) if study.outcome.grouped else 1,
        index=index,
        penalty=_SPLINE_ROWS * observation + _SPLINE_SHARE * total,
        interaction_penalty=_INTERACTION_ROWS * observation,
    )


def _marginal_spread(likelihood: QuadratureLikelihood, theta: Array) -> tuple[float, float]:
    """Return the marginal SD of u, and the share of rows that lie where the standard error of measurement is more."""
    masses, nodes = likelihood.prior.marginal(theta, likelihood.weights), likelihood.grid.nodes
    variance = float((nodes - nodes @ masses) ** 2 @ masses)
    return variance**0.5, float(masses @ (likelihood.test_information(theta) * variance < 1))


def _least_penalty(
    on: Callable[[Grid], QuadratureLikelihood], grid: Grid, normal: Array, steps: int
) -> tuple[Grid, Array]:
    """Fit a flexible shape with the least penalty that keeps it from spreading beyond all thresholds and limits."""
    limit = _WIDEST * _marginal_spread(on(grid), normal)[0]
    for _ in range(_PENALTY_STEPS):
        theta = (likelihood := on(grid)).maximise(normal, steps, 1e-2).theta
        sd, poorly_measured = _marginal_spread(likelihood, theta)
        if sd <= limit or poorly_measured < _POORLY_MEASURED:
            return grid, theta
        grid = replace(grid, penalty=4 * grid.penalty)
    return grid, normal


def _at_floor(likelihood: QuadratureLikelihood, theta: Array) -> list[int]:
    """List the measurements whose error variance is on its lower bound, as a Heywood case's would be."""
    return [
        k
        for k, (model, own) in enumerate(likelihood.paired(theta)[: len(likelihood.study.proxies)])
        if isinstance(model, NormalResponse) and (model.root(own).diagonal() ** 2 < model.floor / 100).any()
    ]
