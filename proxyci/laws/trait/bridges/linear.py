"""Bridges for linear measurements. They are exact for any law of the outcome.

The pooled stand-in is the measurements' weighted mean. A column's own is the column itself, on the scale of u.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from proxyci.exceptions import Note, OverlapWarning
from proxyci.laws.trait import Linear
from proxyci.laws.trait.bridges.series import Bridge, Slopes
from proxyci.laws.trait.linear import Gaps, Parameters
from proxyci.nuisance.weighting import LEAST, InverseProbability
from proxyci.numerics.arrays import chunks
from proxyci.numerics.types import Array

_STEP = 1e-7
_MANY = 0.05
_NARROW = 60
"""The most columns of the design, times coefficients of an arm, for which condensing the rows saves time."""


@dataclass(frozen=True, eq=False)
class _Rows:
    """What the series read of each row. ``stretches`` are those of single columns, and ``stretch`` that of all."""

    values: Array
    design: Array
    by_arm: list[Array]
    gaps: Gaps
    stretch: Array | float
    stretches: dict[int, Array]


def _few_points(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Find 2r − 1 points and weights that sum any quadratic as these (r, n) columns do. The first is the constant."""
    gram = np.sum([(columns[:, rows] * weights[rows]) @ columns[:, rows].T for rows in chunks(len(weights), 8192)], 0)
    sizes, axes = np.linalg.eigh(gram[1:, 1:])
    lean, points = gram[0, 1:] @ axes, np.hstack([axes, -axes, np.zeros((len(axes), 1))])
    masses = np.concatenate([(sizes + lean) / 2, (sizes - lean) / 2, [gram[0, 0] - sizes.sum()]])
    return np.vstack([np.ones(len(masses)), points]), masses


def _condensed(rows: _Rows, slopes: Slopes) -> tuple[_Rows, Slopes]:
    """Put a few points in the place of rows without gaps, in which every series is at most a quadratic."""
    whole, q, pieces, weights = np.vstack([rows.design, rows.values]), len(rows.design), [], []
    for which, a, j in np.ndindex(2, *slopes.means.shape[:2]):
        points, masses = (
            _few_points(whole, slopes.omega[a, j]) if which else _few_points(rows.by_arm[a], slopes.means[a, j])
        )
        pieces.append(np.pad(points, ((0, len(whole) - len(points)), (0, 0))))
        weights.append(np.zeros((2, *slopes.means.shape[:2], len(masses))))
        weights[-1][which, a, j] = masses
    design, values = np.split(np.hstack(pieces), [q])
    few = _Rows(values, design, [design] * len(rows.by_arm), Gaps(np.ones(values.shape, dtype=bool)), 1.0, {})
    return few, Slopes(*np.concatenate(weights, axis=-1))


class LinearBridge(Bridge[Linear]):
    """The series are u if ``pooled``, u² if ``squared``, and then each list of columns in ``own``."""

    def __init__(
        self, linear: Linear, theta: Array, *, pooled: bool, squared: bool, own: Sequence[Sequence[int]] = ()
    ) -> None:
        named, gaps, study, weights = linear.unpack(theta), linear.gaps, linear.study, linear.weights
        self.pooled, self.squared, self.complete = pooled, squared, np.asarray(gaps.seen.all(axis=0))
        self.columns = sorted({k for columns in own for k in columns})
        worth = named.loadings**2 / named.covariance.diagonal()
        marks = np.array([np.isin(self.columns, columns) for columns in own]).reshape(len(own), len(self.columns))
        self.mix = marks * worth[self.columns] / (marks @ worth[self.columns])[:, None]
        lean = gaps.inverses(named.covariance) @ named.loadings
        self.stretch, self.second, self.stretches, self.leaning = None, 1.0, {}, {}
        if pooled and not self.complete.all():
            share = (lean @ named.loadings / self._full(named))[gaps.kind]
            self.stretch = InverseProbability.fit(study, weights, share)
            self.second = 1 / np.average((share * self.stretch.of(study)) ** 2, weights=weights)
        for k in (k for k in self.columns if not self.complete[k]):
            sure = self._given_complete(named)[k] @ named.loadings[self.complete]
            share = ((lean @ named.covariance[k] - sure) / (named.loadings[k] - sure))[gaps.kind]
            self.stretches[k] = InverseProbability.fit(
                study, weights, share, known := list(linear.values[self.complete])
            )
            self.leaning[study.measures[k].name] = np.average(
                self.stretches[k].of(study, known) >= 1 / LEAST, weights=weights
            )

    @staticmethod
    def _full(named: Parameters) -> float:
        return float(named.loadings @ np.linalg.solve(named.covariance, named.loadings))

    def _given_complete(self, named: Parameters) -> Array:
        """Return each column's regression on those without gaps."""
        covariance = named.covariance[self.complete]
        return np.linalg.solve(covariance[:, self.complete], covariance).T

    def _rows(self, linear: Linear) -> _Rows:
        study, known = linear.study, list(linear.values[self.complete])
        stretches = {k: model.of(study, known) for k, model in self.stretches.items()}
        stretch = 1.0 if self.stretch is None else self.stretch.of(study)
        return _Rows(linear.values, linear.design, linear.by_arm, linear.gaps, stretch, stretches)

    def _series(self, rows: _Rows, named: Parameters, intercepts: Array) -> tuple[Array, Array]:
        """Return m and ω. The columns' intercepts come apart from θ, so that the two can be moved apart."""
        beta, gaps, centres = named.coefficients[0], rows.gaps, named.means
        inverses, residuals = gaps.inverses(named.covariance), rows.values - centres @ rows.design
        means: list[list[Array]] = []
        omega: list[Array] = []
        if self.pooled:
            lean = inverses @ named.loadings / self._full(named)
            own, fitted = gaps.times(lean[:, None], residuals)[0], beta @ rows.design
            means, omega = [[beta @ design for design in rows.by_arm]], [fitted + rows.stretch * own]
        if self.squared:
            excess = own**2 - (lean @ named.loadings / self._full(named))[gaps.kind]
            means.append([mean**2 + named.variance for mean in means[0]])
            omega.append(fitted * (2 * omega[0] - fitted) + named.variance + self.second * rows.stretch**2 * excess)
        if self.columns:
            filled = residuals.copy()
            for k, factor in rows.stretches.items():
                sure = self._given_complete(named)[k] @ residuals[self.complete]
                filled[k] = sure + factor * (gaps.times((named.covariance[k] @ inverses)[:, None], residuals)[0] - sure)
            scaled = self.mix / named.loadings[self.columns]
            lines = scaled @ centres[self.columns]
            lines[:, 0] -= scaled @ intercepts[self.columns]
            means += [[line @ design for design in rows.by_arm] for line in lines]
            omega += [*(lines @ rows.design + scaled @ filled[self.columns])]
        return np.array(means).swapaxes(0, 1), np.array(omega)

    def values(self, likelihood: Linear, theta: Array) -> tuple[Array, Array]:
        named = likelihood.unpack(theta)
        return self._series(self._rows(likelihood), named, named.coefficients[1:, 0])

    def slope(self, likelihood: Linear, theta: Array, slopes: Slopes) -> Array:
        """Use differences. One move of a linear predictor in every row serves for all its coefficients."""
        rows, named = self._rows(likelihood), likelihood.unpack(theta)
        if self.complete.all() and len(rows.design) * slopes.means.shape[1] <= _NARROW:
            rows, slopes = _condensed(rows, slopes)
        intercepts = named.coefficients[1:, 0]
        means, omega = self._series(rows, named, intercepts)
        slope = np.zeros((*means.shape[:2], slopes.means.shape[1], len(theta)))

        def moves(other: Parameters, others: Array = intercepts) -> tuple[Array, Array]:
            after = self._series(rows, other, others)
            return (after[0] - means) / _STEP, (after[1] - omega) / _STEP

        def total(by_mean: Array, by_omega: Array) -> Array:
            return by_mean @ slopes.means.swapaxes(1, 2) + by_omega @ slopes.omega.swapaxes(1, 2)

        starts = np.cumsum([0, *likelihood.exists.sum(axis=1)])
        for line, exists in enumerate(likelihood.exists):
            moved = named.coefficients.copy()
            moved[line, 0] += _STEP
            by_mean, by_omega = moves(replace(named, coefficients=moved))
            for a, design in enumerate(rows.by_arm):
                own = (by_mean[a, :, None] * slopes.means[a]) @ design[exists].T
                own += (by_omega[:, None] * slopes.omega[a]) @ rows.design[exists].T
                slope[a, ..., starts[line] : starts[line + 1]] = own
            if line - 1 in self.columns:
                slope[..., starts[line]] += total(*moves(named, intercepts + _STEP * np.eye(len(intercepts))[line - 1]))
        for i in np.flatnonzero(likelihood.free & (np.arange(len(theta)) >= likelihood.n_means)):
            slope[..., i] = total(*moves(likelihood.unpack(theta + _STEP * (np.arange(len(theta)) == i))))
        return slope

    def notes(self) -> list[Note]:
        texts = [
            f"About {share:.0%} of the rows had almost no chance of {name!r}. For them the estimate assumes that its "
            "linear relation to the other proxies and the covariates, fitted to other kinds of row, still holds."
            for name, share in self.leaning.items()
            if share > _MANY
        ]
        return [Note.warning(OverlapWarning, text) for text in texts]
