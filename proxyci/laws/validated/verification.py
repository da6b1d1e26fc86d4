"""ρ, each row's chance of being checked."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.validated.columns import Layout
from proxyci.laws.validated.structural_zeros import Cell, find_structural_zeros
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.ridge import Ridge, fit_ridge
from proxyci.numerics.sites import Lines, stack
from proxyci.numerics.types import Array
from proxyci.study import HiddenStudy, Sample, Validation, whitened, whitener

_BELIEF = 0.01
_CLEAR = 10.0
"""A gain in log-likelihood that shrunken coefficients seldom reach by chance."""


def checks_of(study: HiddenStudy) -> Validation:
    """Return a study's checked rows."""
    if study.validation is None:
        raise ProxyCIError("This needs a checked subsample: pass validation= to from_formula.")
    return study.validation


def checked_values(study: HiddenStudy) -> Array:
    """Return the checked outcome as (T, n) indicators, or as one line of numbers. It is zero in the other rows."""
    values = checks_of(study).outcome.values
    return one_hot(values, len(study.support.labels)) if study.trait is None else np.nan_to_num(values)[None]


@dataclass(frozen=True, eq=False)
class Verification:
    """The chances in some rows, all (n,).

    Attributes
    ----------
    checked, unverified : boolean arrays
        The rows that were checked, and those that the screen passes over.
    chance : array
    x : (p, n) array or None
        The columns of the chance's model. None if the chances count as known.
    """

    checked: Array
    unverified: Array
    chance: Array
    x: Lines | None = None

    @property
    def weight(self) -> Array:
        """R / ρ."""
        return np.divide(1.0, self.chance, out=np.zeros(len(self.chance)), where=self.checked)


@dataclass(frozen=True, eq=False)
class VerificationModel:
    """Who is checked, apart from any rows. ``model`` is None if the chances are known, or all are one.

    Without ``proxies``, the default model has only the arm and the covariates.
    """

    layout: Layout
    screen: tuple[Cell, ...]
    white: Array | None = None
    model: Ridge | None = None
    proxies: bool = True

    def screen_words(self, study: HiddenStudy) -> str:
        """Describe the rows that are never checked, or return nothing."""
        return "; or ".join(cell.words(study, self.layout) for cell in self.screen)

    def _columns(self, study: HiddenStudy) -> tuple[Lines, Array]:
        if (design := checks_of(study).model) is None or self.white is None:
            return self.layout.for_chance(study) if self.proxies else self.layout.without_proxies(study)
        x = stack([np.ones((1, study.n)), whitened(self.white, design)])
        return x, np.zeros(len(x), dtype=int)

    def _unseen(self, study: HiddenStudy) -> Array:
        codes = self.layout.codes(study) if self.screen else np.empty(0)
        return np.any([np.zeros(study.n, dtype=bool), *(c.holds(study.treatment.arm, codes) for c in self.screen)], 0)

    def _odds(self, study: HiddenStudy, x: Lines | None) -> Verification:
        checks, unverified = checks_of(study), self._unseen(study)
        if self.model is None or x is None:
            return Verification(
                checks.checked, unverified, 1.0 * ~unverified if checks.chance is None else checks.chance
            )
        return Verification(checks.checked, unverified, self.model.predict(x)[1] * ~unverified, x)

    def bind(self, study: HiddenStudy) -> Verification:
        """Evaluate the chances in any rows."""
        return self._odds(study, None if self.model is None else self._columns(study)[0])

    def refit(self, sample: Sample[HiddenStudy]) -> tuple[VerificationModel, Verification]:
        """Fit the chances to some rows, with the same columns and screen."""
        study, checks = sample.study, checks_of(sample.study)
        reached = ~self._unseen(study)
        if checks.chance is not None or checks.checked[reached].all():
            fitted = replace(self, model=None)
            return fitted, fitted._odds(study, None)
        x, group = self._columns(study)
        model = fit_ridge(x, checks.checked.astype(int), 2, sample.weights * reached, group, _BELIEF)
        fitted = replace(self, model=model)
        return fitted, fitted._odds(study, x)


def fit_verification(sample: Sample[HiddenStudy]) -> tuple[VerificationModel, Verification]:
    """Find who was checked, and with what chance."""
    checks = checks_of(sample.study)
    marked = checks.checked if checks.chance is None else checks.chance > 0
    layout = Layout.fit(sample, marked)
    white = None if checks.model is None else whitener(checks.model)
    return VerificationModel(layout, find_structural_zeros(sample, layout, marked), white).refit(sample)


def ignoring_proxies(
    sample: Sample[HiddenStudy], checking: VerificationModel, odds: Verification
) -> tuple[VerificationModel, Verification]:
    """Return chances through which the proxies lend no precision.

    Chances that are fitted on the proxies post-stratify by them. So these leave the proxies out, or, if the checks
    clearly depend on them, count as known.
    """
    plain, theirs = replace(checking, proxies=False).refit(sample)
    fits = [sample.weights @ np.log(np.where(o.checked, o.chance, 1 - o.chance)) for o in (odds, theirs)]
    if checks_of(sample.study).model is None and (fits[0] - fits[1]) * sample.size / sample.weights.sum() < _CLEAR:
        return plain, theirs
    return checking, replace(odds, x=None)
