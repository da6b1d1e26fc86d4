"""ρ, each row's probability of being verified, and its structural zeros.

Those are the proxies' results at which nobody is verified, as when only those who screen positive are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from proxyci.exceptions import ProxyCIError
from proxyci.laws.validated.predictors import Predictors
from proxyci.nuisance.regression import Regression
from proxyci.nuisance.ridge import ridge_logit
from proxyci.nuisance.weighting import InverseProbability
from proxyci.numerics.arrays import Array, groups, one_hot
from proxyci.numerics.sites import Lines, stack
from proxyci.study import ClassStudy, Sample, Validation, whitened, whitener

_PRIOR_DF = 0.01
_LOG_PRIOR_ODDS = 10.0
"""That verification does not depend on the proxies. Their penalised coefficients seldom gain as much by chance."""
_EXPECTED = 10.0
"""With this many verified rows expected in a cell, none at all is a rule and no accident."""


def validation_of(study: ClassStudy) -> Validation:
    """Return a study's validation subsample."""
    if study.validation is None:
        raise ProxyCIError("This needs a checked subsample: pass validation= to from_formula.")
    return study.validation


def verified_outcome(study: ClassStudy) -> Array:
    """Return the verified outcome as (T, n) indicators, or as one line of numbers. It is zero in the other rows."""
    values = validation_of(study).outcome.values
    return one_hot(values, len(study.support.labels)) if study.trait is None else np.nan_to_num(values)[None]


@dataclass(frozen=True)
class Cell:
    """Rows with some ``codes`` of some parts, in one group or in all. ``high`` says if they lie above the verified."""

    group: int | None
    codes: dict[int, int]
    high: bool = False

    def holds(self, group: Array, codes: Array) -> Array:
        """Return the mask of its rows."""
        inside = np.ones(len(group), dtype=bool) if self.group is None else group == self.group
        return np.all([inside, *(codes[k] == code for k, code in self.codes.items())], axis=0)

    def describe(self, study: ClassStudy, predictors: Predictors) -> str:
        """Describe its rows."""
        grouping = study.grouping
        parts = [predictors.parts[k].describe(study.measures[k], code) for k, code in self.codes.items()]
        if self.group is not None:
            parts.append(f"{grouping.name} = {grouping.levels[self.group]}")
        return " and ".join(parts)


def _candidates(predictors: Predictors, n_groups: int) -> Iterator[tuple[Cell, list[Cell]]]:
    """Give the cells, widest first, each with the wider sets whose rates it might share."""
    widths, patterns = [part.width for part in predictors.parts], predictors.patterns.T
    for group in (None, *range(n_groups * (n_groups > 1))):
        for k, width in enumerate(widths):
            for code in range(width * (width > 1)):
                yield Cell(group, {k: code}), [Cell(group, {}), *([] if group is None else [Cell(None, {k: code})])]
        for pattern in patterns[np.less(patterns, widths).all(axis=1) & (len(widths) > 1)]:
            codes = dict(enumerate(pattern.tolist()))
            margins = [Cell(group, {k: code}) for k, code in codes.items()]
            yield Cell(group, codes), margins + ([] if group is None else [Cell(None, codes)])


def _structural_zeros(sample: Sample[ClassStudy], predictors: Predictors, eligible: Array) -> tuple[Cell, ...]:
    """Find the cells that have no eligible row, though like rows would give them many."""
    study, grouping, codes = sample.study, sample.study.grouping, predictors.codes(sample.study)
    first, kind = groups([grouping.index, *codes], study.n)
    counts = np.ones(study.n) if sample.counts is None else sample.counts
    total, hits = np.bincount(kind, counts), np.bincount(kind, counts * eligible)
    if hits.all():
        return ()
    group, codes = grouping.index[first], codes[:, first]
    score = np.bincount(kind, counts * predictors.scores(study).sum(axis=0)) / total
    left, found = np.ones(len(first), dtype=bool), []

    def rate(cell: Cell) -> float:
        own = left & cell.holds(group, codes)
        return float(hits[own].sum() / total[own].sum())

    for cell, wider in _candidates(predictors, len(grouping)):
        own = left & cell.holds(group, codes)
        if own.any() and not hits[own].any() and total[own].sum() * min(map(rate, wider)) >= _EXPECTED:
            above = np.average(score[own], weights=total[own]) > np.average(score, weights=hits)
            found.append(replace(cell, high=bool(above) == (study.anchor.sign > 0)))
            left &= ~own
    return tuple(found)


@dataclass(frozen=True, eq=False)
class Verification:
    """Who is verified in some rows, and with what probability. All are (n,).

    Attributes
    ----------
    verified, unverified : boolean arrays
        The rows that were verified, and those in a structural zero.
    probability : array
    x : (p, n) array or None
        The columns of the probability's model. None if it counts as known.
    lost : boolean array or False
        The rows that dropped out before any could be verified.
    """

    verified: Array
    unverified: Array
    probability: Array
    x: Lines | None = None
    lost: Array | np.bool_ = np.False_

    @property
    def eligible(self) -> Array:
        """The rows that could be verified."""
        return ~(self.unverified | self.lost)

    @property
    def weight(self) -> Array:
        """R / ρ."""
        return np.divide(1.0, self.probability, out=np.zeros(len(self.probability)), where=self.verified)


@dataclass(frozen=True, eq=False)
class VerificationModel:
    """The model of who is verified, apart from any rows.

    Attributes
    ----------
    whitener : array or None
        That of the user's own formula, if there is one.
    logit : Regression or None
        None if the probabilities are known, or all are one.
    drop_out : bool
        Whether some rows have no proxy, and none of them is verified. The probabilities are then those of the rest.
    retention : InverseProbability or None
        The weights with which the rest stand for those rows.
    """

    predictors: Predictors
    structural_zeros: tuple[Cell, ...]
    whitener: Array | None
    logit: Regression | None = None
    drop_out: bool = False
    retention: InverseProbability | None = None

    @classmethod
    def of(cls, sample: Sample[ClassStudy]) -> VerificationModel:
        """Find the columns and the structural zeros, and fit nothing yet."""
        validation = validation_of(sample.study)
        eligible = validation.verified if validation.probability is None else validation.probability > 0
        predictors = Predictors.fit(sample, eligible)
        white = None if validation.model is None else whitener(validation.model)
        blank = sample.study.without_truth().lost
        drop_out = bool(blank.any() and not (blank & validation.verified).any())
        return cls(predictors, _structural_zeros(sample, predictors, eligible), white, drop_out=drop_out)

    def describe_zeros(self, study: ClassStudy) -> str:
        """Describe the rows that are never verified, or return nothing."""
        return "; or ".join(cell.describe(study, self.predictors) for cell in self.structural_zeros)

    def cells(self, study: ClassStudy) -> Array:
        """Mark the rows of each structural zero, (cells, n)."""
        if not self.structural_zeros:
            return np.empty((0, study.n), dtype=bool)
        group, codes = study.grouping.index, self.predictors.codes(study)
        return np.array([cell.holds(group, codes) for cell in self.structural_zeros])

    def _columns(self, study: ClassStudy) -> tuple[Lines, Array]:
        if (design := validation_of(study).model) is None or self.whitener is None:
            return self.predictors.for_verification(study)
        x = stack([np.ones((1, study.n)), whitened(self.whitener, design)])
        return x, np.zeros(len(x), dtype=int)

    def bind(self, study: ClassStudy, x: Lines | None = None) -> Verification:
        """Evaluate the probabilities in any rows, whose columns ``x`` may be at hand."""
        validation, unverified = validation_of(study), np.logical_or.reduce(self.cells(study))
        lost = study.lost if self.drop_out else np.False_
        if self.logit is None:
            known = 1.0 * ~unverified if validation.probability is None else validation.probability
            return Verification(validation.verified, unverified, known * ~lost, lost=lost)
        x = self._columns(study)[0] if x is None else x
        return Verification(validation.verified, unverified, self.logit.predict(x)[1] * ~(unverified | lost), x, lost)

    def fit(self, sample: Sample[ClassStudy]) -> tuple[VerificationModel, Verification]:
        """Fit the probabilities to some rows, with the same columns and structural zeros."""
        study, validation = sample.study, validation_of(sample.study)
        eligible, x, logit, retention = ~self.cells(study).any(axis=0), None, None, None
        if self.drop_out:
            eligible &= (retained := ~study.lost)
            retention = InverseProbability.fit(study, sample.weights, 1.0 * retained, counts=sample.counts)
        if validation.probability is None and not validation.verified[eligible].all():
            x, block = self._columns(study)
            logit = ridge_logit(x, one_hot(validation.verified, 2), sample.weights * eligible, block, _PRIOR_DF)
        fitted = replace(self, logit=logit, retention=retention)
        return fitted, fitted.bind(study, x)


@dataclass(frozen=True, eq=False)
class _ProxyFreeModel(VerificationModel):
    """Probabilities through which the proxies lend no precision.

    Those that are fitted on the proxies post-stratify by them. So these are averaged with those of a ``reduced`` logit
    that has none, whose ``share`` falls smoothly with the evidence against it. They then count as known.
    """

    reduced: Regression | None = None
    share: float = 0.0

    def bind(self, study: ClassStudy, x: Lines | None = None) -> Verification:
        full = replace(super().bind(study, x), x=None)
        if self.reduced is None:
            return full
        reduced = self.reduced.predict(self.predictors.without_proxies(study)[0])[1] * full.eligible
        return replace(full, probability=full.probability + self.share * (reduced - full.probability))

    def fit(self, sample: Sample[ClassStudy]) -> tuple[VerificationModel, Verification]:
        model, full = VerificationModel.fit(replace(self, reduced=None), sample)
        if model.logit is None or model.whitener is not None:
            return model, full
        (x, block), rows = self.predictors.without_proxies(sample.study), full.eligible
        targets = one_hot(full.verified, 2)
        reduced = ridge_logit(x, targets, sample.weights * rows, block, _PRIOR_DF)
        likelihoods = np.where(full.verified, full.probability, 1 - full.probability)
        ratios = likelihoods / (targets * reduced.predict(x)).sum(axis=0)
        gain = sample.weights[rows] @ np.log(ratios[rows]) * sample.size / sample.weights.sum()
        share = float(expit(_LOG_PRIOR_ODDS - gain))
        fitted = replace(self, logit=model.logit, retention=model.retention, reduced=reduced, share=share)
        return fitted, fitted.bind(sample.study)


def fit_verification(sample: Sample[ClassStudy], *, proxies: bool = True) -> tuple[VerificationModel, Verification]:
    """Find who was verified, and with what probability. Without ``proxies``, they serve only to avoid a bias."""
    return (VerificationModel if proxies else _ProxyFreeModel).of(sample).fit(sample)


def unverified_stratum(study: ClassStudy) -> str:
    """Describe the rows that are never verified, or return nothing."""
    return VerificationModel.of(Sample.of(study)).describe_zeros(study)
