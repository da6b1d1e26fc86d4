"""The law of a continuous hidden outcome, a *trait*, and of its proxies."""

from proxyci.laws.trait.fit import fit_linear, fit_trait, refit_trait
from proxyci.laws.trait.grid import Gridded
from proxyci.laws.trait.law import TraitFit, TraitLaw
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.linear import Linear
from proxyci.laws.trait.quadrature import fit_grid
from proxyci.laws.trait.task import Task, all_measured

__all__ = [
    "Gridded",
    "Linear",
    "Task",
    "TraitFit",
    "TraitLaw",
    "TraitLikelihood",
    "all_measured",
    "fit_grid",
    "fit_linear",
    "fit_trait",
    "refit_trait",
]
