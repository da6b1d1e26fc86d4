"""Every method and every naive estimate, for one fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from proxyci.exceptions import Note, ProxyCIError, ProxyCIWarning
from proxyci.inference import wald
from proxyci.inference.estimator import Estimate, estimate
from proxyci.inference.options import METHODS, Options, default_cov_type
from proxyci.latent import LatentFit
from proxyci.results.estimands import linear_table, parameters
from proxyci.study import Study, Variable


def _effects(study: Study, options: Options, found: Estimate, alpha: float) -> pd.DataFrame:
    names, matrix, effects = parameters(study, options.population)
    return linear_table(found, matrix[:effects], names[:effects], alpha)


def _as_outcome(study: Study, part: Variable) -> Study:
    assert study.support is not None
    if study.support.values is None or not part.directed:
        raise ProxyCIError("its values or the outcome's have no order, so it has no comparable mean.")
    if part.levels is not None and len(part.levels) == 2:
        part = replace(part, scores=np.array([0.0, 1.0]))
    elif part.levels is not None:
        part = Variable(part.name, part.numbers())
    return replace(study, proxies=(), support=None, response=part)


def compare(
    study: Study, options: Options, fit: LatentFit, own: Estimate, alpha: float
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the table of ``compare()``, and why any of its rows is empty."""
    tables, reasons = {options.method: _effects(study, options, own, alpha)}, {}
    for method in METHODS:
        other = replace(options, method=method, cov_type=default_cov_type(method, fit.procedure), omega=None)
        if method == "likelihood":
            other = replace(other, folds=None, propensity_learner=None, outcome_learner=None)
        try:
            if method not in tables:
                tables[method] = _effects(study, other, estimate(study, other, fit), alpha)
        except ProxyCIError as error:
            reasons[method] = str(error)
    naive = replace(options, method="aipw", cov_type="influence", omega=None)
    parts = {f"naive: {part.name}": part for proxy in study.proxies for part in proxy.parts}
    for label, part in parts.items():
        try:
            observed = _as_outcome(study, part)
            tables[label] = _effects(observed, naive, estimate(observed, naive, None), alpha)
        except ProxyCIError as error:
            reasons[label] = str(error)
    empty = pd.DataFrame(np.nan, tables[options.method].index, wald.COLUMNS)
    order = dict.fromkeys([*METHODS, options.method, *parts])
    table = pd.concat({label: tables.get(label, empty) for label in order}, names=["estimator", "parameter"])
    notes = [
        Note.warning(ProxyCIWarning, f"compare() has no estimate for {label!r}: {why}")
        for label, why in reasons.items()
    ]
    return table.droplevel(1) if len(empty) == 1 else table, notes
