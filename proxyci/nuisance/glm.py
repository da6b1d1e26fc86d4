"""A generalised linear model whose rows enter once for each class of a hidden variable, with weights of either sign."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from proxyci.core.equation import NoRootError
from proxyci.numerics.arrays import Array, chunks
from proxyci.study import Design, project, whitener
from proxyci.study.family import is_canonical, mean_range
from proxyci.study.levels import listing

_MAX_STEPS, _MAX_HALVINGS = 100, 30
_CLOSE = 1e-6
"""In standard errors, the last step of Newton's method. The error after it is about its square."""
_SHORT = 1e-3
"""A step below this share of the coefficients is short."""
_NOTHING = 1e-12
"""The share of the greatest weight, or of the information at the start, that is lost in rounding."""


class FittedMeans(NamedTuple):
    """In each row: the mean μ, its slope in the linear predictor, g = μ′ / V(μ), and the slope of g."""

    mean: Array
    slope: Array
    gain: Array | float
    gain_slope: Array | float


def fitted_means(family: Any, eta: Array) -> FittedMeans:
    """Evaluate one of statsmodels' families at linear predictors."""
    link, variance = family.link, family.variance
    mean = link.inverse(eta)
    if is_canonical(family):
        return FittedMeans(mean, variance(mean), 1.0, 0.0)
    slope, spread = link.inverse_deriv(eta), variance(mean)
    gain = slope / spread
    return FittedMeans(mean, slope, gain, link.inverse_deriv2(eta) / spread - gain**2 * variance.deriv(mean))


def _in_range(family: Any, mean: Array) -> Array:
    """Mark the means at which the family has a variance."""
    low, high = mean_range(family)
    return np.isfinite(mean) & (low <= mean) & (mean <= high)


class _State(NamedTuple):
    """The summed score, the observed and the expected information, the sum of the scores' squares, and the means."""

    score: Array
    information: Array
    expected: Array
    squares: Array
    means: list[Array]


class _End(NamedTuple):
    """Where a search ended, and the inverse of the information if that is a root.

    Otherwise ``step`` is the last that it took, and ``cause`` is "range" if a mean met the end of the family's,
    or "flat" if the information vanished.
    """

    gamma: Array
    inverse: Array | None
    step: Array
    cause: str = ""


@dataclass(frozen=True, eq=False)
class GLM:
    """The score of one of statsmodels' families, x g (y − μ), in each class.

    Attributes
    ----------
    designs : sequence of Design
        One for each class, or one for all.
    response : (classes or 1, n or 1) array
    offset : (n,) array or float
    """

    family: Any
    designs: Sequence[Design]
    response: Array
    offset: Array | float = 0.0

    def at(self, beta: Array, level: int) -> FittedMeans:
        """Evaluate the model in one class."""
        return fitted_means(self.family, project(beta[None], self.designs[level % len(self.designs)])[0] + self.offset)

    def score(self, beta: Array, level: int) -> Array:
        """Return the score in one class, (p, n). It is zero where that class has no mean, and so can have no weight."""
        with np.errstate(all="ignore"):
            fitted = self.at(beta, level)
            residual = fitted.gain * (self.response[level % len(self.response)] - fitted.mean)
        residual = np.where(_in_range(self.family, fitted.mean), residual, 0.0)
        return self.designs[level % len(self.designs)].matrix() * residual

    @cached_property
    def _whitener(self) -> Array:
        return whitener(reduce(Design.with_rows_of, self.designs))

    @cached_property
    def _lines(self) -> list[Array]:
        return [project(self._whitener, design) for design in self.designs]

    def solve(self, weights: Array) -> tuple[Array, Array]:
        """Return the root of the scores summed with (classes, n) weights, and the inverse of the information there.

        Raises
        ------
        NoRootError
            It says whether the data or the negative weights are the cause.
        """
        weights = np.where(np.abs(weights) > _NOTHING * np.abs(weights).max(axis=0), weights, 0.0)
        end = self._search(weights)
        if end.inverse is None:
            raise NoRootError(self._why(weights, end))
        return end.gamma @ self._whitener, self._whitener.T @ end.inverse @ self._whitener

    def _search(self, weights: Array) -> _End:
        totals = weights * self.response
        if len(self.designs) == 1:
            weights, totals = weights.sum(axis=0, keepdims=True), totals.sum(axis=0, keepdims=True)
        offset, parts = np.broadcast_to(self.offset, weights.shape[1]), []
        for x, weight, total in zip(self._lines, weights, totals, strict=True):
            kept = slice(None) if weight.all() else np.flatnonzero((weight != 0) | (total != 0))
            own = x[:, kept], offset[kept], weight[kept], total[kept]
            parts += [_Rows(*(line[..., rows] for line in own)) for rows in chunks(len(own[1])) if len(own[1])]
        with np.errstate(all="ignore"):
            return _Score(self.family, parts).root(len(self._whitener))

    def _why(self, weights: Array, end: _End) -> str:
        """Name the cause of a failed search. It lies in the negative weights if there is a root without them."""
        start = f"The regression on {self.designs[0].formula!r} has no finite estimate"
        clipped = self._search(np.maximum(weights, 0.0)) if weights.min() < 0 else end
        negative = clipped.inverse is not None
        end = end if negative else clipped
        if end.cause == "range":
            low, high = mean_range(self.family)
            return (
                f"{start}: a fitted mean reaches the end of its range, [{low:g}, {high:g}]. Use a link that keeps it "
                "inside, or with the same link a wider family: Poisson for ratios, or Gaussian for differences."
                + " Negative weights ω take it there, and those of method='pooled' vary least."
                * negative
            )
        spreads = np.ptp(reduce(Design.with_rows_of, self.designs).matrix(), axis=1)
        moves = np.abs(end.step @ self._whitener) * spreads
        names = [name for name, move in zip(self.designs[0].names, moves, strict=True) if move > 0.2 * moves.max()]
        start += f", above all for {listing(names)}" if names else ""
        if negative:
            return (
                f"{start}. Negative weights ω put the estimated size of some group at zero or below, such as the cases "
                "at one level of a factor. A small study can give that, and so can a stated accuracy whose errors "
                "alone exceed the results seen. The weights of method='pooled' vary least. Or use fewer terms."
            )
        if end.cause != "flat":
            return f"{start}: the search for one did not converge. Try the family's usual link, or fewer terms."
        return (
            f"{start}. Some terms predict the outcome perfectly (separation), as when a level has no events, or no "
            "row in some class. Merge such levels, or leave those terms out."
        )


class _Rows(NamedTuple):
    """Some rows of one design: their whitened columns, offsets, weights, and responses times those weights."""

    x: Array
    offset: Array
    weight: Array
    total: Array


@dataclass(frozen=True, eq=False)
class _Score:
    """The summed score, as a function of the coefficients γ of the whitened columns."""

    family: Any
    parts: list[_Rows]

    def state(self, gamma: Array) -> _State | None:
        """Sum over the rows. None if a mean is out of range."""
        score, sums, means = np.zeros(len(gamma)), np.zeros((3, len(gamma), len(gamma))), []
        for x, offset, weight, total in self.parts:
            mean, slope, gain, gain_slope = fitted_means(self.family, gamma @ x + offset)
            if not _in_range(self.family, mean).all():
                return None
            means.append(mean)
            residual = total - weight * mean
            score += x @ (residual * gain)
            sums[0] += (x * (weight * gain * slope)) @ x.T
            sums[1] += (x * (residual * gain) ** 2) @ x.T
            if np.ndim(gain_slope):
                sums[2] += (x * (residual * gain_slope)) @ x.T
        return _State(score, sums[0] - sums[2], sums[0], sums[1], means) if np.isfinite(sums).all() else None

    def _starts(self) -> Iterator[Array]:
        """Give the coefficients that come nearest to one mean in every row: the response's, and then others.

        An offset, or the lack of an intercept, can put the first out of range.
        """
        x, offset, weight, total = zip(*self.parts, strict=True)
        mean = sum(map(np.sum, total)) / sum(map(np.sum, weight))
        sums = sum(np.array([own.sum(axis=1), own @ known]) for own, known in zip(x, offset, strict=True))
        constant, shift = sums @ np.linalg.pinv(sum(own @ own.T for own in x))
        if not np.isfinite(self.family.link(np.array([mean]))).all() or mean <= mean_range(self.family)[0]:
            mean = abs(mean) or 0.5
        for power in sorted(range(-20, 21), key=abs):
            yield self.family.link(np.array([mean * 2.0**power])) * constant - shift

    def _improves(self, gamma: Array, step: Array, inverse: Array, before: _State, after: _State) -> bool:
        """Tell whether the score still points along a step, or the next would be shorter.

        A long step might do so on a far plateau. It must also raise the quasi-likelihood, by the midpoint rule.
        """
        lengths = [np.linalg.norm(inverse @ state.score) for state in (before, after)]
        if step @ after.score < 0 and lengths[1] >= lengths[0]:
            return False
        if np.abs(step).max() < _SHORT * np.abs(gamma).max():
            return True
        rise = 0.0
        for rows, old, new in zip(self.parts, before.means, after.means, strict=True):
            middle = (old + new) / 2
            rise += (rows.total - rows.weight * middle) @ ((new - old) / self.family.variance(middle))
        return bool(rise >= 0)

    def root(self, size: int) -> _End:
        """Search by Newton's method, or by Fisher's scoring where that leads out of range or downhill."""
        starts = ((gamma, state) for gamma in self._starts() if (state := self.state(gamma)) is not None)
        step, blocked = np.zeros(size), False
        if (first := next(starts, None)) is None:
            return _End(step, None, step, "range")
        gamma, state = first
        unit = np.abs(state.expected).max()
        bounded = not _in_range(self.family, self.family.link.inverse(np.array([-30.0, 30.0]))).all()
        for _ in range(_MAX_STEPS):
            values, vectors = np.linalg.eigh(state.expected)
            sizes = np.abs(values) / unit
            if not sizes.min() > _NOTHING or (blocked and sizes.max() > 1 / _NOTHING):
                break
            after, concave = None, bool(np.linalg.eigvalsh(state.information)[0] > _NOTHING * unit)
            if concave:
                inverse = np.linalg.inv(state.information)
                step = inverse @ state.score
                errors = np.sqrt(np.abs((inverse @ state.squares @ inverse).diagonal()))
                after = self.state(gamma + step)
                if after is not None and (np.abs(step) <= _CLOSE * errors + _NOTHING * np.abs(gamma).max()).all():
                    return _End(gamma + step, np.linalg.inv(after.information), step)
            blocked = bounded and concave and after is None
            if after is None:
                inverse = (vectors / np.abs(values)) @ vectors.T
                step = inverse @ state.score
                after = self.state(gamma + step)
                blocked |= bounded and after is None
            for _ in range(_MAX_HALVINGS):
                if after is not None and self._improves(gamma, step, inverse, state, after):
                    break
                step = step / 2
                after = self.state(gamma + step)
            else:
                break
            gamma, state = gamma + step, after
        flat = not sizes.min() > _NOTHING**0.5
        step = step if step.any() else vectors[:, sizes.argmin()]
        return _End(gamma, None, step, "range" if blocked else "flat" if flat else "")
