"""What a law is told of the method and of the user's choices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from proxyci.core.options import COV_TYPES, Options
from proxyci.laws.classes import Rule, Settings
from proxyci.laws.classes.bridges import Basis, Bridge, Problem
from proxyci.numerics.arrays import Array
from proxyci.study import Sample, Study

PRIOR_SD = 0.6
"""How much the log odds of an error rate are taken to differ between two groups, unless the user says otherwise."""


@dataclass(frozen=True, kw_only=True)
class Bridging:
    """How a method gets ω from a law.

    Attributes
    ----------
    bridge : callable or None
        Builds ω from a latent class law.
    covariances : tuple of str
        The values of ``cov_type=`` that hold for it, best first.
    has_omega : bool
        If not, the estimate is read off the law's means alone.
    takes_basis : bool
        Whether ω is built from ``basis=``, and so from a continuous proxy's values and not its bins.
    takes_prior : bool
        Whether ``prior_sd=`` reaches it.
    """

    bridge: Callable[[Problem], Bridge] | None = None
    covariances: tuple[str, ...] = COV_TYPES
    has_omega: bool = True
    takes_basis: bool = False
    takes_prior: bool = False

    @property
    def robust(self) -> bool:
        """Whether the estimate is insensitive to a small error in one fitted law."""
        return "influence" in self.covariances


@dataclass(frozen=True, kw_only=True)
class LawOptions(Options):
    """See the models' ``fit``.

    Attributes
    ----------
    projected : bool
        Whether a bridge takes the proxies' laws from the projected equations, which start from the joint fit.
    omega : (n,) array or None
        The user's own Ω.
    proxy_learners : tuple
        Each proxy's learner, or None. Empty if none has one.
    """

    method: Bridging
    rule: Rule = field(default_factory=Rule)
    settings: Settings = field(default_factory=Settings)
    bases: tuple[Basis, ...] = ()
    projected: bool = False
    omega: Array | None = None
    validation_learner: Any = None
    proxy_learners: tuple[Any, ...] = ()
    prior_sd: float = PRIOR_SD

    @property
    def projects(self) -> bool:
        """Whether this fit solves the projected equations."""
        return self.projected and self.method.bridge is not None

    @property
    def has_learner(self) -> bool:
        return super().has_learner or bool(self.proxy_learners)

    @property
    def collapsible(self) -> bool:
        return super().collapsible and self.validation_learner is None

    def by_row(self) -> dict[str, Array | None]:
        return super().by_row() | {"omega": self.omega}

    def balancing_weights(self, sample: Sample[Study]) -> Array:
        """Weight each group's rows to the estimand's population, in which a trait's bridge is to be unbiased."""
        return sample.weights
