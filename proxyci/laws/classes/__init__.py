"""The full-data law: families, starts, the search and labelling."""

from proxyci.laws.classes.fit import PROCEDURES, LatentFit, Settings, fit_law, refit_law
from proxyci.laws.classes.labels import FUNCTIONALS, Functional, Rule
from proxyci.laws.classes.law import Law
from proxyci.laws.classes.likelihood import Likelihood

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
