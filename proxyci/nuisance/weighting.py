"""Inverse probability weights for rows that lack some proxies of a continuous outcome.

Such a row passes on only a share of an error in the outcome model. Its residual is weighted by one over the share to be
expected of rows like it. The weight depends on nothing that may be missing, so if the law is right the residual keeps
its mean of zero whenever the proxies are missing at random. Where every share is one or zero, these are the usual
weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proxyci.nuisance.basis import Scaling, Span, products, squares, stack_blocks
from proxyci.nuisance.regression import Regression
from proxyci.nuisance.ridge import ridge_logit
from proxyci.numerics.sites import Lines
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Design, gathered, higher_order

MAX_WEIGHT = 50.0
"""Where the weights are truncated. For rows beyond it, the estimate rests on the law alone."""
LEAST = 1 / MAX_WEIGHT
_PRIOR_DF = 0.01


def _designs(study: ClassStudy) -> list[Design]:
    return [study.outcome, *([] if study.treatment is None else [study.treatment.design])]


def _covariates(study: ClassStudy) -> Array:
    apart = higher_order(designs := [design.with_aliased() for design in _designs(study)])
    columns = gathered(designs, lambda design, i: i not in design.grouped and design.names[i] not in apart)[0]
    return np.array(list(columns.values())).reshape(-1, study.n)


def _columns(study: ClassStudy, span: Span, scaling: Scaling, known: Sequence[Array]) -> tuple[Lines, Array]:
    """Return the constant, the main effects, and the squares and products with the groups; and each one's block.

    Only the main effects are orthonormal, since squares would depend on their rotation.
    """
    z, groups = (_covariates(study) - scaling.centre) / (2 * scaling.sd), study.grouping.indicators()[1:] - 0.5
    own = [values.clip(-4, 4) / 2 for values in known]
    main = [*own, *span.columns(_designs(study)) / 2, *groups]
    finer = squares([*own, *z[scaling.continuous]]) + products(groups, [*own, *z[scaling.varying]])
    return stack_blocks(np.ones((1, study.n)), [main, finer])


@dataclass(frozen=True, eq=False)
class InverseProbability:
    """A penalised logit for the share, on the group, the covariates and any columns that are never missing."""

    span: Span
    scaling: Scaling
    model: Regression

    @classmethod
    def fit(
        cls, study: ClassStudy, weights: Array, share: Array, known: Sequence[Array] = (), counts: Array | None = None
    ) -> InverseProbability:
        """Fit each row's share, as that part of a success and the rest of a failure."""
        span, scaling = Span.fit(_designs(study), weights, counts), Scaling.fit(_covariates(study), weights)
        (x, block), share = _columns(study, span, scaling, known), share.clip(0, 1)
        return cls(span, scaling, ridge_logit(x, np.array([1 - share, share]), weights, block, _PRIOR_DF))

    def of(self, study: ClassStudy, known: Sequence[Array] = ()) -> Array:
        """Return each row's weight."""
        return 1 / np.maximum(self.model.predict(_columns(study, self.span, self.scaling, known)[0])[1], 1 / MAX_WEIGHT)
