"""The estimating equation of each arm's mean, which is linear, and so is solved in closed form.

With s = 1 and g = 1 for everyone, or s = 1(A = t) and g = π_t for the members of arm t,

    Γ_a = s m_a + 1(A = a) (g / π_a) (observed / ρ) (ω − m_a),      E[b (Γ_a − s b'β_a)] = 0,

where b is the modifiers' design, or the constant. β is (arms, T, d), and all that is reported is a function of it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxyci.core.estimand import Nuisances, Solution
from proxyci.core.law import Loadings, Response
from proxyci.core.options import Options
from proxyci.core.sandwich import Slope
from proxyci.exceptions import ProxyCIError
from proxyci.nuisance.regression import Regression
from proxyci.numerics.arrays import chunks, one_hot
from proxyci.numerics.types import Array
from proxyci.study import EffectStudy, Sample, Treatment, project, whitener


@dataclass(frozen=True, kw_only=True)
class ArmOptions(Options):
    """See the models' ``fit``.

    Attributes
    ----------
    population : int or None
        The arm whose members the effect is averaged over. None is everyone.
    propensity : (arms, n) array or None
        Known propensities.
    """

    population: int | None = None
    propensity: Array | None = None
    propensity_learner: Any = None
    outcome_learner: Any = None
    clip: float | None = None

    @property
    def has_learner(self) -> bool:
        return self.propensity_learner is not None or self.outcome_learner is not None

    def by_row(self) -> dict[str, Array | None]:
        return super().by_row() | {"propensity": self.propensity}


@dataclass(frozen=True, eq=False, kw_only=True)
class ArmNuisances(Nuisances):
    """The propensity π and the outcome regression m, beside ω.

    Attributes
    ----------
    propensity : (arms, n) array
        Before any clipping.
    means : (arms, T, n) array
    treatment_model : Regression or None
        The model behind the propensities, where it is parametric and fitted to the same rows.
    """

    propensity: Array
    means: Array
    treatment_model: Regression | None = None

    @property
    def importance(self) -> Array:
        return importance(self.propensity)


def importance(propensity: Array) -> Array:
    """Return how much each row would weigh in each arm's variance: 1 / π, within bounds."""
    return 1 / np.maximum(propensity, 0.01)


def clipped(propensity: Array, clip: float | None) -> Array:
    """Hold propensities within [clip, 1 − clip]."""
    return propensity if clip is None else propensity.clip(clip, 1 - clip)


def in_own_arm(values: Array, arm: Array) -> Array:
    """Take (arms, ..., n) values to those of each row's own arm."""
    if len(values) == 2:
        return np.where(arm, values[1], values[0])
    return np.take_along_axis(values, arm.astype(np.intp).reshape(*[1] * (values.ndim - 1), -1), axis=0)[0]


def inverse_propensity(propensity: Array, arm: Array, options: ArmOptions) -> Array:
    """Return g / π in each row's own arm."""
    propensity = clipped(propensity, options.clip)
    own = in_own_arm(propensity, arm)
    if options.population is None:
        return 1 / own
    return np.where(arm == options.population, 1.0, propensity[options.population] / own)


@dataclass(frozen=True, eq=False)
class ArmSolution(Solution):
    """The solved equation.

    Attributes
    ----------
    projection : (d, n) array
        β = Γ @ projection.T.
    member : (n,) boolean array
        Whether the row is in the population of the effect.
    inverse_weight : (n,) array
        What multiplies a row's residual.
    residual : (T, n) array
        ω − m in the row's own arm, times ``inverse_weight``.
    """

    beta: Array
    influence: Array
    projection: Array
    member: Array
    inverse_weight: Array
    residual: Array
    treatment: Treatment
    nuisances: ArmNuisances
    options: ArmOptions

    def loadings(self) -> Loadings:
        def of_means(arm: int) -> Array:
            return self.projection * (self.member - (self.treatment.arm == arm) * self.inverse_weight)

        return Loadings(
            self.projection * self.inverse_weight, of_means if self.options.outcome_learner is None else None
        )

    def gather(self, slope: Array) -> Array:
        return slope.reshape(self.beta.size, -1)

    def weighted(self) -> Array:
        arms = one_hot(self.treatment.arm, len(self.beta))
        return (arms[:, None, None] * self.residual[:, None] * self.projection).reshape(self.beta.size, -1)

    def slopes(self) -> Iterator[Slope]:
        model, propensity, options = self.nuisances.treatment_model, self.nuisances.propensity, self.options
        if model is None or self.nuisances.omega is None:
            return
        arms, moves = one_hot(self.treatment.arm, len(propensity)), clipped(propensity, options.clip) == propensity
        # The slope of log(g / π) in each arm's logit.
        log_slope = -(arms - propensity) * (arms * moves).sum(axis=0)
        if options.population is not None:
            log_slope += (np.eye(len(arms))[:, [options.population]] - propensity) * moves[options.population]
        block, terms = model.block(self.treatment.design, arms - propensity), self.weighted()
        yield block, np.hstack([(terms * level) @ block.x.T for level in log_slope[1:]])


def solve(
    sample: Sample[EffectStudy],
    nuisances: ArmNuisances,
    response: Response | None,
    options: ArmOptions,
    *,
    marginal: bool = False,
) -> ArmSolution:
    """Solve for β. If ``marginal``, any modifiers are left out."""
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
            inverse_weight *= response.weights
            residual[:, ~response.observed] = 0.0
        residual *= inverse_weight

    white, basis = np.ones((1, 1)), np.ones((1, n))
    if sample.study.modifiers is not None and not marginal:
        white = whitener(sample.study.modifiers.design)
        basis = project(white, sample.study.modifiers.design)
    gram = (basis * (weights * member)) @ basis.T
    if not np.linalg.eigvalsh(gram)[0] > 1e-12:
        raise ProxyCIError("A subgroup of the modifiers has no rows in the population of the effect.")
    dual = np.linalg.inv(gram)
    beta = np.zeros((*means.shape[:2], len(basis)))
    influence, projection = np.empty((*beta.shape, n)), np.empty((len(basis), n))

    def gamma(rows: slice) -> Array:
        """Return Γ, (arms, T, rows)."""
        return member[rows] * means[..., rows] + one_hot(arm[rows], len(means))[:, None] * residual[:, rows]

    for rows in chunks(n):
        beta += gamma(rows) @ (dual @ basis[:, rows] * weights[rows]).T
    for rows in chunks(n):
        scaled = white.T @ dual @ basis[:, rows]
        fitted = beta * basis[:, rows] if len(basis) == 1 else beta @ basis[:, rows]  # BLAS is slow at the first
        np.multiply((gamma(rows) - member[rows] * fitted)[:, :, None], scaled, out=influence[..., rows])
        projection[:, rows] = scaled * weights[rows]
    parts = influence.reshape(beta.size, n), projection, member, inverse_weight, residual
    return ArmSolution(beta @ white, *parts, sample.treatment, nuisances, options)
