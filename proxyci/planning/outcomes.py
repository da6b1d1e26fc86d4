"""A planned study's outcome and proxies: the keywords that describe them, and each estimator's asymptotic variance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from proxyci.arguments import real_number
from proxyci.design.accuracy import MEASURES, amounts
from proxyci.exceptions import ProxyCIError, suggest
from proxyci.numerics.types import Array
from proxyci.planning.power import Asymptotics

O = TypeVar("O", bound="Outcome")  # noqa: E741
MOST_CELLS = 2**14


@dataclass(frozen=True, eq=False)
class Outcome(ABC):
    """An outcome in two arms. Each proxy is given to a random share of the rows, ``tested``."""

    names: tuple[str, ...]
    tested: Array

    @property
    @abstractmethod
    def oracle(self) -> Asymptotics:
        """The estimator that sees the outcome."""

    @property
    @abstractmethod
    def posterior_variance(self) -> Array:
        """The outcome's variance given the proxies, in each arm."""

    @abstractmethod
    def by_law(self, shares: Array, verified: float, n: float) -> dict[str, Asymptotics]:
        """Give those of the efficient and pooled estimators that serve the study, the default first."""

    @abstractmethod
    def naive(self, k: int) -> Asymptotics:
        """Give the estimator that takes one proxy for the outcome."""

    @abstractmethod
    def with_another(self: O, k: int, name: str) -> O:
        """Add a proxy like the k-th, with errors of its own."""

    def estimators(self, shares: Array, verified: float, n: float) -> dict[str, Asymptotics]:
        """Give every estimator of a study of n rows, of which a random share is verified."""
        found = {"oracle": self.oracle, **self.by_law(shares, verified, n)}
        found |= {"validated": self.validated(verified)} if verified else {}
        return found | {f"naive: {name}": self.naive(k) for k, name in enumerate(self.names)}

    def validated(self, verified: float) -> Asymptotics:
        """Give the validated estimator, with the best prediction from the proxies."""
        oracle = self.oracle
        return Asymptotics(oracle.effect, oracle.by_arm + (1 / verified - 1) * self.posterior_variance, oracle.true)


def patterns(sizes: list[int]) -> Array:
    """List every combination of some variables' levels, (variables, combinations)."""
    if np.prod(sizes, dtype=float) > MOST_CELLS:
        raise ProxyCIError(
            f"The proxies have over {MOST_CELLS:,} joint results and gaps, too many to plan with. Keep the best of "
            "them: so many leave little doubt of the outcome."
        )
    return np.indices(sizes).reshape(len(sizes), -1)


@dataclass(frozen=True, eq=False)
class BinaryOutcome(Outcome):
    """A binary outcome and binary tests. Expectations are sums over the tests' joint results.

    The parameters are the arms' risks, and then each test's chance of a positive result in each class.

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
        of_rates = np.tensordot(shares, whole[:, 1:, 1:] - whole[:, 1:, :1] * whole[:, :1, 1:] / whole[:, :1, :1], 1)
        if len(self.names) < 3 and not verified:
            of_rates = of_rates + np.diag(
                (np.minimum(self.sources / n, 1e12) / (self.rates * (1 - self.rates))).ravel()
            )
        slopes, verified_slopes = (part[:, 0, 1:] / part[:, :1, 0] for part in (plain, whole))
        slope, verified_slope = slopes[1] - slopes[0], verified_slopes[1] - verified_slopes[0]
        # Ω's covariance with the rates' influence is (slope - verified_slope) times their variance.
        law = slope @ np.linalg.solve(of_rates, 2 * verified_slope - slope)
        return replace(self.oracle, by_arm=1 / plain[:, 0, 0], law=float(law))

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

    def with_another(self, k: int, name: str) -> BinaryOutcome:
        again = [*range(len(self.names)), k]
        return BinaryOutcome(
            (*self.names, name), self.tested[again], self.risks, self.rates[:, again], self.sources[:, again]
        )


@dataclass(frozen=True, eq=False)
class NormalOutcome(Outcome):
    """A normal outcome, with an SD of one in each arm, and measurements that are linear in it.

    Each measurement is put in the outcome's units, where its error has the variance ``noise``. The first anchors.
    """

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

    def with_another(self, k: int, name: str) -> NormalOutcome:
        again = [*range(len(self.names)), k]
        return NormalOutcome((*self.names, name), self.tested[again], self.effect, self.noise[again])


_EDGE = 1e-7
"""How far a perfect test is taken to be from 0 or 1, where its information is infinite."""


def share(keyword: str, value: Any, *, whole: bool = False) -> float:
    """Refuse anything but a number between 0 and 1. It may be 1 if ``whole``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not (0 < float(value) < 1 or (whole and value == 1)):
        raise ProxyCIError(f"{keyword} must be above 0 and {'at most' if whole else 'below'} 1, not {value!r}.")
    return float(value)


def check_keys(keyword: str, given: Any, known: list[str], example: str) -> None:
    """Refuse anything but a dict with some of the known keys."""
    if not isinstance(given, Mapping):
        raise ProxyCIError(f"{keyword} must be a dict, such as {example}.")
    for key in given:
        if key not in known:
            raise ProxyCIError(f"{keyword} has {key!r}, which is none of {known}.{suggest(key, known)}")


def _tested(tested: Any, names: tuple[str, ...]) -> Array:
    check_keys("tested", tested := {} if tested is None else tested, list(names), f"{{{names[-1]!r}: 0.3}}")
    return np.array([share(f"The share tested by {name!r}", tested.get(name, 1), whole=True) for name in names])


def _test(name: str, given: Any) -> Array:
    """Return a test's chance of a positive result in each class, and the people behind each."""
    check_keys(f"The accuracy of {name!r}", given, list(MEASURES), "{'sensitivity': 0.85, 'specificity': 0.95}")
    if len(given) < 2:
        raise ProxyCIError(f"A plan needs both the sensitivity and the specificity of {name!r}.")
    pairs = [amounts(given[measure], f"The {measure} of {name!r}") for measure in MEASURES]
    # A perfect record gains half an error, as it does in a fit.
    right = np.array([r if n is None else r / (n + 0.5 * (r == n)) for r, n in pairs]).clip(_EDGE, 1 - _EDGE)
    if right.sum() <= 1 + 1e-6:
        raise ProxyCIError(f"The sensitivity plus the specificity of {name!r} is at or under one: it is no test.")
    return np.array([[1 - right[0], right[1]], [np.inf if n is None else n for _, n in pairs]])


def read_outcome(risk0: Any, risk1: Any, accuracy: Any, effect: Any, reliability: Any, tested: Any) -> Outcome:
    """Describe a binary outcome, or a continuous one."""
    binary = [value is not None for value in (risk0, risk1, accuracy)]
    continuous = [value is not None for value in (effect, reliability)]
    if any(binary) == any(continuous) or not (all(binary) or all(continuous)):
        raise ProxyCIError(
            "Give risk0, risk1 and accuracy for a binary outcome, or else effect and reliability for a continuous one."
        )
    given = accuracy if all(binary) else reliability
    if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) for name in given):
        example = "{'W': {'sensitivity': 0.85, 'specificity': 0.95}}" if all(binary) else "{'W': 0.7}"
        raise ProxyCIError(
            f"{'accuracy' if all(binary) else 'reliability'} must be a dict by proxy, such as {example}."
        )
    names = tuple(given)
    if all(binary):
        rates, sources = np.array([_test(name, given[name]) for name in names]).transpose(1, 2, 0)
        return BinaryOutcome(
            names, _tested(tested, names), np.array([share("risk0", risk0), share("risk1", risk1)]), rates, sources
        )
    reliable = np.array([share(f"The reliability of {name!r}", given[name], whole=True) for name in names])
    noise = np.maximum(1 / reliable - 1, 1e-5)
    return NormalOutcome(names, _tested(tested, names), real_number("effect", effect, -100, 100), noise)
