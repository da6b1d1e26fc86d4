"""statsmodels' way to name clusters: ``fit(cov_type="cluster", cov_kwds={"groups": ...})``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from proxyci.design.clusters import build_clusters, cluster_notes
from proxyci.exceptions import ProxyCIError
from proxyci.frames.columns import Column
from proxyci.frames.index import in_row_order, length, restore_index
from proxyci.frames.reading import read_column
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Origin, shuffled
from proxyci.study.studies import S

_HOW = "Pass cov_kwds={'groups': data['site']}, or give groups= to from_formula."


def _groups(keywords: Any) -> Any:
    if not isinstance(keywords, Mapping | None):
        raise ProxyCIError(f"cov_kwds must be a dict. {_HOW}")
    for key, value in (keywords or {}).items():
        if key != "groups" and not (key in ("use_correction", "df_correction", "use_t") and value):
            raise ProxyCIError(
                f"cov_kwds has {key}={value!r}. It takes groups, and few clusters are always corrected for."
            )
    return (keywords or {}).get("groups")


def _clusters(origin: Origin, groups: Any, lonely: str) -> tuple[Column, Array, Array]:
    """Read a label for each row of the input or, as statsmodels has them, for each row used.

    Returns the labels, and `Survey`'s ``cluster`` and ``stratum``.
    """
    name, kept = "cov_kwds' groups", np.arange(origin.n_input) if origin.kept is None else origin.kept
    used = np.bincount(kept, minlength=origin.n_input) > 0
    given = np.flatnonzero(used) if length(groups) == used.sum() else np.arange(origin.n_input)
    index = (
        restore_index(Origin(origin.n_input, given, origin.index))
        if isinstance(groups, pd.Series | pd.DataFrame)
        else None
    )
    label = getattr(groups, "name", None)
    values = in_row_order(groups, len(given), index, name)
    column = read_column(label if isinstance(label, str) else "groups", values, as_text=True)
    if column.values.ndim > 1:
        raise ProxyCIError(
            f"{name} has several columns, and clusters in two ways are not supported. Give the outermost."
        )
    if column.missing is not None and used[given][column.missing].any():
        raise ProxyCIError(f"{name} is missing in some rows that are used. Fill it in.")
    present = None if origin.empty is None else np.isin(given, origin.empty, invert=True).astype(int)
    cluster, stratum, *_ = build_clusters({"groups": column}, used[given], present, lonely)
    return column, cluster[np.cumsum(used)[kept] - 1], stratum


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
    column, cluster, stratum = _clusters(study.origin, groups, survey.lonely)
    if not survey.independent:
        if (
            survey.cluster is not None
            and survey.copies is None
            and np.array_equal(pd.factorize(cluster)[0], pd.factorize(survey.cluster)[0])
        ):
            return study
        raise ProxyCIError("The model has a sampling design already. Give all of it to from_formula, and no cov_kwds.")
    survey = replace(survey, cluster=cluster, stratum=stratum, names=survey.names | {"groups": column.name})
    notes = cluster_notes({"groups": column}, survey, treatment)
    study = replace(study, survey=survey, notes=(*study.notes, *notes))
    if isinstance(study, ClassStudy) and study.validation is not None:
        study = replace(study, validation=replace(study.validation, cluster=cluster))
    return shuffled(study)
