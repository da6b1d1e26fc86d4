"""Markers that are far too skewed or heavy-tailed for a normal law."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from proxyci.exceptions import InputWarning, Note
from proxyci.numerics.ranks import normal_scores, unit_scaled
from proxyci.numerics.types import Array
from proxyci.study import Reading, Variable
from proxyci.study.counts import correlations, count, counts_of
from proxyci.study.studies import C

_FEWEST_PAIRED = 30
_HEAVY, _HIDDEN = 10.0, 0.6
"""A column is extreme above this kurtosis, if its values have under this correlation with their normal scores."""


def _greatest_correlation(own: Array, others: list[Array], counts: Array | None) -> float:
    """Return a column's greatest correlation with any other, each in the rows that have both."""
    greatest = 0.0
    for other in others:
        both = ~np.isnan(own + other)
        pair = unit_scaled(np.array([own, other])[:, both])
        if count(both, counts) > _FEWEST_PAIRED and np.ptp(pair, axis=1).all():
            greatest = max(greatest, abs(correlations(pair, counts_of(counts, both))[0, 1]))
    return greatest


def _is_extreme(values: Array, parts: list[Variable], counts: Array | None) -> bool:
    """Tell whether a few extreme values hide what a column's ranks share with other columns."""
    values = unit_scaled(values)
    rows = ~np.isnan(values) if np.isnan(values.sum()) else slice(None)
    known, weights = values[rows], counts_of(counts, rows)
    standard = (values - np.average(known, weights=weights)) / np.ptp(known)
    squares = np.square(standard[rows])
    if np.average(np.square(squares), weights=weights) < _HEAVY * np.average(squares, weights=weights) ** 2:
        return False
    ranks, others = normal_scores(values, counts), [part.numbers() for part in parts]
    if _greatest_correlation(standard, [ranks], counts) >= _HIDDEN:
        return False
    by_ranks = _greatest_correlation(ranks, [normal_scores(other, counts) for other in others], counts)
    return _greatest_correlation(standard, others, counts) < by_ranks


def bin_extremes(study: C, known: Mapping[str, Reading], notes: list[Note]) -> C:
    """Bin each such measurement, but for the anchor. Checked rows need no proxy's law, so with them none is binned."""
    binned, proxies = next(family for family in known.values() if family.binned), list(study.proxies)
    for k, proxy in enumerate(study.proxies if study.validation is None else ()):
        free = proxy.family.continuous and proxy.family.censors and not (study.anchored and study.anchor.proxy == k)
        if not free or len(proxy.parts) > 1:
            continue
        others = [part for part in study.measures if part is not proxy.parts[0]]
        if _is_extreme(proxy.parts[0].values, others, study.survey.counts):
            proxies[k] = replace(proxy, family=binned)
            text = (
                f"The proxy {proxy.name!r} is so skewed or heavy-tailed that a few values hide how it goes with the "
                "others, so it is binned. To keep it as a measurement, transform it (a log often serves)."
            )
            notes.append(Note.warning(InputWarning, text))
    return replace(study, proxies=tuple(proxies))
