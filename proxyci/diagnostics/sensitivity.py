"""How the estimate would move under unmeasured confounding, or dependence between two proxies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from proxyci.core.options import collapse
from proxyci.core.variance import covariance
from proxyci.core.wald import standard_errors
from proxyci.diagnostics.check import FAILURES
from proxyci.estimands.arm_means.equation import ArmNuisances, ArmSolution, importance
from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes import LatentFit
from proxyci.laws.classes.bridges import Bridge, Problem
from proxyci.laws.classes.bridges.augmentation import add_scores, augment, choose_nodes
from proxyci.laws.classes.checks.copula import Coupled, Pair
from proxyci.laws.classes.orthogonal import make_points
from proxyci.laws.classes.prediction import bridge_problem, class_means, class_shares
from proxyci.methods import Plan
from proxyci.nuisance.missingness import fit_patterns
from proxyci.nuisance.outcome_regression import marginal_means
from proxyci.numerics.arrays import Array
from proxyci.study import HiddenStudy

_STRIDE = 0.1
"""The longest step in the correlation between two fits."""


def e_value(risk_ratio: Array) -> Array:
    """Return VanderWeele and Ding's E-value of risk ratios."""
    away = np.maximum(risk_ratio, 1 / risk_ratio)
    return away + np.sqrt(away * (away - 1))


class SensitivityCurve:
    """The estimate of ``contrast @ β`` under an assumed correlation of two proxies within classes.

    The law is refitted with that correlation. The bridge then has mean B e_Y in place of e_Y, where B
    is found by summing over the results that a row could show, and B⁻¹ ω takes its place. The
    propensities and the missingness model stay as they were.
    """

    def __init__(
        self,
        study: HiddenStudy,
        plan: Plan[HiddenStudy],
        fit: LatentFit,
        propensity: Array,
        pair: tuple[int, int],
        contrast: Array,
    ) -> None:
        self.plan = replace(plan.parametric(), propensity=propensity)
        self.sample, self.place = collapse(study, self.plan)
        self.propensity = np.asarray(self.sample.given.get("propensity"))
        self.law, self.pair, self.contrast = fit.law, pair, contrast
        self.likelihood = fit.law.bind(self.sample.study, self.sample.weights)
        self.coupled = Coupled(self.likelihood, pair)
        if not len(self.coupled.both):
            raise ProxyCIError("No row has both of these proxies, so their correlation cannot matter.")
        self.patterns = fit_patterns(self.sample.study, self.likelihood, self.sample.counts)

    def trace(self, correlations: Array) -> Array:
        """Return the estimate and its plain standard error at each correlation, NaN where no fit exists."""
        results = np.full((len(correlations), 2), np.nan)
        for side in (correlations >= 0, correlations < 0):
            theta, reached = self.law.theta, 0.0
            for i in sorted(np.flatnonzero(side), key=lambda i: abs(correlations[i])):
                # Short steps follow one maximum, so that the classes keep their labels.
                steps = max(int(np.ceil(abs(correlations[i] - reached) / _STRIDE - 1e-9)), 1)
                for correlation in np.linspace(reached, correlations[i], steps + 1)[1:]:
                    optimum = self.coupled.fit(theta, correlation)
                    theta, reached = optimum.theta, correlation
                if optimum.converged:
                    results[i] = self._estimate(theta, reached)
        return results

    def _estimate(self, theta: Array, correlation: float) -> tuple[float, float]:
        sample, build = self.sample, self.plan.method.bridge
        means = class_means(sample.study, replace(self.law, theta=theta))
        shares = class_shares(sample, importance(self.propensity), means)
        try:
            omega = None if build is None else self._corrected(build, theta, shares, correlation)
            means, omega = marginal_means(sample, means, omega)
            nuisances = ArmNuisances(propensity=self.propensity, means=means, omega=omega)
            solution = ArmSolution(sample, nuisances, None, self.plan)
        except FAILURES:
            return np.nan, np.nan
        spread = covariance(solution.influence[:, self.place], sample.study.survey)
        return float(self.contrast @ solution.beta.ravel()), standard_errors(self.contrast[None], spread)[0]

    def _corrected(self, build: Callable[[Problem], Bridge], theta: Array, shares: Array, correlation: float) -> Array:
        problem = bridge_problem(self.sample, self.plan.bases, replace(self.law, theta=theta), self.likelihood, shares)
        robust = self.plan.method.robust
        augmented = None if self.patterns is None else augment(build, problem, self.patterns, robust=robust)
        omega = build(problem)(theta) if augmented is None else augmented.omega
        if not correlation:
            return omega
        nodes, size = choose_nodes(problem, self.patterns)
        points = make_points(nodes, theta, self.patterns, size)
        values = build(problem.at(points.likelihood, points.source))(theta)
        if augmented is not None:
            by_node = np.arange(points.base.size).reshape(points.base.shape)
            add_scores(values, points.likelihood, theta, augmented.slopes, by_node)
        (mass, posterior), shape = points.weigh(theta), (len(theta), *points.base.shape)
        by_class = posterior.reshape(shape) * mass
        by_class /= by_class.sum(axis=2, keepdims=True) + 1e-300
        change = by_class * np.expm1(Pair(points.likelihood, self.pair).offset(theta, correlation)[0]).reshape(shape)
        # The change in the probabilities sums to zero, so measuring ω from the indicator removes only sampling error.
        means = np.einsum("igs,jgs->gij", values.reshape(shape), change)
        means += np.eye(len(theta)) * (1 - change.sum(axis=2).T[:, None])
        for inverse, rows in zip(np.linalg.inv(means), nodes.members, strict=True):
            omega[:, rows] = inverse @ omega[:, rows]
        return omega


def e_values(effects: pd.DataFrame) -> pd.DataFrame:
    """Return the E-value of each risk ratio in a table of effects, and of the end of its interval nearer to one."""
    ratios = effects[effects.index.get_level_values(-1) == "RR"]
    nearest = np.minimum(np.maximum(ratios["lower"], 1.0), ratios["upper"])
    estimate = ratios["estimate"]
    return pd.DataFrame({"risk_ratio": estimate, "e_value": e_value(estimate), "e_value_limit": e_value(nearest)})
