"""m as a regression of ω: for a law that has no m of its own, or whose own is given auxiliary variables."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from proxyci.core.law import Loadings, Prediction
from proxyci.core.sandwich import GLMBlock, Slope
from proxyci.exceptions import Note
from proxyci.nuisance.regression import Regression, fit_linear, fit_logit
from proxyci.numerics.arrays import Array, in_own_group, one_hot
from proxyci.study import Sample, Study, Variable, whitener

_RIDGE = 0.25
"""The penalty on each coefficient of a logit, were ω no more variable than the classes' own indicators."""


def observed_omega(response: Variable) -> Array:
    """Return an observed outcome as its own ω, (T, n), NaN where it is missing."""
    if response.levels is None:
        return response.values[None]
    return np.where(response.observed, one_hot(response.values, len(response.levels)), np.nan)


class Regressed(Prediction):
    """ω is given, and m is its regression on the outcome formula."""

    def __init__(
        self, train: Sample[Study], test: Sample[Study], targets: Array, omega: Array, ridge: float = 0.0
    ) -> None:
        self.train, self.test, self._targets, self._omega, self._ridge = train, test, targets, omega, ridge

    @property
    def omega(self) -> Array:
        return self._omega

    @property
    def targets(self) -> Array:
        return self._targets

    @cached_property
    def model(self) -> Regression:
        """The regression, on the training rows that have ω."""
        old, new, targets = self.train.study.outcome, self.test.study.outcome, np.nan_to_num(self.targets)
        white = whitener(old if self.train is self.test else old.with_rows_of(new))
        weights = self.train.weights * ~np.isnan(self.targets[0])
        if not self.train.study.scale.labels:
            return fit_linear(old, white, targets, weights)
        return fit_logit(old, white, targets, weights, ridge=self._ridge, counts=self.train.counts)

    @cached_property
    def means(self) -> Array:
        design = self.test.study.outcome
        return np.array([self.model.predict(design.at(group)) for group in range(len(self.test.study.grouping))])

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        if stacked and loadings.means is not None:
            yield self._through_means(loadings.means)

    def _through_means(self, weights: Callable[[int], Array]) -> tuple[GLMBlock, Array]:
        model, design = self.model, self.test.study.outcome
        slope = np.array([model.gradient(design.at(g), weights(g), own) for g, own in enumerate(self.means)])
        residuals = self.omega - in_own_group(self.means, self.test.study.grouping.index)
        return model.block(design, np.nan_to_num(residuals)), slope


def _adjusted(sample: Sample[Study]) -> Sample[Study]:
    return replace(sample, study=replace(sample.study, outcome=sample.study.adjusted, auxiliary=None))


def _ridge(train: Sample[Study], targets: Array) -> float:
    """Return a penalty that keeps a logit finite, however far ω lies outside [0, 1]."""
    weights = train.weights * ~np.isnan(targets[0])
    means, squares = (np.nan_to_num(values) @ weights / weights.sum() for values in (targets, targets**2))
    return _RIDGE * max((squares - means**2).sum() / max(1 - means @ means, 1 / train.size), 1.0)


class Refitted(Regressed):
    """A law's ω, with its regression in place of the law's own m.

    Where the law has no ω, its m in each row's own group is ``imputed`` for it. ``lost`` marks the rows of ``train``
    and of ``test`` whose ω is not to be used.
    """

    def __init__(
        self, given: Prediction, train: Sample[Study], test: Sample[Study], lost: tuple[Array, Array] | None = None
    ) -> None:
        self.given, self.imputed = given, given.omega is None
        omega = in_own_group(given.means, test.study.grouping.index) if given.omega is None else given.omega
        targets = omega if (own := given.targets) is None else own
        if lost is not None:
            targets, omega = np.where(lost[0], np.nan, targets), np.where(lost[1], np.nan, omega)
        super().__init__(train, test, targets, omega, _ridge(train, targets) if train.study.scale.labels else 0.0)

    def _through_omega(self, lines: Array, *, stacked: bool) -> Iterable[Slope]:
        """Give the law's slopes of the sums of ω with (d, n) weights."""
        loadings = Loadings.of_rows(lines, self.test.study.grouping.index if self.imputed else None)
        return self.given.pullback(loadings, stacked=stacked or self.imputed)

    def pullback(self, loadings: Loadings, *, stacked: bool) -> Iterator[Slope]:
        if not stacked or loadings.means is None:
            yield from self._through_omega(loadings.omega, stacked=stacked)
            return
        block, slope = self._through_means(loadings.means)
        yield block, slope
        # m moves with the law too, through the sums of x ω that it is fitted to. Few combinations of them matter.
        free, count, size = len(block.residuals), len(loadings.omega), len(block.x)
        mix, lengths, axes = np.linalg.svd(block.solve(slope).reshape(-1, size), full_matrices=False)
        kept = lengths > 1e-12 * lengths[0]
        sums = (axes[kept] * lengths[kept, None]) @ block.x * (self.train.weights * ~np.isnan(self.omega[0]))
        mix = mix[:, kept].reshape(*slope.shape[:3], free, -1)
        for own, through in self._through_omega(np.vstack([loadings.omega, sums]), stacked=True):
            yield own, through[:, :, :count] + np.tensordot(mix, through[:, -free:, count:].sum(axis=0), 2)

    def missingness_term(self, influence: Array) -> Array | float:
        return self.given.missingness_term(influence)

    @property
    def case_weights(self) -> Array | None:
        return self.given.case_weights

    def notes(self) -> list[Note]:
        return self.given.notes()


def marginalised(prediction: Prediction, train: Sample[Study], test: Sample[Study]) -> Prediction:
    """Average any auxiliary variables out of m. The law was fitted to ``train``, and predicts ``test``.

    They may follow the grouping variable, so a row cannot be set to another group with them held as they are. But ω is
    valid given them, and so without them, and m is its regression on the outcome model's other terms.
    """
    if test.study.auxiliary is None:
        return prediction
    old = _adjusted(train)
    return Refitted(prediction, old, old if test is train else _adjusted(test))


def marginal_means(sample: Sample[Study], means: Array, omega: Array | None) -> tuple[Array, Array | None]:
    """Do the same for an m and an ω that are given as arrays."""
    if sample.study.auxiliary is None:
        return means, omega
    omega = in_own_group(means, sample.study.grouping.index) if omega is None else omega
    return marginalised(Regressed(sample, sample, omega, omega), sample, sample).means, omega
