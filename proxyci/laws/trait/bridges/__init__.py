"""From a trait's law to m and ω, for the means of several functions of the outcome."""

from proxyci.laws.trait.bridges.linear import LinearBridge
from proxyci.laws.trait.bridges.series import Bridge, Slopes
from proxyci.laws.trait.bridges.tilted import Functions, TiltedBridge

__all__ = ["Bridge", "Functions", "LinearBridge", "Slopes", "TiltedBridge"]
