"""What ``fit`` returns."""

from proxyci.results.causal import ProxyEffectResults
from proxyci.results.checks import Diagnostics
from proxyci.results.conditional import ConditionalResults
from proxyci.results.continuous import ContinuousConditionalResults, ContinuousResults
from proxyci.results.dose import DoseResults
from proxyci.results.effect import EffectResults
from proxyci.results.glm import ProxyGLMResults
from proxyci.results.hidden import ProxyOutcomeResults
from proxyci.results.latent import LatentClassResults
from proxyci.results.onset import LatentOnsetResults
from proxyci.results.pooled import PooledResults, pool
from proxyci.results.reporting import Report
from proxyci.results.risks import RiskResults
from proxyci.results.trait import LatentTraitResults
from proxyci.results.user_equation import ProxyEquationResults

__all__ = [
    "ConditionalResults",
    "ContinuousConditionalResults",
    "ContinuousResults",
    "Diagnostics",
    "DoseResults",
    "EffectResults",
    "LatentClassResults",
    "LatentOnsetResults",
    "LatentTraitResults",
    "PooledResults",
    "ProxyEffectResults",
    "ProxyEquationResults",
    "ProxyGLMResults",
    "ProxyOutcomeResults",
    "Report",
    "RiskResults",
    "pool",
]
