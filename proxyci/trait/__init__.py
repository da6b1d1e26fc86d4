"""The law of a continuous hidden outcome, a *trait*, and of its proxies."""

from proxyci.trait.fit import fit_linear, fit_trait, refit_trait
from proxyci.trait.grid import Gridded
from proxyci.trait.law import TraitFit, TraitLaw
from proxyci.trait.likelihood import TraitLikelihood
from proxyci.trait.linear import Linear
from proxyci.trait.regrid import fit_grid
from proxyci.trait.task import Task, all_measured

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
