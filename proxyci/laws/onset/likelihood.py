"""The likelihood, its scores and its observed information. Each costs time in proportion to J."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from proxyci.laws.onset.layout import OnsetLayout, chance_positive
from proxyci.numerics.arrays import Array, Rows, chunks, select
from proxyci.study import project
from proxyci.study.visits import VisitStudy

_CELLS = 32_768
"""The people times the visits that are handled at once, so that their arrays stay in cache."""
_FARTHEST = 35.0


def running(values: Array, start: float = 0.0, operation: np.ufunc = np.add) -> Array:
    """Accumulate (J, n) values over time, from a first line of ``start``: (J + 1, n). NumPy's own is slow this way."""
    totals = np.empty((len(values) + 1, values.shape[1]))
    totals[0] = start
    for j, line in enumerate(values):
        operation(totals[j], line, out=totals[j + 1])
    return totals


def later(shares: Array) -> Array:
    """Take (J + 1, n) shares of the classes to those that are free of the event at each time, (J, n)."""
    return running(shares[:0:-1])[:0:-1]


@dataclass(frozen=True, eq=False)
class Prior:
    """Each person's hazards and their complements, both (J, n), and the slope of their logits in the predictor."""

    hazard: Array
    spared: Array
    slope: Array | None

    @staticmethod
    def of(layout: OnsetLayout, theta: Array, x: Array) -> Prior:
        """Evaluate it on whitened columns."""
        linear, logit = layout.basis @ theta[: layout.n_hazard] @ x, layout.link == "logit"
        odds = np.exp(linear.clip(-_FARTHEST, _FARTHEST if logit else np.log(_FARTHEST), out=linear), out=linear)
        if logit:
            spared = 1 / (1 + odds)
            return Prior(odds * spared, spared, None)
        hazard = -np.expm1(-odds)
        return Prior(hazard, 1 - hazard, odds / hazard)

    @cached_property
    def at_risk(self) -> Array:
        """The chance of being free of the event before each time, and after the last: (J + 1, n)."""
        return running(self.spared, 1.0, np.multiply)

    def shares(self) -> Array:
        """Return the classes' probabilities, (J + 1, n)."""
        shares = self.at_risk.copy()
        shares[:-1] *= self.hazard
        return shares

    def on_link(self, values: Array) -> Array:
        """Take slopes in the hazards' logits to slopes in the linear predictors."""
        return values if self.slope is None else values * self.slope


@dataclass(frozen=True, eq=False)
class Posterior:
    """Some people's classes, given their results.

    Attributes
    ----------
    shares : (J + 1, n) array
    logs : (n,) array
        Each person's log-likelihood.
    chances : list of arrays
        Each rate's chance of a positive result, by person or for all.
    tested, positive : (tests, J, n) arrays
    """

    prior: Prior
    shares: Array
    logs: Array
    chances: list[Array]
    tested: Array
    positive: Array

    @cached_property
    def free(self) -> Array:
        """The chance of being free of the event at each time, (J, n)."""
        return later(self.shares)

    @cached_property
    def score(self) -> Array:
        """The score for each hazard's logit, (J, n)."""
        return self.shares[:-1] * self.prior.spared - self.free * self.prior.hazard

    def in_state(self, rate: int) -> Array:
        """Return the chance of a rate's state at each time. Rates alternate between the two."""
        return 1 - self.free if rate % 2 else self.free

    def residuals(self, rate: int) -> Array:
        """Return the positive results less those that a rate expects, (J, n)."""
        return self.positive[rate // 2] - self.tested[rate // 2] * self.chances[rate]

    def rate_score(self, rate: int) -> Array:
        """Return the score for a rate's logit, (n,)."""
        return np.einsum("jn,jn->n", self.in_state(rate), self.residuals(rate))


@dataclass(frozen=True, eq=False)
class OnsetLikelihood:
    """A layout in some people.

    Attributes
    ----------
    x : (q, n) array
        The whitened columns of the hazard.
    columns, exact : tuple of arrays
        For each rate, the columns of its coefficients, and its stated chances.
    stated : (3, k) array
        For each statement from another study's counts: its position in θ, its chance, and the number tested.
    """

    layout: OnsetLayout
    x: Array
    tested: Array
    positive: Array
    columns: tuple[Array, ...]
    exact: tuple[Array, ...]
    stated: Array
    weights: Array

    @staticmethod
    def of(layout: OnsetLayout, study: VisitStudy, weights: Array) -> OnsetLikelihood:
        """Bind a layout to a study's people."""
        stated = [
            (own.start + i, chance_positive(study.accuracy[counted[0]]), study.accuracy[counted[0]].size)
            for r, own in layout.free_rates
            for i, counted in enumerate(layout.rates[r].counted)
            if study.accuracy  # new people come without them
        ]
        columns, exact = zip(*((rate.columns(study), rate.stated(study)) for rate in layout.rates), strict=True)
        x, visits = project(layout.whitener, study.outcome), study.visits
        counts = visits.tested, visits.positive
        return OnsetLikelihood(layout, x, *counts, columns, exact, np.reshape(stated, (-1, 3)).T, weights)

    def take(self, rows: Rows, weights: Array | None = None) -> OnsetLikelihood:
        """Keep some people, perhaps with new weights."""
        if isinstance(rows, slice) and rows == slice(None) and (weights is None or weights is self.weights):
            return self
        return replace(
            self,
            x=select(self.x, rows),
            tested=select(self.tested, rows),
            positive=select(self.positive, rows),
            columns=tuple(select(own, rows) for own in self.columns),
            exact=tuple(own if len(own) == 1 else own[rows] for own in self.exact),
            weights=self.weights[rows] if weights is None else weights,
        )

    @cached_property
    def _pieces(self) -> list[tuple[slice, OnsetLikelihood]]:
        size = _CELLS // len(self.layout.basis)
        return [(rows, replace(self.take(rows))) for rows in chunks(len(self.weights), size)]

    def pieces(self, theta: Array) -> Iterator[tuple[slice, OnsetLikelihood, Posterior]]:
        """Go through the people a few at a time."""
        for rows, piece in self._pieces:
            yield rows, piece, piece.posterior(theta)

    def chances(self, theta: Array) -> list[Array]:
        """Return each rate's chance of a positive result."""
        chances = list(self.exact)
        for r, own in self.layout.free_rates:
            fitted = expit((theta[own] @ self.columns[r]).clip(-_FARTHEST, _FARTHEST))
            chances[r] = np.where(np.isnan(self.exact[r]), fitted, self.exact[r])
        return chances

    def _of_results(self, chances: list[Array]) -> tuple[Array, Array]:
        """Return the results' probability in each class over the largest of those, and the largest's logarithm."""
        ratios, after = np.zeros(self.tested.shape[1:]), np.zeros(len(self.weights))
        for test, (tested, positive) in enumerate(zip(self.tested, self.positive, strict=True)):
            for counts, (before, since) in (
                (positive, chances[2 * test : 2 * test + 2]),
                (tested - positive, [1 - own for own in chances[2 * test : 2 * test + 2]]),
            ):
                before, since = np.log(np.maximum(before, 1e-300)), np.log(np.maximum(since, 1e-300))
                ratios += counts * (before - since)
                after += counts.sum(axis=0) * since
        logs = running(ratios)
        top = logs.max(axis=0)
        return np.exp(np.maximum(logs - top, -600.0)), top + after

    @cached_property
    def _of_stated(self) -> tuple[Array, Array]:
        return self._of_results(list(self.exact))

    def posterior(self, theta: Array) -> Posterior:
        """Evaluate the law in all these people at once."""
        prior, chances = Prior.of(self.layout, theta, self.x), self.chances(theta)
        given, scale = self._of_stated if len(theta) == self.layout.n_hazard else self._of_results(chances)
        joint = prior.at_risk * given
        joint[:-1] *= prior.hazard
        total = np.maximum(joint.sum(axis=0), 1e-300)
        joint *= 1 / total
        return Posterior(prior, joint, np.log(total) + scale, chances, self.tested, self.positive)

    def summed(self, by_time: Array, by_rate: list[Array], weights: Array) -> Array:
        """Take slopes in the linear predictors and in the free rates' logits to their weighted sum's slope in θ."""
        own = [self.columns[r] @ (line * weights) for (r, _), line in zip(self.layout.free_rates, by_rate, strict=True)]
        return np.concatenate([np.tensordot(by_time @ (self.x * weights).T, self.layout.basis, 2), *own])

    def by_person(self, by_time: Array, by_rate: list[Array]) -> Array:
        """Take the same to each person's slope in θ, (P, n)."""
        basis = self.layout.basis
        hazard = basis.reshape(-1, basis.shape[2]).T @ (by_time[:, None] * self.x).reshape(-1, self.x.shape[1])
        own = [self.columns[r] * line for (r, _), line in zip(self.layout.free_rates, by_rate, strict=True)]
        return np.vstack([hazard, *own])

    def slopes(self, posterior: Posterior) -> tuple[Array, list[Array]]:
        """Return the log-likelihood's slopes in the linear predictors and in the free rates' logits."""
        return posterior.prior.on_link(posterior.score), [posterior.rate_score(r) for r, _ in self.layout.free_rates]

    def scores(self, theta: Array) -> Array:
        """Return each person's score, (P, n)."""
        return np.hstack([piece.by_person(*piece.slopes(own)) for _, piece, own in self.pieces(theta)])

    def outside(self, theta: Array) -> tuple[float, Array, Array]:
        """Return what the penalty and other studies add to the objective, to its gradient and to its information."""
        size, (places, shares, tested) = self.layout.n_hazard, self.stated
        information = np.pad(self.layout.penalty, (0, len(theta) - size))
        gradient, places = -information @ theta, places.astype(int)
        value, fitted = gradient @ theta / 2, expit(theta[places])
        value += tested @ (shares * theta[places] - np.logaddexp(0, theta[places]))
        gradient[places] += tested * (shares - fitted)
        information[places, places] += tested * fitted * (1 - fitted)
        return float(value), gradient, information

    def evaluate(self, theta: Array) -> tuple[float, Array]:
        """Return the objective and its gradient."""
        value, gradient, _ = self.outside(theta)
        for _, piece, posterior in self.pieces(theta):
            value += posterior.logs @ piece.weights
            gradient += piece.summed(*piece.slopes(posterior), piece.weights)
        return value, gradient

    def information(self, theta: Array) -> Array:
        """Return minus the objective's Hessian: that with known classes, less the score's posterior variance."""
        information, size = self.outside(theta)[2], self.layout.n_hazard
        for _, piece, posterior in self.pieces(theta):
            information[:size, :size] += piece._of_hazard(posterior)
            if size < len(theta):
                information[size:] += piece._of_rates(posterior)
        information[:size, size:] = information[size:, :size].T
        return information

    def _of_hazard(self, posterior: Posterior) -> Array:
        """Two times' scores s have covariance (−h − s) of the earlier, times s of the later."""
        prior, score = posterior.prior, posterior.score
        # With known classes the information at one time, less the score's second moment, is (1 − 2h) times −s.
        diagonal = prior.on_link(prior.on_link(score * (score + prior.hazard - prior.spared)))
        if prior.slope is not None:
            diagonal -= score * prior.slope * (1 - prior.slope * prior.spared)
        own, earlier = prior.on_link(score) * self.weights, prior.on_link(prior.hazard + score)
        diagonal *= self.weights / 2
        half, summed = np.zeros((self.layout.n_hazard,) * 2), np.zeros((self.layout.n_hazard, len(self.weights)))
        for j, basis in enumerate(self.layout.basis):
            x = basis.T @ self.x
            half += (summed * own[j] + x * diagonal[j]) @ x.T
            summed += x * earlier[j]
        return half + half.T

    def _of_rates(self, posterior: Posterior) -> Array:
        """Return the rates' lines of the information."""
        rates, prior, lines = self.layout.free_rates, posterior.prior, []
        # But for a constant, each rate's score in each class.
        scores = [running(posterior.residuals(r)) * (-1 if r % 2 else 1) for r, _ in rates]
        for (r, _), score in zip(rates, scores, strict=True):
            moved = posterior.shares * (np.einsum("ln,ln->n", score, posterior.shares) - score)
            by_time = prior.on_link(moved[:-1] * prior.spared - later(moved) * prior.hazard)
            by_rate = [np.einsum("ln,ln->n", other, moved) for other in scores]
            known = np.einsum("jn,jn->n", posterior.in_state(r), self.tested[r // 2])
            by_rate[[own for own, _ in rates].index(r)] += known * posterior.chances[r] * (1 - posterior.chances[r])
            lines += [self.summed(by_time, by_rate, self.weights * column) for column in self.columns[r]]
        return np.array(lines)

    def complete_information(self, theta: Array, directions: Array) -> Array:
        """Return about the information that known classes would give on (P, k) directions, (k, k)."""
        information, layout = np.zeros((directions.shape[1],) * 2), self.layout
        for _, piece, posterior in self.pieces(theta):
            prior = posterior.prior
            variance = prior.on_link(prior.on_link(prior.at_risk[1:] * prior.hazard))
            lines = [(directions[: layout.n_hazard].T @ own.T @ piece.x) for own in layout.basis]
            lines += [directions[own].T @ piece.columns[r] for r, own in layout.free_rates]
            rates = [posterior.chances[r] * (1 - posterior.chances[r]) for r, _ in layout.free_rates]
            for line, size in zip(lines, [*variance, *rates], strict=True):
                information += (line * (size * piece.weights)) @ line.T
        return information
