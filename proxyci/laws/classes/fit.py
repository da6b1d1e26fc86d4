"""Fitting the full-data law: choose bins, search, label."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.exceptions import ConvergenceWarning, Note
from proxyci.laws.classes.bins import Bins
from proxyci.laws.classes.boundary import boundary_notes
from proxyci.laws.classes.labels import Labeller, Rule
from proxyci.laws.classes.law import Law
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.pilot import run_pilot
from proxyci.laws.classes.procedures import PROCEDURES, Task
from proxyci.laws.classes.random_effect.loadings import bound_notes, search_loadings, with_effect
from proxyci.laws.classes.search import climb, default_starts
from proxyci.numerics.arrays import PILOT_ROWS, effective_size, subsample
from proxyci.numerics.optimise import Optimum
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, whitener

_FEW_ROWS = 5


@dataclass(frozen=True)
class Settings:
    """How to fit the law. None leaves the choice to the data.

    Without ``adaptive``, bins do not depend on the classes, so fits with more or fewer can be compared.
    """

    procedure: str = "joint"
    n_starts: int | None = None
    penalty: float | None = None
    bins: int | None = None
    max_iter: int = 500
    adaptive: bool = True


@dataclass(frozen=True)
class LatentFit:
    """A labelled law, and the record of the search for it.

    Attributes
    ----------
    llf : float
        The log-likelihood, without the penalty.
    shares : (R,) array
    maxima : tuple of (float, int)
        For each distinct maximum, the chosen one first, its objective and the starts led to it.
    """

    law: Law
    llf: float
    shares: Array
    n_parameters: int
    converged: bool
    iterations: int
    procedure: str
    n_starts: int
    maxima: tuple[tuple[float, int], ...]
    notes: tuple[Note, ...]


def _usual_penalty(study: ClassStudy) -> float:
    """Give bins, and blocks that rest on checked rows, a little of a row in each class: some cells are empty there."""
    if any(proxy.family.binned for proxy in study.proxies):
        return 1.0
    blocks = any(len(proxy.parts) > 1 for proxy in study.proxies)
    return 0.5 * (blocks and study.validation is not None and len(study.proxies) < 3)


def fit_law(
    study: ClassStudy, weights: Array, rule: Rule, settings: Settings, seed: int, counts: Array | None = None
) -> tuple[LatentFit, Likelihood]:
    """Fit and label the law. Row i stands for ``counts[i]`` equal rows, whose weights it sums."""
    rng, n_classes = np.random.default_rng(seed), len(study.support.labels)
    n_starts = settings.n_starts or default_starts(n_classes)
    binned = any(proxy.family.binned for proxy in study.proxies)
    # One or two proxies cannot find the classes without covariates, as the pilot must.
    adaptive, piloted = settings.adaptive and len(study.proxies) > 2, len(study.proxies) > 2 or not study.has_truth
    penalty, rebin = _usual_penalty(study) if settings.penalty is None else settings.penalty, binned and adaptive

    bins = Bins(study, weights, effective_size(weights, counts), settings.bins, adaptive=adaptive, counts=counts)
    piloted &= rebin or any(proxy.measurement for proxy in study.proxies)
    pilot = run_pilot(bins, n_starts, rng, rebin=rebin) if piloted else None
    law = Law(whitener(study.outcome), tuple(bins.codings), np.empty((n_classes, 0)), penalty)
    likelihood = law.bind_all(study, weights)

    # The pilot has already compared starts on every row. Repeating that on finer bins finds only noise.
    lead = None if pilot is None else pilot.posterior
    task = Task(study, likelihood, rule, 1 if rebin else n_starts, rng, lead, settings.max_iter)
    found, optimum = PROCEDURES[settings.procedure](task)
    law = replace(law, theta=optimum.theta)
    if settings.penalty is None and not penalty and _separated(study, law, weights):
        return fit_law(study, weights, rule, replace(settings, penalty=1.0), seed, counts)
    if study.dependent:
        law = replace(with_effect(study, law, likelihood), restrained=settings.penalty != 0)
        likelihood = law.bind_all(study, weights)
        task, found = (
            replace(task, likelihood=likelihood),
            search_loadings(likelihood, law, n_starts, rng, settings.max_iter),
        )
        optimum = Labeller(study, likelihood, rule).label(found.optima[0])
        law = replace(law, theta=optimum.theta)
    posterior, llf = likelihood.posterior(law.theta)
    sizes = posterior @ weights
    notes = (
        _review(task, law, optimum, sizes, counts)
        + bound_notes(study, law)
        + ([] if pilot is None else list(pilot.notes))
    )
    record = pilot.search if pilot is not None and found.n_starts == 1 else found
    likelihood = _bin_densities(bins, likelihood, posterior)
    fit = LatentFit(
        law=replace(law, codings=tuple(bins.codings)),
        llf=llf,
        shares=sizes / sizes.sum(),
        n_parameters=likelihood.n_parameters(law.theta),
        converged=optimum.converged,
        iterations=optimum.iterations,
        procedure=settings.procedure,
        n_starts=record.n_starts,
        maxima=tuple((other.value, count) for other, count in zip(record.optima, record.reached, strict=True)),
        notes=tuple(notes),
    )
    return fit, likelihood


def refit_law(
    study: ClassStudy, weights: Array, rule: Rule, fit: LatentFit, penalty: float = 0.0
) -> tuple[LatentFit, Likelihood]:
    """Fit and label the law again for a fold or a bootstrap draw, from ``fit`` and with its bins."""
    law = replace(fit.law, penalty=max(penalty, fit.law.penalty))
    likelihood = law.bind_all(study, weights)
    labeller = Labeller(study, likelihood, rule)
    if fit.procedure == "joint":
        optimum = labeller.label(climb(likelihood, likelihood.off_boundary(law.theta), tol=1e-6))
    else:
        lead = likelihood.posterior(law.theta)[0]
        optimum = PROCEDURES[fit.procedure](Task(study, likelihood, rule, 1, np.random.default_rng(0), lead, 500))[1]
    labeller.check_ties(optimum.theta)
    return replace(fit, law=replace(law, theta=optimum.theta), converged=optimum.converged), likelihood


def _bin_densities(bins: Bins, likelihood: Likelihood, posterior: Array) -> Likelihood:
    """Give the continuous proxies the bins that the bridges will use. Their laws do not depend on these."""
    if all(family.discrete for family in likelihood.families):
        return likelihood
    bins.balance(posterior, binned=False)
    recoded = [
        family if family.discrete else replace(family, coding=coding, codes=coding.codes(proxy))
        for family, coding, proxy in zip(likelihood.bare.families, bins.codings, bins.study.proxies, strict=True)
    ]
    return replace(likelihood, families=(*recoded, *likelihood.families[len(recoded) :]))


def _review(task: Task, law: Law, optimum: Optimum, sizes: Array, counts: Array | None) -> list[Note]:
    """Say how the classes were named, and warn of doubts about that and about the maximum."""
    labeller = Labeller(task.study, task.likelihood, task.rule)
    labeller.check_ties(optimum.theta)
    notes = labeller.review(optimum.theta, sizes, counts) + _trouble(task.study, task.likelihood, optimum)
    explained = boundary_notes(task.study, law, task.likelihood.weights, sizes < _FEW_ROWS)
    return notes + (explained or _scarcity(task.study, sizes))


def _separated(study: ClassStudy, law: Law, weights: Array) -> bool:
    """Tell whether a mixture of densities has run off to classes that the covariates alone decide."""
    if not any(proxy.family.continuous for proxy in study.proxies):
        return False
    rows, mass = subsample(weights, PILOT_ROWS)
    certain = law.class_probabilities(study.take(rows)).max(axis=0) > 1 - 1e-4
    return bool(np.average(certain, weights=mass) > 0.75)


def _trouble(study: ClassStudy, likelihood: Likelihood, optimum: Optimum) -> list[Note]:
    texts = [
        f"The variance of {study.proxies[k].name!r} collapsed to zero in one class, as happens with many equal "
        "values, so the fit is not a proper maximum. Use families='binned' for it."
        for k in likelihood.collapsed(optimum.theta)
    ]
    if not optimum.converged and not texts:
        texts.append(
            f"The latent class fit did not converge in {optimum.iterations} iterations. Raise max_iter, or "
            "use fewer classes or a simpler model."
        )
    return [Note.warning(ConvergenceWarning, text) for text in texts]


def _scarcity(study: ClassStudy, sizes: Array) -> list[Note]:
    if sizes.min() >= _FEW_ROWS:
        return []
    text = (
        f"The class Y = {study.support.labels[sizes.argmin()]} holds only {sizes.min():.1f} rows, too few to estimate "
        f"its law. Use {'more data' if study.has_truth else 'fewer classes, or more data'}."
    )
    return [Note.warning(ConvergenceWarning, text)]
