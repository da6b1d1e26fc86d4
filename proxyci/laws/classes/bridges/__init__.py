"""From the law to ω, an observable unbiased estimate of each class's indicator. Ω is ``values @ ω``."""

from proxyci.laws.classes.bridges.bases import BASES, Basis
from proxyci.laws.classes.bridges.problem import Bridge, Problem

__all__ = ["BASES", "Basis", "Bridge", "Problem"]
