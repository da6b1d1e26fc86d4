"""The proxies' accuracy in the checked rows, as a data frame and as tables of a summary."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError, suggest
from proxyci.laws.validated.accuracy import MEASURES, checked_accuracy, limits
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import numerics
from proxyci.report.table import MISSING, Table, count
from proxyci.results.laws import given_groups
from proxyci.results.wording import as_keys
from proxyci.study import ClassStudy


def refusal(study: ClassStudy) -> str:
    """Say why a study has no such table, or return nothing."""
    if study.trait is not None:
        return "accuracy() is for classes, and the outcome is continuous. See latent.summary()."
    if study.validation is None:
        return "accuracy() needs checked rows (validation=). latent.accuracy() gives that of the latent class model."
    return ""


def _read_cutoffs(study: ClassStudy, given: Any) -> dict[str, Array]:
    parts, found = {part.name: part for part in study.measures}, {}
    if not isinstance(given, Mapping):
        raise ProxyCIError(f"cutoffs must give values by proxy, as {{'marker': [4, 10]}} does, not {given!r}.")
    for name, values in given.items():
        if name not in parts:
            raise ProxyCIError(f"cutoffs names {name!r}, which is not a proxy.{suggest(name, parts)}")
        if not (part := parts[name]).directed:
            raise ProxyCIError(
                f"The values of {name!r} have no order, so it has no cut-off. Make it an ordered category."
            )
        words = {} if part.scores is None else dict(zip(part.levels or (), part.scores, strict=True))
        try:
            listed = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
            found[name] = np.array([float(words.get(value, value)) for value in listed])
        except (TypeError, ValueError):
            found[name] = np.empty(0)
        if not len(found[name]) or not np.isfinite(found[name]).all():
            raise ProxyCIError(f"The cut-offs of {name!r} must be numbers, or some of its levels, not {values!r}.")
    return found


def _read_groups(study: ClassStudy, by: Any) -> tuple[str, tuple[str, ...], Array]:
    if not isinstance(by, str):
        return given_groups(study, by)
    if by and by == (grouping := study.grouping).name:
        return by, grouping.levels, grouping.index
    raise ProxyCIError(f"Results do not keep {by!r} as a column. Pass the column itself, as by=data[{by!r}].")


def tabulate(study: ClassStudy, cutoffs: Any = None, by: Any = None) -> pd.DataFrame:
    """Read the user's choices, and make the table that `checked_accuracy` describes."""
    name, labels, group = ("", ("",), np.zeros(study.n, dtype=np.int8)) if by is None else _read_groups(study, by)
    with numerics():
        table = checked_accuracy(
            study, _read_cutoffs(study, {} if cutoffs is None else cutoffs), as_keys(labels), group
        )
    return table.assign(by=name)


def frame(study: ClassStudy, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Give such a table its intervals and its index."""
    by, (lower, upper) = table["by"].iloc[0], limits(table, alpha)
    keys = ["proxy", *["event"] * (len(study.support.labels) > 2), *["group"] * bool(by), "measure"]
    # Levels in the order that they come let the table be sorted, for look-ups, and still keep that order.
    codes, levels = zip(*(pd.factorize(table[key]) for key in keys), strict=True)
    index = pd.MultiIndex(levels, codes, names=[by if key == "group" else key for key in keys])
    shown = table.assign(lower=lower, upper=upper)[["estimate", "se", "lower", "upper", "n"]].set_axis(index)
    shown = shown.iloc[np.lexsort(codes[::-1])]
    shown.attrs["positive"] = dict(zip(table["proxy"], table["positive"], strict=True)) if "event" not in keys else {}
    return shown


def summary_tables(study: ClassStudy, table: pd.DataFrame | None, alpha: float) -> list[Table]:
    """Show sensitivity beside specificity, and the predictive values beside each other, where some are identified."""
    if table is None:
        return []
    cells = [
        (MISSING, count(n), MISSING) if np.isnan(p) else (f"{p:.3f}", count(n), f"{lower:.3f}, {upper:.3f}")
        for p, n, lower, upper in zip(table["estimate"], table["n"], *limits(table, alpha), strict=True)
    ]
    names = table["positive"] + (" for " + table["event"] if len(study.support.labels) > 2 else "")
    interval, tables = f"{100 * (1 - alpha):g}% interval", []
    for first, what in ((0, "Accuracy"), (2, "Predictive values")):
        rows: list[tuple[str, ...]] = [
            (names.iloc[i], *cells[i], *cells[i + 1]) for i in range(first, len(table), len(MEASURES))
        ]
        if rows := [row for row in rows if row[1] != MISSING or row[4] != MISSING]:
            header = "", MEASURES[first], "n", interval, MEASURES[first + 1], "n", interval
            tables.append(Table(f"{what} in the checked rows, weighted by their chances", header, rows))
    return tables


def remarks(table: pd.DataFrame | None) -> list[str]:
    """Say what those tables leave out."""
    if table is None:
        return []
    found = []
    if table["estimate"].isna().any():
        found.append(
            "An accuracy or predictive value is not shown where it involves a kind of row that was never checked."
        )
    if left_out := table["left_out"].iloc[0]:
        found.append(f"The proxies' accuracy leaves out the {count(left_out)} rows that had no chance of a check.")
    return found
