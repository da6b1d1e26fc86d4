"""The outcome of one check."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class Check:
    """What was checked, what was found and what to do.

    Attributes
    ----------
    status : {"ok", "problem", "not testable"}
    checked, found, advice : str
    pvalue : float
        For the check as a whole, allowing for the number of its tests. NaN if it is not a test
        of an assumption.
    table : pandas.DataFrame
        The details.
    """

    status: str
    checked: str
    found: str
    advice: str = "Nothing."
    pvalue: float = np.nan
    table: pd.DataFrame = field(default_factory=pd.DataFrame)


def listed(names: list[str], most: int = 5) -> str:
    """Join the first few names."""
    return "; ".join(names[:most]) + (f"; and {len(names) - most} more" if len(names) > most else "")
