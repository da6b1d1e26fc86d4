"""The keywords of a continuous outcome: ``support="continuous"``, ``anchor`` and ``shape``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from proxyci.design.proxies import Names, by_proxy, find_anchor
from proxyci.design.roles import Formulas
from proxyci.exceptions import Note, ProxyCIError, check_choice, suggest
from proxyci.formulas.syntax import parse_right
from proxyci.study import Anchor, ClassStudy, Support, Trait
from proxyci.study.levels import listing, rows_text

CONTINUUM = Support((), np.ones(1))
_FEWEST_VERIFIED = 10


def refuse_for_trait(**given: object) -> None:
    """Refuse whichever of these keywords is not None."""
    for keyword, value in given.items():
        if value is not None:
            hint = " Put related proxies in a block, as a tuple of names." * (keyword == "dependence")
            raise ProxyCIError(f"{keyword}= is for classes, and the outcome is continuous. Leave it out.{hint}")


def read_trait(shape: Any, anchor: Any, order_by: Any, names: Names) -> tuple[Trait, Anchor]:
    """Check the shape, and locate the column that sets the units or, failing that, the sign."""
    check_choice("shape", shape, ("flexible", "normal"))
    trait = Trait(shape == "flexible", anchor is not None, anchor is not None or order_by is not None)
    parts = [part for block in names for part in block]
    if anchor is None:
        return trait, find_anchor(order_by, names)
    if not isinstance(anchor, str | int | np.integer) or str(anchor) not in parts:
        raise ProxyCIError(f"anchor={anchor!r} is not one of the proxies ({listing(parts)})." + suggest(anchor, parts))
    leading = find_anchor(anchor, names)
    if order_by is not None and find_anchor(order_by, names) != leading:
        raise ProxyCIError(f"The outcome rises with its anchor {anchor!r}, so leave out order_by={order_by!r}.")
    return trait, leading


def with_one_unshifted(
    formulas: Formulas, measurement: Any, names: Names, trait: Trait, leading: Anchor, notes: list[Note]
) -> Formulas:
    """Take from the leading proxy the terms that could not be told from a change in the outcome itself."""
    models, name = list(formulas.measurement), names[leading.proxy][leading.part]
    if (own := models[leading.proxy]) is None:
        return formulas
    if trait.anchored:
        if isinstance(measurement, Mapping) and by_proxy(measurement, names, "measurement")[leading.proxy]:
            raise ProxyCIError(
                f"The outcome is the mean of its anchor {name!r}, so nothing else can shift that proxy. Take it out "
                "of measurement=, or choose another anchor."
            )
        notes.append(Note(f"measurement= does not apply to the anchor {name!r}, whose mean is the outcome."))
        kept = []
    else:
        left = formulas.treatment and formulas.treatment.left
        involves = re.compile(rf"(?<!\w){re.escape(left or '~')}(?!\w)").search
        common = set.intersection(*({frozenset(t) for t in model.terms} if model else set() for model in models))
        kept = [term for term in own.terms if frozenset(term) not in common or any(map(involves, term))]
        if dropped := [":".join(term) for term in own.terms if term and term not in kept]:
            text = (
                f"A shift of every proxy by {listing(dropped)} cannot be told from a change in the outcome, so "
                f"{name!r} is taken as unshifted."
            )
            notes.append(Note(text))
    right = " + ".join(":".join(term) for term in kept if term)
    models[leading.proxy] = parse_right(f"~ {right}", "measurement") if right else None
    return replace(formulas, measurement=models)


def check_trait(study: ClassStudy) -> None:
    """Refuse a continuous outcome that nothing gives a scale."""
    if study.trait is None:
        return
    proxy = study.proxies[study.anchor.proxy]
    part = proxy.parts[study.anchor.part]
    if study.trait.anchored and not proxy.family.continuous:
        what = f"an item with {len(part.levels)} values" if part.levels else "binned, or in a block with an item"
        raise ProxyCIError(
            f"The anchor {part.name!r} is {what}, so its mean is not linear in the outcome and gives no units. Name a "
            "measurement, or leave anchor= out for an outcome in standard deviations. If it is a measurement with few "
            f"values, say so with families={{{part.name!r}: 'gaussian'}}."
        )
    if study.validation is None and all(proxy.differential for proxy in study.proxies):
        raise ProxyCIError(
            "measurement= lets the treatment shift every proxy, which cannot be told from an effect on a continuous "
            "outcome. Name the shifted proxies in a dict, trust one with anchor=, or give validation=."
        )
    if study.validation is not None and (verified := study.count(study.validation.verified)) < _FEWEST_VERIFIED:
        raise ProxyCIError(
            f"{study.validation.outcome.name!r} has a value in only {rows_text(verified)}. A continuous outcome "
            f"needs at least {_FEWEST_VERIFIED} checked rows."
        )
