"""What all bootstrap draws of a latent class law share: its rows, its nodes, and its equations' root and slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.latent import Likelihood
from proxyci.latent.families.tabular import LIFTED
from proxyci.latent.labels import Labeller
from proxyci.latent.local.projected import Projection
from proxyci.methods.classes.working import Working, with_chances
from proxyci.methods.method import Plan
from proxyci.numerics.arrow import dense
from proxyci.numerics.nearby import Nearby
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample

_STILL = 1.0
"""The standard errors, over all parameters, that a draw may move before B follows. B enters only times the misfit."""


@dataclass(frozen=True, eq=False)
class _Bracket:
    """A projection, and its B at ``theta``. ``logs`` marks the parameters whose B is in proportion to a probability."""

    projection: Projection
    logs: Array
    theta: Array
    coefficients: Array

    @classmethod
    def at(cls, projection: Projection, logs: Array, theta: Array) -> _Bracket:
        return cls(projection, logs, theta, projection.coefficients(theta))

    def leak(self, theta: Array) -> Array:
        """Return the sum of B T at a point near its own."""
        rare = self.logs & (self.theta < LIFTED / 2)
        return self.projection.leak(theta, self.coefficients) * np.exp((theta - self.theta) * rare)


@dataclass(frozen=True, eq=False)
class Draws:
    """``bracket`` is None if the working law is the joint fit."""

    working: Working
    likelihood: Likelihood
    nearby: Nearby
    bracket: _Bracket | None

    def refit(self, sample: Sample[HiddenStudy], plan: Plan[HiddenStudy]) -> tuple[Working, Likelihood] | None:
        """Solve a draw's equations, or return None if it needs a search of its own."""
        law, rows, bracket, moved = self.working.law, np.asarray(sample.rows), self.bracket, 0.0
        if sample.study.accuracy:  # other studies' counts are drawn too
            likelihood = law.bind_all(sample.study, sample.weights)
        else:
            likelihood = self.likelihood.take(rows, sample.weights, law.penalty)
        working = with_chances(self.working, sample, likelihood)
        if bracket is not None:
            projection = bracket.projection.of_draw(likelihood, rows, working.chances_of(likelihood))
            bracket = replace(bracket, projection=projection)

        def residual(theta: Array, step: float) -> Array:
            nonlocal bracket, moved
            if bracket is not None and (moved := moved + step) > _STILL:
                bracket, moved = _Bracket.at(bracket.projection, bracket.logs, theta), 0.0
            return likelihood.evaluate(theta)[1] - (0.0 if bracket is None else bracket.leak(theta))

        if (theta := self.nearby.root(residual)) is None:
            return None
        labeller = Labeller(sample.study, likelihood, plan.rule)
        if not likelihood.has_truth and labeller.crossed(theta).any():
            return None
        labeller.check_ties(theta)
        return replace(working, law=replace(law, theta=theta)), likelihood


def prepare_draws(sample: Sample[HiddenStudy], working: Working, likelihood: Likelihood) -> Draws | None:
    """Set up the draws, unless they are too unlike the fit: a site's few rows are, and a two-step fit has no root."""
    if likelihood.places is not None or working.fit.procedure != "joint" or not working.fit.converged:
        return None
    theta, free, logs = working.law.theta, likelihood.free(working.law.theta), np.zeros(likelihood.width, dtype=bool)
    for family, block in zip(likelihood.families, likelihood.blocks, strict=True):
        logs[block] = family.reaches_zero
    # The slopes on the boundary are lost in rounding, and those just inside it are as good.
    inside = likelihood.off_boundary(theta)
    theta, logs = np.where(logs, inside, theta), logs & free
    theta[logs & (inside <= LIFTED)] = 3 * LIFTED
    if np.array_equal(working.law.theta, working.fit.law.theta):
        slopes, bracket = likelihood.information(inside), None
    else:
        patterns = working.patterns(sample, likelihood)
        projection = Projection(likelihood, inside, sample.treatment.arm, patterns, sample.size)
        slopes, bracket = projection.observed_slopes(inside), _Bracket.at(projection, logs, inside)
    slopes = dense(slopes) + np.diag((likelihood.evaluate(inside)[1] * logs).ravel())
    units = np.exp(inside * logs)[free]
    nearby = Nearby(theta, free, logs[free], slopes[np.ix_(free.ravel(), free.ravel())] / units / units[:, None])
    return Draws(working, likelihood, nearby, bracket)
