"""The propensity π, the outcome regression m and the stand-in ω, in every row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from proxyci.bridge import BRIDGES, Problem
from proxyci.bridge.gaps import Mended, mend
from proxyci.exceptions import ProxyCIError
from proxyci.inference.learners import informative_columns, learn
from proxyci.inference.options import Options
from proxyci.inference.regression import Regression, fit_linear, fit_logit
from proxyci.inference.sample import Sample
from proxyci.inference.working import Working, refit
from proxyci.latent import Law, Likelihood
from proxyci.numerics.arrays import one_hot
from proxyci.numerics.parallel import run
from proxyci.numerics.types import Array
from proxyci.study import Design, Study, Variable, whitener


@dataclass(frozen=True, eq=False)
class Nuisances:
    """T is the number of classes or levels, or one for a continuous outcome.

    Attributes
    ----------
    propensity : (arms, n) array
        Before any clipping.
    means : (arms, T, n) array
    omega : (T, n) array or None
        NaN in a row that lacks an observed outcome or the user's own Ω. None for the likelihood method.
    treatment_model, outcome_model : Regression or None
        The models behind them, where these are parametric and fitted to the same rows.
    mended : Mended or None
        How ω was carried to rows with gaps, if the law was fitted to the same rows.
    """

    propensity: Array
    means: Array
    omega: Array | None
    treatment_model: Regression | None = None
    outcome_model: Regression | None = None
    mended: Mended | None = None


def response_columns(response: Variable) -> Array:
    """Return an observed outcome as (T, n) targets, NaN where it is missing."""
    if response.levels is None:
        return response.values[None]
    return np.where(response.observed, one_hot(response.values, len(response.levels)), np.nan)


def bridge_problem(sample: Sample, options: Options, law: Law, likelihood: Likelihood, shares: Array) -> Problem:
    """Gather what a bridge needs for a sample's rows."""
    names = tuple(proxy.name for proxy in sample.study.proxies)
    origin = sample.study.origin
    size = origin.n_input if origin.kept is None else len(origin.kept)
    gaps = not likelihood.complete
    return Problem(likelihood, law.theta, sample.treatment.arm, shares, names, options.bases, size, gaps=gaps)


def class_shares(sample: Sample, propensity: Array, means: Array) -> Array:
    """Average each arm's class probabilities with weight 1/π, which is how its rows enter the variance."""
    shares = np.array([m @ (sample.weights / np.maximum(p, 0.01)) for m, p in zip(means, propensity, strict=True)])
    return np.maximum(shares / shares.sum(axis=1, keepdims=True), 1e-3)


def class_means(study: Study, law: Law) -> Array:
    """Return P(Y(a) = j | C), (arms, R, n)."""
    assert study.treatment is not None
    return np.array([law.class_probabilities(study, a) for a in range(len(study.treatment.levels))])


def bridge_rows(
    sample: Sample, options: Options, working: Working, likelihood: Likelihood | None, shares: Array
) -> tuple[Array | None, Mended | None]:
    """Return ω in a sample's rows, and how it was carried to those with gaps."""
    law = working.law
    if options.method == "likelihood":
        return None, None
    if sample.omega is not None:
        # The user's Ω is spread over the two end classes, so that values @ ω gives it back.
        assert sample.study.support is not None and sample.study.support.values is not None
        low, high = sample.study.support.values[[0, -1]]
        omega = np.zeros((len(law.theta), sample.study.n))
        omega[-1] = (sample.omega - low) / (high - low)
        omega[0] = 1 - omega[-1]
        return omega, None
    likelihood = likelihood or law.bind(sample.study, sample.weights)
    build, problem = BRIDGES[options.method], bridge_problem(sample, options, law, likelihood, shares)
    patterns = working.patterns(sample, likelihood)
    if patterns is None:
        return build(problem)(law.theta), None
    mended = mend(build, problem, patterns, robust=options.robust)
    return mended.omega, mended


def _learned(
    learner: object,
    old: Design,
    new: Design,
    arm: int | None,
    rows: Array | slice,
    data: tuple[Array, Array],
    seed: int,
) -> Array:
    columns = informative_columns(old, arm)
    targets, weights = data
    return learn(
        learner,
        old.matrix(arm, rows)[columns],
        targets[:, rows],
        weights[rows],
        new.matrix(arm)[columns],
        seed,
    )


def _propensity(train: Sample, test: Sample, options: Options) -> tuple[Array, Regression | None]:
    treatment = train.treatment
    arms = one_hot(treatment.arm, len(treatment.levels))
    if not arms.any(axis=1).all():
        raise ProxyCIError(f"An arm of {treatment.name!r} has no rows to fit the models on.")
    if test.propensity is not None:
        return test.propensity, None
    if options.propensity_learner is not None:
        designs, data = (treatment.design, test.treatment.design), (arms, train.weights)
        return _learned(options.propensity_learner, *designs, None, slice(None), data, options.seed), None
    model = fit_logit(treatment.design, train.treatment_whitener, arms, train.weights, shrink=train is not test)
    return model.predict(test.treatment.design), model


def predict(
    train: Sample, test: Sample, options: Options, working: Working | None, likelihood: Likelihood | None = None
) -> Nuisances:
    """Fit on ``train`` all but the law, and evaluate on ``test``, whose ``likelihood`` may be at hand."""
    propensity, treatment_model = _propensity(train, test, options)
    arms, learner, model, mended = range(len(propensity)), options.outcome_learner, None, None
    if working is None:
        assert train.study.response is not None and test.study.response is not None
        omega: Array | None = response_columns(test.study.response)
        targets: Array | None = response_columns(train.study.response)
    else:
        means = class_means(test.study, working.law)
        shares = class_shares(test, propensity, means)
        omega, mended = bridge_rows(test, options, working, likelihood, shares)
        targets = omega if learner is None or train is test else bridge_rows(train, options, working, None, shares)[0]
    old, new = train.study.outcome, test.study.outcome
    if learner is not None:
        assert targets is not None
        rows = [np.flatnonzero((train.treatment.arm == a) & ~np.isnan(targets[0])) for a in arms]
        if not all(map(len, rows)):
            raise ProxyCIError("An arm has no training rows with an outcome, so the outcome_learner cannot be fitted.")
        means = np.array(
            [_learned(learner, old, new, a, rows[a], (targets, train.weights), options.seed) for a in arms]
        )
    elif working is None:
        assert targets is not None
        fit = fit_linear if len(targets) == 1 else fit_logit
        white = whitener(old if train is test else _joined(old, new))
        model = fit(old, white, np.nan_to_num(targets), train.weights * ~np.isnan(targets[0]))
        means = np.array([model.predict(new, a) for a in arms])
    return Nuisances(propensity, means, omega, treatment_model, model, mended)


def _joined(first: Design, second: Design) -> Design:
    return replace(first, columns=tuple(map(np.concatenate, zip(first.columns, second.columns, strict=True))))


def _fold(sample: Sample, options: Options, working: Working | None, held_out: Array) -> Nuisances:
    train, test = sample.take(np.flatnonzero(~held_out)), sample.take(np.flatnonzero(held_out))
    # A pseudo-observation keeps a level that the training rows lack from being impossible.
    nuisances = predict(train, test, options, working and refit(train, options, working, penalty=1.0)[0])
    return replace(nuisances, mended=None)


def cross_fit(
    sample: Sample, options: Options, working: Working | None, n_jobs: int | None, progress: bool | None
) -> list[Nuisances]:
    """Predict each fold from the others, once for each split. Every fold is labelled by the same rule."""
    assert sample.folds is not None
    masks = [[line == fold for fold in np.unique(line)] for line in sample.folds]
    tasks = [mask for split in masks for mask in split]
    results = iter(run(partial(_fold, sample, options, working), tasks, n_jobs, progress, "Folds"))
    splits = []
    for split in masks:
        parts = [next(results) for _ in split]
        back = np.argsort(np.concatenate([np.flatnonzero(mask) for mask in split]))
        arrays = [[getattr(part, name) for part in parts] for name in ("propensity", "means", "omega")]
        propensity, means, omega = (np.concatenate(pieces, axis=-1)[..., back] for pieces in arrays)
        splits.append(Nuisances(propensity, means, omega))
    return splits
