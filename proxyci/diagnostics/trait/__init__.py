"""The checks of a continuous outcome's law, and of an effect that rests on it."""

from proxyci.diagnostics.trait.checked import validation_check
from proxyci.diagnostics.trait.scores import Seen
from proxyci.diagnostics.trait.suite import effect_checks, law_checks, reliability_gauge

__all__ = ["Seen", "effect_checks", "law_checks", "reliability_gauge", "validation_check"]
