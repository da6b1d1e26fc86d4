"""The degrees of freedom of a survey's subgroups, each of which may lie in only a few of its clusters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxyci.core.variance import domain_freedom
from proxyci.estimands.arm_means.leverage import Weighting
from proxyci.numerics.arrays import members
from proxyci.numerics.types import Array


@dataclass(frozen=True)
class Subgroups:
    """``points``, (d, d), has each subgroup's row of the modifiers' design, and ``df`` its degrees of freedom."""

    points: Array
    df: Array

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.points)

    def degrees_of_freedom(self, matrix: Array, covariance: Array, most: float) -> Array:
        """Return those of (m, P) lines on β: one subgroup's own, or Satterthwaite's for several."""
        lines = matrix.reshape(len(matrix), -1, len(self.df)) @ self._inverse
        sizes, by_line = np.abs(lines).max(axis=1), covariance.reshape(lines.shape[1:] * 2)
        involved = np.flatnonzero((sizes > 1e-12 * sizes.max(axis=1, keepdims=True)).any(axis=0))
        variances, points = np.zeros(sizes.T.shape), self.points[involved]
        within = np.einsum("gi,kilg->gkl", points, by_line @ points.T)
        variances[involved] = np.einsum("mkg,gkl,mlg->gm", lines[..., involved], within, lines[..., involved]).clip(
            0, None
        )
        satterthwaite = (1 / self.df) @ variances**2
        found = np.divide(
            variances.sum(axis=0) ** 2, satterthwaite, out=np.full(len(matrix), most), where=satterthwaite > 0
        )
        return np.minimum(found.round(9), most)


def subgroup_freedom(weighting: Weighting) -> Subgroups | None:
    """Count each subgroup's own degrees of freedom, unless the modifiers' formula lets them borrow from each other."""
    modifiers, survey = weighting.sample.study.modifiers, weighting.sample.study.survey
    if modifiers is None or not modifiers.saturated:
        return None
    rows = members(modifiers.subgroup()[weighting.place], len(modifiers.subgroups))
    return Subgroups(modifiers.points, np.array([domain_freedom(survey, own) for own in rows]))
