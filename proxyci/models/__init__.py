"""The public classes. They only wire the other packages together."""

from proxyci.models.estimands import ProxyOutcomeATT, ProxyOutcomeCATE
from proxyci.models.hidden import ProxyOutcomeATE
from proxyci.models.latent import LatentClassModel
from proxyci.models.observed import ObservedOutcomeATE

__all__ = ["LatentClassModel", "ObservedOutcomeATE", "ProxyOutcomeATE", "ProxyOutcomeATT", "ProxyOutcomeCATE"]
