"""Cubic splines of a dose, which go on as straight lines beyond their outer knots."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from proxyci.numerics.arrays import Array, quantiles

_MASS, _FEWEST = 0.02, 10
"""The least share, and number, of observations at the lowest or highest value for it to be a point mass."""
_TAIL_ROWS, _TAIL = 30, (0.01, 0.1)
"""The observations beyond each outer knot, and the bounds on their share."""
_CROWDED, _SKEWED = 0.4, 100.0
"""The ratio of an outer interval to the next that is crowded, and of the widest to the narrowest that is skewed."""


@dataclass(frozen=True, eq=False)
class Spline:
    """A basis that spans the constant. If it is natural, each function is one at its own knot and zero at the others.

    Attributes
    ----------
    knots : array
        Ascending and distinct.
    masses : array
        Values that each have an indicator too, so that the function may jump there.
    natural : bool
        Whether the second derivative is zero at the outer knots.
    """

    knots: Array
    masses: Array
    natural: bool = True

    @classmethod
    def place(cls, points: Array, counts: Array) -> Spline:
        """Choose up to seven knots for three or more distinct values, ascending, with the observations of each.

        They are evenly spaced in normal scores, which follows a long tail better than even shares do.
        """
        least = max(_MASS * counts.sum(), _FEWEST)
        ends = [end for end, beside in ((0, 1), (-1, -2)) if counts[end] >= max(least, 3 * counts[beside])]
        masses, points, counts = points[ends], np.delete(points, ends), np.delete(counts, ends)
        n = counts.sum()
        score = ndtri(np.clip(_TAIL_ROWS / n, *_TAIL))
        levels = ndtr(np.linspace(score, -score, 4 + np.searchsorted([300, 800, 2000], n)))
        if len(knots := np.unique(quantiles(points, levels, counts))) < len(levels):  # a heap has taken several
            knots = np.unique([*knots, *quantiles(points, [levels[0], 0.5, levels[-1]])])
        # Where the doses end abruptly the outer knots crowd, and a slope between them would be mostly noise. But the
        # effect of a dose that spans orders of magnitude is apt to be steepest there.
        gaps = np.diff(knots)
        if len(knots) > 4 and gaps.max() < _SKEWED * gaps.min():
            knots = np.delete(knots, [end for end, inner in ((0, 1), (-1, -2)) if gaps[end] < _CROWDED * gaps[inner]])
        return cls(knots, masses)

    def __len__(self) -> int:
        return len(self.knots) + 2 * (not self.natural) + len(self.masses)

    def __call__(self, x: Array) -> Array:
        """Return the functions' values, (len(self), n)."""
        from scipy.interpolate import BSpline, CubicSpline

        knots, x = (self.knots - self.knots[0]) / np.ptp(self.knots), np.asarray(x, dtype=float)
        if self.natural:
            smooth = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        else:
            smooth = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2), 3)
        scaled = (x - self.knots[0]) / np.ptp(self.knots)
        inside = scaled.clip(0, 1)
        values, beyond = smooth(inside), np.flatnonzero(scaled != inside)
        values[beyond] += (scaled - inside)[beyond, None] * smooth(inside[beyond], 1)
        return np.vstack([np.ascontiguousarray(values.T), x == self.masses[:, None]])

    def between(self, low: float, high: float) -> Spline:
        """Return a basis that spans this one over an interval."""
        knots, masses = self.knots, self.masses
        inner = knots[np.abs(knots - (low + high) / 2) < (0.5 - 1e-6) * (high - low)]
        return Spline(np.array([low, *inner, high]), masses[(low <= masses) & (masses <= high)], natural=False)

    def projection(self) -> tuple[Array, Array]:
        """Return K nodes, and the (len(self), K) lines from a function's values there to its least squares fit.

        The weight is even between the outer knots, and the fit is exact at a point mass.
        """
        points, weights = np.polynomial.legendre.leggauss(4)  # exact for the product of two cubics
        widths = np.diff(self.knots)[:, None]
        nodes = np.append(self.knots[:-1, None] + widths * (points + 1) / 2, self.masses)
        root = np.sqrt(np.append(widths / widths.sum() * weights, np.ones(len(self.masses))))
        return nodes, np.linalg.pinv((self(nodes) * root).T) * root
