"""What makes up for gaps.

A row with gaps passes on only a share of an error in the outcome model. Its residual is stretched by one over the
share to be expected of rows like it. The stretch depends on nothing that may be missing, so the residual keeps its mean
of zero under any gaps at random if the law is right. Where the share is one or zero, this is inverse probability
weighting.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proxyci.laws.trait.standardiser import Span
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.ridge import Ridge, fit_ridge
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Design, gathered, higher_order

LEAST = 0.02
"""The least share that is made up for. Under it the law speaks alone."""
_BELIEF = 0.01


def _designs(study: ClassStudy) -> list[Design]:
    return [study.outcome, *([] if study.treatment is None else [study.treatment.design])]


def _covariates(study: ClassStudy) -> Array:
    apart = higher_order(designs := [design.with_aliased() for design in _designs(study)])
    columns = gathered(designs, lambda design, i: i not in design.by_arm and design.names[i] not in apart)[0]
    return np.array(list(columns.values())).reshape(-1, study.n)


@dataclass(frozen=True, eq=False)
class _Basis:
    """The logit's columns. Only the linear ones are orthonormal, since squares would depend on their rotation.

    Attributes
    ----------
    centre, spread : (p, 1) arrays
        Of the covariates.
    curved : (p,) boolean array
        Those with more than two values.
    """

    span: Span
    centre: Array
    spread: Array
    curved: Array

    @classmethod
    def fit(cls, study: ClassStudy, weights: Array) -> _Basis:
        x, mass = _covariates(study), weights / weights.sum()
        centre, low, high = (x @ mass)[:, None], x.min(axis=1)[:, None], x.max(axis=1)[:, None]
        spread = np.where(high > low, np.sqrt((x - centre) ** 2 @ mass)[:, None], np.inf)
        return cls(Span.fit(_designs(study), weights), centre, spread, ((x > low) & (x < high)).any(axis=1))

    def columns(self, study: ClassStudy, known: Sequence[Array]) -> tuple[Array, Array]:
        """Return the constant, the main columns, and the squares and products with the arms; and each one's group."""
        arms = [] if study.treatment is None else one_hot(study.treatment.arm, len(study.treatment.levels))[1:] - 0.5
        own, z = [values.clip(-4, 4) / 2 for values in known], (_covariates(study) - self.centre) / (2 * self.spread)
        main = [*own, *self.span.columns(_designs(study)) / 2]
        finer = [np.minimum(column**2, 4.0) for column in (*own, *z[self.curved])]
        finer += [arm * column for arm in arms for column in (*own, *z[np.isfinite(self.spread[:, 0])])]
        group = np.repeat([0, 1, 2], [1, len(main) + len(arms), len(finer)])
        return np.array([np.ones(study.n), *main, *arms, *finer]), group


@dataclass(frozen=True, eq=False)
class InverseProbability:
    """A penalised logit for the share, on the arm, the covariates and any columns that have no gaps."""

    basis: _Basis
    model: Ridge

    @classmethod
    def fit(cls, study: ClassStudy, weights: Array, share: Array, known: Sequence[Array] = ()) -> InverseProbability:
        """Fit each row's share, as that part of a success and the rest of a failure."""
        basis, share = _Basis.fit(study, weights), share.clip(0, 1)
        (x, group), masses = basis.columns(study, known), np.concatenate([weights * (1 - share), weights * share])
        levels, rows = np.divmod(kept := np.flatnonzero(masses > 1e-9), study.n)
        return cls(basis, fit_ridge(x[:, rows], levels, 2, masses[kept], group, _BELIEF))

    def of(self, study: ClassStudy, known: Sequence[Array] = ()) -> Array:
        """Return each row's stretch."""
        return 1 / np.maximum(self.model.predict(self.basis.columns(study, known)[0])[1], LEAST)
