"""Who is tested: the chance of each pattern of gaps, given the arm, the covariates and the results seen so far."""

from proxyci.nuisance.missingness.model import (
    SLIGHT,
    MissingnessModel,
    Patterns,
    fit_missingness,
    fit_patterns,
    simulate,
)

__all__ = ["SLIGHT", "MissingnessModel", "Patterns", "fit_missingness", "fit_patterns", "simulate"]
