"""The checks of one fit's assumptions, as an object that prints."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from proxyci.diagnostics.check import Check
from proxyci.report.formats import pvalue
from proxyci.report.table import Table
from proxyci.study import ClassStudy

if TYPE_CHECKING:
    from proxyci.report.summary import Summary

_TITLES = {
    "validation": "Against the checked rows",
    "variation": "Variation in prevalence",
    "strength": "Proxy strength",
    "dependence": "Residual dependence",
    "arms": "Error rates by arm",
    "outcome": "Outcome model",
    "pooled": "Efficient against pooled",
    "leave_one_out": "Leaving out one proxy",
    "overlap": "Overlap",
    "balance": "Covariate balance",
    "starts": "Agreement between starts",
}
UNTESTABLE = (
    "that no confounder of the treatment and the outcome is unmeasured (e_value() tells how strong one must be)",
    "that the treatment is well defined, and that one person's does not affect another's outcome",
    "that the classes are the outcome of interest, and that order_by labels them the right way round",
    "that the proxies share no error that mimics the outcome itself",
    "that a proxy is missing only for reasons that the data record, and no result was lost after it prompted a test",
)


def untestable(study: ClassStudy, *, by_law: bool = True) -> tuple[str, ...]:
    """List what no data can check of the measurement. ``by_law`` says if the estimate rests on the proxies' law."""
    found = [] if not by_law else list(UNTESTABLE[3:] if study.has_truth else UNTESTABLE[2:])
    if study.validation is not None:
        found.append("that the checks are right, and that who was checked depends on nothing unrecorded")
    if by_law and study.accuracy:
        found.append("that the stated accuracy holds in this population")
    if by_law and len(study.proxies) < 3 and study.validation is None:
        found.append("that errors are independent, and vary only as measurement= says: that takes three proxies")
    return tuple(found)


class Diagnostics(Mapping[str, Check]):
    """The checks of a fit's assumptions, by name.

    The names are ``validation``, ``variation``, ``strength``, ``dependence``, ``arms``, ``outcome``, ``pooled``,
    ``leave_one_out``, ``overlap``, ``balance`` and ``starts``, as far as they apply to the model. Each check
    has a ``status`` ("ok", "problem" or "not testable"), the sentences ``checked``, ``found`` and ``advice``, a
    ``pvalue`` and a ``table`` of details.

    Attributes
    ----------
    untestable : tuple of str
        The assumptions that no data can check.
    """

    def __init__(self, checks: dict[str, Check], untestable: tuple[str, ...]) -> None:
        self._checks, self.untestable = checks, untestable

    def __getitem__(self, name: str) -> Check:
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    @property
    def problems(self) -> list[str]:
        """The names of the checks that found a problem."""
        return [name for name, check in self.items() if check.status == "problem"]

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each check."""
        columns = ["status", "pvalue", "checked", "found", "advice"]
        return pd.DataFrame([[getattr(check, c) for c in columns] for check in self.values()], list(self), columns)

    def summary(self) -> Summary:
        """Return the checks as a summary, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        from proxyci.report.summary import Summary

        rows: list[tuple[str, ...]] = [
            (_TITLES[name], check.status, pvalue(check.pvalue)) for name, check in self.items()
        ]
        notes = [
            f"{_TITLES[name]}. Checked: {check.checked[0].lower()}{check.checked[1:]} Found: {check.found}"
            + (f" To do: {check.advice}" if check.advice != Check.advice else "")
            for name, check in self.items()
        ]
        notes.append(f"No data can check: {'; '.join(self.untestable)}.")
        facts = [
            ("Problems found", f"{len(self.problems)} of {len(self)} checks"),
            ("Level of each test", "0.05"),
        ]
        return Summary("Checks of the assumptions", facts, [Table("", ("Check", "Result", "p"), rows)], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
