"""What can be asked of a continuous outcome beyond its mean."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from proxyci.core.delta import Transformation
from proxyci.core.law import HiddenLaw
from proxyci.laws.trait import TraitFit
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Study

PLAIN = Transformation(lambda beta, overall: beta, reads_overall=False)


def subgroup_points(study: Study) -> Array:
    """Return the modifiers' rows of the subgroups, if each has a coefficient of its own. Otherwise there is one."""
    modifiers = study.modifiers
    return modifiers.points if modifiers and modifiers.saturated else np.ones((1, 1))


@dataclass(frozen=True, eq=False)
class Exceedance:
    """The chances of exceeding (arms, subgroups, m) cuts, in the law's own units.

    For an outcome without units, the series u and u² come first, so that the conversion can standardise it.
    """

    cuts: Array
    transformation: Transformation = PLAIN


class ContinuousLaw(HiddenLaw[HiddenStudy]):
    """The law of a continuous outcome. By itself it gives the mean."""

    @abstractmethod
    def for_tails(self) -> tuple[ContinuousLaw, TraitFit | None]:
        """Return the law that serves for the tails, and its fit if it has one."""

    @abstractmethod
    def about(self, exceedance: Exceedance) -> ContinuousLaw:
        """Return that law, asked something else."""

    @abstractmethod
    def typical(self) -> Array:
        """Return values, in the law's own units, that are spread about as the outcome is."""
