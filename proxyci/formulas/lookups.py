"""The recipes of a study, cleared of what may be rows of the user's data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.frames.limits import MAX_KEPT_VALUES
from proxyci.study import Design
from proxyci.study.recipes import FactorRecipe


def _size(value: object) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return value.size if isinstance(value, np.ndarray) else 1


def _factor(recipe: FactorRecipe) -> FactorRecipe:
    if _size([recipe["constants"], recipe["states"]]) <= MAX_KEPT_VALUES:
        return {**recipe, "probe": None}
    return {**recipe, "constants": {}, "labels": {}, "states": {}, "probe": None, "portable": False, "removed": True}


def without_lookups(design: Design) -> Design:
    """Forget the rows kept to test the user's functions, and long lookups such as ``ages`` in ``id.map(ages)``."""
    recipe = design.recipe.copy()
    recipe["factors"] = {code: _factor(saved) for code, saved in recipe["factors"].items()}
    if treatment := recipe["treatment"]:
        recipe["treatment"] = {**treatment, "factor": _factor(treatment["factor"])}
    if left := recipe.get("left"):
        recipe["left"] = {**left, "factor": _factor(left["factor"])}
    return replace(design, recipe=recipe)
