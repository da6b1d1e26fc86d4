"""The methods: each joins a law of the outcome, and perhaps a bridge, to the estimating equation.

A new method is a file here that makes a `Method`, and a line of METHODS.
"""

from proxyci.laws.observed import AIPW
from proxyci.methods import trait
from proxyci.methods.efficient import EFFICIENT
from proxyci.methods.majority import MAJORITY
from proxyci.methods.method import Method, Plan
from proxyci.methods.own import OWN
from proxyci.methods.plug_in import LIKELIHOOD
from proxyci.methods.pooled import POOLED
from proxyci.methods.running import estimate, off_boundary, prepare
from proxyci.methods.trait import TRAIT_METHODS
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
    "TRAIT_METHODS",
    "VALIDATED",
    "Method",
    "Plan",
    "estimate",
    "methods_for",
    "off_boundary",
    "prepare",
    "usual_methods",
]

METHODS: list[Method[HiddenStudy]] = [
    VALIDATED,
    EFFICIENT,
    MAJORITY,
    POOLED,
    LIKELIHOOD,
]
"""What ``method=`` can name, in the order of ``compare()`` and of the choice of a default."""


def methods_for(study: HiddenStudy) -> list[Method[HiddenStudy]]:
    """List the methods for a study's kind of outcome."""
    return METHODS if study.trait is None else TRAIT_METHODS


def usual_methods(like: Method) -> tuple[Method[HiddenStudy], Method[HiddenStudy]]:
    """Return the efficient and pooled methods, for the kind of outcome that another serves."""
    return (trait.EFFICIENT, trait.POOLED) if like.for_trait else (EFFICIENT, POOLED)
