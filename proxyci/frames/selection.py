"""The choice of the rows to use."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.frames.columns import Column
from proxyci.frames.index import store_index
from proxyci.frames.source import Source
from proxyci.numerics.types import Array
from proxyci.study import Origin
from proxyci.study.levels import rows_text


class Selection:
    """The rows of a source that are used. Rows are left out first, and columns are taken after."""

    def __init__(self, source: Source) -> None:
        if source.n == 0:
            raise ProxyCIError("The data have no rows.")
        self.source = source
        self.n = source.n
        self.kept: Array | None = None
        self._out: Array | None = None
        self._dropped: dict[str, int] = {}
        self._taken: dict[str, Column] = {}

    def count(self, mask: Array | None) -> int:
        """Count the rows of a mask over the input that are still in use."""
        if mask is None:
            return 0
        return int(np.count_nonzero(mask if self._out is None else mask & ~self._out))

    def drop(self, mask: Array | None, reason: str) -> None:
        """Leave rows out, and count those that no earlier reason took."""
        count = self.count(mask)
        if mask is None or not count:
            return
        self._dropped[reason] = count
        self._out = mask if self._out is None else self._out | mask
        self.n -= count

    def require(self, names: Iterable[str], missing: str = "drop") -> None:
        """Leave out or refuse the rows that lack one of these columns."""
        for name in dict.fromkeys(names):
            mask = self.source.column(name).missing
            if missing == "raise" and (count := self.count(mask)):
                raise ProxyCIError(
                    f"{name!r} is missing in {rows_text(count)}. Fill the values in, or pass missing='drop'."
                )
            self.drop(mask, f"missing {name}")

    def settle(self) -> Origin:
        """Fix the rows."""
        if self.n == 0:
            reasons = "; ".join(f"{reason}: {rows_text(count)}" for reason, count in self._dropped.items())
            raise ProxyCIError(f"No rows are left ({reasons}). Check those columns.")
        self.kept = None if self._out is None else np.flatnonzero(~self._out)
        index = pd.RangeIndex(self.source.n) if self.source.index is None else self.source.index
        return Origin(self.source.n, self.kept, store_index(index), self._dropped)

    def single(self, name: str) -> Column:
        """Copy the rows used of a column that must hold one value a row."""
        column = self.source.column(name)
        if column.values.ndim > 1:
            raise ProxyCIError(f"{name!r} has {column.values.shape[1]} columns, where one is needed.")
        return column.take(self.kept)

    def covariate(self, name: str) -> Column:
        """Return the one copy of a column that all formulas share. Numbers are floats."""
        if name not in self._taken:
            column = self.source.column(name).take(self.kept)
            self._taken[name] = Column(name, column.floats()) if column.levels is None else column
        return self._taken[name]
