"""Lines of numbers, most of which are zero outside one site. They are multiplied as a (Q, n) array would be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias, overload

import numpy as np

from proxyci.numerics.arrays import Array, Rows, inner, select
from proxyci.numerics.arrow import Arrow, Inverse, Matrix, Places

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FAR = 5.0
"""The gap between a site's logits beyond which it is likely on its way to the boundary."""


@dataclass(frozen=True, eq=False)
class SiteLines:
    """Q lines of n rows, in memory that does not grow with the number of sites.

    Attributes
    ----------
    common : (P, n) array
    local : (k, n) array or None
        Each row's values in the k lines of its own site. None stands for one line of ones.
    site : (n,) integer array
    """

    places: Places
    common: Array
    local: Array | None
    site: Array

    __array_ufunc__ = None  # NumPy then leaves ``array @ lines`` to the lines

    @classmethod
    def of(cls, common: Array, site: Array, count: int, values: Array | None = None) -> SiteLines:
        """Put a line for each of ``count`` sites after the common ones. It is one, or ``values``, in that site."""
        return cls(Places.of(len(common), count), common, None if values is None else values[None], site)

    def __len__(self) -> int:
        return self.places.size

    @property
    def count(self) -> int:
        """The number of sites."""
        return len(self.places.local)

    @property
    def shape(self) -> tuple[int, int]:
        """Q and n."""
        return len(self), len(self.site)

    @property
    def values(self) -> Array:
        """``local``, written out."""
        return np.broadcast_to(1.0, (1, len(self.site))) if self.local is None else self.local

    @property
    def T(self) -> Transposed:
        """The transpose, to multiply by."""
        return Transposed(self)

    def __getitem__(self, key: tuple[object, Rows] | Array) -> SiteLines:
        """Keep some rows, as ``lines[:, rows]``, or the lines of a mask."""
        if isinstance(key, tuple):
            local = None if self.local is None else select(self.local, key[1])
            return SiteLines(self.places, select(self.common, key[1]), local, self.site[key[1]])
        places, core, own = self.places.kept(key)
        return SiteLines(places, self.common[core], self.values[own], self.site)

    def __mul__(self, weights: Array) -> SiteLines:
        local = (weights * 1.0)[None] if self.local is None else self.local * weights
        return replace(self, common=self.common * weights, local=local)

    def sums(self, values: Array) -> Array:
        """Sum (..., n) values times each site's own lines: (G, k, ...)."""
        flat = values.reshape(-1, values.shape[-1]) if values.size else np.empty((0, 0))
        total = np.zeros((self.count, len(self.values), *values.shape[:-1]))
        for own, out in zip(self.values, total.reshape(*total.shape[:2], -1).transpose(1, 2, 0), strict=True):
            for line, sums in zip(flat, out, strict=False):
                sums[:] = np.bincount(self.site, line if self.local is None else line * own, self.count)
        return total

    def __rmatmul__(self, coefficients: Array) -> Array:
        total = coefficients[..., self.places.core] @ self.common
        for own, places in zip(self.values, self.places.local.T, strict=True):
            part = coefficients[..., places].take(self.site, axis=-1, mode="clip")
            total += part if self.local is None else part * own
        return total

    @overload
    def __matmul__(self, other: Transposed) -> Arrow: ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    def __matmul__(self, other: Array | Transposed) -> Matrix:
        if not isinstance(other, Transposed):
            return (other.T @ self.T).T
        lines = other.lines
        below = self.sums(lines.common)
        right = below if lines is self else lines.sums(self.common)
        return Arrow(self.places, inner(self.common, lines.common), below, right, self.sums(lines.values))

    def sparse(self) -> csr_array:
        """Return the lines in SciPy's form."""
        from scipy.sparse import csc_array

        (size, n), core = self.shape, self.places.core
        places = np.hstack([np.broadcast_to(core, (n, len(core))), self.places.local[self.site]]).astype(np.int32)
        values = np.vstack([self.common, self.values]).T
        return csc_array((values.ravel(), places.ravel(), np.arange(n + 1) * places.shape[1]), (size, n)).tocsr()


@dataclass(frozen=True, eq=False)
class Transposed:
    """What ``lines.T`` gives."""

    lines: SiteLines

    __array_ufunc__ = None

    def __rmatmul__(self, values: Array) -> Array:
        lines = self.lines
        common = inner(values, lines.common) if values.ndim == 2 else values @ lines.common.T
        return np.moveaxis(lines.places.gather(np.moveaxis(common, -1, 0), lines.sums(values)), 0, -1)


Lines: TypeAlias = Array | SiteLines


def stack(parts: Sequence[Lines]) -> Lines:
    """Put (m, n) lines under each other. Any that have sites have the same ones."""
    sited = [part for part in parts if isinstance(part, SiteLines)]
    common = np.vstack([part.common if isinstance(part, SiteLines) else part for part in parts])
    if not sited:
        return common
    none = np.empty((sited[0].count, 0), dtype=int)
    places = [part.places if isinstance(part, SiteLines) else Places(np.arange(len(part)), none) for part in parts]
    local = sited[0].local if len(sited) == 1 else np.vstack([part.values for part in sited])
    return SiteLines(Places.joined(places), common, local, sited[0].site)


def beside(parts: Sequence[Lines]) -> Lines:
    """Put the rows of the same lines one after another."""
    sited = [part for part in parts if isinstance(part, SiteLines)]
    if not sited:
        return np.hstack([np.asarray(part) for part in parts])
    common, local, site = (np.hstack(own) for own in zip(*((p.common, p.values, p.site) for p in sited), strict=True))
    return SiteLines(sited[0].places, common, local, site)


def gram(lines: Lines, weights: Array | None = None) -> Matrix:
    """Return the weighted sums of the lines' products."""
    first = lines if weights is None else lines * weights
    return first @ lines.T


def key_columns(lines: Lines) -> list[Array]:
    """List columns that tell the rows apart as the lines do."""
    if not isinstance(lines, SiteLines):
        return list(lines)
    return [*lines.common, *(() if lines.local is None else lines.local), lines.site]


def mean_squares(lines: Lines, counts: Array | None = None) -> Array:
    """Return those of a whitened design's lines: one, or a site's share of the observations."""
    if not isinstance(lines, SiteLines):
        return np.ones(len(lines))
    sizes = np.bincount(lines.site, counts, lines.count)
    return lines.places.gather(np.ones(len(lines.common)), sizes[:, None] / sizes.sum())


def forms(inverse: Array | Inverse, x: Lines) -> Array:
    """Return each row's xᵀ M x, (n, T, T), for each block M of a matrix over T sets of coefficients on x."""
    count = len(inverse) // len(x)
    if not (isinstance(inverse, Inverse) and isinstance(x, SiteLines)):
        return np.einsum("jpkn,pn->njk", np.reshape(np.asarray(inverse), (count, len(x)) * 2) @ x, np.asarray(x))
    entries, own = inverse.entries(), x.values[0][:, None, None]
    below, cross = entries.below.reshape(x.count, count, count, -1), np.zeros((len(own), count, count))
    for i, line in enumerate(x.common):
        cross += below[x.site, ..., i] * line[:, None, None]
    common = forms(entries.core, x.common) if len(x.common) else 0.0
    return common + own * (cross + cross.swapaxes(1, 2) + own * entries.blocks[x.site])


def on_own_sites(x: Lines, matrix: Matrix, inverse: Array | Inverse) -> tuple[Lines, Matrix]:
    """Drop the sites that some rows lack, and eliminate their parameters from a matrix over T sets of coefficients.

    Equations that involve only these rows then have the same solution, at a cost that does not grow with the sites.
    """
    if not (isinstance(x, SiteLines) and isinstance(matrix, Arrow) and isinstance(inverse, Inverse)):
        return x, matrix
    kept, site = np.unique(x.site, return_inverse=True)
    own = SiteLines(Places.of(len(x.common), len(kept)), x.common, x.local, site)
    core = inverse.left + np.tensordot(matrix.right[kept], inverse.below[kept], ((0, 1), (0, 1)))
    places = Places.joined([own.places] * (len(matrix) // len(x)))
    return own, Arrow(places, core, matrix.below[kept], matrix.right[kept], matrix.blocks[kept])


def overrelaxed(x: Lines, coefficients: Array, step: Array) -> Array:
    """Return a logit's (levels, Q) coefficients after a Newton step.

    A site that lacks a level would reach the boundary by steps of one, with every other site waiting. So steps of
    about that size are trebled where they lead further out.
    """
    moved = coefficients + step
    if isinstance(x, SiteLines):
        own = x.places.local[:, 0]
        before, after = (logits[:, own] - logits[:, own].max(axis=0) for logits in (coefficients, moved))
        fall = np.where(before < -_FAR, (before - after).clip(0, 1), 0.0)
        extra = -2 * fall**3
        moved[:, own] += extra - extra[0]
    return moved
