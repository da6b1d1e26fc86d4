"""The projected score, whose proxy laws a wrong outcome model cannot bias.

With S the score for the proxies' parameters and T = P(Y | proxies, X) − m(X) the score for the class logits, the
orthogonal score

    U = S − B T,        B = E(S Tᵀ | X) E(T Tᵀ | X)⁺,

has mean zero in every class, and so under any class probabilities. Its sum is set to zero, with that of the
outcome model's own score.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxyci.core.delta import STEP, jacobian
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.orthogonal.nodes import Nodes, find_nodes
from proxyci.laws.classes.orthogonal.points import Points, count_cells, make_points, whiten
from proxyci.laws.classes.search import START_ROWS, climb, ordered_start
from proxyci.nuisance.missingness import MissingnessModel, Patterns
from proxyci.numerics.arrays import Array, chunks, one_hot, subsample
from proxyci.numerics.arrow import Matrix, dense, with_rows
from proxyci.numerics.optimise import Iterate, find_root
from proxyci.study import Anchor

_LISTED, _DRAWN = 2048, 768
"""The most results that a node lists in any case, and the number that it otherwise draws."""
_NEGLIGIBLE = 0.05
"""The misfit in standard errors, times the missing information to the power 3/2, under which B T fades out.

In simulations B T moved the estimate by at most 0.15 times that product, in its own standard errors. From half of this
value down, B T is gone and the joint fit is the root. The target for speed needs that: solving adds half to the time
of the paper's third design at 100,000 rows, and moves its estimate by 0.0001 standard errors.
"""


@dataclass(eq=False)
class Projection:
    """The projected equations of ``size`` effective rows, with nodes and points laid out for the law ``centre``.

    A ``resolution`` under one lays out that share of the usual nodes and points.
    """

    likelihood: Likelihood
    centre: Array
    group: Array
    patterns: Patterns | None
    size: float
    resolution: float = 1.0

    def __post_init__(self) -> None:
        likelihood, size = self.likelihood, self.size
        # A large study gets more nodes, to keep their error far below the standard error.
        cells, target = count_cells(likelihood, self.patterns), 12 if size < 2e4 else 32 if size < 1e6 else 64
        most = int(min(np.clip(2**17 / cells, 64, 256), max(size / 10, 24)))
        target = int(self.resolution * target * (4 if cells <= 256 else 1))
        self.nodes = nodes = find_nodes(likelihood, self.centre, self.group, self.patterns, most, target)
        listed = cells <= _LISTED or (nodes.exact and len(nodes) * cells <= 2**17)
        draws = max(_DRAWN, int(self.resolution * 2**14) // len(nodes), 4 * likelihood.common(self.centre).size)
        self._draws, self.exact = None if listed else draws, listed and nodes.exact
        self._last: dict[bytes, tuple[Array, Array]] = {}
        self._last_sums: dict[bytes, Array] = {}

    @cached_property
    def points(self) -> Points:
        """The results that expectations run over."""
        return make_points(self.nodes, self.centre, self.patterns, self._draws)

    def _regression(self, theta: Array) -> tuple[Array, Array]:
        """Return the local scores' covariances with T, (G, R, W, R), and E(T Tᵀ)⁺, (G, R, R)."""
        if theta.tobytes() in self._last:
            return self._last[theta.tobytes()]
        squares, crosses = [], []
        for _, mass, posterior, scores in self.points.scores(theta):
            logit_score, by_class = scores[:, :, 0], mass[:, None] * posterior
            weighted = (logit_score * mass[:, None]).swapaxes(1, 2)
            # A class's scores have mean zero, so taking T from its mean in that class removes only sampling error.
            typical = by_class @ logit_score.swapaxes(1, 2) / (by_class.sum(axis=2, keepdims=True) + 1e-300)
            moments = scores @ np.concatenate([weighted, mass[..., None]], axis=2)[:, None]
            squares.append(moments[:, :, 0, :-1])
            crosses.append(moments[..., :-1] - moments[..., -1:] * typical[:, :, None])
        white = whiten(np.concatenate(squares))
        found = np.concatenate(crosses), white @ white.swapaxes(1, 2)
        self._last = {theta.tobytes(): found}
        return found

    def coefficients(self, theta: Array) -> Array:
        """Return B for the local scores, (G, R, W, R)."""
        crosses, inverse = self._regression(theta)
        return crosses @ inverse[:, None]

    def of_draw(self, likelihood: Likelihood, rows: Array, missingness: MissingnessModel | None) -> Projection:
        """Return what gives `nuisance_bias` and `coefficients` for some of the rows. The nodes keep their settings."""
        draw = copy(self)
        draw.likelihood, draw._last, draw._last_sums = likelihood, {}, {}
        draw.nodes = Nodes(likelihood, self.nodes.node[rows], self.nodes.rows, self.nodes.exact)
        if self.patterns is None or missingness is None:
            draw.points = self.points
        else:
            draw.points = make_points(self.nodes, self.centre, replace(self.patterns, model=missingness), self._draws)
        return draw

    def _sums(self, theta: Array) -> Array:
        """Return each node's weighted sums of T, of T², and of T times each of `Nodes.columns`: (2 + m, G, R)."""
        if (key := theta.tobytes()) not in self._last_sums:
            nodes = self.nodes
            sums = np.zeros((2 + len(nodes.columns), len(nodes), len(theta)))
            for rows, piece, step in self.likelihood.steps(theta):
                node = nodes.node[rows]
                for j, line in enumerate(step.logit_score):
                    factors = [1.0, line, *(column[rows] for column, _ in nodes.columns)]
                    sums[..., j] += [np.bincount(node, line * piece.weights * f, len(nodes)) for f in factors]
            self._last_sums = {key: sums}
        return self._last_sums[key]

    def nuisance_bias(self, theta: Array, coefficients: Array | None = None) -> Array:
        """Return the sum of B T, (R, D), perhaps with a B that is at hand."""
        coefficients = self.coefficients(theta) if coefficients is None else coefficients
        nodes, total = self.nodes, np.zeros(theta.shape)
        for (_, parameters), sums in zip(nodes.columns, self._sums(theta)[2:], strict=True):
            total[:, parameters] = np.einsum("gjwi,gi->jw", coefficients, sums)[:, nodes.layout[0][parameters]]
        return total

    def bias_by_row(self, theta: Array, directions: Array) -> Array:
        """Return ``directions @ (B T)`` in every row, (m, n), for (m, R, D) directions."""
        likelihood, (local, _) = self.likelihood, self.nodes.layout
        by_node, logit_score = self.coefficients(theta), likelihood.logit_score(theta)
        total = np.zeros((len(directions), likelihood.n))
        for column, parameters in self.nodes.columns:
            combined = np.einsum("mjd,gjdi->gmi", directions[..., parameters], by_node[:, :, local[parameters]])
            for rows in chunks(likelihood.n):
                part = np.einsum("nmi,in->mn", combined[self.nodes.node[rows]], logit_score[:, rows])
                total[:, rows] += part * column[rows]
        return total

    def moments(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return each node's second moments of the local scores and of the orthogonal scores, and E(T Tᵀ)⁺."""
        scores = self.points.moments(theta)[0]
        own = slice(None, None, scores.shape[1] // len(theta))
        white = whiten(scores[:, own, own])
        explained = scores[:, :, own] @ white
        return scores, scores - explained @ explained.swapaxes(1, 2), white @ white.swapaxes(1, 2)

    def misfit(self, theta: Array) -> float:
        """Return the mean square of the nodes' sums of T in standard errors, which chance makes about one."""
        sums = self._sums(theta)
        return float((sums[0] ** 2 / (sums[1] + 0.1)).mean())

    def _share_ratios(self, theta: Array, inverse: Array) -> Array:
        """Estimate each node's true class probabilities over the model's, shrunk to one as far as noise explains."""
        nodes, sums = self.nodes, self._sums(theta)[0]
        step = np.einsum("gij,gj->gi", inverse, sums) / nodes.sizes[:, None]
        prior = self.likelihood.take(nodes.rows).prior(theta).T
        shrink = max(1 - len(nodes) * (len(theta) - 1) / ((step * sums).sum() + 1e-300), 0.0)
        return np.maximum(1 + shrink * (step - (prior * step).sum(axis=1, keepdims=True)), 1e-3)

    def misspecified(self, theta: Array) -> bool:
        """Tell whether the outcome model's misfit is beyond chance."""
        return bool(self.misfit(theta) > 1 + 3 * np.sqrt(2 / len(self.nodes)))

    @property
    def small(self) -> bool:
        """Whether the equations are a few sums over all results, cheap to solve and difference exactly."""
        size = self.points.base.size * self.likelihood.common(self.centre).size
        return self.points.exact and not self.likelihood.penalty and size < 2**19

    def slopes(self, theta: Array) -> Matrix:
        """Return minus the equations' derivative for a sandwich, (R * D, R * D)."""
        likelihood = self.likelihood
        if self.small and likelihood.n * theta.size < 2**21:
            whole, free = dense(likelihood.information(theta)), likelihood.free(theta).ravel()
            whole[:, free] += jacobian(self.nuisance_bias, theta, STEP, self.nuisance_bias(theta), where=free)
            return whole
        total = self.observed_slopes(theta)
        if self.misspecified(theta):
            orthogonal = np.tile(np.arange(likelihood.width) >= len(likelihood.x), len(theta))
            total = with_rows(total, orthogonal, self.expected_slopes(theta))
        return total

    def observed_slopes(self, theta: Array) -> Matrix:
        """Return minus the equations' derivative, (R * D, R * D), if the outcome model is about right.

        It is the observed information less what T explains. With few rows a level, only that has the right size.
        """
        crosses, inverse = self._regression(theta)
        flat = crosses.reshape(len(crosses), -1, len(theta))
        explained = flat @ inverse @ flat.swapaxes(1, 2)
        explained[:, :: crosses.shape[2]] = 0.0
        return self.likelihood.information(theta) - self.nodes.lift(explained)

    def expected_slopes(self, theta: Array) -> Matrix:
        """Return minus the equations' expected derivative, (R * D, R * D), whatever the outcome model.

        That of the orthogonal score is its own variance, with each class's columns scaled to its true share.
        """
        likelihood, nodes = self.likelihood, self.nodes
        scores, orthogonal, inverse = self.moments(theta)
        width = scores.shape[1] // len(theta)
        orthogonal *= self._share_ratios(theta, inverse).repeat(width, axis=1)[:, None]
        orthogonal[:, ::width] = scores[:, ::width]
        total = nodes.lift(orthogonal) + likelihood.external_information(theta)
        if likelihood.pseudo is not None:
            # The nodes' rows stand for all, but are not in every site.
            if likelihood.places is None:
                likelihood = likelihood.take(nodes.rows, nodes.sizes, likelihood.penalty)
            total = total + likelihood.penalty_information()
        return total


def _share_needed(projection: Projection) -> float:
    """Return the multiple of B T that the equations take: one, unless it could hardly move the estimate."""
    # The misfit reaches the proxies' laws, and these the estimate, only as far as the classes are uncertain.
    misfit = np.sqrt(projection.misfit(projection.centre) * len(projection.nodes))
    missing = projection.likelihood.missing_information(projection.centre)
    if projection.exact:  # sums over all results are cheap, and all that is left out is rounding error
        return float(missing * misfit > 1e-6)
    return float(np.clip(2 * misfit * missing**1.5 / _NEGLIGIBLE - 1, 0.0, 1.0))


def project(projection: Projection, known: Array | None = None) -> Iterate:
    """Solve the equations, from the joint fit at their centre, or from the ``known`` root of rows like these."""
    likelihood, total = projection.likelihood, float(projection.likelihood.weights.sum())
    if not (share := _share_needed(projection)):
        return Iterate(projection.centre, True, 0)

    def solve(own: Projection, start: Array, max_iter: int, *, near: bool = False, coarse: bool = False) -> Iterate:
        """Find the root: if ``coarse``, only to a hundredth of a standard error."""
        slopes = own.observed_slopes if near else own.expected_slopes
        return find_root(
            lambda theta: likelihood.evaluate(theta)[1] - share * own.nuisance_bias(theta),
            lambda theta: (slopes(theta), likelihood.free(theta).ravel()),
            start,
            total,
            tol=(1e-12 if (own.exact or own.small) and not coarse else 1e-4) * max(1.0, total / 1e4),
            # A logit on its way to the boundary needs a new derivative at every step.
            patience=1 if own.small and not coarse else 8,
            max_iter=max_iter,
        )

    # A draw's own noise looks like misfit, and without a penalty a root may lie many steps out on the boundary.
    if known is not None and not likelihood.penalty:
        start = likelihood.off_boundary(known)
        if (root := solve(replace(projection, centre=start), start, 25, coarse=True)).converged:
            return root
    if misspecified := projection.misspecified(projection.centre):
        projection = replace(projection, centre=_restart(projection))
    start = projection.centre if likelihood.penalty else likelihood.inside(projection.centre)
    near = not misspecified and np.array_equal(start, projection.centre)
    if near and (root := solve(projection, start, 25, near=True)).converged:
        return root
    for _ in range(3):
        root = solve(projection, start, 100)
        if projection.exact or not root.converged or _distance(projection, projection.centre, root.theta) < 0.05:
            break
        # Nodes and points that were laid out for a law far from this one are laid out again.
        start, projection = root.theta, replace(projection, centre=root.theta)
    return root


def _distance(projection: Projection, first: Array, second: Array) -> float:
    """Return the mean total variation between the nodes' laws under two sets of parameters."""
    (before, classes), (after, others) = projection.points.weigh(first), projection.points.weigh(second)
    gaps = np.abs(classes * before.ravel() - others * after.ravel()).sum(axis=0).reshape(before.shape).sum(axis=1)
    return float(gaps @ projection.nodes.sizes / projection.nodes.sizes.sum() / 2)


def _restart(projection: Projection) -> Array:
    """Return parameters whose proxy laws maximise the likelihood with free class shares in each of a few nodes.

    A badly misspecified outcome model can bias the joint fit so far that it leads to a false root.
    """
    likelihood, theta = projection.likelihood, projection.centre
    nodes, q = find_nodes(likelihood, theta, projection.group, projection.patterns, 40, 20), len(likelihood.x)
    rows, weights = subsample(likelihood.weights, 10 * START_ROWS)
    some = likelihood.take(rows, weights * (len(weights) / likelihood.n), penalty=1.0)
    present, node = np.unique(nodes.node[rows], return_inverse=True)
    free = replace(some, x=one_hot(node, len(present)))
    # From the joint fit's classes without its slopes, from those slopes, and from the proxies alone.
    afresh = free.from_posterior(0.9 * some.posterior(theta)[0] + 0.1 / len(theta))
    kept = np.hstack([afresh[:, : len(present)], likelihood.inside(theta)[:, q:]])
    best = climb(free, afresh, tol=1e-3, max_iter=100)
    for start in (kept, free.from_posterior(ordered_start(free, Anchor()))):
        other = climb(free, start, tol=1e-3, max_iter=100)
        best = other if other.value > best.value + 1 else best  # a tie keeps the joint fit's labels
    start = np.hstack([np.zeros((len(theta), q)), best.theta[:, len(free.x) :]])
    some = some if likelihood.places is None else likelihood.take(slice(None), penalty=1.0)
    return climb(some, start, tol=1e-3, max_iter=50, movable=np.arange(theta.shape[1]) < q).theta
