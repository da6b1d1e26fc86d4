"""The outcome of one check."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from proxyci.report import checklist
from proxyci.report.formats import pvalue

LEVEL = 0.01
"""The level of each check's test. A fit has up to five, so a sound one fails any about 5% of the time."""
TITLES = {
    "validation": "Checked rows",
    "variation": "Variation in risk",
    "identification": "Identification",
    "strength": "Proxy strength",
    "trait": "Against a trait",
    "effects": "Proxies' own effects",
    "dependence": "Independent errors",
    "arms": "Errors by arm",
    "shape": "Shape",
    "outcome": "Outcome model",
    "pooled": "Against pooled",
    "leave_one_out": "Leaving one out",
    "overlap": "Overlap",
    "balance": "Covariate balance",
    "starts": "Search",
}


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What was checked, what was found and what to do.

    Attributes
    ----------
    status : {"ok", "problem", "inconclusive", "not testable"}
        "inconclusive" means that nothing was found, but that the data leave open a fault large enough to matter.
    checked, found, advice : str
    pvalue : float
        For the check as a whole, allowing for the number of its tests. NaN if it is not a test
        of an assumption.
    table : pandas.DataFrame
        The details.
    brief : str
        The finding in a few words, as a summary shows it.
    calls : tuple of str
        The advice as Python, with the names of your own call.
    estimate : float
        Roughly the first of ``params`` once the fault is allowed for, or NaN. For a latent class model, the share
        of the highest class.
    material : bool
        Whether a problem moves the estimate by half a standard error or more, or by an amount that cannot be known.
    name : str
        Its key in `Diagnostics`.
    """

    status: str
    checked: str
    found: str
    advice: str = "Nothing."
    pvalue: float = np.nan
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    brief: str = ""
    calls: tuple[str, ...] = ()
    estimate: float = np.nan
    material: bool = False
    name: str = ""

    def _entry(self, *, whole: bool) -> checklist.Entry:
        result = self.status.upper() if self.status == "problem" else self.status
        if (whole or self.status == "problem") and np.isfinite(self.pvalue):
            result += (
                f" (p {pvalue(self.pvalue).replace('<', '< ') if self.pvalue < 0.001 else '= ' + pvalue(self.pvalue)})"
            )
        paragraphs = [("Checked", self.checked)] * whole + [("Found", self.found)]
        paragraphs += [("To do", self.advice)] * (self.advice != Check.advice)
        shown = tuple(paragraphs) if whole or self.status == "problem" else ()
        return checklist.Entry(TITLES.get(self.name, "Check"), result, self.brief or self.found, shown, self.calls)

    def __repr__(self) -> str:
        return checklist.as_text("", [self._entry(whole=True)])

    def _repr_html_(self) -> str:
        return checklist.as_html("", [self._entry(whole=True)])


def listed(names: list[str], most: int = 5) -> str:
    """Join the first few names."""
    return "; ".join(names[:most]) + (f"; and {len(names) - most} more" if len(names) > most else "")
