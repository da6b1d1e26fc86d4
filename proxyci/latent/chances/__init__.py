"""Who is tested: the chance of each pattern of gaps, given the arm, the covariates and the results seen so far."""

from proxyci.latent.chances.model import SLIGHT, Chances, Patterns, fit_chances, fit_patterns, simulate

__all__ = ["SLIGHT", "Chances", "Patterns", "fit_chances", "fit_patterns", "simulate"]
