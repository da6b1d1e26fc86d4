"""Stabilised weights for visits that are missed because of auxiliary variables that change over time.

Such a variable may follow the hidden state, so the hazard cannot be given it. Each person is weighted instead by the
probability of their attendance given their earlier results, over that given the auxiliary variables too (Robins,
Rotnitzky and Zhao, 1995). In the weighted cohort, attendance depends on the results alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from proxyci.exceptions import Note, OverlapWarning
from proxyci.nuisance.basis import Scaling, Span, products, squares, stack_blocks
from proxyci.nuisance.regression import Regression
from proxyci.nuisance.ridge import ridge_logit
from proxyci.nuisance.weighting import MAX_WEIGHT
from proxyci.numerics.arrays import Array, in_own_group, one_hot
from proxyci.numerics.arrow import dense
from proxyci.study import Sample
from proxyci.study.visits import Visits, VisitStudy

_PRIOR_DF = 1.0
_HEAVY = 0.01
"""The share of all weight, borne by people whose own is truncated, from which the fit warns."""


def _before(values: Array) -> Array:
    """Give each time the last of the earlier (..., J, n) values that is not NaN, or zero."""
    last = np.zeros(values.shape)
    for j in range(1, values.shape[-2]):
        last[..., j, :] = np.where(np.isnan(values[..., j - 1, :]), last[..., j - 1, :], values[..., j - 1, :])
    return last


@dataclass(frozen=True, eq=False)
class _Stage:
    """Who comes at each time, or who among those is tested: (columns, person-times), with and without the variables."""

    person: Array
    outcome: Array
    plain: tuple[Array, Array]
    full: tuple[Array, Array]


def _came(visits: Visits) -> Array:
    assert visits.auxiliary is not None
    return visits.attended | ~np.isnan(visits.auxiliary[0])


def _stages(study: VisitStudy, span: Span, scaling: Scaling, wanted: tuple[bool, bool]) -> Iterator[_Stage]:
    visits, shape = study.visits, study.visits.tested.shape[1:]
    assert visits.auxiliary is not None
    values = ((visits.auxiliary - scaling.centre[..., None]) / (2 * scaling.sd[..., None])).clip(-4, 4)
    recorded, tested = ~np.isnan(values[0]), visits.attended
    came, earlier = _came(visits), _before(values)
    missed = _before(1.0 * ~came)
    results = _before(np.where(visits.tested > 0, visits.positive / np.maximum(visits.tested, 1), np.nan))
    history = [
        missed,
        missed * _before(missed),
        *results,
        _before(1.0 * (visits.positive.any(axis=0).cumsum(axis=0) > 0)),
    ]
    covariates = [np.broadcast_to(line / 2, shape) for line in span.columns(study.designs())]
    times = [np.broadcast_to(line[:, None], shape) for line in np.eye(shape[0])[1:]]
    groups = [np.broadcast_to(line - 0.5, shape) for line in study.grouping.indicators()[1:]]
    now = np.nan_to_num(values)
    stages: list[tuple[Array, Array, list[Array], list[Array]]] = [
        (np.ones(shape, dtype=bool), came, [], [*earlier]),
        (came, tested, [1.0 * recorded], [*earlier, *now]),
    ]
    for (among, outcome, seen, own), needed in zip(stages, wanted, strict=True):
        if needed:
            curved = [line for line, many in zip(own, np.resize(scaling.continuous, len(own)), strict=True) if many]
            plain = [history + seen + times, covariates, products([missed], [*results, *groups])]
            full = [*plain, own, squares(curved) + products([missed, *groups], own)]
            constant = np.ones((1, among.sum()))
            columns = [stack_blocks(constant, [[x[among] for x in block] for block in own]) for own in (plain, full)]
            yield _Stage(np.nonzero(among)[1], outcome[among], *columns)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Attendance:
    """For each stage that is ``wanted``, its logit without the auxiliary variables and with them."""

    span: Span
    scaling: Scaling
    wanted: tuple[bool, bool]
    models: tuple[tuple[Regression, Regression], ...]

    @staticmethod
    def fit(sample: Sample[VisitStudy]) -> Attendance | None:
        """Fit the logits, if the study has such variables."""
        study, values = sample.study, sample.study.visits.auxiliary
        if values is None or not len(values):
            return None
        recorded = ~np.isnan(values[0])
        span = Span.fit(study.designs(), sample.weights, sample.counts)
        scaling = Scaling.fit(values[:, recorded], sample.weights[np.nonzero(recorded)[1]])

        def logits(stage: _Stage) -> tuple[Regression, Regression]:
            (plain, plain_blocks), (full, blocks), weights = stage.plain, stage.full, sample.weights[stage.person]
            denominator = ridge_logit(full, one_hot(stage.outcome, 2), weights, blocks, _PRIOR_DF)
            # Any numerator is valid. The one that leaves the weights the least variance leans to the extreme chances.
            fitted = denominator.predict(full)
            leaning = weights / (4 * np.maximum(fitted.prod(axis=0), 1 / MAX_WEIGHT))
            return ridge_logit(plain, fitted, leaning, plain_blocks, _PRIOR_DF), denominator

        came = _came(study.visits)
        wanted = not came.all(), bool((came != study.visits.attended).any())
        models = map(logits, _stages(study, span, scaling, wanted))
        return Attendance(span, scaling, wanted, tuple(models))

    def _with_models(self, study: VisitStudy) -> Iterator[tuple[_Stage, tuple[Regression, Regression]]]:
        return zip(_stages(study, self.span, self.scaling, self.wanted), self.models, strict=True)

    def weights(self, study: VisitStudy) -> Array:
        """Return each person's weight, truncated."""
        logs = np.zeros(study.n)
        for stage, (numerator, denominator) in self._with_models(study):
            plain = in_own_group(numerator.predict(stage.plain[0]), stage.outcome)
            full = in_own_group(denominator.predict(stage.full[0]), stage.outcome)
            logs += np.bincount(stage.person, np.log(np.maximum(plain, 1e-12) / np.maximum(full, 1e-12)), study.n)
        return np.exp(np.minimum(logs, np.log(MAX_WEIGHT)))

    def term(self, sample: Sample[VisitStudy], influence: Array) -> Array:
        """Return what fitting the denominators adds to (P, n) influence values. The numerators add nothing."""
        term = np.zeros(influence.shape)
        for stage, (_, model) in self._with_models(sample.study):
            fitted = model.predict(x := stage.full[0])
            residual = stage.outcome - fitted[1]
            scores = np.array([np.bincount(stage.person, line * residual, sample.study.n) for line in x])
            penalty = dense(model.information) - (x * (fitted.prod(axis=0) * sample.weights[stage.person])) @ x.T
            # The scores' own products keep this a projection, which cannot overshoot in a small study.
            gram = (weighted := scores * sample.weights) @ scores.T + penalty + 1e-6 * np.eye(len(x))
            term -= np.linalg.solve(gram, weighted @ influence.T).T @ scores
        return term


def weight_notes(sample: Sample[VisitStudy], weights: Array) -> list[Note]:
    """Warn if people whose attendance the auxiliary variables all but ruled out bear a part of the estimate."""
    share = np.average(weights >= 0.999 * MAX_WEIGHT, weights=weights * sample.weights)
    if share < _HEAVY:
        return []
    text = (
        f"The weights for missed visits were truncated at {MAX_WEIGHT:g}, for people who bear {share:.0%} of all the "
        "weight: almost nobody with their auxiliary values came as they did. The estimate is unstable, and may be "
        "biased. Use an earlier horizon."
    )
    return [Note.warning(OverlapWarning, text)]
