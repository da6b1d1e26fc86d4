"""The bridge of least variance, which trusts every proxy's model."""

from proxyci.laws.classes.bridges.pooled import pooled
from proxyci.laws.classes.hidden import class_law
from proxyci.methods.method import Method
from proxyci.study import HiddenStudy


def _reason(study: HiddenStudy) -> str:
    if study.dependent:
        return "the proxies share a random effect"
    return "an accuracy is stated, and there are under three proxies" if study.accuracy else ""


POOLED = Method(
    name="pooled",
    assumes=(
        "In exchange for a narrower interval, the pooled method assumes that every proxy's model is right: "
        "errors independent but for any dependence=, with rates that vary only as measurement= says. Given "
        "that, it survives a wrong treatment or outcome model."
    ),
    law=class_law,
    bridge=pooled,
    default=_reason,
    covariances=("stacked", "bootstrap"),
)
