"""How a study's rows become the standardised arrays that a trait's likelihood reads.

The trait is fitted as u, on the scale of one *reference* column whose intercept and loading are held still. So u means
the same in every fold and bootstrap draw. A checked outcome is one more column, the last, and has no error.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from proxyci.laws.classes.coding import Coding
from proxyci.nuisance.basis import Expansion
from proxyci.numerics.arrays import chunks
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Design, Variable, project, whitener


@dataclass(frozen=True, eq=False)
class Span:
    """Orthonormal columns that span some designs, but for the constant. They average zero under the reference arm.

    Attributes
    ----------
    transforms : tuple of (r, p) arrays
        One for each design.
    centre : (r, 1) array
    """

    transforms: tuple[Array, ...]
    centre: Array

    @classmethod
    def fit(cls, designs: Sequence[Design], weights: Array) -> Span:
        """Find the columns."""
        whiteners = [whitener(design) for design in designs]
        total, gram = np.zeros(1), np.zeros(1)
        for rows in chunks(len(weights), 8192):
            x = np.vstack([white @ design.matrix(rows=rows) for white, design in zip(whiteners, designs, strict=True)])
            total, gram = total + x.sum(axis=1) / len(weights), gram + x @ x.T / len(weights)
        values, vectors = np.linalg.eigh(gram - np.outer(total, total))
        kept = values > 1e-9
        pieces = np.split(vectors[:, kept] / np.sqrt(values[kept]), np.cumsum([len(w) for w in whiteners])[:-1])
        raw = cls(tuple(piece.T @ white for piece, white in zip(pieces, whiteners, strict=True)), np.zeros((1, 1)))
        return replace(raw, centre=(raw.columns(designs, 0) @ weights)[:, None] / weights.sum())

    def columns(self, designs: Sequence[Design], arm: int | None = None) -> Array:
        """Return them, (r, n), as observed or with every row set to one arm."""
        total, *rest = (project(own, design, arm) for own, design in zip(self.transforms, designs, strict=True))
        total -= self.centre
        return sum(rest, total)


@dataclass(frozen=True, eq=False)
class Standardiser:
    """The recipe of the arrays. K counts the proxies' parts, and any checked outcome.

    Attributes
    ----------
    outcome : Span
    shifts : tuple of Span or None
        What each proxy's intercept depends on.
    freed : tuple of bool
        Whether that includes the outcome model's columns.
    sizes : tuple of int
        The columns in each block. A checked outcome is a block of its own.
    centre, spread : (K,) arrays
    reference : int
    codings : tuple of Coding or None
        Each item's levels, and None for a measurement. Empty if every column is taken as a number.
    expansion : Bend or None
    fences : (2, K) array or None
        The bounds within which binned columns are held when they are taken as numbers.
    """

    outcome: Span
    shifts: tuple[Span | None, ...]
    freed: tuple[bool, ...]
    sizes: tuple[int, ...]
    centre: Array
    spread: Array
    reference: int = 0
    codings: tuple[Coding | None, ...] = ()
    expansion: Expansion | None = None
    fences: Array | None = None

    @classmethod
    def fit(cls, study: ClassStudy, weights: Array, freed: Collection[int] = ()) -> Standardiser:
        """Lay out a study, in which the proxies ``freed`` get intercepts in the outcome model's columns."""
        outcome, flags = Span.fit([study.outcome], weights), tuple(k in freed for k in range(len(study.proxies)))
        spans: dict[tuple[str | None, bool], Span | None] = {(None, False): None, (None, True): outcome}
        shifts = []
        for k, (proxy, flag) in enumerate(zip(study.proxies, flags, strict=True)):
            key = None if proxy.measurement is None else proxy.measurement.formula, flag
            if key not in spans:
                spans[key] = Span.fit(_designs(study, k, flag), weights)
            shifts.append(spans[key])
        sizes = (*(len(proxy.parts) for proxy in study.proxies), *[1] * (study.validation is not None))
        known = [column.imputed()[column.observed] for column in columns_of(study)]
        binned = [proxy.family.binned and part.levels is None for proxy in study.proxies for part in proxy.parts]
        fences = np.repeat([[-np.inf], [np.inf]], len(known), axis=1)
        for j in np.flatnonzero(binned):
            fences[:, j] = _fences(known[j])
            known[j] = known[j].clip(*fences[:, j])
        centre, spread = np.array([(values.mean(), values.std() or 1.0) for values in known]).T
        return cls(outcome, tuple(shifts), flags, sizes, centre, spread, fences=fences if any(binned) else None)

    @property
    def checked(self) -> bool:
        """Whether the last column is a checked outcome."""
        return len(self.sizes) > len(self.shifts)

    @property
    def blocks(self) -> list[slice]:
        """Each block's columns."""
        return [slice(low, high) for low, high in pairwise(np.cumsum([0, *self.sizes]).tolist())]

    def values(self, study: ClassStudy) -> Array:
        """Return the standardised columns, (K, n), with NaN at gaps. New rows have no checks."""
        values = np.full((len(self.centre), study.n), np.nan)
        for line, column, centre, spread in zip(values, columns_of(study), self.centre, self.spread, strict=False):
            line[:] = (column.imputed() - centre) / spread
        return values if self.fences is None else values.clip(*((self.fences - self.centre) / self.spread)[..., None])

    def covariates(self, study: ClassStudy, arm: int | None = None) -> Array:
        """Return the constant, the outcome model's columns and any bend, (p, n)."""
        x = np.vstack([np.ones(study.n), self.outcome.columns([study.outcome], arm)])
        return x if self.expansion is None else np.vstack([x, self.expansion.column(study, x, arm)])

    def shifting(self, study: ClassStudy, arm: int | None = None) -> list[Array]:
        """Return each block's (r, n) columns of shifts. Blocks with the same ones share an array."""
        made = {id(None): np.empty((0, study.n))}
        for k, span in enumerate(self.shifts):
            if span is not None and id(span) not in made:
                made[id(span)] = span.columns(_designs(study, k, self.freed[k]), arm)
        return [made[id(span)] for span in (*self.shifts, *[None] * self.checked)]


def _fences(values: Array) -> tuple[float, float]:
    """Return bounds that a normal column hardly ever passes, so that the few values that bins make harmless stay so."""
    low, high = np.quantile(values, [0.1, 0.9])
    reach = 1.5 * (high - low) or np.inf
    return low - reach, high + reach


def _designs(study: ClassStudy, k: int, freed: bool) -> list[Design]:
    own = study.proxies[k].measurement
    return [study.outcome] * freed + ([] if own is None else [own])


def columns_of(study: ClassStudy) -> list[Variable]:
    """List the proxies' parts, and then any checked outcome."""
    return [*study.measures, *([] if study.validation is None else [study.validation.outcome])]


def leading_column(study: ClassStudy) -> int:
    """Return the position of the anchor, or of the ``order_by`` column."""
    return sum(len(proxy.parts) for proxy in study.proxies[: study.anchor.proxy]) + study.anchor.part
