"""What is reported of a fitted onset law: its covariance, the tests' accuracy, and the cohort's risk by time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import rel_entr

from proxyci.core import wald
from proxyci.core.delta import STEP, jacobian
from proxyci.core.sandwich import sandwich
from proxyci.core.variance import centred_covariance, design_effect
from proxyci.laws.onset.fit import climb
from proxyci.laws.onset.hidden import OnsetLaw
from proxyci.laws.onset.likelihood import Prior
from proxyci.numerics.arrays import PRECISE_ROWS, Array, subsample

_NEAR = 3.0
"""In standard errors, the distance from 0 or 1 within which an accuracy's interval is from the profile likelihood."""


def influence(law: OnsetLaw, slope: Array, direct: Array | None = None) -> tuple[Array, Array]:
    """Return the influence values of functions with an (m, P) slope in θ, and their covariance.

    ``direct`` is what each person adds to them by being averaged over.
    """
    sample = law.train
    values = np.zeros((len(slope), sample.study.n)) if direct is None else direct
    external = sandwich([(law.block(), slope)], sample.weights.sum(), values)
    values += 0.0 if law.attendance is None else law.attendance.term(sample, values)
    return values, centred_covariance(values, sample.study.survey, finite=True) + external @ external.T


def risks(law: OnsetLaw) -> tuple[Array, Array, Array]:
    """Return the risk by each time among those free at the baseline, with its influence values and covariance."""
    sample, x, first = law.train, law.likelihood.x, law.train.study.schedule.first

    def parts(theta: Array, x: Array) -> tuple[Array, Array]:
        free = Prior.of(law.fit.layout, theta, x).at_risk[first:]
        return free[0] - free[1:], free[0]

    def risk(theta: Array, x: Array, weights: Array) -> Array:
        events, free = parts(theta, x)
        return events @ weights / (free @ weights)

    (events, free), (rows, raised) = parts(law.theta, x), subsample(sample.weights, PRECISE_ROWS)
    values, slope = risk(law.theta, x, sample.weights), jacobian(lambda t: risk(t, x[:, rows], raised), law.theta, STEP)
    return values, *influence(law, slope, (events - values[:, None] * free) / np.average(free, weights=sample.weights))


def _profiled_size(law: OnsetLaw, rate: int, setting: Array, p: float, size: float) -> float:
    """Return the size of the binomial sample whose likelihood falls as the profile does, at the farther 95% limit."""
    likelihood = law.likelihood
    top, own = likelihood.evaluate(law.theta)[0], dict(likelihood.layout.free_rates)[rate]
    # Another study's counts of this rate stay in the objective, where its coefficients no longer meet the people.
    places, _, tested = likelihood.stated
    meets = own.start + np.flatnonzero(likelihood.columns[rate][:, setting].any(axis=1))
    other = sum(n for place, n in zip(places, tested, strict=True) if place in meets)
    for _ in range(3):
        limit = wald.wilson(p, size + other, 1.96)[int(p < 0.5)]
        exact, columns = list(likelihood.exact), list(likelihood.columns)
        exact[rate], columns[rate] = np.where(setting, limit, exact[rate]), columns[rate] * ~setting
        held = replace(likelihood, exact=tuple(exact), columns=tuple(columns))
        fall = top - climb(held, law.theta, 50, tol=1e-4).value
        size = float(np.clip(fall / (rel_entr(p, limit) + rel_entr(1 - p, 1 - limit)), size / 10, size * 10))
    people, study = law.train.size, law.train.study
    if study.survey.cluster is not None:
        scores = likelihood.posterior(law.theta).rate_score(rate) * setting
        people = min(people, study.nobs / design_effect(scores[None], study.survey))
    return size * min(people / law.train.weights.sum(), 1.0) + other


def accuracy(law: OnsetLaw, covariance: Array) -> Array:
    """Return a line for each test, state and group, or group −1 for all, whose accuracy is reported.

    It has those three, the accuracy, its standard error, and the size of a binomial sample that is as informative.
    """
    study, likelihood, free = law.train.study, law.likelihood, dict(law.fit.layout.free_rates)
    chances, group, lines = likelihood.chances(law.theta), study.grouping.index, []
    for test, proxy in enumerate(study.proxies):
        for g in range(len(study.grouping)) if proxy.differential else [-1]:
            setting = (group == g) | (g < 0)
            mass = law.train.weights * setting / (law.train.weights @ setting)
            for rate in (2 * test + 1, 2 * test):
                p, se, size = float((chances[rate] * mass).sum()), 0.0, np.inf
                if likelihood.columns[rate][:, setting].any():
                    slope = likelihood.columns[rate] @ (mass * chances[rate] * (1 - chances[rate]))
                    se = float(np.sqrt(max(slope @ covariance[free[rate], free[rate]] @ slope, 0.0)))
                    if min(p, 1 - p) > max(_NEAR * se, 1e-6):
                        size = p * (1 - p) / max(se**2, 1e-300)
                    else:
                        tested = likelihood.tested[test].sum(axis=0) @ (likelihood.weights * setting)
                        size = _profiled_size(law, rate, setting, p, 0.1 * tested)
                lines.append([test, rate % 2, g, p if rate % 2 else 1 - p, se, size])
    return np.array(lines)
