"""Q, the prediction of the outcome from the proxies, the arm and the covariates. No row's Q has seen its own check."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from proxyci.core.sandwich import GLMBlock, Slope
from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes import Law, Rule, fit_law
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.validated.columns import Layout
from proxyci.laws.validated.verification import checked_values, checks_of
from proxyci.nuisance.learners import learn
from proxyci.numerics.arrays import members, normalise, one_hot
from proxyci.numerics.arrow import invert
from proxyci.numerics.logit import mean_gradient
from proxyci.numerics.ridge import Ridge, fit_linear_ridge, fit_ridge
from proxyci.numerics.sites import Lines
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample

_BELIEF = 0.5
_FOLDS = 5
_SURE = 1e-3


def own_law(sample: Sample[ClassStudy], plan: LawOptions) -> Law | None:
    """Fit the classes to the proxies alone, if they can find any. Their names do not matter."""
    if len(sample.study.proxies) < 3 or sample.study.trait is not None:
        return None
    settings = replace(plan.settings, procedure="joint", penalty=1.0, n_starts=plan.settings.n_starts or 2)
    try:
        study = sample.study.without_truth().independent()
        return fit_law(study, sample.weights, Rule(binding=False), settings, plan.seed, sample.counts)[0].law
    except (ProxyCIError, np.linalg.LinAlgError):
        return None


@dataclass(frozen=True, eq=False)
class Inputs:
    """What Q is predicted from. Without ``proxies``, that is the arm and the covariates alone."""

    layout: Layout
    law: Law | None
    proxies: bool = True

    def _odds(self, study: ClassStudy) -> list[Array]:
        if self.law is None:
            return []
        logs = np.log(replace(self.law, penalty=0.0).bind(study).posterior(self.law.theta)[0] + _SURE)
        return list((logs - logs.mean(axis=0))[int(len(logs) == 2) :] * 2)

    def columns(self, study: ClassStudy) -> tuple[Lines, Array]:
        """Return the regression's columns, and their groups."""
        layout = self.layout
        return layout.for_outcome(study, self._odds(study)) if self.proxies else layout.without_proxies(study)

    def features(self, study: ClassStudy) -> tuple[list[str], Array]:
        """Return a learner's columns, after their names."""
        return self.layout.for_learner(study, self._odds(study))


class Imputation(ABC):
    """A prediction that is fitted to some rows. ``own``, (T, n), is its value in those rows."""

    own: Array

    @abstractmethod
    def predict(self, study: ClassStudy) -> Array:
        """Return Q in other rows, (T, n)."""

    def pullback(self, loadings: Array) -> Slope | None:
        """Return its block, and the (m, T, D) slope of ``loadings @ own.T`` in it, unless it has no equations."""
        return None


class RidgeImputation(Imputation):
    """A penalised logit on the checked rows. Each row, or each cluster, is left out of its own prediction."""

    def __init__(self, sample: Sample[ClassStudy], inputs: Inputs) -> None:
        checks, count = checks_of(sample.study), len(sample.study.support.labels)
        self.inputs, self.rows = inputs, np.flatnonzero(checks.checked)
        self.x, group = inputs.columns(sample.study)
        self.levels, weights = checks.outcome.values[self.rows], sample.weights[self.rows]
        x = self.x[:, self.rows]
        self.model: Ridge = fit_ridge(x, self.levels, count, weights, group, _BELIEF)
        self.own = self.model.predict(self.x)
        if checks.cluster is None:
            single = weights if sample.counts is None else weights / sample.counts[self.rows]
            self.own[:, self.rows] = self.model.without_rows(x, self.levels, single)
            return
        clusters, unit = np.unique(checks.cluster[self.rows], return_inverse=True)
        inside = members(checks.cluster, checks.cluster.max() + 1)
        for cluster, theirs in zip(clusters, self.model.without_units(x, self.levels, weights, unit), strict=True):
            self.own[:, inside[cluster]] = normalise(theirs @ self.x[:, inside[cluster]])[0]

    def predict(self, study: ClassStudy) -> Array:
        return self.model.predict(self.inputs.columns(study)[0])

    def pullback(self, loadings: Array) -> Slope:
        residuals, slope = np.zeros(self.own.shape), mean_gradient(self.x, self.own, loadings)[:, :, 1:]
        residuals[:, self.rows] = one_hot(self.levels, len(self.own)) - self.own[:, self.rows]
        return GLMBlock(invert(self.model.information), self.x, residuals[1:]), slope.reshape(*slope.shape[:2], -1)


class LinearImputation(Imputation):
    """The same for a continuous outcome, by penalised least squares."""

    def __init__(self, sample: Sample[ClassStudy], inputs: Inputs) -> None:
        checks = checks_of(sample.study)
        self.inputs, self.rows = inputs, np.flatnonzero(checks.checked)
        lines, group = inputs.columns(sample.study)
        self.x = np.asarray(lines)  # a continuous outcome's models have no sites
        x, self.values, weights = self.x[:, self.rows], checks.outcome.values[self.rows], sample.weights[self.rows]
        self.coefficients, self.gram = fit_linear_ridge(x, self.values, weights, group, _BELIEF)
        self.own = (self.coefficients @ self.x)[None]
        residuals = self.values - self.own[0, self.rows]
        if checks.cluster is None:
            single = weights if sample.counts is None else weights / sample.counts[self.rows]
            leverage = (np.linalg.solve(self.gram, x) * x).sum(axis=0) * single
            self.own[0, self.rows] = self.values - residuals / np.maximum(1 - leverage, 1e-6)
            return
        inside, size = checks.cluster[self.rows], checks.cluster.max() + 1
        for theirs, own in zip(members(checks.cluster, size), members(inside, size), strict=True):
            if 0 < len(own) < len(inside):
                weighted = x[:, own] * weights[own]
                step = np.linalg.solve(self.gram - weighted @ x[:, own].T, weighted @ residuals[own])
                self.own[0, theirs] -= step @ self.x[:, theirs]

    def predict(self, study: ClassStudy) -> Array:
        return (self.coefficients @ self.inputs.columns(study)[0])[None]

    def pullback(self, loadings: Array) -> Slope:
        residuals = np.zeros(self.own.shape)
        residuals[0, self.rows] = self.values - self.own[0, self.rows]
        return GLMBlock(np.linalg.inv(self.gram), self.x, residuals), (loadings @ self.x.T)[:, None]


class LearnedImputation(Imputation):
    """The user's learner, in five folds that keep clusters whole."""

    def __init__(self, sample: Sample[ClassStudy], inputs: Inputs, learner: object, seed: int) -> None:
        self.sample, self.inputs, self.learner, self.seed = sample, inputs, learner, seed
        self.checks, (self.names, self.x) = checks_of(sample.study), inputs.features(sample.study)
        cluster = self.checks.cluster
        unit = np.arange(sample.study.n) if cluster is None else np.unique(cluster, return_inverse=True)[1]
        # The checked units are dealt first, so that every fold has its share of them.
        shuffled = np.random.default_rng([seed, 3]).random(unit.max() + 1)
        place = np.lexsort((shuffled, np.bincount(unit, self.checks.checked) == 0)).argsort()
        fold = (place % _FOLDS)[unit]
        self.values = checked_values(sample.study)
        self.own = np.empty(self.values.shape)
        for held_out in (fold == number for number in np.unique(fold)):
            self.own[:, held_out] = self._learn(~held_out, self.x[:, held_out])

    def _learn(self, among: Array | bool, new: Array) -> Array:
        if not len(rows := np.flatnonzero(self.checks.checked & among)):
            raise ProxyCIError("All checked rows are in one cluster, so the validation_learner cannot be cross-fitted.")
        return learn(
            self.learner, self.names, self.x[:, rows], self.values[:, rows], self.sample.weights[rows], new, self.seed
        )

    def predict(self, study: ClassStudy) -> Array:
        return self._learn(True, self.inputs.features(study)[1])


def fit_imputation(sample: Sample[ClassStudy], inputs: Inputs, plan: LawOptions) -> Imputation:
    """Fit Q to a sample's checked rows."""
    if not checks_of(sample.study).checked.any():
        raise ProxyCIError("A fold's training rows, or a bootstrap draw, have no checked row. Check more rows.")
    if plan.validation_learner is None or not inputs.proxies:
        return RidgeImputation(sample, inputs) if sample.study.trait is None else LinearImputation(sample, inputs)
    return LearnedImputation(sample, inputs, plan.validation_learner, plan.seed)
