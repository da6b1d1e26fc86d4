"""Bell and McCaffrey's (2002) leverages and degrees of freedom, for each arm's weighted regression on the modifiers.

Their working model has independent observations of equal variance. Under it each unit's residual is rescaled until its
square is unbiased (CR2), and the variance of the sum of those squares gives Satterthwaite's degrees of freedom.

A unit is a cluster, or an observation if there are no clusters. A row with a count adds that many observations to its
cluster, or else is that many equal units. A unit meets few cells, and its block of the hat matrix has no more rank than
it has rows. Both are kept in that form, so nothing here is larger than the influence values.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from proxyci.core.bias_reduction import FULL_LEVERAGE, LOW_LEVERAGE, Units
from proxyci.core.law import subgroup_points
from proxyci.estimands.arm_means.equation import ArmOptions
from proxyci.nuisance.weighting import fit_response
from proxyci.numerics.arrays import CHUNK, Array, chunks, first_rows, groups
from proxyci.study import ClassStudy, Design, EffectStudy, Sample, project, whitener

_MOST_PAIRS = 300
"""The most products of coefficients, over all arms, whose moments are kept. Beyond it only squares are."""


def _without_lost(sample: Sample[EffectStudy], weights: Array) -> Array:
    """Hand the weight of rows that have no proxy to the rows like them, on which their part of the estimate rests."""
    study = sample.study
    if not isinstance(study, ClassStudy) or not weights[lost := study.lost].any():
        return weights
    if not np.bincount(study.grouping.index, ~lost).all():
        return weights * ~lost
    response = fit_response(sample, ~lost)
    return weights if response is None else weights * response.weights


class Weighting:
    """The study's rows, as each arm's weighted regression sees them.

    Parameters
    ----------
    sample, place
        The collapsed rows, and each row's place among them.
    options : ArmOptions
    inverse_probability : array
        By row of the sample: g / π and any case weight, or one if the estimate uses neither.

    Attributes
    ----------
    arm, counts, cluster : (n,) arrays
        The last is None if the units are observations.
    sampling, weight : (n,) arrays
        One observation's sampling weight, and v, which is that times its inverse probability.
    rows : (n,) array or None
        Where equal rows are taken as one with a count, a row of the study for each.
    subgroup : (n or 1,) array
        Each row's place among the subgroups that each have a coefficient. Without such, all rows are in one.
    """

    def __init__(
        self, sample: Sample[EffectStudy], place: Array | slice, options: ArmOptions, inverse_probability: Array
    ) -> None:
        survey, counts, self.rows = sample.study.survey, sample.study.survey.counts, None
        if survey.simple and not isinstance(place, slice):
            self.rows, place, counts = first_rows(place, sample.study.n), slice(None), sample.counts
        self.sample, self.place, self.options, self.arms = sample, place, options, len(sample.treatment.levels)
        self.arm, self.cluster = sample.treatment.arm[place], survey.cluster if survey.copies is None else None
        inverse_probability = _without_lost(sample, inverse_probability)[place]
        ones = np.broadcast_to(1.0, len(self.arm))
        self.counts, self.sampling = (ones if own is None else own for own in (counts, survey.weights))
        self.weight = inverse_probability if survey.weights is None else self.sampling * inverse_probability
        modifiers = sample.study.modifiers
        self.subgroup = modifiers.subgroup()[place] if modifiers and modifiers.saturated else np.zeros(1, np.intp)

    def cells(self, subgroup: Array, count: int) -> Array:
        """Number each row's cell, by its arm and then by its subgroup among ``count``."""
        return self.arm * np.intp(count) + subgroup

    @property
    def in_population(self) -> Array:
        """The rows' summed weights in the population of the effect."""
        population, weights = self.options.population, self.sampling * self.counts
        return weights if population is None else weights * (self.arm == population)


@dataclass(frozen=True, eq=False)
class Leverage:
    """The working model, in the coordinates ``β @ basis.T``.

    Attributes
    ----------
    basis : (d, d) array
    variance : (arms, d, d) array
        Of each arm's coefficients, for observations of variance one.
    satterthwaite : (arms * F, arms * F) array
        Half the covariance of the estimates of ``variance``: of its diagonal (F = d), or of all of it (F = d²).
    units : Units
    adjust : callable
        Applies CR2's adjustment, in place, to the units' (arms, T, d, units) parts in the coefficients. If its second
        argument is true, it also calibrates them: the arm's own weighted rows take the place of the population's.
    empty, inestimable : (arms, d) or (arms, 1) boolean arrays
        Where no unit bears an estimate, and where under two do.
    third_moments : (arms, d, d, d) array or None
        Of the coefficients, for observations whose own is one. Only for a projection on few columns.
    centre : (d,) array or None
        The line that gives a projection's mean.
    """

    basis: Array
    variance: Array
    satterthwaite: Array
    units: Units
    adjust: Callable[[Array, bool], None]
    empty: Array
    inestimable: Array
    third_moments: Array | None = None
    centre: Array | None = None


def by_cells(weighting: Weighting) -> Leverage:
    """Treat each arm in each subgroup of any saturated modifiers as a weighted mean."""
    points, subgroup = subgroup_points(weighting.sample.study), weighting.subgroup
    arms, d, size = weighting.arms, len(points), weighting.arms * len(points)
    cells = weighting.cells(subgroup, d)
    total, squares = (np.bincount(cells, weighting.weight**power * weighting.counts, size) for power in (1, 2))
    empty = total == 0
    total[empty] = squares[empty] = 1.0
    variance, shares = squares / total**2, weighting.weight / total[cells]
    clustered = weighting.sample.study.survey.cluster is not None
    units = Units(weighting.cluster, weighting.counts, shares, LOW_LEVERAGE * (min(d, 10) if clustered else 1))

    # Each unit is listed once for each cell that it meets.
    cells, shares = cells[units.rows], shares[units.rows]
    first, entry = groups([units.unit, cells], len(cells)) if len(units) else (cells, cells)
    unit, cell = units.unit[first], cells[first]
    share, own = (np.bincount(entry, shares**power * units.observations) for power in (1, 2))
    inestimable = empty | (np.bincount(cell, share > FULL_LEVERAGE, size) > 0)
    # A unit with share h and variance q has a residual of variance q (1 − h)² + h² (Q − q).
    residual = own * (1 - share) ** 2 + share**2 * np.maximum(variance[cell] - own, 0.0)
    factor = np.sqrt(np.divide(own, residual, out=np.ones(len(own)), where=(residual > 0) & ~inestimable[cell]))

    # The entries are tr(E E') for two cells. Off its diagonal, the residuals' covariance E is x w' + w x'.
    x = factor * share * ~inestimable[cell]
    w, product = variance[cell] * x / 2 - factor * own, _cross_products(unit, cell, units.copies, size)
    cross, both = product(x, w), x * w
    satterthwaite = product(own, own) + 2 * (product(x, x) * product(w, w) + cross * cross.T) - 4 * product(both, both)
    satterthwaite[empty, empty] = 1.0

    def adjust(parts: Array, calibrate: bool) -> None:
        ratio = np.bincount(subgroup, weighting.in_population, d)[cell % d] / total[cell] if calibrate else 1.0
        parts[cell // d, :, cell % d, unit] *= np.where(share > 0, factor * ratio, 1.0)[:, None]

    variances = variance.reshape(arms, d, 1) * np.eye(d)
    return Leverage(points, variances, satterthwaite, units, adjust, empty.reshape(-1, d), inestimable.reshape(-1, d))


def _cross_products(unit: Array, cell: Array, copies: Array, size: int) -> Callable[[Array, Array], Array]:
    """Return the function A'B, of two (units, cells) matrices that are given by their entries at these places."""
    if len(unit) == len(copies):  # no unit meets two cells
        return lambda a, b: np.diag(np.bincount(cell, a * b * copies[unit], size)).astype(float)
    from scipy.sparse import csr_array

    places, shape = (unit, cell), (len(copies), size)
    return lambda a, b: (csr_array((a, places), shape).T @ csr_array((b, places), shape)).toarray()


@dataclass(frozen=True, eq=False)
class _HatBlocks:
    """Some units' blocks of one arm's hat matrix, by their (g, d, r) eigenvectors and (g, r) eigenvalues."""

    unit: Array
    vectors: Array
    values: Array

    def power(self, exponent: float, columns: Array) -> Array:
        """Multiply each unit's (d, m) columns by a power of I − H, except where the unit is fitted exactly."""
        rise = np.where(self.values > FULL_LEVERAGE, 1.0, 1 - self.values) ** exponent - 1
        return columns + self.vectors @ (rise[..., None] * (self.vectors.swapaxes(1, 2) @ columns))


def by_projection(weighting: Weighting, design: Design) -> Leverage:
    """Treat each arm as a weighted regression on a design that has no coefficient for each subgroup."""
    arms, d, white = weighting.arms, len(design.names), whitener(design)
    # Of all orthonormal columns these are nearest to the design's own, so a rare level keeps one to itself.
    left, _, right = np.linalg.svd(white)
    white = (left @ right).T @ white
    z, weight, members = project(white, design)[:, weighting.place], weighting.weight, weighting.in_population
    population, centre = (z * members) @ z.T, z @ members / members.sum()
    gram, squares = np.empty((2, arms, d, d))
    for a, rows in enumerate(by_arm := [np.flatnonzero(weighting.arm == a) for a in range(arms)]):
        own = z[:, rows] * np.sqrt(weighting.counts[rows] * weight[rows])
        gram[a], squares[a] = own @ own.T, (own * weight[rows]) @ own.T
    values, vectors = np.linalg.eigh(gram)
    seen = values > 1e-10 * values[:, -1:]
    root = (vectors * np.where(seen, values, values[:, -1:])[:, None] ** -0.5) @ vectors.swapaxes(1, 2)
    for a, rows in enumerate(by_arm):  # now orthonormal within each arm, under the weights
        z[:, rows] = root[a] @ z[:, rows] * np.sqrt(weight[rows])

    units = Units(weighting.cluster, weighting.counts, np.einsum("jn,jn->n", z, z), LOW_LEVERAGE * min(d, 10))
    narrow = arms * d * d <= _MOST_PAIRS
    third_moments = np.zeros((arms, d, d, d)) if narrow and weighting.sample.study.survey.cluster is None else None
    variances, copies = np.zeros((len(units), arms, d * d if narrow else d)), units.copies
    empty, blocks = ~seen.all(axis=1, keepdims=True), list[tuple[int, _HatBlocks]]()
    inestimable = empty.copy()
    for a, unit, rows, observations in _batches(units, weighting.arm[units.rows]):
        block = z[:, rows].swapaxes(0, 1) * np.sqrt(observations)[:, None]
        vectors, lengths, _ = np.linalg.svd(block, full_matrices=False)
        block *= np.sqrt(weight[rows])[:, None]
        blocks.append((a, hat := _HatBlocks(unit, vectors, lengths**2)))
        inestimable[a] |= (hat.values > FULL_LEVERAGE).any()
        # Residuals of different units are correlated. Dividing each squared variance by 1 − h allows for that,
        # exactly so for equal units.
        parts = _times(root[a], hat.power(-0.25, block))
        own = (parts @ parts.swapaxes(1, 2)).reshape(len(unit), -1) if narrow else (parts**2).sum(axis=2)
        variances[unit, a] = own * np.sqrt(copies[unit, None])
        if third_moments is not None:
            u = root[a] @ block[..., 0].T
            third_moments[a] += np.einsum("in,jn,kn->ijk", u * copies[unit], u, u)

    def adjust(parts: Array, calibrate: bool) -> None:
        inward = root @ (population if calibrate else gram)
        for a, hat in blocks:
            weighted = hat.values[:, 0] > 0  # a unit with no weight in this arm stays as it is
            adjusted = _times(root[a], hat.power(-0.5, _times(inward[a], parts[a][..., hat.unit].T)))
            parts[a][..., hat.unit[weighted]] = adjusted[weighted].T

    variance, flat = root @ root @ squares @ root @ root, variances.reshape(len(units), arms * variances.shape[2])
    basis = np.linalg.inv(white).T
    return Leverage(basis, variance, flat.T @ flat, units, adjust, empty, inestimable, third_moments, centre)


def _batches(units: Units, arm: Array) -> Iterator[tuple[int, Array, Array, Array]]:
    """Go through each arm's units, in batches of g that have up to m rows in it. ``arm`` is that of the units' rows.

    Give the arm, the units, their (g, m) rows, and the observations in each. A smaller unit is padded with none.
    """
    for a in np.flatnonzero(np.bincount(arm)):
        own = np.flatnonzero(arm == a)
        own = own[np.argsort(units.unit[own].astype(np.min_scalar_type(len(units))), kind="stable")]
        sizes = np.bincount(units.unit[own])
        starts, magnitude = np.cumsum(sizes) - sizes, np.frexp(sizes)[1]
        for like in (np.flatnonzero(magnitude == k) for k in np.unique(magnitude[sizes > 0])):
            steps = np.arange(sizes[like].max())
            for some in (like[part] for part in chunks(len(like), CHUNK // 4 // len(steps))):
                real = steps < sizes[some, None]
                places = own[starts[some, None] + steps * real]
                yield int(a), some, units.rows[places], units.observations[places] * real


def _times(matrix: Array, columns: Array) -> Array:
    """Return ``matrix @ columns`` for (g, d, m) columns, as one product."""
    return np.tensordot(matrix, columns, (1, 1)).swapaxes(0, 1)
