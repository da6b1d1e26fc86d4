"""Between a precise bridge and a robust one: ω = precise + w (robust − precise), which is a bridge for any w.

The precise bridge is biased by error rates that are differential. Under a prior on those, its bias has variance τ².
With D the robust estimate less the precise one, the mean squared error is least at

    w = (τ² − Cov(precise, D)) / (τ² + Var D),

and is then the variance of the mixed estimate plus (1 − w)² τ².
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from proxyci.core import wald
from proxyci.core.estimand import Stack
from proxyci.core.law import HiddenLaw, Loadings, Prediction
from proxyci.core.sandwich import Slope
from proxyci.core.stack import Estimator, linearise
from proxyci.core.variance import covariance
from proxyci.exceptions import Note, ProxyCIError
from proxyci.numerics.arrays import Array
from proxyci.study import Sample
from proxyci.study.studies import S

_STEP = 0.01
"""The weight at which the estimate's slope in the weight is taken. The robust equation itself may have no root."""


@dataclass(frozen=True, eq=False)
class Mixed(Prediction):
    """Two predictions of one law, which differ in ω alone.

    Attributes
    ----------
    weight : float
        The robust one's share.
    noise : float or None
        For a refit, the mean square of the bridges' difference in the fit that the weight was chosen for. The odds of
        the weight fall as that grows, as they would if it were chosen again. Otherwise a fold or a draw in which a
        weak proxy says nothing would swamp all the rest.
    """

    precise: Prediction
    robust: Prediction
    sample: Sample[Any]
    weight: float
    noise: float | None = None

    @cached_property
    def own_noise(self) -> float:
        """The mean square of the bridges' difference in these rows. Infinite if there is no robust bridge."""
        try:
            gap = np.asarray(self.robust.omega) - np.asarray(self.precise.omega)
        except ProxyCIError:
            return np.inf
        return float(np.average((gap**2).sum(axis=0), weights=self.sample.weights))

    @cached_property
    def _share(self) -> float:
        if not self.weight or not self.noise:
            return self.weight
        kept = self.weight * self.noise
        return kept / (kept + (1 - self.weight) * self.own_noise) if np.isfinite(self.own_noise) else 0.0

    def _mix(self, name: str) -> Array:
        precise: Array = getattr(self.precise, name)
        return precise + self._share * (getattr(self.robust, name) - precise) if self._share else precise

    @property
    def means(self) -> Array:
        return self.precise.means

    @cached_property
    def omega(self) -> Array:
        return self._mix("omega")

    @property
    def targets(self) -> Array:
        return self._mix("targets")

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        # The two have the same blocks, but either may leave out a slope that vanishes.
        others = self.robust.pullback(loadings, stacked=stacked) if self._share else ()
        for precise, robust in zip_longest(self.precise.pullback(loadings, stacked=stacked), others):
            low, high = (0.0 if own is None else own[1] for own in (precise, robust))
            yield (precise or robust)[0], np.asarray(low + self._share * (high - low))

    def missingness_term(self, influence: Array) -> Array | float:
        return self.precise.missingness_term(influence)

    def notes(self) -> list[Note]:
        return self.precise.notes()


class AdaptiveLaw(HiddenLaw[S]):
    """A law with two bridges. Until it is given a weight, it has the precise one."""

    @abstractmethod
    def predict(self, sample: Sample[S], importance: Array | None = None) -> Mixed:
        """Evaluate both bridges, each when it is first needed."""

    @abstractmethod
    def weighted(self, weight: float) -> AdaptiveLaw[S]:
        """Give the robust bridge this share."""

    @abstractmethod
    def differential_bias(self, influence: Array) -> Array:
        """Return a (P, k) root of τ², for an estimate with these (P, n) influence values."""


class Adaptation(NamedTuple):
    """The robust bridge's weight, and a (P, k) root of the covariance of the bias that is left."""

    weight: float
    bias: Array
    notes: tuple[Note, ...] = ()


def best_weight(bias: float, variance: float, cross: float = 0.0) -> float:
    """Return w, given τ², the variance of D, and its covariance with the precise estimate."""
    return float(np.clip((bias - cross) / (bias + variance), 0.0, 1.0)) if bias + variance > 0 else 1.0


def _pilot_nuisances(estimator: Estimator[S, Any, Any], law: AdaptiveLaw[S]) -> Callable[[float], Any]:
    """Give the nuisances as a smooth function of the weight. A learner is dear and not smooth, so it is fitted once."""
    sample = estimator.sample
    if not estimator.options.has_learner:
        return lambda weight: estimator.estimand.nuisances(sample, sample, law.weighted(weight))
    once = {keyword: values[:1] if keyword == "folds" else values for keyword, values in sample.given.items()}
    learned = replace(estimator, sample=replace(sample, given=once), progress=False).cross_fit()[0]
    start = law.predict(sample, learned.importance)

    def moved(weight: float) -> Any:
        prediction = replace(start, weight=weight)
        return replace(learned, omega=learned.omega + (prediction.omega - start.omega), prediction=prediction)

    return moved


def adapt(estimator: Estimator[S, Any, Any], law: AdaptiveLaw[S]) -> Adaptation:
    """Choose one weight for all of β, from the precise estimate and its slope in the weight.

    The squared errors are summed in the metric of the precise estimate's variance, so that no coding of β matters.
    """
    sample, place, estimand = estimator.sample, estimator.place, estimator.estimand
    at_weight, response = _pilot_nuisances(estimator, law), law.response(sample)
    options = replace(estimator.options, cov_type="stacked" if law.stackable else "influence")

    def influence(weight: float) -> Array:
        nuisances = at_weight(weight)
        stack = Stack(sample, place, law, [nuisances], nuisances.prediction, response)
        return linearise(stack, nuisances, options, estimand).errors[0]

    precise = influence(0.0)
    bias = law.differential_bias(precise)
    try:
        change = (influence(_STEP) - precise) / _STEP
    except ProxyCIError as error:
        return Adaptation(0.0, bias, (Note(f"The weight is zero, since the efficient method is refused: {error}"),))
    chosen = precise[estimand.decisive]
    spread = (chosen * sample.weights) @ chosen.T / sample.weights.sum()
    white = wald.whitened(np.eye(len(precise))[:, estimand.decisive], spread).T
    precise, change, survey = (white @ precise)[:, place], (white @ change)[:, place], sample.study.survey
    variance, plus, minus = (
        covariance(lines, survey, finite=True).trace() for lines in (change, precise + change, precise - change)
    )
    weight = best_weight(((white @ bias) ** 2).sum(), variance, (plus - minus) / 4)
    return Adaptation(weight, (1 - weight) * bias)
