"""The flow of rows from the data to the analysis, and Table 1."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array
from proxyci.report.document import Element, Prose
from proxyci.report.table import MISSING, Table, count, decimals, in_words, rounded
from proxyci.results.reporting.subject import Subject, units
from proxyci.study import ClassStudy
from proxyci.study.description import Characteristic

_STATISTICS = ("n", "missing", "percent", "mean", "sd", "q1", "median", "q3")
_INDICATORS = (["0", "1"], ["no", "yes"], ["false", "true"])


def flow(subject: Subject) -> tuple[pd.Series, list[Element]]:
    """Count the observations at each step."""
    study, used = subject.study, subject.fit.nobs
    dropped = {f"Left out: {reason}": n for reason, n in study.origin.dropped.items() if n}
    steps = {"In the data": used + sum(dropped.values()), **dropped, "Analysed": used}
    rows: list[tuple[str, ...]] = [(step, count(n)) for step, n in steps.items()]
    title = f"Flow from the data to the analysis{subject.of_first}"
    elements: list[Element] = [Table(title, ("", units(study).capitalize()), rows)]
    if len(dropped) > 1:
        elements.append(Prose("Each is counted once, under the first reason that applies.", "note"))
    return pd.Series(steps, name=units(study)), elements


def _differences(variable: Characteristic) -> Array:
    """Return each line's standardised difference: signed for two arms, and otherwise the largest in size."""
    means, variances = variable.means[:, :-1], variable.sds[:, :-1] ** 2
    first, second = np.array(list(combinations(range(means.shape[1]), 2))).T
    with np.errstate(all="ignore"):
        gaps = (means[:, second] - means[:, first]) / np.sqrt((variances[:, first] + variances[:, second]) / 2)
    return gaps[:, 0] if len(first) == 1 else np.fmax.reduce(np.abs(gaps), axis=1)


def _frame(variable: Characteristic, groups: list[str]) -> pd.DataFrame:
    none = np.full(variable.means.shape, np.nan)
    described = (100 * variable.means, none, none) if variable.levels else (none, variable.means, variable.sds)
    quartiles = (none,) * 3 if variable.quartiles is None else variable.quartiles[:, None]
    arrays = variable.counts, np.broadcast_to(variable.missing, none.shape), *described, *quartiles
    columns = {
        (group, name): values[:, g]
        for g, group in enumerate(groups)
        for name, values in zip(_STATISTICS, arrays, strict=True)
    }
    if len(groups) > 1:
        columns["SMD", ""] = _differences(variable)
    return pd.DataFrame(columns, pd.MultiIndex.from_product([[variable.name], variable.levels or [""]]))


def _cell(value: float, digits: int) -> str:
    """Round, and give no sign to what is then zero."""
    text = rounded(value, digits)
    return text.lstrip("-") if set(text) == set("-0.") else text


def _rows(variable: Characteristic, name: str) -> list[tuple[str, ...]]:
    by_arm = len(variable.missing) > 1
    gaps = [[_cell(gap, 2)] for gap in _differences(variable)] if by_arm else [[]] * len(variable.means)
    lines: list[list[str]] = []
    if variable.levels:
        for level, counts, shares, gap in zip(variable.levels, variable.counts, variable.means, gaps, strict=True):
            cells = (count(n) + f" ({100 * p:.1f}%)" * (not np.isnan(p)) for n, p in zip(counts, shares, strict=True))
            lines.append([level, *cells, *gap])
        # Of 0 and 1, or of no and yes, the second says all.
        lines = lines[1:] if [level.lower() for level in variable.levels] in _INDICATORS else lines
    elif variable.n_levels:
        lines.append([f"{variable.n_levels:,} levels", *map(count, variable.counts[0]), *[MISSING] * by_arm])
    else:
        digits, pairs = decimals(variable.sds[0, -1], 1), zip(variable.means[0], variable.sds[0], strict=True)
        cells = (MISSING if np.isnan(m) else f"{_cell(m, digits)} ({_cell(sd, digits)})" for m, sd in pairs)
        lines.append(["mean (SD)", *cells, *gaps[0]])
    if (quartiles := variable.quartiles) is not None:
        digits = decimals(np.ptp(quartiles[:, -1]) or variable.sds[0, -1], 1)
        lower, medians, upper = ([_cell(value, digits) for value in own] for own in quartiles)
        ranges = (MISSING if low == MISSING else f"{low} to {high}" for low, high in zip(lower, upper, strict=True))
        lines += [["median", *medians, *[""] * by_arm], ["IQR", *ranges, *[""] * by_arm]]
    if variable.missing[-1]:
        lines.append(
            ["(not checked)" if variable.verified else "(missing)", *map(count, variable.missing), *[""] * by_arm]
        )
    return [(name * (i == 0), *line) for i, line in enumerate(lines)]


def table1(subject: Subject, labels: Mapping[str, str]) -> tuple[pd.DataFrame, list[Element]]:
    """Describe the user's variables by arm, or overall."""
    study = subject.study
    if (description := study.description) is None:
        text = "Table 1 needs the data's own columns, which results of an earlier release lack. Build the model again."
        return pd.DataFrame(), [Prose(text, "note")]
    names = {name: name for name in (description.treatment, *(own.name for own in description.variables))}
    if unknown := [name for name in labels if name not in names]:
        known = in_words(map(repr, filter(None, names)), 10)
        raise ProxyCIError(f"labels= names {in_words(map(repr, unknown))}, but Table 1 has only {known}.")
    names |= {name: str(label) for name, label in labels.items()}
    by = names[description.treatment]

    def headers(name: str) -> list[str]:
        return [*(f"{name} = {arm}" for arm in description.arms), "Overall"]

    frame = pd.concat([_frame(variable, headers(description.treatment)) for variable in description.variables])
    by_arm, weighted = bool(description.arms), study.survey.weights is not None
    rows = [("n", "", *map(count, description.sizes), *[""] * by_arm)]
    rows += [row for variable in description.variables for row in _rows(variable, names[variable.name])]
    groups = headers(by)
    title = f"Table 1. The {units(study)} analysed" + f", by {by}" * by_arm + subject.of_first
    notes = ["A level has its count, and its percentage of those with a value."]
    if any(variable.quartiles is not None for variable in description.variables):
        notes.append("A skewed variable also has its median and interquartile range (IQR).")
    if weighted:
        notes.append(f"Counts are not weighted. All else uses the sampling weights ({study.survey.names['weights']}).")
    elif "case_control" in study.survey.names:
        notes.append("The table describes the sample of cases and controls, and not their source population.")
    if isinstance(study, ClassStudy) and study.validation is not None:
        notes.append("The checked rows are described as they were found, with no allowance for who was checked.")
    if by_arm:
        which = f"{groups[1]} less {groups[0]}" if len(groups) == 3 else "the largest between any two columns"
        notes.append(
            f"SMD is the standardised mean difference ({which}): the difference over the root of the two groups' mean "
            "variance, before any adjustment."
        )
    elements: list[Element] = [Table(title, ("", "", *groups, *["SMD"] * by_arm), rows, 2)]
    return frame.rename_axis(["variable", "level"]), [*elements, Prose(" ".join(notes), "note")]
