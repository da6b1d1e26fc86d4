"""Score tests of a latent class law.

A statistic is the smaller of those from the model's variance and from the sample's: with rare errors, either alone
rejects too often. The model's variance comes from simulated rows, and the moments' means and the sample's variance from
every real one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from proxyci.core import wald
from proxyci.core.variance import covariance
from proxyci.laws.classes import Law, Likelihood
from proxyci.laws.classes.likelihood import Expectation
from proxyci.laws.score_test import ScoreTests
from proxyci.nuisance.missingness import fit_patterns, simulate
from proxyci.numerics.arrays import CHUNK, PRECISE_ROWS, Array, chunks, distinct, rows_at
from proxyci.numerics.sites import Lines
from proxyci.study import ClassStudy, Sample

_PIECE = 4096


@dataclass(frozen=True, eq=False)
class Residuals:
    """Those of real or simulated results, at the covariates of some ``rows`` of the study.

    ``states`` and each proxy's ``errors`` are as `Likelihood.residuals` gives them. ``classes`` is T, (R, n): the
    posterior probabilities less the prior ones.
    """

    rows: Array | slice
    states: Array
    errors: list[Array]
    classes: Array


class MomentTests(ScoreTests[Residuals]):
    """Those of one fitted law, whose moments read its `Residuals`."""

    def __init__(self, study: ClassStudy, law: Law, seed: int, influence: Array | None = None) -> None:
        sample = Sample.of(study)
        super().__init__(study.survey, sample.weights / sample.weights.sum(), influence)
        self.study, self.theta, self.size, self.group = study, law.theta, sample.size, study.grouping.index
        self.likelihood = likelihood = law.bind(study, sample.weights)
        self.patterns = fit_patterns(study, likelihood, sample.counts)
        self._free = likelihood.free(law.theta).ravel()
        codings = [family.coding for family in likelihood.families]
        # A proxy is scored by its rank, which is bounded.
        self._ranks = [(c.digits / np.maximum(np.array(c.widths) - 1, 1)[:, None]).mean(axis=0) for c in codings]
        self._rows = rows_at(likelihood.weights, (np.arange(PRECISE_ROWS) + 0.5) / PRECISE_ROWS)
        patterns, rng = self.patterns and self.patterns.take(self._rows), np.random.default_rng([seed, 3])
        self._simulated = simulate(likelihood.take(self._rows, np.ones(PRECISE_ROWS), 0.0), law.theta, patterns, rng)

    def variances(self) -> tuple[Array, Array]:
        """Return the classes' shares, (R,), and the variance of each proxy's rank in each class, (K, R)."""
        some = self._simulated.take(np.arange(0, PRECISE_ROWS, 10))
        tables = [family.tables(own) for family, own in some.split(self.theta)]
        pairs = zip(self._ranks, tables, strict=True)
        variances = [(rank**2 @ table - (rank @ table) ** 2).mean(axis=1) for rank, table in pairs]
        return some.prior(self.theta).mean(axis=1), np.maximum(variances, 1e-12)

    def _residuals(self, piece: Likelihood, rows: Array | slice) -> tuple[Expectation, Residuals]:
        step = piece.expect(self.theta)
        return step, Residuals(rows, *piece.residuals(self.theta, step, self._ranks), step.posterior - step.prior)

    def _collapsed(self) -> tuple[Likelihood, Array]:
        """Return the simulated rows, with equal ones as one, and the row of the study that each was drawn for."""
        responses = (family.response for family in self._simulated.families)
        if (found := distinct([self._rows, *responses], PRECISE_ROWS, PRECISE_ROWS // 2)) is None:
            return self._simulated, self._rows
        return self._simulated.take(found[0], np.bincount(found[1]).astype(float)), self._rows[found[0]]

    def _under_model(self) -> Iterator[tuple[Residuals, Lines, Array]]:
        simulated, source = self._collapsed()
        for rows in chunks(simulated.n, _PIECE):
            step, residuals = self._residuals(piece := simulated.take(rows), source[rows])
            yield residuals, piece.scores(step)[self._free], piece.weights / PRECISE_ROWS

    def _observed(self, slopes: Array) -> Iterator[tuple[slice, Residuals, Array]]:
        padded = np.zeros((len(slopes), len(self._free)))
        padded[:, self._free] = slopes
        for rows in chunks(self.likelihood.n, _PIECE if len(slopes) > 32 else CHUNK):
            step, residuals = self._residuals(piece := self.likelihood.take(rows), rows)
            yield rows, residuals, piece.combined_scores(step, padded)

    def _wald(self, mean: Array, centred: Array) -> tuple[float, Array]:
        spread = covariance(centred, self.survey)
        statistic = min(wald.quadratic_form(mean, spread)[0], mean @ mean * self.size)
        return statistic, spread * max(len(mean) / self.size / max(spread.trace(), 1e-300), 1.0)
