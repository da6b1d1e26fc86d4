"""A normal law with each class's own variance, and a mean linear in the measurement design."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from proxyci.laws.classes.coding import Coding
from proxyci.laws.classes.families.base import Density, Kind, whitened
from proxyci.numerics.arrays import Array
from proxyci.study import Proxy

LOG_SD_FLOOR = np.log(1e-4)
"""A class this much narrower than the whole column has collapsed onto a point."""

State = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Gaussian(Density[State]):
    """``theta`` holds the mean's coefficients and then the log standard deviation.

    Attributes
    ----------
    values : (n,) array
        Standardised by the coding's location and scale; zero where missing.
    x : (d, n) array or None
        The whitened measurement design.
    """

    values: Array
    x: Array | None = None

    shape_name: ClassVar[str] = "normal"

    @property
    def design(self) -> Array:
        return super().design if self.x is None else self.x

    @property
    def layout(self) -> tuple[Array, Array]:
        spread = np.arange(self.size) == self.size - 1
        return spread.astype(int), np.where(spread | (self.x is None), 0, np.arange(self.size) + 1)

    @property
    def size(self) -> int:
        return 2 if self.x is None else len(self.x) + 1

    @property
    def response(self) -> Array:
        return np.where(self.observed, self.values, np.nan)

    @property
    def numbers(self) -> Array:
        return self.coding.location + self.coding.scale * self.values

    @property
    def cost(self) -> int:
        return 3

    @cached_property
    def _present(self) -> Array | None:
        """The mask of observed rows, or None if all are, which saves a pass."""
        return None if self.observed.all() else self.observed

    @property
    def _design(self) -> Array:
        return np.ones((1, len(self.codes))) if self.x is None else self.x

    def _masked(self, by_row: Array) -> Array:
        return by_row if self._present is None else by_row * self._present

    def _prior(self, n_classes: int) -> tuple[float, float]:
        """The pseudo-observations' number and variance. They regularise the spread and leave the mean."""
        return 0.0 if self.pseudo is None else float(self.pseudo.sum()), 1 / n_classes**2

    def moments(self, theta: Array) -> tuple[Array, Array]:
        """Return the standardised means, (..., R, n or 1), and standard deviations, (..., R, 1)."""
        mean = theta[..., :1] if self.x is None else theta[..., :-1] @ self.x
        return mean, np.exp(np.maximum(theta[..., -1:], LOG_SD_FLOOR))

    def described(self, theta: Array) -> Array:
        mean, sd = np.broadcast_arrays(*self.moments(theta))
        return np.stack([self.coding.location + self.coding.scale * mean, self.coding.scale * sd], 1)

    def log_density_at(self, theta: Array, values: Array) -> Array:
        mean, sd = (part[:, None, None] for part in self.moments(theta))
        z = ((values - self.coding.location) / self.coding.scale - mean) / sd
        return -z * z / 2 - np.log(sd)

    def state(self, theta: Array) -> State:
        mean, sd = self.moments(theta)
        z = self.values - mean
        z /= sd
        return z, sd

    def log_density(self, state: State) -> tuple[Array, Array | float]:
        z, sd = state
        logs = z * z
        logs *= -0.5
        logs -= np.log(sd * self.coding.scale * np.sqrt(2 * np.pi))
        count, variance = self._prior(z.shape[-2])
        return self._masked(logs), count and -count * (np.log(sd) + variance / sd**2 / 2).sum(axis=(-2, -1))

    def gradient(self, state: State, resp: Array) -> Array:
        z, sd = state
        count, variance = self._prior(len(resp))
        resp = self._masked(resp)
        first = resp * z
        spread = np.einsum("jn,jn->j", first, z) - resp.sum(axis=1) + count * (variance / sd[:, 0] ** 2 - 1)
        return np.column_stack([first @ self._design.T / sd, spread * (np.log(sd[:, 0]) > LOG_SD_FLOOR + 1e-9)])

    def information(self, state: State, resp: Array) -> Array:
        z, sd = state
        count, variance = self._prior(len(resp))
        resp, x = self._masked(resp), self._design
        total = np.empty((len(resp), self.size, self.size))
        total[:, :-1, :-1] = (resp[:, None] * x) @ x.T / sd[..., None] ** 2
        total[:, -1, :-1] = total[:, :-1, -1] = 2 * (resp * z) @ x.T / sd
        total[:, -1, -1] = 2 * (resp * z * z).sum(axis=1) + 2 * count * variance / sd[:, 0] ** 2
        return total

    def scores(self, state: State, j: int) -> Array:
        z, sd = state[0][j], state[1][j]
        return self._masked(np.vstack([self._design * (z / sd), z * z - 1]))

    def local_scores(self, theta: Array) -> Array:
        z, sd = self.state(theta)
        return self._masked(np.stack([z / sd, z * z - 1], axis=1))

    def widened(self, theta: Array, amount: float) -> Array:
        return theta + amount * (np.arange(self.size) == self.size - 1)

    def update(self, resp: Array) -> Array:
        count, variance = self._prior(resp.shape[-2])
        resp, x = self._masked(resp), self._design
        cross = resp @ (x * self.values).T
        gram = (resp @ (x[:, None] * x).reshape(-1, x.shape[1]).T).reshape(*cross.shape, -1)
        coefficients = np.linalg.solve(gram + 1e-9 * np.eye(len(x)), cross[..., None])[..., 0]
        squares = resp @ self.values**2 - (coefficients * cross).sum(axis=-1) + count * variance
        spread = np.maximum(squares / (resp.sum(axis=-1) + count + 1e-12), np.exp(2 * LOG_SD_FLOOR))
        return np.concatenate([coefficients, np.log(spread)[..., None] / 2], axis=-1)

    def collapsed(self, theta: Array) -> bool:
        return bool(theta[:, -1].min() < LOG_SD_FLOOR + 0.1)

    def tables(self, theta: Array) -> Array:
        mean, sd = self.moments(theta)
        edges = (np.asarray(self.coding.edges[0]) - self.coding.location) / self.coding.scale
        z = (np.concatenate([[-np.inf], edges, [np.inf]])[:, None] - mean[:, None]) / sd[..., None]
        # Differences of the nearer tail keep their precision far from the mean.
        tail = ndtr(-np.abs(z))
        straddles = (z[:, :-1] < 0) & (z[:, 1:] >= 0)
        return np.where(straddles, 1 - tail[:, :-1] - tail[:, 1:], np.abs(np.diff(tail, axis=1)))

    def quadrature(self, theta: Array, part: int = 0, nodes: int = 0) -> tuple[Array, Array]:
        mean, sd = self.moments(theta)
        points, mass = _rule(nodes, 4001 if self.x is None else 161)
        standard = mean[:, None] + sd[..., None] * points[:, None]
        return self.coding.location + self.coding.scale * standard, mass[None, :, None]

    def draw(self, theta: Array, classes: Array, uniform: Array) -> Gaussian:
        mean, sd = self.moments(theta)
        centre = mean[classes, 0 if self.x is None else np.arange(len(classes))]
        values = self._masked(centre + sd[classes, 0] * ndtri(uniform.clip(1e-16, 1 - 1e-16)))
        codes = np.searchsorted(np.asarray(self.coding.edges[0]), self.coding.location + self.coding.scale * values)
        return replace(self, values=values, codes=np.where(self.observed, codes, self.codes).astype(np.int16))


@cache
def _rule(nodes: int, grid: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes, exact for polynomials, or with ``nodes=0`` a fine grid for any function."""
    if nodes:
        points, mass = hermegauss(nodes)
    else:
        points = np.linspace(-8, 8, grid)
        mass = np.exp(-(points**2) / 2)
    return points, mass / mass.sum()


def _build(proxy: Proxy, coding: Coding) -> Gaussian:
    values = np.nan_to_num((proxy.parts[0].values - coding.location) / coding.scale, copy=False)
    return Gaussian(coding, coding.codes(proxy), None, values, whitened(proxy, coding))


def _by_level(described: Array, coding: Coding) -> Array:
    below = ndtr((np.asarray(coding.edges[0]) - described[:, :1]) / described[:, 1:])
    return np.diff(below, prepend=0.0, append=1.0)


GAUSSIAN = Kind(name="gaussian", numeric=True, fewest=5, build=_build, by_level=_by_level)
UNCENSORED = replace(GAUSSIAN, name="uncensored", censors=False)
