"""The checks of a continuous outcome's law: the proxies' strength, their independence, and the shapes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.diagnostics import respecify
from proxyci.diagnostics.call import Call
from proxyci.diagnostics.change_in_estimate import ChangeInEstimate
from proxyci.diagnostics.check import LEVEL, Check, finding, listed
from proxyci.diagnostics.respecify import Respecification
from proxyci.laws.classes import Settings
from proxyci.laws.trait import Specification, TraitFit, TraitLaw, fit_linear, fit_quadrature, fit_trait
from proxyci.laws.trait.law import Describer
from proxyci.laws.trait.misfit import ADDS_NOTHING
from proxyci.laws.trait.score_tests import error_tests, normality_test, score_tests, thinned_study
from proxyci.numerics.arrays import PILOT_ROWS, TYPICAL_ROWS
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Sample

_ROWS, _CELLS = 30_000, 6_000_000
"""The most rows in which pairs are tested, and the most rows times pairs."""
_LOW_POWER = 0.15
"""A residual correlation that the check should be able to tell from none."""
_SLIGHT = 0.05
"""A misfit, in standard deviations of one row's score, that the spline's own approximation can leave."""


@dataclass(frozen=True, eq=False)
class TraitModel:
    """A study, the law that is fitted to it, and the settings of that fit."""

    study: ClassStudy
    fit: TraitFit
    settings: Settings

    def specification(self, most: float = np.inf) -> Specification:
        """Set the same fit again, in about ``most`` rows."""
        noninvariant, bridged = (
            np.flatnonzero(self.fit.law.standardiser.noninvariant).tolist(),
            self.study.treatment is not None,
        )
        sample = Sample.of(thinned_study(self.study, most))
        spec = Specification(sample, settings=self.settings, noninvariant=noninvariant, refuse_misfit=False)
        return replace(spec, interactions=bridged, basis_expansion=bridged)


def _reliability(study: ClassStudy, law: TraitLaw) -> Array:
    likelihood = law.bind(study, study.survey.row_weights(study.n))
    unknown = np.average(likelihood.posterior(law.theta, 0.5)[1] ** 2, weights=likelihood.weights)
    return np.array([1 - unknown / Describer(law, likelihood).population(law.theta).variance])


@dataclass(frozen=True, eq=False, kw_only=True)
class ChangeInReliability(ChangeInEstimate[ClassStudy]):
    """The share of a trait's variance that its scores account for."""

    model: TraitModel

    @staticmethod
    def of(model: TraitModel, call: Call) -> ChangeInReliability:
        """Compute it, and the standard error (1 − ρ) √(2K / ((K − 1) n)) of van Zyl and others (2000)."""
        study, names = model.study, ["the scores' reliability"]
        values, count = _reliability(study, model.fit.law), max(len(study.measures), 2)
        errors = np.maximum(1 - values, 0.01) * np.sqrt(2 * count / (count - 1) / study.nobs)
        return ChangeInReliability(study=study, call=call, names=names, values=values, errors=errors, model=model)

    def _refitted(self, respecified: Respecification[ClassStudy]) -> Array:
        study = respecified.study
        spec = replace(replace(self.model, study=study).specification(), noninvariant=())
        return _reliability(study, fit_trait(spec, flexible=study.flexible)[0].law)


def strength_check(model: TraitModel) -> Check:
    """Report the proxies that the fit found to be unrelated to the rest."""
    if not (names := [model.study.proxies[k].name for k in model.fit.uncorrelated]):
        return finding("ok", "All are.", "all are related to the rest")
    said = [note.text.split(f"{ADDS_NOTHING}. ") for note in model.fit.notes if f"{ADDS_NOTHING}. " in note.text]
    found, advice = " ".join(f"{cause}{ADDS_NOTHING}." for cause, _ in said), " ".join(remedy for _, remedy in said)
    return replace(finding("problem", found, f"{listed(names, 2)} {ADDS_NOTHING}"), advice=advice)


def _blocked(study: ClassStudy, first: int, second: int) -> Respecification[ClassStudy] | None:
    changed = respecify.joined(study, first, second)
    if changed is None or (len(changed.proxies) < 3 and changed.validation is None):
        return None
    return Respecification(study=changed)


def dependence_check(change: ChangeInEstimate[ClassStudy], model: TraitModel, *, bears: bool) -> Check:
    """Test each pair of columns in different blocks. If that ``bears`` on the estimate, try the clearest as one."""
    study, law = model.study, model.fit.law
    block = np.repeat(np.arange(len(study.proxies)), [len(proxy.parts) for proxy in study.proxies])
    pairs, names = np.argwhere(block[:, None] < block), [part.name for part in study.measures]
    nothing = finding("not testable", "The model leaves no freedom to test this.", "it needs more proxies")
    if not len(pairs):
        return nothing
    some = thinned_study(study, max(min(_ROWS, _CELLS // len(pairs)), TYPICAL_ROWS))
    likelihood = law.bind(some, some.survey.row_weights(some.n))
    tests = score_tests(likelihood, law.theta, likelihood.products(law.theta, pairs))
    if not (made := [test for test in tests if test.df]):
        return nothing
    correlation, z, pvalues = np.array([(test.estimate, test.z, test.pvalue) for test in tests]).T
    pvalues, index = wald.holm(pvalues), [(names[i], names[j]) for i, j in pairs]
    columns = {"correlation": correlation, "z": z, "pvalue": pvalues}
    table = pd.DataFrame(columns, pd.MultiIndex.from_tuples(index, names=["first", "second"]))
    if (pvalue := float(np.nanmin(pvalues))) >= LEVEL:
        bound = min(max(test.bound for test in made), 1.0)
        found = f"None was found. The data leave open a residual correlation of up to {bound:.2f}."
        status = "inconclusive" if any(test.margin[0] > _LOW_POWER for test in made) else "ok"
        return finding(status, found, f"leaves open a correlation of {bound:.2f}", pvalue, table)
    # Shared errors are most often positive, and one such pair makes the rest look negative.
    aligned = np.nan_to_num(z * np.prod(np.sign(likelihood.loadings(law.theta))[pairs], axis=1))
    worst = int(aligned.argmax() if (pvalues[aligned > 0] < LEVEL).any() else np.abs(aligned).argmax())
    words = [" and ".join(pair) for pair in index]
    rivals = [words[i] for i in np.flatnonzero(np.abs(aligned / aligned[worst] - 1) < 0.03) if i != worst]
    found = (
        f"{(pvalues < LEVEL).sum()} of {len(made)} pairs fail the test, most clearly {words[worst]} (a "
        f"residual correlation of {correlation[worst]:.2f})."
    ) + f" The data cannot tell that from errors shared by {listed(rivals)}." * bool(rivals)
    check = finding("problem", found, ", or ".join([words[worst], *rivals[:1]]), pvalue, table)
    if not bears:
        found = f"{found} The mean is the anchor's own and does not rest on this, but tails and quantiles do."
        advice = "Before you report a tail, join the pair in a block, and check again."
        return replace(check, found=found, advice=advice, brief=f"{check.brief}; bears on tails")
    blocked = _blocked(study, *block[pairs[worst]])
    return change.allowing(check, blocked, "Join the pair in a block, and check again.", "A block")


def shape_check(change: ChangeInEstimate[ClassStudy], model: TraitModel, *, bears: bool) -> Check:
    """Test the shapes in some thousands of rows, which show any misfit that matters. ``bears`` is said of the law."""
    study = model.study
    measured = any(proxy.family.continuous and len(proxy.parts) == 1 for proxy in study.proxies)
    if study.flexible and not measured:
        return finding("not testable", "The shape is estimated, not assumed.", "not assumed")
    spec = model.specification(PILOT_ROWS)
    first, pvalues, slight = fit_linear(spec), {}, []
    if not study.flexible:
        fit, likelihood = fit_quadrature(spec, *first, flexible=False)
        pvalues["an outcome that is not normal"] = normality_test(likelihood, fit.law.theta).pvalue
    if measured:
        fit, likelihood = fit_quadrature(spec, *first, flexible=True)
        tests = error_tests(likelihood, fit.law.theta)
        pvalues |= {name: test.pvalue for name, test in tests.items()}
        slight = [name for name, test in tests.items() if abs(test.estimate) <= _SLIGHT]
    table = pd.DataFrame({"pvalue": wald.holm(np.array(list(pvalues.values())))}, list(pvalues))
    if not (failed := [name for name in table.index[table["pvalue"] < LEVEL] if name not in slight]):
        return finding("ok", "No misfit was found.", "no misfit found", table["pvalue"].min(), table)
    wrong_law = not study.flexible and failed[0] == table.index[0]
    advice, material = ["Let the shape be flexible."] * wrong_law, bears and study.censored
    if len(failed) > wrong_law:
        when = "Transform" if material else "Before you report a tail, transform"
        advice.append(f"{when} such a proxy (a log often serves), or bin it with families=.")
    rests = "A mean hardly rests on this, but tails, quantiles and scores do."
    if material:
        rests = "The values beyond a limit of detection are inferred from these shapes, so even a mean rests on them."
    brief = f"{listed(failed, 1)}; bears on {'censored values' if material else 'tails'}"
    check = finding("problem", f"The data show {listed(failed)}. {rests}", brief, table["pvalue"].min(), table)
    calls = (str(change.call.building(shape=None)),) * wrong_law
    return replace(check, advice=" ".join(advice), grave=material, calls=calls)
