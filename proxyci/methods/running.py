"""From a study and a plan to an estimate."""

from __future__ import annotations

from proxyci.exceptions import ProxyCIError
from proxyci.inference.estimator import Estimate, estimate_on
from proxyci.inference.outcome_law import OutcomeLaw
from proxyci.inference.whole import whole_sample
from proxyci.latent import LatentFit
from proxyci.methods.method import Plan
from proxyci.numerics.types import Array
from proxyci.study import E, Sample


def prepare(study: E, plan: Plan[E], fit: LatentFit | None = None) -> tuple[Sample[E], Array | slice, OutcomeLaw[E]]:
    """Return the merged rows, each row's place among them, and the method's law."""
    if why := plan.method.refusal(study):
        raise ProxyCIError(why)
    sample, place = whole_sample(study, plan)
    return sample, place, plan.method.law(sample, plan, fit)


def estimate(study: E, plan: Plan[E], fit: LatentFit | None = None) -> Estimate:
    """Make a side estimate, from the latent class fit that is at hand."""
    sample, place, law = prepare(study, plan, fit)
    return estimate_on(sample, place, plan, law)
