"""The departures that a law is tested for: dependent pairs, errors that differ by arm, and a wrong outcome model."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from proxyci.diagnostics.check import LEVEL
from proxyci.laws.classes.checks.moments import Moment, MomentTests, Shown, Tested, results_table
from proxyci.laws.classes.orthogonal.projected import Projection
from proxyci.numerics.arrays import effective_size
from proxyci.numerics.types import Array

_DIRECTIONS = 6
"""The leak is a smooth function of the covariates, so a few directions hold nearly all of it."""


@dataclass(frozen=True, eq=False)
class Scan:
    """The tests of one kind, in the order of their table."""

    tests: list[Tested]
    table: pd.DataFrame

    @property
    def pvalue(self) -> float:
        """The least adjusted p-value, or NaN if nothing could be tested."""
        return float(self.table["adjusted"].min()) if self.tests else np.nan

    @property
    def order(self) -> Array:
        """The tests' positions, the clearest first."""
        return np.argsort(-self._evidence, kind="stable")

    @property
    def failed(self) -> list[int]:
        """The positions of the tests that fail, the clearest first."""
        return [int(i) for i in self.order if self.table["adjusted"].iloc[i] < LEVEL]

    @property
    def _evidence(self) -> Array:
        """About minus the log p-values, which themselves underflow."""
        statistic, df = np.nan_to_num(np.array([(t.statistic, t.df) for t in self.tests]).reshape(-1, 2).T)
        return -log_ndtr(np.sqrt(np.maximum(df - 1, 0)) - np.sqrt(statistic))

    @property
    def evidence(self) -> float:
        """That of the clearest test."""
        return float(self._evidence.max(initial=0.0))


def _pairs(tests: MomentTests) -> dict[object, Moment]:
    """Return each pair's product of errors. Its unit is their correlation within classes."""
    (shares, variances), names = tests.spreads(), [proxy.name for proxy in tests.study.proxies]

    def moment(k: int, other: int) -> Moment:
        unit = shares @ (variances[k] * variances[other]) / np.sqrt((variances[[k, other]] @ shares).prod())
        return Moment(
            lambda shown: (shown.chances * shown.errors[k] * shown.errors[other]).sum(axis=(0, 1))[None], units=unit
        )

    return {(names[k], names[other]): moment(k, other) for k, other in combinations(range(len(names)), 2)}


def _arms(tests: MomentTests) -> dict[object, Moment]:
    """Return each proxy's errors by arm and class. Their unit is its mean rank, or its chance of being positive."""
    study, variances = tests.study, tests.spreads()[1]
    arms = range(1, 0 if study.treatment is None else len(study.treatment.levels))

    def moment(k: int) -> Moment:
        def values(shown: Shown) -> Array:
            errors = (shown.chances * shown.errors[k]).sum(axis=1)
            return np.vstack([(tests.arm[shown.rows] == a) * errors for a in arms])

        return Moment(values, len(arms) * variances.shape[1], units=np.tile(variances[k], len(arms)))

    pairs = enumerate(study.proxies if arms else ())
    return {proxy.name: moment(k) for k, proxy in pairs if not (proxy.measurement and proxy.measurement.by_arm)}


def _leak(tests: MomentTests) -> Moment:
    """Return B T, whose sum is what the projected equations lack at the joint fit."""
    likelihood = tests.likelihood
    projection = Projection(likelihood, tests.theta, tests.arm, tests.patterns, effective_size(likelihood.weights))
    nodes = projection.nodes
    coefficients, columns = projection.coefficients(tests.theta), nodes.columns

    def values(shown: Shown) -> Array:
        node, parts = nodes.node[shown.rows], []
        for column, parameters in columns:
            own = coefficients[:, :, nodes.layout[0][parameters]].reshape(len(nodes), -1, len(tests.theta))
            parts.append(np.einsum("npi,in->pn", own[node], shown.surprise) * column[shown.rows])
        return np.vstack(parts)

    return Moment(values, len(tests.theta) * int(sum(parameters.sum() for _, parameters in columns)), _DIRECTIONS)


def _outcome(tests: MomentTests) -> dict[object, Moment]:
    """Return the leak, and T times each covariate of the treatment model that the outcome model lacks."""
    study = tests.study
    if study.treatment is None:
        return {}

    def moment(column: Array) -> Moment:
        standard = (column - column.mean()) / column.std()
        return Moment(lambda shown: shown.surprise[1:] * standard[shown.rows], len(tests.theta) - 1)

    design, present = study.treatment.design, set(study.outcome.names)
    columns = {design.names[i]: column for i, column in design.plain.items() if design.names[i] not in present}
    if (sites := design.sites) is not None and not present.issuperset(design.names[i] for i in sites.run):
        # Sites confound as far as their risk goes with their share of an arm.
        columns[sites.name] = sites.means(tests.arm == 0)[sites.site]
    omitted: dict[object, Moment] = {f"leaving out {name}": moment(c) for name, c in columns.items() if np.ptp(c) > 0}
    return {"its form": _leak(tests), **omitted}


def scan_law(tests: MomentTests) -> dict[str, Scan]:
    """Run all the tests, in one pass over the rows."""
    kinds = {"dependence": _pairs(tests), "arms": _arms(tests), "outcome": _outcome(tests)}
    results, scans = iter(tests.test([moment for own in kinds.values() for moment in own.values()])), {}
    for kind, moments in kinds.items():
        own = list(islice(results, len(moments)))
        scans[kind] = Scan(own, results_table(own, pd.Index(list(moments))))
    pairs = scans["dependence"]
    correlation = np.array([test.fault[0] if test.df else np.nan for test in pairs.tests]).clip(-1, 1)
    pairs.table.insert(0, "z", np.sign(correlation) * np.sqrt(pairs.table.pop("chi2")))
    del pairs.table["df"]
    pairs.table["correlation"] = correlation
    return scans
