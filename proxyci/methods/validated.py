"""The methods that rest on an outcome that is seen, in all rows or in a verified subsample."""

from proxyci.laws.observed import ObservedLaw
from proxyci.laws.validated.hidden import validated_law
from proxyci.laws.validated.verification import unverified_stratum
from proxyci.methods.method import Method
from proxyci.study import ClassStudy, ObservedStudy


def _refusal(study: ClassStudy) -> str:
    if study.validation is None:
        return "method='validated' needs a checked subsample: pass validation= to from_formula."
    # For classes, the latent class law serves the kinds of row that are never verified.
    if study.trait is not None and (cells := unverified_stratum(study)):
        return (
            f"No row with {cells} was checked, so the checks do not identify the outcome there. Check a few such rows, "
            "or use method='pooled', which trusts the proxies' law."
        )
    return ""


VALIDATED: Method[ClassStudy] = Method(
    name="validated",
    assumes=(
        "The validated method assumes nothing of the proxies' errors. It takes the checks as right, and assumes that "
        "who was checked depends only on the proxies$others."
    ),
    survives="It survives a wrong $nuisances.",
    reported=(
        "We corrected for the proxies' errors by the validated method, which corrects a prediction of {hidden} by a "
        "validation sample, each of its rows weighted by one over its chance of being checked. It assumes that the "
        "checked values are right, and that who was checked depends only on the proxies and the other recorded "
        "variables."
    ),
    law=lambda sample, plan, fit: validated_law(sample, plan),
    refusal=_refusal,
    default=lambda study: "" if _refusal(study) else "some rows were checked",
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
