"""The methods that rest on a checked subsample, and assume nothing of the proxies."""

from proxyci.laws.validated.hidden import ValidatedLaw, validated_law
from proxyci.laws.validated.verification import Verification, checks_of, fit_verification
from proxyci.methods.method import Method
from proxyci.study import HiddenStudy

__all__ = ["CHECKED_ALONE", "VALIDATED", "ValidatedLaw", "Verification", "checks_of", "fit_verification"]


def _refusal(study: HiddenStudy) -> str:
    return "" if study.validation else "method='validated' needs a checked subsample: pass validation= to from_formula."


VALIDATED: Method[HiddenStudy] = Method(
    name="validated",
    assumes=(
        "The validated method assumes nothing of the proxies' errors. It takes the checks as right, and assumes that "
        "who was checked depends only on the proxies, the treatment and the covariates. It survives a wrong treatment "
        "or outcome model."
    ),
    law=lambda sample, plan, fit: validated_law(sample, plan),
    refusal=_refusal,
    default=lambda study: "some rows were checked" if study.validation else "",
    takes_law=False,
)

CHECKED_ALONE: Method[HiddenStudy] = Method(
    name="checked rows alone",
    assumes="The checked rows are weighted by their chances, and the proxies predict nothing.",
    law=lambda sample, plan, fit: validated_law(sample, plan, proxies=False),
    refusal=_refusal,
    takes_law=False,
)
