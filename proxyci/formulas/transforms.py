"""The functions that every formula knows, and the transforms that learn from the data."""

from __future__ import annotations

import builtins
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy.splines import BS

from proxyci.exceptions import ProxyCIError
from proxyci.formulas.saving import to_plain
from proxyci.numerics.arrays import Array, quantiles
from proxyci.numerics.splines import Spline
from proxyci.study.counts import value_counts
from proxyci.study.rows import MAX_EXPANDED


@dataclass(frozen=True)
class Categories:
    """What ``C(data, contrast, levels)`` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Standardize:
    """patsy's transform of this name, without its loop over the rows."""

    mean: Array | float
    scale: Array | float

    def memorize_chunk(
        self, x: Array, center: bool = True, rescale: bool = True, ddof: int = 0, *, _counts: Array | None = None
    ) -> None:
        """Learn the mean and the standard deviation from all rows at once."""
        x = np.asarray(x, dtype=float)
        nobs, mean = len(x) if _counts is None else _counts.sum(), np.average(x, axis=0, weights=_counts)
        self.mean, self.scale = mean if center else 0.0, 1.0
        if rescale:
            variance = np.average(np.square(x - mean), axis=0, weights=_counts)
            self.scale = np.sqrt(variance * (nobs / (nobs - ddof) if ddof < nobs else 1.0))

    def memorize_finish(self) -> None:
        """Let a constant through, for the rank check to drop and name."""
        self.scale = np.where(self.scale > 0, self.scale, 1.0)

    def transform(self, x: Array, *args: Any, **keywords: Any) -> Array:
        """Centre and scale."""
        return (np.asarray(x, dtype=float) - self.mean) / self.scale


class Center(Standardize):
    """patsy's transform of this name, with a state in ordinary floats."""

    def memorize_chunk(self, x: Array, *, _counts: Array | None = None) -> None:  # type: ignore[override]
        """Learn the mean."""
        super().memorize_chunk(x, rescale=False, _counts=_counts)


class BSpline(BS):
    """patsy's ``bs``, whose default knots are the quantiles of the observations, and not of a table's rows."""

    def memorize_chunk(self, x: Array, *args: Any, _counts: Array | None = None, **keywords: Any) -> None:
        """Learn the knots."""
        (call := inspect.signature(super().memorize_chunk).bind(x, *args, **keywords)).apply_defaults()
        given = call.arguments
        inner = (given["df"] or 0) - given["degree"] - bool(given["include_intercept"])
        if _counts is not None and given["knots"] is None and inner > 0:
            given["knots"] = quantiles(np.ravel(x).astype(float), np.linspace(0, 1, inner + 2)[1:-1], _counts)
        super().memorize_chunk(**given)


class DoseSpline:
    """``dose_spline(x)``: what a natural cubic spline adds to the line in x, with a jump at any point mass."""

    def memorize_chunk(self, x: Array, *, _counts: Array | None = None) -> None:
        """Learn the knots and the masses."""
        points, counts = value_counts(np.asarray(x, dtype=float), _counts)
        if len(points) < 5:
            raise ValueError("a spline needs five distinct values")
        spline = Spline.place(points, counts)
        self.knots, self.masses = spline.knots, spline.masses

    def memorize_finish(self) -> None:
        """Nothing is left to learn."""

    def transform(self, x: Array) -> Array:
        """Leave out the outer knots' functions, for which an intercept and x stand."""
        return np.delete(Spline(self.knots, self.masses)(x), [0, len(self.knots) - 1], axis=0).T


STANDARD: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__ if name != "Q"},
    "C": Categories,
    "bs": patsy.stateful_transform(BSpline),
    "center": patsy.stateful_transform(Center),
    "dose_spline": patsy.stateful_transform(DoseSpline),
    "standardize": patsy.stateful_transform(Standardize),
    "scale": patsy.stateful_transform(Standardize),
    "np": np,
    "pd": pd,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
}


def standard(name: str) -> Any:
    """Look a name up among the functions that need no import. None if it is not one."""
    return STANDARD.get(name, getattr(builtins, name, None))


def observation_rows(counts: Array) -> Array:
    """List each row as often as its count, for a function that reads a whole column and takes no weights."""
    if counts.sum() > MAX_EXPANDED:
        raise ProxyCIError(
            f"A term whose value depends on other rows needs all {counts.sum():,} that freq_weights counts, and the "
            f"limit is {MAX_EXPANDED:,}. Use center(), standardize(), bs() or fixed cut points, or compute it as a "
            "column of the data."
        )
    return np.repeat(np.arange(len(counts)), counts)


class Stateful:
    """One call of a stateful transform. It learns from its first use, unless given a state.

    ``counts`` are those of the rows that it will learn from.
    """

    def __init__(self, function: Any, state: dict[str, Any] | None = None, counts: Array | None = None) -> None:
        self._counts = counts
        self.transform = function.__patsy_stateful_transform__()
        self.learnt = state is not None
        vars(self.transform).update(state or {})

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        """Transform the arguments."""
        arrays = [np.asarray(arg) if isinstance(arg, pd.Series) else arg for arg in args]
        if not self.learnt:
            self._learn(arrays, keywords)
        return self.transform.transform(*arrays, **keywords)

    def _learn(self, arrays: list[Any], keywords: dict[str, Any]) -> None:
        if isinstance(self.transform, Standardize | BSpline | DoseSpline):  # which take the counts as weights
            keywords = {**keywords, "_counts": self._counts}
        elif self._counts is not None:
            rows, n = observation_rows(self._counts), len(self._counts)
            arrays = [arg[rows] if isinstance(arg, np.ndarray) and arg.shape[:1] == (n,) else arg for arg in arrays]
        self.transform.memorize_chunk(*arrays, **keywords)
        self.transform.memorize_finish()
        self.learnt = True

    def state(self) -> dict[str, Any]:
        """Return what was learnt, as plain values."""
        return to_plain(vars(self.transform))
