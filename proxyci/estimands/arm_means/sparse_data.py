"""A warning of arms, and of arms within subgroups, whose estimates rest on a handful of rows or clusters.

The corrected intervals then have one to three degrees of freedom. They hold if the units' means are normal, which so
few cannot show, and they are often wider than the outcome's range.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from proxyci.estimands.arm_means.leverage import Weighting
from proxyci.exceptions import Note, SmallSampleWarning
from proxyci.numerics.arrays import Array, groups
from proxyci.study import ClassStudy, ObservedStudy
from proxyci.study.levels import listing
from proxyci.study.studies import factors

_FEWEST = 4.5
"""The effective number of units, after Kish, that an estimate needs: five, to the nearest one."""


def _partitions(weighting: Weighting) -> Iterator[tuple[list[str], Array]]:
    """Give the sets of rows in which an arm has a coefficient of its own: their names, and each row's set."""
    yield [""], np.zeros(1, np.intp)
    if (modifiers := weighting.sample.study.modifiers) is None:
        return
    if modifiers.saturated:
        yield [f" where {name}" for name in modifiers.subgroups], modifiers.subgroup()[weighting.place]
        return
    found = list(factors(modifiers.design))
    for code, levels, level in found:
        yield [f" where {code} is {name}" for name in levels], level[weighting.place]
    for i, column in modifiers.design.plain.items():
        name, ends = modifiers.design.names[i], (column.min(), column.max())
        if ends[0] < ends[1] and np.isin(column, ends).all() and not name.startswith(tuple(f"{f[0]}[" for f in found)):
            yield [f" where {name} is {end:g}" for end in ends], (column == ends[1])[weighting.place]


def _effective(weighting: Weighting, cells: Array, size: int, cluster: Array | None) -> Array:
    """Return the effective number of each cell's observations, or of its clusters."""
    totals = weighting.weight * weighting.counts
    if cluster is None:
        squares = np.bincount(cells, totals * weighting.weight, size)
    else:
        first, entry = groups([cluster, cells], len(cells))
        squares = np.bincount(cells[first], np.bincount(entry, totals) ** 2, size)
    return np.bincount(cells, totals, size) ** 2 / np.maximum(squares, 1e-300)


def _text(weighting: Weighting, places: list[str], cells: Array, few: Array, least: float, unit: str) -> str:
    """Name the cells that are ``few``, and say how they came to be so."""
    treatment, inside, whole = weighting.sample.treatment, few[cells], ""
    names = [f"{treatment.name} = {level}{place}" for level in treatment.levels for place in places]
    remedy = "Merge small arms or subgroups, or get more data."
    if unit == "rows":
        rows, bearing = (int(weighting.counts[mask].sum()) for mask in (inside, inside & (weighting.weight > 0)))
        if bearing < rows:
            study = weighting.sample.study
            have = "have the outcome" if isinstance(study, ObservedStudy) else "have a proxy"
            have = "were checked" if isinstance(study, ClassStudy) and study.validation is not None else have
            whole = f" Only {bearing:,} of the {rows:,} rows there {have}."
            remedy = "Measure more of them."
        elif rows >= (_FEWEST + 1) * few.sum():
            whole, remedy = (
                f" There are {rows:,} rows, but a few have most of the weight.",
                "Look at the weights and the overlap.",
            )
    return (
        f"Under {listing(name for name, own in zip(names, few, strict=True) if own)}, an estimate rests on too few "
        f"{unit}: in effect as few as {least:.1f}.{whole} Intervals that involve it may be too wide to be of use, or "
        f"too narrow if the outcome is skewed. {remedy}"
    )


def sparse_notes(weighting: Weighting) -> list[Note]:
    """Warn of the first partition that leaves an arm too few rows, or else too few clusters.

    A cell with no row or one cluster has no variance at all, and a warning of its own. So has a survey's few clusters.
    """
    units: list[tuple[str, Array | None, float]] = [("rows", None, 0.0)]
    if weighting.cluster is not None and not weighting.sample.study.survey.complex:
        units.append(("clusters", weighting.cluster, 1 + 1e-9))
    for places, level in _partitions(weighting):
        cells = weighting.arm * np.intp(len(places)) + level
        for unit, cluster, none in units:
            sizes = _effective(weighting, cells, weighting.arms * len(places), cluster)
            if (few := (sizes > none) & (sizes < _FEWEST)).any():
                return [Note.warning(SmallSampleWarning, _text(weighting, places, cells, few, sizes[few].min(), unit))]
    return []
