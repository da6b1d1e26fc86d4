"""A diagnostic, the outcome of running it, and the runner of a list of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.exceptions import ProxyCIError
from proxyci.report import checklist
from proxyci.report.table import p_words

A = TypeVar("A")

FAILURES = ProxyCIError, np.linalg.LinAlgError
"""What a refit raises if the data cannot support it."""
LEVEL = 0.01
"""The level of each check's test. A fit has up to five, so a sound one fails any about 5% of the time."""
SCREENED = "diagnostics() finds the cause."
"""The advice on a problem that a summary has found, and has not followed up by refits."""
TITLES = {
    "validation": "Checked rows",
    "variation": "Variation in risk",
    "identification": "Identification",
    "strength": "Proxy strength",
    "trait": "Against a trait",
    "effects": "Proxies' own effects",
    "learned": "Learned laws",
    "clearing": "Event that stays",
    "lasting": "Lasting errors",
    "accuracy": "Stated accuracy",
    "dependence": "Independent errors",
    "arms": "Errors by arm",
    "differential": "Differential errors",
    "shape": "Shape",
    "outcome": "Outcome model",
    "working": "Working model",
    "hazard": "Hazard model",
    "drop_out": "Drop-out",
    "pooled": "Against pooled",
    "leave_one_out": "Leaving one out",
    "modifiers": "Modifiers' formula",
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
        "inconclusive" means that nothing was found, but that the data cannot rule out a fault large enough to matter.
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
        Roughly the first of ``params``, other than a regression's intercept, once the fault is allowed for, or NaN.
        For a latent class model, the share of the highest class.
    grave : bool
        Whether a problem moves the estimate by half a standard error or more, or by an amount that cannot be known.
        Any other is printed as "minor", or as "unresolved" if a large study's summary has yet to size it.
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
    grave: bool = False
    name: str = ""

    @property
    def _result(self) -> str:
        """The status as it is printed."""
        if self.status != "problem":
            return self.status
        return "PROBLEM" if self.grave else "unresolved" if self.advice == SCREENED else "minor"

    def _entry(self, *, whole: bool) -> checklist.Entry:
        result = self._result
        if (whole or self.status == "problem") and np.isfinite(self.pvalue):
            result += f" ({p_words(self.pvalue)})"
        paragraphs = [("Checked", self.checked)] * whole + [("Found", self.found)]
        paragraphs += [("To do", self.advice)] * (self.advice != Check.advice)
        shown = tuple(paragraphs) if whole or self.status == "problem" else ()
        return checklist.Entry(TITLES.get(self.name, "Check"), result, self.brief or self.found, shown, self.calls)

    def __repr__(self) -> str:
        return checklist.as_text("", [self._entry(whole=True)])

    def _repr_html_(self) -> str:
        return checklist.as_html("", [self._entry(whole=True)])


def finding(
    status: str, found: str, brief: str, pvalue: float = np.nan, table: pd.DataFrame | None = None, **remedy: Any
) -> Check:
    """Start the outcome of a diagnostic. ``remedy`` has any ``advice``, ``calls`` and ``grave``."""
    table = pd.DataFrame() if table is None else table
    return Check(status, "", found, pvalue=pvalue, table=table, brief=brief, **remedy)


def z_tests(tests: Mapping[str, tuple[float, float]], passed: str, fault: str, side: int = 0) -> tuple[Check, str]:
    """Judge some z statistics with their two-sided p-values, by Holm's method. Also name the clearest.

    ``side`` is the sign of a fault, if it has one.
    """
    z, pvalues = np.array(list(tests.values())).T
    pvalues = wald.holm(np.where(side * z > 0, pvalues / 2, 1 - pvalues / 2) if side else pvalues)
    table = pd.DataFrame({"z": z, "pvalue": pvalues}, list(tests))
    ranked = table["pvalue"].iloc[np.argsort(-side * z if side else -np.abs(z), kind="stable")]
    if not (names := list(ranked.index[ranked < LEVEL])):
        return finding("ok", passed, "no fault found", ranked.min(), table), ranked.index[0]
    return finding("problem", f"{fault}: {listed(names)}.", listed(names, 2), ranked.min(), table), names[0]


@dataclass(frozen=True)
class Diagnostic(Generic[A]):
    """One check of a fitted analysis.

    Attributes
    ----------
    name : str
        Its key in `TITLES`.
    checked : str or callable
        What it asks, in a sentence.
    """

    name: str
    checked: str | Callable[[A], str]
    run: Callable[[A], Check]
    applies: Callable[[A], bool] = lambda analysis: True


def run_checks(diagnostics: Iterable[Diagnostic[A]], analysis: A) -> dict[str, Check]:
    """Run the diagnostics that apply. One whose refit fails says so, and does not stop the others."""
    checks = {}
    for diagnostic in (own for own in diagnostics if own.applies(analysis)):
        try:
            check = diagnostic.run(analysis)
        except FAILURES as error:
            check = finding("not testable", str(error), "a refit failed")
        checked = diagnostic.checked if isinstance(diagnostic.checked, str) else diagnostic.checked(analysis)
        checks[diagnostic.name] = replace(check, checked=checked, name=diagnostic.name)
    return checks


def listed(names: list[str], most: int = 5) -> str:
    """Join the first few names."""
    return "; ".join(names[:most]) + (f"; and {len(names) - most} more" if len(names) > most else "")
