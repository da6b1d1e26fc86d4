"""The effect that the latent class model itself implies."""

from proxyci.laws.classes.hidden import class_law
from proxyci.methods.method import Method

LIKELIHOOD = Method(
    name="likelihood",
    assumes=(
        "In exchange for a narrower interval, the likelihood method assumes that the outcome model and every "
        "proxy's model are right: errors independent but for any dependence=, with rates that vary only as "
        "measurement= says. It survives no wrong model."
    ),
    law=class_law,
    covariances=("stacked", "bootstrap"),
    has_omega=False,
)
