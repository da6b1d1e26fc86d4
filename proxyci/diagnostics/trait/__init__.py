"""The checks of a continuous outcome's law, and of an effect that rests on it."""

from proxyci.diagnostics.trait.checked import validation_check
from proxyci.diagnostics.trait.suite import effect_checks, law_checks, reliability_change
from proxyci.laws.trait.score_tests import Seen

__all__ = ["Seen", "effect_checks", "law_checks", "reliability_change", "validation_check"]
