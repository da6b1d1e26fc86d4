"""Whether replicate weights are what they were declared to be. Each check reads the whole sample.

Two things hold of the factors f that take a row's full weight to its replicates', in every kind of design. They average
one. And Σ scale (f − 1)² is one, less any finite population correction, since that is the weight of the row's own
square in the variance of a total.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.numerics.ranks import quantiles
from proxyci.numerics.types import Array
from proxyci.study.counts import counts_of, moments

_LARGE = 5
"""A mean weight that no factor has, as in R's ``survey``."""
_UNEVEN = 0.03
_SLACK, _EXACT_SLACK = 1.5, 1.15
"""How far calibration may take the variance from what the design gives, and how far it may lie where there is none."""
_LEAST_CORRECTION = 0.3


def _variation(values: Array, counts: Array | None) -> float:
    mean, variance = moments(values, counts)
    return float(np.sqrt(variance) / abs(mean))


def check_combined(usual: Array, full: Array | None, counts: Array | None, combined: bool) -> None:
    """Refuse factors that are declared to be whole weights, and the converse. Either may have been rescaled.

    ``usual`` is each row's mean over the replicates.
    """
    mean = np.average(usual, weights=counts)
    if full is None:
        if combined and np.ptp(usual) > 0.1 * mean > 0.1 * _LARGE:
            raise ProxyCIError("These replicate_weights are of a weighted sample. Give its full weights in weights=.")
        return
    if _variation(full, counts) < 1e-9:  # both readings give the same
        return
    as_factors, as_whole = _variation(usual, counts), _variation(usual / full, counts)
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
    if _variation(means, counts) < _UNEVEN:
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
    slack = _EXACT_SLACK if high < 1.001 * low and kind in ("brr", "fay", "sdr") and not own_scales else _SLACK
    # A finite population correction may lie in the user's scales, or in a bootstrap's factors.
    if usual < slack and high > (_LEAST_CORRECTION if own_scales or kind == "bootstrap" else 1 / slack):
        return None
    hint = ""
    if kind == "fay" and not own_scales:
        hint = f" Their spread is that of rho={1 - np.sqrt(usual / scales.sum()):.2g}."
    return (
        f"The replicate_weights do not vary as replicate_type={kind!r} and its replicate_kwds say, and would make "
        f"standard errors about {np.sqrt(usual):.2g} times what they should be.{hint} Check the kind, rho and the "
        "scales against the survey's documentation, and that every replicate is listed."
    )


def declaration_notes(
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
