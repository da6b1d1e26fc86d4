"""Fitting the stack in order: the nuisances, by folds if there are any, and then β with its influence values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic

import numpy as np

from proxyci.core.estimand import Estimand, Linearised, N, R, Stack
from proxyci.core.law import HiddenLaw
from proxyci.core.options import Options
from proxyci.core.sandwich import sandwich
from proxyci.numerics.arrays import Array
from proxyci.numerics.parallel import run
from proxyci.study import Sample
from proxyci.study.studies import S


@dataclass(frozen=True, eq=False)
class Estimator(Generic[S, N, R]):
    """An estimand, and a law that is fitted to a sample. ``place`` is as in `Stack`."""

    sample: Sample[S]
    place: Array | slice
    estimand: Estimand[S, N, R]
    law: HiddenLaw[Any]
    options: Options
    n_jobs: int | None = 1
    progress: bool | None = False

    def _fold(self, held_out: Array) -> N:
        sample, rows = self.sample, np.arange(len(held_out))
        if self.options.own_folds and self.options.has_learner and sample.rows is None:
            # A forest's draws go by the places of its rows, and with the same folds it is to be the user's own forest.
            rows = rows[sample.study.origin.input_order]
        train, test = sample.take(rows[~held_out[rows]]), sample.take(np.flatnonzero(held_out))
        nuisances = self.estimand.nuisances(train, test, self.law.refit(train, fold=True))
        return type(nuisances)(**nuisances.by_row())  # type: ignore[arg-type]

    def cross_fit(self) -> list[N]:
        """Predict each fold from the others, once for each split. Without folds, all rows predict themselves."""
        if (folds := self.sample.given.get("folds")) is None:
            return [self.estimand.nuisances(self.sample, self.sample, self.law)]
        masks = [[line == fold for fold in np.unique(line)] for line in folds]
        tasks = [mask for split in masks for mask in split]
        results, splits = iter(run(self._fold, tasks, self.n_jobs, self.progress, "Folds")), []
        for split in masks:
            parts = [next(results) for _ in split]
            back = np.argsort(np.concatenate([np.flatnonzero(mask) for mask in split]))
            joined: dict[str, Any] = {
                name: np.concatenate([getattr(part, name) for part in parts], axis=-1)[..., back]
                for name in parts[0].by_row()
            }
            splits.append(type(parts[0])(**joined))
        return splits


def linearise(stack: Stack[S, N], nuisances: N, options: Options, estimand: Estimand[S, N, R]) -> Linearised:
    """Solve for β with one split's nuisances, and give its influence values the term of each fitted block."""
    sample, law, prediction, response = stack.sample, stack.law, stack.prediction, stack.response
    solution, total = estimand.solve(sample, nuisances, response), sample.weights.sum()
    beta, influence = solution.beta, solution.influence
    # A fitted probability of response matters even when every model is right.
    slopes = [] if response is None else [response.slope(solution.weighted())]
    # Without ω, the law's error is nearly all that there is.
    stacked = options.cov_type == "stacked" or (nuisances.omega is None and law.stackable)
    if stacked:
        if nuisances.prediction is None and not options.has_learner:
            # To first order, the folds' models move as those fitted to all rows do.
            whole = estimand.nuisances(sample, sample, law)
            solution, prediction = estimand.solve(sample, whole, response), whole.prediction or prediction
        slopes += solution.slopes()
    slopes += solution.through(prediction, stacked=stacked)
    external = sandwich(slopes, total, influence)
    if stacked:
        influence += prediction.missingness_term(influence)
    if slopes:  # a penalised score does not sum to zero
        influence -= (influence @ sample.weights / total)[:, None]
    return Linearised(beta, nuisances.omega, (influence, external))
