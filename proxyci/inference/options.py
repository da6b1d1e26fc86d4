"""The choices of one fit, and the combinations of them that are refused."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from proxyci.bridge import BRIDGES, Basis
from proxyci.exceptions import ProxyCIError, check_choice
from proxyci.latent import Rule, Settings
from proxyci.numerics.types import Array

METHODS = (*BRIDGES, "likelihood")
COV_TYPES = ("influence", "stacked", "bootstrap")
_NOT_ORTHOGONAL = ("pooled", "likelihood")


@dataclass(frozen=True)
class Options:
    """See the models' ``fit``.

    Attributes
    ----------
    method : str
        One of METHODS, "own" for the user's Ω, or "aipw" for an observed outcome.
    population : int or None
        The arm whose members the effect is averaged over. None is everyone.
    folds : (repeats, n) integer array or None
    propensity : (arms, n) array or None
        Known propensities.
    omega : (n,) array or None
        The user's own Ω.
    projected : bool
        Whether a bridge takes the proxies' laws from the projected equations, which start from the joint fit.
    """

    method: str = "efficient"
    cov_type: str = "influence"
    population: int | None = None
    seed: int = 0
    rule: Rule = field(default_factory=Rule)
    settings: Settings = field(default_factory=Settings)
    bases: tuple[Basis, ...] = ()
    folds: Array | None = None
    propensity: Array | None = None
    omega: Array | None = None
    propensity_learner: Any = None
    outcome_learner: Any = None
    clip: float | None = None
    n_boot: int = 500
    projected: bool = False

    @property
    def projects(self) -> bool:
        """Whether this fit solves the projected equations."""
        return self.projected and self.method in BRIDGES

    @property
    def robust(self) -> bool:
        """Whether the estimate is insensitive to a small error in one proxy's law."""
        return self.method not in _NOT_ORTHOGONAL

    @property
    def has_learner(self) -> bool:
        """Whether either nuisance comes from a learner."""
        return self.propensity_learner is not None or self.outcome_learner is not None


def default_cov_type(method: str, procedure: str = "joint") -> str:
    """Return the cheapest covariance that is valid for a method."""
    if method not in _NOT_ORTHOGONAL:
        return "influence"
    return "stacked" if procedure == "joint" else "bootstrap"


def check_options(options: Options) -> None:
    """Refuse choices that contradict each other, or that would give a wrong standard error."""
    method, cov_type = options.method, options.cov_type
    check_choice("cov_type", cov_type, COV_TYPES)
    if method in _NOT_ORTHOGONAL and cov_type == "influence":
        raise ProxyCIError(
            f"cov_type='influence' leaves out the error in the proxies' fitted laws, which method={method!r} "
            "passes on to the estimate, so its intervals would be too narrow. Use 'stacked' or 'bootstrap'."
        )
    if method == "likelihood" and (options.has_learner or options.folds is not None):
        raise ProxyCIError(
            "method='likelihood' reads the effect off the latent class model alone, so it has no use for "
            "learners or folds. Leave them out, or choose another method."
        )
    if cov_type == "stacked" and options.settings.procedure != "joint":
        raise ProxyCIError(
            f"cov_type='stacked' uses the score of the joint fit, which nuisance={options.settings.procedure!r} "
            "does not solve. Use cov_type='bootstrap'."
        )
    if cov_type == "stacked" and options.has_learner and method != "pooled":
        raise ProxyCIError(
            "cov_type='stacked' needs an estimating equation for every nuisance, and a learner has none. "
            "Use 'influence' or 'bootstrap'."
        )
    if options.propensity is not None and options.propensity_learner is not None:
        raise ProxyCIError("Give known propensities or a propensity_learner, not both.")
