"""Proxies and observed outcomes, coded as levels in their right order or as floats."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from proxyci._typing import Array
from proxyci.design.columns import Column, level_counts, recode
from proxyci.design.limits import FEW_VALUES, MAX_COLUMNS, MAX_LEVELS
from proxyci.design.study import Variable
from proxyci.design.words import Level, is_non_answer, listing, locate, plain_order
from proxyci.exceptions import InputWarning, Note, ProxyCIError, check_choice

_MISSING_CODE = re.compile(r"-\d|-?(7+|8+|9+|9+[78]|66+)")


def odd_codes(column: Column, counts: Array) -> list[Level]:
    """Find the levels that look like codes for a missing answer, such as 9 beside 0 and 1."""
    levels = column.levels or ()
    if len(levels) < 3 or column.kind == "ordered":
        return []
    if not column.numeric:
        return [level for level in levels if is_non_answer(str(level))]
    whole = [level for level in levels if isinstance(level, int)]
    scale = [level for level in whole if 0 <= level <= 5]
    if len(whole) < len(levels) or len(scale) < 2:
        return []
    odd = [level for level in whole if level not in scale]
    apart = all(level < 0 or level >= max(scale) + 3 for level in odd)
    typical = all(_MISSING_CODE.fullmatch(str(level)) for level in odd)
    share = sum(count for level, count in zip(levels, counts, strict=True) if level in odd) / counts.sum()
    # A scale may well run from -1, or doses from 0 to 8, but then those values are not rare.
    blatant = typical and all(abs(level) >= 9 for level in odd)
    rare = share < (0.05 if -1 in odd else 0.15) and (typical or len(scale) == 2)
    return list(odd) if apart and (blatant or rare) else []


def odd_codes_text(role: str, column: Column, odd: Sequence[Level]) -> str:
    """Word the finding of ``odd_codes``."""
    usual = [level for level in column.levels or () if level not in odd]
    return (
        f"{role} {column.name!r} has {listing(odd)} beside {listing(usual)}, which looks like a code for "
        "a missing answer. Set such values to NaN. If they are real, make the column an ordered category."
    )


def categorical(column: Column, role: str, direction_matters: bool, notes: list[Note]) -> Variable:
    """Put the levels of a discrete column in order, lowest first.

    Parameters
    ----------
    column : Column
        With levels.
    role : str
        The start of a message, such as ``"The proxy"``.
    direction_matters : bool
        Whether the order of the levels sets the sign of the effect.
    notes : list of Note
        Receives the warnings.
    """
    levels = column.levels or ()
    if len(levels) > 2 and (odd := odd_codes(column, level_counts(column.values, len(levels)))):
        if direction_matters:
            raise ProxyCIError(odd_codes_text(role, column, odd))
        notes.append(Note.warning(InputWarning, odd_codes_text(role, column, odd)))
    given, directed = list(range(len(levels))), True
    scores = np.arange(len(levels), dtype=float)
    if column.numeric:
        order = sorted(given, key=lambda i: levels[i])
        if column.kind != "ordered" or order == given:
            column, scores = column.reorder(order), np.array(sorted(levels), dtype=float)
    elif (by_meaning := plain_order([str(level) for level in levels])) is not None:
        column = column.reorder(by_meaning)
        # Stata and SPSS files order labels by their codes, often 1 = yes and 2 = no.
        if column.kind == "ordered" and by_meaning != given and direction_matters:
            text = (
                f"{role} {column.name!r} is an ordered category that runs {listing(levels)}, against the "
                f"meaning of the words. It is read as rising in the order {listing(column.levels or ())}. "
                "Code it as numbers to choose the order yourself."
            )
            notes.append(Note.warning(InputWarning, text))
    else:
        directed = column.kind == "ordered"
    if direction_matters and not directed:
        raise ProxyCIError(
            f"{role} {column.name!r} has the levels {listing(levels)}, whose order is not plain, and the sign "
            "of the effect rests on it. Code it as numbers, or as an ordered category with the lowest first"
            + (", or name another proxy with order_by=." if "order_by" in role else ".")
        )
    return Variable(column.name, column.values, tuple(map(str, column.levels or ())), scores, directed)


def continuous(column: Column, role: str, notes: list[Note]) -> Variable:
    """Code a numeric column as floats."""
    values = column.floats()
    lowest = np.fmin.reduce(values)
    if lowest in (-9, -99, -999, -9999) and not ((values < 0) & (values > lowest)).any():
        text = (
            f"{role} {column.name!r} has {lowest:.0f} as its only negative value, which looks like a code "
            "for a missing answer. If it is one, set it to NaN."
        )
        notes.append(Note.warning(InputWarning, text))
    return Variable(column.name, values)


def check_varies(column: Column, role: str) -> None:
    """Refuse a column that has one value, or none."""
    if column.levels is not None and len(column.levels) < 2:
        found = f"is constant ({listing(column.levels)})" if column.levels else "is missing"
        raise ProxyCIError(f"{role} {column.name!r} {found} in all the rows used. Choose another column.")


def code_response(raw: Column, outcome_type: str | None, notes: list[Note]) -> Variable:
    """Code an observed outcome as binary, ordinal or continuous."""
    role = "The outcome"
    if outcome_type is not None:
        check_choice("outcome_type", outcome_type, ("binary", "ordinal", "continuous"))
    column = raw.sound().discrete(MAX_LEVELS)
    levels = () if column is None else column.levels or ()
    check_varies(column or raw, role)
    if outcome_type is None:
        whole = 0 < len(levels) <= FEW_VALUES and not any(isinstance(level, float) for level in levels)
        discrete = whole or len(levels) == 2 or raw.kind == "ordered" or not raw.numeric
        outcome_type = "ordinal" if discrete else "continuous"
    if outcome_type == "continuous":
        if not raw.numeric:
            raise ProxyCIError(
                f"The outcome {raw.name!r} holds words ({listing(raw.levels or ())}), so it cannot be "
                "continuous. Code it as numbers, or leave outcome_type out."
            )
        return continuous(raw, role, notes)
    if column is None or (outcome_type == "binary" and len(levels) != 2):
        raise ProxyCIError(
            f"The outcome {raw.name!r} has {len(levels) or f'over {MAX_LEVELS}'} distinct values, too many to "
            f"be {outcome_type}. Recode it, or choose another outcome_type."
        )
    return categorical(column, role, True, notes)


def in_known_levels(column: Column, levels: Sequence[Level]) -> Array:
    """Code a column by the levels of the fit, and refuse any other."""
    coded = column.discrete(MAX_COLUMNS)
    if coded is None:
        raise ProxyCIError(
            f"{column.name!r} has over {MAX_COLUMNS} distinct values, but the model knows only "
            f"{listing(levels)}. Code it as it was coded in the fit."
        )
    found = coded.levels or ()
    position = locate(found, levels)
    if unseen := [level for level, i in zip(found, position, strict=True) if i < 0]:
        raise ProxyCIError(
            f"{column.name!r} has {listing(unseen)}, which the model does not know. Its levels are "
            f"{listing(levels, 12)}. Recode those rows, or leave them out."
        )
    return recode(coded.values, np.array(position, dtype=int))
