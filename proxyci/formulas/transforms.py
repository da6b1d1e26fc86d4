"""The functions that every formula knows, and the saving of what they learn from the data."""

from __future__ import annotations

import builtins
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from proxyci.numerics.types import Array


@dataclass(frozen=True)
class Categories:
    """What ``C(data, contrast, levels)`` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Standardize:
    """patsy's transform of this name, without its loop over the rows."""

    def memorize_chunk(self, x: Array, center: bool = True, rescale: bool = True, ddof: int = 0) -> None:
        """Learn the mean and the standard deviation from all rows at once."""
        x = np.asarray(x, dtype=float)
        self.mean = x.mean(axis=0) if center else 0.0
        self.scale = x.std(axis=0, ddof=ddof if ddof < len(x) else 0) if rescale else 1.0

    def memorize_finish(self) -> None:
        """Let a constant through, for the rank check to drop and name."""
        self.scale = np.where(self.scale > 0, self.scale, 1.0)

    def transform(self, x: Array, *args: Any, **keywords: Any) -> Array:
        """Centre and scale."""
        return (np.asarray(x, dtype=float) - self.mean) / self.scale


class Center(Standardize):
    """patsy's transform of this name, with a state in ordinary floats."""

    def memorize_chunk(self, x: Array) -> None:  # type: ignore[override]
        """Learn the mean."""
        super().memorize_chunk(x, rescale=False)


STANDARD: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__ if name != "Q"},
    "C": Categories,
    "center": patsy.stateful_transform(Center),
    "standardize": patsy.stateful_transform(Standardize),
    "scale": patsy.stateful_transform(Standardize),
    "np": np,
    "pd": pd,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
}


def standard(name: str) -> Any:
    """Look a name up among the functions that need no import. None if it is not one."""
    return STANDARD.get(name, getattr(builtins, name, None))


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


class Stateful:
    """One call of a stateful transform. It learns from its first use, unless given a state."""

    def __init__(self, function: Any, state: dict[str, Any] | None = None) -> None:
        self.transform = function.__patsy_stateful_transform__()
        self.learnt = state is not None
        vars(self.transform).update(state or {})

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        """Transform the arguments."""
        arrays = [np.asarray(arg) if isinstance(arg, pd.Series) else arg for arg in args]
        if not self.learnt:
            self.transform.memorize_chunk(*arrays, **keywords)
            self.transform.memorize_finish()
            self.learnt = True
        return self.transform.transform(*arrays, **keywords)

    def state(self) -> dict[str, Any]:
        """Return what was learnt, as plain values."""
        return to_plain(vars(self.transform))
