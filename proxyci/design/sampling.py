"""Sampling weights, clusters and strata."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.formulas.arms import Arms
from proxyci.frames.columns import Column, read_column
from proxyci.frames.selection import Selection
from proxyci.frames.source import Source
from proxyci.numerics.types import Array
from proxyci.study import Survey
from proxyci.study.levels import Level, listing, rows_text

LONELY = ("fail", "remove", "certainty", "adjust", "average")
_MOST_COMPARED = 10_000


def read_survey(source: Source, **given: Any) -> dict[str, Column]:
    """Read those of ``weights``, ``groups`` and ``strata`` that were given, by name or as arrays."""
    columns = {}
    for keyword, value in given.items():
        if value is None:
            continue
        if isinstance(value, str):
            name, values = value, source.raw(value, f"{keyword}=")
        else:
            label = getattr(value, "name", None)
            name, values = (
                label if label and isinstance(label, str) else keyword,
                source.aligned(value, keyword),
            )
        columns[keyword] = read_column(name, values, as_text=keyword != "weights")
        if columns[keyword].values.ndim > 1:
            raise ProxyCIError(f"{keyword} has several columns. Give one value for each row.")
    return columns


def _title(keyword: str, column: Column) -> str:
    return keyword if column.name == keyword else f"{keyword}={column.name!r}"


def zero_weights(columns: dict[str, Column]) -> Array | None:
    """Check the weights, and mark the rows whose weight is zero."""
    if "weights" not in columns:
        return None
    column = columns["weights"].sound()
    title = _title("weights", column)
    if not column.numeric:
        raise ProxyCIError(f"{title} holds words ({listing(column.levels or ())}). Weights must be numbers.")
    weights = column.floats()
    if (negative := weights < 0).any():
        raise ProxyCIError(
            f"{title} is negative in {rows_text(int(negative.sum()))} ({listing(pd.unique(weights[negative]))}). "
            "Weights must be positive, or zero for a row outside the sample."
        )
    return weights == 0


def _identifiers(column: Column) -> tuple[Array, Sequence[Level] | Array]:
    """Number the identifiers in their sorted order, so that the order of the rows is immaterial."""
    if column.levels is not None:
        return column.values.astype(np.int64), column.levels
    return pd.factorize(column.values, sort=True)


def _clusters(columns: dict[str, Column], selection: Selection, lonely: str) -> tuple[Array, Array]:
    n = selection.source.n
    strata, labels = _identifiers(columns["strata"]) if "strata" in columns else (np.zeros(n, np.int64), [0])
    groups = _identifiers(columns["groups"])[0] if "groups" in columns else np.arange(n)
    known = (strata >= 0) & (groups >= 0)
    cluster = np.full(n, -1)
    if "groups" in columns:
        size = int(groups.max()) + 1
        cluster[known], pairs = pd.factorize((strata * size + groups)[known], sort=True)
        stratum = pairs // size
    else:
        stratum = strata[known]
        cluster[known] = np.arange(len(stratum))
    cluster = cluster if selection.kept is None else cluster[selection.kept]
    if "groups" in columns and cluster.min() == cluster.max():
        raise ProxyCIError(
            f"{_title('groups', columns['groups'])} puts all the rows used in one cluster, which leaves no way "
            "to estimate a variance. Check the column, or leave groups out."
        )
    sizes = np.bincount(stratum)
    if (sizes == 1).any() and (lonely == "fail" or sizes.max() == 1):
        alone = listing(labels[i] for i in np.flatnonzero(sizes == 1).tolist())
        remedy = (
            "Merge each with a like stratum, or choose lonely_psu='adjust', 'average', 'certainty' or 'remove'."
            if sizes.max() > 1
            else "No stratum has two, so no variance can be estimated: check that strata and groups are not swapped."
        )
        raise ProxyCIError(
            f"These strata of {_title('strata', columns['strata'])} have a single cluster: {alone}. {remedy}"
        )
    return cluster, (np.cumsum(sizes > 0) - 1)[stratum]


def build_survey(columns: dict[str, Column], selection: Selection, lonely: str) -> Survey:
    """Make the sampling design of the rows used."""
    for keyword, column in columns.items():
        if count := selection.count(column.missing):
            remedy = "Set the weight to 0 for rows outside the sample" if keyword == "weights" else "Fill it in"
            raise ProxyCIError(
                f"{_title(keyword, column)} is missing in {rows_text(count)} that would be used. "
                f"{remedy}, or leave those rows out."
            )
    weights = cluster = stratum = None
    if "weights" in columns:
        weights = columns["weights"].take(selection.kept).floats()
        with np.errstate(under="ignore"):
            weights /= weights.max()  # the sum of huge weights could overflow
            weights /= weights.mean()
        if not weights.min() > 0:
            raise ProxyCIError("The weights span over 300 orders of magnitude. Set the smallest to 0.")
    if "groups" in columns or "strata" in columns:
        cluster, stratum = _clusters(columns, selection, lonely)
    return Survey(weights, cluster, stratum, lonely, {key: column.name for key, column in columns.items()})


def survey_notes(columns: dict[str, Column], survey: Survey, arms: Arms | None) -> list[Note]:
    """Warn of clusters and strata that would make the standard errors too small."""
    texts = []
    for keyword, column in columns.items():
        spellings: dict[str, list[Level]] = {}
        for level in (column.levels or ())[:_MOST_COMPARED] if keyword != "weights" else ():
            spellings.setdefault(str(level).casefold(), []).append(level)
        if alike := next((found for found in spellings.values() if len(found) > 1), None):
            texts.append(
                f"{_title(keyword, column)} has {listing(alike)}, which differ only in letter case and are taken "
                "as different. If they are the same, spell them alike."
            )
    if arms is not None and survey.cluster is not None and "groups" in columns:
        alone = [level for a, level in enumerate(arms.levels) if not np.ptp(survey.cluster[arms.arm == a])]
        if alone:
            texts.append(
                f"The arms {listing(alone)} of {arms.name!r} each lie in a single cluster of "
                f"{_title('groups', columns['groups'])}, so the standard errors miss the variation between "
                "clusters and are too small. Check the column."
            )
    return [Note.warning(InputWarning, text) for text in texts]
