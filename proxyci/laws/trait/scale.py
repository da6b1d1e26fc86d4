"""The mean's conversions: to standard deviations of Y(0), and to the median of the proxies' own effects."""

from __future__ import annotations

import numpy as np

from proxyci.core.delta import Transformation
from proxyci.exceptions import ProxyCIError
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, project, whitener


def standard(study: ClassStudy, marginal: Array) -> tuple[float, float]:
    """Return the mean and SD of u(0), from the means of u and u², if the outcome is to be standardised by them."""
    if study.has_units:
        return 0.0, 1.0
    if not (variance := marginal[0, 1] - marginal[0, 0] ** 2) > 0:
        raise ProxyCIError(
            "The outcome's variance in the reference arm is estimated as negative, so it cannot be standardised. The "
            "proxies are too weak for so few rows. Give it units with anchor=."
        )
    return float(marginal[0, 0]), float(np.sqrt(variance))


def _constant(study: ClassStudy) -> Array:
    """Return the coefficients with which the modifiers' columns sum to one."""
    if study.modifiers is None:
        return np.ones(1)
    white = whitener(study.modifiers.design)
    return project(white, study.modifiers.design).mean(axis=1) @ white


def mean_transformation(study: ClassStudy, votes: int, *, each: bool = False) -> Transformation | None:
    """Convert the series u, u² if the outcome has no units, and then ``votes`` proxies' own.

    With ``each``, every proxy's own effect is reported, and not their median.
    """
    if study.has_units and not votes:
        return None
    constant = _constant(study)

    def apply(beta: Array, marginal: Array) -> Array:
        (centre, scale), chosen = standard(study, marginal), beta[:, :1]
        if votes:
            effects = beta[:, -votes:] - beta[:1, -votes:]
            order = np.argsort(marginal[:, -votes:] - marginal[:1, -votes:], axis=1)[:, [(votes - 1) // 2, votes // 2]]
            middle = np.take_along_axis(effects, order[..., None], axis=1).mean(axis=1, keepdims=True)
            chosen = beta[:1, :1] + (effects if each else middle)
        return (chosen - centre * constant) / scale

    def of_omega(omega: Array, marginal: Array) -> Array | None:
        centre, scale = standard(study, marginal)
        return None if votes else (omega[:1] - centre) / scale

    return Transformation(apply, omega=of_omega)
