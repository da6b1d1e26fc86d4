"""From an estimator's variance in each arm to its power, and back.

A pickled `StudyPlan` names this module, `Allocation` and its fields, so none of them may be renamed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import nctdtr, ndtr, ndtri, stdtrit

from proxyci.core.adaptive import best_weight
from proxyci.estimands.arm_means.score_intervals import CellMeans
from proxyci.numerics.arrays import Array

_MOST_ROWS = 1e12
LEAST_UNITS = 2 - 1e-9
"""The clusters, or else rows, that an arm needs for a variance: two, but for rounding."""


@dataclass(frozen=True)
class Asymptotics:
    """An estimator's limit and asymptotic variance.

    Attributes
    ----------
    effect : float
        What it estimates.
    by_arm : (2,) array
        The variance of Ω, which takes the outcome's place.
    true : (2,) array
        The part of that which is the outcome's own, and which the members of a cluster share.
    law : float
        What the fitted law adds, times the rows.
    risks : (2,) array or None
    verified : float
        Where the estimate rests on this share of the rows, and is a difference of those risks.
    differential : float or None
        The SD of its bias, were each error rate's log odds to differ between the arms with an SD of one.
    """

    effect: float
    by_arm: Array
    true: Array
    law: float = 0.0
    risks: Array | None = None
    verified: float = 1.0
    differential: float | None = None


@dataclass(frozen=True)
class Allocation:
    """How rows come to their arms.

    Attributes
    ----------
    shares, inverse : (2,) arrays
        Each arm's share, and the mean of one over its propensity.
    """

    shares: Array
    inverse: Array
    cluster_size: float = 1.0
    icc: float = 0.0

    def _by_arm(self, asymptotics: Asymptotics, n: float) -> Array:
        return (asymptotics.by_arm + (self.cluster_size - 1) * self.icc * asymptotics.true) * self.inverse / n

    def variance(self, asymptotics: Asymptotics, n: float) -> float:
        """Return the estimate's variance in n rows."""
        return float(self._by_arm(asymptotics, n).sum()) + asymptotics.law / n

    def adaptive(self, efficient: Asymptotics, pooled: Asymptotics, bias: float, n: float) -> Asymptotics:
        """Mix the two in n rows, given the SD of the pooled one's bias. What is left of that counts as variance."""
        gap = max(self.variance(efficient, n) - self.variance(pooled, n), 0.0)
        return replace(pooled, law=pooled.law + n * gap * best_weight(bias**2, gap), differential=None)

    def _widening(self, asymptotics: Asymptotics, n: float, alpha: float) -> float:
        """Return how much farther toward zero the score interval reaches because the verified cases are few."""
        if (risks := asymptotics.risks) is None:
            return 0.0
        known, toward = (1 - 2 * risks, np.ones(2, bool), self._by_arm(asymptotics, n), np.zeros(2), np.eye(2)), [1, -1]
        few, every = (
            CellMeans(risks, self.inverse / (n * share), *known).margin(
                np.sign(asymptotics.effect) * np.array(toward), -ndtri(alpha / 2), np.inf
            )
            for share in (asymptotics.verified, 1.0)
        )
        return few - every

    def power(self, asymptotics: Asymptotics, n: float, alpha: float) -> float:
        """Return the chance that a two-sided test rejects no effect."""
        shift = max(abs(asymptotics.effect) - self._widening(asymptotics, n, alpha), 0.0) / math.sqrt(
            self.variance(asymptotics, n)
        )
        clusters = self.shares * n / self.cluster_size
        if clusters.min() < LEAST_UNITS:
            return 0.0
        if self.cluster_size == 1:
            return float(ndtr(ndtri(alpha / 2) + shift) + ndtr(ndtri(alpha / 2) - shift))
        df = min((1 / clusters).sum() ** 2 / (1 / (clusters**2 * (clusters - 1))).sum(), 1e6)
        critical = -stdtrit(df, alpha / 2)
        # SciPy gives NaN far out in either tail.
        return float(1 - np.nan_to_num(nctdtr(df, shift, critical)) + np.nan_to_num(nctdtr(df, shift, -critical)))


def allocate(treated: float, concordance: float, cluster_size: float, icc: float) -> Allocation:
    """Describe a treatment whose logit is normal, and whose model has this c statistic."""
    shares = np.array([1 - treated, treated])
    if concordance == 0.5:
        return Allocation(shares, 1 / shares, cluster_size, icc)
    from scipy.optimize import brentq

    nodes = np.linspace(-8, 8, 1601)
    mass = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()

    def logits(slope: float) -> Array:
        return slope * nodes + brentq(lambda b: mass @ (1 / (1 + np.exp(-b - slope * nodes))) - treated, -60, 60)

    def excess(slope: float) -> float:
        cases = mass / (1 + np.exp(-logits(slope)))
        others = mass - cases
        return cases @ (np.cumsum(others) - others / 2) / shares.prod() - concordance

    found = logits(brentq(excess, 0, 6))
    return Allocation(shares, 1 + np.exp([found, -found]) @ mass, cluster_size, icc)


def rows_needed(power_at: Callable[[float], float], power: float, step: float) -> float:
    """Return the least multiple of ``step`` rows that has this power. Infinite if none has."""
    low, high = 0, 1
    while power_at(high * step) < power:
        low, high = high, 2 * high
        if high * step > _MOST_ROWS:
            return math.inf
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if power_at(middle * step) < power else (low, middle)
    return math.ceil(high * step)
