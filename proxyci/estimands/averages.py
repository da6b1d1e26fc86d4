"""Averages over the rows of a regression with a hidden regressor, and their covariance with its coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from proxyci.core.equation import Equation, class_weights
from proxyci.core.estimand import Estimate, Nuisances, Stack
from proxyci.core.estimator import by_study_row
from proxyci.core.variance import centred_covariance, squared_shares
from proxyci.estimands.glm import Coefficients
from proxyci.numerics.arrays import Array
from proxyci.study import EquationStudy, Sample, Survey


@dataclass(frozen=True, kw_only=True)
class Averaged(Estimate):
    """``weights``, (T, n), are those of the study's rows in each class, and sum to one."""

    weights: Array


@dataclass(frozen=True, eq=False)
class Averages(Equation[EquationStudy]):
    """A regression's coefficients, and then the means of a fixed function of the regressors.

    ``function`` gives (k, n) values in a study's rows at one class. The means' errors are measured from the averages
    that these same rows have at their true classes, just as statsmodels takes the regressors as fixed. What is left
    is the noise of ω.
    """

    regression: Coefficients
    function: Callable[[EquationStudy, int], Array]

    def phi(self, beta: Array, study: EquationStudy, level: int) -> Array:
        size = len(self.regression.parameters(study).names)
        means = self.function(study, level) - beta[size:, None]
        return np.vstack([self.regression.phi(beta[:size], study, level), means])

    def root(self, sample: Sample[EquationStudy], weights: Array) -> tuple[Array, Array]:
        (beta, inverse), total = self.regression.root(sample, weights), weights.sum()
        means = np.add.reduce([self.function(sample.study, level) @ own for level, own in enumerate(weights)]) / total
        return np.append(beta, means), block_diag(inverse, np.eye(len(means)) / total)

    def finish(self, stack: Stack[EquationStudy, Nuisances], estimate: Estimate) -> Averaged:
        sample, study = stack.sample, stack.sample.study
        omega = np.mean([class_weights(study, split)[0] for split in stack.splits], axis=0)
        inverse = self.root(sample, omega * sample.weights / sample.weights.sum())[1]
        by_level = [by_study_row([inverse @ phi], stack.place) for phi in self.on(study)(estimate.beta)]
        omega = by_study_row([omega], stack.place)
        known = _full_data_covariance(by_level, omega, study.survey)
        size = len(self.regression.parameters(study).names)
        known[:size, :size] = 0.0
        weights = omega * study.survey.row_weights(omega.shape[1])
        weights /= weights.sum()
        return Averaged(**vars(replace(estimate, covariance=estimate.covariance - known)), weights=weights)


def _full_data_covariance(by_level: list[Array], omega: Array, survey: Survey) -> Array:
    """Estimate the covariance that the mean of some influence values would have, were each row's class known.

    The product of two rows' sums with ω is unbiased as it is. A row's product with itself must be summed with ω too.
    """
    summed = np.add.reduce([own * weight for own, weight in zip(by_level, omega, strict=True)])
    squares = squared_shares(survey, omega.shape[1])
    if survey.fraction is not None and survey.stratum is not None:
        squares *= 1 - survey.fraction[survey.stratum[survey.cluster]]
    own = sum((lines * (weight * squares)) @ lines.T for lines, weight in zip(by_level, omega, strict=True))
    return centred_covariance(summed, survey, finite=True) + own - (summed * squares) @ summed.T
