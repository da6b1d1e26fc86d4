"""The treatment, coded as arms with the reference first."""

from __future__ import annotations

from typing import Any

from proxyci.design.measures import blank_hint, in_order_of_bands, note_reversed_coding
from proxyci.exceptions import Note, ProxyCIError
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES, MAX_ARMS
from proxyci.frames.missing_codes import check_levels
from proxyci.frames.words import bands_order, locate, merely_alphabetical, plain_control, plain_order, runs_downward
from proxyci.study.levels import listing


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
            "Cut it into a few groups, for example with pandas.cut."
        )
    if len(levels) < 2:
        raise ProxyCIError(
            f"The treatment {name!r} has one arm ({listing(levels)}) in the rows used. An effect needs two."
            + blank_hint(levels)
        )
    if reference is None:
        column = in_order_of_bands(column, "The treatment", "name the control with reference=", notes)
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
