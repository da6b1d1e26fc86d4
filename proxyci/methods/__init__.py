"""The methods: each joins a law of the outcome, and perhaps a bridge, to the estimating equation.

A new method is a file here that makes a `Method`, and a line of METHODS.
"""

from proxyci.methods.aipw import AIPW
from proxyci.methods.efficient import EFFICIENT
from proxyci.methods.majority import MAJORITY
from proxyci.methods.method import Method, Plan
from proxyci.methods.own import OWN
from proxyci.methods.plug_in import LIKELIHOOD
from proxyci.methods.pooled import POOLED
from proxyci.methods.running import estimate, prepare
from proxyci.methods.validated import CHECKED_ALONE, VALIDATED
from proxyci.study import HiddenStudy

__all__ = [
    "AIPW",
    "CHECKED_ALONE",
    "EFFICIENT",
    "LIKELIHOOD",
    "METHODS",
    "OWN",
    "POOLED",
    "VALIDATED",
    "Method",
    "Plan",
    "estimate",
    "prepare",
]

METHODS: list[Method[HiddenStudy]] = [
    VALIDATED,
    EFFICIENT,
    MAJORITY,
    POOLED,
    LIKELIHOOD,
]
"""What ``method=`` can name, in the order of ``compare()`` and of the choice of a default."""
