"""The bridge of least variance among those that survive one wrong proxy model."""

from proxyci.laws.classes.bridges.efficient import efficient
from proxyci.laws.classes.hidden import class_law
from proxyci.methods.method import Method
from proxyci.study import HiddenStudy

INDEPENDENT_ERRORS = (
    "assumes that the proxies err independently given Y, the treatment and the covariates. It survives a wrong "
    "treatment or outcome model, and removes the first-order error from one proxy's wrong model. If error rates may "
    "differ by arm or covariate, say so in measurement=."
)


def needs_three(study: HiddenStudy) -> str:
    """Refuse a study in which no proxy can be outvoted."""
    other = "validated" if study.validation else "pooled"
    if study.dependent:
        return (
            "The efficient and majority methods let independent proxies outvote each other, so they cannot serve "
            f"dependence=. Use method={other!r}."
        )
    if len(study.proxies) < 3:
        return (
            "The efficient and majority methods need at least three proxies or blocks, so that one can be outvoted. "
            f"With {len(study.proxies)}, use method={other!r}."
        )
    return ""


EFFICIENT = Method(
    name="efficient",
    assumes=f"The efficient method {INDEPENDENT_ERRORS}",
    law=class_law,
    bridge=efficient,
    refusal=needs_three,
    default=lambda study: "" if needs_three(study) else "there are three or more proxies and no checked rows",
)
