"""The ``subset`` keyword."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from proxyci.design.condition import as_mask, by_condition
from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.containers import as_series
from proxyci.frames.index import length
from proxyci.frames.source import Source
from proxyci.frames.tables import library, with_labels
from proxyci.numerics.types import Array

_SUMMARY = re.compile(
    r"\.((?:nan)?(?:mean|median|quantile|percentile|std|var|sum)|average|count|mode|rank|qcut|transform|value_counts)\("
)


def _by_label(source: Source, labels: Any) -> Array:
    rows = pd.Series(np.arange(source.n), source.index)
    try:
        if library(labels) in ("pyarrow", "polars"):
            labels = as_series(labels, pd.RangeIndex(len(labels)))
        chosen = np.atleast_1d(rows.loc[labels if isinstance(labels, slice | pd.Index) else list(labels)])
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ProxyCIError(
            f"subset must be true or false in each of the {source.n:,} rows, or list labels of the data's index "
            f"({str(error)[:80]})."
        ) from None
    if rows.index.is_unique and len(np.unique(chosen)) < len(chosen):
        raise ProxyCIError("subset lists a label more than once. To repeat rows, use freq_weights=.")
    return np.isin(np.arange(source.n), chosen)


def read_subset(source: Source, subset: Any, counted: bool, notes: list[Note]) -> Array:
    """Mark the rows of a mask, of a column or condition such as ``"age >= 60"``, or of a list of index labels.

    ``counted`` says that the rows have ``freq_weights``.
    """
    if isinstance(subset, str):
        if subset not in source.labels:
            if counted and (found := _SUMMARY.search(subset)):
                text = (
                    f"In subset=, {found[1]}() reads each row of the table once, as DataFrame.query does, whatever its "
                    "freq_weights. For that of the rows which they count, compute it beforehand."
                )
                notes.append(Note.warning(InputWarning, text))
            return by_condition(source, subset, notes)
        if (mask := as_mask(source.given(subset, "subset"))) is None:
            raise ProxyCIError(f"subset={subset!r} must be true or false in each row, as 'age >= 60' is.")
        return mask
    subset = with_labels(subset(source.data) if callable(subset) else subset)
    by_row = length(subset) == source.n and not isinstance(subset, pd.Index)
    mask = as_mask(source.given(subset, "subset")) if by_row else None
    return _by_label(source, subset) if mask is None else mask
