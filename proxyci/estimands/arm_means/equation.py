"""The estimating equation of every estimand.

With s = 1 and g = 1 for everyone, or s = 1(A = t) and g = π_t for the members of arm t,

    Γ_a = s m_a + 1(A = a) (g / π_a) (usable / ρ) (ω − m_a),      E[b (Γ_a − s b'β_a)] = 0,

where b is the modifiers' design, or the constant. β is (arms, T, d), and all that is reported is
a function of it.
"""

from __future__ import annotations

import numpy as np

from proxyci.core.options import Options
from proxyci.estimands.arm_means.nuisances import Nuisances
from proxyci.estimands.arm_means.solution import Solution
from proxyci.exceptions import ProxyCIError
from proxyci.nuisance.response import Response
from proxyci.numerics.arrays import chunks, one_hot
from proxyci.numerics.types import Array
from proxyci.study import EffectStudy, Sample, project, whitener


def clipped(propensity: Array, clip: float | None) -> Array:
    """Hold propensities within [clip, 1 − clip]."""
    return propensity if clip is None else propensity.clip(clip, 1 - clip)


def in_own_arm(values: Array, arm: Array) -> Array:
    """Take (arms, ..., n) values to those of each row's own arm."""
    if len(values) == 2:
        return np.where(arm, values[1], values[0])
    return np.take_along_axis(values, arm.astype(np.intp).reshape(*[1] * (values.ndim - 1), -1), axis=0)[0]


def inverse_propensity(propensity: Array, arm: Array, options: Options) -> Array:
    """Return g / π in each row's own arm."""
    propensity = clipped(propensity, options.clip)
    own = in_own_arm(propensity, arm)
    if options.population is None:
        return 1 / own
    return np.where(arm == options.population, 1.0, propensity[options.population] / own)


def solve(
    sample: Sample[EffectStudy],
    nuisances: Nuisances,
    response: Response | None,
    options: Options,
    *,
    overall: bool = False,
) -> Solution:
    """Solve for β. If ``overall``, any modifiers are left out."""
    arm, means, n = sample.treatment.arm, nuisances.means, sample.study.n
    weights = sample.weights / sample.weights.sum()
    member = np.ones(n, dtype=bool) if options.population is None else arm == options.population
    inverse_weight, residual = np.zeros(n), np.zeros(means.shape[1:])
    if nuisances.omega is not None:
        inverse_weight = inverse_propensity(nuisances.propensity, arm, options)
        if not np.isfinite(inverse_weight).all():
            raise ProxyCIError(
                f"{sample.count(~np.isfinite(inverse_weight)):,} rows have a propensity of zero for the arm that they "
                "are in, so their weight is infinite. Use a smoother propensity model, or set clip=."
            )
        residual = nuisances.omega - in_own_arm(means, arm)
        if response is not None:
            inverse_weight *= response.usable / response.chance
            residual[:, ~response.usable] = 0.0
        residual *= inverse_weight

    white, basis = np.ones((1, 1)), np.ones((1, n))
    if sample.study.modifiers is not None and not overall:
        white = whitener(sample.study.modifiers.design)
        basis = project(white, sample.study.modifiers.design)
    gram = (basis * (weights * member)) @ basis.T
    if not np.linalg.eigvalsh(gram)[0] > 1e-12:
        raise ProxyCIError("A subgroup of the modifiers has no rows in the population of the effect.")
    dual = np.linalg.inv(gram)
    beta = np.zeros((*means.shape[:2], len(basis)))
    influence, loadings = np.empty((*beta.shape, n)), np.empty((len(basis), n))

    def gamma(rows: slice) -> Array:
        """Return Γ, (arms, T, rows)."""
        return member[rows] * means[..., rows] + one_hot(arm[rows], len(means))[:, None] * residual[:, rows]

    for rows in chunks(n):
        beta += gamma(rows) @ (dual @ basis[:, rows] * weights[rows]).T
    for rows in chunks(n):
        scaled = white.T @ dual @ basis[:, rows]
        fitted = beta * basis[:, rows] if len(basis) == 1 else beta @ basis[:, rows]  # BLAS is slow at the first
        np.multiply((gamma(rows) - member[rows] * fitted)[:, :, None], scaled, out=influence[..., rows])
        loadings[:, rows] = scaled * weights[rows]
    return Solution(beta @ white, influence, loadings, arm, member, inverse_weight, residual)
