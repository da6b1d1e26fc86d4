"""The methods that rest on an outcome that is seen, in all rows or in a verified subsample."""

from proxyci.laws.observed import ObservedLaw
from proxyci.laws.validated.hidden import validated_law
from proxyci.methods.method import Method
from proxyci.study import ClassStudy, ObservedStudy


def _refusal(study: ClassStudy) -> str:
    return "" if study.validation else "method='validated' needs a checked subsample: pass validation= to from_formula."


VALIDATED: Method[ClassStudy] = Method(
    name="validated",
    assumes=(
        "The validated method assumes nothing of the proxies' errors. It takes the checks as right, and assumes that "
        "who was checked depends only on the proxies$others."
    ),
    survives="It survives a wrong $nuisances.",
    reported=(
        "The validated method corrects a prediction of {hidden} by the checked rows, each weighted by one over its "
        "chance of a check. It assumes that the checks are right, and that who was checked depends only on the "
        "proxies and the other recorded variables."
    ),
    law=lambda sample, plan, fit: validated_law(sample, plan),
    refusal=_refusal,
    default=lambda study: "some rows were checked" if study.validation else "",
    takes_law=False,
)

CHECKED_ALONE: Method[ClassStudy] = Method(
    name="checked rows alone",
    assumes="The checked rows are weighted by their chances, and the proxies predict nothing.",
    law=lambda sample, plan, fit: validated_law(sample, plan, proxies=False),
    refusal=_refusal,
    takes_law=False,
)

AIPW: Method[ObservedStudy] = Method(
    name="aipw",
    shown="AIPW",
    assumes="AIPW takes the outcome as it was recorded.",
    survives="It survives a wrong $nuisances.",
    reported="The outcome was taken as it was recorded, without error.",
    law=lambda sample, plan, fit: ObservedLaw(sample),
)
