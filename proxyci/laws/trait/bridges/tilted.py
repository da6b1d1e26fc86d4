"""The bridge on a grid, for any function g of u.

A row's posterior mean of g is pulled toward its prior, and so passes on a wrong outcome model. Let t be some functions
of u and the covariates, and e the change in their means from the prior to the posterior. Then

    ω = E(g | row) + k'e,      k = mean(Var_prior t − Var_posterior t)⁻¹ mean(Cov_posterior(t, g)),

undoes that pull, to first order, for any tilt of the prior by t. The means run over an arm's rows, weighted to its
population. Under the law e has a mean of zero whatever k is, and for any gaps at random.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from proxyci.laws.trait import Gridded
from proxyci.laws.trait.bridges.series import Bridge, Slopes
from proxyci.laws.trait.grid import Step
from proxyci.laws.trait.grid.prior import Prior, covariances
from proxyci.laws.trait.standardiser import columns_of
from proxyci.nuisance.weighting import InverseProbability
from proxyci.numerics.arrays import effective_size
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

_FAINT = 0.03
"""A tilt of which the proxies keep under this share of the information is undone only in part."""


@dataclass(frozen=True, eq=False)
class Functions:
    """The series. A cell is an arm in a subgroup, and each has its own.

    Attributes
    ----------
    table : (m, G) array
    index : (arms, subgroups, T) integer array
        Lines of the table.
    """

    table: Array
    index: Array


def subgroups(study: ClassStudy, count: int) -> Array:
    """Number each row's subgroup of the modifiers, of which there are ``count``."""
    if count == 1 or study.modifiers is None:
        return np.zeros(study.n, dtype=np.intp)
    return study.modifiers.subgroup()


def _pick(values: Array, lines: Array) -> Array:
    """Take each row's own (T, rows) lines of (m, ..., rows) values."""
    return np.take_along_axis(values, lines.reshape(len(lines), *[1] * (values.ndim - 2), -1), axis=0)


class TiltedBridge(Bridge[Gridded]):
    """After the series of ``functions`` come those of the proxies in ``own``: the first series plus the proxy's shift.

    ``weights`` take each arm's rows to the population. Without them there is no correction.
    """

    def __init__(
        self, gridded: Gridded, theta: Array, functions: Functions, weights: Array | None, own: Sequence[int] = ()
    ) -> None:
        self.functions, self.own, self.stretch, self.standard = functions, own, None, (0.0, 1.0)
        self._size = size = len(gridded.grid.functions)
        self.which = np.array([1, 1, 1, 1, 2, 2, *range(3, size * gridded.grid.flexible)])
        self.k = np.zeros((functions.index[..., 0].size, functions.index.shape[2], len(self.which)))
        if weights is None:
            return
        u = gridded.grid.functions[1:3]
        fitted = np.concatenate([u[0] @ gridded.prior.masses(theta, rows) for rows in gridded.pieces()])
        self.standard = float(fitted.mean()), float(fitted.std()) + 1e-3
        if not all(column.observed.all() for column in columns_of(gridded.study)):
            variances = [[covariances(u[:1], m)[1][0, 0] for m in (s.posterior, s.prior)] for s in gridded.steps(theta)]
            self.stretch = InverseProbability.fit(gridded.study, gridded.weights, 1 - np.divide(*np.hstack(variances)))
        self._fit(gridded, theta, weights)

    def _rows(self, gridded: Gridded, theta: Array) -> Iterator[tuple[Step, Array, Array, Array]]:
        """Give each step with its rows' subgroups and cells, and the (tilts, rows) factors of their functions."""
        study, count = gridded.study, self.functions.index.shape[1]
        group, stretch = subgroups(study, count), np.zeros(study.n) if self.stretch is None else self.stretch.of(study)
        cell = group + count * (0 if study.treatment is None else study.treatment.arm.astype(np.intp))
        for step in gridded.steps(theta):
            mean = gridded.grid.nodes @ step.prior
            place, multipliers = (
                ((mean - self.standard[0]) / self.standard[1]).clip(-3, 3),
                np.ones((len(self.which), len(mean))),
            )
            multipliers[[1, 2, 3, 5]] = place, place**2, stretch[step.rows], place
            yield step, group[step.rows], cell[step.rows], multipliers

    def _lines(self, cell: Array) -> Array:
        return self.functions.index.reshape(len(self.k), -1)[cell].T

    def _fit(self, gridded: Gridded, theta: Array, weights: Array) -> None:
        basis, table, which = gridded.grid.functions, self.functions.table, self.which
        (prior, lost), pull = np.zeros((2, len(self.k), len(which), len(which))), np.zeros(self.k.shape)
        cells = []
        for step, _, cell, multipliers in self._rows(gridded, theta):
            before, (means, after) = covariances(basis, step.prior)[1], covariances(basis, step.posterior)
            both = ((table[:, None] * basis).reshape(-1, basis.shape[1]) @ step.posterior).reshape(
                len(table), *means.shape
            )
            both = _pick(both - (table @ step.posterior)[:, None] * means, self._lines(cell))[:, which] * multipliers
            products = multipliers[:, None] * multipliers
            shares = (cell == np.arange(len(self.k))[:, None]) * weights[step.rows]
            for total, terms in (
                (prior, before[which][:, which] * products),
                (lost, after[which][:, which] * products),
                (pull, both),
            ):
                total += np.tensordot(shares, terms, (1, 2))
            cells.append(cell)
        for c in np.unique(cell := np.concatenate(cells)):
            scale = 1 / np.sqrt(np.where(prior[c].diagonal() > 0, prior[c].diagonal(), np.inf))
            values, vectors = np.linalg.eigh(prior[c] * scale * scale[:, None])
            white = scale[:, None] * vectors[:, values > 1e-7] / np.sqrt(values[values > 1e-7])
            kept, vectors = np.linalg.eigh(white.T @ (prior[c] - lost[c]) @ white)
            faint, axes = _FAINT + 1 / np.sqrt(effective_size(weights[cell == c])), white @ vectors
            self.k[c] = pull[c] @ (axes * np.maximum(kept, 0.0) / np.maximum(kept, faint) ** 2) @ axes.T

    def _coefficients(self, cell: Array, multipliers: Array) -> Array:
        """Return each row's coefficients of the grid's functions, but the constant, in k't: (T, J − 1, rows)."""
        place = self.which == np.arange(1, self._size)[:, None]
        return place @ (self.k[cell].transpose(1, 2, 0) * multipliers)

    def _priors(self, gridded: Gridded) -> list[Prior]:
        arms = range(len(self.functions.index))
        return [Prior(gridded.standardiser, gridded.grid, gridded.study, arm) for arm in arms]

    def _shifts(self, gridded: Gridded, theta: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Give each own proxy's (r,) shift in u, its (r, D) slope in θ, and its columns by arm and as observed."""
        by_arm = [
            gridded.standardiser.shifting(gridded.study, a) for a in range(len(self.functions.index) * bool(self.own))
        ]
        for k in self.own:
            family, place = gridded.families[k], gridded.places[k]
            loadings, shifts, _ = family.split(theta[place])
            size, slope = loadings @ loadings, np.zeros((len(family.z), len(theta)))
            shift = loadings @ shifts / size
            own = np.hstack([shifts.T - 2 * np.outer(shift, loadings), np.kron(loadings, np.eye(len(shift)))])
            slope[:, place.start : place.start + family.first] = own / size
            yield shift, slope, np.array([columns[k] for columns in by_arm]), family.z

    def values(self, likelihood: Gridded, theta: Array) -> tuple[Array, Array]:
        (arms, _, count), table, priors = self.functions.index.shape, self.functions.table, self._priors(likelihood)
        means, omega = (
            np.empty((arms, count + len(self.own), n := likelihood.study.n)),
            np.empty((count + len(self.own), n)),
        )
        for step, group, cell, multipliers in self._rows(likelihood, theta):
            change = likelihood.grid.functions[1:] @ (step.posterior - step.prior)
            own = _pick(table @ step.posterior, self._lines(cell))
            omega[:count, step.rows] = own + (self._coefficients(cell, multipliers) * change).sum(axis=1)
            for a, prior in enumerate(priors):
                means[a, :count, step.rows] = _pick(
                    table @ prior.masses(theta, step.rows), self.functions.index[a, group].T
                )
        for j, (shift, _, by_arm, observed) in enumerate(self._shifts(likelihood, theta), count):
            means[:, j], omega[j] = means[:, 0] + shift @ by_arm, omega[0] + shift @ observed
        return means, omega

    def slope(self, likelihood: Gridded, theta: Array, slopes: Slopes) -> Array:
        (arms, _, count), table, priors = self.functions.index.shape, self.functions.table, self._priors(likelihood)
        basis, size = likelihood.grid.functions[1:], likelihood.prior.size
        slope = np.zeros((arms, count + len(self.own), slopes.means.shape[1], len(theta)))
        for step, group, cell, multipliers in self._rows(likelihood, theta):
            rows, (change, own) = step.rows, np.split(step.slopes(np.vstack([basis, table])), [len(basis)])
            change[:, :size] -= likelihood.prior.slopes(step.prior, basis, rows)
            by_omega = _pick(own, self._lines(cell)) + np.einsum(
                "tjn,jpn->tpn", self._coefficients(cell, multipliers), change
            )
            for a, prior in enumerate(priors):
                by_mean = _pick(prior.slopes(prior.masses(theta, rows), table, rows), self.functions.index[a, group].T)
                slope[a, :count] += slopes.omega[a, :, rows] @ by_omega.swapaxes(1, 2)
                slope[a, :count, :, :size] += slopes.means[a, :, rows] @ by_mean.swapaxes(1, 2)
        for j, (_, own, by_arm, observed) in enumerate(self._shifts(likelihood, theta), count):
            slope[:, j] = slope[:, 0] + (slopes.means @ by_arm.swapaxes(1, 2) + slopes.omega @ observed.T) @ own
        return slope
