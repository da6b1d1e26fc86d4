"""What the operators of a formula do with booleans and words.

A column's dtype and the spelling of its levels must not change a term. pandas adds booleans as
"or", has no ``&`` for floats, and ranks words by the alphabet.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.frames.columns import Column
from proxyci.frames.words import as_number, is_iso_date, locate, ranks_as_text
from proxyci.study.levels import listing


def _in_order_as_text(operand: Any, words: list[str]) -> bool:
    """Tell whether the alphabet ranks some words against an operand as they are meant, as it does codes and dates."""
    if isinstance(operand, str) and ranks_as_text(words):
        return True
    others = operand.unique() if isinstance(operand, pd.Series) else [operand]
    return all(isinstance(word, str) and is_iso_date(word) for word in (*others, *words))


def number(operand: Any) -> Any:
    """Count booleans as 0 and 1."""
    is_boolean = isinstance(operand, pd.Series | np.ndarray) and operand.dtype.kind == "b"
    return operand.astype(float) if is_boolean else operand


def truth(operand: Any) -> Any:
    """Read 0 and 1 as booleans."""
    is_float = isinstance(operand, pd.Series | np.ndarray) and operand.dtype.kind == "f"
    return operand == 1 if is_float and ((operand == 0) | (operand == 1)).all() else operand


def flag(operand: Any) -> Any:
    """Do the same for integers, of which ``~`` would give -1 and -2."""
    is_integer = isinstance(operand, pd.Series | np.ndarray) and operand.dtype.kind in "iu"
    return operand == 1 if is_integer and ((operand == 0) | (operand == 1)).all() else truth(operand)


class Speller:
    """Spells the values that a column is compared with as the column spells them.

    Attributes
    ----------
    unmatched : dict
        For each column, the values that are none of its levels.
    """

    def __init__(self, columns: Mapping[str, Column]) -> None:
        self._columns = columns
        self.unmatched: dict[str, list[object]] = {}

    def __call__(self, operand: Any, name: str, ranked: bool) -> Any:
        """Respell one value, a collection of them, or the keys of a dict."""
        if (column := self._columns.get(name)) is None or column.values.dtype.kind in "mM" or column.kind == "time":
            return operand
        if ranked and column.kind == "text" and _in_order_as_text(operand, column.labels):
            return operand
        if ranked and not column.unambiguous().numeric and column.kind != "ordered":
            raise ProxyCIError(
                f"{name!r} holds words ({listing(column.levels or ())}) with no order, so they cannot be ranked. "
                "Make it an ordered category, or use .isin([...])."
            )
        if type(operand) is dict:
            return {self._one(key, column, report=False): item for key, item in operand.items()}
        if isinstance(operand, list | tuple | set | frozenset):
            return [self._one(item, column) for item in operand]
        return self._one(operand, column)

    def _one(self, value: Any, column: Column, report: bool = True) -> Any:
        if not isinstance(value, str):
            if column.numeric or not isinstance(value, int | float | np.number):
                return value
            column.unambiguous()
        elif column.numeric and (found := as_number(value.strip())) is not None:
            return found
        levels = (0, 1) if column.levels is None else column.levels
        position = locate([value], levels)[0]
        # Of codes such as 250.0 and 250.00, one does not stand for the other.
        other_code = isinstance(value, str) and "." in value and as_number(value) is not None and value not in levels
        if position >= 0 and not other_code:
            return levels[position]
        if report and value not in self.unmatched.setdefault(column.name, []):
            self.unmatched[column.name].append(value)
        return value
