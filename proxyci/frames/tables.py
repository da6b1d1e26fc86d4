"""The tables and columns of pandas, polars, Arrow and NumPy, reduced to a few forms that lose nothing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from proxyci.numerics.arrays import Array


def library(values: Any) -> str:
    """Name the package that an object's type is from."""
    return type(values).__module__.partition(".")[0]


def collected(values: Any) -> Any:
    """Run a lazy table or a stream. Anything else is returned as it is."""
    origin = library(values)
    for method in {"polars": ["collect"], "pyarrow": ["read_all", "to_table"]}.get(origin, ()):
        if hasattr(type(values), method):
            return getattr(values, method)()
    if hasattr(type(values), "__arrow_c_stream__") and not hasattr(values, "__array__"):
        import pyarrow as pa

        return pa.table(values)
    return values


def column_labels(data: Any) -> list[Any] | None:
    """List the columns of a table or a dict. None for anything else."""
    if isinstance(data, pd.Series):  # whose labels are attributes too
        return None
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, np.ndarray):
        return list(data.dtype.names) if data.dtype.names else None
    if hasattr(type(data), "collect_schema"):
        return list(data.collect_schema())
    if library(data) == "pyarrow":
        return list(data.schema.names) if hasattr(data, "schema") else None
    if isinstance(data, pd.DataFrame) or not hasattr(data, "column_names"):
        return list(data.columns) if hasattr(data, "shape") and hasattr(data, "columns") else None
    return list(data.column_names)


def _stored_index(table: Any) -> list[Any]:
    """Describe the index that an Arrow table keeps of the pandas frame that it was made from."""
    made = table.schema.pandas_metadata if library(table) == "pyarrow" and hasattr(table, "schema") else None
    levels = (made or {}).get("index_columns", [])

    def holds(level: Any) -> bool:
        if isinstance(level, str):
            return level in table.schema.names
        return len(range(level["start"], level["stop"], level["step"])) == len(table)

    return list(filter(holds, levels))


def row_labels(table: Any) -> pd.Index | None:
    """Return a table's index, if it has one."""
    if isinstance(table, pd.DataFrame):
        return table.index
    if not (levels := _stored_index(table)):
        return None
    return table.select([level for level in levels if isinstance(level, str)]).to_pandas().index


def with_labels(values: Any) -> Any:
    """Run a lazy table, and give one that keeps an index back to pandas, so that its rows are paired by label."""
    values = collected(values)
    return values.to_pandas() if _stored_index(values) else values


def named_columns(table: Any) -> list[tuple[Any, Any]] | None:
    """Split a table or a dict into its columns, each with its label. None for anything else."""
    table = with_labels(table)
    if isinstance(table, pd.DataFrame):
        return list(table.items())
    if (labels := column_labels(table)) is None:
        return None
    columns = table.columns if library(table) == "pyarrow" else [table[label] for label in labels]
    return list(zip(labels, columns, strict=True))


@dataclass(frozen=True)
class Coded:
    """A category: positions in ``levels``, -1 where missing. A level may be None, or be listed twice.

    ``categories`` has the levels in their own dtype, where that says more than the list.
    """

    codes: Array
    levels: list[Any]
    ordered: bool
    categories: pd.Index | None = None


def _is_timed(arrow_type: Any) -> bool:
    import pyarrow as pa

    return bool(pa.types.is_temporal(arrow_type)) or getattr(arrow_type, "extension_name", "").startswith("pandas.")


def _from_dictionary(values: Any) -> Coded:
    """NumPy would turn a null into a level, and each chunk may have a dictionary of its own."""
    import pyarrow as pa

    codes, dictionaries, start = [np.empty(0, np.int64)], list[Any](), 0
    for chunk in getattr(values, "chunks", [values]):
        if not dictionaries or not chunk.dictionary.equals(dictionaries[-1]):
            start = sum(map(len, dictionaries))
            dictionaries.append(chunk.dictionary)
        own = chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        codes.append(np.where(own < 0, -1, own + start))
    levels = pa.chunked_array(dictionaries, values.type.value_type)
    if not _is_timed(levels.type):
        return Coded(np.concatenate(codes), levels.to_pylist(), values.type.ordered)
    position, times = pd.factorize(pd.Index(_from_arrow(levels)))
    return Coded(np.append(position, -1)[np.concatenate(codes)], times.tolist(), values.type.ordered, times)


def _from_arrow(values: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_dictionary(values.type):
        return _from_dictionary(values)
    if _is_timed(values.type):
        # NumPy has no zones, periods or intervals.
        return unwrap(pa.table([values], ["values"]).to_pandas()["values"])
    if pa.types.is_integer(values.type) and values.null_count:
        return pd.arrays.IntegerArray(np.asarray(values.fill_null(0)), np.asarray(values.is_null()))
    return np.asarray(values)


def _from_polars(values: Any) -> Any:
    kind = type(values.dtype).__name__
    if kind == "Enum":
        return unwrap(pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True))
    if kind == "Categorical":
        return unwrap(pd.Categorical(values.to_list()))
    if zone := getattr(values.dtype, "time_zone", None):
        return pd.DatetimeIndex(values.to_numpy()).tz_localize("UTC").tz_convert(zone).array
    if kind in ("Int128", "UInt128", "Date"):
        return np.array(values.to_list(), dtype=object)
    if values.dtype.is_integer() and values.null_count():
        return pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), values.is_null().to_numpy())
    return np.asarray(values)


def unwrap(values: Any) -> Any:
    """Reduce any container to a NumPy array, a pandas array or a `Coded`."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.Categorical):
        return Coded(values.codes, values.categories.tolist(), bool(values.ordered), values.categories)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        arrow = getattr(values.dtype, "pyarrow_dtype", None)
        coded_or_timed = hasattr(arrow, "ordered") or hasattr(arrow, "extension_name") or values.dtype.kind in "mM"
        return _from_arrow(values.__arrow_array__()) if arrow is not None and coded_or_timed else values
    if isinstance(values, np.ma.MaskedArray):
        if values.dtype.kind == "f":
            return values.filled(np.nan)
        return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    if columns := named_columns(values):
        parts = [part for _, part in columns]
        return unwrap(parts[0]) if len(parts) == 1 else np.column_stack([np.asarray(part) for part in parts])
    if isinstance(values, list | tuple):
        array = np.asarray(values)
        return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array
    if library(values) == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values)
    return _from_polars(values) if library(values) == "polars" and hasattr(values, "dtype") else np.asarray(values)


def as_series(values: Any, index: pd.Index) -> pd.Series:
    """Return the pandas column that one of any library stands for."""
    if isinstance(values, pd.Series):
        return values.set_axis(index)
    if isinstance(values := unwrap(values), Coded):
        position, levels = pd.factorize(pd.Index(values.levels) if values.categories is None else values.categories)
        values = pd.Categorical.from_codes(np.append(position, -1)[values.codes], levels, values.ordered)
    return pd.Series(values, index)
