"""Item response models.

An ordered item has Samejima's graded response model, which with two levels is the two-parameter logistic:

    logit P(X ≥ j | u) = λ u + δ'z − t_j.

An item with no order, or a block of items, has Bock's nominal response model on the cells of its table:

    log P(cell | u) = α_cell + s_cell'(λ u + Δ z) + a constant.

Every cell has its own α, so a block's parts may depend on each other in any way. The scoring function s holds each
ordered part's scaled level, and the dummies of an unordered part's.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from proxyci.laws.classes.coding import Coding
from proxyci.laws.trait.quadrature import NodeLikelihood, ResponseModel
from proxyci.numerics.arrays import Array, groups, normalise, one_hot
from proxyci.study import Proxy

_BARRIER = 1e-3
"""The weight of the log barrier that keeps thresholds in order, which a level without rows needs."""


def _discrimination(loadings: Array, variance: float) -> Array:
    """Return about the logistic slope of a standardised item that has this linear loading."""
    correlation = (1.15 * loadings * np.sqrt(variance)).clip(-0.9, 0.9)
    return 1.7 * correlation / np.sqrt((1 - correlation**2) * variance)


class GradedResponse(ResponseModel):
    """The rest of θ is the thresholds. A missing value has the code ``levels``. ``shares`` are those of the levels."""

    def __init__(self, nodes: Array, z: Array, coding: Coding, proxy: Proxy, weights: Array) -> None:
        super().__init__(nodes, z, 1, coding.n_levels - 1)
        self.codes, self.levels = coding.read(proxy)[0].astype(np.intp), coding.n_levels
        totals = np.bincount(self.codes, weights, self.levels + 1)[:-1] + 0.1
        self.shares = totals / totals.sum()

    def at(self, theta: Array, rows: slice) -> NodeLikelihood:
        return _GradedNodes(self, theta, rows)

    def probabilities(self, theta: Array) -> Array:
        """Return the category response curves, (levels, G), at the average shift."""
        above = expit(theta[0] * self.nodes - theta[self.first :, None])
        return -np.diff(above, axis=0, prepend=1.0, append=0.0)

    def make_reference(self, part: int) -> None:
        self.free[[0, self.first + int(np.abs(np.cumsum(self.shares)[:-1] - 0.5).argmin())]] = False

    def start(self, intercepts: Array, loadings: Array, shifts: Array, errors: Array, moments: Array) -> Array:
        slope = _discrimination(loadings, moments[1])
        attenuation = np.sqrt(1 + slope**2 * moments[1] / 1.7**2)
        thresholds = logit(np.cumsum(self.shares)[:-1]) * attenuation + slope * moments[0]
        return np.concatenate([slope, 2 * attenuation * shifts.ravel(), thresholds])

    def item_information(self, theta: Array) -> Array:
        above = np.pad(expit(theta[0] * self.nodes - theta[self.first :, None]), ((1, 1), (0, 0)))
        above[0] = 1.0
        return theta[0] ** 2 * (self.probabilities(theta) * (1 - above[:-1] - above[1:]) ** 2).sum(axis=0)

    def penalty(self, theta: Array) -> tuple[float, Array, Array]:
        value, gradient, information = super().penalty(theta)
        steps = np.diff(np.eye(self.size)[self.first :], axis=0)
        widths = steps @ theta
        value += _BARRIER * float(np.log(widths).sum())
        return value, gradient + _BARRIER / widths @ steps, information + _BARRIER * (steps.T / widths**2) @ steps


class _GradedNodes(NodeLikelihood):
    """A level's probability is ``at_least * at_most * (1 − exp(−width))``, so no (G, rows) array is exponentiated.

    The first two are the probabilities of that level or more, and of that level or less: by row, or by level if nothing
    shifts the item. The width is that between its thresholds, and ``by_width`` the log-likelihood's slope in it.
    """

    def __init__(self, model: GradedResponse, theta: Array, rows: slice) -> None:
        (loading, shifts, thresholds), codes = model.split(theta), model.codes[rows]
        self.model, self.rows, self.dummies = model, rows, one_hot(codes, model.levels + 1)
        low, high = np.concatenate([[-np.inf], thresholds, [-np.inf]]), np.append(thresholds, [np.inf, np.inf])
        self.by_width, self.quadratic = 1 / np.expm1(high - low)[codes], np.zeros((3, len(codes)))
        self.quadratic[0] = np.log(-np.expm1(low - high))[codes]
        if len(model.z):
            shift, odds = shifts[0] @ model.z[:, rows], np.exp((loading * model.nodes).clip(-200, 200))[:, None]
            self.at_least, self.at_most = np.exp(low[codes] - shift) / odds, np.exp(shift - high[codes]) * odds
            for against in (self.at_least, self.at_most):
                np.reciprocal(np.add(against, 1.0, out=against), out=against)
            self.factor = self.at_least * self.at_most
        else:
            logits = (loading * model.nodes)[:, None]
            self.at_least, self.at_most = expit(logits - low), expit(high - logits)
            self.factor = (self.at_least * self.at_most) @ self.dummies

    def _sum(self, functions: Array, masses: Array, values: Array) -> Array:
        """Sum functions times masses times values over the nodes. The values are laid out as ``at_least`` is."""
        if len(self.model.z):
            return functions @ (masses * values)
        if len(functions) > 2:
            return functions @ (masses * (values @ self.dummies))
        by_level = (functions[:, None] * values.T).reshape(-1, len(masses)) @ masses
        return np.einsum("mln,ln->mn", by_level.reshape(len(functions), *self.dummies.shape), self.dummies)

    def _thresholds(self) -> tuple[Array, Array]:
        """Return the dummies of the threshold below each row's level, and of that above."""
        return self.dummies[1:-1], self.dummies[:-2]

    def scores(self, masses: Array, functions: Array) -> Array:
        both, (below, above) = np.vstack([functions, functions * self.model.nodes]), self._thresholds()
        up, up_u = np.split(self._sum(both, masses, 1 - self.at_least), 2)
        down, down_u = np.split(self._sum(both, masses, 1 - self.at_most), 2)
        apart = self.by_width * (functions @ masses)
        thresholds = (down + apart)[:, None] * above - (up + apart)[:, None] * below
        return self.model.stacked((up_u - down_u)[:, None], (up - down)[:, None], thresholds, self.rows)

    def information(self, masses: Array) -> Array:
        model, (below, above) = self.model, self._thresholds()
        information = np.zeros((model.size, model.size))
        for probability, threshold in ((self.at_least, below), (self.at_most, above)):
            sums = self._sum(model.nodes ** np.arange(3)[:, None], masses, probability * (1 - probability))
            columns = np.vstack([model.z[:, self.rows], -threshold])
            information[1:, 1:] += (columns * sums[0]) @ columns.T
            information[0] += np.append(sums[2].sum(), columns @ sums[1])
        information[:, 0], width = information[0], above - below
        curvature = self.by_width * (1 + self.by_width) * masses.sum(axis=0)
        information[model.first :, model.first :] += (width * curvature) @ width.T
        return information

    def residuals(self) -> Array:
        residuals = self.at_most - self.at_least
        return (residuals if len(self.model.z) else residuals @ self.dummies)[None]


class NominalResponse(ResponseModel):
    """The rest of θ is α. That of the commonest cell is fixed.

    Attributes
    ----------
    cells : (parts, cells) integer array
        Each part's level in each cell.
    digits : (parts, n) integer array
        Each part's level in each row, or its number of levels if it is missing.
    scoring : (lines, cells) array
        s.
    part : (lines,) integer array
    totals : (cells,) array
        The weights of the complete rows in each cell, and a half.
    """

    def __init__(self, nodes: Array, z: Array, coding: Coding, proxy: Proxy, weights: Array) -> None:
        coding.codes(proxy)  # refuses a cell that the fit never saw
        self.cells, self.digits, self.widths = coding.digits, coding.read(proxy), np.array(coding.widths)[:, None]
        lines = [
            own[None] / (width - 1) * 2.0 if part.directed else one_hot(own, width)[1:]
            for own, width, part in zip(self.cells, coding.widths, proxy.parts, strict=True)
        ]
        self.scoring, self.part = np.vstack(lines), np.repeat(np.arange(len(lines)), [len(own) for own in lines])
        self.ordered = np.array([part.directed for part in proxy.parts])[self.part]
        super().__init__(nodes, z, len(self.scoring), self.cells.shape[1])
        complete = (self.digits < self.widths).all(axis=0)
        cells, rows = (np.ravel_multi_index(own, coding.widths) for own in (self.cells, self.digits[:, complete]))
        self.totals = np.bincount(np.searchsorted(cells, rows), weights[complete], len(cells)) + 0.5
        self.free[self.first + self.totals.argmax()] = False

    def at(self, theta: Array, rows: slice) -> NodeLikelihood:
        return _NominalNodes(self, theta, rows)

    def probabilities(self, theta: Array) -> Array:
        """Return each cell's probability at each node, (cells, G), at the average shift."""
        return normalise(theta[self.first :, None] + np.outer(theta[: self.lines] @ self.scoring, self.nodes), 0)[0]

    def loadings(self, theta: Array) -> Array:
        own = theta[: self.lines]
        return np.array([max(own[self.part == part], key=abs) for part in range(len(self.cells))])

    def make_reference(self, part: int) -> None:
        """Fix the α of the best determined cell that differs from the commonest in this part alone."""
        line, commonest = int(np.argmax(self.part == part)), self.totals.argmax()
        others = np.delete(self.cells, part, 0)
        alone = (others == others[:, [commonest]]).all(axis=0)
        information = self.totals * (self.scoring[line] - self.scoring[line, commonest]) ** 2 * (alone + 1e-6)
        self.free[[line, self.first + information.argmax()]] = False

    def start(self, intercepts: Array, loadings: Array, shifts: Array, errors: Array, moments: Array) -> Array:
        slopes = _discrimination(loadings, moments[1])[self.part] * self.ordered / np.sqrt(len(self.cells))
        total, shares = slopes @ self.scoring, self.totals / self.totals.sum()
        total -= total @ shares
        alpha = np.log(shares) - total * moments[0] - total**2 * moments[1] / 2 / (1 + shares @ total**2 * moments[1])
        return np.concatenate([slopes, np.zeros(self.first - self.lines), alpha - alpha[self.totals.argmax()]])

    def item_information(self, theta: Array) -> Array:
        total, probabilities = theta[: self.lines] @ self.scoring, self.probabilities(theta)
        return total**2 @ probabilities - (total @ probabilities) ** 2


class _NominalNodes(NodeLikelihood):
    """A cell's odds are ``by_node[cell, g] * by_row[cell, i]``, so every sum over the cells is a matrix product.

    ``possible`` is ``by_row`` in the cells that agree with what a row shows. ``shown`` and ``total`` are their sums.
    """

    def __init__(self, model: NominalResponse, theta: Array, rows: slice) -> None:
        self.model, self.rows, self.by_node = model, rows, model.probabilities(theta) + 1e-100
        self.by_row = np.exp(model.scoring.T @ model.split(theta)[1] @ model.z[:, rows])
        digits = model.digits[:, rows]
        agrees = (model.cells[:, :, None] == digits[:, None]) | (digits == model.widths)[:, None]
        self.possible = self.by_row * agrees.all(axis=0)
        self.shown, self.total = self.by_node.T @ self.possible, self.by_node.T @ self.by_row
        self.factor = self.shown / self.total

    def scores(self, masses: Array, functions: Array) -> Array:
        model, shown, total = self.model, masses / self.shown, masses / self.total
        weighted = np.vstack([functions, functions * model.nodes])[:, None] * self.by_node
        plain, times_u = np.split(self.possible * (weighted @ shown) - self.by_row * (weighted @ total), 2)
        return model.stacked(model.scoring @ times_u, model.scoring @ plain, plain, self.rows)

    def information(self, masses: Array) -> Array:
        """Take the sufficient statistics' covariance over all cells, less that over the cells that are possible."""
        z, digits = self.model.z[:, self.rows], self.model.digits[:, self.rows]
        information, observed = self._covariance(self.by_row, masses, z, z), digits < self.model.widths
        if (some := ~observed.all(axis=0)).any():
            keys = np.vstack([z, digits])[:, some]
            information -= self._covariance(self.possible[:, some], masses[:, some], z[:, some], keys)
        return information

    def _covariance(self, by_row: Array, masses: Array, z: Array, keys: Array) -> Array:
        """Sum that covariance against the masses. Rows with equal ``keys`` have the same, and are taken together."""
        model, (first, place) = self.model, groups(keys, masses.shape[1])
        by_row, z, masses = by_row[:, first], z[:, first], np.array([np.bincount(place, line) for line in masses])
        # Each statistic is a function of the cell, times one of u, the columns of z, and 1.
        cells, r = len(by_row), len(z)
        by_cell = np.vstack([model.scoring, np.repeat(model.scoring, r, axis=0), np.eye(cells)])
        which = np.concatenate([[0] * model.lines, np.tile(1 + np.arange(r), model.lines), [1 + r] * cells]).astype(int)
        squares, covariance = np.zeros((r + 2, r + 2, cells)), np.zeros((model.size, model.size))
        x = np.pad(z, ((1, 1), (0, 0)), constant_values=1.0)
        for u, by_node, mass in zip(model.nodes, self.by_node.T, masses, strict=True):
            probabilities, x[0] = by_node[:, None] * by_row / (by_node @ by_row), u
            squares += (x[:, None] * (x * mass)) @ probabilities.T
            means = np.vstack([by_cell[: model.first] @ probabilities, probabilities]) * (x * np.sqrt(mass))[which]
            covariance -= means @ means.T
        for j, own in enumerate(squares):
            covariance[which == j] += by_cell[which == j] @ (by_cell * own[which]).T
        return covariance

    def residuals(self) -> Array:
        weighted = self.by_node.T * self.model.cells[:, None]
        return weighted @ self.possible / self.shown - weighted @ self.by_row / self.total
