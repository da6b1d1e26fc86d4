"""Whether one continuous trait describes the proxies better than the classes do."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.variance import covariance, degrees_of_freedom
from proxyci.design.support import CONTINUUM
from proxyci.diagnostics.call import Call
from proxyci.diagnostics.change_in_estimate import Change
from proxyci.diagnostics.check import FAILURES, LEVEL, Check, finding
from proxyci.diagnostics.stepwise import Candidate
from proxyci.laws.classes import Law
from proxyci.laws.trait.fit import Specification, fit_quadrature
from proxyci.laws.trait.score_tests import thinned_study
from proxyci.numerics.arrays import PRECISE_ROWS
from proxyci.study import ClassStudy, Design, EquationStudy, HiddenStudy, Sample, Trait

_ROWS, _FIRST_ROWS = 4000, 1000
_DECISIVE = 5.0
"""The standard errors by which the classes must lead in the first rows for the rest to be spared."""
_FARTHEST = 4.0
"""The most that a site's effect may lie from the median one, in logits."""
_FOR_CLASSES = ("n_classes", "support", "functional", "labelling", "equal_loadings")


def may_be_continuous(study: ClassStudy) -> bool:
    """Tell whether the proxies are markers or graded items, from which classes and a trait can be told apart."""
    alone = len(study.proxies) > 2 and not (study.has_truth or study.dependent or study.support.by)
    graded = any(part.directed and len(part.levels or "...") > 2 for part in study.measures)
    return alone and graded and study.support.values is not None and len(study.support.labels) > 1


def _without_sites(design: Design, law: Law) -> Design:
    """Put the sites' fitted effects, as one column, in place of their indicators: these rows have too few of each."""
    if (sites := design.sites) is None:
        return design
    logits = (law.theta[-1] - law.theta[0])[len(sites.plain) - 1 : len(sites)]
    effect = logits.clip(np.median(logits) - _FARTHEST, np.median(logits) + _FARTHEST)[sites.site]
    _, *rest = design.plain
    names = "Intercept", *(design.names[i] for i in rest), sites.name
    by_arm = {j: design.by_arm[i] for j, i in enumerate(rest, 1) if i in design.by_arm}
    return Design(design.formula, names, (np.ones(len(effect)), *sites.plain[1:], effect), by_arm)


def _vuong(model: Candidate, most: int) -> tuple[float, float, pd.DataFrame]:
    """Compare the two laws in about ``most`` rows. Returns z, the trait's mean gain in log-likelihood, and a table."""
    study, law = thinned_study(model.study, most), replace(model.fit.law, penalty=0.0)
    plain = replace(study, outcome=_without_sites(study.outcome, law), support=CONTINUUM, trait=Trait(flexible=False))
    sample = Sample.of(plain)
    spec, rows = Specification(sample, refuse_misfit=False), sample.count(np.ones(study.n, dtype=bool))
    codings = tuple(None if p.family.continuous else c for p, c in zip(study.proxies, law.codings, strict=True))
    fit, likelihood = fit_quadrature(spec, flexible=False, codings=codings)
    trait, classes = likelihood.by_row(fit.law.theta), law.bind(study).by_row(law.theta)
    gain = float(np.average(trait - classes, weights=sample.weights))
    error = np.sqrt(covariance((trait - classes - gain)[None], study.survey)[0, 0])
    # In some of the rows the classes keep their fit to all, and so only that share of their own overfitting.
    # Both have the benefit of the sites' effects.
    size = int(likelihood.free.sum())
    own = model.fit.n_parameters - (len(study.outcome.names) - len(plain.outcome.names))
    z = (gain - max(size - own * rows / model.study.nobs, 0.0) / sample.size) / max(error, 1e-300)
    heights = [classes @ sample.weights, trait @ sample.weights]
    columns = {"llf": heights, "n_parameters": [model.fit.n_parameters, size], "rows": rows}
    return z, gain, pd.DataFrame(columns, ["classes", "trait"])


def _first_look(model: Candidate) -> tuple[float, float, pd.DataFrame] | None:
    """Compare them in a few of many rows, if that shows clearly that the classes fit better."""
    with suppress(*FAILURES):
        if model.study.n > PRECISE_ROWS and (found := _vuong(model, _FIRST_ROWS))[0] < -_DECISIVE:
            return found
    return None


def continuum_check(change: Change, model: Candidate) -> Check:
    """Compare the two laws row by row, in some thousands of rows (Vuong's test)."""
    try:
        z, gain, table = _first_look(model) or _vuong(model, _ROWS)
    except FAILURES:
        return finding("not testable", "No trait could be fitted to these proxies.", "no trait fits")
    tail, rows = float(wald.two_sided(np.array(z), degrees_of_freedom(model.study.survey))) / 2, table["rows"].iloc[0]
    if (pvalue := tail if z > 0 else 1 - tail) >= LEVEL:
        found = "The classes describe the proxies at least as well."
        return finding("ok", found, "classes fit as well or better", pvalue, table)
    found = (
        f"A continuous trait describes the proxies better than the classes do, by {gain * rows:,.0f} in the "
        f"log-likelihood of {rows:,} rows. The classes then only cut a continuum, at a place that the fit chose."
    )
    advice = "Estimate on a continuous outcome. If the outcome truly is a class, its proxies share errors."
    check = finding("problem", found, "a continuous trait fits better", pvalue, table)
    call = _as_trait(change)
    if isinstance(study := change.study, EquationStudy):
        if any(len(own) > 1 for own in study.models.values()):
            return change.needing_validation(check, f"No model here serves a continuous {study.hidden}.")
        measured = [p for p in study.proxies if p.family.numeric and len(p.parts) == 1 and p.measurement is None]
        if not measured:
            return change.needing_validation(check, f"No proxy can give a continuous {study.hidden} its units.")
        call = call.building(anchor=measured[0].name, order_by=None, families=None, family=None)
    return replace(check, advice=advice, calls=(str(call),), grave=True)


def _as_trait(change: Change) -> Call:
    """Write the user's call for a continuous outcome."""
    call = change.call.building(**dict.fromkeys(_FOR_CLASSES))
    call = replace(call, fitted={key: text for key, text in call.fitted.items() if key in ("seed", "bins")})
    if isinstance(change.study, HiddenStudy | EquationStudy):
        return call.building(support="continuous")
    return replace(call, model="LatentTraitModel")
