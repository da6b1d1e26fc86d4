"""The checks of an estimate whose proxies' laws were learned."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.variance import centred_covariance, degrees_of_freedom
from proxyci.diagnostics.change_in_estimate import ChangeInEffect
from proxyci.diagnostics.check import LEVEL, Check, Diagnostic, finding, listed, run_checks
from proxyci.diagnostics.suite import CLASS_CHECKS, TREATMENT_CHECKS, class_analysis
from proxyci.laws.classes import LatentFit
from proxyci.laws.classes.learned.fit import LearnedLaws, fit_prior, pseudo_outcomes, with_tables

_OF_THE_START = ("validation", "strength", "starts")
"""The checks of the parametric law that still bear on the estimate. The others test what the learners are there for."""


@dataclass(frozen=True, eq=False)
class LearnedAnalysis:
    """An effect, the parametric fit behind it, and what was learned."""

    effect: ChangeInEffect[Any]
    fit: LatentFit
    learned: LearnedLaws


def _held_out(analysis: LearnedAnalysis) -> Check:
    learned = analysis.learned
    pvalue, table = learned.pvalue, pd.DataFrame({"z": [learned.statistic], "gain": learned.gain})
    if pvalue < LEVEL:
        found = (
            f"They do. The log-likelihood gains {learned.gain:.2g} a row, so errors vary in ways that no formula lists."
        )
        return finding("ok", found, "predict better than the parametric laws", pvalue, table)
    found = "They do not. The errors vary little, or these rows are too few for this learner to find how."
    return finding("ok", found, "no better than the parametric laws", pvalue, table)


def _dependence(analysis: LearnedAnalysis) -> Check:
    study, law = analysis.effect.study, analysis.fit.law
    if len(study.proxies) < 4:
        return finding("not testable", "Three proxies' learned laws leave nothing to test.", "needs four proxies")
    weights = study.survey.row_weights(study.n)
    likelihood, theta = with_tables(law.bind(study, weights), law.theta, analysis.learned.tables)
    working, pairs = (
        pseudo_outcomes(likelihood, fit_prior(likelihood, theta)),
        list(combinations(range(len(study.proxies)), 2)),
    )
    scores, z = [np.arange(coding.n_levels, dtype=float) for coding in law.codings], []
    for pair in pairs:
        values = working.covariance(pair, scores)
        z.append(np.average(values, weights=weights) / np.sqrt(centred_covariance(values[None], study.survey)[0, 0]))
    pvalues = wald.holm(wald.two_sided(np.array(z), degrees_of_freedom(study.survey)))
    table = pd.DataFrame(
        {"z": z, "pvalue": pvalues}, [" and ".join(study.proxies[k].name for k in pair) for pair in pairs]
    )
    if not (names := list(table.sort_values("pvalue").query(f"pvalue < {LEVEL}").index)):
        return finding("ok", "No pair is correlated beyond chance.", "none found", pvalues.min(), table)
    check = finding("problem", f"Errors stay correlated: {listed(names)}.", listed(names, 2), pvalues.min(), table)
    check = replace(check, advice="Put such proxies in a block, or give the learner what makes a case hard.")
    return analysis.effect.sized(check, None)


LEARNED_CHECKS: list[Diagnostic[LearnedAnalysis]] = [
    Diagnostic("learned", "Whether the learned laws predict held-out rows better than the parametric ones.", _held_out),
    Diagnostic(
        "dependence",
        "Whether each pair of proxies is uncorrelated given the class, under the learned laws (Holm's adjustment).",
        _dependence,
    ),
]


def learned_checks(effect: ChangeInEffect[Any], fit: LatentFit, learned: LearnedLaws) -> dict[str, Check]:
    """Run them, with those of the parametric start and of any treatment model."""
    effect, kept = replace(effect, fit=fit), [own for own in CLASS_CHECKS if own.name in _OF_THE_START]
    checks = run_checks(kept, class_analysis(effect, fit)) | run_checks(
        LEARNED_CHECKS, LearnedAnalysis(effect, fit, learned)
    )
    return checks | run_checks(TREATMENT_CHECKS if effect.study.treatment else [], effect)
