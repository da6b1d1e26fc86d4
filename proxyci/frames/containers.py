"""The columns of pandas, polars, Arrow and NumPy, reduced to a few forms that lose nothing."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from proxyci.numerics.types import Array


@dataclass(frozen=True)
class Coded:
    """A category: positions in ``levels``, -1 where missing. A level may be None, or be listed twice."""

    codes: Array
    levels: list[Any]
    ordered: bool


def _from_arrow(values: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_dictionary(values.type):
        # NumPy would turn a null into a level, and each chunk may have a dictionary of its own.
        codes, levels, last, start = [np.empty(0, np.int64)], list[Any](), None, 0
        for chunk in getattr(values, "chunks", [values]):
            if last is None or not chunk.dictionary.equals(last):
                last, start = chunk.dictionary, len(levels)
                levels += last.to_pylist()
            own = chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
            codes.append(np.where(own < 0, -1, own + start))
        return Coded(np.concatenate(codes), levels, values.type.ordered)
    if pa.types.is_integer(values.type) and values.null_count:
        return pd.arrays.IntegerArray(np.asarray(values.fill_null(0)), np.asarray(values.is_null()))
    return np.asarray(values)


def _from_polars(values: Any) -> Any:
    kind = type(values.dtype).__name__
    if kind == "Enum":
        return unwrap(pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True))
    if kind == "Categorical":
        return unwrap(pd.Categorical(values.to_list()))
    if kind in ("Int128", "UInt128") or getattr(values.dtype, "time_zone", None):
        return np.array(values.to_list(), dtype=object)
    if values.dtype.is_integer() and values.null_count():
        return pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), values.is_null().to_numpy())
    return np.asarray(values)


def unwrap(values: Any) -> Any:
    """Reduce any container to a NumPy array, a pandas array or a `Coded`."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.Categorical):
        return Coded(values.codes, values.categories.tolist(), bool(values.ordered))
    if isinstance(values, pd.api.extensions.ExtensionArray):
        is_dictionary = hasattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered")
        return _from_arrow(values.__arrow_array__()) if is_dictionary else values
    if isinstance(values, np.ma.MaskedArray):
        if values.dtype.kind == "f":
            return values.filled(np.nan)
        return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    if isinstance(values, pd.DataFrame):
        return np.column_stack([np.asarray(part) for _, part in values.items()])
    if isinstance(values, list | tuple):
        array = np.asarray(values)
        return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array
    library = type(values).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values)
    return _from_polars(values) if library == "polars" and hasattr(values, "dtype") else np.asarray(values)
