"""The rows of a likelihood, and where its parameters lie.

The parameters are one (R, D) matrix. A class's row holds its logit's coefficients and then its
parameters for each proxy in turn, so relabelling the classes is a permutation of rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from proxyci.laws.classes.external import ExternalAccuracy, Verified
from proxyci.laws.classes.families import Family, with_gaps
from proxyci.laws.classes.families.tabular import few_patterns
from proxyci.numerics.arrays import CHUNK, Array, Rows, chunks, distinct, select, spans, subsample
from proxyci.numerics.arrow import Arrow, Matrix, Places
from proxyci.numerics.sites import Lines, SiteLines, key_columns

L = TypeVar("L", bound="Layout")


@dataclass(frozen=True, eq=False)
class Layout:
    """Rows, ready for the algebra of a `Likelihood`.

    Attributes
    ----------
    x : (q, n) array or SiteLines
        The whitened design of the hidden outcome's model.
    weights : (n,) array
    allowed : (R, n) boolean array or None
        The classes that each row can have.
    pseudo : (n,) array or None
        The penalty, as the weight of a pseudo-observation of every class at each row.
    external : tuple of ExternalAccuracy
        Accuracies from outside. They enter the sums over all rows, and not an E step.
    """

    x: Lines
    families: tuple[Family, ...]
    weights: Array
    n_classes: int
    allowed: Array | None = None
    pseudo: Array | None = None
    external: tuple[ExternalAccuracy, ...] = ()

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.weights)

    @cached_property
    def blocks(self) -> tuple[slice, ...]:
        """Each proxy's columns of the parameter matrix."""
        return tuple(spans((family.size for family in self.families), len(self.x)))

    @cached_property
    def whole(self) -> Array:
        """The (n,) mask of rows that have every proxy."""
        return np.logical_and.reduce([family.observed for family in self.families])

    @property
    def complete(self) -> bool:
        """Whether all rows do."""
        return bool(self.whole.all())

    @property
    def digits(self) -> Array:
        """The level of every part of every proxy, (parts, n). A gap is one more level."""
        return np.concatenate([family.digits for family in self.families])

    @property
    def widths(self) -> Array:
        """Each part's number of levels, which is also its level at a gap."""
        return np.array([width for family in self.families for width in family.coding.widths])

    @property
    def contexts(self) -> list[Array]:
        """The columns, besides the class, that the proxies' laws depend on."""
        return [column for family in self.families for column in family.context]

    @property
    def supports(self) -> list[Array]:
        """The lines of ``allowed``, which tell the rows' supports apart."""
        return [] if self.allowed is None else list(self.allowed)

    @property
    def width(self) -> int:
        """The number of columns of the parameter matrix, D."""
        return self.blocks[-1].stop + self.n_shared

    @property
    def n_shared(self) -> int:
        """The number of random effects that join the proxies within a class. Each has a last column of its own."""
        return 0

    @property
    def cost(self) -> int:
        """The approximate work of one row's density in one class, in table look-ups."""
        return sum(family.cost for family in self.families)

    def split(self, theta: Array) -> list[tuple[Family, Array]]:
        """Pair each proxy with its parameters."""
        return [(family, theta[..., block]) for family, block in zip(self.families, self.blocks, strict=True)]

    def by_proxy(self, by_part: Array) -> list[Array]:
        """Split the lines of all the proxies' parts into those of each proxy."""
        return [by_part[own] for own in spans(len(family.coding.widths) for family in self.families)]

    def log_densities(self, theta: Array) -> list[Array]:
        """Return each proxy's log density in each class, (R, n)."""
        return [family.log_density(family.state(own))[0] for family, own in self.split(theta)]

    # Sites

    @cached_property
    def places(self) -> Places | None:
        """Where the sites' coefficients lie among the flattened parameters, if there are sites."""
        if not isinstance(x := self.x, SiteLines):
            return None
        return Places.joined([Places.of(len(x.common), x.count, self.width - len(x))] * self.n_classes)

    @property
    def core(self: L) -> L:
        """The likelihood without the sites' lines. At an E step of this one, it gives the sums for all the rest."""
        return self if self.places is None else self._core

    @cached_property
    def _core(self: L) -> L:
        return replace(self, x=self._common_lines)

    @property
    def _common_lines(self) -> Array:
        return self.x.common if isinstance(self.x, SiteLines) else self.x

    def common(self, theta: Array) -> Array:
        """Return the columns of the parameter matrix that ``core`` has."""
        return theta if self.places is None else theta.ravel()[self.places.core].reshape(len(theta), -1)

    # Outside truth

    @property
    def verified(self) -> Verified | None:
        """The verified outcomes, which are the last family if there are any."""
        return last if isinstance(last := self.families[-1], Verified) else None

    @property
    def has_truth(self) -> bool:
        """Whether outside truth enters it, and so says which class is which."""
        return self.verified is not None or bool(self.external)

    @property
    def bare(self: L) -> L:
        """The likelihood of the proxies alone. Its parameters are the same."""
        return self._bare if self.has_truth else self

    @cached_property
    def _bare(self: L) -> L:
        return replace(self, families=self.families[: -1 if self.verified else None], external=())

    @property
    def _counted(self) -> list[ExternalAccuracy]:
        return [statement for statement in self.external if not statement.exact]

    def held(self, theta: Array, *, counts_too: bool = False) -> Array:
        """Put the exact accuracies into the parameters."""
        for statement in self.external:
            if statement.exact or counts_too:
                statement.impose(theta := theta.copy(), self.blocks)
        return theta

    def external_information(self, theta: Array) -> Matrix | float:
        """Return the information in the other studies' counts."""
        own = self.core._external_information(self.common(theta))
        return own if self.places is None else Arrow.of(self.places, own)

    def _external_information(self, theta: Array) -> Array | float:
        return sum((statement.information(theta, self.blocks) for statement in self._counted), 0.0)

    def without_prior(self: L) -> L:
        """Leave out any prior, which regularises the fit and is no evidence."""
        return self

    def external_noise(self, theta: Array) -> Array:
        """Return N, (R * D, counts), such that N Nᵀ is the variance that those counts give the gradient."""
        return np.array([statement.noise(theta, self.blocks) for statement in self._counted]).reshape(-1, theta.size).T

    # Choosing rows

    def take(self: L, rows: Rows, weights: Array | None = None, penalty: float | None = None) -> L:
        """Keep some rows, perhaps with new weights and ``penalty`` pseudo-observations a class."""
        weights = self.weights[rows] if weights is None else weights
        if penalty is None:
            pseudo = None if self.pseudo is None else self.pseudo[rows]
        else:
            pseudo = weights * (penalty / weights.sum()) if penalty else None
        return replace(
            self,
            x=select(self.x, rows),
            families=tuple(family.take(rows, pseudo) for family in self.families),
            weights=weights,
            allowed=None if self.allowed is None else self.allowed[:, rows],
            pseudo=pseudo,
        )

    def showing(self: L, digits: Array) -> L:
        """Hide the parts at which ``digits`` has a gap. These rows must be complete."""
        return replace(self, families=tuple(map(with_gaps, self.families, self.by_proxy(digits))))

    def thinned(self: L, size: int) -> L:
        """Keep a subsample of the rows, whose weights and pseudo-observations stand for those of all."""
        return self.take(*subsample(self.weights, size), self.penalty)

    @property
    def penalty(self) -> float:
        """The number of pseudo-observations a class."""
        return 0.0 if self.pseudo is None else float(self.pseudo.sum())

    def merged(self: L) -> tuple[L, Array | slice]:
        """Merge equal rows where that halves the work. Also gives each row's place in the result."""
        columns = [*key_columns(self.x), *(c for family in self.families for c in (family.response, *family.context))]
        found = distinct([*columns, *self.supports], self.n, self.n // 2)
        if found is None:
            return self, slice(None)
        return self.take(found[0], np.bincount(found[1], self.weights), self.penalty), found[1]

    def pieces(self: L) -> list[tuple[slice, L]]:
        """Return the rows in chunks, which bound the memory of a pass."""
        # A single chunk is not cached, since a likelihood that held itself would outlive its last use.
        return self._chunks or [(slice(None), self)]

    @cached_property
    def _chunks(self: L) -> list[tuple[slice, L]]:
        size = 8 * CHUNK if few_patterns(self.families) else CHUNK if self.core.width <= 256 else CHUNK // 4
        return [(rows, self.take(rows)) for rows in chunks(self.n, size)] if self.n > size else []
