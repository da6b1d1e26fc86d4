"""The likelihood of proxies that share a random effect. Each class's row of parameters ends in its loading's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.special import expit, log_expit, ndtr, ndtri

from proxyci.laws.classes.likelihood import Expectation, Likelihood
from proxyci.laws.classes.random_effect.mixture import GREATEST, Member, MemberPatterns, Mixture, loading, parameter_of
from proxyci.numerics.arrays import Array

_TIE = 1e8
"""The weight of the penalty that holds the classes' loadings equal."""
_LIFT = 0.25
"""The weight of log b² in the prior."""
_START, _SMALL, _NONE, _LARGE = map(parameter_of, (0.5, 0.2, 0.03, 0.99 * GREATEST))


@dataclass(frozen=True)
class NodeExpectation(Expectation):
    """An E step, with the copula, and the (R,) slopes of b in its own."""

    mixture: Mixture
    b_slope: Array


@dataclass(frozen=True, eq=False)
class RandomEffectLikelihood(Likelihood):
    """``signs`` gives each proxy's direction, or zero if it has no part in the effect."""

    signs: tuple[int, ...] = ()
    equal: bool = False
    restrained: bool = False

    @property
    def n_shared(self) -> int:
        return 1

    @property
    def cost(self) -> int:
        return super().cost + 100

    @cached_property
    def members(self) -> list[int]:
        """The proxies that share the effect."""
        return [k for k, sign in enumerate(self.signs) if sign]

    @cached_property
    def _patterns(self) -> MemberPatterns:
        return MemberPatterns.of([self.families[k] for k in self.members])

    @cached_property
    def _columns(self) -> Array:
        """The columns of the parameter matrix that the copula depends on."""
        return np.r_[(*(self.blocks[k] for k in self.members), self.width - 1)]

    def _mixture(self, theta: Array) -> Mixture:
        b, pairs = loading(theta[:, -1]), zip(self.members, self._patterns.families, strict=True)
        return Mixture(self._patterns, [Member(own, theta[:, self.blocks[k]], b, self.signs[k]) for k, own in pairs])

    def coupling(self, theta: Array) -> Array:
        return self._mixture(theta).offset.T[:, self._patterns.pattern]

    def expect(self, theta: Array, offset: Array | None = None) -> NodeExpectation:
        mixture, b = self._mixture(theta), loading(theta[:, -1])
        own = mixture.offset.T[:, self._patterns.pattern]
        step = super().expect(theta, own if offset is None else own + offset)
        return NodeExpectation(**vars(step), mixture=mixture, b_slope=b * (1 - (b / GREATEST) ** 2) / 2)

    def gradient(self, step: Expectation) -> Array:
        total, step = np.pad(super().gradient(step), ((0, 0), (0, 1))), cast(NodeExpectation, step)
        total[:, self._columns] += step.mixture.gradient(self._patterns.totals(step.posterior * self.weights))
        total[:, -1] *= step.b_slope
        return total

    def class_scores(self, step: Expectation, j: int) -> Array:
        total, step = np.pad(super().class_scores(step, j), ((0, 1), (0, 0))), cast(NodeExpectation, step)
        (parts, last), patterns = step.mixture.local_scores, self._patterns
        for k, member, local, place in zip(self.members, step.mixture.members, parts, patterns.places, strict=True):
            total[self.blocks[k]] += member.lifted(local[j : j + 1], place)[0][:, patterns.pattern]
        total[-1] = last[j, patterns.pattern] * step.b_slope[j]
        return total

    def local_scores(self, theta: Array, step: Expectation) -> list[Array]:
        parts, step, pattern = super().local_scores(theta, step), cast(NodeExpectation, step), self._patterns.pattern
        extra, last = step.mixture.local_scores
        for k, local in zip(self.members, extra, strict=True):
            parts[k] = parts[k] + local[..., pattern]
        return [*parts, (last * step.b_slope[:, None])[:, None, pattern]]

    def _information(self, step: Expectation, observed: bool) -> Array:
        step = cast(NodeExpectation, step)
        total = super()._information(step, observed).reshape((self.n_classes, self.width) * 2)
        totals, b = self._patterns.totals(step.posterior * self.weights), step.mixture.members[0].b
        hessian = step.mixture.hessian(totals)
        hessian[:, -1] *= step.b_slope[:, None]
        hessian[:, :, -1] *= step.b_slope[:, None]
        # Under the prior no loading is on the boundary, and the curvature is that in b².
        turn = (b / GREATEST) ** 2 - 1 if self.restrained else 1 - 3 * (b / GREATEST) ** 2
        hessian[:, -1, -1] += step.mixture.gradient(totals)[:, -1] * step.b_slope * turn / 2
        for j, own in enumerate(hessian):
            total[j, :, j][np.ix_(self._columns, self._columns)] -= own
        return total.reshape(self.n_classes * self.width, -1)

    def residuals(self, theta: Array, step: Expectation, scores: list[Array]) -> tuple[Array, list[Array]]:
        step, plain = cast(NodeExpectation, step), super().residuals(theta, step, scores)[1]
        for k, member, place in zip(self.members, step.mixture.members, self._patterns.places, strict=True):
            family, means = self.families[k], member.level_means(scores[k])
            means = means[..., place[self._patterns.pattern]] if family.context else means
            plain[k] = (scores[k].take(family.codes, mode="clip") - means) * family.observed
        return step.posterior[:, None] * step.mixture.given.transpose(1, 2, 0)[..., self._patterns.pattern], plain

    # Equal loadings, and their prior, are statements about the parameters, as an accuracy from outside is. The prior,
    # √b exp(−b² / 2), keeps a weakly identified fit from trading the classes' separation for ever larger loadings, and
    # from resting at zero, where a loading would be taken as known.

    def without_prior(self) -> RandomEffectLikelihood:
        return replace(self, restrained=False)

    def evaluate(self, theta: Array) -> tuple[float, Array]:
        value, gradient = super().evaluate(theta)
        gaps = (theta[:, -1] - theta[:, -1].mean()) * self.equal
        gradient[:, -1] -= _TIE * gaps
        if self.restrained:
            squares = loading(theta[:, -1]) ** 2
            value += float((_LIFT * log_expit(theta[:, -1]) - squares / 2).sum())
            gradient[:, -1] += (_LIFT - squares / 2) * expit(-theta[:, -1])
        return value - _TIE * gaps @ gaps / 2, gradient

    def _prior_root(self, theta: Array) -> Array:
        """Return the (R * D, R) root of the prior's information."""
        sizes = self.restrained * np.sqrt(_LIFT) * expit(-theta[:, -1])
        return np.kron(np.diag(sizes), np.eye(self.width)[:, -1:])

    def _external_information(self, theta: Array) -> Array | float:
        last, root = np.diag(np.arange(self.width) == self.width - 1), self._prior_root(theta)
        tie = _TIE * self.equal * (np.eye(len(theta)) - 1 / len(theta))
        return super()._external_information(theta) + np.kron(tie, last) + root @ root.T

    def external_noise(self, theta: Array) -> Array:
        return np.hstack([super().external_noise(theta), self._prior_root(theta)])

    def n_parameters(self, theta: Array) -> int:
        return super().n_parameters(theta) - self.equal * (len(theta) - 1)

    def update(self, theta: Array, posterior: Array, prior: Array) -> Array:
        return np.column_stack([super().update(theta, posterior, prior), np.full(len(theta), _START)])

    def off_boundary(self, theta: Array) -> Array:
        return np.column_stack([super().off_boundary(theta), theta[:, -1].clip(_NONE, _LARGE)])

    def inside(self, theta: Array) -> Array:
        return np.column_stack([super().inside(theta), np.where(theta[:, -1] < _NONE, _SMALL, theta[:, -1])])

    def drawn(self, theta: Array, classes: Array, uniform: Array) -> Likelihood:
        b, normal, uniform = loading(theta[classes, -1]), ndtri(uniform.clip(1e-12, 1 - 1e-12)), uniform[:-1].copy()
        for k in self.members:
            uniform[k] = ndtr((normal[k] + self.signs[k] * b * normal[-1]) / np.sqrt(1 + b**2))
        return super().drawn(theta, classes, uniform)
