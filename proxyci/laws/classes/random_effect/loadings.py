"""The search for the loadings, from a fit without them, and the warning of one at its bound."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.exceptions import AssumptionWarning, Note
from proxyci.laws.classes.law import Law
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.random_effect.mixture import GREATEST, loading, parameter_of
from proxyci.laws.classes.search import START_ROWS, Search, carried, climb, draw_rows, rank_maxima, start_at
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_NEAR_BOUND = 0.97


def with_effect(study: ClassStudy, law: Law, likelihood: Likelihood) -> Law:
    """Add loadings of about zero to a law. A proxy's direction is that in which it agrees with the rest."""
    members = [k for k, proxy in enumerate(study.proxies) if proxy.random_effect]
    lines = []
    for family in (likelihood.families[k] for k in members):
        weights = likelihood.weights * family.observed
        centred = (family.codes - np.average(family.codes, weights=weights)) * np.sqrt(weights)
        lines.append(centred / (np.linalg.norm(centred) or 1.0))
    leading = np.linalg.eigh(np.array(lines) @ np.array(lines).T)[1][:, -1]
    signs = np.zeros(len(study.proxies), dtype=int)
    signs[members] = np.where(leading * leading[0] < 0, -1, 1)
    theta = np.pad(law.theta, ((0, 0), (0, 1)), constant_values=parameter_of(1e-3))
    return replace(law, theta=theta, signs=tuple(signs.tolist()), equal=study.equal_loadings)


def _starts(likelihood: Likelihood, theta: Array, equal: bool) -> list[Array]:
    """A shared error looks like accuracy, so a start with larger loadings has blunter proxies."""
    posterior = likelihood.posterior(theta)[0]
    shares, ends = posterior @ likelihood.weights / likelihood.weights.sum(), np.linspace(0.3, 1.2, len(theta))
    starts = []
    for mixing, b in [(0.1, 0 * ends + 0.5), (0.3, 0 * ends + 1), (0.2, ends), (0.2, ends[::-1])][: 2 if equal else 4]:
        start = start_at(likelihood, (1 - mixing) * posterior + mixing * shares[:, None])
        start[:, -1] = parameter_of(b)
        starts.append(likelihood.off_boundary(start))
    return starts


def search_loadings(likelihood: Likelihood, law: Law, n_starts: int, rng: np.random.Generator, max_iter: int) -> Search:
    """Climb from up to four starts: on a subsample if the rows are many, and then from the best on all."""
    cells = likelihood.merged()[0]
    small = draw_rows(cells, 2 * START_ROWS, rng)[0]
    starts = _starts(small, carried(law.theta, cells, small), law.equal)[:n_starts]
    rough = sorted((climb(small, start, tol=1e-3, max_iter=max_iter) for start in starts), key=lambda top: -top.value)
    modes = [next(i for i, other in enumerate(rough) if other.value - top.value < 0.05) for top in rough]
    rivals = [i for i in dict.fromkeys(modes) if rough[i].value > rough[0].value - 10]
    thetas = [cells.off_boundary(carried(rough[i].theta, small, cells)) for i in rivals]
    optima = [climb(cells, theta, tol=1e-8, max_iter=max_iter) for theta in thetas]
    optima, reached = rank_maxima(cells, optima, [modes.count(i) for i in rivals])
    return Search(tuple(optima), tuple(reached), len(starts))


def bound_notes(study: ClassStudy, law: Law) -> list[Note]:
    """Warn of a loading at its bound."""
    if not law.signs or (b := loading(law.theta[:, -1])).max() < _NEAR_BOUND * GREATEST:
        return []
    text = (
        f"The loading of the random effect ran to its bound in the class Y = {study.support.labels[b.argmax()]}, where "
        "the proxies would then be near copies of each other. The fit is not to be trusted. Try equal_loadings=True, "
        "or check some rows (validation=)."
    )
    return [Note.warning(AssumptionWarning, text)]
