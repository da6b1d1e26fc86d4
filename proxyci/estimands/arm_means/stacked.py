"""The sandwich over all estimating equations, written as terms added to the influence values.

Each term is a nuisance's own influence, times the slope of β in that nuisance. Slopes and terms
have β's shape, flattened, on their first axis. The outcome's law gives its own term.
"""

from __future__ import annotations

import numpy as np

from proxyci.core.options import Options
from proxyci.estimands.arm_means.equation import clipped
from proxyci.estimands.arm_means.nuisances import Nuisances
from proxyci.estimands.arm_means.solution import Solution
from proxyci.nuisance.response import Response
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.types import Array
from proxyci.study import EffectStudy, Sample, whitened


def _by_arm(solution: Solution, values: Array) -> Array:
    """Return loadings times (T, n) values in each arm's own rows: (arms * T * d, n)."""
    arms = one_hot(solution.arm, len(solution.beta))
    return (arms[:, None, None] * values[:, None] * solution.loadings).reshape(solution.beta.size, -1)


def response_term(solution: Solution, response: Response) -> Array:
    """Account for the fitted chance of having a bridge. This matters even when every model is right."""
    model, design = response.model, response.design
    slope = -_by_arm(solution, solution.residual * (1 - response.chance)) @ whitened(model.whitener, design).T
    surprise = response.usable - response.chance
    return model.effect(np.stack([-slope, slope], axis=1), design, np.array([-surprise, surprise]))


def treatment_term(
    sample: Sample[EffectStudy], solution: Solution, nuisances: Nuisances, options: Options
) -> Array | float:
    """Account for the fitted propensities."""
    model, propensity, treatment = nuisances.treatment_model, nuisances.propensity, sample.treatment
    if model is None or nuisances.omega is None:
        return 0.0
    arms = one_hot(treatment.arm, len(propensity))
    moves = clipped(propensity, options.clip) == propensity
    log_slope = -(arms - propensity) * (arms * moves).sum(axis=0)
    if options.population is not None:
        log_slope += (np.eye(len(arms))[:, [options.population]] - propensity) * moves[options.population]
    terms, x = _by_arm(solution, solution.residual), whitened(model.whitener, treatment.design)
    slope = np.stack([(terms * level) @ x.T for level in log_slope], axis=1)
    return model.effect(slope, treatment.design, arms - propensity)
