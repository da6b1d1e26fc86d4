"""The law of a continuous hidden outcome, a latent *trait*, and of its proxies.

It is a one-factor model with covariates. In the words of factor analysis each column of a proxy is an *indicator*: a
measurement, if it is continuous, or an item. A *shift* is a covariate's direct effect on an indicator, which item
response theory calls uniform differential item functioning. A proxy without one is *invariant*.
"""

from proxyci.laws.trait.fit import Specification, all_measured, fit_linear, fit_quadrature, fit_trait
from proxyci.laws.trait.law import TraitFit, TraitLaw
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.quadrature.likelihood import QuadratureLikelihood

__all__ = [
    "QuadratureLikelihood",
    "Specification",
    "TraitFit",
    "TraitLaw",
    "TraitLikelihood",
    "all_measured",
    "fit_linear",
    "fit_quadrature",
    "fit_trait",
]
