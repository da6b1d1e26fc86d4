"""The propensity π, the outcome regression m and the stand-in ω, in every row."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from proxyci.core.law import HiddenLaw, Prediction
from proxyci.core.options import Options
from proxyci.exceptions import ProxyCIError
from proxyci.nuisance.learners import informative_columns, learn
from proxyci.nuisance.regression import Regression, fit_logit
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.parallel import run
from proxyci.numerics.types import Array
from proxyci.study import Design, E, EffectStudy, Sample, whitener


@dataclass(frozen=True, eq=False)
class Nuisances:
    """T is as in ``outcome_law``.

    Attributes
    ----------
    propensity : (arms, n) array
        Before any clipping.
    means : (arms, T, n) array
    omega : (T, n) array or None
        As in ``Prediction``.
    treatment_model : Regression or None
        The model behind the propensities, where it is parametric and fitted to the same rows.
    """

    propensity: Array
    means: Array
    omega: Array | None
    treatment_model: Regression | None = None


def _learned(
    learner: object,
    old: Design,
    new: Design,
    arm: int | None,
    rows: Array | slice,
    data: tuple[Array, Array],
    seed: int,
    shares: bool = True,
) -> Array:
    columns = informative_columns(old, new, arm)
    targets, weights = data
    return learn(
        learner,
        [old.names[i] for i in columns],
        old.matrix(arm, rows, columns),
        targets[:, rows],
        weights[rows],
        new.matrix(arm, among=columns),
        seed,
        shares,
        classify=arm is None,
    )


def _propensity(
    train: Sample[EffectStudy], test: Sample[EffectStudy], options: Options, near: Regression | None
) -> tuple[Array, Regression | None]:
    treatment = train.treatment
    arms = one_hot(treatment.arm, len(treatment.levels))
    if not arms.any(axis=1).all():
        raise ProxyCIError(f"An arm of {treatment.name!r} has no rows to fit the models on.")
    if test.given.get("propensity") is not None:
        return test.given.get("propensity"), None
    if options.propensity_learner is not None:
        designs, data = (treatment.design, test.treatment.design), (arms, train.weights)
        return _learned(options.propensity_learner, *designs, None, slice(None), data, options.seed), None
    if near is not None and (model := near.refit(treatment.design, arms, train.weights)) is not None:
        return model.predict(test.treatment.design), model
    whole = None if train is test else treatment.design.with_rows_of(test.treatment.design)
    model = fit_logit(treatment.design, whitener(whole or treatment.design), arms, train.weights, shrink=whole)
    return model.predict(test.treatment.design), model


def predict(
    train: Sample[E], test: Sample[E], options: Options, law: HiddenLaw[E], near: Regression | None = None
) -> tuple[Nuisances, Prediction]:
    """Fit on ``train``, as the law was, and evaluate on ``test``. ``near`` is the treatment model of like rows."""
    propensity, model = _propensity(train, test, options, near)
    prediction, learner = law.predict(test, propensity), options.outcome_learner
    if learner is None or (targets := prediction.targets) is None:
        return Nuisances(propensity, prediction.means, prediction.omega, model), prediction
    rows = [np.flatnonzero((train.treatment.arm == a) & ~np.isnan(targets[0])) for a in range(len(propensity))]
    if not all(map(len, rows)):
        raise ProxyCIError("An arm has no training rows with an outcome, so the outcome_learner cannot be fitted.")
    designs, data = (train.study.outcome, test.study.outcome), (targets, train.weights)
    shares = law.transformation is None
    means = np.array([_learned(learner, *designs, a, own, data, options.seed, shares) for a, own in enumerate(rows)])
    return Nuisances(propensity, means, prediction.omega, model), prediction


def _fold(sample: Sample[E], options: Options, law: HiddenLaw[E], held_out: Array) -> Nuisances:
    rows = np.arange(len(held_out))
    if options.own_folds and options.has_learner and sample.rows is None:
        # A forest's draws go by the places of its rows, and with the same folds it is to be the user's own forest.
        rows = rows[sample.study.origin.input_order]
    train, test = sample.take(rows[~held_out[rows]]), sample.take(np.flatnonzero(held_out))
    return predict(train, test, options, law.refit(train, fold=True))[0]


def cross_fit(
    sample: Sample[E], folds: Array, options: Options, law: HiddenLaw[E], n_jobs: int | None, progress: bool | None
) -> list[Nuisances]:
    """Predict each fold from the others, once for each split. Every fold is labelled by the same rule."""
    masks = [[line == fold for fold in np.unique(line)] for line in folds]
    tasks = [mask for split in masks for mask in split]
    results = iter(run(partial(_fold, sample, options, law), tasks, n_jobs, progress, "Folds"))
    splits = []
    for split in masks:
        parts = [next(results) for _ in split]
        back = np.argsort(np.concatenate([np.flatnonzero(mask) for mask in split]))
        arrays = [[getattr(part, name) for part in parts] for name in ("propensity", "means", "omega")]
        propensity, means, omega = (np.concatenate(pieces, axis=-1)[..., back] for pieces in arrays)
        splits.append(Nuisances(propensity, means, omega))
    return splits
