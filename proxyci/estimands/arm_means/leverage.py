"""Bell and McCaffrey's (2002) leverages and degrees of freedom, for each arm's weighted regression on the modifiers.

Their working model has independent rows of equal variance. Under it each unit's residual is stretched until
its square is unbiased, and the spread of the sum of those squares gives the degrees of freedom.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.estimands.arm_means.units import Batch, Frame, Units, heavy_units
from proxyci.numerics.types import Array
from proxyci.study import Design, Modifiers, whitener

LIGHT = 1e-3
"""The leverage below which a unit is left as it is. That moves a variance by about this share of itself."""
WHOLE = 1 - 1e-8
"""The leverage at which a unit is fitted exactly, and leaves no residual."""
_MOST_PAIRS = 300
"""The most products of coefficients, over all arms, whose moments are kept. Beyond it only squares are."""


@dataclass(frozen=True, eq=False)
class Leverage:
    """The working model, in the coordinates ``β @ basis.T``.

    Attributes
    ----------
    basis : (d, d) array
    variance : (arms, d, d) array
        Of each arm's coefficients, for rows of variance one.
    satterthwaite : (arms * F, arms * F) array
        Half the covariance of the estimates of ``variance``: of its diagonal (F = d), or of all of it (F = d²).
    units : Units
    stretch, calibration : arrays
        What multiplies a unit's part in an arm's coefficients, (units, arms, d) for a diagonal matrix or
        (units, arms, d, d). The second also puts the arm's own weighted rows in the place of the population's.
    unknown : (arms, d) or (arms, 1) boolean array
        Where under two units bear an estimate.
    cubes : (arms, d, d, d) array or None
        The third moments of the coefficients, for rows whose own is one. Only for a projection on few columns.
    centre : (d,) array or None
        The line that gives a projection's mean.
    """

    basis: Array
    variance: Array
    satterthwaite: Array
    units: Units
    stretch: Array
    calibration: Array
    unknown: Array
    cubes: Array | None = None
    centre: Array | None = None


def by_cells(frame: Frame, modifiers: Modifiers | None) -> Leverage:
    """Treat each arm in each subgroup of any saturated modifiers as a weighted mean."""
    points = np.ones((1, 1)) if modifiers is None else modifiers.points
    arms, d, size = frame.arms, len(points), frame.arms * len(points)

    def cell(block: Batch) -> Array:
        return block.arm if modifiers is None else block.arm * d + modifiers.subgroup(block.merged)

    total, squares, population, largest = np.zeros(size), np.zeros(size), np.zeros(size), 0.0
    for block in frame.blocks():
        cells, largest = cell(block), max(largest, block.weight.max())
        total += np.bincount(cells, block.weight, size)
        squares += np.bincount(cells, block.weight**2, size)
        if modifiers is not None:
            population += np.bincount(cells, frame.members(block), size)
    empty = total == 0
    total[empty] = squares[empty] = 1.0
    variance, clustered = squares / total**2, frame.sample.study.survey.cluster is not None
    units = Units(frame, np.empty(0, dtype=np.intp))
    if clustered or largest > LIGHT * total.min():
        least = LIGHT * min(d, 10) if clustered else LIGHT
        units = heavy_units(frame, lambda block: block.weight / total[cell(block)], least)

    share, own = np.zeros((2, len(units), size))
    for block, unit in units.blocks():
        cells = cell(block)
        part, key = block.weight / total[cells], unit * size + cells
        share += np.bincount(key, part, share.size).reshape(share.shape)
        own += np.bincount(key, part**2, own.size).reshape(own.shape)
    unknown = empty | (share > WHOLE).any(axis=0)
    # A unit with share h and variance q has a residual of variance q (1 − h)² + h² (Q − q).
    left = own * (1 - share) ** 2 + share**2 * np.maximum(variance - own, 0.0)
    stretch = np.sqrt(np.divide(own, left, out=np.ones_like(own), where=(left > 0) & ~unknown))
    satterthwaite = _cell_satterthwaite(stretch * share * ~unknown, stretch * own, own, variance)
    satterthwaite[empty, empty] = 1.0
    ratio = np.where(share > 0, np.tile(population.reshape(arms, d).sum(axis=0), arms) / total, 1.0)
    shape = (len(units), arms, d)
    return Leverage(
        points,
        variance.reshape(arms, d, 1) * np.eye(d),
        satterthwaite,
        units,
        stretch.reshape(shape),
        (stretch * ratio).reshape(shape),
        unknown.reshape(arms, d),
    )


def _cell_satterthwaite(x: Array, y: Array, diagonal: Array, variance: Array) -> Array:
    """Return tr(E E') for each two cells. Off its diagonal, the residuals' covariance E is Q x x' − x y' − y x'."""
    w = variance * x / 2 - y
    cross, both = x.T @ w, x * w
    return diagonal.T @ diagonal + 2 * (x.T @ x) * (w.T @ w) + 2 * cross * cross.T - 4 * both.T @ both


def by_projection(frame: Frame, design: Design) -> Leverage:
    """Treat each arm as a weighted regression on a design that has no coefficient for each subgroup."""
    arms, d, white = frame.arms, len(design.names), whitener(design)
    # Of all orthonormal columns these are nearest to the design's own, so a rare level keeps one to itself.
    left, _, right = np.linalg.svd(white)
    white = (left @ right).T @ white
    gram, squares, population = np.zeros((arms, d, d)), np.zeros((arms, d, d)), np.zeros((d, d))
    centre, size = np.zeros(d), 0.0
    for block in frame.blocks():
        z = white @ design.matrix(rows=block.merged)
        centre, size = centre + z @ frame.members(block), size + frame.members(block).sum()
        population += (z * frame.members(block)) @ z.T
        for a in range(arms):
            weighted = z * (block.weight * (block.arm == a))
            gram[a] += weighted @ z.T
            squares[a] += weighted @ weighted.T
    values, vectors = np.linalg.eigh(gram)
    seen = values > 1e-10 * values[:, -1:]
    root = _compose(vectors, np.where(seen, values, values[:, -1:]) ** -0.5)

    def scaled(block: Batch) -> Array:
        """Return the rows' columns, orthonormal within their arm under the weights."""
        x = design.matrix(rows=block.merged)
        return sum((root[a] @ white @ x) * (block.arm == a) for a in range(arms)) * np.sqrt(block.weight)

    units = heavy_units(frame, lambda block: (scaled(block) ** 2).sum(axis=0), LIGHT * min(d, 10))
    hat, own = np.zeros((2, len(units), arms, d, d))
    for block, unit in units.blocks():
        z, key = scaled(block), unit * arms + block.arm
        for j, k in zip(*np.triu_indices(d), strict=True):
            for out, terms in ((hat, z[j] * z[k]), (own, z[j] * z[k] * block.weight)):
                out[..., j, k] += np.bincount(key, terms, len(units) * arms).reshape(-1, arms)
                out[..., k, j] = out[..., j, k]
    shares, vectors = np.linalg.eigh(hat)
    rest = np.where(shares > WHOLE, 1.0, 1 - shares)
    stretch, present = root @ _compose(vectors, rest**-0.5) @ root, shares[..., -1, None, None] > 0
    # Residuals of different units are correlated. Dividing each squared variance by 1 − h allows for that,
    # exactly so for equal units.
    half = root @ _compose(vectors, rest**-0.25)
    parts = half @ own @ half.swapaxes(-1, -2)
    narrow, cubes = arms * d * d <= _MOST_PAIRS, None
    if narrow and frame.sample.study.survey.cluster is None:
        cubes = np.zeros((arms, d, d, d))
        for block, _ in units.blocks():
            u = root @ scaled(block) * np.sqrt(block.weight) * (block.arm == np.arange(arms)[:, None, None])
            cubes += np.einsum("ain,ajn,akn->aijk", u, u, u)
    parts = parts if narrow else parts.diagonal(axis1=-2, axis2=-1)
    parts = parts.reshape(len(units), int(np.prod(parts.shape[1:])))
    return Leverage(
        np.linalg.inv(white).T,
        root @ root @ squares @ root @ root,
        parts.T @ parts,
        units,
        np.where(present, stretch @ gram, np.eye(d)),
        np.where(present, stretch @ population, np.eye(d)),
        (~seen.all(axis=1) | (shares > WHOLE).any(axis=(0, 2)))[:, None],
        cubes,
        centre / size,
    )


def _compose(vectors: Array, values: Array) -> Array:
    return (vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2)
