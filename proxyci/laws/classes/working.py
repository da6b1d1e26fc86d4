"""The law that the bridges work with: the latent class fit or its projection, and the missingness model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.exceptions import AssumptionWarning, ConvergenceWarning, LabelWarning, Note, ProxyCIError
from proxyci.laws.classes import LatentFit, Law, Likelihood, refit_law
from proxyci.laws.classes.labels import Labeller
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.classes.orthogonal.projected import Projection, project
from proxyci.laws.classes.orthogonal.rank import NO_ROWS, check_rank
from proxyci.nuisance.missingness import MissingnessModel, Patterns, fit_missingness
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample


@dataclass(frozen=True, eq=False)
class Working:
    """``law`` is that of ``fit``, unless it is ``projected``. ``missingness`` is None if there are no gaps.

    Attributes
    ----------
    extrapolated : dict
        For each part of a proxy, and under None for any, the rows that lack it and were very unlikely to have it.
    with_verified : MissingnessModel or None
        The model of the gaps and of verification together, if there are verified rows.
    """

    fit: LatentFit
    law: Law
    missingness: MissingnessModel | None
    projected: bool
    extrapolated: dict[str | None, int]
    notes: tuple[Note, ...] = ()
    with_verified: MissingnessModel | None = None

    def missingness_of(self, likelihood: Likelihood) -> MissingnessModel | None:
        """Return the model of a likelihood's gaps."""
        return self.missingness if likelihood.verified is None else self.with_verified

    def patterns(self, sample: Sample[ClassStudy], likelihood: Likelihood) -> Patterns | None:
        """Set up that model in a sample's rows."""
        missingness = self.missingness_of(likelihood)
        return None if missingness is None else missingness.bind(sample.study, likelihood)

    def projection(self, sample: Sample[ClassStudy], likelihood: Likelihood, theta: Array) -> Projection:
        """Set up the projected equations in a sample's rows."""
        return Projection(
            likelihood, theta, sample.study.grouping.index, self.patterns(sample, likelihood), sample.size
        )


def _projected(
    working: Working, sample: Sample[ClassStudy], plan: LawOptions, likelihood: Likelihood, known: Array | None = None
) -> Working:
    """Solve the projected equations. ``known`` is the root for rows much like these."""
    # A lone proxy's law is the stated one, which no outcome model can bias.
    if not plan.projects or len(likelihood.families) == 1:
        return working
    root = project(working.projection(sample, likelihood, working.fit.law.theta), known)
    if root.converged:
        fit, labeller = working.fit, Labeller(sample.study, likelihood, plan.rule)
        theta = labeller.ordered(root.theta)
        # Warnings about the labels are those of the law that is used.
        warnings = labeller.review(theta, fit.shares * sample.weights.sum(), sample.counts)[1:]
        notes = (*(note for note in fit.notes if note.category != LabelWarning.__name__), *warnings)
        return replace(working, fit=replace(fit, notes=notes), law=replace(fit.law, theta=theta), projected=True)
    text = (
        "The projected equations for the proxies' laws have no solution near the joint fit, so that fit was used, and "
        "an error in the outcome model can bias the estimate. This comes of weak proxies, few rows or a wrong "
        "model: see diagnostics()."
    )
    return replace(working, notes=(*working.notes, Note.warning(ConvergenceWarning, text)))


def working_law(sample: Sample[ClassStudy], plan: LawOptions, fit: LatentFit, likelihood: Likelihood) -> Working:
    """Go on from the latent class fit to all rows."""
    with_verified = fit_missingness(sample.study, likelihood, sample.counts) if likelihood.verified else None
    working = Working(
        fit, fit.law, fit_missingness(sample.study, likelihood.bare, sample.counts), False, {}, (), with_verified
    )
    return _projected(working, sample, plan, likelihood)


def identified(sample: Sample[ClassStudy], plan: LawOptions, working: Working, likelihood: Likelihood) -> Working:
    """Refuse a law that the data leave undetermined, and count the rows that it is extrapolated to."""
    study, fit, patterns = sample.study, working.fit, working.patterns(sample, likelihood)
    if plan.omega is not None:
        return working
    effective_rows, notes = check_rank(
        likelihood, working.law.theta, sample.study.grouping.index, patterns, sample.size, projected=plan.projects
    )
    if effective_rows < NO_ROWS:
        raise ProxyCIError(notes[0].text)
    likelihood = likelihood.bare
    if (patterns := working.patterns(sample, likelihood)) is None:
        return replace(working, notes=(*working.notes, *notes))
    if fit.procedure != "joint" and not patterns.model.completely_at_random:
        text = (
            f"nuisance={fit.procedure!r} is biased unless proxies are missing completely at random, and here the gaps "
            "depend on the arm, the covariates or other proxies. Leave nuisance= at its default."
        )
        notes.append(Note.warning(AssumptionWarning, text))
    marked, names = (
        patterns.without_positivity(likelihood.digits),
        [p.name for proxy in study.proxies for p in proxy.parts],
    )
    masks = zip([None, *names], [np.logical_or.reduce(marked), *marked], strict=True)
    counts = {name: sample.count(mask) for name, mask in masks if mask.any()}
    return replace(working, extrapolated=counts, notes=(*working.notes, *notes))


def with_missingness(working: Working, sample: Sample[ClassStudy], likelihood: Likelihood) -> Working:
    """Fit the missingness model again to other rows, with the same splits, and drop what was said of the old ones."""
    missingness = working.missingness and working.missingness.refit(sample.study, likelihood.bare)
    with_verified = working.with_verified and working.with_verified.refit(sample.study, likelihood)
    return replace(working, missingness=missingness, with_verified=with_verified, extrapolated={}, notes=())


def refit(
    sample: Sample[ClassStudy], plan: LawOptions, working: Working, penalty: float = 0.0, *, drawn: bool = False
) -> tuple[Working, Likelihood]:
    """Fit it all again to a fold or a bootstrap draw, with the same bins and the same missingness trees."""
    fit, likelihood = refit_law(sample.study, sample.weights, plan.rule, working.fit, penalty)
    again = replace(with_missingness(working, sample, likelihood), fit=fit, law=fit.law, projected=False)
    if working.projected:
        known = working.law.theta if drawn else None
        again = _projected(again, sample, plan, likelihood, known)
    return again, likelihood
