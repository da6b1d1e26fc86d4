"""The default summary: the answer in words, and the facts and estimates that a co-author needs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING

import pandas as pd

from proxyci.diagnostics.check import Check
from proxyci.report.table import MISSING, Table, decimals, in_words, number, rounded
from proxyci.results import wording
from proxyci.results.checks import findings
from proxyci.results.terms import holds_ratios
from proxyci.study import ClassStudy, Grouping, ObservedStudy, Scale, Study

if TYPE_CHECKING:
    from proxyci.report.summary import Summary

_MEASURES = ("sensitivity", "specificity", "reliability")
MOST = 6
"""The most proxies that a line names."""
_TECHNICAL = {"Latent fit", "Log-likelihood", "Shape", "Given", "Proxies", "Trusted for the scale"}
_LINES = 45
_SPARE = (
    {"Proxies were worth", "Outcome model"},
    set(map(str.title, _MEASURES)),
    {"Chance of a check", "Class shares"},
    {"Formula", "Class model", "Trait model", "Parameters", "Design effect", "AIC", "BIC", "Adjusted BIC", "Entropy"},
)
"""The facts that are left out, in turn, of a summary that has over that many lines."""

Answer = tuple[str, list[Table]]
"""A sentence or two, and the tables behind them."""


@dataclass(frozen=True)
class Request:
    """What a summary was asked for, and the estimates: a fit's own, or those pooled from several like it.

    ``frame`` gives a method's table, such as that of ``"effects"``, without its warnings. The full summary and the
    short one share a request, so each table is computed once.
    """

    estimates: pd.DataFrame
    frame: Callable[[str], pd.DataFrame]
    alpha: float
    yname: str | None
    xname: Sequence[str] | None

    def table(self, labels: Sequence[str] | None = None, title: str = "") -> Table:
        """Show the estimates, under the user's names for them if any were given."""
        names = self.xname or labels or self.estimates.index
        return wording.estimates_table(title, self.estimates.set_axis(list(map(str, names))), self.alpha)

    def beside_difference(self, title: str) -> Table:
        """Show the rows of ``effects`` that are no difference of risks."""
        return wording.estimates_table(title, without_difference(self.frame("effects")), self.alpha)

    def ratios(self, method: str) -> list[Table]:
        """Show a method's table of terms, if it holds any ratios."""
        if not holds_ratios(table := self.frame(method)) or table.empty:
            return []
        return [wording.estimates_table(f"{table.columns.name}s".capitalize(), table, self.alpha)]

    def interval(self, row: pd.Series, times: float = 1, unit: str = "") -> str:
        """Give an estimate with its interval, as finely as its standard error deserves."""
        digits = decimals(times * row["se"])
        value, lower, upper = (rounded(times * row[key], digits) for key in ("estimate", "lower", "upper"))
        return f"{value}{unit}" + f" ({100 * (1 - self.alpha):g}% CI {lower} to {upper})" * (lower != MISSING)

    def change(self, row: pd.Series, of_risk: bool) -> str:
        """Give a difference."""
        return self.interval(row, 100, " percentage points") if of_risk else self.interval(row)


def without_difference(effects: pd.DataFrame) -> pd.DataFrame:
    """Take the risk differences, which are among the parameters, out of ``effects()``."""
    return effects[effects.index.get_level_values(-1) != "RD"]


def outcome_words(study: Study, yname: str | None) -> str:
    """Name an outcome, or its event, as the user did. One that has no name is told by what measures it."""
    scale = study.scale
    event = scale.labels[1] if scale.is_risk else None
    if isinstance(study, ObservedStudy):
        return (yname or scale.name) + ("" if event is None else f" = {event}")
    event = None if event == "1" else event
    if yname is not None:
        return yname + ("" if event is None else f" = {event}")
    hidden = "the true outcome" if event is None else f"a true {event!r}"
    if isinstance(study, ClassStudy) and study.validation is not None:
        return f"{hidden} (checked in {study.validation.outcome.name})"
    return f"{hidden} behind {in_words([variable.name for variable in study.measures], 4)}"


def unit(study: Study) -> str:
    """Give that of a continuous hidden outcome, to follow a number."""
    return f", {wording.scale_words(study)}" if isinstance(study, ClassStudy) and study.trait else ""


def of_arms(
    request: Request, treatment: Grouping, scale: Scale | None, outcome: str, whom: str = "", unit: str = ""
) -> Answer:
    """Give each arm's mean and its difference from the reference. Without a ``scale`` they are risks."""
    risk = scale is None or scale.values is None or scale.is_risk
    values = [f"{label!r} for " for label in scale.labels] if scale is not None and scale.values is None else [""]
    arms, what = [f"{treatment.name} = {level}" for level in treatment.levels], "risk" if risk else "mean"
    labels, means = wording.arm_labels(treatment, scale, versus=len(arms) > 2)
    effects = len(labels)
    table = request.table((labels if effects > 1 else [f"{labels[0]} ({request.estimates.index[0]})"]) + means)
    # That an arm's mean is not zero is no finding.
    table = replace(table, rows=[row if i < effects else (*row[:3], "", *row[4:]) for i, row in enumerate(table.rows)])

    i = int(request.estimates["estimate"].iloc[:effects].abs().fillna(0).argmax())
    arm, value = divmod(i, len(values))
    rows = request.estimates.iloc[[effects + len(values) + i, effects + value, i]]
    times, sign = (100, "%") if risk else (1, "")
    digits = decimals(times * rows["se"].iloc[2])
    treated, reference = (rounded(times * own, digits) + sign for own in rows["estimate"].iloc[:2])
    subject = f"the {what} of {values[value]}{outcome}"
    text = (
        f"{whom and f'among {whom}, '}{subject} would be {treated} if everyone had {arms[arm + 1]}, and {reference} "
        f"with {arms[0]}: a difference of {request.change(rows.iloc[2], risk)}{unit}."
    )
    return text[0].upper() + text[1:] + f" That is the largest of the {effects} differences." * (effects > 1), [table]


def with_ratios(request: Request, answer: Answer, event: str = "") -> Answer:
    """Add to the arms' table the rows of ``effects`` that are no difference of risks, and name any ``event``."""
    (lead, (table,)), effects = answer, without_difference(request.frame("effects"))
    keys = [key if isinstance(key, tuple) else (key,) for key in effects.index]
    labels = [
        wording.MEASURES[key[-1]] + event + "".join(f", {effects.index.names[0]} = {arm}" for arm in key[:-1])
        for key in keys
    ]
    rows = wording.estimates_table("", effects.set_axis(labels), request.alpha).rows
    return lead, [replace(table, rows=table.rows + rows)]


def of_terms(request: Request, effects: pd.DataFrame | None, term: str | None, outcome: str) -> Answer:
    """Give a regression's coefficients, beside their ratios if they have any, and one ``term`` in words."""
    table, measure = request.table(), "coefficient" if effects is None else str(effects.columns.name)
    if effects is not None and holds_ratios(effects):
        cells = {
            name: "{} ({}, {})".format(*(number(row[key], 3) for key in ("estimate", "lower", "upper")))
            for name, row in effects.iterrows()
        }
        rows: list[tuple[str, ...]] = [
            (*row[:4], cells.get(name, "")) for name, row in zip(request.estimates.index, table.rows, strict=True)
        ]
        header = ("", "coef", "std err", "p", f"{measure} ({100 * (1 - request.alpha):g}% CI)")
        table = Table("", header, rows) if cells else table
    if term is None:
        name, row = table.rows[0][0], request.estimates.iloc[0]
        return f"In the regression of {outcome}, {name} is {request.interval(row)}.", [table]
    name = table.rows[list(request.estimates.index).index(term)][0]
    row = (request.estimates if effects is None else effects).loc[term]
    return f"In the regression of {outcome}, the {measure} for {name} is {request.interval(row)}.", [table]


def accuracy_tables(tables: Sequence[Table]) -> list[Table]:
    """Pick those of a whole summary that say how good each proxy is."""
    return [table for table in tables if set(table.header) & set(_MEASURES)]


def _accuracy_facts(tables: Sequence[Table]) -> wording.Facts:
    """Give each measure of accuracy a line. A test is named with its positive result, unless that is 1."""
    lines = []
    for table, measure in product(accuracy_tables(tables), _MEASURES):
        if measure in table.header:
            j, told = table.header.index(measure), table.header[1] == "positive"
            names = [row[0] + f" = {row[1]}" * (told and row[1] != "1") for row in table.rows]
            cells = [f"{name}: {row[j].partition(' ')[0]}" for name, row in zip(names, table.rows, strict=True)]
            more = f"; and {len(cells) - MOST} more" * (len(cells) > MOST)
            lines.append((measure.title(), "; ".join(cells[:MOST]) + more))
    return lines


def _plain_facts(study: Study, facts: wording.Facts, tables: Sequence[Table], *, with_proxies: bool) -> wording.Facts:
    """Leave out what only a methodologist needs, and give the proxies, with the accuracy in ``tables`` in a line."""
    found = []
    for name, value in facts:
        if name == "Covariance":
            name, kind = "Standard errors", value.partition(",")[0]
            value = value.replace(kind, "robust", 1) if kind in ("influence", "stacked") else value
        usual = (name, value.partition(" ")[0]) in (("Converged", "yes"), ("Proxy laws", "projected"))
        if name not in {*_TECHNICAL, f"Prediction of {study.scale.name}"} and not usual:
            found.append((name, value))
    names, described = [own.name for own in study.measures], sum(len(own.rows) for own in accuracy_tables(tables))
    if with_proxies and described < len(names) and not isinstance(study, ObservedStudy):
        found.append(("Proxies", in_words(names, MOST)))
    return found + _accuracy_facts(tables)


def shortened(
    summary: Summary,
    study: Study,
    answer: Answer,
    checks: Mapping[str, Check] | None,
    notes: list[str],
    *,
    weighted: bool,
) -> Summary:
    """Give a full summary its short form. ``checks`` is None if the rows were removed before they were run.

    An estimate that is not ``weighted`` by propensities is told by its outcome model alone.
    """
    from proxyci.report.summary import Brief

    (lead, tables), (_, facts, whole, *_) = answer, summary._content()
    if any(check.grave and check.status == "problem" for check in (checks or {}).values()):
        lead += " But a check failed: see below."
    shown, facts = accuracy_tables(tables), [fact for fact in facts if weighted or fact[0] != "Treatment model"]
    facts = _plain_facts(study, facts, [] if shown else whole, with_proxies=not shown)
    found = [] if checks == {} else findings(checks)
    short = Brief(lead, facts, tables, found, [*notes, "summary(full=True) has the rest."])

    def fits() -> bool:
        return summary._shortened(short).as_text().count("\n") < _LINES

    for spare in _SPARE:
        if fits():
            return summary._shortened(short)
        left_out = spare if weighted else spare - {"Outcome model"}
        short = short._replace(facts=[fact for fact in short.facts if fact[0] not in left_out])
    if len(tables) > len(shown) and not fits():
        rest = [table for table in tables if table not in shown]
        short = short._replace(facts=short.facts + _accuracy_facts(shown), tables=rest)
    return summary._shortened(short)
