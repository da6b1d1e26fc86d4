"""The latent class law with both the pooled and the efficient bridge, and the prior on its differential errors.

In each class, each proxy's log odds of a higher value shift along each contrast by a normal amount, independently. The
bias that such a shift gives an estimate is, to first order, the covariance of its score with the influence values.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from proxyci.core.adaptive import AdaptiveLaw, Mixed
from proxyci.core.law import Prediction
from proxyci.laws.classes import LatentFit, Likelihood
from proxyci.laws.classes.bridges.efficient import efficient
from proxyci.laws.classes.families import Family
from proxyci.laws.classes.hidden import ClassLaw, class_law
from proxyci.laws.classes.options import Bridging, LawOptions
from proxyci.laws.classes.working import ClassBlock
from proxyci.numerics.arrays import Array, distinct, inverse_on_range, one_hot, whitening
from proxyci.study import ClassStudy, Proxy, Sample

_ROBUST = Bridging(bridge=efficient)


def _contrasts(lines: Array, weights: Array) -> Array:
    """Scale one variable's columns, so that a shift is between any two of its levels, or else over two of its SDs."""
    if (levels := distinct(list(lines), len(weights), len(lines) + 1)) is not None:
        return one_hot(levels[1], len(levels[0])) / np.sqrt(2)
    shares = weights / weights.sum()
    centred = lines - (lines @ shares)[:, None]
    # A spline has no more spread in all than a line has.
    return whitening((centred * shares) @ centred.T, relative=1e-10).T @ centred / (2 * np.sqrt(len(lines)))


def differential_contrasts(sample: Sample[ClassStudy]) -> Array:
    """Return the (m, n) contrasts along which a study's error rates are suspected to differ."""
    variables = sample.study.differential().values()
    return np.vstack([np.empty((0, sample.study.n)), *(_contrasts(lines, sample.weights) for lines in variables)])


def _shift_scores(proxy: Proxy, family: Family, theta: Array) -> Iterator[Array]:
    """Give each row's score for each shift of a proxy's law, if the row were of each class: (R, n).

    An ordered part has one, which moves the log odds of exceeding every cut alike. For two levels, that is the log odds
    of a positive result. A part with no order has a shift for each level.
    """
    coding, tables, completed = family.coding, family.tables(theta), family.completed(theta)
    for part, digits, width in zip(proxy.parts, coding.digits, coding.widths, strict=True):
        levels = one_hot(digits, width)
        expected, shown = (tables, completed) if len(proxy.parts) == 1 else (levels @ tables, levels @ completed)
        if part.directed:
            yield ((2 * np.cumsum(expected, axis=1) - expected) * (shown - expected)).sum(axis=1)
        else:
            yield from (shown - expected).swapaxes(0, 1) / np.sqrt(2)


def _unmodelled(contrasts: Array, family: Family, weights: Array) -> Array:
    """Take out of the contrasts what a proxy's measurement model allows for, since that gives no bias."""
    x = np.vstack([np.ones(len(weights)), family.design])
    weighted = x * (weights / weights.sum())
    return contrasts - contrasts @ weighted.T @ inverse_on_range(weighted @ x.T, 1e-10)[0] @ x


def shift_slopes(
    proxies: Sequence[Proxy], likelihood: Likelihood, theta: Array, influence: Array, contrasts: Array
) -> Array:
    """Return the (P, k) slopes of an estimate in all the shifts, given its (P, n) influence values."""
    shares, slopes = likelihood.weights / likelihood.weights.sum(), []
    posterior = likelihood.posterior(theta)[0] * shares
    for k, proxy in enumerate(proxies):
        own, total = _unmodelled(contrasts, likelihood.families[k], shares), np.zeros(1)
        for rows, piece in likelihood.pieces():
            scores = np.vstack([line * posterior[:, rows] for line in _shift_scores(proxy, *piece.split(theta)[k])])
            total = total + np.array([influence[:, rows] @ (scores * line).T for line in own[:, rows]])
        slopes += list(total) if len(own) else []
    return np.hstack([np.empty((len(influence), 0)), *slopes])


@dataclass(frozen=True, eq=False)
class AdaptiveClassLaw(ClassLaw, AdaptiveLaw[ClassStudy]):
    """The plan's own bridge is the precise one. ``weight`` and ``noise`` are as in `Mixed`."""

    weight: float = 0.0
    noise: float | None = None
    _blocks: list[ClassBlock] = field(default_factory=list)

    @classmethod
    def of(cls, law: ClassLaw, plan: LawOptions) -> AdaptiveClassLaw:
        """Take over a law that was fitted for any bridge."""
        return replace(cls(**{own.name: getattr(law, own.name) for own in fields(ClassLaw)}), plan=plan)

    def block(self) -> ClassBlock:
        """Return the one block that serves both bridges at every weight."""
        if not self._blocks:
            self._blocks.append(super().block())
        return self._blocks[0]

    def _predict(self, method: Bridging, sample: Sample[ClassStudy], importance: Array | None) -> Prediction:
        return ClassLaw.predict(replace(self, plan=replace(self.plan, method=method)), sample, importance)

    def predict(self, sample: Sample[ClassStudy], importance: Array | None = None) -> Mixed:
        precise, robust = (self._predict(method, sample, importance) for method in (self.plan.method, _ROBUST))
        return Mixed(precise, robust, sample, self.weight, self.noise)

    def weighted(self, weight: float) -> AdaptiveClassLaw:
        return replace(self, weight=weight)

    @cached_property
    def _noise(self) -> float | None:
        return self.noise or (self.predict(self.sample).own_noise if self.weight else None)

    def refit(self, sample: Sample[ClassStudy], *, fold: bool) -> AdaptiveClassLaw:
        return replace(self.of(super().refit(sample, fold=fold), self.plan), weight=self.weight, noise=self._noise)

    def differential_bias(self, influence: Array) -> Array:
        proxies, theta, contrasts = self.sample.study.proxies, self.law.theta, differential_contrasts(self.sample)
        return self.plan.prior_sd * shift_slopes(proxies, self.likelihood, theta, influence, contrasts)

    def facts(self) -> list[tuple[str, str]]:
        weights = f"{self.weight:.2f} efficient, {1 - self.weight:.2f} pooled (prior SD {self.plan.prior_sd:g})"
        return [("Weight", weights), *super().facts()]


def adaptive_law(sample: Sample[ClassStudy], plan: LawOptions, fit: LatentFit | None) -> AdaptiveClassLaw:
    """Fit the law as `class_law` does. The core gives it its weight."""
    return AdaptiveClassLaw.of(class_law(sample, plan, fit), plan)
