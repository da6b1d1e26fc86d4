"""The methods for an event that is tested for at visits."""

from proxyci.laws.onset.hidden import OnsetLaw
from proxyci.methods.method import Method
from proxyci.study.visits import VisitStudy

_TESTS = (
    "that the event stays, that results err independently and alike at every visit, and that visits are missed only "
    "because of what was seen before"
)

POOLED: Method[VisitStudy] = Method(
    name="pooled",
    assumes=f"The pooled method assumes {_TESTS}.",
    survives="It survives a wrong model of the hazard or of the treatment.",
    law=lambda sample, plan, fit: OnsetLaw.of(sample, plan),
    covariances=("stacked", "bootstrap"),
    for_visits=True,
)

LIKELIHOOD: Method[VisitStudy] = Method(
    name="likelihood",
    assumes=f"The likelihood method assumes {_TESTS}. It also needs the hazard's formula to be right.",
    law=POOLED.law,
    covariances=POOLED.covariances,
    has_omega=False,
    for_visits=True,
)

ONSET_METHODS = (POOLED, LIKELIHOOD)
