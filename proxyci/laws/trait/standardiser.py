"""How a study's rows become the standardised indicators and covariates that a trait's likelihood reads.

The trait is fitted as u, on the scale of one *reference indicator* whose intercept and loading are fixed. So u means
the same in every fold and bootstrap draw. A validated outcome is one more indicator, the last, and has no error.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxyci.laws.classes.coding import Coding
from proxyci.nuisance.basis import Expansion, Span
from proxyci.numerics.arrays import Array, quantiles, spans
from proxyci.study import ClassStudy, Design, Sample, Variable
from proxyci.study.counts import counts_of, moments


@dataclass(frozen=True, eq=False)
class Standardiser:
    """The fitted transformations, which serve any rows. K counts the indicators.

    Attributes
    ----------
    outcome : Span
        The covariates of the latent regression.
    shifts : tuple of Span or None
        The covariates that have direct effects on each proxy: uniform differential item functioning.
    noninvariant : tuple of bool
        Whether these include all those of the latent regression, but for auxiliary variables.
    sizes : tuple of int
        The indicators in each block. A validated outcome is a block of its own.
    centre, spread : (K,) arrays
        Each indicator's mean and SD.
    reference : int
    codings : tuple of Coding or None
        Each item's levels, and None for a measurement. Empty if every indicator is taken as a number.
    expansion : Expansion or None
        One more covariate, for what the outcome model misses.
    winsor_limits : (2, K) array or None
        Where a binned indicator is winsorised when it is taken as a number.
    """

    outcome: Span
    shifts: tuple[Span | None, ...]
    noninvariant: tuple[bool, ...]
    sizes: tuple[int, ...]
    centre: Array
    spread: Array
    reference: int = 0
    codings: tuple[Coding | None, ...] = ()
    expansion: Expansion | None = None
    winsor_limits: Array | None = None

    @classmethod
    def fit(cls, sample: Sample[ClassStudy], noninvariant: Collection[int] = ()) -> Standardiser:
        """Fit the transformations. The outcome model's columns get direct effects on the ``noninvariant`` proxies."""
        study, weights, counts = sample.study, sample.weights, sample.counts
        outcome = Span.fit([study.outcome], weights, counts)
        flags = tuple(k in noninvariant for k in range(len(study.proxies)))
        fitted: dict[tuple[str | None, bool], Span | None] = {(None, False): None}
        fitted |= {(None, True): outcome} if study.auxiliary is None else {}
        shifts = []
        for k, (proxy, flag) in enumerate(zip(study.proxies, flags, strict=True)):
            key = None if proxy.measurement is None else proxy.measurement.formula, flag
            if key not in fitted:
                fitted[key] = Span.fit(_shift_designs(study, k, flag), weights, counts)
            shifts.append(fitted[key])

        sizes = (*(len(proxy.parts) for proxy in study.proxies), *[1] * (study.validation is not None))
        binned = [proxy.family.binned and part.levels is None for proxy in study.proxies for part in proxy.parts]
        limits, found = np.repeat([[-np.inf], [np.inf]], sum(sizes), axis=1), []
        for j, column in enumerate(indicators_of(study)):
            values, own = column.imputed()[column.observed], counts_of(counts, column.observed)
            if j < len(binned) and binned[j]:
                limits[:, j] = _winsor_limits(values, own)
                values = values.clip(*limits[:, j])
            found.append(moments(values, own))
        centre, variance = np.array(found).T
        spread = np.where(variance > 0, np.sqrt(variance), 1.0)
        return cls(outcome, tuple(shifts), flags, sizes, centre, spread, winsor_limits=limits if any(binned) else None)

    @property
    def validated(self) -> bool:
        """Whether the last indicator is a validated outcome."""
        return len(self.sizes) > len(self.shifts)

    @cached_property
    def blocks(self) -> list[slice]:
        """Each block's indicators."""
        return spans(self.sizes)

    @cached_property
    def within(self) -> Array:
        """The (K, K) mask of the pairs of indicators that are in one block."""
        block = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return np.equal.outer(block, block)

    def values(self, study: ClassStudy) -> Array:
        """Return the standardised indicators, (K, n), with NaN where missing. New rows have no validated outcome."""
        values = np.full((len(self.centre), study.n), np.nan)
        for line, column, centre, spread in zip(values, indicators_of(study), self.centre, self.spread, strict=False):
            line[:] = (column.imputed() - centre) / spread
        if self.winsor_limits is None:
            return values
        return values.clip(*((self.winsor_limits - self.centre) / self.spread)[..., None])

    def covariates(self, study: ClassStudy) -> Array:
        """Return the constant, the outcome model's orthonormal columns and any basis expansion, (p, n)."""
        x = np.vstack([np.ones(study.n), self.outcome.columns([study.outcome])])
        return x if self.expansion is None else np.vstack([x, self.expansion.column(study, x)])

    def shift_columns(self, study: ClassStudy) -> list[Array]:
        """Return the (r, n) covariates with direct effects on each block. Blocks with the same ones share an array."""
        made = {id(None): np.empty((0, study.n))}
        for k, span in enumerate(self.shifts):
            if span is not None and id(span) not in made:
                made[id(span)] = span.columns(_shift_designs(study, k, self.noninvariant[k]))
        return [made[id(span)] for span in (*self.shifts, *[None] * self.validated)]


def without_auxiliary(study: ClassStudy) -> ClassStudy:
    """Take from the proxies any shifts by auxiliary variables, which are no part of their own effects."""
    if (auxiliary := study.auxiliary) is None:
        return study
    proxies = (replace(p, measurement=p.measurement and p.measurement.without(auxiliary.names)) for p in study.proxies)
    return replace(study, proxies=tuple(proxies))


def _winsor_limits(values: Array, counts: Array | None) -> tuple[float, float]:
    """Return limits that a normal variable hardly ever passes, so that outliers are as harmless as they are in bins."""
    low, high = quantiles(values, [0.1, 0.9], counts)
    reach = 1.5 * (high - low) or np.inf
    return low - reach, high + reach


def _shift_designs(study: ClassStudy, k: int, noninvariant: bool) -> list[Design]:
    own = study.proxies[k].measurement
    return [study.adjusted] * noninvariant + ([] if own is None else [own])


def indicators_of(study: ClassStudy) -> list[Variable]:
    """List the proxies' parts, and then any validated outcome."""
    return [*study.measures, *([] if study.validation is None else [study.validation.outcome])]


def anchor_position(study: ClassStudy) -> int:
    """Return the position among them of the anchor, or of the ``order_by`` column."""
    return sum(len(proxy.parts) for proxy in study.proxies[: study.anchor.proxy]) + study.anchor.part
