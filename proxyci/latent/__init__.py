"""The full-data law: families, starts, the search and labelling."""

from proxyci.latent.fit import LatentFit, Settings, fit_law, refit_law
from proxyci.latent.labels import FUNCTIONALS, Functional, Rule
from proxyci.latent.law import Law
from proxyci.latent.likelihood import Likelihood
from proxyci.latent.procedures import PROCEDURES

__all__ = [
    "FUNCTIONALS",
    "PROCEDURES",
    "Functional",
    "LatentFit",
    "Law",
    "Likelihood",
    "Rule",
    "Settings",
    "fit_law",
    "refit_law",
]
