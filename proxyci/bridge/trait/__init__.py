"""From a trait's law to m and ω, for the means of several functions of the outcome."""

from proxyci.bridge.trait.linear import LinearBridge
from proxyci.bridge.trait.series import Bridge, Slopes
from proxyci.bridge.trait.tilted import Functions, TiltedBridge

__all__ = ["Bridge", "Functions", "LinearBridge", "Slopes", "TiltedBridge"]
