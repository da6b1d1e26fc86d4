"""A binary outcome and binary tests. Expectations are sums over the tests' joint results.

A pickled `StudyPlan` names this module, `Binary` and its fields, so none of them may be renamed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxyci.numerics.arrays import Array
from proxyci.planning.outcome import Outcome, patterns
from proxyci.planning.power import Asymptotics


@dataclass(frozen=True, eq=False)
class Binary(Outcome):
    """The parameters are the arms' risks, and then each test's chance of a positive result in each class.

    Attributes
    ----------
    risks : (2,) array
    rates : (2, tests) array
    sources : (2, tests) array
        The people behind each rate in another study. Infinite for a rate that is taken as exact.
    """

    risks: Array
    rates: Array
    sources: Array

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """Each joint result's chance in each class, (2, cells), and the rates' scores there, (2, tests, cells)."""
        results, rates = patterns([2 + int(share < 1) for share in self.tested]), self.rates[..., None]
        seen, tested = results < 2, self.tested[:, None]
        chances = np.where(seen, tested * np.where(results == 1, rates, 1 - rates), 1 - tested)
        return chances.prod(axis=1), seen * (results - rates) / (rates * (1 - rates))

    def _information(self, risk: float) -> tuple[Array, Array]:
        """Return that of a row of one arm, on its risk and the rates: if it is not verified, and if it is."""
        (chances, scores), prior = self._cells, np.array([[1 - risk], [risk]])
        mass = (prior * chances).sum(axis=0)
        posterior = prior * chances / mass
        lines = np.vstack([(chances[1] - chances[0]) / mass, *(posterior[:, None] * scores)])
        known = prior * self.tested / (self.rates * (1 - self.rates))
        return (lines * mass) @ lines.T, np.diag([1 / (risk * (1 - risk)), *known.ravel()])

    @cached_property
    def _by_arm(self) -> tuple[Array, Array]:
        plain, known = zip(*map(self._information, self.risks), strict=True)
        return np.array(plain), np.array(known)

    @property
    def oracle(self) -> Asymptotics:
        variances = self.risks * (1 - self.risks)
        return Asymptotics(float(self.risks[1] - self.risks[0]), variances, variances)

    @property
    def posterior_variance(self) -> Array:
        variances = self.oracle.by_arm
        return np.maximum(variances - variances**2 * self._by_arm[0][:, 0, 0], 0.0)

    def _pooled(self, shares: Array, verified: float, n: float) -> Asymptotics:
        """Ω is the risk's own score. The rates come from both arms, the verified rows and any other study."""
        plain, known = self._by_arm
        whole = (1 - verified) * plain + verified * known
        in_arms = whole[:, 1:, 1:] - whole[:, 1:, :1] * whole[:, :1, 1:] / whole[:, :1, :1]
        of_rates = np.tensordot(shares, in_arms, 1)
        if len(self.names) < 3 and not verified:
            of_rates = of_rates + np.diag(
                (np.minimum(self.sources / n, 1e12) / (self.rates * (1 - self.rates))).ravel()
            )
        slopes, verified_slopes = (part[:, 0, 1:] / part[:, :1, 0] for part in (plain, whole))
        slope, verified_slope = slopes[1] - slopes[0], verified_slopes[1] - verified_slopes[0]
        # Ω's covariance with the rates' influence is (slope - verified_slope) times their variance.
        law = slope @ np.linalg.solve(of_rates, 2 * verified_slope - slope)
        # A rate that is higher in the treated moves their Ω, and also the fitted rates, by which both arms are judged.
        bias = slopes[1] - np.linalg.solve(of_rates, slope) @ in_arms[1] * shares[1]
        differential = float(np.linalg.norm(bias * (self.rates * (1 - self.rates)).ravel()))
        return replace(self.oracle, by_arm=1 / plain[:, 0, 0], law=float(law), differential=differential)

    def by_law(self, shares: Array, verified: float, n: float) -> dict[str, Asymptotics]:
        found = {}
        if len(self.names) > 2:
            # Its Ω is uncorrelated with every rate's score, as if each arm had rates of its own.
            found["efficient"] = replace(self.oracle, by_arm=np.linalg.inv(self._by_arm[0])[:, 0, 0])
        return found | {"pooled": self._pooled(shares, verified, n)}

    def validated(self, verified: float) -> Asymptotics:
        return replace(super().validated(verified), risks=self.risks, verified=verified)

    def naive(self, k: int) -> Asymptotics:
        gap, oracle = self.rates[1, k] - self.rates[0, k], self.oracle
        positive = self.rates[0, k] + gap * self.risks
        return Asymptotics(gap * oracle.effect, positive * (1 - positive) / self.tested[k], gap**2 * oracle.true)

    def with_another(self, k: int, name: str) -> Binary:
        again = [*range(len(self.names)), k]
        tests = {"tested": self.tested[again], "rates": self.rates[:, again], "sources": self.sources[:, again]}
        return replace(self, names=(*self.names, name), **tests)
