"""Whether a latent class law is well determined: by the variation in risk, the proxies' strength, and the search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from proxyci.core.variance import centred_covariance
from proxyci.diagnostics import respecify
from proxyci.diagnostics.change_in_estimate import Change
from proxyci.diagnostics.check import Check, finding, listed
from proxyci.diagnostics.stepwise import Candidate, rank_condition
from proxyci.exceptions import Note, WeakProxyWarning
from proxyci.laws.classes.strength import measure_strength
from proxyci.numerics.arrays import Array, inverse_on_range, midranks, one_hot
from proxyci.numerics.sites import gram, mean_squares, stack
from proxyci.study import ClassStudy, Proxy, Variable, project, whitened, whitener

_ENOUGH = 20.0
"""The least χ² for the variation in risk, beyond its degrees of freedom, at which intervals hold."""


def rank_scores(part: Variable, counts: Array | None) -> Array:
    """Return, as lines, a part's relative ranks or the indicators of levels that have no order. Gaps are zero."""
    if not part.directed:
        return one_hot(part.values, len(part.levels or ()))[1:]
    seen, ranks = part.observed, np.zeros((1, len(part.values)))
    own = None if counts is None else counts[seen]
    ranks[0, seen] = midranks(part.numbers()[seen], own) / max((seen if own is None else own).sum(), 1)
    return ranks


def rests_on_hui_walter(study: ClassStudy) -> bool:
    """Tell whether only the variation in risk identifies a study's two proxies (Hui and Walter, 1980)."""
    stated = {(accuracy.proxy, accuracy.of_class) for accuracy in study.accuracy}
    return len(study.proxies) == 2 and study.validation is None and len(stated) < 2


def _variation(study: ClassStudy, proxy: Proxy) -> tuple[float, int]:
    """Test that a proxy varies with the outcome model's columns, beyond those of its own measurement model."""
    x, weights = whitened(whitener(study.outcome), study.outcome), study.survey.row_weights(study.n)
    seen = np.logical_and.reduce([part.observed for part in proxy.parts])
    values = np.vstack([rank_scores(part, study.survey.counts) for part in proxy.parts]) * seen
    design, weights = proxy.measurement, seen * weights / weights.sum()
    controls = np.ones((1, study.n)) if design is None else project(whitener(design), design)
    dual = inverse_on_range((controls * weights) @ controls.T, 1e-8 / study.nobs)[0] @ (controls * weights)
    values = (values - values @ dual.T @ controls) * seen
    # The columns less their regression on the controls are ``axes @ both``, which is never written out.
    both, rest = stack([x, controls]), np.hstack([np.eye(len(x)), -(x @ dual.T)]) / np.sqrt(mean_squares(x))[:, None]
    sizes, axes = np.linalg.eigh(rest @ gram(both, weights) @ rest.T)
    if not len(axes := np.kron(np.eye(len(values)), axes[:, sizes > 1e-8].T @ rest)):
        return 0.0, 0
    terms = stack([both * (line / max(line.std(), 1e-9)) for line in values])
    mean = axes @ (terms @ weights)
    inverse, flat = inverse_on_range(axes @ centred_covariance(terms, study.survey) @ axes.T * study.nobs, 1e-8)
    return float(study.nobs * mean @ inverse @ mean), len(mean) - flat.shape[1]


def _hui_walter(study: ClassStudy) -> Check:
    found = np.array([_variation(study, proxy) for proxy in study.proxies])
    pvalues = np.where(found[:, 1] > 0, chdtrc(np.maximum(found[:, 1], 1), found[:, 0]), 1.0)
    names = pd.Index([proxy.name for proxy in study.proxies], name="proxy")
    table = pd.DataFrame({"chi2": found[:, 0], "df": found[:, 1].astype(int), "pvalue": pvalues}, names)
    # With many columns, as sites give, chance alone passes the usual margin.
    needed = found[:, 1] + np.maximum(_ENOUGH, 4 * np.sqrt(2 * found[:, 1]))
    k = int((found[:, 0] - needed).argmin())
    text = (
        f"The proxy that shows least variation in prevalence, {names[k]!r}, has chi-square {found[k, 0]:.1f} on "
        f"{found[k, 1]:.0f} df (p = {pvalues[k]:.2g}), where {needed[k]:.0f} is needed."
    )
    if found[k, 0] >= needed[k]:
        return finding("ok", text, "enough for two proxies", table=table)
    advice = "Add a covariate with which the risk varies, a third proxy, a checked subsample or a known accuracy."
    return finding("problem", text, "too little for two proxies", table=table, advice=advice)


def hui_walter_check(change: Change) -> Check:
    """Test whether each of two proxies varies clearly with the treatment and the covariates."""
    if (check := _hui_walter(change.study)).status == "ok":
        return check
    return change.needing_validation(change.sized(check, None), "Failing that, nothing here mends it.")


def hui_walter_notes(study: ClassStudy) -> list[Note]:
    """Warn if two proxies rest on a variation that the data do not show."""
    if not rests_on_hui_walter(study) or (check := _hui_walter(study)).status == "ok":
        return []
    text = (
        "Two proxies identify the classes only if their prevalence varies, and here there is too little variation, so "
        f"the estimate may be mere noise. {check.found} {check.advice}"
    )
    return [Note.warning(WeakProxyWarning, text)]


def strength_check(change: Change, model: Candidate) -> Check:
    """Report the proxies' strength, and try leaving out the weakest if it is too weak."""
    strength = measure_strength(model.tests.likelihood, model.alone.law.theta, model.tests.size)
    names = [proxy.name for proxy in model.study.proxies]
    table = pd.DataFrame({"correlation": strength.correlation, "pvalue": strength.pvalue}, index=names)
    if not strength.weak.any():
        weakest, least = table["correlation"].idxmin(), strength.correlation.min()
        found = f"All do. The weakest is {weakest}, with correlation {least:.2f}."
        return finding("ok", found, f"least correlation {least:.2f} ({weakest})", table=table)
    weak, rare = list(table.index[strength.weak]), list(table.index[strength.rare])
    found = f"Too weak to trust: {listed(weak)}." + f" Nearly all rows have one value of {listed(rare)}." * bool(rare)
    check, k = finding("problem", found, f"weak: {listed(weak, 2)}", table=table), int(strength.pvalue.argmax())
    rest = model.refit(respecify.without(model.study, k, model.fit.law)) if len(names) > 3 else None
    return change.allowing(check, rest, f"Leave {names[k]} out.", f"Leaving {names[k]} out")


def identification_check(change: Change, model: Candidate) -> Check:
    """Ask whether the data tell the classes from the random effect."""
    study, law = model.study, model.fit.law
    worth, notes = rank_condition(study, law.bind_all(study, study.survey.row_weights(study.n)), law.theta)
    if not notes:
        brief = f"worth {worth:,.0f} rows of known class" if np.isfinite(worth) else "of full rank"
        return finding("ok", f"They do: the equations are {brief}.", brief)
    found = f"They hardly do: they say no more of a class's share than {worth:.0f} rows of known class would."
    equal = None if study.equal_loadings else model.refit(replace(study, equal_loadings=True))
    advice, lead = "Hold the loadings equal, if that is credible.", "Holding the loadings equal"
    return change.allowing(finding("problem", found, "hardly identified"), equal, advice, lead)


def starts_check(change: Change, model: Candidate) -> Check:
    """Report how many starts led to the chosen maximum, and try a longer search if that may not be the highest."""
    fit = model.fit
    table = pd.DataFrame(fit.maxima, pd.RangeIndex(1, len(fit.maxima) + 1, name="maximum"), ["objective", "starts"])
    found = f"{fit.maxima[0][1]} of {fit.n_starts} starts led to the chosen maximum."
    check = finding("ok", found, f"{fit.maxima[0][1]} of {fit.n_starts} starts agree", table=table)
    if fit.converged and fit.n_starts == 1:
        return replace(check, status="not testable", found="There was one start.", brief="one start")
    if fit.converged and len(fit.maxima) > 1 and (gap := abs(fit.maxima[0][0] - fit.maxima[1][0])) < 2:
        found += f" Another is only {gap:.2g} away in log-likelihood, so the data hardly choose between them."
        return change.allowing(replace(check, status="problem", found=found, brief="two maxima tie"), None, "", "")
    if fit.converged and fit.maxima[0][1] > 1:
        return check
    check = replace(check, status="problem", found=f"{found} A higher one may exist.")
    if not fit.converged:
        check = replace(check, found="The fit did not converge.", brief="no convergence")
    # The longer search must give no warning at all, not even the one that this fit gave.
    longer = replace(model, fit=replace(fit, notes=())).refit(
        model.study, n_starts=4 * max(fit.n_starts, 8), max_iter=4 * max(model.settings.max_iter, 500)
    )
    return change.allowing(check, longer, "Search for longer.", "A longer search")
