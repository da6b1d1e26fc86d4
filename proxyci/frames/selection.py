"""The choice of the rows to use."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.columns import Column
from proxyci.frames.index import store_index
from proxyci.frames.source import Source
from proxyci.numerics.arrays import Array
from proxyci.study import Origin, counts
from proxyci.study.levels import listing, rows_text

ONE_ROW_A_VISIT = (
    " If a person's values lie on several rows, as in an export with one row a visit, give each person one row first, "
    "as data.groupby(id).first() does."
)
_MANY_LOST = 0.2


class Selection:
    """The rows of a source that are used. Rows are left out first, and columns are taken after.

    Attributes
    ----------
    nobs : int
        The number of observations still in use.
    repeats : integer array or None
        The ``freq_weights`` of every row of the input.
    kept, counts : integer array or None
        After `settle`, the positions of the rows used and their ``freq_weights``.
    """

    def __init__(self, source: Source) -> None:
        if source.n == 0:
            raise ProxyCIError("The data have no rows.")
        self.source = source
        self.nobs = self._eligible = source.n
        self.kept: Array | None = None
        self.repeats: Array | None = None
        self.counts: Array | None = None
        self._out: Array | None = None
        self._lacking: dict[str, int] = {}
        self._dropped: dict[str, int] = {}
        self._taken: dict[str, Column] = {}

    def repeat(self, repeats: Array) -> None:
        """Let each row stand for so many equal rows."""
        self.repeats, self.nobs = repeats, int(repeats.sum())

    @property
    def n(self) -> int:
        """The number of rows used, once they are settled."""
        return self.source.n if self.kept is None else len(self.kept)

    @property
    def used(self) -> Array:
        """The mask over the input of the rows that are still in use."""
        used = np.ones(self.source.n, dtype=bool) if self._out is None else ~self._out
        return used if self.repeats is None else used & (self.repeats > 0)

    def narrowed(self) -> Selection:
        """Start another selection from the rows in use."""
        other = Selection(self.source)
        other.nobs, other.repeats, other._out = self.nobs, self.repeats, self._out
        return other

    def count(self, mask: Array | None) -> int:
        """Count the rows of a mask over the input that are still in use."""
        if mask is None:
            return 0
        return counts.count(mask if self._out is None else mask & ~self._out, self.repeats)

    def drop(self, mask: Array | None, reason: str) -> None:
        """Leave rows out, and count those that no earlier reason took."""
        count = self.count(mask)
        if mask is None or not count:
            return
        self._dropped[reason] = count
        self._out = mask if self._out is None else self._out | mask
        self.nobs -= count

    def require(self, names: Iterable[str], missing: str = "drop") -> None:
        """Leave out or refuse the rows that lack one of these columns."""
        masks = {name: self.source.column(name).missing for name in names}
        self._lacking = {name: count for name, mask in masks.items() if (count := self.count(mask))}
        self._eligible = self.nobs
        for name, mask in masks.items():
            if missing == "raise" and (count := self.count(mask)):
                raise ProxyCIError(
                    f"{name!r} is missing in {rows_text(count)}. Fill the values in, or pass missing='drop'."
                )
            self.drop(mask, f"missing {name}")

    def settle(self) -> Origin:
        """Fix the rows."""
        if self.nobs == 0:
            reasons = "; ".join(f"{reason}: {rows_text(count)}" for reason, count in self._dropped.items())
            hint = ONE_ROW_A_VISIT * (len(self._lacking) > 1)
            raise ProxyCIError(f"No rows are left ({reasons}). Check those columns.{hint}")
        self.kept = None if self._out is None and self.repeats is None else np.flatnonzero(self.used)
        self.counts = None if self.repeats is None else self.repeats[self.used]
        empty = None if self.repeats is None else np.flatnonzero(self.repeats == 0)
        return Origin(self.source.n, self.kept, store_index(self.source.row_index), self._dropped, self.counts, empty)

    def check_kept(self, names: Iterable[str]) -> None:
        """Refuse a column that has values, but only in rows that lack something else."""
        for name in names if self._lacking else ():
            mask = self.source.column(name).missing
            if mask is not None and self.count(mask) == self.nobs and not mask.all():
                raise ProxyCIError(
                    f"{name!r} has values only in rows that were dropped, as they lack {listing(self._lacking)}."
                    + ONE_ROW_A_VISIT
                )

    def notes(self) -> list[Note]:
        """Warn of a column whose gaps look like an unticked box, or else of losing many rows."""
        texts = [
            f"{name!r} is either {listing(column.levels or ())} or blank, and the {rows_text(count)} in which it is "
            "blank were dropped. If a blank stands for no, as an unticked box does, fill it in."
            for name, count in self._lacking.items()
            if (whole := self.source.column(name)).is_constant and (column := whole.take(self.kept).discrete(1))
        ]
        if not texts and (lost := self._eligible - self.nobs) > _MANY_LOST * self._eligible:
            worst = sorted(self._lacking.items(), key=lambda pair: -pair[1])[:3]
            causes = ", ".join(f"{name!r} is missing in {count:,}" for name, count in worst)
            texts.append(
                f"{lost / self._eligible:.0%} of the rows were dropped ({lost:,} of {self._eligible:,}): {causes}. The "
                "results are those of the rest, who may differ. Impute the gaps and use pool(), or choose the rows "
                "yourself with subset=."
            )
        return [Note.warning(InputWarning, text) for text in texts]

    def take(self, column: Column) -> Column:
        """Copy the rows used of a column of the input, with their counts."""
        return (column if self.counts is None else replace(column, counts=self.repeats)).take(self.kept)

    def single(self, name: str) -> Column:
        """Copy the rows used of a column that must hold one value a row."""
        column = self.source.column(name)
        if column.values.ndim > 1:
            raise ProxyCIError(f"{name!r} has {column.values.shape[1]} columns, where one is needed.")
        return self.take(column.as_categories() if column.holds_codes and column.merges_texts else column)

    def native(self, name: str) -> Column:
        """Copy the rows used of a column, in its own type."""
        column = self.source.column(name)
        return self.take(column.native or column)

    def covariate(self, name: str) -> Column:
        """Return the one copy of a column that all formulas share. Numbers are floats."""
        if name not in self._taken:
            column = self.take(self.source.column(name))
            self._taken[name] = Column(name, column.floats(), counts=self.counts) if column.levels is None else column
        return self._taken[name]
