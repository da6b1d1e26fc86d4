"""How the estimate would move under unmeasured confounding, or dependence between two proxies."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci._arrays import one_hot
from proxyci._typing import Array
from proxyci.bridge import BRIDGES
from proxyci.design import Study
from proxyci.diagnostics.copula import Coupled, draw_coupled
from proxyci.exceptions import ProxyCIError
from proxyci.inference.equation import solve
from proxyci.inference.nuisances import Nuisances, bridge_problem, class_means, class_shares
from proxyci.inference.options import Options
from proxyci.inference.response import fit_response
from proxyci.inference.sample import whole_sample
from proxyci.inference.survey import covariance
from proxyci.inference.wald import standard_errors
from proxyci.latent import LatentFit

_SIMULATED = 200_000
_STRIDE = 0.1


def e_value(risk_ratio: Array) -> Array:
    """Return VanderWeele and Ding's E-value of risk ratios."""
    away = np.maximum(risk_ratio, 1 / risk_ratio)
    return away + np.sqrt(away * (away - 1))


class Curve:
    """The estimate of ``contrast @ β`` under an assumed correlation of two proxies within classes.

    The law is refitted with that correlation. The bridge then has mean B e_Y in place of e_Y, where B
    is found by simulation in each arm, and B⁻¹ ω takes its place. Propensities stay as they were.
    """

    def __init__(
        self,
        study: Study,
        options: Options,
        fit: LatentFit,
        propensity: Array,
        pair: tuple[int, int],
        contrast: Array,
    ) -> None:
        self.options = replace(
            options, folds=None, propensity=propensity, propensity_learner=None, outcome_learner=None
        )
        self.sample, self.place = whole_sample(study, self.options)
        self.law, self.pair, self.contrast = fit.law, pair, contrast
        self.likelihood = fit.law.bind(self.sample.study, self.sample.weights)
        self.coupled = Coupled(self.likelihood, pair)
        if not len(self.coupled.both):
            raise ProxyCIError("No row has both of these proxies, so their correlation cannot matter.")
        total = np.cumsum(self.sample.weights)
        self.rows = np.searchsorted(total, (np.arange(_SIMULATED) + 0.5) * total[-1] / _SIMULATED)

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
        sample, options, law = self.sample, self.options, replace(self.law, theta=theta)
        assert sample.propensity is not None
        means, omega = class_means(sample.study, law), None
        try:
            if options.method in BRIDGES:
                omega = self._corrected(theta, class_shares(sample, sample.propensity, means), correlation)
            nuisances = Nuisances(sample.propensity, means, omega)
            solution = solve(sample, nuisances, fit_response(sample, omega, law), options)
        except (ProxyCIError, np.linalg.LinAlgError):
            return np.nan, np.nan
        spread = covariance(solution.influence.reshape(solution.beta.size, -1)[:, self.place], sample.study.survey)
        return float(self.contrast @ solution.beta.ravel()), standard_errors(self.contrast[None], spread)[0]

    def _corrected(self, theta: Array, shares: Array, correlation: float) -> Array:
        bridge, arm = BRIDGES[self.options.method], self.sample.treatment.arm
        problem = bridge_problem(self.sample, self.options, replace(self.law, theta=theta), self.likelihood, shares)
        omega = bridge(problem)(theta)
        if not correlation:
            return omega
        rows, simulated = self.likelihood.take(self.rows), []
        for value in (correlation, 0.0):
            drawn, classes = draw_coupled(rows, theta, self.pair, value, self.options.seed)
            simulated.append(bridge(replace(problem, likelihood=drawn, arm=arm[self.rows]))(theta))
        change = simulated[0] - simulated[1]
        for a in range(len(shares)):
            own = (arm[self.rows] == a) & ~np.isnan(change[0])
            members = one_hot(classes[own], len(theta))
            bias = change[:, own] @ members.T / np.maximum(members.sum(axis=1), 1)
            omega[:, arm == a] = np.linalg.inv(np.eye(len(theta)) + bias) @ omega[:, arm == a]
        return omega
