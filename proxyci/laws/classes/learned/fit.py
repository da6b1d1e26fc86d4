"""Cross-fitting the learners, in rounds.

A learner is fitted to the departure from the parametric law. Its held-out predictions are then stacked (Wolpert, 1992):
the pseudo-outcomes are regressed on those of every proxy, with a penalty. That undoes a learner's shrinkage, drops one
that found nothing, and lets the proxies share what is hard for all of them. Each round's pseudo-outcomes are built from
held-out laws, so a learner that overfits does not mislead the next.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import helmert
from scipy.special import ndtr

from proxyci.core.variance import covariance
from proxyci.laws.classes import Likelihood
from proxyci.laws.classes.families import Logistic, with_gaps
from proxyci.laws.classes.learned.pseudo_outcomes import PseudoOutcomes, solve_rows
from proxyci.nuisance.basis import stack_blocks
from proxyci.nuisance.learners import learn
from proxyci.nuisance.ridge import ridge_linear
from proxyci.numerics.arrays import Array, quantiles
from proxyci.numerics.parallel import run
from proxyci.study import ClassStudy, Sample, gathered

_ROUNDS = 3
_FOUND = (1.0, 3.0)
"""The held-out statistic up to which the learners' findings are not used, and that from which they are used in full."""
KEPT = 0.25
"""The least share of the parametric law's separation of the classes that a row's learned law keeps."""
_TAIL = 0.05
_PRIOR_DF, _PRIOR_STEPS = 1e-4, 8


@dataclass(frozen=True)
class LearnedLaws:
    """What the learners found.

    Attributes
    ----------
    tables : tuple
        Each proxy's in held-out rows, or None if it has no learner.
    guarded : int
        The observations in which some law was pulled back toward the parametric one, being too weak to invert.
    statistic : float
        That of the test of whether the learners predict held-out rows better than the parametric laws do. It is
        standard normal if they do not.
    gain : float
        The held-out log-likelihood that is gained, for each observation.
    """

    tables: tuple[Array | None, ...]
    guarded: int
    statistic: float
    gain: float

    @property
    def used(self) -> bool:
        """Whether they changed any law."""
        return self.statistic > _FOUND[0]

    @property
    def pvalue(self) -> float:
        """That test's, on one side."""
        return float(ndtr(-self.statistic))


def with_tables(likelihood: Likelihood, theta: Array, tables: Sequence[Array | None]) -> tuple[Likelihood, Array]:
    """Give some proxies a table in each row. That is a logit whose covariates are the table's own log odds."""
    families, blocks = [], [theta[:, : len(likelihood.x)]]
    for (family, own), table in zip(likelihood.split(theta), tables, strict=True):
        if table is not None:
            classes, levels, _ = table.shape
            x = np.log(table[:, 1:] / table[:, :1]).reshape(-1, likelihood.n)
            own = np.pad(np.eye(len(x)).reshape(classes, levels - 1, -1), ((0, 0), (1, 0), (0, 0))).reshape(classes, -1)
            logit = Logistic(replace(family.coding, stiffness=None), family.codes, None, x)
            family = logit if len(family.coding.widths) == 1 else with_gaps(logit, family.digits)
        families.append(family)
        blocks.append(own)
    return replace(likelihood, families=tuple(families)), np.hstack(blocks)


def fit_prior(likelihood: Likelihood, theta: Array) -> Array:
    """Fit the classes' model by EM, with the proxies' laws held as they are."""
    theta, size = theta.copy(), len(likelihood.x)
    logs = sum(likelihood.log_densities(theta))
    given = np.exp(logs - np.max(logs, axis=0))
    for _ in range(_PRIOR_STEPS):
        prior = likelihood.prior(theta)
        posterior, before = prior * given / np.maximum((prior * given).sum(axis=0), 1e-300), theta[:, :size].copy()
        theta[:, :size] = likelihood.class_step(before, posterior, prior)
        if np.abs(theta[:, :size] - before).max() < 1e-2:
            break
    return theta


def pseudo_outcomes(likelihood: Likelihood, theta: Array, counts: Array | None) -> PseudoOutcomes:
    """Set them up under a law."""
    step, pairs = likelihood.expect(theta), likelihood.split(theta)
    tables, completed = [family.tables(own) for family, own in pairs], [family.completed(own) for family, own in pairs]
    return PseudoOutcomes(tables, completed, step.prior, step.posterior, counts)


def guarded(start: Array, change: Array) -> tuple[Array, Array]:
    """Add a change to a table, as far as leaves it a law that tells the classes apart in the same order.

    The parametric law's unbiased indicators have means by class under the new one. Those must keep a share of each
    contrast between the classes, so that no two can trade places. Also returns the rows in which that binds.
    """
    table = np.maximum(start + change, np.minimum(start, 0.02) / 4 + 1e-10)
    change = table / table.sum(axis=1, keepdims=True) - start
    weighted, contrasts = start / start.sum(axis=0).clip(1e-12), helmert(len(start))
    gram = np.einsum("iln,jln->ijn", weighted, start) + 1e-12 * np.eye(len(start))[..., None]
    means = solve_rows(gram, np.einsum("iln,jln->jin", weighted, change))
    moved = np.einsum("ai,jin,bj->nab", contrasts, means, contrasts)
    lost = -(moved[:, 0, 0] if len(contrasts) == 1 else np.linalg.eigvalsh(moved + moved.swapaxes(1, 2))[:, 0] / 2)
    return start + change * np.minimum((1 - KEPT) / np.maximum(lost, 1e-12), 1.0) + 1e-12, lost > 1 - KEPT


@dataclass(frozen=True, eq=False)
class _Regressions:
    """One round's: each proxy's (R, L − 1, n) targets, and the classes' (R, n) weights."""

    names: list[str]
    x: Array
    targets: dict[int, Array]
    shares: Array
    weights: Array
    counts: Array | None
    learners: Sequence[Any]
    seed: int

    def held_out(self, task: tuple[int, Array]) -> Array:
        """Fit one proxy's to the other rows, and predict some."""
        k, test = task
        train, counts = ~test, None if self.counts is None else self.counts[~test]
        targets = self.targets[k][..., train]
        data = self.x[:, train], targets.reshape(-1, train.sum()), self.weights[train], self.x[:, test]
        found = learn(self.learners[k], self.names, *data, self.seed, shares=False, counts=counts)
        return found.reshape(*targets.shape[:2], -1)

    def cross_fitted(self, folds: Array, n_jobs: int | None, progress: bool | None, label: str) -> dict[int, Array]:
        """Predict every row, on average over the splits. Each fold's predictions are centred."""
        tasks = [(k, split == fold) for split in folds for fold in np.unique(split) for k in self.targets]
        found = {k: np.zeros(targets.shape) for k, targets in self.targets.items()}
        for (k, test), own in zip(tasks, run(self.held_out, tasks, n_jobs, progress, label), strict=True):
            mass = (self.shares * self.weights)[:, test]
            centre = np.einsum("jln,jn->jl", own, mass / mass.sum(axis=1, keepdims=True))
            found[k][..., test] += (own - centre[..., None]) / len(folds)
        return {k: own * (np.abs(own).max() > 1e-12) for k, own in found.items()}  # a constant leaves only rounding

    def stacked(self, predictions: dict[int, Array]) -> dict[int, Array]:
        """Return each proxy's fitted departures, (R, L, n)."""
        n, counts, found = len(self.weights), self.counts, {}
        # A proxy with many levels lends the others only the leading components of its predictions.
        leading = [_leading(own.reshape(-1, n), 2 * len(own), counts) for own in predictions.values()]
        shared = _winsorised(np.vstack(leading), counts)
        for k, targets in self.targets.items():
            fitted = np.zeros((len(targets), targets.shape[1] + 1, n))
            for j, level in np.ndindex(targets.shape[:2]):
                bulk, tails = _winsorised(_leading(predictions[k][j, level][None], 1, counts), counts)
                x, block = stack_blocks(np.ones((1, n)), [bulk, shared[0], np.vstack([tails, shared[1]])])
                weights = self.weights * self.shares[j] / np.average(self.shares[j], weights=counts)
                model = ridge_linear(np.asarray(x), targets[j, level], weights, block, _PRIOR_DF, counts)
                fitted[j, level + 1] = model.predict(x)[0]
            fitted[:, 0] = -fitted.sum(axis=1)
            found[k] = fitted
        return found


def _winsorised(lines: Array, counts: Array | None) -> tuple[Array, Array]:
    """Part predictions into bulk and tails. The tails are often a learner's noise, so they get their own slopes."""
    bulk = np.array([line.clip(*quantiles(line, [_TAIL, 1 - _TAIL], counts)) for line in lines])
    return bulk, lines - bulk


def _leading(lines: Array, most: int, counts: Array | None) -> Array:
    """Standardise some lines of mean about zero, or if there are too many, their leading principal components."""
    if len(lines) > most:
        lines = np.linalg.eigh((lines if counts is None else lines * counts) @ lines.T)[1][:, -most:].T @ lines
    return lines / np.sqrt(np.average(lines**2, 1, counts, keepdims=True) + 1e-24)


def _statistic(sample: Sample[ClassStudy], regressions: _Regressions, predictions: dict[int, Array]) -> float:
    """Test whether the held-out predictions covary with the residuals of the parametric law."""
    score, shares = np.zeros(sample.study.n), np.average(regressions.shares, 1, sample.weights)[:, None]
    for k, targets in regressions.targets.items():
        residuals = targets * regressions.shares[:, None]
        variances = np.average(residuals**2, 2, sample.weights) / shares
        score += np.einsum("jln,jln->n", predictions[k], residuals / np.maximum(variances, 1e-12)[..., None])
    # Each row is both predicted and learnt from, which doubles the variance.
    variance = 2 * covariance(score[None], sample.study.survey)[0, 0]
    return float(np.average(score, weights=sample.weights) / np.sqrt(variance)) if variance > 0 else 0.0


def learn_laws(
    sample: Sample[ClassStudy],
    likelihood: Likelihood,
    theta: Array,
    learners: Sequence[Any],
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> LearnedLaws:
    """Learn the laws of the proxies that have a learner, from the parametric ``theta``, in the sample's folds."""
    features, sites = gathered(sample.study.designs(), lambda design, i: design.names[i] != "Intercept")
    if sites is not None:
        features |= dict(zip(sites.labels[1:], sites[sites.start : sites.run.stop], strict=True))
    x, q = np.reshape(list(features.values()), (-1, sample.study.n)), len(likelihood.x)
    own, folds = [k for k, learner in enumerate(learners) if learner is not None], sample.given["folds"]
    start = working = pseudo_outcomes(likelihood, theta, sample.counts)
    tables, statistic, point = list[Array | None]([None] * len(learners)), np.nan, theta
    for number in range(_ROUNDS):
        # Where a class is rare its residuals say little, and a shorter step serves as a smaller weight would.
        shares = np.maximum(working.prior, np.average(working.prior, 1, sample.weights)[:, None])
        targets = {
            k: (working.tables[k] - start.tables[k] + working.residuals(k) / shares[:, None])[:, 1:] for k in own
        }
        regressions = _Regressions(list(features), x, targets, shares, sample.weights, sample.counts, learners, seed)
        predictions = regressions.cross_fitted(folds, n_jobs, progress, f"Proxies' laws, round {number + 1}")
        statistic = statistic if number else _statistic(sample, regressions, predictions)
        weak = np.zeros(sample.study.n, dtype=bool)
        for k, change in regressions.stacked(predictions).items():
            tables[k], binds = guarded(start.tables[k], change * np.interp(statistic, _FOUND, (0, 1)))
            weak |= binds
        learned, point = with_tables(likelihood, np.hstack([point[:, :q], theta[:, q:]]), tables)
        point = fit_prior(learned, point)
        if statistic <= _FOUND[0] or number == _ROUNDS - 1:
            break
        working = pseudo_outcomes(learned, point, sample.counts)
    gain = np.average(learned.expect(point).by_row - likelihood.expect(theta).by_row, weights=sample.weights)
    return LearnedLaws(tuple(tables), sample.count(weak), statistic, float(gain))
