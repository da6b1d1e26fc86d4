"""Score tests of a trait's law: of residual correlations, of a normal trait, and of normal errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.core import wald
from proxyci.core.variance import covariance
from proxyci.laws.score_test import OuterProductTests, ScoreTest, orthonormal, written_out
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.quadrature.likelihood import QuadratureLikelihood
from proxyci.laws.trait.quadrature.measurements import NormalNodes
from proxyci.laws.trait.start import draw_rows
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, Sample

_NO_FREEDOM = 2e-3
"""The share of a statistic's variance under which the fit has taken it all."""


def thinned_study(study: ClassStudy, most: float) -> ClassStudy:
    """Keep about ``most`` rows, with a survey design of their own."""
    if study.n <= most:
        return study
    rows, weights, counts = draw_rows(Sample.of(study), int(most))
    survey = replace(study.survey.take(rows), counts=counts)
    if counts is not None and survey.copies is not None:
        copies = survey.copies.copy()
        copies[survey.cluster] = counts
        survey = replace(survey, copies=copies)
    return replace(study.take(rows), survey=survey.take(slice(None), weights if counts is None else weights / counts))


class _TraitTests(OuterProductTests):
    """A moment is untested if the fit leaves under the ``least`` share of its variance."""

    def __init__(self, likelihood: TraitLikelihood, theta: Array, least: float) -> None:
        scores = np.hstack([own[likelihood.free] for _, own in likelihood.scores(theta)])
        weights, self.size, self.least = likelihood.weights, likelihood.sample.size, least
        super().__init__(likelihood.study.survey, weights / weights.sum(), orthonormal(scores, weights))
        self._left = max(1 - len(scores) / self.size, 0.1)

    def _wald(self, mean: Array, centred: Array) -> tuple[float, Array]:
        # The fitted parameters use up rows, as in a regression. The variance is that under the hypothesis, about zero.
        spread = (covariance(centred, self.survey) + np.outer(mean, mean) / self.size) / self._left
        return wald.quadratic_form(mean, spread)[0], spread


def score_tests(likelihood: TraitLikelihood, theta: Array, statistics: Array) -> list[ScoreTest]:
    """Test that each of (m, n) statistics has a mean of zero. Departures are in one observation's SD."""
    return _TraitTests(likelihood, theta, _NO_FREEDOM).test([written_out(line, None) for line in statistics])


def normality_test(likelihood: QuadratureLikelihood, theta: Array) -> ScoreTest:
    """Test a normal law against the splines of a flexible one."""
    splines = np.hstack(
        [likelihood.grid.functions[3:] @ (step.posterior - step.prior) for step in likelihood.steps(theta)]
    )
    return _TraitTests(likelihood, theta, 1e-10).test([written_out(splines)])[0]


def error_tests(likelihood: QuadratureLikelihood, theta: Array) -> dict[str, ScoreTest]:
    """Test each measurement for skewed errors, and for errors that grow with the outcome."""
    found: dict[str, list[Array]] = {}
    for step in likelihood.steps(theta):
        for proxy, nodes in zip(likelihood.study.proxies, step.proxies, strict=False):
            if isinstance(nodes, NormalNodes) and len(proxy.parts) == 1:
                second, third = nodes.hermite()
                terms = {"skewed errors": third, "uneven errors": second * likelihood.grid.nodes[:, None]}
                for fault, values in terms.items():
                    found.setdefault(f"{fault} in {proxy.name}", []).append((values * step.posterior).sum(axis=0))
    scores = np.array([np.concatenate(pieces) for pieces in found.values()])
    return dict(zip(found, score_tests(likelihood, theta, scores), strict=True))
