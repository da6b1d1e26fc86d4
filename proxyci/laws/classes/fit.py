"""Fitting the full-data law: choose bins, search and label. It is fitted jointly, in two steps, or by eigenvectors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from proxyci.exceptions import AssumptionWarning, ConvergenceWarning, Note, ProxyCIError
from proxyci.laws.classes.bins import Bins
from proxyci.laws.classes.labels import Labeller, Rule
from proxyci.laws.classes.law import Law
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.pilot import run_pilot
from proxyci.laws.classes.random_effect.mixture import GREATEST, loading, parameter_of
from proxyci.laws.classes.search import (
    START_ROWS,
    Search,
    by_cell,
    climb,
    converted,
    default_starts,
    directions,
    draw_rows,
    rank_maxima,
    search,
    spectral_weights,
    start_at,
)
from proxyci.laws.classes.supervised import boundary_notes, supervised_search
from proxyci.numerics.arrays import PILOT_ROWS, Array, effective_size
from proxyci.numerics.optimise import Optimum
from proxyci.study import ClassStudy, whitener

_FEW_ROWS = 5
_NEAR_BOUND = 0.97
_MOST = 0.75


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


@dataclass(frozen=True)
class Task:
    """Rows to fit. ``lead``, (R, n), is a start that wins any tie."""

    study: ClassStudy
    likelihood: Likelihood
    rule: Rule
    n_starts: int
    rng: np.random.Generator
    lead: Array | None
    max_iter: int

    def solve(self, likelihood: Likelihood) -> tuple[Search, Optimum]:
        """Search and label, on merged rows."""
        cells, place = likelihood.merged()
        lead = None if self.lead is None else by_cell(self.lead, likelihood.weights, place)
        if cells.has_truth:
            found = supervised_search(cells, self.study.anchor, self.n_starts, self.rng, lead, self.max_iter)
            return found, found.optima[0]
        found = search(cells, self.study.anchor, self.n_starts, self.rng, lead=lead, max_iter=self.max_iter)
        chosen, optimum = Labeller(self.study, cells, self.rule).choose(found.optima)
        order = [chosen, *(i for i in range(len(found.optima)) if i != chosen)]
        optima = (optimum, *(found.optima[i] for i in order[1:]))
        return Search(optima, tuple(found.reached[i] for i in order), found.n_starts), optimum

    def without_covariates(self, procedure: str) -> Likelihood:
        """Return the likelihood, unless the proxies' laws vary by row, and so are confounded with the class shares."""
        if self.likelihood.has_truth or self.study.dependent or len(self.study.proxies) < 3:
            raise ProxyCIError(
                f"nuisance={procedure!r} needs three proxies, and has no use for validation=, accuracy= or "
                "dependence=. Leave nuisance= at its default."
            )
        if self.likelihood.supports or self.likelihood.contexts:
            raise ProxyCIError(
                f"nuisance={procedure!r} fits the proxies' laws without covariates, so it cannot serve measurement= "
                "or support_by=. Use nuisance='joint'."
            )
        return self.likelihood

    def outcome_model(self, proxy_parameters: Array) -> Optimum:
        """Maximise over the hidden outcome's model, with the proxies' laws held fixed."""
        q = len(self.likelihood.x)
        theta = np.hstack([np.zeros((len(proxy_parameters), q)), proxy_parameters])
        return climb(self.likelihood, theta, max_iter=self.max_iter, movable=np.arange(theta.shape[1]) < q)


def _two_step(task: Task) -> tuple[Search, Optimum]:
    """Fit the mixture without covariates, then the hidden outcome's model."""
    likelihood = task.without_covariates("two-step")
    found, first = task.solve(replace(likelihood, x=np.ones((1, likelihood.n))))
    second = task.outcome_model(first.theta[:, 1:])
    return found, replace(second, converged=first.converged and second.converged)


def _eigen(task: Task) -> tuple[Search, Optimum]:
    """Take the proxies' laws from the eigendecomposition, then fit the hidden outcome's model."""
    likelihood = task.without_covariates("eigen")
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


PROCEDURES: dict[str, Callable[[Task], tuple[Search, Optimum]]] = {
    "joint": lambda task: task.solve(task.likelihood),
    "two-step": _two_step,
    "eigen": _eigen,
}


def _usual_penalty(study: ClassStudy) -> float:
    """Give bins, and blocks that rest on verified rows, a pseudo-observation in each class: some cells are empty."""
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
    # A mixture of densities can run off to classes that the covariates alone decide.
    unpenalised = settings.penalty is None and not penalty and any(proxy.family.continuous for proxy in study.proxies)
    if unpenalised and _decided(likelihood, law.theta)[0].sum() > _MOST:
        return fit_law(study, weights, rule, replace(settings, penalty=1.0), seed, counts)
    if study.dependent:
        law = replace(_with_effect(study, law, likelihood), restrained=settings.penalty != 0)
        likelihood = law.bind_all(study, weights)
        found = _search_loadings(replace(task, likelihood=likelihood, n_starts=n_starts), law)
        optimum = Labeller(study, likelihood, rule).label(found.optima[0])
        law = replace(law, theta=optimum.theta)
    posterior, llf = likelihood.posterior(law.theta)
    sizes = posterior @ weights
    labeller = Labeller(study, likelihood, rule)
    labeller.check_ties(law.theta)
    notes = labeller.review(law.theta, sizes, counts) + _convergence_notes(study, likelihood, optimum)
    notes += boundary_notes(study, law, weights, sizes < _FEW_ROWS) or _sparse_notes(study, sizes)
    notes += _bound_notes(study, law) + list(pilot.notes if pilot else ())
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


def _with_effect(study: ClassStudy, law: Law, likelihood: Likelihood) -> Law:
    """Add loadings of about zero to a law. A proxy's direction is that in which it agrees with the rest."""
    members = [k for k, proxy in enumerate(study.proxies) if proxy.random_effect]
    signs = np.zeros(len(study.proxies), dtype=int)
    signs[members] = directions(likelihood, members)
    theta = np.pad(law.theta, ((0, 0), (0, 1)), constant_values=parameter_of(1e-3))
    return replace(law, theta=theta, signs=tuple(signs.tolist()), equal=study.equal_loadings)


def _loading_starts(likelihood: Likelihood, theta: Array, equal: bool) -> list[Array]:
    """A shared error looks like accuracy, so a start with larger loadings has blunter proxies."""
    posterior = likelihood.posterior(theta)[0]
    shares, ends = posterior @ likelihood.weights / likelihood.weights.sum(), np.linspace(0.3, 1.2, len(theta))
    starts = []
    for mixing, b in [(0.1, 0 * ends + 0.5), (0.3, 0 * ends + 1), (0.2, ends), (0.2, ends[::-1])][: 2 if equal else 4]:
        start = start_at(likelihood, (1 - mixing) * posterior + mixing * shares[:, None])
        start[:, -1] = parameter_of(b)
        starts.append(likelihood.off_boundary(start))
    return starts


def _search_loadings(task: Task, law: Law) -> Search:
    """Climb from up to four starts: on a subsample if the rows are many, and then from the best on all."""
    cells, max_iter = task.likelihood.merged()[0], task.max_iter
    small = draw_rows(cells, 2 * START_ROWS, task.rng)[0]
    starts = _loading_starts(small, converted(law.theta, cells, small), law.equal)[: task.n_starts]
    coarse = sorted((climb(small, start, tol=1e-3, max_iter=max_iter) for start in starts), key=lambda top: -top.value)
    modes = [next(i for i, other in enumerate(coarse) if other.value - top.value < 0.05) for top in coarse]
    rivals = [i for i in dict.fromkeys(modes) if coarse[i].value > coarse[0].value - 10]
    thetas = [cells.off_boundary(converted(coarse[i].theta, small, cells)) for i in rivals]
    optima = [climb(cells, theta, tol=1e-8, max_iter=max_iter) for theta in thetas]
    return rank_maxima(cells, optima, [modes.count(i) for i in rivals], len(starts))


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


def _decided(likelihood: Likelihood, theta: Array) -> tuple[Array, Array]:
    """Return the share of the rows in each class that the covariates alone put there, and its whole share."""
    some = likelihood.thinned(PILOT_ROWS)
    prior, mass = some.prior(theta), some.weights / some.weights.sum()
    return (prior > 1 - 1e-4) @ mass, prior @ mass


def _convergence_notes(study: ClassStudy, likelihood: Likelihood, optimum: Optimum) -> list[Note]:
    texts = [
        f"The variance of {study.proxies[k].name!r} collapsed to zero in one class, as happens with many equal "
        "values, so the fit is not a proper maximum. Use families='binned' for it."
        for k in likelihood.collapsed(optimum.theta)
    ]
    decided, shares = _decided(likelihood, optimum.theta)
    if len(shares) > 1 and (decided > _MOST * shares).all():
        texts.append(
            "The covariates alone decide the classes (separation), so the fit is not a proper maximum. This comes of "
            "many covariates for classes that the proxies hardly show. Use fewer covariates, or penalty=1."
        )
    if not optimum.converged and not texts:
        texts.append(
            f"The latent class fit did not converge in {optimum.iterations} iterations. Raise max_iter, or "
            "use fewer classes or a simpler model."
        )
    return [Note.warning(ConvergenceWarning, text) for text in texts]


def _sparse_notes(study: ClassStudy, sizes: Array) -> list[Note]:
    if sizes.min() >= _FEW_ROWS:
        return []
    text = (
        f"The class {study.scale.name} = {study.support.labels[sizes.argmin()]} holds only {sizes.min():.1f} rows, "
        f"too few to estimate its law. Use {'more data' if study.has_truth else 'fewer classes, or more data'}."
    )
    return [Note.warning(ConvergenceWarning, text)]


def _bound_notes(study: ClassStudy, law: Law) -> list[Note]:
    """Warn of a loading at its bound."""
    if not law.signs or (b := loading(law.theta[:, -1])).max() < _NEAR_BOUND * GREATEST:
        return []
    text = (
        f"The loading of the random effect ran to its bound in the class {study.scale.name} = "
        f"{study.support.labels[b.argmax()]}, where the proxies would then be near copies of each other. The fit is "
        "not to be trusted. Try equal_loadings=True, or check some rows (validation=)."
    )
    return [Note.warning(AssumptionWarning, text)]
