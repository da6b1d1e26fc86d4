"""One factor of a formula: the columns that it reads, and its value on some rows."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from proxyci.exceptions import InputWarning, Note, ProxyCIError, suggest
from proxyci.formulas.expression import Expression, compile_factor, odd_names_in
from proxyci.formulas.operators import Speller, number, truth
from proxyci.formulas.transforms import STANDARD, Categories, Stateful, standard, to_plain
from proxyci.frames.columns import Column, read_column
from proxyci.frames.index import length
from proxyci.frames.known import in_known_levels
from proxyci.frames.limits import MAX_KEPT_VALUES, MAX_LEVELS
from proxyci.frames.source import Source
from proxyci.frames.words import locate
from proxyci.numerics.types import Array
from proxyci.study.levels import listing, rows_text
from proxyci.study.recipes import FactorRecipe, Probe, Words

_FILLERS = frozenset({"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"})


def _series(column: Column, as_category: bool) -> pd.Series | Array:
    """Show a column to an expression. Numbers are floats, so that powers cannot overflow."""
    if column.values.ndim > 1:
        return column.values.copy()
    if column.levels is None or (column.numeric and column.kind != "boolean" and not as_category):
        return pd.Series(column.floats(), copy=True)
    if column.kind == "boolean":
        return pd.Series(np.array(column.levels, dtype=bool)[column.values])
    if column.kind == "text":
        return pd.Series(np.array(column.levels, dtype=object)[column.values], dtype=object)
    return pd.Series(pd.Categorical.from_codes(column.values, list(column.levels), column.kind == "ordered"))


class Factor:
    """A factor whose names have been looked up.

    Parameters
    ----------
    code : str
    source : Source
    recipe : dict, optional
        What the factor learnt from the data of the fit, if these are new rows.

    Attributes
    ----------
    variables : list of str
        The columns that it reads.
    declared : Categories, or None
        After ``evaluate``, the contrast and levels that were given to ``C``.
    """

    def __init__(self, code: str, source: Source, recipe: FactorRecipe | None = None) -> None:
        self.code, self._source, self._saved = code, source, recipe
        self._odd = odd_names_in(code, source.labels) if recipe is None else tuple(recipe["odd_names"])
        self.expression: Expression = compile_factor(code, self._odd)
        self.declared = Categories(None) if self.expression.as_factor else None
        self.variables: list[str] = []
        self.portable = True
        self._constants: dict[str, Any] = {}
        self._standard: list[str] = []
        self._unmatched: dict[str, list[object]] | None = None
        self._probe: Probe | None = None
        if recipe is not None and recipe.get("removed"):
            raise ProxyCIError(
                f"{code} cannot be applied to new rows, as it read a long array or dict that remove_data() took "
                "out. Compute it as a column of the data, and fit again."
            )
        if recipe is not None and not recipe["portable"]:
            raise ProxyCIError(
                f"{code} cannot be applied to new rows, as its value in one row depends on the other rows. "
                "Fit with center(), standardize() or fixed cut points, or compute it as a column of the data."
            )
        for name in self.expression.names:
            if self._is_variable(name):
                source.column(name)
                self.variables.append(name)
            else:
                self._constants[name] = self._constant(name)
        self._calls = [self._function(i, name) for i, name in enumerate(self.expression.calls)]
        if not self.variables:
            raise ProxyCIError(f"{code} in a formula reads no column of the data. Remove it.")
        self._words = self._find_words() if recipe is None else recipe["words"]
        if _FILLERS & self.expression.attributes and any(
            source.column(name).missing is not None for name in self.variables
        ):
            raise ProxyCIError(
                f"{code} handles missing values, but rows that lack a covariate are left out before "
                "formulas are evaluated. Compute it as a column of the data."
            )
        if recipe is not None and recipe["probe"]:
            self._check_unchanged(recipe["probe"])

    @property
    def column_name(self) -> str | None:
        """The column's name if the factor is a column as it stands, or ``C(column)``."""
        return self.variables[0] if self.expression.program is None else None

    def _find_words(self) -> Words:
        """Give the kind of each column of words that it reads, and its levels unless they are many."""
        words = {}
        for column in [] if self.expression.program is None else map(self._source.column, self.variables):
            if column.levels and not column.numeric:
                most = MAX_LEVELS if column.kind == "ordered" else MAX_KEPT_VALUES
                words[column.name] = column.levels if len(column.levels) <= most else None, column.kind
        return words

    def _as_in_fit(self, column: Column) -> Column:
        """Give a column the levels, spelling and order that it had in the data of the fit."""
        if column.name not in self._words:
            if self._saved is not None and not column.sound().numeric:
                raise ProxyCIError(
                    f"{column.name!r} holds words ({listing(column.levels or ())}), but held numbers in the fit."
                )
            return column
        levels, kind = self._words[column.name]
        coded_arms = column.levels is None and self._source.column(column.name).levels is not None
        if levels is None or coded_arms:
            return column
        return Column(column.name, in_known_levels(column, levels), levels, kind, fault=column.fault)

    def _is_variable(self, name: str) -> bool:
        if self._saved is not None:
            return name in self._saved["variables"]
        if self.expression.program is None:
            return True
        if isinstance(self._source.scope.get(name), pd.DataFrame) and name not in self._source.labels:
            raise ProxyCIError(
                f"{self.code} reads from the data frame {name!r}. Pass it as data=, and name its columns alone."
            )
        return self._source.has(name)

    def _constant(self, name: str) -> Any:
        source = self._source
        if self._saved is not None and name in self._saved["constants"]:
            value, labels = self._saved["constants"][name], self._saved["labels"].get(name)
            return value if labels is None else pd.Series(value, labels)
        if name in source.labels and self._saved is None:
            return source.data[source.labels[name]]
        if name in source.scope and (name != "np" or isinstance(source.scope[name], ModuleType)):
            return source.scope[name]
        if name in STANDARD or name in ("int", "float", "str", "bool"):
            return standard(name)
        raise source.unknown(name, f"in {self.code}")

    def _function(self, position: int, name: str) -> Any:
        function = self._source.scope.get(name)
        was_standard = self._saved is not None and name in self._saved["standard"]
        own = callable(function) and function is not getattr(patsy.builtins, name, None)
        if was_standard or name in ("C", "I") or not own:
            function = standard(name) if self._saved is None or was_standard else None
            self._standard.append(name)
        if function is None:
            raise ProxyCIError(
                f"The function {name!r} in {self.code} is not defined where the call was made. "
                "Define or import it there." + suggest(name, set(STANDARD) - {name})
            )
        if not hasattr(function, "__patsy_stateful_transform__"):
            return function
        return Stateful(function, None if self._saved is None else self._saved["states"].get(position))

    def evaluate(self, columns: Mapping[str, Column]) -> Column:
        """Compute the factor from the columns that it reads, none of which has missing values."""
        program, first = self.expression.program, columns[self.variables[0]]
        if program is None:
            return first
        columns = {name: self._as_in_fit(column) for name, column in columns.items()}
        speller, as_category = Speller(columns), "C" in self.expression.calls or "cat" in self.expression.attributes
        names: dict[str, Any] = {"_number": number, "_truth": truth, "_spelt": speller}
        names |= {f"_call{i}": function for i, function in enumerate(self._calls)}
        for i, name in enumerate(self.expression.names):
            if name in columns and name not in self.expression.compared and self._saved is None:
                columns[name].sound()
            names[f"_value{i}"] = _series(columns[name], as_category) if name in columns else self._constants[name]
        try:
            with np.errstate(all="ignore"):
                value = eval(program, names)
        except Exception as error:  # the user's own code may raise anything
            for column in columns.values():
                column.sound()
            if isinstance(error, ProxyCIError):
                raise
            raise ProxyCIError(
                f"{self.code} cannot be evaluated ({type(error).__name__}: {getattr(error, 'message', error)}). "
                "Correct the term, or compute it as a column of the data."
            ) from None
        if self._unmatched is None:  # the first call has all the rows used
            self._unmatched = speller.unmatched
        if isinstance(value, Categories):
            self.declared, value = replace(value, data=None), value.data
        if length(value) != len(first.values):
            raise ProxyCIError(f"{self.code} does not give one value for each row. Correct the term.")
        column = read_column(self.code, value)
        if column.from_text and self.declared is None:  # as from g.astype(str)
            self.declared = Categories(None)
        if column.missing is not None:
            raise ProxyCIError(
                f"{self.code} is undefined (NaN) in {rows_text(int(column.missing.sum()))} whose columns are "
                "not missing. Change the term, or leave those rows out."
            )
        return column.take(None)

    def check_portable(self, columns: Mapping[str, Column], whole: Column) -> None:
        """Find out if a row's value depends on other rows, as in ``x - x.mean()``."""
        plain_calls = all(name in STANDARD and name in self._standard for name in self.expression.calls)
        elementwise = all(isinstance(getattr(np, a, None), np.ufunc) for a in self.expression.attributes)
        if plain_calls and elementwise:
            return
        n = len(whole.values)
        # A statistic of the column, such as its median, shows itself at one end or the other.
        ends = [end(c.values) for c in columns.values() if c.values.ndim == 1 for end in (np.argmin, np.argmax)]
        spread = np.unique([*range(n - 1, -1, -max(2, n // 7)), *ends])[::-1]
        some = [column.take(spread) for column in (whole, *columns.values())]
        self._probe = [(column.name, column.values, column.levels, column.kind) for column in some]
        for rows in (spread, *(np.array([row]) for row in {n // 2, *ends})):
            try:
                part = self.evaluate({name: column.take(rows) for name, column in columns.items()})
            except ProxyCIError:
                self.portable = False
                return
            self.portable = self.portable and same_values(part, whole.take(rows))

    def _check_unchanged(self, probe: Probe) -> None:
        """Refuse a function of the user's that no longer gives, on some rows of the fit, what it gave then."""
        before, *inputs = (Column(*fields) for fields in probe)
        if not same_values(self.evaluate({column.name: column for column in inputs}), before):
            raise ProxyCIError(
                f"{self.code} no longer gives the values that it gave in the fit: a function or a variable that it "
                "uses has changed. Restore it, or fit the model again."
            )

    def notes(self) -> list[Note]:
        """Warn of comparisons with values that a column never takes."""
        notes = []
        for name, given in (self._unmatched or {}).items():
            levels = self._source.column(name).levels
            if not (values := [v for v, i in zip(given, locate(given, levels or ()), strict=True) if i < 0]):
                continue
            holds = "It holds numbers" if levels is None else f"Its levels are {listing(levels, 12)}"
            text = f"{self.code} compares {name!r} with {listing(values)}, which it never is. {holds}."
            notes.append(Note.warning(InputWarning, text))
        return notes

    def recipe(self) -> FactorRecipe:
        """Return what new rows need, as plain values."""
        constants, labels, states, portable = {}, {}, {}, self.portable
        for name, value in self._constants.items():
            with suppress(TypeError):  # modules and functions are looked up again
                if isinstance(value, pd.Series):
                    labels[name] = to_plain(value.index)
                constants[name] = to_plain(value)
        try:
            states = {i: call.state() for i, call in enumerate(self._calls) if isinstance(call, Stateful)}
        except TypeError:
            portable = False
        return {
            "odd_names": list(self._odd),
            "variables": list(self.variables),
            "words": self._words,
            "standard": list(self._standard),
            "constants": constants if portable else {},
            "labels": labels if portable else {},
            "probe": self._probe if portable else None,
            "states": states if portable else {},
            "portable": portable,
        }


def same_values(first: Column, second: Column) -> bool:
    """Tell whether two columns agree in every row, up to rounding."""
    if first.values.shape != second.values.shape or (first.levels is None) != (second.levels is None):
        return False
    if first.levels is not None:
        return first.levels == second.levels and np.array_equal(first.values, second.values)
    scale = float(np.abs(second.values).max())
    return bool(np.allclose(first.values, second.values, rtol=1e-9, atol=1e-12 * scale))
