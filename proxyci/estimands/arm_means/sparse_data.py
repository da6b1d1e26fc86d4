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
from proxyci.study import ClassStudy
from proxyci.study.levels import listing
from proxyci.study.studies import factors

_FEWEST = 4.5
"""The effective number of units, after Kish, that an estimate needs: five, to the nearest one."""
_MERGE = "Merge small arms or subgroups, or get more data."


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


def _cause(weighting: Weighting, inside: Array, cells: int) -> str:
    """Say why the rows ``inside`` some cells count for so few, if they are more than they seem, and what to do."""
    study = weighting.sample.study
    rows, bearing = (int(weighting.counts[mask].sum()) for mask in (inside, inside & (weighting.weight > 0)))
    if bearing < rows:
        have = "have the outcome"
        if isinstance(study, ClassStudy):
            have = "have a proxy" if study.validation is None else "were checked"
        return f"Only {bearing:,} of the {rows:,} rows there {have}. Measure more of them."
    if rows > 2 * _FEWEST * cells:
        return f"There are {rows:,} rows, but a few have most of the weight. Look at the weights and the overlap."
    return _MERGE


def sparse_notes(weighting: Weighting) -> list[Note]:
    """Warn of the first partition that leaves an arm too few rows, or else too few clusters.

    A cell with no row or one cluster has no variance at all, and a warning of its own. So has a survey's few clusters.
    """
    treatment = weighting.sample.treatment
    units: list[tuple[str, Array | None, float]] = [("rows", None, 0.0)]
    if weighting.cluster is not None and not weighting.sample.study.survey.complex:
        units.append(("clusters", weighting.cluster, 1 + 1e-9))
    for places, level in _partitions(weighting):
        cells = weighting.arm * np.intp(len(places)) + level
        for unit, cluster, none in units:
            sizes = _effective(weighting, cells, weighting.arms * len(places), cluster)
            if not (few := (sizes > none) & (sizes < _FEWEST)).any():
                continue
            names = np.array([f"{treatment.name} = {arm}{place}" for arm in treatment.levels for place in places])
            remedy = _cause(weighting, few[cells], int(few.sum())) if cluster is None else _MERGE
            text = (
                f"Under {listing(names[few].tolist())}, an estimate rests on too few {unit}: in effect as few as "
                f"{sizes[few].min():.1f}. Intervals that involve it may be too wide to be of use, or too narrow if the "
                f"outcome is skewed. {remedy}"
            )
            return [Note.warning(SmallSampleWarning, text)]
    return []
