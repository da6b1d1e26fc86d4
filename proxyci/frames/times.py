"""Dates, times, periods and intervals, in the type that they came in. Only an expression can use them so."""

from __future__ import annotations

import datetime
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.frames.columns import Column
from proxyci.numerics.types import Array

TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
SPANS = (pd.Period, pd.Interval)


def coded_times(name: str, codes: Array, distinct: Any) -> Column:
    """Hold a column as positions in its distinct values, which rise unless a category gives their order."""
    values = pd.Index(distinct, dtype=object if distinct.dtype == object else None)
    if not isinstance(values, pd.CategoricalIndex):
        with suppress(TypeError):
            order = values.argsort()
            values, codes = values[order], np.append(np.argsort(order), -1)[codes]
    return Column(name, codes, kind="time", distinct=values)


def wall_clock(column: Column) -> Column | None:
    """Return a column of `coded_times` as NumPy's times, with no zone. None if it has no such form."""
    with suppress(TypeError, ValueError):
        times = pd.Index(list(column.distinct)) if column.distinct.dtype == object else column.distinct
        times = times if isinstance(times, pd.TimedeltaIndex) else pd.DatetimeIndex(times).tz_localize(None)
        return Column(column.name, times.to_numpy()[column.values])
    return None


def time_type(column: Column) -> str:
    """Name the type of a column of `coded_times`, with its unit and zone."""
    return f"time {column.distinct.dtype}"


def in_time_type(column: Column, wanted: str) -> Column | None:
    """Give new rows the unit and the zone of the fit. None if they are of another kind altogether."""
    if time_type(column) == wanted:
        return column
    values, dtype = column.distinct, wanted.removeprefix("time ")
    if dtype == "object":  # the fit had dates, or times whose offsets differ
        return None if not isinstance(values, pd.DatetimeIndex) else replace(column, distinct=_objects(values))
    if not dtype.startswith(("datetime64", "timedelta64")):
        return None
    try:
        return replace(column, distinct=pd.Index(list(values)).astype(dtype))
    except (TypeError, ValueError):
        raise ProxyCIError(
            f"{column.name!r} is of type {values.dtype}, but was {dtype} in the fit. Convert it, with "
            ".dt.tz_localize() if one has a time zone and the other has none."
        ) from None


def _objects(times: pd.DatetimeIndex) -> pd.Index:
    whole_days = times.tz is None and times.is_normalized
    return pd.Index(times.date if whole_days else times.to_pydatetime(), dtype=object)
