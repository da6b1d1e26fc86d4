"""The ``replicate_weights``, ``replicate_type`` and ``replicate_kwds`` keywords, as in R's ``svrepdesign``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from proxyci.arguments import real_number
from proxyci.exceptions import ProxyCIError, check_choice
from proxyci.frames.columns import Column
from proxyci.frames.selection import Selection
from proxyci.frames.source import Source
from proxyci.numerics.arrays import count_independent
from proxyci.numerics.types import Array
from proxyci.study import Replicates
from proxyci.study.levels import listing, rows_text

_KINDS = ("jk1", "jkn", "jk2", "brr", "fay", "sdr", "bootstrap", "other")
_OTHER_NAMES = {"acs": "sdr", "successive-difference": "sdr"}
_KEYWORDS = ("rho", "scale", "rscales", "mse", "degf", "combined_weights", "bootstrap_average")


def _columns(source: Source, given: Any) -> list[Column]:
    if isinstance(given, pd.DataFrame):
        given = [part for _, part in given.items()]
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        given = list(given.T)
    elif hasattr(given, "columns"):
        given = [given[name] for name in getattr(given, "column_names", given.columns)]
    listed = [] if isinstance(given, str | Mapping) or not np.iterable(given) else list(given)
    if len(listed) < 2 or not all(isinstance(one, str) or np.iterable(one) for one in listed):
        raise ProxyCIError(
            "replicate_weights must list at least two columns, or be a table with one for each replicate."
        )
    names = [one for one in listed if isinstance(one, str)]
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ProxyCIError(f"replicate_weights names {listing(repeated)} more than once. Name each column once.")
    return [source.given(one, "replicate_weights") for one in listed]


def _weights(selection: Selection, given: Any) -> Array:
    columns = _columns(selection.source, given)
    for column in columns:
        if not column.sound().numeric:
            raise ProxyCIError(f"The replicate weight {column.name!r} holds words ({listing(column.levels or ())}).")
        if count := selection.count(column.missing):
            raise ProxyCIError(
                f"The replicate weight {column.name!r} is missing in {rows_text(count)} that would be used. Set it to "
                "0 in the rows that a replicate leaves out."
            )
    return np.array([column.take(selection.kept).floats() for column in columns])


def _options(kind: Any, keywords: Any) -> tuple[str, dict[str, Any]]:
    if not isinstance(keywords, Mapping | None):
        raise ProxyCIError(f"replicate_kwds must be a dict with some of {listing(_KEYWORDS, 9)}.")
    options = {str(key).replace(".", "_"): value for key, value in (keywords or {}).items() if value is not None}
    for key, value in options.items():
        check_choice("replicate_kwds", key, _KEYWORDS)
        if key in ("mse", "combined_weights") and not isinstance(value, bool | np.bool_):
            raise ProxyCIError(f"replicate_kwds' {key} must be True or False, not {value!r}.")
    kind = kind.lower() if isinstance(kind, str) else "other" if kind is None else kind
    if kind == "other" and not {"scale", "rscales"} & options.keys():
        raise ProxyCIError(
            f"replicate_weights needs their kind in replicate_type= ({listing(_KINDS[:-1], 9)}), or your own scale or "
            "rscales in replicate_kwds=. The survey's documentation gives it."
        )
    options.setdefault("mse", kind == "acs")
    check_choice("replicate_type", kind := _OTHER_NAMES.get(str(kind), kind), _KINDS)
    if (kind == "fay") != ("rho" in options):
        raise ProxyCIError("replicate_type='fay' needs replicate_kwds={'rho': ...}, and no other kind takes rho.")
    return kind, options


def _jackknife_scales(factors: Array) -> Array:
    """Read (m − 1) / m off each replicate, which drops one of a stratum's m clusters and raises the rest."""
    raised = factors.max(axis=1)
    nearest = np.minimum.reduce([np.abs(factors), np.abs(factors - 1), np.abs(factors - raised[:, None])])
    # In a domain, a replicate may keep none of its stratum's other clusters.
    hidden = (raised < 1 + 1e-6) & (factors.min(axis=1) < 0.5)
    if nearest.max() > 1e-4 or hidden.any():
        raise ProxyCIError(
            "replicate_type='jkn' needs replicate_kwds={'rscales': [...]}, with (m - 1) / m for each replicate whose "
            "stratum has m clusters. These weights do not show it."
        )
    return 1 / raised


def _scales(kind: str, options: Mapping[str, Any], factors: Array) -> Array:
    count, rho = len(factors), real_number("rho", options.get("rho", 0), 0, 1)
    if kind == "brr" and "scale" not in options and factors.min() > 0.05:
        raise ProxyCIError(
            f"No replicate leaves a row out (the least is {factors.min():.2g} of its weight), so these are not plain "
            "'brr'. Use replicate_type='fay' with the survey's rho, or the standard errors will be too small."
        )
    usual = {
        "jk1": (count - 1) / count,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - rho) ** 2),
        "sdr": 4 / count,
        "bootstrap": real_number("bootstrap_average", options.get("bootstrap_average", 1), 1, np.inf) / (count - 1),
    }
    scale = real_number("scale", options.get("scale", usual.get(kind, 1)), 1e-300, np.inf)
    given = _jackknife_scales(factors) if kind == "jkn" and "rscales" not in options else options.get("rscales", 1)
    try:
        scales = np.broadcast_to(np.asarray(given, dtype=float), count)
    except (TypeError, ValueError):
        scales = np.zeros(count)
    if not (np.isfinite(scales).all() and scales.min() >= 0 and scales.any()):
        raise ProxyCIError(f"rscales must be one positive number, or one for each of the {count} replicates.")
    return scale * scales


def read_replicates(selection: Selection, full: Array | None, given: Any, kind: Any, keywords: Any) -> Replicates:
    """Check the replicates. ``full`` has the sampling weights of the rows used, as the user gave them."""
    (kind, options), weights = _options(kind, keywords), _weights(selection, given)
    combined = options.get("combined_weights", True)
    if full is None and combined and np.ptp(weights.mean(axis=0)) > 0.1 * weights.mean() > 0.5:
        raise ProxyCIError("These replicate_weights are of a weighted sample. Give its full weights in weights=.")
    factors = weights / full if combined and full is not None else weights
    if "combined_weights" not in options and full is not None:
        # Weights may have been rescaled. Those that are combined still rise with the full ones.
        usual = weights.mean(axis=0)
        if np.std(usual) * np.mean(usual / full) < 0.5 * np.std(usual / full) * np.mean(usual):
            raise ProxyCIError(
                "The replicate_weights do not follow weights=. If they are factors to multiply it by, pass "
                "replicate_kwds={'combined_weights': False}. Otherwise check that both are of the same sample."
            )
    if not (factors.sum(axis=1) > 0).sum() > 1 or not np.ptp(factors, axis=0).any():
        raise ProxyCIError("The replicate_weights do not differ in the rows used, so they give no variance.")
    df = real_number("degf", options["degf"], 1, np.inf) if "degf" in options else count_independent(weights) - 1
    mse = bool(options["mse"])
    return Replicates(kind, factors, _scales(kind, options, factors), mse, max(df, 1.0), "degf" in options)
