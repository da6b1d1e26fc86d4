"""The bridge of least variance, which trusts every proxy's model."""

from proxyci.bridge.pooled import pooled
from proxyci.methods.classes import class_law
from proxyci.methods.method import Method

POOLED = Method(
    name="pooled",
    assumes=(
        "In exchange for a narrower interval, the pooled method assumes that every proxy's model is right: "
        "independent errors, with rates that vary only as measurement= says. Given that, it survives a wrong "
        "treatment or outcome model."
    ),
    law=class_law,
    bridge=pooled,
    default=lambda study: "an accuracy is stated, and there are under three proxies" if study.accuracy else "",
    covariances=("stacked", "bootstrap"),
)
