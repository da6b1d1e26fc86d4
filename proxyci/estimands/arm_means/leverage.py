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

from proxyci.core.bias_reduction import FULL_LEVERAGE, LOW_LEVERAGE
from proxyci.estimands.arm_means.equation import ArmOptions, inverse_propensity
from proxyci.numerics.arrays import CHUNK, chunks, groups, select
from proxyci.numerics.types import Array, Rows
from proxyci.study import Design, EffectStudy, Modifiers, Sample, whitener

_MOST_PAIRS = 300
"""The most products of coefficients, over all arms, whose moments are kept. Beyond it only squares are."""


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """Some of the study's rows. The arrays are (m,).

    Attributes
    ----------
    rows, collapsed : slice or array
        Their places in the study, and in the sample.
    arm, counts : arrays
    sampling : array
        One observation's sampling weight.
    weight : array
        v, that weight times g / π.
    """

    rows: Rows
    collapsed: Rows
    arm: Array
    counts: Array
    sampling: Array
    weight: Array


@dataclass(frozen=True, eq=False)
class Weighting:
    """The inverse probability weights of a study's rows, which are formed a chunk at a time.

    Attributes
    ----------
    sample : Sample
    place : (n,) array or slice
        Each row's place in the sample.
    options : ArmOptions
    propensity : (arms, rows of the sample) array or None
        None if the estimate does not use it.
    case_weights : array or None
        As in `Prediction`.
    """

    sample: Sample[EffectStudy]
    place: Array | slice
    options: ArmOptions
    propensity: Array | None
    case_weights: Array | None = None

    @property
    def n(self) -> int:
        """The number of the study's rows."""
        return self.sample.study.n if isinstance(self.place, slice) else len(self.place)

    @property
    def arms(self) -> int:
        """The number of arms."""
        return len(self.sample.treatment.levels)

    @property
    def cluster(self) -> Array | None:
        """Each row's cluster, or None if the units are observations."""
        survey = self.sample.study.survey
        return survey.cluster if survey.copies is None else None

    def take(self, rows: Rows) -> WeightedRows:
        """Gather some rows."""
        collapsed, survey = rows if isinstance(self.place, slice) else self.place[rows], self.sample.study.survey
        arm = self.sample.treatment.arm[collapsed].astype(np.intp)
        counts, sampling = (np.ones(len(arm)) if own is None else own[rows] for own in (survey.counts, survey.weights))
        weight = sampling
        if self.propensity is not None:
            weight = weight * inverse_propensity(select(self.propensity, collapsed), arm, self.options)
            weight = weight if self.case_weights is None else weight * self.case_weights[collapsed]
        return WeightedRows(rows, collapsed, arm, counts, sampling, weight)

    def chunks(self) -> Iterator[WeightedRows]:
        """Go through all rows."""
        return map(self.take, chunks(self.n))

    def in_population(self, chunk: WeightedRows) -> Array:
        """Return the rows' summed weights in the population of the effect."""
        population, weights = self.options.population, chunk.sampling * chunk.counts
        return weights if population is None else weights * (chunk.arm == population)


@dataclass(frozen=True, eq=False)
class Units:
    """Some sampling units. ``chosen`` holds the numbers of clusters if there are any, and otherwise of rows."""

    weighting: Weighting
    chosen: Array

    @classmethod
    def of_high_leverage(cls, weighting: Weighting, leverage: Callable[[WeightedRows], Array], least: float) -> Units:
        """Choose those whose observations' leverages add to over ``least``. All add to a constant, so they are few."""
        least *= 1 + 1e-9  # rounding must not decide for a cell of just 1 / least equal observations
        if (cluster := weighting.cluster) is None:
            return cls(weighting, np.flatnonzero(np.concatenate([leverage(own) > least for own in weighting.chunks()])))
        total = np.zeros(cluster.max() + 1)
        for chunk in weighting.chunks():
            np.add.at(total, cluster[chunk.rows], leverage(chunk) * chunk.counts)
        return cls(weighting, np.flatnonzero(total > least))

    def __len__(self) -> int:
        return len(self.chosen)

    @property
    def copies(self) -> Array:
        """The number of equal units that each stands for."""
        counts = self.weighting.sample.study.survey.counts
        return counts[self.chosen] if counts is not None and self.weighting.cluster is None else np.ones(len(self))

    def observations(self, chunk: WeightedRows) -> Array | float:
        """Return the number of observations that each row gives to one unit."""
        return 1.0 if self.weighting.cluster is None else chunk.counts

    def members(self) -> tuple[Array, Array]:
        """Return the units' rows, and each one's position in ``chosen``."""
        if (cluster := self.weighting.cluster) is None or not len(self):
            return self.chosen, np.arange(len(self))
        position = np.full(cluster.max() + 1, -1, dtype=np.int32)
        position[self.chosen] = np.arange(len(self))
        rows = np.flatnonzero((position >= 0)[cluster])
        return rows, position[cluster[rows]]

    def chunks(self) -> Iterator[tuple[WeightedRows, Array]]:
        """Go through `members`."""
        rows, unit = self.members()
        return ((self.weighting.take(rows[some]), unit[some].astype(np.intp)) for some in chunks(len(rows)))

    def totals(self, influence: Array) -> Array:
        """Return each unit's part in the weighted mean of (P, n) influence values, (P, units)."""
        totals, whole = np.zeros((len(influence), len(self))), self.weighting.sample.weights.sum()
        for chunk, unit in self.chunks():
            weights = chunk.sampling * self.observations(chunk) / whole
            for values, total in zip(influence, totals, strict=True):
                total += np.bincount(unit, values[chunk.rows] * weights, len(self))
        return totals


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


def by_cells(weighting: Weighting, modifiers: Modifiers | None) -> Leverage:
    """Treat each arm in each subgroup of any saturated modifiers as a weighted mean."""
    points = np.ones((1, 1)) if modifiers is None else modifiers.points
    arms, d, size = weighting.arms, len(points), weighting.arms * len(points)
    subgroup = None if modifiers is None else modifiers.subgroup()

    def cell_of(chunk: WeightedRows) -> Array:
        return chunk.arm if subgroup is None else chunk.arm * d + subgroup[chunk.collapsed]

    total, squares, population, largest = np.zeros(size), np.zeros(size), np.zeros(d), 0.0
    for chunk in weighting.chunks():
        cell, summed, largest = cell_of(chunk), chunk.weight * chunk.counts, max(largest, chunk.weight.max())
        total += np.bincount(cell, summed, size)
        squares += np.bincount(cell, summed * chunk.weight, size)
        if subgroup is not None:
            population += np.bincount(subgroup[chunk.collapsed], weighting.in_population(chunk), d)
    empty = total == 0
    total[empty] = squares[empty] = 1.0
    variance, clustered = squares / total**2, weighting.sample.study.survey.cluster is not None
    units = Units(weighting, np.empty(0, dtype=np.intp))
    if clustered or largest > LOW_LEVERAGE * total.min():
        least = LOW_LEVERAGE * min(d, 10) if clustered else LOW_LEVERAGE
        units = Units.of_high_leverage(weighting, lambda chunk: chunk.weight / total[cell_of(chunk)], least)

    unit, cell, share, own = _sums_by_unit_and_cell(units, cell_of, total)
    inestimable = empty | (np.bincount(cell, share > FULL_LEVERAGE, size) > 0)
    # A unit with share h and variance q has a residual of variance q (1 − h)² + h² (Q − q).
    residual = own * (1 - share) ** 2 + share**2 * np.maximum(variance[cell] - own, 0.0)
    factor = np.sqrt(np.divide(own, residual, out=np.ones(len(own)), where=(residual > 0) & ~inestimable[cell]))

    # The entries are tr(E E') for two cells. Off its diagonal, the residuals' covariance E is x w' + w x'.
    x = factor * share * ~inestimable[cell]
    w, product = variance[cell] * x / 2 - factor * own, _cross_products(units, unit, cell, size)
    cross = product(x, w)
    satterthwaite = (
        product(own, own) + 2 * (product(x, x) * product(w, w) + cross * cross.T) - 4 * product(x * w, x * w)
    )
    satterthwaite[empty, empty] = 1.0

    def adjust(parts: Array, calibrate: bool) -> None:
        ratio = np.where(share > 0, population[cell % d] / total[cell], 1.0) if calibrate else 1.0
        parts[cell // d, :, cell % d, unit] *= (factor * ratio)[:, None]

    variances = variance.reshape(arms, d, 1) * np.eye(d)
    return Leverage(points, variances, satterthwaite, units, adjust, empty.reshape(-1, d), inestimable.reshape(-1, d))


def _sums_by_unit_and_cell(
    units: Units, cell_of: Callable[[WeightedRows], Array], total: Array
) -> tuple[Array, Array, Array, Array]:
    """List each unit in each cell that it meets, with the sums of its observations' shares and squared shares."""

    def summed(key: Array, *values: Array) -> tuple[Array, ...]:
        if units.weighting.cluster is None or not len(key):
            return key, *values
        first, place = groups([key], len(key))
        return key[first], *(np.bincount(place, own) for own in values)

    pieces = []
    for chunk, unit in units.chunks():
        share = chunk.weight / total[cell := cell_of(chunk)]
        times = units.observations(chunk)
        pieces.append(summed(unit * len(total) + cell, share * times, share**2 * times))
    key, share, squares = summed(*map(np.concatenate, zip(*pieces, strict=True)))
    return key // len(total), key % len(total), share, squares


def _cross_products(units: Units, unit: Array, cell: Array, size: int) -> Callable[[Array, Array], Array]:
    """Return the function A'B, of two (units, cells) matrices that are given by their entries at these places."""
    if units.weighting.cluster is None:
        return lambda a, b: np.diag(np.bincount(cell, a * b * units.copies[unit], size)).astype(float)
    from scipy.sparse import csr_array

    def matrix(entries: Array) -> csr_array:
        return csr_array((entries, (unit, cell)), (len(units), size))

    return lambda a, b: (matrix(a).T @ matrix(b)).toarray()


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
    gram, squares, population, centre = _moments(weighting, design, white)
    values, vectors = np.linalg.eigh(gram)
    seen = values > 1e-10 * values[:, -1:]
    root = (vectors * np.where(seen, values, values[:, -1:])[:, None] ** -0.5) @ vectors.swapaxes(1, 2)
    orthonormal = root @ white

    def leverage(chunk: WeightedRows) -> Array:
        x, found = design.matrix(rows=chunk.collapsed), np.empty(len(chunk.arm))
        for a in range(arms):
            found[chunk.arm == a] = ((orthonormal[a] @ x.compress(chunk.arm == a, axis=1)) ** 2).sum(axis=0)
        return found * chunk.weight

    units, narrow = Units.of_high_leverage(weighting, leverage, LOW_LEVERAGE * min(d, 10)), arms * d * d <= _MOST_PAIRS
    third_moments = np.zeros((arms, d, d, d)) if narrow and weighting.sample.study.survey.cluster is None else None
    variances, copies = np.zeros((len(units), arms, d * d if narrow else d)), units.copies
    empty, blocks = ~seen.all(axis=1, keepdims=True), list[tuple[int, _HatBlocks]]()
    inestimable = empty.copy()
    for a, unit, chunk, times in _batches(units):
        scale = np.sqrt(chunk.weight.reshape(times.shape))[:, None]
        z = (orthonormal[a] @ design.matrix(rows=chunk.collapsed)).reshape(d, *times.shape).swapaxes(0, 1) * scale
        z *= np.sqrt(times)[:, None]
        vectors, lengths, _ = np.linalg.svd(z, full_matrices=False)
        blocks.append((a, hat := _HatBlocks(unit, vectors, lengths**2)))
        inestimable[a] |= (hat.values > FULL_LEVERAGE).any()
        # Residuals of different units are correlated. Dividing each squared variance by 1 − h allows for that,
        # exactly so for equal units.
        parts = _times(root[a], hat.power(-0.25, z * scale))
        own = (parts @ parts.swapaxes(1, 2)).reshape(len(unit), -1) if narrow else (parts**2).sum(axis=2)
        variances[unit, a] = own * np.sqrt(copies[unit, None])
        if third_moments is not None:
            u = root[a] @ (z * scale)[..., 0].T
            third_moments[a] += np.einsum("in,jn,kn->ijk", u * copies[unit], u, u)

    def adjust(parts: Array, calibrate: bool) -> None:
        inward = root @ (population if calibrate else gram)
        for a, hat in blocks:
            unit = hat.unit[borne := hat.values[:, 0] > 0]
            adjusted = _times(root[a], hat.power(-0.5, _times(inward[a], parts[a][..., hat.unit].T)))
            parts[a][..., unit] = adjusted[borne].T

    variance, flat = root @ root @ squares @ root @ root, variances.reshape(len(units), arms * variances.shape[2])
    basis = np.linalg.inv(white).T
    return Leverage(basis, variance, flat.T @ flat, units, adjust, empty, inestimable, third_moments, centre)


def _moments(weighting: Weighting, design: Design, white: Array) -> tuple[Array, Array, Array, Array]:
    """Return each arm's Σ v z z' and Σ v² z z' for the whitened columns, and the population's Σ z z' and mean."""
    d = len(white)
    gram, squares = np.zeros((2, weighting.arms, d, d))
    population, sums, size = np.zeros((d, d)), np.zeros(d), 0.0
    for chunk in weighting.chunks():
        z, member = white @ design.matrix(rows=chunk.collapsed), weighting.in_population(chunk)
        population, sums, size = population + (z * member) @ z.T, sums + z @ member, size + member.sum()
        for a in range(weighting.arms):
            own, weight, counts = (part.compress(chunk.arm == a, axis=-1) for part in (z, chunk.weight, chunk.counts))
            gram[a] += (own * (weight * counts)) @ own.T
            squares[a] += (own * (weight**2 * counts)) @ own.T
    return gram, squares, population, sums / size


def _batches(units: Units) -> Iterator[tuple[int, Array, WeightedRows, Array]]:
    """Go through each arm's units, in batches of g that have up to m rows in it.

    Give the arm, the units, their g * m rows, and the (g, m) observations in each. A smaller unit is padded with none.
    """
    weighting, (rows, unit) = units.weighting, units.members()
    arm = weighting.sample.treatment.arm[rows if isinstance(weighting.place, slice) else weighting.place[rows]]
    for a in range(weighting.arms):
        own, sizes = rows[arm == a], np.bincount(unit[arm == a], minlength=len(units))
        own = own[np.argsort(unit[arm == a].astype(np.min_scalar_type(len(units))), kind="stable")]
        starts, magnitude = np.cumsum(sizes) - sizes, np.frexp(sizes)[1]
        for like in (np.flatnonzero(magnitude == k) for k in np.unique(magnitude[sizes > 0])):
            steps = np.arange(sizes[like].max())
            for some in (like[part] for part in chunks(len(like), CHUNK // 4 // len(steps))):
                real = steps < sizes[some, None]
                chunk = weighting.take(own[(starts[some, None] + steps * real).ravel()])
                yield a, some, chunk, (real.ravel() * units.observations(chunk)).reshape(real.shape)


def _times(matrix: Array, columns: Array) -> Array:
    """Return ``matrix @ columns`` for (g, d, m) columns, as one product."""
    return np.tensordot(matrix, columns, (1, 1)).swapaxes(0, 1)
