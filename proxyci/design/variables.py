"""Proxies, observed outcomes and the treatment, coded as levels in their right order or as floats."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from proxyci.exceptions import InputWarning, Note, ProxyCIError, check_choice
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES, MAX_ARMS, MAX_LEVELS
from proxyci.frames.missing_codes import check_levels, check_numbers
from proxyci.frames.words import (
    bands_order,
    is_answer,
    locate,
    merely_alphabetical,
    mixes_pairs,
    plain_control,
    plain_order,
    runs_downward,
)
from proxyci.study import Variable
from proxyci.study.levels import Level, listing


def _check_given_order(column: Column, role: str, notes: list[Note]) -> None:
    """Question an order of words that may be only that of a file's codes, as ``read_stata`` gives."""
    words = column.labels
    start = f"{role} {column.name!r} is an ordered category that runs {listing(words)}"
    if runs_downward(words):
        raise ProxyCIError(
            f"{start}, which reads as falling, and the sign of the effect rests on it. "
            "Put its lowest level first, or code it as numbers."
        )
    if merely_alphabetical(words):
        text = (
            f"{start}, in alphabetical order, which a file may have given it. {words[-1]!r} is read as the "
            "highest, and the sign of the effect rests on that. Code it as numbers to be sure."
        )
        notes.append(Note.warning(InputWarning, text))


def _in_order_of_bands(column: Column, role: str, remedy: str, notes: list[Note]) -> Column:
    """Reorder an ordered category whose bands a file has sorted by spelling, as "30+" before "<30"."""
    order = bands_order(column.labels) if column.kind == "ordered" else None
    if order is None:
        return column
    rising = column.reorder(order)
    text = (
        f"{role} {column.name!r} runs {listing(column.levels or ())}, in alphabetical order, which a file may have "
        f"given it. It is read by its numbers, as {listing(rising.levels or ())}. To choose for yourself, {remedy}."
    )
    notes.append(Note.warning(InputWarning, text))
    return rising


def note_labelled_numbers(column: Column, use: str, notes: list[Note]) -> None:
    """Say that a category of many numbers is not taken as a measurement, which it may be."""
    levels = column.levels or ()
    if column.numeric and column.kind in ("category", "ordered") and len(levels) > FEW_VALUES:
        text = (
            f"{column.name!r} is a category of {len(levels):,} numbers, and is used as {use}. A value label in a Stata "
            "or SPSS file makes a measurement so. If it is one, convert it with .astype(float)."
        )
        long_scale = column.kind == "ordered" and len(levels) > 2 * FEW_VALUES
        measured = long_scale or any(isinstance(level, float) for level in levels)
        notes.append(Note.warning(InputWarning, text) if measured and not column.texts else Note(text))


def _blank_hint(levels: Sequence[Level]) -> str:
    """Point to the likeliest cause of a column with one value."""
    return " If a blank stands for no, as an unticked box does, fill it in." * (len(levels) == 1)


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
    column = _in_order_of_bands(column, role, "code it as numbers", notes)
    levels, subject = column.levels or (), f"{role} {column.name!r}"
    check_levels(column, role, direction_matters, notes)
    note_labelled_numbers(column, "so many levels", notes)
    given, directed = list(range(len(levels))), True
    scores = np.arange(len(levels), dtype=float)
    if column.numeric:
        order = sorted(given, key=lambda i: levels[i])
        if column.kind != "ordered" or order == given:
            column, scores = column.reorder(order), np.array(sorted(levels), dtype=float)
    elif (by_meaning := plain_order(column.labels)) is not None:
        column = column.reorder(by_meaning)
        # Stata and SPSS files order labels by their codes, often 1 = yes and 2 = no.
        if column.kind == "ordered" and by_meaning != given and direction_matters:
            text = (
                f"{subject} is an ordered category that runs {listing(levels)}, against the "
                f"meaning of the words. It is read as rising in the order {listing(column.levels or ())}. "
                "Code it as numbers to choose the order yourself."
            )
            notes.append(Note.warning(InputWarning, text))
    else:
        directed = column.kind == "ordered"
        if directed and direction_matters:
            _check_given_order(column, role, notes)
        elif not directed and mixes_pairs(column.labels):
            text = f"{subject} has {listing(levels)}, each a level of its own. Merge any that mean the same."
            notes.append(Note.warning(InputWarning, text))
    if direction_matters and not directed:
        raise ProxyCIError(
            f"{subject} has the levels {listing(levels)}, whose order is not plain, and the sign "
            "of the effect rests on it. Code it as numbers, or as an ordered category with the lowest first"
            + (", or name another proxy with order_by=." if "order_by" in role else ".")
        )
    return Variable(column.name, column.values, tuple(column.labels), scores, directed, _polarity(column))


def _polarity(column: Column) -> int:
    """Grade how plainly a column's own levels, lowest first, say that the last is the ill one."""
    if column.numeric:
        return int(column.levels == (0, 1))
    return 0 if plain_order(column.labels) is None else 1 if any(map(is_answer, column.labels)) else 2


def note_reversed_coding(name: str, levels: Sequence[Level], reading: str, remedy: str, notes: list[Note]) -> None:
    """Remark on codes whose lowest often means yes: 1 and 2, 1 and 5, or 1, 2 and 3 for yes, no and maybe."""
    codes = [str(level) for level in levels]
    if codes[0] == "1" and len(codes) <= 3 and all(map(str.isdigit, codes)):
        shown = f"{', '.join(codes[:-1])} and {codes[-1]}"
        text = f"{name!r} is coded {shown}, and 1 is taken as {reading}. If 1 means yes, as in many surveys, {remedy}."
        notes.append(Note(text))
    elif codes == ["-1", "0"]:
        text = (
            f"{name!r} is coded -1 and 0, and -1 is taken as {reading}. If -1 means yes, as in some databases, "
            f"the sign is reversed: {remedy}."
        )
        notes.append(Note.warning(InputWarning, text))


def check_varies(column: Column, role: str) -> None:
    """Refuse a column that has one value, or none."""
    if column.levels is not None and len(column.levels) < 2:
        found = f"is constant ({listing(column.levels)})" if column.levels else "is missing"
        raise ProxyCIError(
            f"{role} {column.name!r} {found} in all the rows used. Choose another column.{_blank_hint(column.levels)}"
        )


def code_response(raw: Column, outcome_type: str | None, notes: list[Note]) -> Variable:
    """Code an observed outcome as binary, ordinal or continuous."""
    role = "The outcome"
    if outcome_type is not None:
        check_choice("outcome_type", outcome_type, ("binary", "ordinal", "continuous"))
    column = raw.unambiguous().discrete(MAX_LEVELS)
    levels = () if column is None else column.levels or ()
    check_varies(column or raw, role)
    if outcome_type is None:
        whole = 0 < len(levels) <= FEW_VALUES and not any(isinstance(level, float) for level in levels)
        discrete = whole or len(levels) == 2 or raw.kind == "ordered" or not raw.numeric
        outcome_type = "ordinal" if discrete else "continuous"
    if outcome_type == "continuous":
        remedy = ", so it cannot be continuous. Code it as numbers, or leave outcome_type out."
        values = raw.numbers(f"{role} {raw.name!r}", remedy)
        check_numbers(raw, role, notes)
        return Variable(raw.name, values)
    if column is None or (outcome_type == "binary" and len(levels) != 2):
        raise ProxyCIError(
            f"The outcome {raw.name!r} has {len(levels) or f'over {MAX_LEVELS}'} distinct values, too many to "
            f"be {outcome_type}. Recode it, or choose another outcome_type."
        )
    if len(levels) == 2 and raw.kind != "ordered" and raw.numeric:
        note_reversed_coding(raw.name, sorted(levels), "no event", "recode it", notes)
    return categorical(column, role, True, notes)


def _default_reference(column: Column, notes: list[Note]) -> int:
    name, levels = column.name, column.levels or ()
    if column.numeric:
        if column.kind == "ordered":
            return 0
        if len(levels) == 2 and 0 not in levels:
            note_reversed_coding(name, sorted(levels), "the control", f"pass reference={max(levels)}", notes)
        return levels.index(0) if 0 in levels else levels.index(min(levels))
    order = plain_order(words := column.labels)
    control = plain_control(words) if order is None else order[0]
    if column.kind == "ordered" and control not in (None, 0):
        raise ProxyCIError(
            f"The treatment {name!r} is an ordered category that starts at {words[0]!r}, yet "
            f"{words[control or 0]!r} reads as the control. Say which it is with reference=."
        )
    if control is None and (column.kind != "ordered" or runs_downward(words)):
        raise ProxyCIError(
            f"It is not plain which level of the treatment {name!r} ({listing(words)}) is the control. "
            f"Name it with reference=, such as reference={words[(bands_order(words) or [0])[0]]!r}."
        )
    if control is None and merely_alphabetical(words):
        text = f"{words[0]!r} is the control as the first level of {name!r}, whose order is alphabetical."
        notes.append(Note(f"{text} If a file gave it that order, name the control with reference=."))
    return control or 0


def code_arms(raw: Column, reference: Any, notes: list[Note]) -> Column:
    """Code the treatment with the reference first, and refuse one that has no plain arms."""
    name = raw.name
    column = raw.unambiguous().discrete(MAX_ARMS)
    levels = () if column is None else column.levels or ()
    if column is None or (len(levels) > FEW_VALUES and any(isinstance(level, float) for level in levels)):
        raise ProxyCIError(
            f"The treatment {name!r} looks continuous, or has more than {MAX_ARMS} arms. "
            "For a dose's effect on a hidden outcome use ProxyOutcomeDose, and for a regression on it ProxyGLM. "
            "Or cut it into a few groups, for example with pandas.cut."
        )
    if len(levels) < 2:
        raise ProxyCIError(
            f"The treatment {name!r} has one arm ({listing(levels)}) in the rows used. An effect needs two."
            + _blank_hint(levels)
        )
    if reference is None:
        column = _in_order_of_bands(column, "The treatment", "name the control with reference=", notes)
        levels = column.levels or ()
    counts = column.level_counts()
    check_levels(column, "The treatment", reference is None, notes, of_results=False)
    if counts.min() < 2:
        lone = [level for level, count in zip(levels, counts, strict=True) if count < 2]
        raise ProxyCIError(
            f"The treatment {name!r} has too few rows in an arm: one row each for {listing(lone)}. "
            "Merge or leave out such arms, or cut a continuous treatment into groups."
        )
    first = _default_reference(column, notes) if reference is None else locate([reference], levels)[0]
    if first < 0:
        raise ProxyCIError(
            f"reference={reference!r} is not a level of the treatment {name!r}. "
            f"Choose from {listing(levels, MAX_ARMS)}."
        )
    order = list(range(len(levels)))
    if column.kind != "ordered":
        words = None if column.numeric else plain_order(column.labels)
        order = words or sorted(order, key=lambda i: levels[i])
    return column.reorder([first, *(i for i in order if i != first)])
