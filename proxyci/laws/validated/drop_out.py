"""Rows that have no proxy, where none of them is verified. The checks say nothing of them, so they are lost at random.

With μ the regression of Ω in the other rows, and p the probability of being among those, each row gets

    μ + (retained / p) (Ω − μ),

which is unbiased if μ or p is right.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from proxyci.core.law import RARE, Loadings, Prediction
from proxyci.core.sandwich import Slope
from proxyci.exceptions import Note, OverlapWarning
from proxyci.nuisance.outcome_regression import Refitted
from proxyci.nuisance.weighting import InverseProbability
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, Sample


class AfterDropOut(Prediction):
    """``given`` holds only in the retained rows. It and ``retention`` were fitted to ``train``."""

    def __init__(
        self, given: Prediction, retention: InverseProbability, train: Sample[ClassStudy], test: Sample[ClassStudy]
    ) -> None:
        self.retention, self.train, self.test = retention, train, test
        self.retained = Refitted(given, train, test, (train.study.lost, test.study.lost))

    def _augmented(self, study: ClassStudy, omega: Array) -> Array:
        fitted = self.retained.model.predict(study.outcome)
        return fitted + self.retention.of(study) * np.nan_to_num(omega - fitted)

    @cached_property
    def _weights(self) -> Array:
        return self.retention.of(self.test.study) * ~self.test.study.lost

    @property
    def means(self) -> Array:
        return self.retained.means

    @cached_property
    def omega(self) -> Array:
        return self._augmented(self.test.study, self.retained.omega)

    @property
    def targets(self) -> Array:
        return self.omega if self.test is self.train else self._augmented(self.train.study, self.retained.targets)

    @property
    def case_weights(self) -> Array:
        return self._weights * (1.0 if (own := self.retained.case_weights) is None else own)

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        study, weights, by_group = self.test.study, self._weights, loadings.by_group(self.test.study)

        def of_means(group: int) -> Array:
            return by_group[group] * (1 - weights) + (loadings.means(group) if stacked and loadings.means else 0.0)

        # Either model's error matters where the other is wrong.
        yield from self.retained.pullback(Loadings(lambda: loadings.omega * weights, of_means), stacked=True)
        residuals = self.omega - self.retained.model.predict(study.outcome)
        yield self.retention.slope(study, ~study.lost, by_group[:, None] * residuals[:, None])

    def notes(self) -> list[Note]:
        rare = self.retention.of(self.test.study) > 1 / RARE
        text = (
            f"{self.test.count(rare):,} rows are of a kind that nearly always drops out, so their outcome rests on a "
            "few heavy weights or on the outcome model. Check some rows that have no proxy, or restrict the population."
        )
        return [*self.retained.notes(), *[Note.warning(OverlapWarning, text)] * bool(rare.any())]
