"""The choices of one estimate that hold for any kind of outcome."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from proxyci.numerics.types import Array

COV_TYPES = ("influence", "stacked", "bootstrap")


@dataclass(frozen=True, kw_only=True)
class Options:
    """See the models' ``fit``.

    Attributes
    ----------
    population : int or None
        The arm whose members the effect is averaged over. None is everyone.
    folds : (repeats, n) integer array or None
    own_folds : bool
        Whether the user gave them.
    propensity : (arms, n) array or None
        Known propensities.
    omega : (n,) array or None
        The user's own Ω.
    """

    cov_type: str = "influence"
    population: int | None = None
    seed: int = 0
    folds: Array | None = None
    own_folds: bool = False
    propensity: Array | None = None
    omega: Array | None = None
    propensity_learner: Any = None
    outcome_learner: Any = None
    validation_learner: Any = None
    clip: float | None = None
    n_boot: int = 500

    @property
    def has_learner(self) -> bool:
        """Whether either nuisance comes from a learner."""
        return self.propensity_learner is not None or self.outcome_learner is not None
