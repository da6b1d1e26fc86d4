"""Tests of moments that are zero under the model: residual dependence, and error rates by arm.

Each moment is stripped of its projection on the scores (Neyman's C(α) test), which allows for the
fitted parameters. If nothing is left, the model leaves no freedom to test it. A statistic is the
smaller of those from the model's variance and from the sample's: with rare errors, either alone
rejects too often.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from proxyci.diagnostics.check import LEVEL, Check, listed
from proxyci.inference import wald
from proxyci.inference.variance import covariance, degrees_of_freedom
from proxyci.latent import Law, Likelihood
from proxyci.latent.chances import fit_patterns, simulate
from proxyci.latent.families import Family
from proxyci.numerics.arrays import chunks, effective_size, inverse_on_range, rows_at
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Treatment

_SIMULATED = 20_000


@dataclass(frozen=True, eq=False)
class Shown:
    """Results, real or drawn, in the settings of some ``rows`` of the study. The other arrays are (R, n)."""

    rows: Array
    residuals: list[Array]
    posterior: Array
    surprise: Array


Moment = Callable[[Shown], Array]
"""Gives (m, n) values."""


def _residuals(family: Family, theta: Array) -> Array:
    """Return the proxy's rank, which is bounded, less its mean in each class."""
    coding = family.coding
    score = (coding.digits / np.maximum(np.array(coding.widths) - 1, 1)[:, None]).mean(axis=0)
    return score @ family.completed(theta) - score @ family.tables(theta)


class MomentTests:
    """Tests on one fitted law."""

    def __init__(self, study: ClassStudy, law: Law, seed: int) -> None:
        self.study, self.theta = study, law.theta
        self.likelihood = likelihood = law.bind(study, study.survey.weights)
        self.patterns = fit_patterns(study, likelihood)
        self.arm = np.zeros(study.n, dtype=int) if study.treatment is None else study.treatment.arm
        rng = np.random.default_rng([seed, 3])
        rows = rows_at(likelihood.weights, (np.arange(_SIMULATED) + 0.5) / _SIMULATED)
        patterns = self.patterns and self.patterns.take(rows)
        simulated = simulate(likelihood.take(rows, np.ones(_SIMULATED), 0.0), law.theta, patterns, rng)
        self._scores, self._simulated = self._parts(simulated, rows)
        self._inverse = inverse_on_range(self._scores @ self._scores.T / _SIMULATED, 1e-11)[0]

    def _parts(self, likelihood: Likelihood, rows: Array) -> tuple[Array, Shown]:
        step = likelihood.expect(self.theta)
        scores = likelihood.scores(step)[self.likelihood.free(self.theta).ravel()]
        residuals = [_residuals(*pair) for pair in likelihood.split(self.theta)]
        return scores, Shown(rows, residuals, step.posterior, step.posterior - step.prior)

    def test(self, moments: list[Moment], most: int | None = None) -> Array:
        """Return the statistic, degrees of freedom, p-value and sign of each moment, in ``most`` directions."""
        batch = max(1, 20_000_000 // max(self.study.n, _SIMULATED) // len(self.theta))
        return np.vstack([self._test(moments[rows], most) for rows in chunks(len(moments), batch)])

    def _directions(self, moment: Moment, most: int | None) -> tuple[Array, Array]:
        """Return the matrices of the moment and of the scores whose difference has, under the model, unit variance."""
        raw = moment(self._simulated)
        slopes = raw @ self._scores.T / _SIMULATED @ self._inverse
        left = raw - slopes @ self._scores
        sizes, vectors = np.linalg.eigh(left @ left.T / _SIMULATED)
        kept = np.flatnonzero(sizes > max(1e-5 * (raw**2).mean(), 1e-14))[::-1][:most]
        white = (vectors[:, kept] * np.copysign(sizes[kept] ** -0.5, vectors[0, kept])).T
        return white, white @ slopes

    def _test(self, moments: list[Moment], most: int | None) -> Array:
        likelihood, survey = self.likelihood, self.study.survey
        directions = [self._directions(moment, most) for moment in moments]
        values, results = [np.empty((len(white), likelihood.n)) for white, _ in directions], []
        for rows in chunks(likelihood.n, 8192):
            scores, shown = self._parts(likelihood.take(rows), np.arange(rows.start, rows.stop))
            for moment, (white, slopes), own in zip(moments, directions, values, strict=True):
                own[:, rows] = white @ moment(shown) - slopes @ scores
        for own in values:
            if not len(own):
                results.append((np.nan, 0, np.nan, np.nan))
                continue
            mean = own @ likelihood.weights / likelihood.weights.sum()
            sample = wald.quadratic_form(mean, covariance(own - mean[:, None], survey))[0]
            statistic = min(sample, mean @ mean * effective_size(likelihood.weights))
            pvalue = wald.joint_pvalue(statistic, len(mean), degrees_of_freedom(survey))
            results.append((statistic, len(mean), pvalue, np.sign(mean[0])))
        return np.array(results)


def results_table(results: Array, index: pd.Index) -> pd.DataFrame:
    """Lay out what ``MomentTests.test`` returns, with Holm's adjustment."""
    table = pd.DataFrame({"chi2": results[:, 0], "df": results[:, 1].astype(int), "pvalue": results[:, 2]}, index)
    return table.assign(adjusted=wald.holm(results[:, 2]))


def dependence_check(tests: MomentTests) -> Check:
    """Test each pair of proxies for covariance within classes."""
    names = [proxy.name for proxy in tests.study.proxies]
    pairs = list(combinations(range(len(names)), 2))

    def moment(k: int, other: int) -> Moment:
        return lambda shown: (shown.posterior * shown.residuals[k] * shown.residuals[other]).sum(axis=0)[None]

    results = tests.test([moment(*pair) for pair in pairs])
    table = results_table(results, pd.MultiIndex.from_tuples([(names[k], names[other]) for k, other in pairs]))
    table.insert(0, "z", results[:, 3] * np.sqrt(table.pop("chi2")))
    table = table.drop(columns="df")
    checked = "Whether each pair of proxies is uncorrelated within classes (Holm's adjustment over pairs)."
    if table["pvalue"].isna().all():
        found = "The model leaves no freedom to test this: it fits any dependence between these proxies exactly."
        return Check(
            "not testable",
            checked,
            found,
            "Argue it from how the proxies are measured, and use sensitivity().",
            table=table,
        )
    least = float(table["adjusted"].min())
    untested = int(table["pvalue"].isna().sum())
    rest = f" There is no freedom to test {untested} of the pairs." if untested else ""
    if least >= LEVEL:
        weak = " With three proxies this test has little power." if len(names) == 3 else ""
        return Check("ok", checked, f"No dependence was found.{rest}{weak}", pvalue=least, table=table)
    worst = table[table["adjusted"] < LEVEL].sort_values("z", key=np.abs, ascending=False)
    found = f"Dependent: {listed([f'{a} and {b} (z = {z:.1f})' for (a, b), z in worst['z'].items()])}.{rest}"
    advice = (
        "Join dependent proxies in a block, add what they share to measurement=, or add a class. Error rates that "
        "differ by arm also show here. sensitivity() tells how much it matters."
    )
    return Check("problem", checked, found, advice, least, table)


def arm_check(tests: MomentTests, treatment: Treatment) -> Check:
    """Test each proxy for a mean that, within a class, differs between arms."""
    study, arms = tests.study, len(treatment.levels)
    tested = [k for k, proxy in enumerate(study.proxies) if not (proxy.measurement and proxy.measurement.by_arm)]

    def moment(k: int) -> Moment:
        return lambda shown: np.vstack(
            [(tests.arm[shown.rows] == a) * shown.posterior * shown.residuals[k] for a in range(1, arms)]
        )

    checked = f"Whether each proxy's law, class by class, is the same in every arm of {treatment.name}."
    if not tested:
        return Check("not testable", checked, "Not assumed: measurement= lets every proxy's law differ by arm.")
    table = results_table(tests.test([moment(k) for k in tested]), pd.Index([study.proxies[k].name for k in tested]))
    if table["pvalue"].isna().all():
        return Check("not testable", checked, "The model leaves no freedom to test this.", table=table)
    least = float(table["adjusted"].min())
    if least >= LEVEL:
        return Check("ok", checked, "No difference was found.", pvalue=least, table=table)
    worst = table[table["adjusted"] < LEVEL].sort_values("chi2", ascending=False)
    advice = (
        f"Refit with measurement='~ {treatment.name}'. The efficient and majority methods remove only the first-order "
        "error from one such proxy, and the others none."
    )
    return Check(
        "problem",
        checked,
        f"Error rates differ by arm for: {listed(list(worst.index))}.",
        advice,
        least,
        table,
    )
