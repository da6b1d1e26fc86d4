"""What a factor saves for new rows: plain values, and a few rows on which it is tried again."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from proxyci.frames.columns import Column
from proxyci.frames.index import load_index, store_index
from proxyci.frames.limits import MAX_KEPT_VALUES
from proxyci.numerics.arrays import Array
from proxyci.study import Design
from proxyci.study.design import FactorRecipe, Probe


def to_plain(value: Any) -> Any:
    """Copy a value as built-in types and arrays without objects, or raise TypeError."""
    if isinstance(value, pd.Series | pd.Index):
        value = value.to_numpy()
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "O":
            return to_plain(value.tolist())
        return value.item() if value.ndim == 0 and value.dtype.kind in "biufU" else np.array(value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (list, tuple):
        return type(value)(map(to_plain, value))
    if type(value) is dict:
        return {to_plain(key): to_plain(item) for key, item in value.items()}
    raise TypeError(f"{type(value).__name__} is not a plain value")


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


def probe_rows(columns: Collection[Column], *, counted: bool) -> list[Array]:
    """Choose sets of rows on which a term that depends on other rows is likely to change, varied ones first."""
    n = len(next(iter(columns)).values)
    # A statistic of the column, such as its median, shows itself at one end or the other.
    ends = [end(c.values) for c in columns if c.values.ndim == 1 for end in (np.argmin, np.argmax)]
    spread = np.unique([*range(n - 1, -1, -max(2, n // 7)), *ends])[::-1]
    # Among a table's tied rows an outer quantile may be the end itself, until the other end has a large count.
    heaped = [np.append(spread, np.full(1000, row)) for row in ends] if counted else []
    return [spread, *(np.array([row]) for row in {n // 2, *ends}), *heaped]


def to_probe(columns: Sequence[Column]) -> Probe | None:
    """Describe a factor's value and its inputs. None if one of them cannot be saved as it is."""
    probe: Probe = []
    for column in columns:
        values: Any = column.values
        if column.kind == "time":
            values = store_index(times := column.distinct[values])
            loaded = load_index(values)
            if loaded.dtype != times.dtype or [(type(t), str(t)) for t in loaded] != [(type(t), str(t)) for t in times]:
                return None
        probe.append((column.name, values, column.levels, column.kind))
    return probe


def from_probe(probe: Probe) -> Iterator[Column]:
    """Undo `to_probe`."""
    for name, values, levels, kind in probe:
        times = load_index(values) if kind == "time" else None
        yield Column(name, values if times is None else np.arange(len(times)), levels, kind, distinct=times)
