"""Score tests of one fitted law against small departures from it.

Each moment is the score for a departure. It is stripped of its projection on the law's own scores (Neyman's C(α) test),
which allows for the fitted parameters. If nothing is left, the model leaves no freedom to test it. A statistic is the
smaller of those from the model's variance and from the sample's: with rare errors, either alone rejects too often.
The model's variance comes from simulated rows, and the moments' means and the sample's variance from every real one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from proxyci.core import wald
from proxyci.core.variance import covariance, degrees_of_freedom
from proxyci.laws.classes import Law, Likelihood
from proxyci.laws.classes.likelihood import Expectation
from proxyci.nuisance.missingness import fit_patterns, simulate
from proxyci.numerics.arrays import PRECISE_ROWS, Array, chunks, distinct, rows_at
from proxyci.numerics.arrow import Matrix, invert, on_range, summed
from proxyci.numerics.sites import gram
from proxyci.study import ClassStudy, Sample

_PIECE = 4096
_NUMBERS, _FEWEST_LINES = 10_000_000, 10
"""The moments that are held at once: so many numbers, or so many lines if that is more."""


@dataclass(frozen=True, eq=False)
class ScoreTest:
    """One test, and the departure that it estimates. With ``df`` of zero, the model leaves no freedom for it.

    Attributes
    ----------
    statistic : float
        χ², on ``df`` degrees of freedom.
    departure, margin : (size,) arrays
        The departure in its units, and the half-width of its 95% interval.
    shift, shift_margin : (effects,) arrays
        To first order, how far allowing for it moves the estimates, and the half-width of that.
    """

    statistic: float
    df: int
    pvalue: float
    departure: Array
    margin: Array
    shift: Array = field(default_factory=lambda: np.empty(0))
    shift_margin: Array = field(default_factory=lambda: np.empty(0))

    @property
    def estimate(self) -> float:
        """The departure, if it is one number, or NaN if it could not be tested."""
        return float(self.departure[0]) if self.df else np.nan

    @property
    def z(self) -> float:
        """The signed root of the statistic, for such a departure."""
        return float(np.sign(self.estimate) * np.sqrt(self.statistic))

    @property
    def bound(self) -> float:
        """The largest departure within the 95% intervals."""
        return float((np.abs(self.departure) + self.margin).max())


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


@dataclass(frozen=True, eq=False)
class Moment:
    """``values`` gives ``size`` lines, which are tested in at most ``most`` directions.

    ``units`` takes the departure's parameters to a scale that a reader knows. ``combine``, if there is one, takes a
    matrix and is a quicker way to its product with the lines.
    """

    values: Callable[[Residuals], Array]
    size: int = 1
    most: int | None = None
    units: Array | float = 1.0
    combine: Callable[[Array], Callable[[Residuals], Array]] | None = None

    def combined(self, matrix: Array) -> Callable[[Residuals], Array]:
        """Return the function that gives ``matrix @ values``."""
        return self.combine(matrix) if self.combine else lambda residuals: np.dot(matrix, self.values(residuals))


@dataclass(frozen=True, eq=False)
class _Standardised:
    """A moment whose lines ``whitener @ values − slopes @ scores`` have unit variance under the model."""

    moment: Moment
    whitener: Array
    slopes: Array


class MomentTests:
    """Tests on one fitted law. ``influence``, (effects, n), is that of the estimates whose shifts are wanted."""

    def __init__(self, study: ClassStudy, law: Law, seed: int, influence: Array | None = None) -> None:
        sample = Sample.of(study)
        self.study, self.theta, self.size, self.group = study, law.theta, sample.size, study.grouping.index
        self.likelihood = likelihood = law.bind(study, sample.weights)
        self.patterns = fit_patterns(study, likelihood, sample.counts)
        self.influence = np.empty((0, study.n)) if influence is None else influence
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

    def test(self, moments: Sequence[Moment]) -> list[ScoreTest]:
        """Test each moment."""
        standardised = self._standardise(moments)
        lines = max(_NUMBERS // self.study.n, _FEWEST_LINES)
        batches = (np.cumsum([len(own.whitener) for own in standardised]).clip(1) - 1) // lines
        runs = ([standardised[i] for i in np.flatnonzero(batches == batch).tolist()] for batch in np.unique(batches))
        return [test for run in runs for test in self._test(run)]

    def _residuals(self, piece: Likelihood, rows: Array | slice) -> tuple[Expectation, Residuals]:
        step = piece.expect(self.theta)
        return step, Residuals(rows, *piece.residuals(self.theta, step, self._ranks), step.posterior - step.prior)

    def _collapsed(self) -> tuple[Likelihood, Array]:
        """Return the simulated rows, with equal ones as one, and the row of the study that each was drawn for."""
        responses = (family.response for family in self._simulated.families)
        if (found := distinct([self._rows, *responses], PRECISE_ROWS, PRECISE_ROWS // 2)) is None:
            return self._simulated, self._rows
        return self._simulated.take(found[0], np.bincount(found[1]).astype(float)), self._rows[found[0]]

    def _standardise(self, moments: Sequence[Moment]) -> list[_Standardised]:
        """Regress the moments on the law's scores in the simulated rows, and give what is left a unit variance."""
        spans, free = _spans([moment.size for moment in moments]), self.likelihood.free(self.theta).ravel()
        squares, crosses, own = list[Matrix](), np.zeros(1), [np.zeros(1)] * len(spans)
        simulated, source = self._collapsed()
        for rows in chunks(simulated.n, _PIECE):
            step, residuals = self._residuals(piece := simulated.take(rows), source[rows])
            root = np.sqrt(piece.weights / PRECISE_ROWS)
            scores, raw = piece.scores(step)[free] * root, np.vstack([moment.values(residuals) for moment in moments])
            raw *= root
            squares, crosses = [*squares, gram(scores)], crosses + raw @ scores.T
            own = [total + raw[span] @ raw[span].T for total, span in zip(own, spans, strict=True)]
        slopes, found = np.zeros((len(crosses), len(free))), []
        slopes[:, free] = crosses @ invert(summed(squares), on_range(1e-11))
        for moment, span, square in zip(moments, spans, own, strict=True):
            sizes, vectors = np.linalg.eigh(square - slopes[span, free] @ crosses[span].T)
            kept = np.flatnonzero(sizes > max(1e-5 * square.diagonal().mean(), 1e-14))[::-1][: moment.most]
            whitener = (vectors[:, kept] * sizes[kept] ** -0.5).T
            found.append(_Standardised(moment, whitener, whitener @ slopes[span]))
        return found

    def _test(self, moments: Sequence[_Standardised]) -> list[ScoreTest]:
        """Evaluate the standardised moments in every row."""
        likelihood, slopes = self.likelihood, np.vstack([own.slopes for own in moments])
        weights = likelihood.weights / likelihood.weights.sum()
        functions = [own.moment.combined(own.whitener) for own in moments]
        values, bias = np.empty((len(slopes), likelihood.n)), np.zeros((len(self.influence), len(slopes)))
        for rows in chunks(likelihood.n, _PIECE if len(slopes) > 32 else 2 * _PIECE):
            step, residuals = self._residuals(piece := likelihood.take(rows), rows)
            raw = np.vstack([function(residuals) for function in functions])
            np.subtract(raw, piece.combined_scores(step, slopes), out=values[:, rows])
            # A departure biases an estimate by the covariance of its score with the influence values.
            bias += (self.influence[:, rows] * weights[rows]) @ raw.T
        means, spans = values @ weights, _spans([len(own.whitener) for own in moments])
        values -= means[:, None]
        df = degrees_of_freedom(self.study.survey)
        pairs = zip(moments, spans, strict=True)
        return [self._result(own, means[span], values[span], bias[:, span], df) for own, span in pairs]

    def _result(self, moment: _Standardised, mean: Array, centred: Array, bias: Array, df: float) -> ScoreTest:
        statistic, pvalue, spread = np.nan, np.nan, np.empty((0, 0))
        if len(mean):
            spread = covariance(centred, self.study.survey)
            statistic = min(wald.quadratic_form(mean, spread)[0], mean @ mean * self.size)
            pvalue = wald.joint_pvalue(statistic, len(mean), df)
            spread = spread * max(len(mean) / self.size / max(spread.trace(), 1e-300), 1.0)
        departure, shift = (moment.whitener * moment.moment.units).T, -bias
        margin, shift_margin = (1.96 * wald.standard_errors(lines, spread) for lines in (departure, shift))
        return ScoreTest(statistic, len(mean), pvalue, departure @ mean, margin, shift @ mean, shift_margin)


def _spans(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum([0, *sizes]).tolist()
    return list(map(slice, ends[:-1], ends[1:]))
