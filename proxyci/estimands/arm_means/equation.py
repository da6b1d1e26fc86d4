"""The estimating equation of each arm's mean, which is linear, and so is solved in closed form.

With s = 1 and g = 1 for everyone, or s = 1(A = t) and g = π_t for the members of arm t,

    Γ_a = s m_a + 1(A = a) (g / π_a) (observed / ρ) (ω − m_a),      E[b (Γ_a − s b'β_a)] = 0,

where b is the modifiers' design, or the constant. β is (arms, T, d), and all that is reported is a function of it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from proxyci.core.estimand import Nuisances, Solution
from proxyci.core.law import Loadings, Response
from proxyci.core.options import Options
from proxyci.core.sandwich import Slope
from proxyci.exceptions import ProxyCIError
from proxyci.nuisance.regression import Regression
from proxyci.numerics.arrays import Array, chunks, in_own_group, one_hot
from proxyci.study import EffectStudy, Sample, Study, project, whitener

_ALL = slice(None)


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
        return super().has_learner or self.propensity_learner is not None or self.outcome_learner is not None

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

    def means_follow_law(self, study: Study) -> bool:
        """Tell whether m moves as the law's does. One fitted by folds does not, if there are auxiliary variables."""
        return study.auxiliary is None or self.prediction is not None


def importance(propensity: Array) -> Array:
    """Return how much each row would weigh in each arm's variance: 1 / π, within bounds."""
    return 1 / np.maximum(propensity, 0.01)


def clipped(propensity: Array, clip: float | None) -> Array:
    """Hold propensities within [clip, 1 − clip]."""
    return propensity if clip is None else propensity.clip(clip, 1 - clip)


def inverse_propensity(propensity: Array, arm: Array, options: ArmOptions) -> Array:
    """Return g / π in each row's own arm."""
    propensity = clipped(propensity, options.clip)
    own = in_own_group(propensity, arm)
    if options.population is None:
        return 1 / own
    return np.where(arm == options.population, 1.0, propensity[options.population] / own)


def treatment_slopes(
    solution: Solution, sample: Sample[Any], nuisances: ArmNuisances, propensity: Array, options: ArmOptions
) -> Iterator[Slope]:
    """Give any treatment model's block, and β's slope in it. The weights' ``propensity`` moves as its logits do."""
    if (model := nuisances.treatment_model) is None or nuisances.omega is None:
        return
    arms, moves = sample.study.grouping.indicators(), clipped(propensity, options.clip) == propensity
    # The slope of log(g / π) in each arm's logit.
    log_slope = -(arms - propensity) * (arms * moves).sum(axis=0)
    if options.population is not None:
        log_slope += (np.eye(len(arms))[:, [options.population]] - propensity) * moves[options.population]
    block, terms = model.block(sample.treatment.design, arms - nuisances.propensity), solution.weighted()
    yield block, np.hstack([(terms * level) @ block.x.T for level in log_slope[1:]])


class ArmSolution(Solution):
    """The solved equation. If ``marginal``, any modifiers are left out.

    It goes through the rows in chunks, and keeps nothing by row but the influence values.
    """

    def __init__(
        self,
        sample: Sample[EffectStudy],
        nuisances: ArmNuisances,
        response: Response | None,
        options: ArmOptions,
        *,
        marginal: bool = False,
    ) -> None:
        self.sample, self.nuisances, self.response, self.options = sample, nuisances, response, options
        self.arm, self.total, n = sample.treatment.arm, sample.weights.sum(), sample.study.n
        self.member = np.ones(n, dtype=bool) if options.population is None else self.arm == options.population
        white, self.basis = np.ones((1, 1)), np.broadcast_to(1.0, (1, n))
        if (modifiers := sample.study.modifiers) is not None and not marginal:
            self.basis = project(white := whitener(modifiers.design), modifiers.design)
        gram = np.zeros(white.shape)
        for rows in chunks(n):
            basis = np.ascontiguousarray(self.basis[:, rows])
            gram += (basis * (self._shares(rows) * self.member[rows])) @ basis.T
        if not np.linalg.eigvalsh(gram)[0] > 1e-12:
            raise ProxyCIError("A subgroup of the modifiers has no rows in the population of the effect.")
        dual, means = np.linalg.inv(gram), nuisances.means
        beta, self.dual = np.zeros((*means.shape[:2], len(gram))), white.T @ dual

        influence = np.empty((*beta.shape, n))
        gamma = influence[:, :, 0]  # Γ waits there until β is known
        for rows in chunks(n):
            arms = one_hot(self.arm[rows], len(means))[:, None]
            own = self.member[rows] * means[..., rows] + arms * self._residual(rows)
            beta += own @ (dual @ self.basis[:, rows] * self._shares(rows)).T
            gamma[..., rows] = own
        for rows in chunks(n):
            basis = self.basis[:, rows]
            fitted = beta * basis if len(basis) == 1 else beta @ basis  # BLAS is slow at the first
            centred = gamma[..., rows] - self.member[rows] * fitted
            np.multiply(centred[:, :, None], self.dual @ basis, out=influence[..., rows])
        self.beta, self.influence = beta @ white, influence.reshape(beta.size, n)

    def _shares(self, rows: slice) -> Array:
        return self.sample.weights[rows] / self.total

    def _inverse_weight(self, rows: slice) -> Array:
        """Return what multiplies each row's residual."""
        arm, propensity = self.arm[rows], self.nuisances.propensity
        if self.nuisances.omega is None:
            return np.zeros(len(arm))
        if not np.isfinite(weight := inverse_propensity(propensity[:, rows], arm, self.options)).all():
            count = self.sample.count(~np.isfinite(inverse_propensity(propensity, self.arm, self.options)))
            raise ProxyCIError(
                f"{count:,} rows have a propensity of zero for the arm that they are in, so their weight is infinite. "
                "Use a smoother propensity model, or set clip=."
            )
        return weight if self.response is None else weight * self.response.weights[rows]

    def _residual(self, rows: slice) -> Array:
        """Return ω − m in each row's own arm, times its inverse weight: (T, rows)."""
        omega, means = self.nuisances.omega, self.nuisances.means[..., rows]
        if omega is None:
            return np.zeros(means.shape[1:])
        residual = omega[:, rows] - in_own_group(means, self.arm[rows])
        if self.response is not None:
            residual[:, ~self.response.observed[rows]] = 0.0
        return residual * self._inverse_weight(rows)

    @cached_property
    def _projection(self) -> Array:
        """β is Γ times the transpose of this (d, n) array."""
        return self.dual @ self.basis * self._shares(_ALL)

    def loadings(self) -> Loadings:
        def of_omega() -> Array:
            return self._projection * self._inverse_weight(_ALL)

        def of_means(arm: int) -> Array:
            return self._projection * (self.member - (self.arm == arm) * self._inverse_weight(_ALL))

        like_law = self.options.outcome_learner is None and self.nuisances.means_follow_law(self.sample.study)
        return Loadings(of_omega, of_means if like_law else None)

    def gather(self, slope: Array) -> Array:
        return slope.reshape(self.beta.size, -1)

    def weighted(self) -> Array:
        arms = one_hot(self.arm, len(self.beta))
        return (arms[:, None, None] * self._residual(_ALL)[:, None] * self._projection).reshape(self.beta.size, -1)

    def slopes(self) -> Iterator[Slope]:
        return treatment_slopes(self, self.sample, self.nuisances, self.nuisances.propensity, self.options)
