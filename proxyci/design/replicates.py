"""The ``replicate_weights``, ``replicate_type`` and ``replicate_kwds`` keywords, as in R's ``svrepdesign``.

The whole sample shows whether the weights are what they were declared to be. Two things hold of the factors f that take
a row's full weight to its replicates', in every kind of design. They average one. And Σ scale (f − 1)² is one, less any
finite population correction, since that is the weight of the row's own square in the variance of a total.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import chdtri

from proxyci.arguments import floats, real_number
from proxyci.exceptions import InputWarning, Note, ProxyCIError, check_choice
from proxyci.frames.columns import Column
from proxyci.frames.selection import Selection
from proxyci.frames.source import Source
from proxyci.frames.tables import named_columns
from proxyci.numerics.arrays import Array, count_independent, quantiles, select
from proxyci.study import Replicates
from proxyci.study.counts import counts_of, moments
from proxyci.study.levels import listing, rows_text

_LARGE = 5
"""A mean weight that no factor has, as in R's ``survey``."""
_UNEVEN = 0.03
_TOLERANCE, _EXACT_TOLERANCE = 1.5, 1.15
"""How far calibration may take the variance from what the design gives, and how far it may lie where there is none."""
_LEAST_CORRECTION = 0.3
_KINDS = ("jk1", "jkn", "jk2", "brr", "fay", "sdr", "bootstrap", "other")
_OTHER_NAMES = {"acs": "sdr", "successive-difference": "sdr"}
_KEYWORDS = ("rho", "scale", "rscales", "mse", "degf", "combined_weights", "bootstrap_average")


def _relative_sd(values: Array, counts: Array | None) -> float:
    mean, variance = moments(values, counts)
    return float(np.sqrt(variance) / abs(mean))


def _check_combined(usual: Array, full: Array | None, counts: Array | None, combined: bool) -> None:
    """Refuse factors that are declared to be whole weights, and the converse. Either may have been rescaled.

    ``usual`` is each row's mean over the replicates.
    """
    mean = np.average(usual, weights=counts)
    if full is None:
        if combined and np.ptp(usual) > 0.1 * mean > 0.1 * _LARGE:
            raise ProxyCIError("These replicate_weights are of a weighted sample. Give its full weights in weights=.")
        return
    if _relative_sd(full, counts) < 1e-9:  # both readings give the same
        return
    as_factors, as_whole = _relative_sd(usual, counts), _relative_sd(usual / full, counts)
    large, alike = mean > _LARGE, np.average(full, weights=counts) < _LARGE * mean
    if combined and as_factors < (0.5 if large or alike else 1) * as_whole:
        raise ProxyCIError(
            "The replicate_weights do not follow weights=. If they are factors to multiply it by, pass "
            "replicate_kwds={'combined_weights': False}. Otherwise check that both are of the same sample."
        )
    if not combined and as_whole < (1 if large and alike else 0.5) * as_factors:
        raise ProxyCIError(
            f"The replicate_weights average {mean:.3g} and rise with weights=, so they are whole weights, and "
            "combined_weights=False would square them. Leave it out of replicate_kwds."
        )


def _is_uneven(factors: Array, counts: Array | None) -> bool:
    """Tell whether the rows' mean factors differ by more than so many replicates would by chance."""
    means, count = factors.mean(axis=0), len(factors)
    if _relative_sd(means, counts) < _UNEVEN:
        return False
    # The rows of a cluster share their factors.
    df = max(min(len(np.unique(means.round(9))), count) - 1, 1)
    within = np.average(factors.var(axis=0, ddof=1), weights=counts)
    return bool(moments(means, counts)[1] > chdtri(df, 1e-5) / df * within / count)


def _scale_text(factors: Array, counts: Array | None, scales: Array, kind: str, own_scales: bool) -> str | None:
    means = factors.mean(axis=0)
    squares = np.asarray(sum(scale * (line - means) ** 2 for scale, line in zip(scales, factors, strict=True)))
    squares /= np.average(means, weights=counts) ** 2
    if not (varies := squares > 1e-9).any():
        return None
    low, usual, high = quantiles(squares[varies], np.array([0.1, 0.5, 0.9]), counts_of(counts, varies))
    exact = high < 1.001 * low and kind in ("brr", "fay", "sdr") and not own_scales
    tolerance = _EXACT_TOLERANCE if exact else _TOLERANCE
    # A finite population correction may lie in the user's scales, or in a bootstrap's factors.
    if usual < tolerance and high > (_LEAST_CORRECTION if own_scales or kind == "bootstrap" else 1 / tolerance):
        return None
    rho = 1 - np.sqrt(usual / scales.sum())
    hint = f" Their spread is that of rho={rho:.2g}." if kind == "fay" and not own_scales else ""
    return (
        f"The replicate_weights do not vary as replicate_type={kind!r} and its replicate_kwds say, and would make "
        f"standard errors about {np.sqrt(usual):.2g} times what they should be.{hint} Check the kind, rho and the "
        "scales against the survey's documentation, and that every replicate is listed."
    )


def _declaration_notes(
    factors: Array, counts: Array | None, scales: Array, kind: str, *, weighted: bool, own_scales: bool
) -> list[Note]:
    """Warn of (R, n) factors that belong to other full weights, or to other scales."""
    text: str | None
    if not _is_uneven(factors, counts):
        text = _scale_text(factors, counts, scales, kind, own_scales)
    elif weighted:
        text = (
            "The replicate_weights do not average to weights= row by row, so the standard errors are those of another "
            "weighting. Check combined_weights, and that they are the replicates of this weight."
        )
    else:
        text = (
            "The replicate_weights are larger in some rows than in others, as those of a weighted sample are, but the "
            "estimate is unweighted. Give the full weights in weights=."
        )
    return [] if text is None else [Note.warning(InputWarning, text)]


def _columns(source: Source, given: Any) -> list[Column]:
    if (table := named_columns(given)) is not None:
        given = [column for _, column in table]
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        given = list(given.T)
    listed = [] if isinstance(given, str) or not np.iterable(given) else list(given)
    if len(listed) < 2 or not all(isinstance(one, str) or np.iterable(one) for one in listed):
        raise ProxyCIError(
            "replicate_weights must list at least two columns, or be a table with one for each replicate."
        )
    names = [one for one in listed if isinstance(one, str)]
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ProxyCIError(f"replicate_weights names {listing(repeated)} more than once. Name each column once.")
    return [source.given(one, "replicate_weights") for one in listed]


def _weights(selection: Selection, given: Any, full: Column | None) -> Array:
    """Return the replicates in every row of the input, (R, n)."""
    lines = []
    for column in _columns(selection.source, given):
        if full is not None and column.name == full.name and column.name in selection.source.labels:
            raise ProxyCIError(
                f"{column.name!r} is the full weight, and no replicate. Take it out of replicate_weights."
            )
        lines.append(column.numbers(f"The replicate weight {column.name!r}", "."))
        if count := selection.count(column.missing):
            raise ProxyCIError(
                f"The replicate weight {column.name!r} is missing in {rows_text(count)} that would be used. Set it to "
                "0 in the rows that a replicate leaves out."
            )
        selection.take(column)  # which refuses infinities
    return np.array(lines)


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
    if "bootstrap_average" in options and (kind != "bootstrap" or "scale" in options):
        raise ProxyCIError("bootstrap_average sets the scale of replicate_type='bootstrap', and does nothing else.")
    return kind, options


def _jackknife_scales(factors: Array) -> Array:
    """Read (m − 1) / m off each replicate, which drops one of a stratum's m clusters and raises the rest."""
    raised = factors.max(axis=1)
    nearest = np.minimum.reduce([np.abs(factors), np.abs(factors - 1), np.abs(factors - raised[:, None])])
    # In a file that holds only a domain, a replicate may keep none of its stratum's other clusters.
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
    scales = floats(given)
    if scales.shape not in ((1,), (count,)) or not (np.isfinite(scales).all() and scales.min() >= 0 and scales.any()):
        raise ProxyCIError(f"rscales must be one positive number, or one for each of the {count} replicates.")
    return scale * np.broadcast_to(scales, count)


def _rows(factors: Array, mask: Array) -> Array:
    return factors if mask.all() else factors[:, mask]


def read_replicates(
    selection: Selection, column: Column | None, given: Any, kind: Any, keywords: Any, notes: list[Note]
) -> Replicates:
    """Check the replicates against the sampling weights in ``column``, and against what was declared of them."""
    (kind, options), weights = _options(kind, keywords), _weights(selection, given, column)
    combined, used = options.get("combined_weights", True), slice(None) if selection.kept is None else selection.kept
    full = np.ones(weights.shape[1]) if column is None else column.floats()
    with np.errstate(all="ignore"):
        # The design is that of the whole sample, whichever rows are used.
        listed = np.isfinite(usual := weights.mean(axis=0)) & (usual != 0)
        if selection.repeats is not None:
            listed &= selection.repeats > 0
        sampled = listed & (full > 0) & np.isfinite(full)
        # A row that a weight of zero puts outside a domain still has its replicates, which average to its own.
        factors = weights / np.where(full > 0, full, usual) if combined else weights
        counts = counts_of(selection.repeats, sampled)
        if sampled.any():
            _check_combined(usual[sampled], None if column is None else full[sampled], counts, combined)
        kept = select(factors, used)
        if not (kept.sum(axis=1) > 0).sum() > 1 or not np.ptp(kept, axis=0).any():
            raise ProxyCIError("The replicate_weights do not differ in the rows used, so they give no variance.")
        scales = _scales(kind, options, _rows(factors, listed & ~np.isinf(full)))
        own = bool({"scale", "rscales"} & options.keys())
        notes += _declaration_notes(
            _rows(factors, sampled), counts, scales, kind, weighted=column is not None, own_scales=own
        )
    if "degf" not in options:
        df = count_independent(weights[:, used] * (1 if selection.counts is None else selection.counts**0.5)) - 1.0
    elif (df := real_number("degf", options["degf"], 1, np.inf)) > len(scales):
        text = f"degf={df:g} is more than {len(scales)} replicates can give, so the intervals are too narrow."
        notes.append(Note.warning(InputWarning, text))
    return Replicates(kind, kept, scales, bool(options["mse"]), max(df, 1.0), "degf" in options)
