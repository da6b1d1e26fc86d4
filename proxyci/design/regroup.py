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


def _by_row(origin: Origin, groups: Any) -> tuple[Column, Any, Any]:
    """Read a label for each row of the input or, as statsmodels has them, for each row used."""
    name, kept = "cov_kwds' groups", origin.kept
    if kept is not None and length(groups) == len(kept) != origin.n_input:
        labelled, origin = origin, replace(origin, n_input=len(kept))
        kept = None
    else:
        labelled = replace(origin, kept=None)
    index = restore_index(labelled) if isinstance(groups, pd.Series | pd.DataFrame) else None
    label = getattr(groups, "name", None)
    column = read_column(
        label if isinstance(label, str) else "groups", in_row_order(groups, origin.n_input, index, name), as_text=True
    )
    counts = np.ones(origin.n_input, int) if kept is None else np.bincount(kept, minlength=origin.n_input)
    if column.values.ndim > 1:
        raise ProxyCIError(
            f"{name} has several columns, and clusters in two ways are not supported. Give the outermost."
        )
    if column.missing is not None and counts[column.missing].any():
        raise ProxyCIError(f"{name} is missing in some rows that are used. Fill it in.")
    return column, counts > 0, np.maximum(counts, 1)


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
    column, used, repeats = _by_row(study.origin, groups)
    cluster, stratum, *_ = build_clusters({"groups": column}, used, repeats, survey.lonely)
    cluster = study.origin.from_input_order(cluster)
    if not survey.independent:
        if survey.cluster is not None and np.array_equal(pd.factorize(cluster)[0], pd.factorize(survey.cluster)[0]):
            return study
        raise ProxyCIError("The model has a sampling design already. Give all of it to from_formula, and no cov_kwds.")
    survey = replace(survey, cluster=cluster, stratum=stratum, names=survey.names | {"groups": column.name})
    notes = cluster_notes({"groups": column}, survey, treatment)
    study = replace(study, survey=survey, notes=(*study.notes, *notes))
    if isinstance(study, ClassStudy) and study.validation is not None:
        study = replace(study, validation=replace(study.validation, cluster=cluster))
    return shuffled(study)
