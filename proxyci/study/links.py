"""Which rows and proxies the gaps leave linked. Rows can be compared only through a chain of shared proxies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from proxyci.numerics.arrays import Array, groups, unit_scaled, whitening
from proxyci.study.counts import counts_of, level_counts
from proxyci.study.design import Design
from proxyci.study.studies import ClassStudy
from proxyci.study.variables import Variable

_ZERO = 1e-10
_VIOLATIONS, _MOST_VIOLATIONS = 0.02, 20
"""The share and the number of rows that may break a skip pattern."""


def answered(study: ClassStudy) -> Array:
    """Return the (proxies, n) mask of the rows that have any part of each proxy."""
    return np.array([np.logical_or.reduce([part.observed for part in proxy.parts]) for proxy in study.proxies])


def linked_sets(masks: Array) -> Array:
    """Number the lines of a (K, n) mask, alike if a chain of shared rows joins them."""
    if masks.all(axis=0).any():
        return np.zeros(len(masks), dtype=np.intp)
    patterns = 1.0 * masks[:, groups(masks, masks.shape[1])[0]]
    reach = (patterns @ patterns.T > 0) | np.eye(len(masks), dtype=bool)
    for _ in range(len(masks).bit_length()):
        reach = reach @ reach
    return np.unique(reach.argmax(axis=1), return_inverse=True)[1]


def orthonormal(columns: Array) -> tuple[Array, Array]:
    """Return (r, n) columns that span these but for the constant, and their weights on these, standardised."""
    columns = unit_scaled(columns)
    centred = (columns - columns.mean(axis=1, keepdims=True)) * (np.ptp(columns, axis=1) > 0)[:, None]
    centred /= np.where((spread := centred.std(axis=1, keepdims=True)) > 0, spread, 1.0)
    loadings = whitening(centred @ centred.T / columns.shape[1], floor=_ZERO).T
    return loadings @ centred, loadings


def unidentified_directions(x: Array, links: Sequence[tuple[Array, Design | None]]) -> Array:
    """Find the (m, r) combinations of orthonormal columns that every link could absorb.

    A link is a proxy's mask of rows, and the design of its shifts. Its intercept and shifts absorb a combination that
    they span in those rows, so that the proxy says nothing of how the outcome changes with it.
    """
    left = np.zeros((len(x), len(x)))
    for mask, shifts in links:
        if mask.any():
            own = x[:, mask] - x[:, mask].mean(axis=1, keepdims=True)
            if shifts is not None:
                z = orthonormal(shifts.matrix(rows=np.flatnonzero(mask)))[0]
                own -= own @ z.T @ z / z.shape[1]
            left += own @ own.T / x.shape[1]
    values, vectors = np.linalg.eigh(left)
    return vectors[:, values < _ZERO].T


def extrapolated_share(design: Design, mask: Array, counts: Array | None = None) -> float:
    """Return the share of rows whose mean no regression in the masked rows gives, as at a level that these lack."""
    if mask.all() or not mask.any():
        return 1 - float(np.average(mask, weights=counts))
    x = orthonormal(design.matrix(among=design.plain))[0]
    values = unidentified_directions(x, [(mask, None)]) @ x
    beyond = (np.abs(values - values[:, [mask.argmax()]]) > 1e-4).any(axis=0)
    if (sites := design.sites) is not None:
        beyond |= sites.means(mask)[sites.site] == 0
    return float(np.average(beyond, weights=counts))


def find_screen(study: ClassStudy) -> tuple[Variable, str] | None:
    """Find a screening item: one at only one of whose levels the other proxies are observed, and that level."""
    masks = answered(study)
    if study.count(alone := masks.sum(axis=0, dtype=np.int8) == 1) <= _MOST_VIOLATIONS:
        return None
    for proxy, mask in zip(study.proxies, masks, strict=True):
        if len(proxy.parts) > 1 or (levels := (part := proxy.parts[0]).levels) is None:
            continue
        if study.count(mask & alone) <= _MOST_VIOLATIONS:
            continue
        asked, skipped = (
            level_counts(part.values[rows], len(levels), counts_of(study.survey.counts, rows))
            for rows in (mask & ~alone, mask & alone)
        )
        violations, level = asked.sum() - asked.max(), int(asked.argmax())
        stopped = skipped.sum() - skipped[level]
        if asked.any() and stopped > _MOST_VIOLATIONS and violations <= min(_VIOLATIONS * stopped, _MOST_VIOLATIONS):
            return part, levels[level]
    return None
