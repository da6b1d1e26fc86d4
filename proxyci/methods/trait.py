"""The methods for a continuous outcome. They differ in which proxies they trust not to be shifted by the treatment."""

from dataclasses import replace
from functools import partial

from proxyci.laws.trait.hidden import TraitOutcome, resumed, trait_law
from proxyci.laws.trait.invariance import ALL, ANCHOR, MOST, at_every_level, eligible, in_every_arm
from proxyci.laws.validated.continuous import checked_law, screened
from proxyci.methods.method import Method
from proxyci.methods.validated import CHECKED_ALONE, VALIDATED
from proxyci.study import HiddenStudy
from proxyci.study.links import find_screen

__all__ = ["CHECKED", "EFFICIENT", "MAJORITY", "POOLED", "TRAIT_CHECKED_ALONE", "TRAIT_METHODS", "TraitOutcome"]

_SURVIVES = "It survives a wrong treatment or outcome model."


def _unchecked(study: HiddenStudy) -> str:
    if study.validation is not None and (cells := screened(study)):
        return (
            f"No row with {cells} was checked, so the checks do not identify the outcome there. Check a few such rows, "
            "or use method='pooled', which trusts the proxies' law."
        )
    return VALIDATED.refusal(study)


def _needs_three(study: HiddenStudy, count: int) -> str:
    other = "validated" if study.validation else "pooled"
    text = "The efficient and majority methods need at least three proxies or blocks"
    if len(study.proxies) < 3:
        return f"{text}. With {len(study.proxies)}, use method={other!r}."
    if study.validation is None and (screen := find_screen(study)):
        return (
            f"The other proxies are seen only where {screen[0].name!r} is {screen[1]}, so none of them has an effect "
            "of its own to show. Use method='pooled'."
        )
    return (
        f"{text} that every arm and every level of a covariate has, and that measurement= does not shift by the "
        f"treatment. Use method={other!r}."
    ) * (count < 3)


def _needs_anchor(study: HiddenStudy) -> str:
    if not study.anchored:
        return (
            "For a continuous outcome the efficient method trusts one proxy for the scale. Name it with anchor=, or "
            "use method='pooled' or 'majority'."
        )
    if study.proxies[study.anchor.proxy].measurement is not None:
        return "The efficient method takes the anchor as unshifted, and measurement= shifts it. Use method='validated'."
    if not in_every_arm(study, anchor := study.proxies[study.anchor.proxy].parts[study.anchor.part]):
        return f"The anchor {anchor.name!r} is missing in a whole arm, so it shows no effect. Use method='pooled'."
    if not at_every_level(study, anchor):
        return (
            f"The anchor {anchor.name!r} is missing at a whole level of a covariate, so only the other proxies show "
            "the outcome there. Use method='pooled'."
        )
    return _needs_three(study, 3)


def _why_pooled(study: HiddenStudy) -> str:
    if study.validation is not None:
        return "the checks pass over some kinds of row"
    return ("some kinds of row lack the anchor" if study.anchored else "no anchor was named") * (len(study.proxies) > 2)


CHECKED: Method[HiddenStudy] = replace(
    VALIDATED,
    law=lambda sample, plan, fit: checked_law(sample, plan),
    refusal=_unchecked,
    default=lambda study: "" if _unchecked(study) else VALIDATED.default(study),
    for_trait=True,
)
EFFICIENT: Method[HiddenStudy] = Method(
    name="efficient",
    assumes=(
        "The efficient method assumes that the anchor's mean is Y, so that neither the treatment nor a covariate "
        f"shifts it. The other proxies may be shifted, and serve for its gaps and for the tails. {_SURVIVES}"
    ),
    law=lambda sample, plan, fit: trait_law(sample, plan, ANCHOR),
    resume=partial(resumed, ANCHOR),
    refusal=_needs_anchor,
    default=lambda study: "" if _needs_anchor(study) else "an anchor was named",
    for_trait=True,
)
MAJORITY: Method[HiddenStudy] = Method(
    name="majority",
    assumes=(
        "The majority method takes the median of the proxies' own effects. It assumes that the treatment shifts "
        f"under half of them, and that their errors are independent. {_SURVIVES}"
    ),
    law=lambda sample, plan, fit: trait_law(sample, plan, MOST),
    resume=partial(resumed, MOST),
    refusal=lambda study: _needs_three(study, len(eligible(study))),
    covariances=("stacked", "bootstrap"),
    for_trait=True,
)
POOLED: Method[HiddenStudy] = Method(
    name="pooled",
    assumes=(
        "The pooled method assumes that no proxy is shifted, but as measurement= says, and that their errors are "
        "independent. Given that, it survives a wrong treatment or outcome model."
    ),
    law=lambda sample, plan, fit: trait_law(sample, plan, ALL),
    resume=partial(resumed, ALL),
    default=_why_pooled,
    covariances=("stacked", "bootstrap"),
    for_trait=True,
)
LIKELIHOOD: Method[HiddenStudy] = Method(
    name="likelihood",
    assumes=(
        "The likelihood method is the MIMIC model. It assumes that no proxy is shifted, but as measurement= says, "
        "that their errors are independent, and that the outcome model is right. It survives no wrong model."
    ),
    law=lambda sample, plan, fit: trait_law(sample, plan, ALL),
    resume=partial(resumed, ALL),
    covariances=("stacked", "bootstrap"),
    has_omega=False,
    for_trait=True,
)

TRAIT_METHODS = [CHECKED, EFFICIENT, MAJORITY, POOLED, LIKELIHOOD]
"""What ``method=`` can name, in the order of ``compare()`` and of the choice of a default."""

TRAIT_CHECKED_ALONE = replace(
    CHECKED_ALONE,
    law=lambda sample, plan, fit: checked_law(sample, plan, proxies=False),
    refusal=_unchecked,
    for_trait=True,
)
