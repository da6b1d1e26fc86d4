"""The methods: each is a record that names a law, and how ω is had from it.

A new method is a `Method`, and a line of METHODS.
"""

from typing import Any

from proxyci.methods import onset, trait
from proxyci.methods.classes import ADAPTIVE, EFFICIENT, LIKELIHOOD, MAJORITY, OWN, POOLED
from proxyci.methods.method import Method, Plan, prior_keyword
from proxyci.methods.running import Shape, estimate, estimate_means, prepare, tails_of
from proxyci.methods.validated import AIPW, CHECKED_ALONE, VALIDATED
from proxyci.study import ClassStudy
from proxyci.study.studies import C
from proxyci.study.visits import VisitStudy

__all__ = [
    "ADAPTIVE",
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
    "Shape",
    "estimate",
    "estimate_means",
    "methods_for",
    "prepare",
    "prior_keyword",
    "tails_of",
    "usual_methods",
]

METHODS: list[Method[Any]] = [
    *(VALIDATED, EFFICIENT, MAJORITY, POOLED, LIKELIHOOD, ADAPTIVE),
    *(trait.CHECKED, trait.EFFICIENT, trait.MAJORITY, trait.POOLED, trait.LIKELIHOOD),
    *(onset.POOLED, onset.LIKELIHOOD),
]
"""What ``method=`` can name, in the order of ``compare()`` and of the choice of a default."""


def methods_for(study: C) -> list[Method[C]]:
    """List the methods for a study's kind of hidden variable."""
    kind = study.trait is not None, isinstance(study, VisitStudy)
    return [method for method in METHODS if (method.for_trait, method.for_visits) == kind]


def usual_methods(like: Method) -> tuple[Method[ClassStudy], Method[ClassStudy]]:
    """Return the efficient and pooled methods, for the kind of hidden variable that another serves."""
    return (trait.EFFICIENT, trait.POOLED) if like.for_trait else (EFFICIENT, POOLED)
