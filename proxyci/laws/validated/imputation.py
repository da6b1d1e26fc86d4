"""Q, the imputation model: the outcome given the proxies, the group and the covariates.

It is fitted to the verified rows, and no row's Q has seen its own outcome.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.core.sandwich import Slope
from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes import Law, Rule, fit_law
from proxyci.laws.classes.options import LawOptions
from proxyci.laws.validated.predictors import Predictors
from proxyci.laws.validated.verification import validation_of, verified_outcome
from proxyci.nuisance.folds import fold_counts
from proxyci.nuisance.learners import learn
from proxyci.nuisance.ridge import ridge_linear, ridge_logit
from proxyci.numerics.arrays import Array
from proxyci.numerics.sites import Lines
from proxyci.study import ClassStudy, Sample
from proxyci.study.counts import counts_of

_PRIOR_DF = 0.5
_FOLDS = 5
_FLOOR = 1e-3
"""What is added to a class's posterior probability, so that its log stays bounded."""


def unsupervised_law(sample: Sample[ClassStudy], options: LawOptions) -> Law | None:
    """Fit latent classes to the proxies alone, if they can find any. Their labels do not matter."""
    if len(sample.study.proxies) < 3 or sample.study.trait is not None:
        return None
    settings = replace(options.settings, procedure="joint", penalty=1.0, n_starts=options.settings.n_starts or 2)
    try:
        study = sample.study.without_truth().independent()
        return fit_law(study, sample.weights, Rule(binding=False), settings, options.seed, sample.counts)[0].law
    except (ProxyCIError, np.linalg.LinAlgError):
        return None


@dataclass(frozen=True, eq=False)
class ImputationModel:
    """What Q is predicted from, and how. Without ``proxies``, that is from the group and the covariates alone.

    Attributes
    ----------
    law : Law or None
        Latent classes, whose log odds are further predictors.
    """

    predictors: Predictors
    law: Law | None
    proxies: bool

    def _log_odds(self, study: ClassStudy) -> list[Array]:
        if self.law is None:
            return []
        logs = np.log(self.law.posterior(study) + _FLOOR)
        return list((logs - logs.mean(axis=0))[int(len(logs) == 2) :] * 2)

    def columns(self, study: ClassStudy) -> tuple[Lines, Array]:
        """Return the regression's columns, and their blocks."""
        if not self.proxies:
            return self.predictors.without_proxies(study)
        return self.predictors.for_outcome(study, self._log_odds(study))

    def features(self, study: ClassStudy) -> tuple[list[str], Array]:
        """Return a learner's columns, after their names."""
        return self.predictors.for_learner(study, self._log_odds(study))

    def fit(self, sample: Sample[ClassStudy], options: LawOptions) -> Imputation:
        """Fit Q to a sample's verified rows."""
        if not validation_of(sample.study).verified.any():
            raise ProxyCIError("A fold's training rows, or a bootstrap draw, have no checked row. Check more rows.")
        if options.validation_learner is None or not self.proxies:
            return RidgeImputation(self, sample)
        return _LearnedImputation(self, sample, options.validation_learner, options.seed)


class RidgeImputation:
    """A penalised logit, or least squares. Each observation, or each cluster, is left out of its own prediction."""

    def __init__(self, model: ImputationModel, sample: Sample[ClassStudy]) -> None:
        study, validation = sample.study, validation_of(sample.study)
        self.model, (self.x, block), rows = model, model.columns(study), np.flatnonzero(validation.verified)
        values, counts = verified_outcome(study), counts_of(sample.counts, rows)
        x, targets, weights = self.x[:, rows], values[:, rows], sample.weights[rows]
        if study.trait is None:
            self.regression = ridge_logit(x, targets, weights, block, _PRIOR_DF)
        else:  # a continuous outcome's models have no sites
            self.regression = ridge_linear(np.asarray(x), targets[0], weights, block, _PRIOR_DF, counts)
        if (cluster := validation.cluster) is not None and np.ptp(cluster[rows]):
            fitted_to = sample.weights * validation.verified
            self.fitted = self.regression.leave_clusters_out(self.x, values, fitted_to, cluster)
        else:
            single = weights if counts is None else weights / counts
            self.fitted = self.regression.predict(self.x)
            self.fitted[:, rows] = self.regression.leave_one_out(x, targets, single)
        self.residuals = (values - self.fitted) * validation.verified

    def predict(self, study: ClassStudy) -> Array:
        """Return Q in other rows, (T, n)."""
        return self.regression.predict(self.model.columns(study)[0])

    def pullback(self, loadings: Array) -> Slope:
        """Return its block, and the (m, T, D) slope of ``loadings @ fitted.T`` in it."""
        slope = self.regression.gradient(self.x, loadings, self.fitted)
        return self.regression.block(self.x, self.residuals), slope.swapaxes(0, 1)


class _LearnedImputation:
    """The user's learner, cross-fitted. A row whose observations are in several folds gets their mean prediction."""

    def __init__(self, model: ImputationModel, sample: Sample[ClassStudy], learner: object, seed: int) -> None:
        self.model, self.sample, self.learner, self.seed = model, sample, learner, seed
        (self.names, self.x), self.targets = model.features(sample.study), verified_outcome(sample.study)
        validation, self.fitted = validation_of(sample.study), np.zeros(self.targets.shape)
        self.counts = np.ones(sample.study.n, dtype=np.int64) if sample.counts is None else sample.counts
        by_fold = fold_counts(self.counts, validation.cluster, validation.verified, _FOLDS, seed)
        for held_out in by_fold[by_fold.any(axis=1)]:
            rows = np.flatnonzero(held_out)
            predicted = self._learn(self.counts - held_out, self.x[:, rows])
            self.fitted[:, rows] += predicted * (held_out[rows] / self.counts[rows])

    def _learn(self, counts: Array, new: Array) -> Array:
        """Predict at ``new`` from so many observations of each verified row."""
        if not len(rows := np.flatnonzero(counts * validation_of(self.sample.study).verified)):
            raise ProxyCIError("All checked rows are in one cluster, so the validation_learner cannot be cross-fitted.")
        data = self.x[:, rows], self.targets[:, rows], self.sample.weights[rows] / self.counts[rows] * counts[rows]
        return learn(self.learner, self.names, *data, new, self.seed, counts=counts[rows])

    def predict(self, study: ClassStudy) -> Array:
        """Return Q in other rows, (T, n)."""
        return self._learn(self.counts, self.model.features(study)[1])


Imputation = RidgeImputation | _LearnedImputation
"""Q, as fitted to some rows. ``fitted``, (T, n), is its value in those rows."""
