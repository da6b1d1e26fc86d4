"""Tables of pandas, polars, Arrow and NumPy, as named columns and the labels of their rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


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
    return [
        level
        for level in levels
        if (
            level in table.schema.names
            if isinstance(level, str)
            else len(range(level["start"], level["stop"], level["step"])) == len(table)
        )
    ]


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
