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

from proxyci.numerics.arrays import one_hot
from proxyci.numerics.ridge import Ridge, fit_ridge
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Design
from proxyci.trait.blueprint import Span

LEAST = 0.02
"""The least share that is made up for. Under it the law speaks alone."""
_BELIEF, _MOST_CURVED = 0.01, 8


def _designs(study: ClassStudy) -> list[Design]:
    return [study.outcome, *([] if study.treatment is None else [study.treatment.design])]


def _columns(span: Span, study: ClassStudy, known: Sequence[Array]) -> tuple[Array, Array]:
    """Return the constant, the main columns, and their squares and products with the arms; and each one's group."""
    arms = [] if study.treatment is None else one_hot(study.treatment.arm, len(study.treatment.levels))[1:] - 0.5
    main = [*(values.clip(-4, 4) / 2 for values in known), *span.columns(_designs(study)) / 2]
    finer = [np.minimum(column**2, 4.0) for column in main[:_MOST_CURVED]]
    finer += [arm * column for arm in arms for column in main[:_MOST_CURVED]]
    group = np.repeat([0, 1, 2], [1, len(main) + len(arms), len(finer)])
    return np.array([np.ones(study.n), *main, *arms, *finer]), group


@dataclass(frozen=True, eq=False)
class Stretch:
    """A penalised logit for the share, on the arm, the covariates and any columns that have no gaps."""

    span: Span
    model: Ridge

    @classmethod
    def fit(cls, study: ClassStudy, weights: Array, share: Array, known: Sequence[Array] = ()) -> Stretch:
        """Fit each row's share, as that part of a success and the rest of a failure."""
        span, share = Span.fit(_designs(study), weights), share.clip(0, 1)
        (x, group), masses = _columns(span, study, known), np.concatenate([weights * (1 - share), weights * share])
        levels, rows = np.divmod(kept := np.flatnonzero(masses > 1e-9), study.n)
        return cls(span, fit_ridge(x[:, rows], levels, 2, masses[kept], group, _BELIEF))

    def of(self, study: ClassStudy, known: Sequence[Array] = ()) -> Array:
        """Return each row's stretch."""
        return 1 / np.maximum(self.model.predict(_columns(self.span, study, known)[0])[1], LEAST)
