"""The checked arrays that stand for the user's data in every later package.

``n`` is the number of rows used. Every array is the package's own copy, and is never written to. A model holds its
rows `shuffled`.
"""

from proxyci.study.design import Design, SiteColumns, gathered, higher_order, is_broadcast, project, whitened, whitener
from proxyci.study.equation import EquationStudy
from proxyci.study.order import needs_shuffling, shuffled, unshuffled
from proxyci.study.rows import Origin, Replicates, Survey
from proxyci.study.studies import ClassStudy, E, EffectStudy, HiddenStudy, ObservedStudy, Sample, Study
from proxyci.study.truth import Accuracy, Validation
from proxyci.study.variables import (
    Anchor,
    Auxiliary,
    FamilySpec,
    Grouping,
    Limit,
    Modifiers,
    Proxy,
    Scale,
    Support,
    Trait,
    Treatment,
    Variable,
)

__all__ = [
    "Accuracy",
    "Anchor",
    "Auxiliary",
    "ClassStudy",
    "Design",
    "E",
    "EffectStudy",
    "EquationStudy",
    "FamilySpec",
    "Grouping",
    "HiddenStudy",
    "Limit",
    "Modifiers",
    "ObservedStudy",
    "Origin",
    "Proxy",
    "Replicates",
    "Sample",
    "Scale",
    "SiteColumns",
    "Study",
    "Support",
    "Survey",
    "Trait",
    "Treatment",
    "Validation",
    "Variable",
    "gathered",
    "higher_order",
    "is_broadcast",
    "needs_shuffling",
    "project",
    "shuffled",
    "unshuffled",
    "whitened",
    "whitener",
]
