"""Clusters within strata, from ``groups``, ``strata`` and ``fpc``, or from statsmodels' ``cov_kwds``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.formulas.evaluated import Arms
from proxyci.frames.columns import Column
from proxyci.frames.index import in_row_order, length, restore_index
from proxyci.frames.reading import read_column
from proxyci.frames.source import Source
from proxyci.frames.words import locate
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, Origin, Survey, Treatment, shuffled
from proxyci.study.levels import Level, listing
from proxyci.study.rows import CENSUS
from proxyci.study.studies import S

LONELY = ("fail", "remove", "certainty", "adjust", "average")
_MOST_COMPARED = 10_000
_HOW = "Pass cov_kwds={'groups': data['site']}, or give groups= to from_formula."


def title(keyword: str, column: Column) -> str:
    """Name a keyword's column in a message."""
    return keyword if column.name == keyword else f"{keyword}={column.name!r}"


def identifiers(column: Column) -> tuple[Array, Sequence[Level] | Array]:
    """Number the identifiers in their sorted order, so that the order of the rows is immaterial."""
    if column.levels is not None:
        return column.values.astype(np.int64), column.levels
    return pd.factorize(column.values, sort=True)


def read_fpc(source: Source, fpc: Any, strata: Column | None) -> Column:
    """Read ``fpc`` as a number in each row. It may be one number for all, or a dict by stratum."""
    if isinstance(fpc, Real) and not isinstance(fpc, bool):
        return Column(f"{float(fpc):,.10g}", np.full(source.n, float(fpc)))
    if not isinstance(fpc, Mapping):
        return source.given(fpc, "fpc")
    if strata is None or not all(isinstance(value, Real) for value in fpc.values()):
        raise ProxyCIError("A dict for fpc must give a number for each stratum, and so needs strata=.")
    codes, labels = identifiers(strata)
    values = np.array([*fpc.values(), np.nan], dtype=float)[[*locate(labels, list(fpc)), -1]][codes]
    return Column("by stratum", values, missing=np.isnan(values))


def _fractions(column: Column, rows: Array, strata: Array, sizes: Array, labels: Sequence[Level] | Array) -> Array:
    """Turn population sizes, or sampling fractions, into the share of each stratum that was sampled."""
    name = title("fpc", column)
    values = column.numbers(name, ". It must hold numbers.")[rows]
    low, high = np.full(len(sizes), np.nan), np.full(len(sizes), np.nan)
    np.fmin.at(low, strata, values)
    np.fmax.at(high, strata, values)
    counts = bool((high > 1).any())
    faults = {
        "is negative": low < 0,
        "varies within a stratum": high > low * (1 + 1e-6),
        "is under the number of clusters or rows sampled, or mixes fractions with sizes,": counts & (low < sizes),
    }
    for fault, where in faults.items():
        if where.any():
            raise ProxyCIError(
                f"{name} {fault} in the strata {listing(labels[i] for i in np.flatnonzero(where).tolist())}. Give "
                "each stratum's number of clusters (or of rows, without groups=) in the population, or its sampling "
                "fraction."
            )
    return np.nan_to_num(sizes / low if counts else low)


def build_clusters(columns: Mapping[str, Column], used: Array, repeats: Array | None, lonely: str) -> Survey:
    """Make a design of clusters and strata alone. ``used`` and ``repeats`` are by row of the input."""
    rows = np.arange(len(used)) if repeats is None else np.flatnonzero(repeats)
    strata, labels = identifiers(columns["strata"]) if "strata" in columns else (np.zeros(len(used), np.int64), [0])
    groups = identifiers(columns["groups"])[0] if "groups" in columns else np.zeros(len(used), np.int64)
    rows = rows[((strata >= 0) & (groups >= 0))[rows]]
    cluster, stratum = np.arange(len(rows)), strata[rows]
    if "groups" in columns:
        size = int(groups.max()) + 1
        cluster, pairs = pd.factorize((strata * size + groups)[rows], sort=True)
        stratum = pairs // size
    cluster = cluster[used[rows]]
    if "groups" in columns and cluster.min() == cluster.max():
        raise ProxyCIError(
            f"{title('groups', columns['groups'])} puts all the rows used in one cluster, which leaves no way "
            "to estimate a variance. Check the column, or leave groups out."
        )
    copies = None if repeats is None or "groups" in columns else repeats[rows]
    sizes = np.bincount(stratum, copies)
    fraction = _fractions(columns["fpc"], rows, strata[rows], sizes, labels) if "fpc" in columns else None
    # A stratum that has no row in use, or that was sampled whole, adds nothing to the variance.
    varies = (np.bincount(stratum[cluster], minlength=len(sizes)) > 0) & (fraction is None or fraction < CENSUS)
    if not varies.any():
        raise ProxyCIError("fpc says that the whole population was sampled, which leaves no variance. Leave it out.")
    if (alone := varies & (sizes == 1)).any() and (lonely == "fail" or sizes.max() == 1):
        remedy = (
            "Merge each with a like stratum, or choose lonely_psu='adjust', 'average', 'certainty' or 'remove'."
            if sizes.max() > 1
            else "No stratum has two, so no variance can be estimated: check that strata and groups are not swapped."
        )
        found = listing(labels[i] for i in np.flatnonzero(alone).tolist())
        where = title("strata", columns["strata"]) if "strata" in columns else "the survey"
        raise ProxyCIError(f"These strata of {where} have a single cluster: {found}. {remedy}")
    stratum, fraction = (np.cumsum(sizes > 0) - 1)[stratum], None if fraction is None else fraction[sizes > 0]
    return Survey(cluster=cluster, stratum=stratum, lonely=lonely, fraction=fraction, copies=copies)


def cluster_notes(columns: Mapping[str, Column], survey: Survey, arms: Arms | Treatment | None) -> list[Note]:
    """Warn of clusters and strata that would make the standard errors too small."""
    texts = []
    for keyword, column in columns.items():
        spellings: dict[str, list[Level]] = {}
        for level in (column.levels or ())[:_MOST_COMPARED] if keyword in ("groups", "strata") else ():
            spellings.setdefault(str(level).casefold(), []).append(level)
        if alike := next((found for found in spellings.values() if len(found) > 1), None):
            texts.append(
                f"{title(keyword, column)} has {listing(alike)}, which differ only in letter case and are taken "
                "as different. If they are the same, spell them alike."
            )
    if arms is not None and survey.groups is not None:
        alone = [level for a, level in enumerate(arms.levels) if not np.ptp(survey.groups[arms.arm == a])]
        if alone:
            texts.append(
                f"The arms {listing(alone)} of {arms.name!r} each lie in a single cluster of "
                f"{title('groups', columns['groups'])}, so the standard errors miss the variation between "
                "clusters and are too small. Check the column."
            )
    return [Note.warning(InputWarning, text) for text in texts]


def _groups(keywords: Any) -> Any:
    if not isinstance(keywords, Mapping | None):
        raise ProxyCIError(f"cov_kwds must be a dict. {_HOW}")
    for key, value in (keywords or {}).items():
        if key != "groups" and not (key in ("use_correction", "df_correction", "use_t") and value):
            raise ProxyCIError(
                f"cov_kwds has {key}={value!r}. It takes groups, and few clusters are always corrected for."
            )
    return (keywords or {}).get("groups")


def _clusters(origin: Origin, groups: Any, lonely: str) -> tuple[Column, Survey]:
    """Read a label for each row of the input or, as statsmodels has them, for each row used. Also give their design."""
    name, kept = "cov_kwds' groups", origin.positions
    used = np.bincount(kept, minlength=origin.n_input) > 0
    given = np.flatnonzero(used) if length(groups) == used.sum() else np.arange(origin.n_input)
    labelled, label = isinstance(groups, pd.Series | pd.DataFrame), getattr(groups, "name", None)
    index = restore_index(Origin(origin.n_input, given, origin.index)) if labelled else None
    values = in_row_order(groups, len(given), index, name)
    column = read_column(label if isinstance(label, str) else "groups", values, as_text=True)
    if column.values.ndim > 1:
        raise ProxyCIError(
            f"{name} has several columns, and clusters in two ways are not supported. Give the outermost."
        )
    if column.missing is not None and used[given][column.missing].any():
        raise ProxyCIError(f"{name} is missing in some rows that are used. Fill it in.")
    present = None if origin.empty is None else np.isin(given, origin.empty, invert=True).astype(int)
    return column, build_clusters({"groups": column}, used[given], present, lonely).take(np.cumsum(used)[kept] - 1)


def regrouped(study: S, keywords: Any) -> S:
    """Return the study that ``groups=`` would have given."""
    groups, survey, treatment = _groups(keywords), study.survey, study.treatment
    named = groups is None or isinstance(groups, str)
    if named and "groups" in survey.names and groups in (None, survey.names["groups"]):
        return study
    if named:
        raise ProxyCIError(
            f"cov_type='cluster' needs the clusters themselves, as a model keeps no other column. {_HOW}"
        )
    column, design = _clusters(study.origin, groups, survey.lonely)
    if not survey.independent:
        comparable = survey.cluster is not None and survey.copies is None
        if comparable and np.array_equal(pd.factorize(design.cluster)[0], pd.factorize(survey.cluster)[0]):
            return study
        raise ProxyCIError("The model has a sampling design already. Give all of it to from_formula, and no cov_kwds.")
    survey = replace(
        survey, cluster=design.cluster, stratum=design.stratum, names=survey.names | {"groups": column.name}
    )
    notes = cluster_notes({"groups": column}, survey, treatment)
    study = replace(study, survey=survey, notes=(*study.notes, *notes))
    if isinstance(study, ClassStudy) and study.validation is not None:
        study = replace(study, validation=replace(study.validation, cluster=design.cluster))
    return shuffled(study)
