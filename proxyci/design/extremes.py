"""Markers that are far too skewed or heavy-tailed for a normal law."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from proxyci.exceptions import InputWarning, Note
from proxyci.numerics.ranks import normal_scores, unit_scaled
from proxyci.numerics.types import Array
from proxyci.study import Reading, Variable
from proxyci.study.studies import C

_FEWEST_PAIRED = 30
_HEAVY, _HIDDEN = 10.0, 0.6
"""A column is extreme above this kurtosis, if its values have under this correlation with their normal scores."""


def _strongest_link(own: Array, others: list[Array]) -> float:
    """Return a column's greatest correlation with any other, each in the rows that have both."""
    pairs = (unit_scaled(np.array([own, other])[:, ~np.isnan(own + other)]) for other in others)
    usable = (pair for pair in pairs if pair.shape[1] > _FEWEST_PAIRED and np.ptp(pair, axis=1).all())
    return max((abs(np.corrcoef(pair)[0, 1]) for pair in usable), default=0.0)


def _is_extreme(values: Array, parts: list[Variable]) -> bool:
    """Tell whether a few extreme values hide what a column's ranks share with other columns."""
    values = unit_scaled(values)
    known = values[~np.isnan(values)] if np.isnan(values.sum()) else values
    squares = np.square((known - known.mean()) / np.ptp(known))
    if squares @ squares * len(known) < _HEAVY * squares.sum() ** 2:
        return False
    standard = (values - known.mean()) / np.ptp(known)
    ranks, others = normal_scores(values), [part.numbers() for part in parts]
    by_ranks = _strongest_link(ranks, [normal_scores(other) for other in others])
    return _strongest_link(standard, [ranks]) < _HIDDEN and _strongest_link(standard, others) < by_ranks


def bin_extremes(study: C, known: Mapping[str, Reading], notes: list[Note]) -> C:
    """Bin each such measurement, but for the anchor. Checked rows need no proxy's law, so with them none is binned."""
    binned, proxies = next(family for family in known.values() if family.binned), list(study.proxies)
    for k, proxy in enumerate(study.proxies if study.validation is None else ()):
        free = proxy.family.continuous and proxy.family.censors and not (study.anchored and study.anchor.proxy == k)
        if not free or len(proxy.parts) > 1:
            continue
        if _is_extreme(proxy.parts[0].values, [part for part in study.measures if part is not proxy.parts[0]]):
            proxies[k] = replace(proxy, family=binned)
            text = (
                f"The proxy {proxy.name!r} is so skewed or heavy-tailed that a few values hide how it goes with the "
                "others, so it is binned. To keep it as a measurement, transform it (a log often serves)."
            )
            notes.append(Note.warning(InputWarning, text))
    return replace(study, proxies=tuple(proxies))
