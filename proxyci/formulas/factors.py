"""One factor of a formula: the columns that it reads, and its value on some rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from proxyci.exceptions import InputWarning, Note, ProxyCIError, suggest
from proxyci.formulas.expression import Speller, compile_factor, flag, number, odd_names_in, truth
from proxyci.formulas.saving import from_probe, probe_rows, to_plain, to_probe
from proxyci.formulas.transforms import STANDARD, Categories, Stateful, observation_rows, standard
from proxyci.formulas.views import choose_types, own_type, same_values, series, with_times
from proxyci.frames.columns import Column, in_known_levels
from proxyci.frames.index import length
from proxyci.frames.limits import MAX_KEPT_VALUES, MAX_LEVELS
from proxyci.frames.reading import in_time_type, read_column
from proxyci.frames.selection import Selection
from proxyci.frames.source import Source
from proxyci.frames.tables import column_labels
from proxyci.frames.words import locate
from proxyci.numerics.arrays import Array
from proxyci.study.counts import count
from proxyci.study.design import FactorRecipe, Probe, Words
from proxyci.study.levels import listing, rows_text

FILLERS = frozenset({"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"})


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
        self.expression = compile_factor(code, self._odd)
        self.declared = Categories(None) if self.expression.as_factor else None
        self.variables: list[str] = []
        self.portable = True
        self._constants: dict[str, Any] = {}
        self._standard: list[str] = []
        self._unmatched: dict[str, list[object]] | None = None
        self._probe: Probe | None = None
        self._native: dict[str, str] = {} if recipe is None else recipe.get("native", {})
        self._labels: pd.Index | None = None
        self._counts: Array | None = None
        self._typed, self._ambiguous = False, list[str]()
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
        self._restart()
        if not self.variables:
            raise ProxyCIError(f"{code} in a formula reads no column of the data. Remove it.")
        self._words = self._find_words() if recipe is None else recipe["words"]
        gaps = any(source.column(name).missing is not None for name in self.variables)
        if gaps and FILLERS & self.expression.attributes:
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

    def _is_timed(self, name: str) -> bool:
        return self._native.get(name, "").startswith("time ")

    def _as_seen(self, name: str) -> Column:
        """Return a whole column in the type that the expression sees it in."""
        column = self._source.column(name)
        own = column.times if self._is_timed(name) else column.native
        return own if own and name in self._native else column

    def _times(self, selection: Selection, name: str) -> Column:
        """Copy the rows used of a column of times, in the type that it had in the fit."""
        times = selection.source.column(name).times
        if (column := times and in_time_type(times, self._native[name])) is None:
            raise ProxyCIError(
                f"{name!r} was of type {self._native[name].removeprefix('time ')} in the fit, and held dates, times, "
                "periods or intervals. Convert it to that type."
            )
        return selection.take(column)

    def _find_words(self) -> Words:
        """Give the kind of each column of words that it reads, and its levels unless they are many."""
        words = {}
        for column in [] if self.expression.program is None else map(self._as_seen, self.variables):
            if column.levels and (not column.numeric or column.name in self._native):
                most = MAX_LEVELS if column.kind == "ordered" else 0 if column.dated else MAX_KEPT_VALUES
                words[column.name] = column.levels if len(column.levels) <= most else None, column.kind
        return words

    def read(self, selection: Selection, given: Mapping[str, Column] | None = None) -> dict[str, Column]:
        """Gather the columns that it reads, besides any that are given, each in the type that it needs."""
        plain = {name: selection.covariate(name) for name in self.variables if name not in (given or {})}
        if (index := selection.source.index) is not None and len(self._standard) < len(self._calls):
            # A function of the user's may pair its argument with a series of its own, by label.
            self._labels = index if selection.kept is None else index[selection.kept]
        first = self._saved is None and not self._typed
        if first:
            self._typed, self._counts = True, selection.counts
            self._restart()
            self._choose_types(selection, plain, given or {})
        own = {name: selection.native(name) for name in self._native if name in plain and not self._is_timed(name)}
        for name, column in own.items():
            if own_type(column) != (kind := self._native[name]):  # new rows may come in another
                whole = kind == "integer" and plain[name].numeric and not (plain[name].floats() % 1).any()
                own[name] = Column(name, plain[name].floats().astype(np.int64)) if whole else plain[name]
        columns = plain | own | {name: self._times(selection, name) for name in plain if self._is_timed(name)}
        if first and self._counts is not None and self.expression.program is not None:
            self._try_by_row({**columns, **(given or {})})
        return columns

    def _try_by_row(self, columns: Mapping[str, Column]) -> None:
        """Find out if a table's rows will do. A factor that depends on other rows must see every observation."""
        try:
            self.check_portable(columns, self.evaluate(columns))
        except ProxyCIError:  # as from pandas.qcut, where a table has few distinct rows
            self.portable = False
        self._restart()

    def _choose_types(self, selection: Selection, plain: Mapping[str, Column], given: Mapping[str, Column]) -> None:
        expression, whole = self.expression, {name: self._source.column(name) for name in plain}
        if expression.program is None:
            for name, column in whole.items():
                declared = expression.as_factor or column.levels is not None
                if column.holds_codes or (declared and column.as_categories() is not column):
                    self._native[name] = "levels"
                elif declared and own_type(column.native or column) == "integer":
                    self._native[name] = "integer"
            return
        times = {name: selection.take(column.times) for name, column in whole.items() if column.times}
        if expression.smooth and len(self._standard) == len(expression.calls) and not times:
            return
        convertible = [name for name, column in whole.items() if column.numeric or column.native is not None]
        own = {name: selection.native(name) for name in convertible if own_type(whole[name].native or whole[name])}

        def trial(columns: Mapping[str, Column]) -> Column | None:
            if any(whole[name].dated for name in times.keys() - columns.keys() - expression.compared):
                return None  # the text of a time is for comparing alone
            try:
                return self._retyped(columns).evaluate({**plain, **given, **columns})
            except ProxyCIError:
                return None

        names, ambiguous = choose_types(trial, own, categories="C" in expression.calls) if own else ([], False)
        chosen = {name: own[name] for name in names}
        self._retyped(with_times(trial, chosen, times) if times else chosen)
        self._ambiguous = [name for name in names if ambiguous and whole[name].texts and not whole[name].merges_texts]

    def _retyped(self, own: Mapping[str, Column]) -> Factor:
        """Start afresh, with these columns in their own types."""
        self._native = {name: own_type(column) or "integer" for name, column in own.items()}
        self._unmatched, self.declared = None, None
        self._restart()
        self._words = self._find_words()
        return self

    def _restart(self) -> None:
        """Look up the functions, so that any stateful ones have yet to learn."""
        self._standard = []
        self._calls = [self._function(i, name) for i, name in enumerate(self.expression.calls)]

    def _as_in_fit(self, column: Column) -> Column:
        """Give a column the levels, spelling and order that it had in the data of the fit."""
        if column.name not in self._words:
            if self._saved is not None:
                column.numbers(repr(column.name), ", but held numbers in the fit.")
            return column
        levels, kind = self._words[column.name]
        coded_arms = column.levels is None and self._source.column(column.name).levels is not None
        if levels is None and column.levels is None and column.name in self._native:
            raise ProxyCIError(f"{column.name!r} holds numbers, but held text or categories in the fit.")
        if levels is None or (coded_arms and column.name not in self._native):
            return column
        return Column(
            column.name, in_known_levels(column, levels), levels, kind, ambiguity=column.ambiguity, dated=column.dated
        )

    def _is_variable(self, name: str) -> bool:
        if self._saved is not None:
            return name in self._saved["variables"]
        if self.expression.program is None:
            return True
        value = None if name in self._source.labels else self._source.scope.get(name)
        if not isinstance(value, Mapping | np.ndarray | ModuleType | type) and column_labels(value) is not None:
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
        state = None if self._saved is None else self._saved["states"].get(position)
        return Stateful(function, state, self._counts if self.portable else None)

    def evaluate(self, columns: Mapping[str, Column]) -> Column:
        """Compute the factor from the columns that it reads, none of which has missing values."""
        if self.expression.program is None:
            return columns[self.variables[0]]
        if (counts := self._counts) is None or self.portable:
            return self._run(columns, self._labels)
        rows = observation_rows(counts)
        expanded = {name: replace(column.take(rows), counts=None) for name, column in columns.items()}
        each = self._run(expanded, None if self._labels is None else self._labels[rows])
        column = replace(each.take(np.cumsum(counts) - 1), counts=counts)
        if not same_values(column.take(rows), each):
            raise ProxyCIError(
                f"{self.code} differs among the equal rows that freq_weights counts. Compute it as a column."
            )
        return column

    def _run(self, columns: Mapping[str, Column], labels: pd.Index | None) -> Column:
        n, counts = len(columns[self.variables[0]].values), [c.counts for c in columns.values() if c.counts is not None]
        columns = {name: self._as_in_fit(column) for name, column in columns.items()}
        speller, as_category = Speller(columns), "C" in self.expression.calls or "cat" in self.expression.attributes
        names: dict[str, Any] = {"_number": number, "_truth": truth, "_flag": flag, "_spelt": speller}
        names |= {f"_call{i}": function for i, function in enumerate(self._calls)}
        for i, name in enumerate(self.expression.names):
            if (column := columns.get(name)) is None:
                names[f"_value{i}"] = self._constants[name]
                continue
            if name not in self.expression.compared and self._saved is None and not column.dated:
                column.unambiguous()
            names[f"_value{i}"] = series(column, as_category or name in self._native, labels)
        try:
            with np.errstate(all="ignore"):
                value = eval(self.expression.program or "", names)
        except Exception as error:  # the user's own code may raise anything
            for column in columns.values():
                if not column.dated or self.expression.smooth:
                    column.unambiguous()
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
        if length(value) != n:
            raise ProxyCIError(f"{self.code} does not give one value for each row. Correct the term.")
        column = read_column(self.code, value)
        if column.from_text and self.declared is None:  # as from g.astype(str)
            self.declared = Categories(None)
        if self.declared is not None or column.levels is not None:
            column = column.as_categories()
        column = replace(column, counts=counts[0] if counts else None)
        if column.missing is not None:
            raise ProxyCIError(
                f"{self.code} is undefined (NaN) in {rows_text(count(column.missing, column.counts))} whose columns "
                "are not missing. Change the term, or leave those rows out."
            )
        return column.take(None)

    def check_portable(self, columns: Mapping[str, Column], whole: Column) -> None:
        """Find out if a row's value depends on other rows, as in ``x - x.mean()``."""
        plain_calls = all(name in STANDARD and name in self._standard for name in self.expression.calls)
        elementwise = all(isinstance(vars(np).get(a), np.ufunc) for a in self.expression.attributes)
        if (plain_calls and elementwise) or not self.portable:
            return
        spread, *others = probe_rows(columns.values(), counted=self._counts is not None)
        self._probe = to_probe([column.take(spread) for column in (whole, *columns.values())])
        try:
            self.portable = all(
                same_values(self.evaluate({name: c.take(rows) for name, c in columns.items()}), whole.take(rows))
                for rows in (spread, *others)
            )
        except ProxyCIError:
            self.portable = False

    def _check_unchanged(self, probe: Probe) -> None:
        """Refuse a function of the user's that no longer gives, on some rows of the fit, what it gave then."""
        before, *inputs = from_probe(probe)
        if not same_values(self.evaluate({column.name: column for column in inputs}), before):
            raise ProxyCIError(
                f"{self.code} no longer gives the values that it gave in the fit: a function or a variable that it "
                "uses has changed. Restore it, or fit the model again."
            )

    def notes(self) -> list[Note]:
        """Warn of text that may be meant as numbers, and of comparisons with values that a column never takes."""
        texts = [
            f"{name!r} holds numbers as text, and {self.code} gets that text. As numbers they would give other "
            "values. If they are numbers, convert the column with pandas.to_numeric."
            for name in self._ambiguous
        ]
        for name, given in (self._unmatched or {}).items():
            levels = self._as_seen(name).levels
            if values := [v for v, i in zip(given, locate(given, levels or ()), strict=True) if i < 0]:
                holds = "It holds numbers" if levels is None else f"Its levels are {listing(levels, 12)}"
                texts.append(f"{self.code} compares {name!r} with {listing(values)}, which it never is. {holds}.")
        return [Note.warning(InputWarning, text) for text in texts]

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
            "native": dict(self._native),
            "standard": list(self._standard),
            "constants": constants if portable else {},
            "labels": labels if portable else {},
            "probe": self._probe if portable else None,
            "states": states if portable else {},
            "portable": portable,
        }


class Factors(dict[str, Factor]):
    """The factors of a source, by code. Any besides ``codes`` is looked up when it is first asked for."""

    def __init__(self, source: Source, codes: Iterable[str] = ()) -> None:
        self._source = source
        self.variables(codes)

    def __missing__(self, code: str) -> Factor:
        return self.setdefault(code, Factor(code, self._source))

    def variables(self, codes: Iterable[str | None]) -> list[str]:
        """List the columns that some factors read, each once. None is a left side that is absent."""
        return list(dict.fromkeys(name for code in filter(None, codes) for name in self[code].variables))
