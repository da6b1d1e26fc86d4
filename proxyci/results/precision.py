"""The warning that the efficient method pays too much for its robustness, and that the adaptive one would not."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from proxyci.core.adaptive import best_weight
from proxyci.core.estimand import Estimate
from proxyci.core.law import HiddenLaw
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.exceptions import Note, ProxyCIError, WeakProxyWarning
from proxyci.laws.classes.adaptive import AdaptiveClassLaw, differential_contrasts, shift_slopes
from proxyci.laws.classes.bridges.pooled import pooled_from_rows
from proxyci.laws.classes.hidden import ClassLaw
from proxyci.laws.classes.strength import measure_strength
from proxyci.methods import ADAPTIVE, EFFICIENT, Plan, estimate_means
from proxyci.numerics.arrays import TYPICAL_ROWS, Array, first_rows, subsample
from proxyci.results.estimands import linear_table, outside, parameters
from proxyci.study import ClassStudy, Sample

WIDER = 1.5
"""The ratio of the efficient interval's width to the adaptive one's, from which a fit warns."""
_DIFFERENT = 0.9
"""The weight under which the adaptive estimate is worth offering in place of an impossible risk."""
_SCREEN, _DESIGN_EFFECT = 1.4, 4.0
"""The rough ratio from which the true one is computed, and the design effect that it generously assumes."""


def _could_matter(law: ClassLaw, place: Array | slice, omega: Array, *, impossible: bool) -> bool:
    """Foresee the ratio of widths and the weight, from a plain contrast of ω in a subsample, with the law as known."""
    sample, theta = law.sample, law.law.theta
    rows, weights = subsample(sample.weights, TYPICAL_ROWS)
    if not isinstance(place, slice):  # equal rows have equal ω, so any one stands for the rest
        omega = omega[:, first_rows(place, sample.study.n)]
    likelihood, group = law.likelihood.bare.take(rows, weights), sample.study.grouping.index[rows]
    prior, shares = likelihood.prior(theta), weights / weights.sum()
    efficient, oracle = (np.nan_to_num(omega[:, rows] - prior) ** 2).sum(axis=0), 1 - (prior**2).sum(axis=0)
    # A few wild rows can hold most of the variance, and a subsample may miss them.
    squares = np.fmax(np.einsum("jn,jn->n", omega, omega), 0.0)
    efficient += max(squares @ sample.weights / sample.weights.sum() - squares[rows] @ shares, 0.0)
    # No bridge varies less than the classes themselves, which settles most studies.
    if not impossible and (np.bincount(group, shares * (efficient - _SCREEN**2 * oracle)) <= 0).all():
        return False
    some = sample.take(rows, weights)
    contrasts = differential_contrasts(some)
    contrasts -= (contrasts @ shares)[:, None]
    pooled = pooled_from_rows(prior, likelihood.posterior(theta)[0], weights, group) - prior
    lines = (contrasts[:, None] * pooled).reshape(-1, len(shares))
    bias = ((law.plan.prior_sd * shift_slopes(some.study.proxies, likelihood, theta, lines, contrasts)) ** 2).sum()
    spread = shares * (contrasts**2).sum(axis=0) * _DESIGN_EFFECT / sample.size
    least, most = (pooled**2).sum(axis=0) @ spread, efficient @ spread
    weight = best_weight(bias, gap := max(most - least, 0.0))
    return bool(most > _SCREEN**2 * (least + weight * gap)) or (impossible and weight < _DIFFERENT)


def _excess(study: ClassStudy, found: Estimate) -> float:
    """Return how far outside [0, 1] an arm's probability of a class lies, at most."""
    if not isinstance(found, ArmEstimate) or study.modifiers is not None:
        return 0.0
    return float(np.max(np.abs(found.beta - 0.5) - 0.5, where=outside(found.beta), initial=0.0))


def _weakest(law: ClassLaw) -> str:
    strength = measure_strength(law.likelihood.bare, law.law.theta, law.sample.size, quick=True)
    k = int(strength.correlation.argmin())
    return (
        f"It is only as precise as the weakest proxy allows, here {law.sample.study.proxies[k].name!r} "
        f"(correlation {strength.correlation[k]:.2f} with what the rest of its row says of the class)."
    )


def _advice(
    sample: Sample[ClassStudy], place: Array | slice, plan: Plan[Any], law: HiddenLaw[Any], found: Estimate
) -> str:
    """Say if an efficient estimate's interval is much wider than the adaptive one, or if that would mend a risk."""
    if plan.method is not EFFICIENT or not isinstance(law, ClassLaw) or not law.stackable or found.omega is None:
        return ""
    study, excess = sample.study, _excess(sample.study, found)
    if not _could_matter(law, place, found.omega, impossible=excess > 0):
        return ""
    # The two are set side by side without learners, folds or draws, which could cost far more than the fit.
    plain, rows = plan.parametric(), replace(sample, given={k: v for k, v in sample.given.items() if k != "folds"})
    law, plan_of_other = replace(law, sample=rows), plain.under(ADAPTIVE)
    try:
        other = estimate_means(rows, place, plan_of_other, AdaptiveClassLaw.of(law, plan_of_other))
        if plan.folds is not None or plan.has_learner or plan.cov_type == "bootstrap":
            found = estimate_means(rows, place, plain.under(EFFICIENT), law)
    except ProxyCIError:
        return ""
    names, lines, n = parameters(study, plan.population, plan.equation)
    wide, narrow = (
        np.diff(linear_table(own, lines[:n], names[:n], 0.05)[["lower", "upper"]]) for own in (found, other)
    )
    ratio = np.median(np.divide(wide, narrow, out=np.ones_like(wide), where=narrow > 0))
    faults = ["gives a risk outside [0, 1]"] * (_excess(study, other) < excess and other.weight < _DIFFERENT)
    faults += [f"has intervals {ratio:.1f} times as wide as the adaptive method's"] * bool(ratio >= WIDER)
    if not faults:
        return ""
    return (
        f'The efficient method {", and ".join(faults)}. {_weakest(law)} Call fit("adaptive") on the same model, '
        "which leans on the better proxies, and allows for error rates that differ by the usual amounts."
    )


def advised(
    sample: Sample[ClassStudy], place: Array | slice, plan: Plan[Any], law: HiddenLaw[Any], found: Estimate
) -> Estimate:
    """Add any such warning to an estimate: to the end of one that it has of a weak proxy, or else by itself."""
    if not (text := _advice(sample, place, plan, law, found)):
        return found
    notes = list(found.notes)
    if weak := [i for i, note in enumerate(notes) if note.category == WeakProxyWarning.__name__]:
        notes[weak[-1]] = Note.warning(WeakProxyWarning, f"{notes[weak[-1]].text} {text}")
    return replace(found, notes=tuple(notes) if weak else (*notes, Note.warning(WeakProxyWarning, text)))
