"""Groups of rows in like settings, and the sums that take a node's local scores to the law's parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from proxyci.laws.classes.likelihood import Likelihood
from proxyci.nuisance.missingness import Patterns
from proxyci.numerics.arrays import CHUNK, Array, chunks, distinct, groups, members, select
from proxyci.numerics.arrow import Arrow, Matrix
from proxyci.numerics.sites import SiteLines, key_columns

_FINEST = 0.05
"""The narrowest node that is laid out, in logits."""
_AXES = 4


@dataclass(frozen=True, eq=False)
class Nodes:
    """A row's local scores are (R, W): T, and then each proxy's for its local parameters, by class.

    Attributes
    ----------
    node : (n,) integer array
    rows : (G,) integer array
        The row that stands for each node.
    exact : bool
        Whether all rows of a node are in the very same setting.
    """

    likelihood: Likelihood
    node: Array
    rows: Array
    exact: bool

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def members(self) -> list[Array]:
        """The rows of each node."""
        return members(self.node, len(self))

    @cached_property
    def sizes(self) -> Array:
        """Each node's total weight."""
        return np.bincount(self.node, self.likelihood.weights, len(self))

    @cached_property
    def _designs(self) -> list[Array]:
        return [np.asarray(self.likelihood.core.x), *(family.design for family in self.likelihood.families)]

    @cached_property
    def layout(self) -> tuple[Array, Array]:
        """For each of a class's D parameters, its local score, and the column that multiplies it.

        Column 0 is one, and a site's indicator is column −1.
        """
        q, columns = len(self.likelihood.x), len(self._designs[0])
        local, column = [np.zeros(q, dtype=int)], [np.where(np.arange(q) < columns, np.arange(q) + 1, -1)]
        for family, design in zip(self.likelihood.families, self._designs[1:], strict=True):
            own, slopes = family.layout
            local.append(own + local[-1].max() + 1)
            column.append(np.where(slopes > 0, slopes + columns, 0))
            columns += len(design)
        local.append(np.arange(self.likelihood.n_shared) + max(own.max(initial=0) for own in local) + 1)
        column.append(np.zeros(self.likelihood.n_shared, dtype=int))
        return np.concatenate(local), np.concatenate(column)

    @cached_property
    def _every(self) -> list[Array]:
        return [np.broadcast_to(1.0, self.likelihood.n), *(column for design in self._designs for column in design)]

    @cached_property
    def columns(self) -> list[tuple[Array, Array]]:
        """Each (n,) column of the proxies' parameters, and the (D,) mask of those that it belongs to."""
        return [(self._every[c], self.layout[1] == c) for c in np.unique(self.layout[1][len(self.likelihood.x) :])]

    def totals(self, values: Array) -> Array:
        """Sum (m, n) values times each of the proxies' parameters' columns, by node: (G, m, D), zero for the rest."""
        sums = np.zeros((len(self), len(values), self.likelihood.width))
        for column, parameters in self.columns:
            for i, line in enumerate(values):
                sums[:, i, parameters] = np.bincount(self.node, line * column, len(self))[:, None]
        return sums

    @cached_property
    def _grams(self) -> Array:
        size = 1 + sum(map(len, self._designs))
        grams = np.zeros((len(self), size, size))
        for rows in chunks(self.likelihood.n, max(2**19 // size, CHUNK)):
            root = np.sqrt(self.likelihood.weights[rows])
            z = np.vstack([root, *(design[:, rows] * root for design in self._designs)])
            for gram, own in zip(grams, members(self.node[rows], len(self)), strict=True):
                some = z.take(own, axis=1)
                gram += some @ some.T
        return grams

    def lift(self, moments: Array) -> Matrix:
        """Take each node's (R * W, R * W) moments of local scores to the sum over rows for θ: (R * D, R * D)."""
        (local, column), classes = self.layout, self.likelihood.n_classes
        width, local, column = local.max() + 1, local[column >= 0], column[column >= 0]
        local = (local + width * np.arange(classes)[:, None]).ravel()
        column, total = np.tile(column, classes), np.zeros((len(local),) * 2)
        own, q = slice(None, None, width), len(self._designs[0])
        logit, proxy = np.flatnonzero(local % width == 0), np.flatnonzero(local % width)
        # The outcome model can be wide, and its own block is one product.
        block = np.tensordot(moments[:, own, own], self._grams[:, 1 : q + 1, 1 : q + 1], (0, 0))
        total[np.ix_(logit, logit)] = block.swapaxes(1, 2).reshape(len(logit), len(logit))
        for a, b in (np.ix_(proxy, np.arange(len(local))), np.ix_(logit, proxy)):
            for some in chunks(len(self), 2**20 // max(a.size * b.size, 1)):
                total[a, b] += (moments[some, local[a], local[b]] * self._grams[some, column[a], column[b]]).sum(axis=0)
        if self.likelihood.places is None:
            return total
        sums = self._site_sums
        edges = np.zeros((2, sums.shape[1], classes, len(local)))
        for c in np.unique(column):
            these = local[column == c]
            edges[0][..., column == c] = np.tensordot(sums[c], moments[:, own][..., these], 1)
            edges[1][..., column == c] = np.tensordot(sums[c], moments[:, these, own].swapaxes(1, 2), 1)
        return Arrow(self.likelihood.places, total, edges[0], edges[1], np.tensordot(sums[0], moments[:, own, own], 1))

    @cached_property
    def _site_sums(self) -> Array:
        """Each column's weighted sum in each site and node, (columns, sites, G)."""
        x = cast(SiteLines, self.likelihood.x)
        cell, size = x.site * len(self) + self.node, x.count * len(self)
        sums = [np.bincount(cell, column * self.likelihood.weights, size) for column in self._every]
        return np.reshape(sums, (-1, x.count, len(self)))


def find_nodes(
    likelihood: Likelihood, theta: Array, group: Array, patterns: Patterns | None, most: int, target: int
) -> Nodes:
    """Give each setting a node if there are at most ``most``, and otherwise lay about ``target`` on a grid."""
    n, contexts = likelihood.n, likelihood.contexts
    keys = [group, *likelihood.supports, *(column for column in contexts if column.dtype.kind != "f")]
    slopes = [*key_columns(likelihood.x), *(column for column in contexts if column.dtype.kind == "f")]
    if patterns is not None:
        digits = likelihood.digits
        by_group = [patterns.slopes(g, digits) for g in range(group.max() + 1)]
        slopes += key_columns(patterns.z) if any(map(len, by_group)) else []
    if (found := distinct([*keys, *slopes], n, most)) is not None:
        return Nodes(likelihood, found[1], found[0], True)

    first, stratum = groups(keys, n)
    linear, node = _predictors(likelihood, theta), np.empty(n, dtype=np.intp)
    rows: list[int] = []
    for own in members(stratum, len(first)):
        features = select(linear, own)
        if patterns is not None:
            features = np.vstack([features, _reduced(by_group[group[own[0]]]) @ patterns.z[:, own]])
        cell, central = _grid(features, likelihood.weights[own], target / len(first))
        node[own] = cell + len(rows)
        rows += own[central].tolist()
    return Nodes(likelihood, node, np.array(rows), False)


def _reduced(coefficients: Array) -> Array:
    """Return at most _AXES lines whose predictors vary, together, nearly as much as those of all."""
    if len(coefficients) <= 1:
        return coefficients
    _, sizes, directions = np.linalg.svd(coefficients, full_matrices=False)
    return (sizes[:, None] * directions)[: min(_AXES, np.count_nonzero(sizes > 1e-9))]


def _predictors(likelihood: Likelihood, theta: Array) -> Array:
    """Return what makes one row's law differ from another's, on about the scale of a logit."""
    logits = theta[:, : len(likelihood.x)]
    lines = [_reduced((logits - logits.mean(axis=0)) * np.sqrt(2)) @ likelihood.x]
    for family, own in likelihood.split(theta):
        if any(column.dtype.kind == "f" for column in family.context):
            local, column = family.layout
            slopes = np.zeros((len(own), local.max() + 1, column.max() + 1))
            slopes[:, local, column] = own
            slopes = (slopes - slopes.mean(axis=1, keepdims=True))[..., 1:].reshape(-1, column.max())
            lines.append(_reduced(2 * slopes / np.sqrt(len(slopes))) @ family.design)
    return np.vstack(lines)


def _grid(features: Array, weights: Array, target: float) -> tuple[Array, Array]:
    """Cut the principal axes into cells of one width. Returns each row's cell, and each cell's most central row."""
    mass = weights / weights.sum()
    features = features - (features @ mass)[:, None]
    variances, axes = np.linalg.eigh((features * mass) @ features.T)
    spreads = np.sqrt(np.maximum(variances[::-1][:_AXES], 1e-24))
    reach = np.cumprod(5 * spreads) / max(target, 1.0)
    width = max(_FINEST, *(reach ** (1 / np.arange(1, len(reach) + 1))))
    scores = axes.T[::-1][:_AXES] @ features
    # The cells widen in the tails, where the rows are few.
    knee = 2 * spreads[:, None]
    first, cell = groups(np.rint(knee / width * np.arcsinh(scores / knee)).astype(np.int32), len(mass))
    totals, distance = np.bincount(cell, mass), np.zeros(len(mass))
    for line in scores:
        # Aiming just short of the mean settles the tie between the two rows of a pair.
        distance += (line - (0.999 * np.bincount(cell, line * mass) / totals)[cell]) ** 2
    least = np.full(len(first), np.inf)
    np.minimum.at(least, cell, distance)
    nearest = np.flatnonzero(distance == least[cell])
    first[cell[nearest]] = nearest
    return cell, first
