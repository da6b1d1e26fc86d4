"""The bridge of least variance among those that survive one wrong proxy model."""

from proxyci.bridge.efficient import efficient
from proxyci.methods.classes import class_law
from proxyci.methods.method import Method

INDEPENDENT_ERRORS = (
    "assumes that the proxies err independently given Y, the treatment and the covariates. It survives a wrong "
    "treatment or outcome model, and removes the first-order error from one proxy's wrong model. If error rates may "
    "differ by arm or covariate, say so in measurement=."
)

EFFICIENT = Method(
    name="efficient",
    assumes=f"The efficient method {INDEPENDENT_ERRORS}",
    law=class_law,
    bridge=efficient,
)
