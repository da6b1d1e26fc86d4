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
    reported=(
        "We corrected for the tests' errors by the pooled method, which needs the model of those errors to be right, "
        "and that of either the hazard or the treatment."
    ),
    law=lambda sample, plan, fit: OnsetLaw.of(sample, plan),
    default=lambda study: "it survives a wrong hazard",
    covariances=("stacked", "bootstrap"),
    for_visits=True,
)

LIKELIHOOD: Method[VisitStudy] = Method(
    name="likelihood",
    assumes=f"The likelihood method assumes {_TESTS}. It also needs the hazard's formula to be right.",
    reported=(
        "We corrected for the tests' errors by the likelihood method, which needs the models of those errors and of "
        "the hazard to be right."
    ),
    law=POOLED.law,
    covariances=POOLED.covariances,
    has_omega=False,
    for_visits=True,
)
