"""What all bootstrap draws of a latent class law share: its rows, its nodes, and its equations' root and slopes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.laws.classes import Likelihood
from proxyci.laws.classes.families.tabular import LIFTED
from proxyci.laws.classes.labels import Labeller
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.classes.orthogonal.projected import Projection
from proxyci.laws.classes.working import Working, with_missingness
from proxyci.numerics.arrow import dense
from proxyci.numerics.optimise import WarmStart
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample

_STILL = 1.0
"""The standard errors, over all parameters, that a draw may move before B follows. B enters only times the misfit.

It sets the work of the solver, and no equation. The bootstrap's speed needs it: following every step doubles the time
on the paper's first design. A fixed schedule will not do, as it leaves a far draw off by 0.1 standard errors.
"""


@dataclass(frozen=True, eq=False)
class _Orthogonal:
    """A projection, and its B at ``theta``. ``logs`` marks the parameters whose B is in proportion to a probability."""

    projection: Projection
    logs: Array
    theta: Array
    coefficients: Array

    @classmethod
    def at(cls, projection: Projection, logs: Array, theta: Array) -> _Orthogonal:
        return cls(projection, logs, theta, projection.coefficients(theta))

    def nuisance_bias(self, theta: Array) -> Array:
        """Return the sum of B T at a point near its own."""
        rare = self.logs & (self.theta < LIFTED / 2)
        return self.projection.nuisance_bias(theta, self.coefficients) * np.exp((theta - self.theta) * rare)


@dataclass(frozen=True, eq=False)
class Draws:
    """``orthogonal`` is None if the working law is the joint fit."""

    working: Working
    likelihood: Likelihood
    warm_start: WarmStart
    orthogonal: _Orthogonal | None

    def refit(self, sample: Sample[ClassStudy], plan: LawOptions) -> tuple[Working, Likelihood] | None:
        """Solve a draw's equations, or return None if it needs a search of its own."""
        law, rows, orthogonal, moved = self.working.law, np.asarray(sample.rows), self.orthogonal, 0.0
        if sample.study.accuracy:  # other studies' counts are drawn too
            likelihood = law.bind_all(sample.study, sample.weights)
        else:
            likelihood = self.likelihood.take(rows, sample.weights, law.penalty)
        working = with_missingness(self.working, sample, likelihood)
        if orthogonal is not None:
            projection = orthogonal.projection.of_draw(likelihood, rows, working.missingness_of(likelihood))
            orthogonal = replace(orthogonal, projection=projection)

        def residual(theta: Array, step: float) -> Array:
            nonlocal orthogonal, moved
            if orthogonal is not None and (moved := moved + step) > _STILL:
                orthogonal, moved = _Orthogonal.at(orthogonal.projection, orthogonal.logs, theta), 0.0
            return likelihood.evaluate(theta)[1] - (0.0 if orthogonal is None else orthogonal.nuisance_bias(theta))

        if (theta := self.warm_start.root(residual)) is None:
            return None
        labeller = Labeller(sample.study, likelihood, plan.rule)
        if not likelihood.has_truth and labeller.crossed(theta).any():
            return None
        labeller.check_ties(theta)
        return replace(working, law=replace(law, theta=theta)), likelihood


def prepare_draws(sample: Sample[ClassStudy], working: Working, likelihood: Likelihood) -> Draws | None:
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
        slopes, orthogonal = likelihood.information(inside), None
    else:
        patterns = working.patterns(sample, likelihood)
        projection = Projection(likelihood, inside, sample.study.grouping.index, patterns, sample.size)
        slopes, orthogonal = projection.observed_slopes(inside), _Orthogonal.at(projection, logs, inside)
    slopes = dense(slopes) + np.diag((likelihood.evaluate(inside)[1] * logs).ravel())
    units = np.exp(inside * logs)[free]
    warm_start = WarmStart(theta, free, logs[free], slopes[np.ix_(free.ravel(), free.ravel())] / units / units[:, None])
    return Draws(working, likelihood, warm_start, orthogonal)
