"""The test of the hidden outcome's model, at the joint fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from proxyci.diagnostics.check import LEVEL, Check, listed
from proxyci.diagnostics.moments import Moment, MomentTests, Shown, results_table
from proxyci.latent.local.projected import Projection
from proxyci.numerics.arrays import effective_size
from proxyci.numerics.types import Array

_DIRECTIONS = 6
"""The leak is a smooth function of the covariates, so a few directions hold nearly all of it."""


def _leak(tests: MomentTests) -> Moment:
    """Return B T, whose sum is what the projected equations lack at the joint fit."""
    likelihood = tests.likelihood
    projection = Projection(likelihood, tests.theta, tests.arm, tests.patterns, effective_size(likelihood.weights))
    nodes = projection.nodes
    coefficients, columns = projection.coefficients(tests.theta)[:, :, nodes.layout[0]], list(nodes.columns())

    def moment(shown: Shown) -> Array:
        node, parts = nodes.node[shown.rows], []
        for column, parameters in columns:
            own = coefficients[:, :, parameters].reshape(len(nodes), -1, len(tests.theta))
            parts.append(np.einsum("npi,in->pn", own[node], shown.surprise) * column[shown.rows])
        return np.vstack(parts)

    return moment


def _omitted(tests: MomentTests) -> dict[str, Moment]:
    """Return T times each covariate of the treatment model that the outcome model lacks."""
    study = tests.study

    def moment(column: Array) -> Moment:
        standard = (column - column.mean()) / column.std()
        return lambda shown: shown.surprise[1:] * standard[shown.rows]

    design = study.outcome if study.treatment is None else study.treatment.design
    pairs = zip(design.names, design.columns, strict=True)
    return {name: moment(column) for name, column in pairs if name not in study.outcome.names and np.ptp(column) > 0}


def outcome_check(tests: MomentTests) -> Check:
    """Test whether the class probabilities stray from the model, where that bends the proxies' laws or confounds."""
    formula, omitted = tests.study.outcome.formula, _omitted(tests)
    results = [tests.test([_leak(tests)], _DIRECTIONS), *([tests.test(list(omitted.values()))] if omitted else [])]
    table = results_table(np.vstack(results), pd.Index(["its form", *(f"leaving out {name}" for name in omitted)]))
    checked = f"Whether the classes follow the outcome model {formula!r} (Holm's adjustment)."
    if table["pvalue"].isna().all():
        return Check("not testable", checked, "The model leaves no freedom to test this.", table=table)
    least = float(table["adjusted"].min())
    if least >= LEVEL:
        return Check("ok", checked, "No misfit was found.", pvalue=least, table=table)
    advice = (
        "Add squares, splines, interactions or the missing covariates to outcome=. Until then the estimate rests on "
        "the treatment model: use cov_type='stacked' with the default nuisance=, and report neither the likelihood "
        "method nor the proxies' accuracies, which the misfit bends. It can also fail "
        "the checks of dependence and arms."
    )
    found = f"The data reject {listed(list(table.index[table['adjusted'] < LEVEL]))}."
    return Check("problem", checked, found, advice, least, table)
