"""What a plan asks of an outcome and its proxies: each estimator's asymptotic variance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array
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
