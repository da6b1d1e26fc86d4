"""The solved estimating equation, with the slopes that a sandwich needs."""

from __future__ import annotations

from dataclasses import dataclass

from proxyci.numerics.types import Array


@dataclass(frozen=True, eq=False)
class Solution:
    """β and its influence values, with the pieces that a sandwich differentiates.

    Attributes
    ----------
    beta : (arms, T, d) array
    influence : (arms, T, d, n) array
    loadings : (d, n) array
        β = Γ @ loadings.T.
    arm : (n,) integer array
    member : (n,) boolean array
        Whether the row is in the population of the effect.
    inverse_weight : (n,) array
        What multiplies a row's residual.
    residual : (T, n) array
        ω − m in the row's own arm, times ``inverse_weight``.
    """

    beta: Array
    influence: Array
    loadings: Array
    arm: Array
    member: Array
    inverse_weight: Array
    residual: Array

    @property
    def omega_slope(self) -> Array:
        """The slope of β in each row's ω, (d, n). It moves the row's own arm alone."""
        return self.loadings * self.inverse_weight

    def mean_slope(self, arm: int) -> Array:
        """Return the slope of an arm's β in each row's m, (d, n)."""
        return self.loadings * (self.member - (self.arm == arm) * self.inverse_weight)
