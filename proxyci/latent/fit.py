"""Fitting the full-data law: choose bins, search, label."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from proxyci.exceptions import ConvergenceWarning, Note, ProxyCIError
from proxyci.latent.bins import Bins
from proxyci.latent.labels import Labeller, Rule
from proxyci.latent.law import Law
from proxyci.latent.likelihood import Likelihood
from proxyci.latent.pilot import run_pilot
from proxyci.latent.search import Search, climb, default_starts, search
from proxyci.latent.starts import spectral_weights
from proxyci.numerics.arrays import effective_size
from proxyci.numerics.newton import Optimum
from proxyci.numerics.types import Array
from proxyci.study import Study, whitener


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


def fit_law(
    study: Study, weights: Array, rule: Rule, settings: Settings, seed: int, counts: Array | None = None
) -> tuple[LatentFit, Likelihood]:
    """Fit and label the law. Row i stands for ``counts[i]`` equal rows, whose weights it sums."""
    assert study.support is not None
    rng, n_classes = np.random.default_rng(seed), len(study.support.labels)
    size = effective_size(weights, counts)
    n_starts = settings.n_starts or default_starts(n_classes)
    binned = any(proxy.family == "binned" for proxy in study.proxies)
    penalty = float(binned) if settings.penalty is None else settings.penalty

    bins = Bins(study, weights, size, settings.bins, adaptive=settings.adaptive)
    binned = binned and settings.adaptive
    pilot = None
    if binned or any(proxy.measurement for proxy in study.proxies):
        pilot = run_pilot(bins, n_starts, rng, rebin=binned)
    lead = None if pilot is None else pilot.posterior
    law = Law(whitener(study.outcome), tuple(bins.codings), np.empty((n_classes, 0)), penalty)
    likelihood = law.bind(study, weights)

    # The pilot has already compared starts on every row. Repeating that on finer bins finds only noise.
    task = _Task(study, likelihood, rule, 1 if binned else n_starts, rng, lead, settings.max_iter)
    found, optimum = PROCEDURES[settings.procedure](task)
    if settings.penalty is None and not penalty and _separated(study, replace(law, theta=optimum.theta)):
        return fit_law(study, weights, rule, replace(settings, penalty=1.0), seed, counts)
    labeller = Labeller(study, likelihood, rule)
    labeller.check_ties(optimum.theta)
    posterior, llf = likelihood.posterior(optimum.theta)
    sizes = posterior @ weights
    notes = labeller.review(optimum.theta, sizes, counts) + _trouble(study, likelihood, optimum, sizes)
    notes += () if pilot is None else pilot.notes

    if any(proxy.family == "gaussian" for proxy in study.proxies):
        bins.balance("gaussian", posterior)
        recoded = [
            replace(family, coding=coding, codes=coding.codes(proxy)) if proxy.family == "gaussian" else family
            for family, coding, proxy in zip(likelihood.families, bins.codings, study.proxies, strict=True)
        ]
        likelihood = replace(likelihood, families=tuple(recoded))
    record = pilot.search if pilot is not None and found.n_starts == 1 else found
    fit = LatentFit(
        law=replace(law, codings=tuple(bins.codings), theta=optimum.theta),
        llf=llf,
        shares=sizes / sizes.sum(),
        n_parameters=int(likelihood.free(optimum.theta).sum()),
        converged=optimum.converged,
        iterations=optimum.iterations,
        procedure=settings.procedure,
        n_starts=record.n_starts,
        maxima=tuple((other.value, count) for other, count in zip(record.optima, record.reached, strict=True)),
        notes=tuple(notes),
    )
    return fit, likelihood


def refit_law(
    study: Study, weights: Array, rule: Rule, fit: LatentFit, penalty: float = 0.0
) -> tuple[LatentFit, Likelihood]:
    """Fit and label the law again for a fold or a bootstrap draw, from ``fit`` and with its bins."""
    law = replace(fit.law, penalty=max(penalty, fit.law.penalty))
    likelihood = law.bind(study, weights)
    if fit.procedure == "joint":
        start = climb(likelihood, likelihood.off_boundary(law.theta), tol=1e-6)
        optimum = Labeller(study, likelihood, rule).label(start)
    else:
        lead = likelihood.posterior(law.theta)[0]
        optimum = PROCEDURES[fit.procedure](_Task(study, likelihood, rule, 1, np.random.default_rng(0), lead, 500))[1]
    if rule.functional != "mean":
        Labeller(study, likelihood, rule).check_ties(optimum.theta)
    return replace(fit, law=replace(law, theta=optimum.theta), converged=optimum.converged), likelihood


@dataclass(frozen=True)
class _Task:
    study: Study
    likelihood: Likelihood
    rule: Rule
    n_starts: int
    rng: np.random.Generator
    lead: Array | None
    max_iter: int

    def solve(self, likelihood: Likelihood) -> tuple[Search, Optimum]:
        """Search and label, on merged rows."""
        cells, place = likelihood.merged()
        lead = self.lead
        if lead is not None and cells is not likelihood:
            lead = np.array([np.bincount(np.asarray(place), row * likelihood.weights) for row in lead]) / cells.weights
        found = search(cells, self.study.anchor, self.n_starts, self.rng, lead=lead, max_iter=self.max_iter)
        chosen, optimum = Labeller(self.study, cells, self.rule).choose(found.optima)
        order = [chosen, *(i for i in range(len(found.optima)) if i != chosen)]
        optima = (optimum, *(found.optima[i] for i in order[1:]))
        return Search(optima, tuple(found.reached[i] for i in order), found.n_starts), optimum

    def outcome_model(self, proxy_parameters: Array) -> Optimum:
        """Maximise over the hidden outcome's model, with the proxies' laws held fixed."""
        q = len(self.likelihood.x)
        theta = np.hstack([np.zeros((len(proxy_parameters), q)), proxy_parameters])
        return climb(self.likelihood, theta, max_iter=self.max_iter, movable=np.arange(theta.shape[1]) < q)


def _joint(task: _Task) -> tuple[Search, Optimum]:
    return task.solve(task.likelihood)


def _two_step(task: _Task) -> tuple[Search, Optimum]:
    """Fit the mixture without covariates, then the hidden outcome's model."""
    likelihood = task.likelihood
    # A law that depends on covariates is confounded with the class shares unless those do too.
    columns = [column for family in likelihood.families for column in family.context]
    if columns or likelihood.allowed is not None:
        raise ProxyCIError(
            "nuisance='two-step' fits the proxies' laws without covariates, so it cannot serve measurement= "
            "or support_by=. Use nuisance='joint'."
        )
    found, first = task.solve(replace(likelihood, x=np.ones((1, likelihood.n))))
    second = task.outcome_model(first.theta[:, 1:])
    return found, replace(second, converged=first.converged and second.converged)


def _eigen(task: _Task) -> tuple[Search, Optimum]:
    """Take the proxies' laws from the eigendecomposition, then fit the hidden outcome's model."""
    likelihood = task.likelihood
    if likelihood.allowed is not None or any(family.context for family in likelihood.families):
        raise ProxyCIError(
            "nuisance='eigen' decomposes one table for all rows, so it cannot serve measurement= or "
            "support_by=. Use nuisance='joint'."
        )
    weights = spectral_weights(likelihood)
    if weights is not None:
        pairs = zip(likelihood.families, weights, strict=True)
        laws = np.hstack([family.update(unbiased * likelihood.weights) for family, unbiased in pairs])
    if weights is None or not np.isfinite(laws).all():
        raise ProxyCIError(
            "The proxies' three-way table has no real eigendecomposition with this many classes. That needs two "
            "proxies with as many levels as classes, and enough rows. Use nuisance='joint'."
        )
    optimum = Labeller(task.study, likelihood, task.rule).label(task.outcome_model(laws))
    return Search((optimum,), (1,), 1), optimum


PROCEDURES: dict[str, Callable[[_Task], tuple[Search, Optimum]]] = {
    "joint": _joint,
    "two-step": _two_step,
    "eigen": _eigen,
}


def _separated(study: Study, law: Law) -> bool:
    """Tell whether a normal mixture has run off to classes that the covariates alone decide."""
    if not any(proxy.family == "gaussian" for proxy in study.proxies):
        return False
    certain = law.class_probabilities(study.take(slice(None, None, max(1, study.n // 5000)))).max(axis=0) > 1 - 1e-4
    return bool(certain.mean() > 0.75)


def _trouble(study: Study, likelihood: Likelihood, optimum: Optimum, sizes: Array) -> list[Note]:
    assert study.support is not None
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
    if sizes.min() < 5:
        texts.append(
            f"The class Y = {study.support.labels[sizes.argmin()]} holds only {sizes.min():.1f} rows, too few to "
            "estimate its law. Use fewer classes, or more data."
        )
    return [Note.warning(ConvergenceWarning, text) for text in texts]
