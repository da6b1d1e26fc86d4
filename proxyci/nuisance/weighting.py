"""Inverse probability weights: for rows that lack an observed outcome or the user's own Ω, or some of their proxies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from proxyci.core.law import Response
from proxyci.core.sandwich import Slope
from proxyci.exceptions import ProxyCIError
from proxyci.nuisance.basis import Scaling, Span, full_rank, products, squares, stack_blocks
from proxyci.nuisance.regression import Regression, fit_logit
from proxyci.nuisance.ridge import ridge_logit
from proxyci.numerics.arrays import Array, one_hot
from proxyci.numerics.sites import Lines
from proxyci.study import ClassStudy, Sample, Study, gathered, higher_order

MAX_WEIGHT = 50.0
"""Where the weights are truncated. For rows beyond it, the estimate rests on the law alone."""
_PRIOR_DF = 0.01
_JOINT = 16
"""The most joint results that get an indicator each."""


def fit_response(sample: Sample[Study], observed: Array, results: Sequence[tuple[Array, int]] = ()) -> Response | None:
    """Regress having ω on the group, all covariates, and the proxies that rows without it mostly have.

    ``results`` has each proxy's level by row, and the level that marks a missing value.
    """
    if observed.all():
        return None
    study, grouping = sample.study, sample.study.grouping
    for level, seen in zip(grouping.levels, np.bincount(grouping.index, observed, len(grouping)), strict=True):
        if not seen:
            where = f" with {grouping.name} = {level}" * (len(grouping) > 1)
            raise ProxyCIError(f"No row{where} has a value to stand for the outcome.")
    covariates, sites = gathered(study.designs(), lambda design, i: True)
    columns = [*grouping.indicators(), *covariates.values()]
    counts = np.ones(study.n) if sample.counts is None else sample.counts
    design, white = full_rank(columns + _results(results, observed, counts), sites)
    targets = one_hot(observed, 2)
    model = fit_logit(design, white, targets, sample.weights, shrink=design, counts=sample.counts)
    fitted = model.predict(design)
    return Response(observed, fitted[1], model.block(design, targets - fitted))


def _results(parts: Sequence[tuple[Array, int]], observed: Array, counts: Array) -> list[Array]:
    """Return indicators of the results that may have decided who has ω: their joint levels, if those are few.

    A stray missing value in one of them is itself a cause of having none, so such a row is given the average.
    """
    lacking = counts * ~observed
    known = [(levels, width) for levels, width in parts if lacking @ (levels < width) > lacking.sum() / 2]
    if known and prod(width for _, width in known) <= min(_JOINT, counts @ observed / 25):
        widths = [width for _, width in known]
        joint = np.ravel_multi_index([levels for levels, _ in known], widths, mode="clip")
        seen = np.logical_and.reduce([levels < width for levels, width in known])
        known = [(np.where(seen, joint, prod(widths)), prod(widths))]
    columns: list[Array] = []
    for levels, width in known:
        indicators, seen = one_hot(levels, width)[1:], levels < width
        columns += list(np.where(seen, indicators, (indicators @ counts)[:, None] / max(counts @ seen, 1)))
    return columns


def _covariates(study: ClassStudy) -> Array:
    apart = higher_order(designs := [design.with_aliased() for design in study.designs()])
    columns = gathered(designs, lambda design, i: i not in design.grouped and design.names[i] not in apart)[0]
    return np.array(list(columns.values())).reshape(-1, study.n)


def _columns(study: ClassStudy, span: Span, scaling: Scaling, known: Sequence[Array]) -> tuple[Lines, Array]:
    """Return the constant, the main effects, and the squares and products with the groups; and each one's block.

    Only the main effects are orthonormal, since squares would depend on their rotation.
    """
    z, groups = (_covariates(study) - scaling.centre) / (2 * scaling.sd), study.grouping.indicators()[1:] - 0.5
    own = [values.clip(-4, 4) / 2 for values in known]
    main = [*own, *span.columns(study.designs()) / 2, *groups]
    finer = squares([*own, *z[scaling.continuous]]) + products(groups, [*own, *z[scaling.varying]])
    return stack_blocks(np.ones((1, study.n)), [main, finer])


@dataclass(frozen=True, eq=False)
class InverseProbability:
    """The weights of rows that lack some proxies of a continuous outcome, or that stand for any that drop out.

    Such a row passes on only a share of an error in the outcome model. Its residual is weighted by one over the share
    to be expected of rows like it, by a penalised logit on the group, the covariates and any columns that are never
    missing. So if the law is right, the residual keeps its mean of zero whenever the proxies are missing at random.
    Where every share is one or zero, these are the usual weights.
    """

    span: Span
    scaling: Scaling
    model: Regression

    @classmethod
    def fit(
        cls, study: ClassStudy, weights: Array, share: Array, known: Sequence[Array] = (), counts: Array | None = None
    ) -> InverseProbability:
        """Fit each row's share, as that part of a success and the rest of a failure."""
        span, scaling = Span.fit(study.designs(), weights, counts), Scaling.fit(_covariates(study), weights)
        (x, block), share = _columns(study, span, scaling, known), share.clip(0, 1)
        return cls(span, scaling, ridge_logit(x, np.array([1 - share, share]), weights, block, _PRIOR_DF))

    def of(self, study: ClassStudy, known: Sequence[Array] = ()) -> Array:
        """Return each row's weight."""
        return 1 / np.maximum(self.model.predict(_columns(study, self.span, self.scaling, known)[0])[1], 1 / MAX_WEIGHT)

    def slope(self, study: ClassStudy, share: Array, weighted: Array) -> Slope:
        """Return its block, and the slope in it of the sums of (..., n) terms that are in proportion to the weights."""
        x = _columns(study, self.span, self.scaling, ())[0]
        fitted = self.model.predict(x)
        lines = -(weighted * (fitted[0] * (fitted[1] > 1 / MAX_WEIGHT))).reshape(-1, study.n) @ x.T
        return self.model.block(x, np.array([1 - share, share]) - fitted), lines.reshape(*weighted.shape[:-1], -1)
