"""The public classes. They only wire the other packages together."""

from proxyci.models.causal import ProxyConfounderATE, ProxyTreatmentATE
from proxyci.models.dose import ProxyOutcomeDose
from proxyci.models.estimands import ProxyOutcomeATT, ProxyOutcomeCATE
from proxyci.models.glm import ProxyGLM
from proxyci.models.hidden import ProxyOutcomeATE
from proxyci.models.latent import LatentClassModel
from proxyci.models.observed import ObservedOutcomeATE
from proxyci.models.onset import LatentOnsetModel, ProxyOutcomeRisk
from proxyci.models.trait import LatentTraitModel
from proxyci.models.user_equation import ProxyEquation

__all__ = [
    "LatentClassModel",
    "LatentOnsetModel",
    "LatentTraitModel",
    "ObservedOutcomeATE",
    "ProxyConfounderATE",
    "ProxyEquation",
    "ProxyGLM",
    "ProxyOutcomeATE",
    "ProxyOutcomeATT",
    "ProxyOutcomeCATE",
    "ProxyOutcomeDose",
    "ProxyOutcomeRisk",
    "ProxyTreatmentATE",
]
