"""Which columns of a design are linear combinations of earlier ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from proxyci.numerics.arrays import Array, first_rows

_DEPENDENT = 1e-7  # the share of a centred column that the earlier ones leave unexplained, as in R's lm
_INDEPENDENT = 1e-4
_ROUNDING = 1e-14
_CHUNK = 2**20  # numbers held at a time


def _triangle(columns: Sequence[Array]) -> Array | None:
    """Return R of the QR factorisation of [1, columns], or None once the rank is plainly full.

    QR is blind to each column's scale, and a shift near its mean takes care of its origin. Rows
    are added in growing chunks, since full rank on some rows is full rank on all.
    """
    n, p = len(columns[0]), len(columns) + 1
    start, size = 0, 2 * p + 120
    triangle, shift, unit = np.zeros((p, p)), np.zeros(p), np.ones(p)
    while start < n:
        block = np.ones((p, min(size, n - start)))
        for row, column in zip(block[1:], columns, strict=True):
            row[:] = column[start : start + size]
        if start == 0:
            largest = np.abs(block).max(axis=1)
            unit = np.ldexp(1.0, np.frexp(largest)[1] - 1)  # powers of two divide exactly
            shift[1:] = (block[1:] / unit[1:, None]).mean(axis=1)
        block = block / unit[:, None] - shift[:, None]
        triangle = np.asarray(np.linalg.qr(np.hstack([triangle.T, block]).T, mode="r"))
        start, size = start + size, min(8 * size, max(_CHUNK // p, 4 * p))
        floor = _INDEPENDENT * np.abs(triangle).max(axis=0) + 100 * _ROUNDING * np.abs(triangle[0, 0] * shift)
        if (np.abs(triangle.diagonal()) > floor).all():
            return None
    triangle[0] += triangle[0, 0] * shift
    largest = np.abs(triangle).max(axis=0)
    return triangle / np.where(largest > 0, largest, 1.0)


def unspanned(matrix: Array, floors: Array) -> list[int]:
    """Keep each column whose distance from the span of those kept before it is over its floor."""
    kept: list[int] = []
    basis = np.zeros(matrix.T.shape)
    for j, column in enumerate(matrix.T):
        residual, earlier = column, basis[: len(kept)]
        for _ in range(2):  # the second pass removes the rounding error of the first
            residual = residual - (earlier @ residual) @ earlier
        if (size := np.linalg.norm(residual)) > floors[j]:
            basis[len(kept)] = residual / size
            kept.append(j)
    return kept


def independent(columns: Sequence[Array], intercept: bool) -> tuple[list[int], bool]:
    """Choose columns that, with or without an intercept, have full rank and span a constant.

    Parameters
    ----------
    columns : sequence of (n,) arrays
        The columns other than the intercept. The earlier ones are preferred.
    intercept : bool
        Whether the formula has an intercept.

    Returns
    -------
    kept : list of int
    intercept : bool
        Whether the kept columns need an intercept beside them.
    """
    with np.errstate(all="ignore"):
        triangle = _triangle(columns) if columns else None
    if triangle is None:
        return list(range(len(columns))), True
    means, centred = triangle[0, 1:], triangle[1:, 1:]
    kept = unspanned(centred, _DEPENDENT * np.linalg.norm(centred, axis=0) + _ROUNDING * np.abs(means))
    if not intercept:
        # A column that depends on the others only through the constant can take the intercept's place.
        for j in sorted(set(range(len(columns))) - set(kept)):
            slopes = np.linalg.lstsq(centred[:, kept], centred[:, j], rcond=None)[0] if kept else np.zeros(0)
            parts = means[kept] * slopes
            if abs(means[j] - parts.sum()) > 1e-6 * (abs(means[j]) + np.abs(parts).sum()) + 1e-10:
                return sorted([*kept, j]), False
    return kept, True


def _from_first(columns: Sequence[Array], site: Array) -> tuple[list[Array], Array]:
    """Measure columns from each site's first row, which leaves exact zeros of one that is constant in every site."""
    first = first_rows(site, int(site.max()) + 1) % len(site)  # any row serves a site that has none
    return [column - column[first][site] for column in columns], first


def independent_within(columns: Sequence[Array], site: Array) -> list[int]:
    """Choose columns that have full rank beside the sites' indicators. The earlier ones are preferred."""
    gaps = _from_first(columns, site)[0]
    # A transform may give equal values last digits that differ.
    varied = [i for i, gap in enumerate(gaps) if np.ptp(gap) > 100 * _ROUNDING * np.abs(columns[i]).max()]
    return [varied[i] for i in independent([gaps[i] for i in varied], True)[0]]


def redundant_sites(columns: Sequence[Array], site: Array) -> list[int]:
    """List the sites whose indicators depend on the constant, these independent columns, and the earlier indicators.

    Site 0 has no indicator. Each combination of the columns that is constant within sites, as a region is, makes the
    last site that sets it apart from the others redundant.
    """
    kept = independent_within(columns, site)
    if len(kept) == len(columns):
        return []
    (gaps, first), rest = _from_first(columns, site), np.isin(np.arange(len(columns)), kept, invert=True)
    scale = np.array([[np.ptp(column)] for column in columns])
    within, levels = np.array(gaps) / scale, np.array([column[first] - column[first[0]] for column in columns]) / scale
    if kept:
        levels[rest] -= np.linalg.lstsq(within[kept].T, within[rest].T, rcond=None)[0].T @ levels[kept]
    left, redundant = np.linalg.qr(levels[rest].T)[0], []
    for _ in range(left.shape[1]):
        sizes = np.linalg.norm(left, axis=1)
        redundant.append(last := int(np.flatnonzero(sizes > _DEPENDENT * sizes.max())[-1]))
        left = left - np.outer(left @ left[last], left[last]) / sizes[last] ** 2
    return redundant


def aliases(dropped: Mapping[str, Array], kept: Mapping[str, Array]) -> dict[str, dict[str, float]]:
    """Write dropped columns in terms of some that are kept, where that can be done and takes several."""
    x, found = np.array(list(kept.values())), {}
    sizes = np.abs(x).max(axis=1)
    for name, column in dropped.items():
        coefficients = np.linalg.lstsq((x / sizes[:, None]).T, column, rcond=None)[0] / sizes
        exact = np.abs(coefficients @ x - column).max() < 1e-6 * np.ptp(column)
        if exact and np.count_nonzero(np.abs(coefficients) * np.ptp(x, axis=1) > 1e-6 * np.ptp(column)) > 1:
            found[name] = dict(zip(kept, coefficients.tolist(), strict=True))
    return found
