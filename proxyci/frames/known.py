"""A column of new rows, coded by the levels of the fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.frames.columns import Column, recode
from proxyci.frames.limits import MAX_COLUMNS
from proxyci.frames.words import locate
from proxyci.numerics.types import Array
from proxyci.study.levels import Level, listing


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
