"""Profile likelihood limits for the probabilities of a proxy's law that are at or near 0 or 1.

A standard error says little there, and on the boundary there is none. So the probability is moved inward step by step,
and every other parameter is fitted again. Each step is tested by the gradient statistic: the profile's slope times the
distance moved. Where the classes are known that is the score test, and gives Wilson's limit. The deviance itself is up
to twice as large near the boundary, and covers too seldom. Under a sampling design the statistic is divided by the
probability's design effect (Rao and Scott). The curve is kept, and so gives a limit at any level without the rows.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from proxyci.core import wald
from proxyci.core.variance import covariance, degrees_of_freedom
from proxyci.core.wald import critical_value
from proxyci.exceptions import AssumptionWarning, Note
from proxyci.laws.classes import Likelihood
from proxyci.laws.classes.families import Family
from proxyci.laws.classes.working import ClassBlock
from proxyci.numerics.arrays import Array
from proxyci.numerics.arrow import Arrow, Matrix
from proxyci.numerics.optimise import maximise
from proxyci.study import ClassStudy

_FIRST_ROOT, _RISE, _MOST_POINTS = 1.2, 1.35, 20
"""The statistic's root at the first point, and its ratio from each point to the next."""
_LEAST_ALPHA = 0.005
"""The level beyond which the curve is extrapolated."""
_STIFFNESS = 100.0
"""The weight of the squared gap between a logit and its target. A maximum lies on the profile, whatever the gap."""
_LEFT_OPEN = Note.warning(
    AssumptionWarning,
    "An interval is left open, because moving its probability led to a higher likelihood than the fit's. Where the "
    "proxies hardly show the classes, as with a random effect, that is mostly a spurious fit in which the covariates "
    "alone decide them: use fewer covariates, more rows or another proxy. Otherwise the search missed a maximum: "
    "raise n_starts or max_iter.",
)


@dataclass(frozen=True)
class Profile:
    """How far a probability's interval reaches, away from the nearer of 0 and 1.

    Attributes
    ----------
    size : float
        The effective number of rows that it is a share of.
    roots, distances : (m,) arrays
        The root of the statistic at some distances from the estimate. Both rise, and may be empty.
    note : Note or None
        Why the profile sets no limit, if it rose above the fit.
    """

    size: float
    roots: Array = field(default_factory=lambda: np.empty(0))
    distances: Array = field(default_factory=lambda: np.empty(0))
    note: Note | None = None

    def limits(self, estimate: float, critical: float, score: Array) -> Array:
        """Return the interval, given the two ends of the ``score`` interval, which are NaN on the boundary."""
        p, (outer, inner) = (estimate, score) if estimate <= 0.5 else (1 - estimate, 1 - score[::-1])
        if np.isinf(self.size):  # it was stated as exact
            return np.full(2, estimate)
        far = p + self._reach(p, critical)
        # Less than one row may be nothing but pseudo-observations.
        ends = np.array([outer if p * self.size > 1 - 1e-6 else 0.0, far if len(self.roots) else np.fmax(far, inner)])
        return ends if estimate <= 0.5 else 1 - ends[::-1]

    def _reach(self, p: float, critical: float) -> float:
        """Return the distance to the limit: the profile's, or Wilson's if that is further."""
        wilson = wald.wilson(p, self.size, critical)[1] - p
        if not len(self.roots):
            return float(wilson)
        # The statistic lies between linear and quadratic in the distance. Outside the points, the wider is taken.
        root, roots = np.log(critical), np.log(self.roots)
        own = np.interp(root, roots, np.log(self.distances)) + 2 * max(root - roots[-1], 0) + min(root - roots[0], 0)
        return float(max(wilson, min(np.exp(own), 1 - p)))


@dataclass(frozen=True, eq=False)
class _Probability:
    """The mean by ``mass`` of a level's probability in class j, or if ``complement`` of all the other levels'.

    ``family`` has the rows that it is a mean of, each set to that level.
    """

    family: Family
    block: slice
    j: int
    mass: Array
    complement: bool

    def logit(self, theta: Array) -> tuple[float, Array]:
        """Return its logit, and the slopes of that, (R, D)."""
        state = self.family.state(theta[:, self.block])
        parts, slope = np.zeros((len(theta), len(self.mass))), np.zeros(theta.shape)
        parts[self.j] = self.mass * np.exp(self.family.log_density(state)[0][self.j])
        p, sign = float(parts.sum().clip(1e-14, 1 - 1e-14)), -1 if self.complement else 1
        slope[:, self.block] = sign * self.family.gradient(state, parts) / (p * (1 - p))
        return sign * logit(p), slope


@dataclass(frozen=True, eq=False)
class Profiler:
    """The likelihood in a study's rows, and its maximum ``theta``."""

    study: ClassStudy
    likelihood: Likelihood
    theta: Array

    @cached_property
    def _cells(self) -> Likelihood:
        return self.likelihood.merged()[0]

    @cached_property
    def _top(self) -> float:
        return self._cells.evaluate(self.theta)[0]

    def _refit(self, probability: _Probability, target: float, start: Array, stiffness: float) -> Array:
        """Maximise the likelihood with the probability's logit held near a target."""
        cells = self._cells

        def evaluate(theta: Array) -> tuple[float, Array]:
            (value, gradient), (odds, slope) = cells.evaluate(theta), probability.logit(theta)
            return value - stiffness * (odds - target) ** 2 / 2, gradient - stiffness * (odds - target) * slope

        def curvature(theta: Array, _: int) -> tuple[Matrix, Array]:
            slope = cells.common(probability.logit(theta)[1]).ravel()
            own = stiffness * np.outer(slope, slope)
            held = own if cells.places is None else Arrow.of(cells.places, own)
            return cells.information(theta) + held, cells.free(theta).ravel()

        # Another probability that was on the boundary may have to leave it.
        return maximise(evaluate, curvature, cells.off_boundary(start), patience=2, tol=1e-8, max_iter=60).theta

    def _design_effect(self, probability: _Probability, theta: Array) -> float:
        """Return the variance of its efficient score under the design, over that of independent rows: 1 or more."""
        survey, weights, block = self.study.survey, self.likelihood.weights, ClassBlock(self.likelihood, theta)
        if survey.simple:
            return 1.0
        direction = block.solve(probability.logit(theta)[1].reshape(1, -1))
        scores, outside = block.scores(direction), ((direction @ block.external()) ** 2).sum()
        scores = scores - scores @ weights / weights.sum()
        designed = covariance(scores, survey, finite=True)[0, 0] * weights.sum() ** 2
        return float(np.fmax((designed + outside) / (scores[0] ** 2 @ weights + outside + 1e-300), 1.0))

    def _trace(self, probability: _Probability, size: float, p: float, distance: float) -> Profile:
        """Find the statistic's root at distances from the estimate p, from about ``distance`` outward."""
        theta, block = self.theta.copy(), probability.block
        theta[probability.j, block] = probability.family.inside(theta[:, block])[probability.j]
        theta, effect, note, roots, distances = self._cells.held(theta), None, None, [0.0], [0.0]
        enough = critical_value(_LEAST_ALPHA, max(degrees_of_freedom(self.study.survey), 1))
        for _ in range(_MOST_POINTS):
            target = logit(p + min(distance, distances[-1] + (1 - p - distances[-1]) / 2))
            theta = self._refit(probability, target, theta, stiffness := _STIFFNESS * (effect or 1.0))
            effect = effect or self._design_effect(probability, theta)
            odds, fall = probability.logit(theta)[0], self._top - self._cells.evaluate(theta)[0]
            if fall < -2:  # the likelihood is clearly higher this way, so the profile of this maximum sets no limit
                roots, distances, note = [*roots, roots[-1] + 1e-9], [*distances, 1 - p], _LEFT_OPEN
                break
            fall = max(fall, 0.0)
            # What holds the logit balances the profile's slope. A flattening profile still counts all that it fell.
            reached, slope = expit(odds) - p, stiffness * (target - odds) / (expit(odds) * expit(-odds))
            root = np.sqrt(np.clip(slope * reached, fall, 2 * fall) / effect)
            # Where the profile falls again, it is on its way to another maximum, and the interval spans both.
            if reached > distances[-1]:
                roots, distances = [*roots, max(root, roots[-1] + 1e-9)], [*distances, reached]
            if roots[-1] > enough or p + distances[-1] > 0.99:
                break
            distance = (expit(target) - p) * np.clip(_FIRST_ROOT / (root + 1e-9), _RISE, 2) ** 1.5
        return Profile(size, np.array(roots[1:]), np.array(distances[1:]), note)

    def _tested(self, k: int, j: int, setting: Array) -> float:
        """Count class j in the other studies of proxy k that hold in all of a setting: infinite for an exact value."""
        groups = set(np.unique(self.study.grouping.index[setting > 0]))
        own = [stated for stated in self.study.accuracy if (stated.proxy, stated.of_class) == (k, j)]
        return sum(np.inf if s.tested is None else s.size for s in own if s.group is None or groups == {s.group})

    def profile(self, k: int, j: int, level: int, setting: Array, estimate: float, se: float, size: float) -> Profile:
        """Trace the probability of proxy k's level among the ``size`` members of class j in an (n,) ``setting``."""
        likelihood, tested = self.likelihood, self._tested(k, j, setting)
        if np.isinf(tested) or any(stated.lone for stated in likelihood.external):  # the rows have no say in it
            return Profile(tested)
        if self.study.proxies[k].family.binned:  # bins are many, and pseudo-observations keep them off the boundary
            return Profile(size)
        family, size, p = likelihood.families[k], size + tested, min(estimate, 1 - estimate)
        mass = setting * likelihood.prior(self.theta)[j] * likelihood.weights if family.context else np.ones(1)
        rows = np.flatnonzero(mass)
        at_level = family.take(rows).with_codes(np.full(len(rows), level))
        probability = _Probability(at_level, likelihood.blocks[k], j, mass[rows] / mass.sum(), estimate > 0.5)
        first = min(_FIRST_ROOT * np.nan_to_num(se) + _FIRST_ROOT**2 / size, 0.1)
        return self._trace(probability, size, p, first)
