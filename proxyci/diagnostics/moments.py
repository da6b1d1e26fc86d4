"""Tests of moments that are zero under the model: residual dependence, and error rates by arm.

Each moment is stripped of its projection on the scores (Neyman's C(α) test), which allows for the
fitted parameters. If nothing is left, the model leaves no freedom to test it. A statistic is the
smaller of those from the model's variance and from the sample's: with rare errors, either alone
rejects too often.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd

from proxyci._arrays import chunks, effective_size, inverse_on_range, one_hot
from proxyci._typing import Array
from proxyci.design import Study
from proxyci.diagnostics.check import LEVEL, Check, listed
from proxyci.inference import wald
from proxyci.inference.survey import covariance, degrees_of_freedom
from proxyci.latent import Law, Likelihood
from proxyci.latent.families import Family

_SIMULATED = 20_000
Moment = Callable[[list[Array], Array, Array], Array]
"""Takes each proxy's (R, n) residuals, the class probabilities and the arms to (m, n) values."""


def _residuals(family: Family, theta: Array) -> Array:
    """Return the proxy's rank, which is bounded, less its mean in each class."""
    widths = family.coding.widths
    digits = np.unravel_index(family.coding.cells, widths)
    score = np.mean([digit / max(width - 1, 1) for digit, width in zip(digits, widths, strict=True)], axis=0)
    return (score.take(family.codes, mode="clip") - score @ family.tables(theta)) * family.observed


class MomentTests:
    """Tests on one fitted law."""

    def __init__(self, study: Study, law: Law, seed: int) -> None:
        self.study, self.theta = study, law.theta
        self.likelihood = likelihood = law.bind(study, study.survey.weights)
        self.arm = np.zeros(study.n, dtype=int) if study.treatment is None else study.treatment.arm
        rng, total = np.random.default_rng([seed, 3]), np.cumsum(likelihood.weights)
        rows = np.searchsorted(total, (np.arange(_SIMULATED) + 0.5) * total[-1] / _SIMULATED)
        simulated = likelihood.take(rows, np.ones(_SIMULATED), 0.0).simulate(law.theta, rng)
        self._scores, *self._simulated = self._parts(simulated, self.arm[rows])
        self._inverse = inverse_on_range(self._scores @ self._scores.T / _SIMULATED, 1e-11)[0]

    def _parts(self, likelihood: Likelihood, arm: Array) -> tuple[Array, list[Array], Array, Array]:
        step = likelihood.expect(self.theta)
        scores = likelihood.scores(step)[self.likelihood.free(self.theta).ravel()]
        return scores, [_residuals(*pair) for pair in likelihood.split(self.theta)], step.posterior, arm

    def test(self, moments: list[Moment]) -> Array:
        """Return the statistic, degrees of freedom, p-value and sign of each moment, as rows."""
        batch = max(1, 20_000_000 // max(self.study.n, _SIMULATED) // len(self.theta))
        return np.vstack([self._test(moments[rows]) for rows in chunks(len(moments), batch)])

    def _test(self, moments: list[Moment]) -> Array:
        likelihood, survey = self.likelihood, self.study.survey
        raw = [moment(*self._simulated) for moment in moments]  # type: ignore[arg-type]
        slopes = np.vstack(raw) @ self._scores.T / _SIMULATED @ self._inverse
        simulated = np.vstack(raw) - slopes @ self._scores
        values = np.empty((len(slopes), likelihood.n))
        for rows in chunks(likelihood.n, 8192):
            scores, residuals, posterior, arm = self._parts(likelihood.take(rows), self.arm[rows])
            values[:, rows] = np.vstack([moment(residuals, posterior, arm) for moment in moments]) - slopes @ scores
        ends, results = np.cumsum([len(part) for part in raw]), []
        for part, end in zip(raw, ends, strict=True):
            own = slice(end - len(part), end)
            sizes, vectors = np.linalg.eigh(simulated[own] @ simulated[own].T / _SIMULATED)
            kept = sizes > max(1e-5 * (part**2).mean(), 1e-14)
            if not kept.any():
                results.append((np.nan, 0, np.nan, np.nan))
                continue
            white = (vectors[:, kept] / np.sqrt(sizes[kept])).T @ values[own]
            mean = white @ likelihood.weights / likelihood.weights.sum()
            sample = wald.quadratic_form(mean, covariance(white - mean[:, None], survey))[0]
            statistic = min(sample, mean @ mean * effective_size(likelihood.weights))
            pvalue = wald.joint_pvalue(statistic, len(mean), degrees_of_freedom(survey))
            results.append((statistic, len(mean), pvalue, np.sign(values[own][0] @ likelihood.weights)))
        return np.array(results)


def _table(results: Array, index: pd.Index) -> pd.DataFrame:
    table = pd.DataFrame({"chi2": results[:, 0], "df": results[:, 1].astype(int), "pvalue": results[:, 2]}, index)
    return table.assign(adjusted=wald.holm(results[:, 2]))


def dependence_check(tests: MomentTests) -> Check:
    """Test each pair of proxies for covariance within classes."""
    names = [proxy.name for proxy in tests.study.proxies]
    pairs = list(combinations(range(len(names)), 2))

    def moment(k: int, other: int) -> Moment:
        return lambda residuals, posterior, arm: (posterior * residuals[k] * residuals[other]).sum(axis=0)[None]

    results = tests.test([moment(*pair) for pair in pairs])
    table = _table(results, pd.MultiIndex.from_tuples([(names[k], names[other]) for k, other in pairs]))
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


def arm_check(tests: MomentTests) -> Check:
    """Test each proxy for a mean that, within a class, differs between arms."""
    study, treatment = tests.study, tests.study.treatment
    assert treatment is not None
    arms = len(treatment.levels)
    tested = [k for k, proxy in enumerate(study.proxies) if not (proxy.measurement and proxy.measurement.by_arm)]

    def moment(k: int) -> Moment:
        return lambda residuals, posterior, arm: (one_hot(arm, arms)[1:, None] * posterior * residuals[k]).reshape(
            -1, len(arm)
        )

    checked = f"Whether each proxy's law, class by class, is the same in every arm of {treatment.name}."
    if not tested:
        return Check("not testable", checked, "Not assumed: measurement= lets every proxy's law differ by arm.")
    table = _table(tests.test([moment(k) for k in tested]), pd.Index([study.proxies[k].name for k in tested]))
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
