"""The checks of an estimate whose proxies' laws were learned."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.variance import centred_covariance, degrees_of_freedom
from proxyci.diagnostics.change_in_estimate import ChangeInEffect
from proxyci.diagnostics.check import LEVEL, Check, Diagnostic, finding, run_checks, z_tests
from proxyci.laws.classes import Law
from proxyci.laws.classes.learned.fit import LearnedLaws, fit_prior, pseudo_outcomes, with_tables

OF_THE_START = ("validation", "strength", "starts")
"""The checks of the parametric law that still bear on the estimate. The others test what the learners are there for."""


def _held_out(learned: LearnedLaws) -> Check:
    pvalue, table = learned.pvalue, pd.DataFrame({"z": [learned.statistic], "gain": learned.gain})
    if pvalue < LEVEL:
        found = (
            f"They do. The log-likelihood gains {learned.gain:.2g} a row, so errors vary in ways that no formula lists."
        )
        return finding("ok", found, "predict better than the parametric laws", pvalue, table)
    found = "They do not. The errors vary little, or these rows are too few for this learner to find how."
    return finding("ok", found, "no better than the parametric laws", pvalue, table)


def _dependence(effect: ChangeInEffect[Any], law: Law, learned: LearnedLaws) -> Check:
    study = effect.study
    if len(study.proxies) < 4:
        return finding("not testable", "Three proxies' learned laws leave nothing to test.", "needs four proxies")
    weights = study.survey.row_weights(study.n)
    likelihood, theta = with_tables(law.bind(study, weights), law.theta, learned.tables)
    working = pseudo_outcomes(likelihood, fit_prior(likelihood, theta), study.survey.counts)
    scores, tests = [np.arange(coding.n_levels, dtype=float) for coding in law.codings], {}
    for pair in combinations(range(len(study.proxies)), 2):
        values = working.covariance(pair, scores)
        z = np.average(values, weights=weights) / np.sqrt(centred_covariance(values[None], study.survey)[0, 0])
        pvalue = float(wald.two_sided(z, degrees_of_freedom(study.survey)))
        tests[" and ".join(study.proxies[k].name for k in pair)] = z, pvalue
    if (check := z_tests(tests, "No pair is correlated beyond chance.", "Errors stay correlated")[0]).status == "ok":
        return check
    check = replace(check, advice="Put such proxies in a block, or give the learner what makes a case hard.")
    return effect.sized(check, None)


def learned_law_checks(effect: ChangeInEffect[Any], law: Law, learned: LearnedLaws) -> dict[str, Check]:
    """Check what was learned. ``law`` is the parametric one from which the learners started."""
    held_out = "Whether the learned laws predict held-out rows better than the parametric ones."
    pairs = "Whether each pair of proxies is uncorrelated given the class, under the learned laws (Holm's adjustment)."
    diagnostics = [
        Diagnostic("learned", held_out, _held_out),
        Diagnostic("dependence", pairs, partial(_dependence, effect, law)),
    ]
    return run_checks(diagnostics, learned)
