"""From a data frame to checked arrays: formulas, coding, missing rows and the survey design."""

from proxyci.design.build import build_study
from proxyci.design.index import align, restore_index
from proxyci.design.predict import new_design, new_rows
from proxyci.design.scope import Scope, caller_scope
from proxyci.design.study import (
    Anchor,
    Design,
    Modifiers,
    Origin,
    Proxy,
    Study,
    Support,
    Survey,
    Treatment,
    Variable,
    is_broadcast,
)

__all__ = [
    "Anchor",
    "Design",
    "Modifiers",
    "Origin",
    "Proxy",
    "Scope",
    "Study",
    "Support",
    "Survey",
    "Treatment",
    "Variable",
    "align",
    "build_study",
    "caller_scope",
    "is_broadcast",
    "new_design",
    "new_rows",
    "restore_index",
]
