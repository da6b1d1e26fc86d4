"""Square matrices over a few common parameters and a few for each of many sites.

No row of the data is in two sites, so such a matrix is block diagonal but for its border, and each site is eliminated
by itself. The functions at the end take these and plain arrays alike.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import TypeAlias

import numpy as np

from proxyci.numerics.arrays import Array, inverse_on_range

Inverter = Callable[[Array, Array], Array]
"""Inverts (..., m, m) matrices, given the (..., m) vectors that they are wanted for."""


@dataclass(frozen=True, eq=False)
class Places:
    """The positions of the common parameters, (P,), and of each site's own, (G, k)."""

    core: Array
    local: Array

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.core.size + self.local.size

    @classmethod
    def of(cls, common: int, sites: int, after: int = 0) -> Places:
        """Lay out some common parameters, then one for each site, and then more common ones."""
        every = np.arange(common + sites + after)
        return cls(np.delete(every, slice(common, common + sites)), every[common : common + sites, None])

    @classmethod
    def joined(cls, parts: Sequence[Places]) -> Places:
        """Put several sets of parameters one after another."""
        starts = np.cumsum([0, *(part.size for part in parts[:-1])])
        pairs = list(zip(parts, starts, strict=True))
        return cls(np.concatenate([p.core + s for p, s in pairs]), np.hstack([p.local + s for p, s in pairs]))

    def kept(self, mask: Array) -> tuple[Places, Array, Array]:
        """Keep the same parameters in every site. Also gives the (P,) and (k,) masks of those kept."""
        core, local, position = mask[self.core], mask[self.local[0]], np.cumsum(mask) - 1
        return Places(position[self.core[core]], position[self.local[:, local]]), core, local

    def gather(self, core: Array, local: Array) -> Array:
        """Put (P, ...) and (G, k, ...) values in their places."""
        values = np.empty((self.size, *core.shape[1:]))
        values[self.core], values[self.local] = core, local
        return values


class _Operator:
    """A matrix that is known by its products."""

    __array_ufunc__ = None  # NumPy then leaves ``array @ operator`` to the operator
    places: Places

    def __len__(self) -> int:
        return self.places.size

    def _times(self, values: Array, transposed: bool) -> Array:
        raise NotImplementedError

    def __matmul__(self, values: Array) -> Array:
        return self._times(values.reshape(len(values), -1), False).reshape(values.shape)

    def __rmatmul__(self, values: Array) -> Array:
        return self._times(values.reshape(-1, values.shape[-1]).T, True).T.reshape(values.shape)


def _over_sites(edge: Array, local: Array) -> Array:
    """Multiply (G, k, P) by (G, k, m), and sum over the sites' parameters: (P, m)."""
    return np.tensordot(edge, local, ((0, 1), (0, 1)))


@dataclass(frozen=True, eq=False)
class Arrow(_Operator):
    """The entries that can differ from zero.

    Attributes
    ----------
    core : (P, P) array
    below, right : (G, k, P) arrays
        The sites' rows in the common columns, and the transposes of their columns in the common rows.
    blocks : (G, k, k) array
    """

    places: Places
    core: Array
    below: Array
    right: Array
    blocks: Array

    @classmethod
    def of(cls, places: Places, core: Array | float) -> Arrow:
        """Make a matrix in which the sites have no part."""
        (sites, k), size = places.local.shape, len(places.core)
        edge = np.zeros((sites, k, size))
        return cls(places, core + np.zeros((size, size)), edge, edge, np.zeros((sites, k, k)))

    @property
    def _parts(self) -> tuple[Array, ...]:
        return self.core, self.below, self.right, self.blocks

    def _combined(self, other: Arrow | float, operation: np.ufunc) -> Arrow:
        others = other._parts if isinstance(other, Arrow) else (other,) * 4
        return Arrow(self.places, *map(operation, self._parts, others))

    def __add__(self, other: Matrix | float) -> Arrow:
        if not isinstance(other, Arrow) and np.any(other):
            raise TypeError("Only zero or another Arrow can be added to an Arrow.")
        return self._combined(other, np.add) if isinstance(other, Arrow) else self

    __radd__ = __add__

    def __mul__(self, other: Arrow | float) -> Arrow:
        return self._combined(other, np.multiply)

    def __sub__(self, other: Matrix) -> Arrow:
        return self + other * -1.0

    def _times(self, values: Array, transposed: bool) -> Array:
        core, local = values[self.places.core], values[self.places.local]
        if transposed:
            top, rest = self.core.T @ core + _over_sites(self.below, local), self.blocks.swapaxes(1, 2) @ local
            return self.places.gather(top, rest + self.right @ core)
        top = self.core @ core + _over_sites(self.right, local)
        return self.places.gather(top, self.blocks @ local + self.below @ core)

    def diagonal(self) -> Array:
        """Return the diagonal."""
        return self.places.gather(self.core.diagonal(), self.blocks.diagonal(axis1=1, axis2=2))

    def dense(self) -> Array:
        """Write out the whole matrix."""
        core, local, whole = self.places.core, self.places.local[..., None], np.zeros((len(self),) * 2)
        whole[np.ix_(core, core)], whole[local, local.swapaxes(1, 2)] = self.core, self.blocks
        whole[local, core], whole[core, local] = self.below, self.right
        return whole

    def inverse(self, inverter: Inverter, vector: Array | None = None) -> Inverse:
        """Invert each site's block by an inverter, and then what is left of the core."""
        vector = np.zeros(len(self)) if vector is None else vector
        core, local = vector[self.places.core], vector[self.places.local]
        blocks = inverter(self.blocks, local)
        below, right = blocks @ self.below, blocks.swapaxes(1, 2) @ self.right
        left = self.core - _over_sites(self.right, below)
        return Inverse(self.places, inverter(left, core - _over_sites(right, local)), below, right, blocks, left)


@dataclass(frozen=True, eq=False)
class Inverse(_Operator):
    """The factors of an Arrow's inverse, named as its parts are.

    Attributes
    ----------
    left : (P, P) array
        What ``core`` is the inverse of: the common parameters' matrix, once the sites' are eliminated.
    updates : tuple of pairs of vectors
        Each pair u, v adds u vᵀ + v uᵀ.
    """

    places: Places
    core: Array
    below: Array
    right: Array
    blocks: Array
    left: Array
    updates: tuple[tuple[Array, Array], ...] = ()

    def _times(self, values: Array, transposed: bool) -> Array:
        core, below, right, blocks = self.core, self.below, self.right, self.blocks
        if transposed:
            core, below, right, blocks = core.T, right, below, blocks.swapaxes(1, 2)
        local = values[self.places.local]
        top = core @ (values[self.places.core] - _over_sites(right, local))
        total = self.places.gather(top, blocks @ local - below @ top)
        for u, v in self.updates:
            total += np.outer(u, v @ values) + np.outer(v, u @ values)
        return total

    def entries(self) -> Arrow:
        """Return the entries that lie where the Arrow has its own."""
        below = -self.below @ self.core
        blocks = self.blocks - below @ self.right.swapaxes(1, 2)
        return Arrow(self.places, self.core, below, -self.right @ self.core.T, blocks)


Matrix: TypeAlias = Array | Arrow


def dense(matrix: Matrix) -> Array:
    """Return a matrix as a plain array."""
    return matrix.dense() if isinstance(matrix, Arrow) else matrix


def summed(matrices: Iterable[Matrix]) -> Matrix:
    """Add up one matrix or more, of the same kind."""
    return reduce(add, matrices)


def restrict(matrix: Matrix, mask: Array) -> Matrix:
    """Keep the rows and the columns of a mask."""
    if not isinstance(matrix, Arrow):
        return matrix[np.ix_(mask, mask)]
    places, core, local = matrix.places.kept(mask)
    below, right = (edge[:, local][..., core] for edge in (matrix.below, matrix.right))
    return Arrow(places, matrix.core[np.ix_(core, core)], below, right, matrix.blocks[:, local][..., local])


def with_rows(matrix: Matrix, mask: Array, other: Matrix) -> Matrix:
    """Take some rows, none of which is a site's, from another matrix."""
    if not (isinstance(matrix, Arrow) and isinstance(other, Arrow)):
        return np.where(mask[:, None], dense(other), dense(matrix))
    own = mask[matrix.places.core]
    core = np.where(own[:, None], other.core, matrix.core)
    return replace(matrix, core=core, right=np.where(own, other.right, matrix.right))


def plus_diagonal(matrix: Matrix, values: Array | float, between: Array | None = None) -> Matrix:
    """Add ``diag(values)``, or its Kronecker product with a (T, T) matrix ``between`` T sets of the same parameters."""
    between = np.ones((1, 1)) if between is None else between
    values = np.broadcast_to(values, len(matrix) // max(len(between), 1))
    if not isinstance(matrix, Arrow):
        return matrix + (np.diag(values) * between if len(between) == 1 else np.kron(between, np.diag(values)))
    core, local = matrix.places.core, matrix.places.local
    core, local = values[core[: len(core) // len(between)]], values[local[:, : local.shape[1] // len(between)]]
    blocks = np.kron(between, local[..., None] * np.eye(local.shape[1]))
    return replace(matrix, core=matrix.core + np.kron(between, np.diag(core)), blocks=matrix.blocks + blocks)


def invert(matrix: Matrix, inverter: Inverter | None = None, vector: Array | None = None) -> Array | Inverse:
    """Invert a matrix, exactly or by an inverter."""
    inverter = inverter or (lambda square, _: np.linalg.inv(square))
    if isinstance(matrix, Arrow):
        return matrix.inverse(inverter, vector)
    return inverter(matrix, np.zeros(len(matrix)) if vector is None else vector)


def solve(matrix: Matrix, values: Array) -> Array:
    """Return ``matrix⁻¹ @ values``."""
    return invert(matrix) @ values if isinstance(matrix, Arrow) else np.linalg.solve(matrix, values)


def is_positive(matrix: Matrix) -> bool:
    """Tell whether a symmetric matrix is positive definite."""
    if not isinstance(matrix, Arrow):
        return bool((np.linalg.eigvalsh(matrix) > 0).all())
    return is_positive(matrix.blocks) and is_positive(matrix.inverse(on_range(0.0)).left)


def on_range(floor: float) -> Inverter:
    """Make an inverter of symmetric matrices that inverts only where its eigenvalues exceed ``floor``."""

    def inverter(square: Array, _: Array) -> Array:
        values, vectors = np.linalg.eigh(square)
        return (vectors / np.where(values > floor, values, np.inf)[..., None, :]) @ vectors.swapaxes(-1, -2)

    return inverter


def flat_directions(matrix: Matrix, floor: float) -> Array:
    """Return, as columns of length one, the directions that `on_range` leaves out."""
    if not isinstance(matrix, Arrow):
        return inverse_on_range(matrix, floor)[1]
    inverse, (values, vectors) = matrix.inverse(on_range(floor)), np.linalg.eigh(matrix.blocks)
    site, axis = np.nonzero(~(values > floor))
    own = np.zeros((len(matrix), len(site)))
    own[matrix.places.local[site].T, np.arange(len(site))] = vectors[site, :, axis].T
    common = flat_directions(inverse.left, floor)
    common = matrix.places.gather(common, -inverse.below @ common)
    return np.hstack([common / np.linalg.norm(common, axis=0), own])


def diagonal_of_product(inverse: Array | Inverse, matrix: Matrix) -> Array:
    """Return the diagonal of ``inverse @ matrix``, for a symmetric matrix."""
    if isinstance(inverse, Inverse) and isinstance(matrix, Arrow):
        return (inverse.entries() * matrix) @ np.ones(len(matrix))
    return (np.asarray(inverse) * dense(matrix)).sum(axis=1)
