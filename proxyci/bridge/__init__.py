"""From the law to ω, the observable stand-in for each class's indicator. Ω is ``values @ ω``."""

from proxyci.bridge.bases import BASES, Basis
from proxyci.bridge.problem import Bridge, Problem

__all__ = ["BASES", "Basis", "Bridge", "Problem"]
