"""The ways to fit the law on bins that are already chosen: jointly, in two steps, or by eigendecomposition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.labels import Labeller, Rule
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.search import Search, climb, search
from proxyci.laws.classes.starts import spectral_weights
from proxyci.laws.classes.supervised import supervised_search
from proxyci.numerics.optimise import Optimum
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy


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
        lead = self.lead
        if lead is not None and cells is not likelihood:
            lead = np.array([np.bincount(np.asarray(place), row * likelihood.weights) for row in lead]) / cells.weights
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
        if self.likelihood.allowed is not None or any(family.context for family in self.likelihood.families):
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


def _joint(task: Task) -> tuple[Search, Optimum]:
    return task.solve(task.likelihood)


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
    "joint": _joint,
    "two-step": _two_step,
    "eigen": _eigen,
}
