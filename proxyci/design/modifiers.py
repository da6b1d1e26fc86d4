"""The subgroups that the effect modifiers define."""

from __future__ import annotations

import numpy as np

from proxyci.exceptions import InputWarning, Note
from proxyci.formulas.assembler import Assembler
from proxyci.formulas.syntax import Formula
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES, MAX_SITES, MAX_SUBGROUPS
from proxyci.study import Modifiers


def _grouping_columns(formula: Formula, assembler: Assembler, most: int) -> list[Column | None]:
    """Group by a categorical factor's own levels, and by the columns that a numeric one reads."""
    columns: dict[str, Column | None] = {}
    for code in formula.factors:
        block, factor = assembler.blocks[code], assembler.factors[code]
        if block.levels is not None:
            name = factor.column_name or code
            columns[name] = Column(name, block.values[None], block.levels)
        else:
            for name in factor.variables:
                columns[name] = assembler.selection.covariate(name).discrete(most)
    return list(columns.values())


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
    no_subgroups = Modifiers(design, (), np.empty((0, len(design.names))))
    joint = np.zeros(assembler.selection.n, dtype=np.int64)
    labels: list[tuple[str, ...]] = [()]
    most = max(MAX_SUBGROUPS, len(design.names))
    for column in _grouping_columns(formula, assembler, most):
        if column is None or column.levels is None:
            return no_subgroups
        size = len(column.levels)
        coded = Column("", joint * size + column.values).discrete(most)
        if coded is None:
            return no_subgroups
        joint = coded.values.astype(np.int64)
        cells = [divmod(int(cell), size) for cell in coded.levels or ()]
        labels = [(*labels[earlier], f"{column.name}={column.levels[level]}") for earlier, level in cells]
    if labels == [()]:
        return no_subgroups
    rows = np.empty(len(labels), dtype=np.int64)
    rows[joint] = np.arange(len(joint))
    return Modifiers(design, tuple(", ".join(label) for label in labels), design.matrix(rows=rows).T.copy())
