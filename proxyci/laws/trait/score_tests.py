"""Score tests of a trait's law: of residual correlations, of a normal trait, and of normal errors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.core import wald
from proxyci.core.variance import covariance, degrees_of_freedom
from proxyci.laws.classes.checks.score_tests import ScoreTest
from proxyci.laws.trait.likelihood import TraitLikelihood
from proxyci.laws.trait.quadrature.likelihood import QuadratureLikelihood
from proxyci.laws.trait.quadrature.measurements import NormalNodes
from proxyci.laws.trait.start import draw_rows
from proxyci.numerics.arrays import Array, effective_size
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


def _adjusted(likelihood: TraitLikelihood, theta: Array, statistics: Array) -> tuple[Array, Array, Array]:
    """Take from (m, n) statistics all that the fit can absorb (Neyman's C(α)).

    Returns their means, in standard deviations of one observation's value, the covariance of those, and the mask of
    the statistics of which anything is left to test.
    """
    scores = np.hstack([own[likelihood.free] for _, own in likelihood.scores(theta)])
    shares, survey = likelihood.weights / likelihood.weights.sum(), likelihood.study.survey
    scores /= np.sqrt(scores**2 @ shares)[:, None] + 1e-300
    slopes = np.linalg.lstsq((scores * shares) @ scores.T, (scores * shares) @ statistics.T, rcond=1e-9)[0]
    left = statistics - slopes.T @ scores
    variances = left**2 @ shares
    left /= np.sqrt(variances)[:, None] + 1e-300
    # The fitted parameters use up rows, as in a regression. The variance is that under the hypothesis, about zero.
    means, size = left @ shares, effective_size(shares, survey.counts)
    spread = covariance(left - means[:, None], survey) + np.outer(means, means) / size
    return means, spread / max(1 - len(scores) / size, 0.1), variances > _NO_FREEDOM * (statistics**2 @ shares)


def _test(means: Array, spread: Array, df: float, free: bool = True) -> ScoreTest:
    statistic, rank = wald.quadratic_form(means, spread) if free else (np.nan, 0)
    return ScoreTest(statistic, rank, wald.joint_pvalue(statistic, rank, df), means, 1.96 * np.sqrt(spread.diagonal()))


def score_tests(likelihood: TraitLikelihood, theta: Array, statistics: Array) -> list[ScoreTest]:
    """Test that each of (m, n) statistics has a mean of zero."""
    (means, spread, free), df = _adjusted(likelihood, theta, statistics), degrees_of_freedom(likelihood.study.survey)
    return [_test(means[[i]], spread[i, i].reshape(1, 1), df, free[i]) for i in range(len(means))]


def normality_test(likelihood: QuadratureLikelihood, theta: Array) -> ScoreTest:
    """Test a normal law against the splines of a flexible one."""
    splines = np.hstack(
        [likelihood.grid.functions[3:] @ (step.posterior - step.prior) for step in likelihood.steps(theta)]
    )
    return _test(*_adjusted(likelihood, theta, splines)[:2], degrees_of_freedom(likelihood.study.survey))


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
