"""The effect modifiers: their design, the variables that it reads, and their subgroups."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from proxyci.exceptions import InputWarning, Note
from proxyci.formulas.assembler import Assembler
from proxyci.formulas.syntax import Formula, as_code
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES, MAX_SITES, MAX_SUBGROUPS
from proxyci.numerics.arrays import distinct
from proxyci.study import Modifiers, Variable


def _variable(column: Column, *, number: bool) -> Variable:
    if column.levels is None:
        return Variable(column.name, column.values)
    scores = np.array(column.levels, dtype=float) if number else None
    return Variable(column.name, column.values, tuple(map(str, column.levels)), scores)


def _read_by(code: str, assembler: Assembler, most: int) -> Iterator[tuple[str, Variable]]:
    """Give a categorical factor's own levels, or the columns that a numeric one reads, each with its code.

    A function of several columns, or of one that is no number, stands for itself unless they all have few values.
    """
    block, factor = assembler.blocks[code], assembler.factors[code]
    if block.levels is not None:
        yield code, _variable(Column(factor.column_name or code, block.values[None], block.levels), number=False)
        return
    read, values = [assembler.selection.covariate(name) for name in factor.variables], block.values[None]
    coded = [column.discrete(most) for column in read]
    if all(own is not None for own in coded) or (len(read) == 1 and read[0].levels is None and read[0].values.ndim < 2):
        for column, own in zip(read, coded, strict=True):
            name, number = as_code(column.name), column.levels is None
            yield name if number else f"C({name})", _variable(own or column, number=number)
    elif values.ndim == 1:
        yield code, Variable(code, values)
    else:
        yield from ((f"{code}[:, {j}]", Variable(f"{code}[{j}]", column)) for j, column in enumerate(values.T))


def _line_notes(formula: Formula, assembler: Assembler) -> list[Note]:
    """Say that a modifier with a few whole values is taken as a slope. Warn if another formula has it as a factor."""
    notes = []
    declared = {factor.column_name for factor in assembler.factors.values() if factor.expression.as_factor}
    read = [name for code in formula.factors for name in assembler.factors[code].variables]
    for code in formula.factors:
        name = assembler.factors[code].column_name
        if name is None or assembler.blocks[code].levels is not None or read.count(name) > 1:
            continue
        coded = assembler.selection.covariate(name).discrete(MAX_SITES if name in declared else 2 * FEW_VALUES)
        levels = () if coded is None else coded.levels or ()
        if len(levels) > 2 and all(isinstance(level, int) for level in levels):
            text = (
                f"The modifier {name!r} is a number, so the effects at its {len(levels)} values are points on a "
                f"straight line, and not each subgroup's own. If they are codes, write C({code}) in modifiers."
            )
            notes.append(Note.warning(InputWarning, text) if name in declared else Note(text))
    return notes


def build_modifiers(formula: Formula, assembler: Assembler, notes: list[Note]) -> Modifiers:
    """Build the modifiers' design, and list their joint values if these are few, or each has a coefficient."""
    design = assembler.design(formula)
    notes += _line_notes(formula, assembler)
    most = max(MAX_SUBGROUPS, len(design.names))
    by_name = {own.name: (key, own) for code in formula.factors for key, own in _read_by(code, assembler, most)}
    variables = dict(by_name.values())
    coded = [variable for variable in variables.values() if variable.levels is not None]
    found = distinct([variable.values for variable in coded], assembler.selection.n, most)
    if not coded or len(coded) < len(variables) or found is None:
        return Modifiers(design, (), np.empty((0, len(design.names))), variables)
    rows = found[0][np.lexsort([variable.values[found[0]] for variable in reversed(coded)])]
    labels = (", ".join(f"{own.name}={(own.levels or ())[own.values[row]]}" for own in coded) for row in rows)
    return Modifiers(design, tuple(labels), design.matrix(rows=rows).T.copy(), variables)
