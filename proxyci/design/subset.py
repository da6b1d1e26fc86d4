"""The ``subset`` keyword."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.formulas.factors import Factor
from proxyci.frames.columns import Column
from proxyci.frames.index import length
from proxyci.frames.selection import Selection
from proxyci.frames.source import Source
from proxyci.frames.words import plain_order
from proxyci.numerics.types import Array


def _as_mask(column: Column) -> Array | None:
    """Read true and false, 1 and 0, or yes and no. A gap is false."""
    coded = column.occurring().discrete(2)
    levels = () if coded is None else coded.levels or ()
    if coded is None or not coded.numeric:
        order = plain_order([str(level) for level in levels]) if coded else None
        return None if order is None or coded is None else coded.values == order[1]
    return coded.floats() == 1 if set(levels) <= {0, 1} else None


def _by_condition(source: Source, code: str) -> Array | None:
    factor, selection = Factor(code, source), Selection(source)
    selection.require(factor.variables)
    selection.settle()
    found, mask = _as_mask(factor.evaluate(factor.read(selection))), selection.used
    if notes := factor.notes():
        raise ProxyCIError(f"In subset=, {notes[0].text}")
    if found is not None:
        mask[mask] = found
    return None if found is None else mask


def _by_label(source: Source, labels: Any) -> Array:
    rows = pd.Series(np.arange(source.n), source.index)
    try:
        chosen = np.atleast_1d(rows.loc[labels if isinstance(labels, slice | pd.Index) else list(labels)])
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ProxyCIError(
            f"subset must be true or false in each of the {source.n:,} rows, or list labels of the data's index "
            f"({str(error)[:80]})."
        ) from None
    if rows.index.is_unique and len(np.unique(chosen)) < len(chosen):
        raise ProxyCIError("subset lists a label more than once. To repeat rows, use freq_weights=.")
    return np.isin(np.arange(source.n), chosen)


def read_subset(source: Source, subset: Any) -> Array:
    """Mark the rows of a mask, of a column or condition such as ``"age >= 60"``, or of a list of index labels."""
    if isinstance(subset, str):
        mask = _as_mask(source.given(subset, "subset")) if subset in source.labels else _by_condition(source, subset)
        if mask is None:
            raise ProxyCIError(f"subset={subset!r} must be true or false in each row, as 'age >= 60' is.")
        return mask
    by_row = length(subset) == source.n and not isinstance(subset, pd.Index)
    mask = _as_mask(source.given(subset, "subset")) if by_row else None
    return _by_label(source, subset) if mask is None else mask
