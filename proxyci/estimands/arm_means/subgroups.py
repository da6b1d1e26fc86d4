"""The degrees of freedom of a survey's subgroups, each of which may lie in only a few of its clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.core.variance import domain_freedom
from proxyci.estimands.arm_means.units import Frame
from proxyci.numerics.arrays import members
from proxyci.numerics.types import Array


@dataclass(frozen=True)
class Subgroups:
    """``points``, (d, d), has each subgroup's row of the modifiers' design, and ``df`` its degrees of freedom."""

    points: Array
    df: Array

    def degrees_of_freedom(self, matrix: Array, covariance: Array, most: float) -> Array:
        """Return those of (m, P) lines on β: one subgroup's own, or Satterthwaite's for several."""
        lines = matrix.reshape(len(matrix), -1, len(self.df)) @ np.linalg.inv(self.points)
        parts = ((lines[..., g, None] * point).reshape(matrix.shape) for g, point in enumerate(self.points))
        variances = np.array([((part @ covariance) * part).sum(axis=1) for part in parts]).clip(0, None)
        satterthwaite = (1 / self.df) @ variances**2
        found = np.divide(
            variances.sum(axis=0) ** 2, satterthwaite, out=np.full(len(matrix), most), where=satterthwaite > 0
        )
        return np.minimum(found.round(9), most)


def subgroup_freedom(frame: Frame) -> Subgroups | None:
    """Count each subgroup's own degrees of freedom, unless the modifiers' formula lets them borrow from each other."""
    modifiers, survey = frame.sample.study.modifiers, frame.sample.study.survey
    if modifiers is None or not modifiers.saturated:
        return None
    rows = members(modifiers.subgroup()[frame.place], len(modifiers.subgroups))
    return Subgroups(modifiers.points, np.array([domain_freedom(survey, own) for own in rows]))
