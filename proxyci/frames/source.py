"""The user's data, whatever holds it, and the caller's namespace, in which formulas find functions and variables."""

from __future__ import annotations

import copy
import inspect
import unicodedata
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from proxyci.exceptions import ProxyCIError, suggest
from proxyci.frames.columns import Column
from proxyci.frames.index import in_row_order, length
from proxyci.frames.reading import read_column
from proxyci.frames.tables import collected, column_labels, row_labels, with_labels
from proxyci.frames.words import trim
from proxyci.study.levels import listing

Scope = Mapping[str, Any]
"""Names and their values. Any mapping serves, the empty one too."""


def caller_scope(depth: int = 0) -> Scope:
    """Capture the local and global names of a stack frame.

    Parameters
    ----------
    depth : int
        0 is the function that calls this one, 1 is that function's caller, and so on.
    """
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame.f_back if frame is not None else None
    return {} if frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)


def formula_scope(eval_env: Any, depth: int) -> Scope:
    """Find the names that ``eval_env`` stands for, as in statsmodels. ``depth`` is that of the user's call."""
    if eval_env is None:
        return caller_scope(depth + 1)
    if isinstance(eval_env, int) and not isinstance(eval_env, bool) and eval_env >= -1:
        # statsmodels documents 0 as the caller, and counts from its own frame. Both readings are served.
        frames = []
        for extra in range(eval_env, -1, -1)[:2]:
            frames.append(dict(caller_scope(depth + 1 + extra)))
        return ChainMap(*frames)
    names = getattr(eval_env, "namespace", eval_env)
    if hasattr(eval_env, "_namespaces"):  # patsy's namespace cannot list its names
        names = ChainMap(*map(dict, eval_env._namespaces))
    if not isinstance(names, Mapping):
        raise ProxyCIError(f"eval_env must be a dict of names, a patsy EvalEnvironment or a depth, not {eval_env!r}.")
    return names


class Source:
    """Columns by name, from the data or else from the scope. Each is read once.

    Parameters
    ----------
    data : DataFrame, mapping or None
    scope : Scope
    """

    def __init__(self, data: Any, scope: Scope) -> None:
        self.data, self.scope = (data := collected(data)), scope
        if (labels := [] if data is None else column_labels(data)) is None:
            raise ProxyCIError(
                "data must be a pandas or polars DataFrame, an Arrow table or a dict of arrays, not "
                f"{type(data).__name__}."
            )
        self._headers = labels
        self.labels = {str(label): label for label in labels}
        self._repeated = len(self.labels) < len(labels)
        self._names: dict[str, str] = {}
        self._add_clean_names()
        self.index: pd.Index | None = row_labels(data)
        # Loose arrays have no common length until the first of them is read.
        self._n: int | None = None if data is None or isinstance(data, Mapping) else len(data)
        self._by_position: str | None = None
        self._by_label: str | None = None
        self._read: dict[str, Column] = {}
        self._set: frozenset[str] = frozenset()

    def _add_clean_names(self) -> None:
        """Let a header with stray spaces or decomposed accents answer to its name as one would type it."""
        clean: dict[str, list[Any]] = {}
        for name, label in self.labels.items():
            clean.setdefault(unicodedata.normalize("NFC", trim(name)), []).append(label)
        self.labels |= {name: labels[0] for name, labels in clean.items() if len(labels) == 1}

    @property
    def n(self) -> int:
        """The number of rows of the input."""
        if self._n is None:
            counts = (length(self.data[label]) for label in self.labels.values())
            self._n = next((count for count in counts if count is not None), 0)
        return self._n

    @property
    def row_index(self) -> pd.Index:
        """The rows' labels, or else their positions."""
        return pd.RangeIndex(self.n) if self.index is None else self.index

    def within(self, scope: Scope) -> Source:
        """Return the same data beside other variables."""
        other = copy.copy(self)
        other.scope, other._n, other._read = scope, self.n, dict(self._read)
        return other

    def setting(self, column: Column) -> Source:
        """Return the same data, in which formulas read a name as this column. A keyword still reads the data's own."""
        other = self.within(self.scope)
        other._read[column.name], other._set = column, self._set | {column.name}
        return other

    def is_set(self, name: str) -> bool:
        """Tell whether a column came from `setting`, and so is not the user's own."""
        return name in self._set

    def has(self, name: str) -> bool:
        """Tell whether a name of a formula stands for a value in each row."""
        if name in self._set:
            return True
        if name in self.labels:
            return not isinstance(self.data, Mapping) or self._fits(self.data[self.labels[name]])
        return name in self.scope and self._fits(self.scope[name])

    def _fits(self, values: Any) -> bool:
        count = length(values)
        return count is not None and self._n in (None, count)

    def raw(self, name: str, role: str, *, in_formula: bool = False) -> Any:
        """Fetch a column as the user gave it. Beside data, only a formula may draw on the scope."""
        if name in self.labels:
            header = str(self.labels[name])
            if self._repeated and [str(label) for label in self._headers].count(header) > 1:
                raise ProxyCIError(f"The data have several columns named {name!r}. Rename all but one.")
            if (other := self._names.setdefault(header, name)) != name:
                raise ProxyCIError(f"{name!r} and {other!r} are the same column. Spell it one way.")
            values = self.data[self.labels[name]]
            return self.aligned(values, repr(name)) if isinstance(self.data, Mapping) else values
        if self.data is None and length(self.scope.get(name)) is not None:
            return self.aligned(self.scope[name], repr(name))
        if in_formula and self.has(name):
            return self.aligned(self.scope[name], repr(name))
        raise self.unknown(name, role)

    def unknown(self, name: str, role: str) -> ProxyCIError:
        """Make the refusal of a name that is not found."""
        if self.data is None:
            arrays = [key for key, value in self.scope.items() if length(value) is not None]
            return ProxyCIError(
                f"{name!r} ({role}) is not an array in the calling scope, and no data= was given."
                + suggest(name, arrays)
            )
        if self.index is not None and name in self.index.names:
            return ProxyCIError(f"{name!r} ({role}) is in the data's index. Make it a column with .reset_index().")
        hint = suggest(name, self.labels) or f" Its columns are {listing(self._headers, 8) or 'none'}."
        for separator in ";\t|,":
            if any(name in header.split(separator) for header in self.labels):
                hint = f" It is part of a longer header: was the file read with sep={separator!r}?"
        return ProxyCIError(f"{name!r} ({role}) is not a column of the data.{hint}")

    def aligned(self, values: Any, name: str) -> Any:
        """Put a loose array in the order of the rows."""
        values = with_labels(values)
        if self._n is None:
            self._n = length(values)
        loose = self.data is None or isinstance(self.data, Mapping)
        ordered = in_row_order(values, self.n, self.index, name)
        if self.index is None and isinstance(values, pd.Series | pd.DataFrame):
            if loose:
                self.index = values.index
            else:
                ordered = in_row_order(values, self.n, pd.RangeIndex(self.n), name)
        if loose and not isinstance(values, pd.Series | pd.DataFrame):
            self._by_position = name
        elif loose and ordered is not values:
            self._by_label = name
        if self._by_position and self._by_label:
            raise ProxyCIError(
                f"{self._by_label} has its rows in another order than an earlier series, and {self._by_position} has "
                "no index to tell which order it follows. Put all the columns in one data frame."
            )
        return ordered

    def given(self, value: Any, keyword: str, *, as_text: bool = False) -> Column:
        """Read the column that a keyword names or holds."""
        if self.lists_names(value):
            if len(value) > 1:
                hints = {
                    "weights": " Replicates go in replicate_weights=.",
                    "groups": " Give the outermost, or join them.",
                }
                raise ProxyCIError(
                    f"{keyword} lists several columns ({listing(value)}), and takes one.{hints.get(keyword, '')}"
                )
            value = next(iter(value))
        if isinstance(value, str):
            name, values = value, self.raw(value, f"{keyword}=")
        else:
            label = getattr(value, "name", None)
            name, values = label if label and isinstance(label, str) else keyword, self.aligned(value, keyword)
        column = read_column(name, values, as_text=as_text)
        if column.values.ndim > 1:
            raise ProxyCIError(f"{keyword} has several columns. Give one value for each row.")
        return column

    def lists_names(self, value: Any) -> bool:
        """Tell a list of columns' names from one with a word for each row."""
        if not isinstance(value, list | tuple | pd.Index) or not all(isinstance(name, str) for name in value):
            return False
        return len(value) > 0 and (
            all(name in self.labels for name in value) or (len(value) != self.n and len(value) < 4)
        )

    def column(self, name: str, role: str | None = None) -> Column:
        """Read a column, with every row of the input. ``role`` says what it is, unless a formula names it."""
        if name not in self._read:
            self._read[name] = read_column(name, self.raw(name, role or "in a formula", in_formula=role is None))
        return self._read[name]
