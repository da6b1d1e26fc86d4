"""A frame with a row for each person and visit, read as one with a row for each person."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.frames.columns import Column, or_none
from proxyci.frames.index import in_row_order, length, whole_index
from proxyci.frames.source import Source
from proxyci.frames.tables import as_series, with_labels
from proxyci.numerics.arrays import Array
from proxyci.study import Origin
from proxyci.study.levels import plain, rows_text


def _at(column: Column, rows: Array) -> Column:
    """Keep some rows of a column, in all its forms."""
    native, times = (own and _at(own, rows) for own in (column.native, column.times))
    missing = None if column.missing is None else or_none(column.missing[rows])
    return replace(column, values=column.values[rows], missing=missing, native=native, times=times)


def _first_rows(person: Array, rows: Array, otherwise: Array) -> Array:
    """Give each person's first among some rows."""
    first = otherwise.copy()
    first[person[rows[::-1]]] = rows[::-1]
    return first


class People(Source):
    """The people of a long source, in the order of their identifiers.

    A person's value is that of any of their rows which has one. Rows that are not ``inside`` a subset are read only for
    a person who has no others. A row without an id, as a spreadsheet leaves at its end, must be blank in ``results``
    and in all that a formula reads. It is then dropped, unless ``missing`` is "raise".

    Attributes
    ----------
    person : integer array
        Each row's person, or −1 for a blank row.
    inside : boolean array or None
        The people who have a row in the subset.
    usable : boolean array
        The rows in the subset that have an id.
    tested : integer array
        Those of them that have some result.
    """

    index: pd.Index

    def __init__(
        self,
        long: Source,
        identifier: Any,
        results: Sequence[Column],
        inside: Array | None = None,
        missing: str = "drop",
    ) -> None:
        self._id = column = long.given(identifier, "id", as_text=True)
        tested = np.zeros(long.n, dtype=bool)
        for result in results:
            tested |= result.observed
        named = column.observed
        self._check_named(tested if missing == "drop" and named.any() else ~named)
        self.usable = named if inside is None else named & inside
        self.tested = np.flatnonzero(tested & self.usable)
        self.person = np.full(long.n, -1)
        self.person[named], distinct = pd.factorize(column.values[named], sort=True)
        self.inside, self._counted = None, named
        if inside is not None:
            self.inside = np.bincount(self.person[named], inside[named]) > 0
            self._counted = named & (inside | ~self.inside[self.person])
        self._first = _first_rows(self.person, np.flatnonzero(self._counted), np.zeros(len(distinct), dtype=np.intp))
        raw = long.raw(identifier, "id=") if isinstance(identifier, str) else long.aligned(identifier, "id")
        labels = pd.Index(as_series(raw, pd.RangeIndex(long.n)).iloc[self._first], name=column.name)
        vars(self).update(vars(long), index=labels, _n=len(distinct), _read={})
        self.long = long

    def _check_named(self, rows: Array) -> None:
        """Refuse a missing id in any of a mask's rows."""
        if self._id.missing is not None and (count := int((rows & self._id.missing).sum())):
            raise ProxyCIError(
                f"The id {self._id.name!r} is missing in {rows_text(count)}. Fill it in, or leave such rows out."
            )

    def name_of(self, row: int) -> str:
        """Name the person of a row."""
        return f"{self.index.name} = {plain(self.index[self.person[row]])!r}"

    def _chosen(self, column: Column) -> tuple[Array, Array]:
        """Give the row that speaks for each person, and mark the rows that say otherwise."""
        known = self._counted & column.observed
        first = self._first
        if column.missing is not None:
            first = _first_rows(self.person, np.flatnonzero(known), first)
        differs = (column.values[first][self.person] != column.values).reshape(len(self.person), -1).any(axis=1)
        return first, differs & known

    def changes(self, name: str) -> bool:
        """Tell whether a column changes over anyone's visits."""
        self._check_named((column := self.long.column(name)).observed)
        return bool(self._chosen(column)[1].any())

    def _by_person(self, column: Column) -> Column:
        first, differs = self._chosen(column)
        if differs.any():
            row, others = int(differs.argmax()), len(np.unique(self.person[differs])) - 1
            was, now = (
                column.values[i].tolist() if column.levels is None else column.levels[column.values[i]]
                for i in (first[self.person[row]], row)
            )
            raise ProxyCIError(
                f"{column.name!r} changes over the visits of {self.name_of(row)}, from {was!r} to {now!r}"
                f"{f', and over those of {others:,} more' * bool(others)}. The treatment, the covariates and the "
                "sampling design are fixed at entry: give each person that value in every row, or in one alone. A "
                "later measurement that explains missed visits goes in auxiliary=."
            )
        return _at(column, first)

    def has(self, name: str) -> bool:
        return name in self._set or self.long.has(name)

    def column(self, name: str, role: str | None = None) -> Column:
        if name not in self._read:
            self._check_named((column := self.long.column(name, role)).observed)
            self._read[name] = self._by_person(column)
        return self._read[name]

    def given(self, value: Any, keyword: str, *, as_text: bool = False) -> Column:
        if length(value) == self.n != self.long.n and not self.lists_names(value):
            return super().given(value, keyword, as_text=as_text)
        return self._by_person(self.long.given(value, keyword, as_text=as_text))


@dataclass(frozen=True)
class LongRows:
    """The rows of a long input, and each one's ``person``, which is −1 for a blank row."""

    origin: Origin
    person: Array

    def by_person(self, values: Any, people: Origin, keyword: str) -> Any:
        """Turn values for each of these rows into values for each person. Leave anything else as it is."""
        if length(values := with_labels(values)) != self.origin.n_input:
            return values
        values = in_row_order(values, self.origin.n_input, whole_index(self.origin), keyword)
        table = pd.DataFrame(values if isinstance(values, pd.Series | pd.DataFrame) else np.asarray(values))
        grouped, labels = table[named := self.person >= 0].groupby(self.person[named]), whole_index(people)
        if (changes := grouped.nunique().to_numpy().max(axis=1) > 1).any():
            raise ProxyCIError(
                f"{keyword} changes over the visits of {labels.name} = {plain(labels[changes.argmax()])!r}. Give each "
                "person one value."
            )
        first = grouped.first().set_axis(labels)
        if isinstance(values, pd.Series | pd.DataFrame):
            return first if values.ndim == 2 else first.iloc[:, 0].rename(values.name)
        return first.to_numpy().reshape(len(first), *np.shape(values)[1:])
