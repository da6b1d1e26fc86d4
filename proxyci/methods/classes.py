"""The methods that rest on a latent class law. They differ in their bridge, and so in what they survive."""

from proxyci.laws.classes.adaptive import adaptive_law
from proxyci.laws.classes.bridges.efficient import efficient
from proxyci.laws.classes.bridges.majority import majority
from proxyci.laws.classes.bridges.pooled import pooled
from proxyci.laws.classes.hidden import class_law
from proxyci.methods.method import Method
from proxyci.study import ClassStudy

GUO = "Guo et al., 2026"
_PROXIMAL = f"the proximal approach to hidden outcomes ({GUO})"
_CORRECTED = "We corrected for the proxies' errors by the"
_FIRST_ORDER = "It removes the first-order error from a wrong model of any one proxy."
_INDEPENDENT_ERRORS = "assumes that the proxies err independently given $hidden$others."
_ROBUST = (
    "It survives a wrong $nuisances, and removes the first-order error from one proxy's wrong model. If error rates "
    "may differ $along, say so in measurement=."
)


def _needs_three(study: ClassStudy) -> str:
    """Refuse a study in which no proxy can be outvoted."""
    other = "validated" if study.validation else "pooled"
    if study.dependent:
        return (
            "The efficient, majority and adaptive methods let independent proxies outvote each other, so they cannot "
            f"serve dependence=. Use method={other!r}."
        )
    if len(study.proxies) < 3:
        return (
            "The efficient, majority and adaptive methods need at least three proxies or blocks, so that one can be "
            f"outvoted. With {len(study.proxies)}, use method={other!r}."
        )
    return ""


EFFICIENT: Method[ClassStudy] = Method(
    name="efficient",
    assumes=f"The efficient method {_INDEPENDENT_ERRORS}",
    survives=_ROBUST,
    reported=f"{_CORRECTED} efficient method, which builds on {_PROXIMAL}. {_FIRST_ORDER}",
    law=class_law,
    bridge=efficient,
    refusal=_needs_three,
    default=lambda study: "" if _needs_three(study) else "there are three or more proxies and no checked rows",
)


MAJORITY: Method[ClassStudy] = Method(
    name="majority",
    assumes=f"The majority method {_INDEPENDENT_ERRORS}",
    survives=_ROBUST,
    reported=f"{_CORRECTED} majority method, which follows {_PROXIMAL}. {_FIRST_ORDER}",
    law=class_law,
    refusal=_needs_three,
    bridge=majority,
    takes_basis=True,
)


def _why_pooled(study: ClassStudy) -> str:
    if study.dependent:
        return "the proxies share a random effect"
    return "an accuracy is stated, and there are under three proxies" if study.accuracy else ""


POOLED: Method[ClassStudy] = Method(
    name="pooled",
    assumes=(
        "In exchange for a narrower interval, the pooled method assumes that every proxy's model is right: "
        "errors independent but for any dependence=, with rates that vary only as measurement= says."
    ),
    survives="Given that, it survives a wrong $nuisances.",
    reported=f"{_CORRECTED} pooled method, which builds on {_PROXIMAL}. It needs every proxy's model to be right.",
    law=class_law,
    bridge=pooled,
    default=_why_pooled,
    covariances=("stacked", "bootstrap"),
)


LIKELIHOOD: Method[ClassStudy] = Method(
    name="likelihood",
    assumes=(
        "In exchange for a narrower interval, the likelihood method assumes that the $prior and every "
        "proxy's model are right: errors independent but for any dependence=, with rates that vary only as "
        "measurement= says."
    ),
    survives="It survives no wrong model.",
    reported=(
        f"{_CORRECTED} likelihood method, which needs the latent class model, "
        "with its model of {hidden} and that of every proxy, to be right."
    ),
    law=class_law,
    covariances=("stacked", "bootstrap"),
    has_omega=False,
)


ADAPTIVE: Method[ClassStudy] = Method(
    name="adaptive",
    assumes=(
        "The adaptive method is a weighted mean of the efficient and pooled ones. It assumes that the proxies err "
        "independently, with rates whose log odds differ between the groups compared as a normal prior says, unless "
        "measurement= models them. Its standard errors include the bias to be expected from that. So its intervals "
        "hold on average over such differences, and not for each one: a large difference can make them miss."
    ),
    reported=(
        f"{_CORRECTED} adaptive method, a weighted mean of the efficient and the pooled ones, which build on "
        f"{_PROXIMAL}. "
        "The weight on the efficient one was {weight:.2f}, under a normal prior with SD {prior_sd:g} for differences "
        "between the groups compared in the log odds of the error rates. Intervals hold on average over that prior, "
        "and not for every such difference."
    ),
    law=adaptive_law,
    bridge=pooled,
    refusal=_needs_three,
    covariances=("stacked", "bootstrap"),
    takes_prior=True,
)


OWN: Method[ClassStudy] = Method(
    name="own",
    shown="own Ω",
    assumes="Ω was given by the user. Its mean given Y is assumed to be Y, and no error from fitting it is counted.",
    reported=(
        "We supplied our own pseudo-outcome, whose mean given {hidden} was assumed to be {hidden}. No error from "
        "fitting it was counted."
    ),
    law=class_law,
)
