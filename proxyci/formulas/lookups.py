"""The recipes of a study, cleared of what may be rows of the user's data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from proxyci.frames.limits import MAX_KEPT_VALUES
from proxyci.study import Design, Study


def _size(value: Any) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    return sum(map(_size, value)) if isinstance(value, list | tuple) else int(np.size(value))


def _factor(recipe: dict[str, Any]) -> dict[str, Any]:
    if _size([recipe["constants"], recipe["states"]]) <= MAX_KEPT_VALUES:
        return {**recipe, "probe": None}
    return {**recipe, "constants": {}, "labels": {}, "states": {}, "probe": None, "portable": False, "removed": True}


def _design(design: Design) -> Design:
    recipe = {**design.recipe, "factors": {code: _factor(saved) for code, saved in design.recipe["factors"].items()}}
    for key in ("treatment", "left"):
        if recipe.get(key):
            recipe[key] = {**recipe[key], "factor": _factor(recipe[key]["factor"])}
    return replace(design, recipe=recipe)


def without_lookups(study: Study) -> Study:
    """Forget the rows kept to test the user's functions, and long lookups such as ``ages`` in ``id.map(ages)``."""
    treatment, modifiers = study.treatment, study.modifiers
    return replace(
        study,
        outcome=_design(study.outcome),
        treatment=treatment and replace(treatment, design=_design(treatment.design)),
        proxies=tuple(replace(p, measurement=p.measurement and _design(p.measurement)) for p in study.proxies),
        modifiers=modifiers and replace(modifiers, design=_design(modifiers.design)),
    )
