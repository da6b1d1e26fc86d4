"""The few rows on which a factor is tried again before it is applied to new ones, as plain values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxyci.frames.columns import Column
from proxyci.frames.index import load_index, store_index
from proxyci.study.recipes import Probe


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


def _times(name: str, stored: Any) -> Column:
    times = load_index(stored)
    return Column(name, np.arange(len(times)), kind="time", distinct=times)


def from_probe(probe: Probe) -> list[Column]:
    """Undo `to_probe`."""
    return [
        _times(name, values) if kind == "time" else Column(name, values, levels, kind)
        for name, values, levels, kind in probe
    ]
