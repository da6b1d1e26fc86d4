"""From the law to ω, the observable stand-in for each class's indicator. Ω is ``values @ ω``.

A new bridge is a file here, a line of BRIDGES, and the summary's sentence on what it assumes.
"""

from collections.abc import Callable

from proxyci.bridge.bases import BASES, Basis
from proxyci.bridge.efficient import efficient
from proxyci.bridge.majority import majority
from proxyci.bridge.pooled import pooled
from proxyci.bridge.problem import Bridge, Problem

__all__ = ["BASES", "BRIDGES", "Basis", "Bridge", "Problem"]

BRIDGES: dict[str, Callable[[Problem], Bridge]] = {
    "efficient": efficient,
    "majority": majority,
    "pooled": pooled,
}
