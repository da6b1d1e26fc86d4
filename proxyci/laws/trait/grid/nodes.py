"""The grid of u, and the functions of u from which its law is built."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from proxyci.numerics.types import Array

MOST_NODES = 301
KNOTS = np.array([-2.0, -1.3, -0.65, 0.0, 0.65, 1.3, 2.0])
"""Where the spline's knots lie in a normal law."""
_WIDER = 1.3
"""The spline's size is measured under a normal law so much wider than the trait's, so that its tails count."""


@dataclass(frozen=True, eq=False)
class Grid:
    """G evenly spaced values of u.

    Attributes
    ----------
    functions : (J, G) array
        1, u, u², and a natural cubic spline whose terms are orthonormal and have no quadratic part.
    flexible : bool
        Whether the law uses the spline, and u² by arm.
    penalty, steadying : float
        On the spline's coefficients, and on the other terms of a roomy law.
    index : (p,) array or None
        For a roomy law, the coefficients of the covariates' standardised prediction of u.
    arms : int
    floor : (K,) array
        The least variance of each measurement's errors, which the spacing still resolves.
    """

    functions: Array
    flexible: bool = False
    penalty: float = 0.0
    steadying: float = 0.0
    index: Array | None = None
    arms: int = 1
    floor: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def lay(cls, low: float, high: float, spacing: float, knots: Array, mean: float, sd: float) -> Grid:
        """Cover a range, for a trait of about this mean and SD."""
        u = np.linspace(low, high, min(int(np.ceil((high - low) / spacing)) + 1, MOST_NODES))
        cubes = np.maximum(u - knots[:, None], 0.0) ** 3
        slopes = (cubes[:-1] - cubes[-1]) / (knots[-1] - knots[:-1])[:, None]
        root = np.exp(-(((u - mean) / (_WIDER * sd)) ** 2) / 4)
        columns = np.vstack([u ** np.arange(3)[:, None], slopes[:-1] - slopes[-1]])
        triangle = np.linalg.qr((columns * root / np.linalg.norm(root)).T)[1]
        splines = np.linalg.solve(triangle.T, columns)[3:] * np.sign(triangle.diagonal()[3:, None])
        return cls(np.vstack([columns[:3], splines]))

    @property
    def nodes(self) -> Array:
        """The values of u, (G,)."""
        return self.functions[1]

    @property
    def spacing(self) -> float:
        """The distance between two nodes."""
        return float(self.nodes[1] - self.nodes[0])

    def above(self, cuts: Array) -> Array:
        """Return the (m, G) weights that sum a smooth density above each cut.

        A sharp step would err by the square of the spacing. This one is smoothed by a kernel of the fourth order.
        """
        z = ((self.nodes - cuts[:, None]) / (0.7 * self.spacing)).clip(-40, 40)
        return ndtr(z) + z * np.exp(-(z**2) / 2) / np.sqrt(8 * np.pi)
