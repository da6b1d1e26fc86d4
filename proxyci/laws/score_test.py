"""Neyman's C(α) test of a fitted law against small departures from it.

Each moment is the score for a departure. It is stripped of its projection on the law's own scores, which allows for the
fitted parameters, and the mean of what is left is tested under the sampling design. If nothing is left, the model
leaves no freedom to test it. A law gives its moments and its scores, and says how the variance suits a small sample.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from proxyci.core import wald
from proxyci.core.variance import degrees_of_freedom
from proxyci.numerics.arrays import Array, chunks, spans, whitening
from proxyci.numerics.arrow import Matrix, invert, on_range, summed
from proxyci.numerics.sites import Lines, gram
from proxyci.study import Survey

_NUMBERS, _FEWEST_LINES = 10_000_000, 10
"""The moments that are held at once: so many numbers, or so many lines if that is more."""
R = TypeVar("R")
"""What a law's moments read of a few rows."""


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
    shift: Array
    shift_margin: Array

    @staticmethod
    def of(statistic: float, df: float, mean: Array, covariance: Array, departure: Array, shift: Array) -> ScoreTest:
        """Make it of a tested mean, the matrices that take that to the departure and the shift, and a design's df."""
        margin, shift_margin = (1.96 * wald.standard_errors(lines, covariance) for lines in (departure, shift))
        pvalue = wald.joint_pvalue(statistic, len(mean), df)
        return ScoreTest(statistic, len(mean), pvalue, departure @ mean, margin, shift @ mean, shift_margin)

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
class Moment(Generic[R]):
    """``values`` gives ``size`` lines, which are tested in at most ``most`` directions.

    ``units`` takes the departure's parameters to a scale that a reader knows. With None, it is in standard deviations
    of one observation's score. ``combine``, if there is one, takes a matrix and is a quicker way to its product with
    the lines.
    """

    values: Callable[[R], Array]
    size: int = 1
    most: int | None = None
    units: Array | float | None = 1.0
    combine: Callable[[Array], Callable[[R], Array]] | None = None

    def combined(self, matrix: Array) -> Callable[[R], Array]:
        """Return the function that gives ``matrix @ values``."""
        return self.combine(matrix) if self.combine else lambda residuals: np.dot(matrix, self.values(residuals))


@dataclass(frozen=True, eq=False)
class _Standardised(Generic[R]):
    """A moment whose lines ``whitener @ values − slopes @ scores`` have unit variance under the model."""

    moment: Moment[R]
    whitener: Array
    slopes: Array


class ScoreTests(ABC, Generic[R]):
    """Tests on one fitted law.

    Attributes
    ----------
    shares : (n,) array
        Each row's weight in a mean.
    influence : (effects, n) array
        That of the estimates whose shifts are wanted.
    least, floor : float
        The fit has taken all of a moment if it leaves under that share of its variance, or under that variance.
    """

    least, floor = 1e-5, 1e-14

    def __init__(self, survey: Survey, shares: Array, influence: Array | None = None) -> None:
        self.survey, self.shares, self.df = survey, shares, degrees_of_freedom(survey)
        self.influence = np.empty((0, len(shares))) if influence is None else influence

    @abstractmethod
    def _under_model(self) -> Iterator[tuple[R, Lines, Array]]:
        """Give rows that follow the model, a few at a time, with their (D, rows) scores and their shares."""

    @abstractmethod
    def _observed(self, slopes: Array) -> Iterator[tuple[slice, R, Array]]:
        """Give the study's rows, a few at a time, with the product of (m, D) slopes and their scores."""

    @abstractmethod
    def _wald(self, mean: Array, centred: Array) -> tuple[float, Array]:
        """Return the statistic of a standardised moment's mean, and its covariance, given the (m, n) deviations."""

    def test(self, moments: Sequence[Moment[R]]) -> list[ScoreTest]:
        """Test each moment."""
        if not moments:
            return []
        standardised = self._standardise(moments)
        lines = max(_NUMBERS // len(self.shares), _FEWEST_LINES)
        batches = (np.cumsum([len(own.whitener) for own in standardised]).clip(1) - 1) // lines
        runs = ([standardised[i] for i in np.flatnonzero(batches == batch).tolist()] for batch in np.unique(batches))
        return [test for run in runs for test in self._test(run)]

    def _standardise(self, moments: Sequence[Moment[R]]) -> list[_Standardised[R]]:
        """Regress the moments on the law's scores under the model, and give what is left a unit variance."""
        places = spans([moment.size for moment in moments])
        squares, crosses, own = list[Matrix](), np.zeros(1), [np.zeros(1)] * len(places)
        for residuals, scores, shares in self._under_model():
            root = np.sqrt(shares)
            scores, raw = scores * root, np.vstack([moment.values(residuals) for moment in moments])
            raw *= root
            squares, crosses = [*squares, gram(scores)], crosses + raw @ scores.T
            own = [total + raw[place] @ raw[place].T for total, place in zip(own, places, strict=True)]
        slopes, found = crosses @ invert(summed(squares), on_range(1e-11)), []
        for moment, place, square in zip(moments, places, own, strict=True):
            sizes, vectors = np.linalg.eigh(square - slopes[place] @ crosses[place].T)
            kept = np.flatnonzero(sizes > max(self.least * square.diagonal().mean(), self.floor))[::-1][: moment.most]
            whitener = (vectors[:, kept] * sizes[kept] ** -0.5).T
            found.append(_Standardised(moment, whitener, whitener @ slopes[place]))
        return found

    def _test(self, moments: Sequence[_Standardised[R]]) -> list[ScoreTest]:
        """Evaluate the standardised moments in every row."""
        slopes = np.vstack([own.slopes for own in moments])
        functions = [own.moment.combined(own.whitener) for own in moments]
        values, shifts = np.empty((len(slopes), len(self.shares))), np.zeros((len(self.influence), len(slopes)))
        for rows, residuals, fitted in self._observed(slopes):
            raw = np.vstack([function(residuals) for function in functions])
            np.subtract(raw, fitted, out=values[:, rows])
            shifts += self.shift(raw, rows)
        means = values @ self.shares
        values -= means[:, None]
        pairs = zip(moments, spans([len(own.whitener) for own in moments]), strict=True)
        return [self._result(own, means[place], values[place], shifts[:, place]) for own, place in pairs]

    def shift(self, scores: Array, rows: slice = slice(None)) -> Array:
        """Return how far the estimates move when a unit of each departure is allowed for: (effects, m).

        A departure biases an estimate by the covariance of its (m, rows) scores with the influence values.
        """
        return -(self.influence[:, rows] * self.shares[rows]) @ scores.T

    def _result(self, moment: _Standardised[R], mean: Array, centred: Array, shift: Array) -> ScoreTest:
        statistic, spread, units = np.nan, np.empty((0, 0)), moment.moment.units
        if len(mean):
            statistic, spread = self._wald(mean, centred)
        departure = np.eye(len(mean)) if units is None else (moment.whitener * units).T
        return ScoreTest.of(statistic, self.df, mean, spread, departure, shift)


class OuterProductTests(ScoreTests[slice]):
    """Tests in which the study's own rows stand for the model's. Their (D, n) ``scores`` are orthonormal."""

    def __init__(self, survey: Survey, shares: Array, scores: Array, influence: Array | None = None) -> None:
        super().__init__(survey, shares, influence)
        self.scores = scores

    def _under_model(self) -> Iterator[tuple[slice, Array, Array]]:
        return ((rows, self.scores[:, rows], self.shares[rows]) for rows in chunks(len(self.shares)))

    def _observed(self, slopes: Array) -> Iterator[tuple[slice, slice, Array]]:
        return ((rows, rows, slopes @ self.scores[:, rows]) for rows in chunks(len(self.shares)))


def written_out(lines: Array, units: float | None = 1.0) -> Moment[slice]:
    """Make a moment of its (m, n) lines, or of one, in all the study's rows."""
    lines = np.atleast_2d(lines)
    return Moment(lambda rows: lines[:, rows], len(lines), units=units)


def orthonormal(scores: Array, weights: Array) -> Array:
    """Return lines that span some (D, n) scores, are uncorrelated, and have a mean square of one."""
    products = (scores * weights) @ scores.T
    scale = np.sqrt(np.where(products.diagonal() > 1e-6, products.diagonal(), np.inf))  # a boundary has no score
    return (whitening(products / scale / scale[:, None], floor=1e-8).T / scale * np.sqrt(weights.sum())) @ scores
