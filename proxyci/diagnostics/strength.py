"""Whether the law is well found: the proxies' strength, its identification, and the search for its maximum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from proxyci.diagnostics import respecify as amend
from proxyci.diagnostics.change_in_estimate import ChangeInEstimate
from proxyci.diagnostics.check import Check, listed
from proxyci.diagnostics.findings import allowing
from proxyci.diagnostics.stepwise import State
from proxyci.laws.classes.orthogonal.rank import check_rank
from proxyci.laws.classes.strength import LEVEL, measure_strength
from proxyci.nuisance.missingness import fit_patterns
from proxyci.numerics.arrays import effective_size
from proxyci.study import ClassStudy


def strength_check(change: ChangeInEstimate[ClassStudy], state: State) -> Check:
    """Report the proxies' strength."""
    likelihood, study = state.tests.likelihood, state.study
    strength = measure_strength(likelihood, state.alone.law.theta, effective_size(likelihood.weights))
    names = [proxy.name for proxy in study.proxies]
    table = pd.DataFrame({"correlation": strength.correlation, "pvalue": strength.pvalue}, index=names)
    checked = f"Whether each proxy separates the classes beyond sampling error (p below {LEVEL})."
    if not strength.weak.any():
        weakest, least = table["correlation"].idxmin(), strength.correlation.min()
        found = f"All do. The weakest is {weakest}, with correlation {least:.2f}."
        return Check("ok", checked, found, table=table, brief=f"least correlation {least:.2f} ({weakest})")
    weak = list(table.index[strength.weak])
    found = f"Too weak to trust: {listed(weak)}."
    found += f" Nearly all rows have one value of {listed(list(table.index[strength.rare]))}." * bool(
        strength.rare.any()
    )
    check = Check("problem", checked, found, table=table, brief=f"weak: {listed(weak, 2)}")
    k = int(strength.pvalue.argmax())
    rest = state.refit(amend.without(study, k, state.fit.law)) if len(names) > 3 else None
    return allowing(change, check, rest, f"Leave {names[k]} out.", f"Leaving {names[k]} out")


def identification_check(change: ChangeInEstimate[ClassStudy], state: State) -> Check:
    """Ask whether the data tell the classes from the random effect."""
    study, law = state.study, state.fit.law
    likelihood = law.bind_all(study, study.survey.weights)
    arm = np.zeros(study.n, dtype=int) if study.treatment is None else study.treatment.arm
    given = likelihood, law.theta, arm, fit_patterns(study, likelihood), effective_size(likelihood.weights)
    worth, notes = check_rank(*given, projected=study.treatment is not None)
    checked = "Whether the data tell the classes from the random effect, by the rank of the equations."
    if not notes:
        brief = f"worth {worth:,.0f} rows of known class" if np.isfinite(worth) else "of full rank"
        return Check("ok", checked, f"They do: the equations are {brief}.", brief=brief)
    found = f"They hardly do: they say no more of a class's share than {worth:.0f} rows of known class would."
    check = Check("problem", checked, found, brief="hardly identified")
    equal = None if study.equal_loadings else state.refit(replace(study, equal_loadings=True))
    return allowing(change, check, equal, "Hold the loadings equal, if that is credible.", "Holding the loadings equal")


def starts_check(change: ChangeInEstimate[ClassStudy], state: State) -> Check:
    """Report how many starts led to the chosen maximum."""
    fit, checked = state.fit, "Whether the fit converged, and several starts led to its maximum."
    table = pd.DataFrame(fit.maxima, pd.RangeIndex(1, len(fit.maxima) + 1, name="maximum"), ["objective", "starts"])
    found = f"{fit.maxima[0][1]} of {fit.n_starts} starts led to the chosen maximum."
    check = Check("ok", checked, found, table=table, brief=f"{fit.maxima[0][1]} of {fit.n_starts} starts agree")
    if fit.converged and fit.n_starts == 1:
        return replace(check, status="not testable", found="There was one start.", brief="one start")
    if fit.converged and len(fit.maxima) > 1 and abs(gap := fit.maxima[0][0] - fit.maxima[1][0]) < 2:
        found += f" Another is only {abs(gap):.2g} away in log-likelihood, so the data hardly choose between them."
        return allowing(change, replace(check, status="problem", found=found, brief="two maxima tie"), None, "", "")
    if fit.converged and fit.maxima[0][1] > 1:
        return check
    check = replace(check, status="problem", found=f"{found} A higher one may exist.")
    if not fit.converged:
        check = replace(check, found="The fit did not converge.", brief="no convergence")
    longer = {"n_starts": 4 * max(fit.n_starts, 8), "max_iter": 4 * max(state.settings.max_iter, 500)}
    again = replace(state, settings=replace(state.settings, max_iter=longer["max_iter"]), fit=replace(fit, notes=()))
    change = replace(change, call=change.call.fitting(**longer))
    return allowing(
        change, check, again.refit(state.study, longer["n_starts"]), "Search for longer.", "A longer search"
    )
