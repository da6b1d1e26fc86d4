"""Standard errors for the tables of a fitted law: the delta method, on the law's own block of the sandwich."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from proxyci.core.bias_reduction import Adjustment, WorkingModel, is_adjusted, reduce_bias
from proxyci.core.sandwich import Block, sandwich
from proxyci.core.variance import centred_covariance, covariance
from proxyci.numerics.arrays import Array, Rows, distinct, select
from proxyci.numerics.sites import Lines
from proxyci.study import ClassStudy


def as_counts(study: ClassStudy, *others: Array) -> tuple[ClassStudy, Rows]:
    """Let one row stand for all that equal it, in the sampling design and in ``others`` too, if that halves the work.

    Also returns the rows that are kept.
    """
    survey = study.survey
    by_row = {name: own for name in ("weights", "cluster") if (own := getattr(survey, name)) is not None}
    columns = {id(column): column for column in (*by_row.values(), *study.columns(), *others)}
    if survey.replicates is not None or (found := distinct(columns.values(), study.n, study.n // 2)) is None:
        return study, slice(None)
    first, place = found
    counts = np.bincount(place, survey.counts).astype(np.int64)
    survey = replace(survey, counts=counts, **{name: own[first] for name, own in by_row.items()})
    return replace(study.take(first), survey=survey), first


class DeltaMethod:
    """The covariance of functions of a law's D parameters, given their (m, D) slopes.

    A table has about as many entries as the law has parameters, so their influence values would be as large as all the
    scores. The block's inverse information is put around the scores' covariance instead.

    Parameters
    ----------
    block : Block
    study : ClassStudy
    scores : callable
        Writes out the (D, rows) scores of some rows.
    products : callable, optional
        Gives Σ c ψ ψ' for (n,) multipliers c, which spares independent rows from being written out.

    Attributes
    ----------
    covariance : (D, D) array
        That of the parameters, under the study's sampling design and with the error of other studies' counts.
    """

    def __init__(
        self,
        block: Block,
        study: ClassStudy,
        scores: Callable[[Rows], Lines],
        products: Callable[[Array], Array] | None = None,
    ) -> None:
        self.block, self.study, survey = block, study, study.survey
        self.weights = survey.row_weights(study.n)
        self.total = float(self.weights.sum())
        if survey.independent and products is not None:
            meat = products(self.weights**2 if survey.counts is None else self.weights**2 / survey.counts)
            self._scores, self._mean = scores, np.zeros(len(meat))
        else:
            lines = scores(slice(None))
            meat = centred_covariance(lines, survey, finite=True) * self.total**2
            self._scores, self._mean = partial(select, lines), lines @ self.weights / self.total
        external = block.external()
        self._external = np.empty((len(meat), 0)) if external is None else external
        self.covariance = block.solve(block.solve(meat + self._external @ self._external.T).T)

    def bias_reduced(self, slope: Array, variance: Array, model: WorkingModel) -> tuple[Array, Adjustment]:
        """Do as `reduce_bias` does, for functions whose variances are given."""
        directions = self.block.solve(slope)

        def influence(rows: Array) -> Array:
            return directions @ self._scores(rows) - (directions @ self._mean)[:, None]

        return reduce_bias(self.study, model, influence, variance, ((directions @ self._external) ** 2).sum(axis=1))

    def of_means(self, values: Array, slope: Array) -> tuple[Array, Adjustment | None]:
        """Return the standard errors of the means of (m, n) values that depend on the law, and their adjustment."""
        influence = values.copy()
        external = (sandwich([(self.block, slope)], self.total, influence) ** 2).sum(axis=1)
        influence -= (influence @ self.weights / self.total)[:, None]
        variance = covariance(influence, self.study.survey, finite=True).diagonal() + external
        if not is_adjusted(self.study):
            return np.sqrt(variance), None
        model, moves = WorkingModel.mean(np.ones(self.study.n)), partial(select, influence / self.total)
        factor, adjustment = reduce_bias(self.study, model, moves, variance, external)
        return factor * np.sqrt(variance), adjustment
