"""From a study and a plan to an estimate."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from proxyci.core.collapse import collapse
from proxyci.core.estimator import Estimate, estimate_on
from proxyci.core.law import HiddenLaw
from proxyci.exceptions import Note, ProxyCIError, SmallSampleWarning
from proxyci.laws.classes import LatentFit
from proxyci.laws.classes.boundary import NO_CHANCE
from proxyci.laws.classes.hidden import ClassLaw
from proxyci.methods.method import Plan
from proxyci.methods.pooled import POOLED
from proxyci.numerics.types import Array
from proxyci.study import E, HiddenStudy, Sample, project


def prepare(study: E, plan: Plan[E], fit: LatentFit | None = None) -> tuple[Sample[E], Array | slice, HiddenLaw[E]]:
    """Return the merged rows, each row's place among them, and the method's law."""
    if why := plan.method.refusal(study):
        raise ProxyCIError(why)
    sample, place = collapse(study, plan)
    return sample, place, plan.method.law(sample, plan, fit)


def estimate(study: E, plan: Plan[E], fit: LatentFit | None = None) -> Estimate:
    """Make a side estimate, from the latent class fit that is at hand."""
    sample, place, law = prepare(study, plan, fit)
    return off_boundary(study, plan, law, estimate_on(sample, place, plan, law))


def off_boundary(study: E, plan: Plan[E], law: HiddenLaw[E], found: Estimate) -> Estimate:
    """Give the pooled method's covariance to a risk that is read off the law as 0 or 1, and would have none.

    The likelihood is flat there in its logits. The two methods rest on the same laws of the proxies.
    """
    if not isinstance(law, ClassLaw) or plan.method.has_omega or law.likelihood.allowed is not None:
        return found
    lines, modifiers = found.beta.reshape(-1, found.beta.shape[2]), study.modifiers
    if modifiers is not None and modifiers.saturated:
        lines = lines @ modifiers.points.T
    elif modifiers is not None:
        lines = np.abs(project(lines, modifiers.design)).max(axis=1)
    if lines.min() >= NO_CHANCE:
        return found
    try:
        other = estimate(cast(HiddenStudy, study), plan.under(POOLED), law.fit)
    except ProxyCIError as error:
        text = f"A risk is fitted as 0 or 1, so its interval is too narrow, and the pooled method gives none: {error}"
        return replace(found, notes=(*found.notes, Note.warning(SmallSampleWarning, text)))
    note = Note("A risk is fitted as 0 or 1, so the standard errors and the intervals' widths are the pooled method's.")
    errors = {name: getattr(other, name) for name in ("covariance", "influence", "correction", "subgroups")}
    return replace(found, notes=(*found.notes, note), **errors)
