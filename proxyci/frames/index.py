"""The input's row labels as plain values, and the alignment of other arrays on them."""

from __future__ import annotations

import datetime
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.frames.reading import read_column
from proxyci.frames.tables import with_labels
from proxyci.numerics.arrays import Array
from proxyci.study import Origin
from proxyci.study.rows import StoredIndex


def _store_label(label: object) -> object:
    """Keep a built-in label as it is, and tag any other. A list is never itself a label."""
    if isinstance(label, np.generic) and label.dtype.kind in "biufUS":
        return label.item()
    if label is None or type(label) in (str, int, float, bool, bytes):
        return label
    if isinstance(label, tuple):
        return tuple(map(_store_label, label))
    if label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, datetime.date):
        return ["time" if isinstance(label, datetime.datetime) else "date", label.isoformat()]
    return str(label)


def _load_label(label: object) -> object:
    if isinstance(label, list):
        return pd.Timestamp(label[1]) if label[0] == "time" else datetime.date.fromisoformat(label[1])
    return tuple(map(_load_label, label)) if isinstance(label, tuple) else label


def _zone(zone: Any) -> str | float:
    """Name a time zone, or give its fixed offset in seconds."""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None and hasattr(zone, "_filename"):
        name = "dateutil/" + zone._filename.split("zoneinfo/")[-1]
    return name or (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


def store_index(index: pd.Index) -> StoredIndex:
    """Describe an index in built-in types and arrays that hold no objects."""
    state: StoredIndex = {"names": [_store_label(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        state.update(StoredIndex(kind="range", range=(int(index.start), int(index.stop), int(index.step))))
    elif isinstance(index, pd.MultiIndex):
        levels = [store_index(level) for level in index.levels]
        state.update(StoredIndex(kind="multi", levels=levels, codes=[np.array(codes) for codes in index.codes]))
    elif isinstance(index, pd.CategoricalIndex):
        levels, ordered = [store_index(index.categories)], bool(index.ordered)
        state.update(StoredIndex(kind="category", levels=levels, codes=np.array(index.codes), ordered=ordered))
    elif isinstance(index, pd.IntervalIndex):
        ends = [store_index(index.left), store_index(index.right)]
        state.update(StoredIndex(kind="interval", levels=ends, closed=index.closed))
    elif isinstance(index, pd.PeriodIndex):
        state.update(StoredIndex(kind="period", values=np.array(index.asi8), dtype=str(index.dtype)))
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        state.update(StoredIndex(kind="zoned", values=np.array(index.tz_convert(None)), zone=_zone(index.tz)))
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        state.update(StoredIndex(kind="array", values=np.array(index)))
    else:
        labels = [label if type(label) is str else _store_label(label) for label in index.tolist()]
        state.update(StoredIndex(kind="labels", values=labels, dtype=str(index.dtype)))
    return state


def load_index(state: StoredIndex) -> pd.Index:
    """Undo `store_index`."""
    kind, values = state["kind"], state.get("values", [])
    levels = [load_index(level) for level in state.get("levels", [])]
    if kind == "range":
        index = pd.RangeIndex(*state["range"])
    elif kind == "multi":
        index = pd.MultiIndex(levels=levels, codes=state["codes"])
    elif kind == "category":
        index = pd.CategoricalIndex(pd.Categorical.from_codes(state["codes"], levels[0], state["ordered"]))
    elif kind == "interval":
        index = pd.IntervalIndex.from_arrays(*levels, closed=state["closed"])
    elif kind == "period":
        index = pd.PeriodIndex(pd.arrays.PeriodArray(values, dtype=pd.api.types.pandas_dtype(state["dtype"])))
    elif kind == "zoned":
        saved = state["zone"]
        zone = saved if isinstance(saved, str) else datetime.timezone(datetime.timedelta(seconds=saved))
        index = pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone)
    elif kind == "array":
        index = pd.Index(values, copy=True)
    else:
        index = pd.Index([_load_label(label) for label in values], dtype=object, tupleize_cols=False)
        # The dtype may be unknown here, and older pandas takes "str" for a request to convert.
        if state["dtype"] != "str" or int(pd.__version__.split(".")[0]) >= 3:
            with suppress(TypeError, ValueError, ImportError, NotImplementedError):
                index = index.astype(state["dtype"])
    index.names = [_load_label(name) for name in state["names"]]
    return index


def whole_index(origin: Origin) -> pd.Index:
    """Return the labels of all the input's rows."""
    return load_index(origin.index) if origin.index else pd.RangeIndex(origin.n_input)


def restore_index(origin: Origin) -> pd.Index:
    """Return the input's labels of the rows used, in its own order. A label repeats by its row's count."""
    index = whole_index(origin)
    if origin.kept is None:
        return index
    kept = origin.kept[origin.observations]
    return index if np.array_equal(kept, np.arange(origin.n_input)) else index[kept]


def frame_by_row(origin: Origin, lines: Array, columns: Any) -> pd.DataFrame:
    """Return (columns, n) values of a study's rows, a line for each observation, in the input's order and labels."""
    return pd.DataFrame(lines[:, origin.observations].T, restore_index(origin), columns, copy=True)


def length(values: Any) -> int | None:
    """Count the rows of an array, a list or a series. None for anything else."""
    if isinstance(values, list | tuple | range):
        return len(values)
    if isinstance(values, type) or not hasattr(values, "__array__") or getattr(values, "ndim", 1) == 0:
        return None
    return len(values)


def in_row_order(values: Any, n: int, index: pd.Index | None, name: str) -> Any:
    """Put values in the order of the data's rows, by label if they have labels."""
    values = with_labels(values)
    count = length(values)
    if count != n:
        found = f"is of type {type(values).__name__}" if count is None else f"has length {count:,}"
        raise ProxyCIError(
            f"{name} {found}, but the data have {n:,} rows. Give one value for each row of the data, "
            "counting the rows that are dropped."
        )
    if index is None or not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(index):
        return values
    if index.is_unique and values.index.is_unique and index.nlevels == values.index.nlevels:
        with suppress(TypeError, ValueError):
            position = values.index.get_indexer(index)
            if (position >= 0).all() and len(pd.unique(position)) == n:
                return values.iloc[position]
    raise ProxyCIError(
        f"The index of {name} does not match the data's, so its rows cannot be paired with them. "
        "Give it the data's index, or pass its .to_numpy() to pair the rows by position."
    )


def align(origin: Origin, values: Any, name: str, *, labels: bool = False) -> Array:
    """Cut an array of the user's to the rows used.

    Parameters
    ----------
    origin : Origin
    values : array_like
        One or two dimensions, with a row for each row of the input. A Series or DataFrame is
        paired by label if its index is the input's in another order.
    name : str
        The keyword, for messages.
    labels : bool
        Whether the values are labels, whose text is kept.

    Returns
    -------
    array
        A copy. Numbers are NaN where missing; words are objects, None where missing.
    """
    values = with_labels(values)
    index = whole_index(origin) if isinstance(values, pd.Series | pd.DataFrame) else None
    column = read_column(name, in_row_order(values, origin.n_input, index, name), as_text=labels).take(origin.kept)
    if column.levels is None:
        return column.values
    return column.floats() if column.numeric else np.array([*column.levels, None], dtype=object)[column.values]
