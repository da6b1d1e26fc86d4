"""What ``fit`` returns."""

from proxyci.results.checks import Diagnostics
from proxyci.results.conditional import ConditionalResults
from proxyci.results.effect import EffectResults
from proxyci.results.hidden import ProxyOutcomeResults
from proxyci.results.latent import LatentClassResults

__all__ = ["ConditionalResults", "Diagnostics", "EffectResults", "LatentClassResults", "ProxyOutcomeResults"]
