"""The methods for a continuous outcome. They differ in which proxies they take as invariant across the arms."""

from dataclasses import replace
from functools import partial
from typing import Any

from proxyci.exceptions import AssumptionWarning, Note
from proxyci.laws.trait.hidden import resumed, trait_law
from proxyci.laws.trait.invariance import ALL, ANCHOR, MOST, Invariance, at_every_level, candidates, in_every_group
from proxyci.laws.validated.verification import unverified_stratum
from proxyci.methods.method import Method
from proxyci.methods.validated import VALIDATED
from proxyci.study import ClassStudy
from proxyci.study.links import find_screen

_SURVIVES = "It survives a wrong $nuisances."


def _extrapolated(study: ClassStudy) -> list[Note]:
    if study.validation is None or not (cells := unverified_stratum(study)):
        return []
    text = (
        f"No row with {cells} was checked. For those rows the estimate assumes that the proxies relate to the "
        "outcome as they do in the checked rows. To do without this, check a few of them."
    )
    return [Note.warning(AssumptionWarning, text)]


def _by_law(invariance: Invariance, **fields: Any) -> Method[ClassStudy]:
    """Make a method that rests on the trait's law, with some proxies taken as invariant."""
    return Method(
        law=lambda sample, plan, fit: trait_law(sample, plan, invariance),
        resume=partial(resumed, invariance),
        notes=_extrapolated,
        for_trait=True,
        **fields,
    )


def _needs_three(study: ClassStudy, count: int) -> str:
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


def _needs_anchor(study: ClassStudy) -> str:
    if not study.anchored:
        return (
            "For a continuous outcome the efficient method trusts one proxy for the scale. Name it with anchor=, or "
            "use method='pooled' or 'majority'."
        )
    if study.proxies[study.anchor.proxy].measurement is not None:
        return "The efficient method takes the anchor as unshifted, and measurement= shifts it. Use method='validated'."
    if not in_every_group(study, anchor := study.anchor_part):
        return f"The anchor {anchor.name!r} is missing in a whole arm, so it shows no effect. Use method='pooled'."
    if not at_every_level(study, anchor, study.survey.counts):
        return (
            f"The anchor {anchor.name!r} is missing at a whole level of a covariate, so only the other proxies show "
            "the outcome there. Use method='pooled'."
        )
    return _needs_three(study, 3)


def _why_pooled(study: ClassStudy) -> str:
    if study.validation is not None:
        return "the checks pass over some kinds of row"
    return ("some kinds of row lack the anchor" if study.anchored else "no anchor was named") * (len(study.proxies) > 2)


CHECKED = replace(VALIDATED, for_trait=True)
EFFICIENT = _by_law(
    ANCHOR,
    name="efficient",
    assumes=(
        "The efficient method assumes that the anchor's mean is $hidden, so that neither the treatment nor a covariate "
        "shifts it. The other proxies may be shifted, and serve for its gaps and for the tails."
    ),
    survives=_SURVIVES,
    reported=(
        "We used the efficient method, which assumes that neither the treatment nor a covariate shifts {anchor} at a "
        "given {hidden}. The other proxies may be shifted, and serve for its gaps."
    ),
    refusal=_needs_anchor,
    default=lambda study: "" if _needs_anchor(study) else "an anchor was named",
)
MAJORITY = _by_law(
    MOST,
    name="majority",
    assumes=(
        "The majority method takes the median of the proxies' own effects. It assumes that the treatment shifts "
        "under half of them, and that their errors are independent."
    ),
    survives=_SURVIVES,
    reported=(
        "We used the majority method, the median of the proxies' own effects, which assumes that under half of them "
        "are shifted."
    ),
    refusal=lambda study: _needs_three(study, len(candidates(study, study.survey.counts))),
    covariances=("stacked", "bootstrap"),
)
POOLED = _by_law(
    ALL,
    name="pooled",
    assumes=(
        "The pooled method assumes that no proxy is shifted, unless measurement= says so, and that their errors are "
        "independent."
    ),
    survives="Given that, it survives a wrong $nuisances.",
    reported=(
        "We used the pooled method, which assumes that no proxy is shifted at a given {hidden}, beyond any shift that "
        "was modelled."
    ),
    default=_why_pooled,
    covariances=("stacked", "bootstrap"),
)
LIKELIHOOD = _by_law(
    ALL,
    name="likelihood",
    assumes=(
        "The likelihood method is the MIMIC model. It assumes that no proxy is shifted, unless measurement= says so, "
        "that their errors are independent, and that the $prior is right."
    ),
    survives="It survives no wrong model.",
    reported=(
        "We used the likelihood method (a MIMIC model), which assumes that the model of {hidden} is right, and that "
        "no proxy is shifted at a given {hidden}, beyond any shift that was modelled."
    ),
    covariances=("stacked", "bootstrap"),
    has_omega=False,
)
