"""Warnings of arms, and of arms within subgroups, whose estimates rest on a handful of rows or clusters.

The corrected intervals then have one to three degrees of freedom. They hold if the units' means are normal, which so
few cannot show, and they are often wider than the outcome's range.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from proxyci.core.bias_reduction import replicate_notes, too_few
from proxyci.core.variance import degrees_of_freedom
from proxyci.estimands.arm_means.leverage import Leverage, Weighting
from proxyci.exceptions import Note, SmallSampleWarning
from proxyci.numerics.arrays import Array, groups
from proxyci.study import ClassStudy
from proxyci.study.levels import listing
from proxyci.study.studies import factors

_FEWEST = 4.5
"""The effective number of units, after Kish, that an estimate needs: five, to the nearest one."""
_FEW_CASES = 10
_MERGE = "Merge small arms or subgroups, or get more data."


def _partitions(weighting: Weighting) -> Iterator[tuple[list[str], Array]]:
    """Give the sets of rows in which an arm has a coefficient of its own: their names, and each row's set."""
    yield [""], np.zeros(1, np.intp)
    if (modifiers := weighting.sample.study.modifiers) is None:
        return
    if modifiers.saturated:
        yield [f" where {name}" for name in modifiers.subgroups], weighting.subgroup
        return
    found = list(factors(modifiers.design))
    for code, levels, level in found:
        yield [f" where {code} is {name}" for name in levels], level[weighting.place]
    for i, column in modifiers.design.plain.items():
        name, ends = modifiers.design.names[i], (column.min(), column.max())
        if ends[0] < ends[1] and np.isin(column, ends).all() and not name.startswith(tuple(f"{f[0]}[" for f in found)):
            yield [f" where {name} is {end:g}" for end in ends], (column == ends[1])[weighting.place]


def _named(weighting: Weighting, mask: Array, places: list[str] | None = None) -> str:
    """Name the cells of a mask over the arms and some ``places``: by default the subgroups, or else all rows."""
    treatment, mask = weighting.sample.treatment, mask.reshape(weighting.arms, -1)
    if places is None:
        modifiers = weighting.sample.study.modifiers
        places = [""] if modifiers is None or mask.shape[1] == 1 else [f" where {s}" for s in modifiers.subgroups]
    return listing(f"{treatment.name} = {treatment.levels[a]}{places[s]}" for a, s in np.argwhere(mask))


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
    units: list[tuple[str, Array | None, float]] = [("rows", None, 0.0)]
    if weighting.cluster is not None and not weighting.sample.study.survey.complex:
        units.append(("clusters", weighting.cluster, 1 + 1e-9))
    for places, level in _partitions(weighting):
        cells = weighting.cells(level, len(places))
        for unit, cluster, none in units:
            sizes = _effective(weighting, cells, weighting.arms * len(places), cluster)
            if not (few := (sizes > none) & (sizes < _FEWEST)).any():
                continue
            remedy = _cause(weighting, few[cells], int(few.sum())) if cluster is None else _MERGE
            text = (
                f"Under {_named(weighting, few, places)}, an estimate rests on too few {unit}: in effect as few as "
                f"{sizes[few].min():.1f}. Intervals that involve it may be too wide to be of use, or too narrow if the "
                f"outcome is skewed. {remedy}"
            )
            return [Note.warning(SmallSampleWarning, text)]
    return []


def unit_notes(weighting: Weighting, leverage: Leverage, inverse_size: Array | None) -> list[Note]:
    """Warn where an estimate rests on one unit or none, which leaves nothing to estimate its variance from."""
    study, inestimable = weighting.sample.study, leverage.inestimable
    clustered = study.survey.cluster is not None
    if clustered and study.modifiers is None:
        return []  # the model warned of an arm in one cluster when it was built
    if not clustered and inverse_size is not None and inverse_size.shape[1] == 2:
        # One row gives a score interval, so only an empty cell is left.
        inestimable = leverage.empty
    if not inestimable.any():
        return []
    text = (
        f"Under {_named(weighting, inestimable)}, an estimate rests on one {'cluster' if clustered else 'row'} or "
        "none, so its variance cannot be estimated, and intervals and tests that involve it do not hold. Merge rare "
        "arms or subgroups, or leave them out."
    )
    return [Note.warning(SmallSampleWarning, text)]


def survey_notes(
    weighting: Weighting, leverage: Leverage, beta: Array, inverse_size: Array | None, subgroup_df: Array | None
) -> list[Note]:
    """Warn where a survey's Wald intervals, which are not corrected, would cover too seldom."""
    variance, d = leverage.variance.diagonal(axis1=1, axis2=2), beta.shape[2]
    satterthwaite = leverage.satterthwaite.diagonal().reshape(len(beta), -1)
    satterthwaite = satterthwaite if satterthwaite.shape[1] == d else satterthwaite[:, :: d + 1]
    df = (variance**2 / np.maximum(satterthwaite, 1e-12 * variance**2 + 1e-300)).clip(1, None)
    design = degrees_of_freedom(weighting.sample.study.survey)
    few = too_few(df, np.array([design]) if subgroup_df is None else subgroup_df)
    few = (few if leverage.inestimable.shape == few.shape else few.any(axis=1, keepdims=True)) | leverage.inestimable
    texts = []
    if few.any():
        least = 1 if leverage.inestimable.any() else df.min() + 1
        texts.append(
            f"Too few clusters bear the estimates under {_named(weighting, few)} (in effect as few as {least:.0f}) "
            f"for the design's {design:.0f} degrees of freedom, so their intervals are too narrow. A survey's are not "
            "corrected. Merge rare arms or subgroups, or give groups= without weights= or strata= if the design allows."
        )
    if inverse_size is not None and inverse_size.shape[1] == 2:
        rare = (beta @ leverage.basis.T).min(axis=1) < _FEW_CASES * inverse_size[:, 0]
        rare &= inverse_size[:, 0] > 0
        if rare.any():
            texts.append(
                f"Under {_named(weighting, rare)} there are in effect fewer than {_FEW_CASES} cases, or non-cases, so "
                "intervals may be too narrow. A survey's are not corrected. Merge rare arms or subgroups."
            )
    return [Note.warning(SmallSampleWarning, text) for text in texts] + replicate_notes(weighting.sample.study.survey)
