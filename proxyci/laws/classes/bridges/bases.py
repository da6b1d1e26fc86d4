"""The functions q of a proxy from which the paper builds h, with E[h | Y] = the indicator of Y."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.families import Density, Family
from proxyci.numerics.arrays import Array, normalise


@dataclass(frozen=True)
class Basis:
    """One proxy's basis: a name in BASES or the user's functions, and how many functions to take."""

    kind: str | Callable[[Array], Any] | Sequence[Callable[[Array], Any]] | None = None
    size: int | None = None

    def takes_size(self, *, continuous: bool) -> bool:
        """Tell whether ``size`` counts its functions, for a proxy with a density or without."""
        return continuous if self.kind is None else isinstance(self.kind, str) and self.kind in _FUNCTIONS


@dataclass(frozen=True)
class Moments:
    """A basis under a law.

    Attributes
    ----------
    at_rows : (R or 1, F, n) array
        Its mean given the class and what the row shows.
    means : (F, R, n or 1) array
        The paper's M.
    square : (F, F) array
        The mean of q q', over classes and observations. It weights the left inverse where F exceeds R.
    """

    at_rows: Array
    means: Array
    square: Array


def _polynomial(x: Array, typical: Array, size: int) -> Array:
    z = (x - typical.mean()) / (typical.std() or 1.0)
    return np.array([z**power for power in range(size)])


def _fourier(x: Array, typical: Array, size: int) -> Array:
    # Half a period spans the data, so that the two ends of the scale do not meet.
    angle = np.pi * np.interp(x, typical[[0, -1]], [0.0, 1.0])
    return np.array([(np.cos if i % 2 or not i else np.sin)((i + 1) // 2 * angle) for i in range(size)])


def _spline(x: Array, typical: Array, size: int) -> Array:
    from scipy.interpolate import BSpline

    degree = min(3, size - 1)
    knots = np.pad(np.quantile(typical, np.linspace(0, 1, size - degree + 1)), degree, mode="edge")
    return np.moveaxis(BSpline(knots, np.eye(size), degree)(x.clip(typical[0], typical[-1])), -1, 0)


_FUNCTIONS = {"polynomial": _polynomial, "spline": _spline, "fourier": _fourier}
BASES = ("indicator", *_FUNCTIONS, "radon-nikodym")


def _own(kind: Any, x: Array) -> Array:
    """Evaluate the user's functions, after a constant."""
    flat, columns = x.ravel(), [np.ones((1, x.size))]
    for function in [kind] if callable(kind) else kind:
        try:
            values = np.asarray(function(flat.copy()), dtype=float)
        except Exception as error:
            raise ProxyCIError(f"A basis function failed on an array of a proxy's values: {error}") from error
        if values.ndim == 0:
            continue
        if values.ndim > 2 or len(values) != len(flat) or not np.isfinite(values).all():
            raise ProxyCIError(
                "A basis function must take n values and return finite numbers, shaped (n,) or (n, functions)."
            )
        columns.append(values.reshape(len(flat), -1).T)
    return np.vstack(columns).reshape(-1, *x.shape)


def moments(family: Family, theta: Array, basis: Basis, counts: Array) -> Moments:
    """Evaluate a basis in the rows, and its moments under each class's own law."""
    classes, coding, kind = len(theta), family.coding, basis.kind
    if kind is None or len(coding.widths) > 1:
        kind = "indicator" if family.discrete else "polynomial"
    shares = counts / counts.sum() if family.context else np.ones(1)
    if kind == "indicator" or (kind == "radon-nikodym" and family.discrete):
        q, tables = family.completed(theta), np.maximum(family.tables(theta), 1e-12)
        if kind == "indicator":
            return Moments(q, tables.transpose(1, 0, 2), np.diag(tables.sum(axis=0) @ shares))
        ratios = tables / tables.sum(axis=0)
        return Moments((ratios * q[:, None]).sum(axis=2), np.einsum("iln,jln->ijn", ratios, tables), np.eye(classes))

    size = basis.size or (classes if kind == "polynomial" else classes + 2)
    nodes, mass = family.quadrature(theta, nodes=size + 1 if kind == "polynomial" else 0)

    def functions(values: Array) -> Array:
        if not isinstance(kind, str):
            return _own(kind, values)
        if kind == "radon-nikodym" and isinstance(family, Density):
            return normalise(family.log_density_at(theta, values), axis=0)[0]
        return _FUNCTIONS[kind](values, np.unique(coding.scores[0]), size)

    at_nodes = functions(nodes)
    weighted = at_nodes * mass
    flat = np.broadcast_to(at_nodes, weighted.shape).reshape(len(at_nodes), -1)
    square = flat @ (weighted * shares).reshape(len(flat), -1).T
    at_rows, means = functions(family.numbers[None, None])[None, :, 0, 0], weighted.sum(axis=2)
    if not family.observed.all():
        at_rows = np.where(family.observed, at_rows, means.swapaxes(0, 1))
    return Moments(at_rows, means, square)
