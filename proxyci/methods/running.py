"""From a study and a plan to an estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast, overload

import numpy as np

from proxyci.core.estimand import Estimate
from proxyci.core.estimator import estimate_on
from proxyci.core.law import ContinuousLaw, HiddenLaw
from proxyci.core.options import collapse
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.estimands.tails import Curve, Tails, fit_curve
from proxyci.exceptions import Note, ProxyCIError, SmallSampleWarning
from proxyci.laws.classes import LatentFit
from proxyci.laws.classes.hidden import ClassLaw
from proxyci.laws.classes.learned.fit import LearnedLaws
from proxyci.laws.classes.learned.hidden import LearnedLaw
from proxyci.laws.classes.supervised import NO_CHANCE
from proxyci.laws.trait import TraitFit
from proxyci.laws.trait.hidden import TraitOutcome
from proxyci.methods.classes import POOLED
from proxyci.methods.method import Plan
from proxyci.numerics.arrays import Array
from proxyci.study import E, HiddenStudy, Sample, Study, project
from proxyci.study.studies import S


def prepare(study: S, plan: Plan[S], fit: LatentFit | None = None) -> tuple[Sample[S], Array | slice, HiddenLaw[Any]]:
    """Return the collapsed rows, each row's place among them, and the method's law."""
    if why := plan.method.refusal(study):
        raise ProxyCIError(why)
    sample, place = collapse(study, plan)
    return sample, place, plan.method.law(sample, plan, fit)


def estimate_means(
    sample: Sample[Study],
    place: Array | slice,
    plan: Plan[Any],
    law: HiddenLaw[Any],
    n_jobs: int | None = None,
    progress: bool | None = False,
) -> Any:
    """Solve for the plan's estimand, from what `prepare` gives."""
    found = estimate_on(sample, place, plan.estimand(sample), law, plan, n_jobs, progress)
    found = replace(found, notes=(*plan.method.notes(sample.study), *found.notes))
    return _off_boundary(sample, place, plan, law, found) if isinstance(found, ArmEstimate) else found


@overload
def estimate(
    study: E, plan: Plan[E], fit: LatentFit | None = None, learned: LearnedLaws | None = None
) -> ArmEstimate: ...
@overload
def estimate(study: S, plan: Plan[S], fit: LatentFit | None = None, learned: LearnedLaws | None = None) -> Estimate: ...
def estimate(study: S, plan: Plan[S], fit: LatentFit | None = None, learned: LearnedLaws | None = None) -> Estimate:
    """Make a side estimate, from the latent class fit and any learned laws that are at hand."""
    sample: Sample[Any]
    sample, place, law = prepare(study, plan, fit)
    if learned is not None and isinstance(law, ClassLaw):
        sample, law = LearnedLaw.of(law, learned)
    return estimate_means(sample, place, plan, law)


def _off_boundary(
    sample: Sample[Study], place: Array | slice, plan: Plan[Any], law: HiddenLaw[Any], found: ArmEstimate
) -> ArmEstimate:
    """Give the pooled method's covariance to a risk that is read off the law as 0 or 1, and would have none.

    The likelihood is flat there in its logits. The two methods rest on the same laws of the proxies.
    """
    if not isinstance(law, ClassLaw) or plan.method.has_omega or law.likelihood.allowed is not None:
        return found
    lines, modifiers = found.beta.reshape(-1, found.beta.shape[2]), sample.study.modifiers
    if modifiers is not None and modifiers.saturated:
        lines = lines @ modifiers.points.T
    elif modifiers is not None:
        lines = np.abs(project(lines, modifiers.design)).max(axis=1)
    if lines.min() >= NO_CHANCE:
        return found
    try:
        pooled = plan.under(POOLED)
        other = estimate_means(sample, place, pooled, POOLED.law(law.sample, pooled, law.fit))
    except ProxyCIError as error:
        text = f"A risk is fitted as 0 or 1, so its interval is too narrow, and the pooled method gives none: {error}"
        return replace(found, notes=(*found.notes, Note.warning(SmallSampleWarning, text)))
    note = Note("A risk is fitted as 0 or 1, so the standard errors and the intervals' widths are the pooled method's.")
    errors = {name: getattr(other, name) for name in ("covariance", "influence", "correction", "subgroups")}
    return replace(found, notes=(*found.notes, note), **errors)


@dataclass(frozen=True, eq=False)
class Shape:
    """What one tail leaves for the next: the law that serves them, unless verified rows do, and its curve."""

    fit: TraitFit | None
    curve: Curve


def tails_of(
    study: HiddenStudy, plan: Plan[HiddenStudy], propensity: Array, known: Shape | TraitFit | None
) -> tuple[Tails, Shape]:
    """Set up an outcome's tails, given the (arms, n) propensities of its mean and what is known of its law."""
    (sample, place), method = collapse(study, plan), plan.method
    fit = known.fit if isinstance(known, Shape) else known
    law = method.resume(sample, plan, fit) if fit and method.resume else method.law(sample, plan, None)
    law = cast(ContinuousLaw, law).for_tails()
    if not isinstance(known, Shape):
        collapsed = np.empty((len(propensity), sample.study.n))
        collapsed[:, place] = propensity
        known = Shape(law.fit if isinstance(law, TraitOutcome) else None, fit_curve(law, sample, plan, collapsed))
    return Tails(sample, place, plan, law, known.curve), known
