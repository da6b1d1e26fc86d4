"""A normal outcome, with an SD of one in each arm, and measurements that are linear in it.

A pickled `StudyPlan` names this module, `Measured` and its fields, so none of them may be renamed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxyci.numerics.arrays import Array
from proxyci.planning.outcome import Outcome, patterns
from proxyci.planning.power import Asymptotics


@dataclass(frozen=True, eq=False)
class Measured(Outcome):
    """Each measurement is put in the outcome's units, where its error has the variance ``noise``. The first anchors."""

    effect: float
    noise: Array

    @cached_property
    def _missingness_patterns(self) -> tuple[Array, Array]:
        """Each pattern's chance, and the inverse of the covariance of what it shows, (patterns, proxies, proxies)."""
        seen = patterns([1 + int(share < 1) for share in self.tested]).T == 0
        precision = seen / self.noise
        shared = precision[:, :, None] * precision[:, None] / (1 + precision.sum(axis=1))[:, None, None]
        chances = np.where(seen, self.tested, 1 - self.tested).prod(axis=1)
        return chances, precision[:, :, None] * np.eye(len(self.noise)) - shared

    @cached_property
    def _of_means(self) -> Array:
        """A row's information on the measurements' means."""
        return np.tensordot(*self._missingness_patterns, 1)

    @property
    def oracle(self) -> Asymptotics:
        return Asymptotics(self.effect, np.ones(2), np.ones(2))

    @property
    def posterior_variance(self) -> Array:
        return np.full(2, 1 - self._of_means.sum())

    def _scale_variance(self, shares: Array) -> float:
        """Return n times the variance of the weighted mean's loading, relative to the anchor's."""
        (chances, inverses), size = self._missingness_patterns, len(self.noise)
        sums, squares = inverses.sum(axis=2), np.tensordot(chances, inverses**2, 1)
        loadings = np.einsum("r,ri,rj->ij", chances, sums, sums) + np.tensordot(chances * sums.sum(axis=1), inverses, 1)
        means = self._of_means.sum(axis=0)  # the arms' difference is proportional to the loadings too
        loadings += self.effect**2 * shares.prod() * (self._of_means - np.outer(means, means) / means.sum())
        cross = np.einsum("r,rj,rij->ij", chances, sums, inverses)
        covariance = np.linalg.inv(np.block([[loadings, cross], [cross.T, squares / 2]]))[:size, :size]
        line = means / means.sum() - np.eye(size)[0]
        return float(line @ covariance @ line)

    def by_law(self, shares: Array, verified: float, n: float) -> dict[str, Asymptotics]:
        if len(self.names) < 3:
            return {}
        anchor, pooled = np.linalg.inv(self._of_means)[0, 0], 1 / self._of_means.sum()
        found = {
            "pooled": replace(self.oracle, by_arm=np.full(2, pooled), law=self.effect**2 * self._scale_variance(shares))
        }
        # With verified rows it is they that set the units, so no measurement anchors.
        return {} if verified else {"efficient": replace(self.oracle, by_arm=np.full(2, anchor))} | found

    def naive(self, k: int) -> Asymptotics:
        """In its own standard deviations, a measurement's effect is attenuated."""
        reliability = 1 / (1 + self.noise[k])
        return Asymptotics(self.effect * reliability**0.5, np.full(2, 1 / self.tested[k]), np.full(2, reliability))

    def with_another(self, k: int, name: str) -> Measured:
        again = [*range(len(self.names)), k]
        return Measured((*self.names, name), self.tested[again], self.effect, self.noise[again])
