"""The two confounders that several designs share: a uniform one of variance one, and a fair coin."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss

from benchmarks.cells import Row
from proxyci.numerics.arrays import Array

ROWS = 3000
RIGHT, WRONG = "c1 + c2 + I(c1**2)", "c1 + c2"
MODELS = {"right": (RIGHT, RIGHT), "outcome wrong": (RIGHT, WRONG), "treatment wrong": (WRONG, RIGHT)}
"""The confounders of the treatment model and of the outcome model."""


def linear(c1: Array, c2: Array, *coefficients: float) -> Array:
    """Return a linear predictor, given those of the constant, of each confounder, and of the centred square."""
    constant, first, second, square = coefficients
    return constant + first * c1 + second * c2 + square * (c1**2 - 1)


def confounders(n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw them."""
    return np.sqrt(3) * rng.uniform(-1, 1, n), rng.integers(2, size=n)


def average(function: Callable[[Array, Array], Array]) -> float:
    """Integrate over them."""
    nodes, weights = leggauss(40)
    return float(sum(weights @ function(np.sqrt(3) * nodes, np.full(40, c2)) for c2 in (0, 1)) / 4)


def with_spread(summary: Row) -> Row:
    """Round a row of ``monte_carlo``, with the standard deviation and the mean standard error."""
    return {
        "bias": "{bias:.4f} ({bias_mcse:.4f})".format_map(summary),
        "SD": f"{np.sqrt(summary['n_var'] / ROWS):.4f}",
        "SE": f"{np.sqrt(summary['n_se2'] / ROWS):.4f}",
        "coverage": "{coverage:.3f}".format_map(summary),
        "warned": summary["warned"],
        "failed": "{failed}/{replicates}".format_map(summary),
    }
