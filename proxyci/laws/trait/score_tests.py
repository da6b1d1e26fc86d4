"""Score tests of a trait's law, in at most some thousands of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.core.variance import covariance, degrees_of_freedom
from proxyci.laws.classes import Settings
from proxyci.laws.trait import Task, TraitFit, TraitLikelihood
from proxyci.laws.trait.start import draw_rows
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_NO_FREEDOM = 2e-3
"""The share of a statistic's variance under which the fit has taken it all."""


def some_rows(study: ClassStudy, most: float) -> tuple[ClassStudy, Array]:
    """Keep about ``most`` rows, with a survey design of their own, and give their weights."""
    survey = study.survey
    weights = np.ones(study.n) if survey.weights is None else survey.weights
    if study.n <= most:
        return study, weights
    rows, weights = draw_rows(study, weights, int(most))
    return replace(study.take(rows), survey=survey.take(rows, weights)), weights / weights.mean()


@dataclass(frozen=True, eq=False)
class Seen:
    """A study, and a law that is fitted to it."""

    study: ClassStudy
    fit: TraitFit
    settings: Settings

    def task(self, most: float = np.inf) -> Task:
        """Set the same fit again, in about ``most`` rows."""
        freed, bridged = np.flatnonzero(self.fit.law.standardiser.freed).tolist(), self.study.treatment is not None
        task = Task(*some_rows(self.study, most), settings=self.settings, freed=freed, strict=False)
        return replace(task, roomy=bridged, expanded=bridged)


@dataclass(frozen=True, eq=False)
class Tested:
    """The means of m statistics, once all that the fit can absorb is taken out of them (Neyman's C(α)).

    Attributes
    ----------
    means : (m,) array
        In standard deviations of one row's value.
    covariance : (m, m) array
    free : (m,) boolean array
        Whether anything is left to test.
    """

    means: Array
    covariance: Array
    free: Array
    df: float

    @property
    def z(self) -> Array:
        """Each one's test statistic, or NaN."""
        return np.where(self.free, self.means / np.sqrt(self.covariance.diagonal()), np.nan)


def score_test(likelihood: TraitLikelihood, theta: Array, statistics: Array) -> Tested:
    """Test that (m, n) statistics have a mean of zero."""
    scores = np.hstack([own[likelihood.free] for _, own in likelihood.scores(theta)])
    shares, survey = likelihood.weights / likelihood.weights.sum(), likelihood.study.survey
    scores /= np.sqrt(scores**2 @ shares)[:, None] + 1e-300
    slopes = np.linalg.lstsq((scores * shares) @ scores.T, (scores * shares) @ statistics.T, rcond=1e-9)[0]
    left = statistics - slopes.T @ scores
    variances = left**2 @ shares
    left /= np.sqrt(variances)[:, None] + 1e-300
    # The fitted parameters use up rows, as in a regression. The variance is that under the hypothesis, about zero.
    means, inflation = left @ shares, 1 / max(1 - len(scores) * (shares @ shares), 0.1)
    spread = (covariance(left - means[:, None], survey) + np.outer(means, means) * (shares @ shares)) * inflation
    return Tested(means, spread, variances > _NO_FREEDOM * (statistics**2 @ shares), degrees_of_freedom(survey))
