"""The departures that a law is tested for: dependent pairs, differential errors, and a wrong outcome model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations, islice

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from proxyci.core import wald
from proxyci.laws.classes.checks.score_tests import MomentTests, Residuals
from proxyci.laws.classes.orthogonal.projected import Projection
from proxyci.laws.score_test import Moment, ScoreTest
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy
from proxyci.study.counts import moments

_DIRECTIONS = 6
"""The nuisance bias is a smooth function of the covariates, so a few directions hold nearly all of it."""


@dataclass(frozen=True, eq=False)
class Indices:
    """The score tests of one kind of departure, with their labels. Together they are tested at ``level``."""

    tests: list[ScoreTest]
    labels: pd.Index
    level: float

    @cached_property
    def adjusted(self) -> Array:
        """The p-values, with Holm's adjustment."""
        return wald.holm(np.array([test.pvalue for test in self.tests]))

    @property
    def pvalue(self) -> float:
        """The least of those, or NaN if nothing could be tested."""
        return float(np.fmin.reduce(self.adjusted, initial=np.nan))

    @cached_property
    def z(self) -> Array:
        """The signed statistics, where each departure is one number."""
        return np.array([test.z for test in self.tests])

    @cached_property
    def _evidence(self) -> Array:
        """About minus the log p-values, which themselves underflow."""
        statistic, df = np.nan_to_num(np.array([(t.statistic, t.df) for t in self.tests]).reshape(-1, 2).T)
        return -log_ndtr(np.sqrt(np.maximum(df - 1, 0)) - np.sqrt(statistic))

    @property
    def evidence(self) -> float:
        """That of the clearest test."""
        return float(self._evidence.max(initial=0.0))

    @property
    def order(self) -> Array:
        """The tests' positions, the clearest first."""
        return np.argsort(-self._evidence, kind="stable")

    @cached_property
    def failed(self) -> list[int]:
        """The positions of the tests that fail, the clearest first."""
        return [int(i) for i in self.order if self.adjusted[i] < self.level]

    def table(self) -> pd.DataFrame:
        """Lay out the tests."""
        rows = [(test.statistic, test.df, test.pvalue) for test in self.tests]
        return pd.DataFrame(rows, self.labels, ["chi2", "df", "pvalue"]).assign(adjusted=self.adjusted)

    def correlations(self) -> pd.DataFrame:
        """Lay out tests of residual correlations."""
        table = self.table().drop(columns=["chi2", "df"])
        table.insert(0, "z", self.z)
        return table.assign(correlation=np.clip([test.estimate for test in self.tests], -1, 1))


def _pairs(tests: MomentTests) -> dict[object, Moment[Residuals]]:
    """Return each pair's product of errors. Its unit is their correlation within classes."""
    (shares, variances), names = tests.variances(), [proxy.name for proxy in tests.study.proxies]

    def moment(k: int, other: int) -> Moment[Residuals]:
        unit = shares @ (variances[k] * variances[other]) / np.sqrt((variances[[k, other]] @ shares).prod())
        return Moment(lambda own: (own.states * own.errors[k] * own.errors[other]).sum(axis=(0, 1))[None], units=unit)

    return {(names[k], names[other]): moment(k, other) for k, other in combinations(range(len(names)), 2)}


def differential_pairs(study: ClassStudy) -> dict[str, tuple[int, str, Array]]:
    """Give by its label each proxy and variable whose independence is assumed, with that variable's columns."""
    variables = study.differential()
    return {
        proxy.name + f" with {name}" * (len(variables) > 1): (k, name, lines)
        for k, proxy in enumerate(study.proxies)
        for name, lines in variables.items()
        if not study.allows(proxy.measurement, name)
    }


def _differential(tests: MomentTests) -> dict[object, Moment[Residuals]]:
    """Return each proxy's errors by class, times a variable. Their unit is its mean rank, or its rate of positives."""
    variances = tests.variances()[1]

    def moment(k: int, columns: Array) -> Moment[Residuals]:
        lines = columns
        if not ((columns == 0) | (columns == 1)).all():
            mean, variance = moments(columns, tests.study.survey.counts)
            lines = (columns - mean[:, None]) / (2 * np.sqrt(variance)[:, None])

        def values(own: Residuals) -> Array:
            errors = (own.states * own.errors[k]).sum(axis=1)
            return np.vstack([line[own.rows] * errors for line in lines])

        return Moment(values, len(lines) * variances.shape[1], units=np.tile(variances[k], len(lines)))

    return {label: moment(k, columns) for label, (k, _, columns) in differential_pairs(tests.study).items()}


def _nuisance_bias(tests: MomentTests) -> Moment[Residuals]:
    """Return B T, whose sum is what the projected equations lack at the joint fit."""
    projection = Projection(tests.likelihood, tests.theta, tests.group, tests.patterns, tests.size)
    nodes, coefficients, classes = projection.nodes, projection.coefficients(tests.theta), len(tests.theta)
    columns = [column for column, _ in nodes.columns]
    # For each column of the proxies' designs, B by node: (nodes, lines, classes).
    parts = [coefficients[:, :, nodes.layout[0][own]].reshape(len(nodes), -1, classes) for _, own in nodes.columns]
    ends = np.cumsum([part.shape[1] for part in parts])

    def products(parts: list[Array], own: Residuals) -> list[Array]:
        node, pairs = nodes.node[own.rows], zip(parts, columns, strict=True)
        return [np.einsum("jpn,jn->pn", b.T.take(node, axis=2), own.classes * column[own.rows]) for b, column in pairs]

    def combine(matrix: Array) -> Callable[[Residuals], Array]:
        pieces = np.split(matrix, ends[:-1], axis=1)
        combined = partial(products, [piece @ part for piece, part in zip(pieces, parts, strict=True)])
        return lambda own: np.add.reduce(combined(own))

    return Moment(lambda own: np.vstack(products(parts, own)), int(ends[-1]), _DIRECTIONS, combine=combine)


def _outcome(tests: MomentTests, omitted: dict[str, Array]) -> dict[object, Moment[Residuals]]:
    """Return the nuisance bias, and T times each covariate that the outcome model lacks."""

    def moment(column: Array) -> Moment[Residuals]:
        centred = column - np.average(column, weights=tests.study.survey.counts)
        standard = centred / centred.std()
        return Moment(lambda own: own.classes[1:] * standard[own.rows], len(tests.theta) - 1)

    found: dict[object, Moment[Residuals]] = {"its form": _nuisance_bias(tests)}
    return found | {f"leaving out {name}": moment(column) for name, column in omitted.items() if np.ptp(column) > 0}


def modification_indices(tests: MomentTests, omitted: dict[str, Array] | None, level: float) -> list[Indices]:
    """Test local independence, nondifferential errors, and the outcome model, in that order.

    ``omitted`` holds, by name, the covariates that the outcome model might need. With None, that model is not tested.
    """
    kinds = _pairs(tests), _differential(tests), {} if omitted is None else _outcome(tests, omitted)
    results = iter(tests.test([moment for own in kinds for moment in own.values()]))
    return [Indices(list(islice(results, len(own))), pd.Index(list(own)), level) for own in kinds]
