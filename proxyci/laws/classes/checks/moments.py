"""Score tests of one fitted law against small departures from it.

Each moment is the score for a departure. It is stripped of its projection on the law's own scores (Neyman's C(α) test),
which allows for the fitted parameters. If nothing is left, the model leaves no freedom to test it. A statistic is the
smaller of those from the model's variance and from the sample's: with rare errors, either alone rejects too often.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.variance import covariance, degrees_of_freedom
from proxyci.laws.classes import Law, Likelihood
from proxyci.nuisance.missingness import fit_patterns, simulate
from proxyci.numerics.arrays import chunks, effective_size, normalise, rows_at
from proxyci.numerics.arrow import Matrix, invert, on_range, summed
from proxyci.numerics.sites import Lines, gram
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_SIMULATED, _PIECE, _NUMBERS = 20_000, 4096, 20_000_000


@dataclass(frozen=True, eq=False)
class Shown:
    """Results, real or drawn, in the settings of some ``rows`` of the study.

    ``chances`` and each proxy's ``errors`` are those of `Likelihood.residuals`, and ``surprise`` is T, (R, n).
    """

    rows: Array
    chances: Array
    errors: list[Array]
    surprise: Array


@dataclass(frozen=True, eq=False)
class Moment:
    """``values`` gives ``size`` lines, which are tested in at most ``most`` directions.

    ``units`` takes the departure's parameters to a scale that a reader knows.
    """

    values: Callable[[Shown], Array]
    size: int = 1
    most: int | None = None
    units: Array | float = 1.0


@dataclass(frozen=True, eq=False)
class Tested:
    """One test, and the departure that it estimates.

    Attributes
    ----------
    fault, blur : (size,) arrays
        The departure in its units, and the half-width of its 95% interval.
    move, reach : (effects,) arrays
        To first order, how far allowing for it moves the estimates, and the half-width of that.
    """

    statistic: float
    df: int
    pvalue: float
    fault: Array
    blur: Array
    move: Array
    reach: Array


class MomentTests:
    """Tests on one fitted law. ``influence``, (effects, n), is that of the estimates whose moves are wanted."""

    def __init__(self, study: ClassStudy, law: Law, seed: int, influence: Array | None = None) -> None:
        self.study, self.theta = study, law.theta
        self.likelihood = likelihood = law.bind(study, study.survey.weights)
        self.patterns = fit_patterns(study, likelihood)
        self.arm = np.zeros(study.n, dtype=int) if study.treatment is None else study.treatment.arm
        self.influence = np.empty((0, study.n)) if influence is None else influence
        codings = [family.coding for family in likelihood.families]
        # A proxy is scored by its rank, which is bounded.
        self.ranks = [(c.digits / np.maximum(np.array(c.widths) - 1, 1)[:, None]).mean(axis=0) for c in codings]
        self._rows = rows_at(likelihood.weights, (np.arange(_SIMULATED) + 0.5) / _SIMULATED)
        patterns, rng = self.patterns and self.patterns.take(self._rows), np.random.default_rng([seed, 3])
        self._simulated = simulate(likelihood.take(self._rows, np.ones(_SIMULATED), 0.0), law.theta, patterns, rng)

    def spreads(self) -> tuple[Array, Array]:
        """Return the classes' shares, (R,), and the variance of each proxy's rank in each class, (K, R)."""
        some = self._simulated.thinned(10)
        tables = [family.tables(own) for family, own in some.split(self.theta)]
        pairs = zip(self.ranks, tables, strict=True)
        variances = [(rank**2 @ table - (rank @ table) ** 2).mean(axis=1) for rank, table in pairs]
        return normalise(some.logits(self.theta))[0].mean(axis=1), np.maximum(variances, 1e-12)

    def _lines(self, likelihood: Likelihood, rows: Array, moments: Sequence[Moment]) -> tuple[Lines, Array]:
        """Return the law's scores and the moments in a few rows."""
        step = likelihood.expect(self.theta)
        shown = Shown(rows, *likelihood.residuals(self.theta, step, self.ranks), step.posterior - step.prior)
        scores = likelihood.scores(step)[self.likelihood.free(self.theta).ravel()]
        return scores, np.vstack([moment.values(shown) for moment in moments])

    def test(self, moments: Sequence[Moment]) -> list[Tested]:
        """Test each moment."""
        batches = np.cumsum([moment.size for moment in moments]) // max(_NUMBERS // self.study.n, 1)
        groups = ([moments[i] for i in np.flatnonzero(batches == batch).tolist()] for batch in np.unique(batches))
        return [tested for group in groups for tested in self._test(group)]

    def _model(self, moments: Sequence[Moment], spans: list[slice]) -> tuple[Array, list[Array]]:
        """Return the moments' regression on the scores, and the matrices that give the rest of each a unit variance."""
        squares, crosses, own = list[Matrix](), np.zeros(1), [np.zeros(1)] * len(spans)
        for rows in chunks(_SIMULATED, _PIECE):
            scores, raw = self._lines(self._simulated.take(rows), self._rows[rows], moments)
            squares, crosses = [*squares, gram(scores) * (1 / _SIMULATED)], crosses + raw @ scores.T / _SIMULATED
            own = [total + raw[span] @ raw[span].T / _SIMULATED for total, span in zip(own, spans, strict=True)]
        slopes, whites = crosses @ invert(summed(squares), on_range(1e-11)), []
        for moment, span, square in zip(moments, spans, own, strict=True):
            sizes, vectors = np.linalg.eigh(square - slopes[span] @ crosses[span].T)
            kept = np.flatnonzero(sizes > max(1e-5 * square.diagonal().mean(), 1e-14))[::-1][: moment.most]
            whites.append((vectors[:, kept] * sizes[kept] ** -0.5).T)
        return slopes, whites

    def _test(self, moments: Sequence[Moment]) -> list[Tested]:
        likelihood, ends = self.likelihood, np.cumsum([0, *(moment.size for moment in moments)]).tolist()
        spans, weights = list(map(slice, ends[:-1], ends[1:])), likelihood.weights / likelihood.weights.sum()
        slopes, whites = self._model(moments, spans)
        left, bias = np.empty((ends[-1], likelihood.n)), np.zeros((len(self.influence), ends[-1]))
        for rows in chunks(likelihood.n, _PIECE):
            scores, raw = self._lines(likelihood.take(rows), np.arange(rows.start, rows.stop), moments)
            left[:, rows] = raw - slopes @ scores
            # A departure biases an estimate by the covariance of its score with the influence values.
            bias += (self.influence[:, rows] * weights[rows]) @ raw.T
        given = zip(moments, spans, whites, strict=True)
        return [self._one(white @ left[span], white, bias[:, span], m.units, weights) for m, span, white in given]

    def _one(self, values: Array, white: Array, bias: Array, units: Array | float, weights: Array) -> Tested:
        survey, mean, size = self.study.survey, values @ weights, effective_size(weights)
        statistic, pvalue, spread = np.nan, np.nan, np.empty((0, 0))
        if len(mean):
            spread = covariance(values - mean[:, None], survey)
            statistic = min(wald.quadratic_form(mean, spread)[0], mean @ mean * size)
            pvalue = wald.joint_pvalue(statistic, len(mean), degrees_of_freedom(survey))
            spread = spread * max(len(mean) / size / max(spread.trace(), 1e-300), 1.0)
        lines = (white * units).T, -bias @ white.T
        blur, reach = (1.96 * wald.standard_errors(line, spread) for line in lines)
        return Tested(statistic, len(mean), pvalue, lines[0] @ mean, blur, lines[1] @ mean, reach)


def results_table(tests: Sequence[Tested], index: pd.Index) -> pd.DataFrame:
    """Lay out tests, with Holm's adjustment."""
    table = pd.DataFrame([(t.statistic, t.df, t.pvalue) for t in tests], index, ["chi2", "df", "pvalue"])
    return table.assign(adjusted=wald.holm(table["pvalue"].to_numpy(dtype=float)))
