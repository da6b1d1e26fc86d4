"""The checks of one fit's assumptions, as an object that prints, and as a table of its summary."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from proxyci.diagnostics.check import LEVEL, SCREENED, TITLES, Check
from proxyci.report import checklist
from proxyci.report.table import Table, pvalue
from proxyci.study import ClassStudy

if TYPE_CHECKING:
    from proxyci.report.summary import Summary

UNTESTABLE = (
    "that no confounder is unmeasured (see e_value)",
    "that the treatment is well defined, and affects only the person who gets it",
    "that the classes are the variable you mean, and are the right way round (see order_by)",
    "that the proxies share no error that mimics the hidden variable",
    "that a proxy is missing only for recorded reasons, and no result was lost after it prompted a test",
)
_OF_A_TRAIT = (
    "that what the proxies have in common is the variable you mean",
    "that the proxies which are trusted for the scale are not all shifted alike",
    "that a proxy is missing only for recorded reasons",
)
_UNSETTLED = "Report compare() beside the estimate."
_ORDER = ("problem", "inconclusive", "ok", "not testable")


def untestable(study: ClassStudy, *, by_law: bool = True, leans: bool = False) -> tuple[str, ...]:
    """List what no data can check of the measurement.

    The estimate is ``by_law`` if it rests on the proxies' law, and ``leans`` on it if only an unverified stratum does.
    """
    found = [] if not by_law else list(UNTESTABLE[3:] if study.has_truth else UNTESTABLE[2:])
    if by_law and study.treatment is not None:
        found[-2] += " (see shared_error)"
    if by_law and study.trait is not None:
        found = list(_OF_A_TRAIT[2 * study.has_truth :])
    if study.validation is not None:
        found.append("that the checked values are right, and that who was checked depends on nothing unrecorded")
    if leans:
        found.append("that the latent class model holds for the kinds of row that were never checked")
    if (by_law or leans) and study.accuracy:
        found.append("that the stated accuracy holds in this population")
    if by_law and len(study.proxies) < 3 and study.validation is None:
        found.append("that errors are independent, and vary only as measurement= says: that takes three proxies")
    return tuple(found)


def named(checks: Mapping[str, Check]) -> dict[str, Check]:
    """Tell each check its name, and put them in their usual order."""
    return {name: replace(checks[name], name=name) for name in TITLES if name in checks}


def _ranked(checks: Mapping[str, Check]) -> list[Check]:
    return sorted(checks.values(), key=lambda check: (_ORDER.index(check.status), not check.grave))


def is_screen(checks: Mapping[str, Check]) -> bool:
    """Tell whether some problem has yet to be followed up by refits."""
    return any(check.advice == SCREENED for check in checks.values())


def verdict(checks: Mapping[str, Check]) -> str:
    """Say in a sentence or two what the checks come to."""
    results = Counter(check._result for check in checks.values())
    kinds = {"PROBLEM": "problem", "unresolved": "unresolved finding", "minor": "minor finding"}
    found = " and ".join(f"{n} {kind}{'s' * (n > 1)}" for key, kind in kinds.items() if (n := results[key]))
    if results["PROBLEM"]:
        return f"Checks: {found}. Do not trust this estimate."
    if found:
        return f"Checks: {found}" + ", of little effect on the estimate" * (not is_screen(checks)) + "."
    return (
        "Checks: no fault found" + f", but {results['inconclusive']} inconclusive" * (results["inconclusive"] > 0) + "."
    )


def findings(checks: Mapping[str, Check] | None) -> list[str]:
    """Give the verdict with the count of the checks that passed, and then the findings, each with what to do."""
    if checks is None:
        return ["Checks: not run, as the rows of the data were removed first."]
    by_advice = defaultdict[str, list[str]](list)
    for check in (own for own in _ranked(checks) if own.status in _ORDER[:2]):
        advice = _UNSETTLED if check.advice == Check.advice and check.status == "inconclusive" else check.advice
        text = check.found if check.grave or not check.brief else f"{check.brief}."
        advice += " diagnostics() has the call." * bool(check.calls)
        by_advice[advice].append(f"{TITLES[check.name]} ({check._result}): {text}")
    statuses = Counter(check.status for check in checks.values())
    rest = ", ".join(f"{statuses[key]} {key.replace('ok', 'passed')}" for key in _ORDER[2:] if statuses[key])
    return [verdict(checks) + (rest and f" {rest}."), *(" ".join([*own, advice]) for advice, own in by_advice.items())]


def checks_table(checks: Mapping[str, Check] | None) -> Table:
    """Give each check a line of a summary. None says that they were not run before the rows were removed."""
    if checks is None:
        return Table("", ("Checks", ""), [("Not run", "the rows of the data were removed first")])
    rows: list[tuple[str, ...]] = [(TITLES[c.name], c._result, c.brief or c.found) for c in _ranked(checks)]
    advice = " See diagnostics()." * any(check.status == "problem" for check in checks.values())
    return Table(verdict(checks) + advice, ("Check", "Result", "Finding"), rows, 2)


class Diagnostics(Mapping[str, Check]):
    """The checks of a fit's assumptions, by name. Printed, it shows the problems first.

    The names are ``validation``, ``variation``, ``identification``, ``strength``, ``trait``, ``effects``,
    ``dependence``, ``arms``, ``differential``, ``shape``, ``outcome``, ``working``, ``pooled``,
    ``leave_one_out``, ``modifiers``, ``overlap``, ``balance`` and ``starts``, as far as they apply to the model.
    An event over visits also has ``clearing``, ``lasting``, ``accuracy``, ``hazard`` and ``drop_out``, and a
    fit with ``proxy_learner`` has ``learned``.
    Each is a `~proxyci.diagnostics.check.Check`.

    Attributes
    ----------
    untestable : tuple of str
        The assumptions that no data can check.
    """

    def __init__(self, checks: dict[str, Check], untestable: tuple[str, ...]) -> None:
        self._checks, self.untestable = named(checks), untestable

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
        columns = ["status", "pvalue", "checked", "found", "advice", "estimate"]
        return pd.DataFrame([[getattr(check, c) for c in columns] for check in self.values()], list(self), columns)

    def summary(self) -> Summary:
        """Return the checks as a summary for a paper, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        from proxyci.report.summary import Summary

        ranked = _ranked(self)
        rows: list[tuple[str, ...]] = [
            (TITLES[c.name], c._result.lower(), pvalue(c.pvalue), c.brief or c.found) for c in ranked
        ]
        notes = [f"{TITLES[c.name]}. {c.found}" for c in ranked if c.status in _ORDER[:2]]
        notes.append(f"No data can check: {'; '.join(self.untestable)}.")
        facts = [
            ("Findings", f"{len(self.problems)} of {len(self)} checks"),
            ("Level of each test", f"{LEVEL:g}"),
        ]
        table = Table("", ("Check", "Result", "p", "Finding"), rows)
        return Summary("Checks of the assumptions", facts, [table], notes)

    def _content(self) -> tuple[str, list[checklist.Entry], tuple[str, ...]]:
        return verdict(self), [check._entry(whole=False) for check in _ranked(self)], self.untestable

    def __repr__(self) -> str:
        return checklist.as_text(*self._content())

    def _repr_html_(self) -> str:
        return checklist.as_html(*self._content())
