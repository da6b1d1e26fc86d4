"""Whether other methods, other sets of proxies and other starts give the same answer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from proxyci.design.identify import check_enough
from proxyci.diagnostics.check import LEVEL, Check, listed
from proxyci.exceptions import ProxyCIError
from proxyci.inference import wald
from proxyci.inference.estimator import Estimate
from proxyci.inference.variance import covariance
from proxyci.latent import LatentFit
from proxyci.latent.chances import fit_chances
from proxyci.latent.search import climb
from proxyci.methods import EFFICIENT, POOLED, Method, Plan, estimate
from proxyci.numerics.types import Array
from proxyci.study import Anchor, HiddenStudy

_NEGLIGIBLE = 0.25
"""A difference's standard error is taken to be at least this share of the estimate's own.

Where two estimators nearly coincide, their difference is ruled by terms that no sandwich has.
"""


def _plain(plan: Plan[HiddenStudy], method: Method[HiddenStudy]) -> Plan[HiddenStudy]:
    """Plan a side fit: parametric nuisances, no folds, and the full sandwich if there is one."""
    cov_type = "stacked" if plan.settings.procedure == "joint" else "influence"
    return replace(plan.under(method).parametric(), cov_type=cov_type)


def _difference(study: HiddenStudy, contrast: Array, base: Estimate, other: Estimate) -> tuple[float, float, float]:
    """Return the other estimate of the first effect, its standard error, and the p-value that all effects agree."""
    gap = contrast @ (other.beta - base.beta).ravel()
    spread = covariance(contrast @ (other.influence - base.influence), study.survey)
    floor = _NEGLIGIBLE**2 * contrast @ base.covariance @ contrast.T
    statistic, rank = min(wald.quadratic_form(gap, spread), wald.quadratic_form(gap, floor))
    se = wald.standard_errors(contrast[:1], other.covariance)[0]
    return contrast[0] @ other.beta.ravel(), se, wald.joint_pvalue(statistic, rank, base.df)


def pooled_check(study: HiddenStudy, plan: Plan[HiddenStudy], fit: LatentFit, contrast: Array) -> Check:
    """Test the efficient against the pooled estimate, as Hausman would."""
    checked = "Whether the efficient estimate agrees with the pooled one, which needs every proxy's model to be right."
    if fit.procedure != "joint":
        return Check("not testable", checked, "This needs the joint fit.", "Refit with nuisance='joint'.")
    try:
        base, other = (estimate(study, _plain(plan, method), fit) for method in (EFFICIENT, POOLED))
    except ProxyCIError as error:
        return Check("not testable", checked, str(error))
    own, theirs = _difference(study, contrast, base, base), _difference(study, contrast, base, other)
    table = pd.DataFrame([own[:2], theirs[:2]], ["efficient", "pooled"], ["estimate", "se"])
    found = f"Efficient {own[0]:.4g}, pooled {theirs[0]:.4g}."
    if theirs[2] < LEVEL:
        advice = (
            "Some proxy's model is wrong, so do not report pooled or likelihood. Let error rates differ by arm, with "
            f"measurement='~ {study.treatment.name}', or by covariates too, or join dependent proxies in a block."
        )
        return Check("problem", checked, f"{found} They differ.", advice, theirs[2], table)
    return Check("ok", checked, f"{found} They agree within sampling error.", pvalue=theirs[2], table=table)


def _without(study: HiddenStudy, fit: LatentFit, k: int) -> tuple[HiddenStudy, LatentFit]:
    """Refit the law without proxy k. The classes keep their labels, since that may be the ``order_by`` proxy."""
    law = fit.law
    block = law.bind(study.take(slice(0, 1))).blocks[k]
    study = replace(study, proxies=study.proxies[:k] + study.proxies[k + 1 :], anchor=Anchor())
    check_enough(study)
    law = replace(law, codings=law.codings[:k] + law.codings[k + 1 :], theta=np.delete(law.theta, block, axis=1))
    cells = law.bind(study, study.survey.weights).merged()[0]
    theta = climb(cells, cells.off_boundary(law.theta), tol=1e-7).theta
    return study, replace(fit, law=replace(law, theta=theta), procedure="joint")


def leave_one_out_check(study: HiddenStudy, plan: Plan[HiddenStudy], fit: LatentFit, contrast: Array) -> Check:
    """Estimate again without each proxy in turn."""
    checked = "Whether the estimate stays the same when each proxy in turn is left out (Holm's adjustment)."
    names = [proxy.name for proxy in study.proxies]
    if len(names) < 4:
        return Check(
            "not testable",
            checked,
            "All three proxies are needed, so none can be left out.",
            "Add a fourth, if there is one.",
        )
    plain = _plain(plan, plan.method if plan.omega is None and fit.procedure == "joint" else EFFICIENT)
    base, rows, strained = estimate(study, plain, fit), [], []
    likelihood = fit.law.bind(study, study.survey.weights)
    chances, seen = fit_chances(study, likelihood), np.array([family.seen for family in likelihood.families])
    owner = np.repeat(np.arange(len(names)), [len(proxy.parts) for proxy in study.proxies])
    # Without a proxy that decided who had another, the gaps would no longer be at random.
    screens = sorted({owner[part] for part in (chances.deciding if chances else ())})
    for k in range(len(names)):
        if k in screens:
            rows.append((np.nan,) * 4)
            continue
        try:
            rest, refit = _without(study, fit, k)
            other = estimate(rest, replace(plain, bases=plain.bases[:k] + plain.bases[k + 1 :]), refit)
            few = np.count_nonzero(seen.sum(axis=0) - seen[k] < 3)
            rows.append((float(few), *_difference(study, contrast, base, other)))
            if any(note.category and note not in base.notes for note in other.notes):
                strained.append(names[k])
        except ProxyCIError:
            rows.append((np.nan,) * 4)
    table = pd.DataFrame(rows, pd.Index(names, name="without"), ["too few proxies", "estimate", "se", "pvalue"])
    table["adjusted"] = wald.holm(table["pvalue"].to_numpy())
    if table["pvalue"].isna().all():
        return Check(
            "not testable",
            checked,
            "The other proxies do not identify the classes without any one.",
            table=table,
        )
    least = float(table["adjusted"].min())
    found = f"The estimates run from {table['estimate'].min():.4g} to {table['estimate'].max():.4g}."
    if strained:
        found += f" The refit gives a warning of its own without: {listed(strained)}. Distrust those refits."
    if screens:
        found += f" Kept, since they decide who has other proxies: {listed([names[k] for k in screens])}."
    if least >= LEVEL:
        return Check("ok", checked, f"{found} They agree within sampling error.", pvalue=least, table=table)
    found += f" The estimate moves without: {listed(list(table.index[table['adjusted'] < LEVEL]))}."
    advice = "Look for dependence or differing error rates in those proxies, and report the range."
    return Check("problem", checked, found, advice, least, table)


def starts_check(fit: LatentFit) -> Check:
    """Report how many starts led to the chosen maximum."""
    checked = "Whether the fit converged, and several starts led to its maximum."
    table = pd.DataFrame(fit.maxima, pd.RangeIndex(1, len(fit.maxima) + 1, name="maximum"), ["objective", "starts"])
    found = f"{fit.maxima[0][1]} of {fit.n_starts} starts led to the chosen maximum."
    if not fit.converged:
        return Check(
            "problem",
            checked,
            "The fit did not converge.",
            "Raise max_iter, or simplify the model.",
            table=table,
        )
    if fit.n_starts == 1:
        return Check(
            "not testable",
            checked,
            "There was one start.",
            "Use nuisance='joint' with several starts.",
            table=table,
        )
    if len(fit.maxima) > 1 and abs(gap := fit.maxima[0][0] - fit.maxima[1][0]) < 2:
        found += f" Another is only {abs(gap):.2g} away in log-likelihood."
        return Check("problem", checked, found, "The data hardly choose between them. Try fewer classes.", table=table)
    if fit.maxima[0][1] < 2:
        return Check("problem", checked, found, "A higher one may exist. Raise n_starts.", table=table)
    return Check("ok", checked, found, table=table)
