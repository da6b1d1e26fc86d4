"""The values of the hidden outcome: classes, for all rows or by stratum, or a continuum with its anchor and shape."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np

from proxyci.arguments import whole_number
from proxyci.design.proxies import Names, by_proxy, find_anchor
from proxyci.design.roles import Formulas
from proxyci.exceptions import Note, ProxyCIError, check_choice, suggest
from proxyci.formulas.evaluated import Arms
from proxyci.formulas.syntax import INTERCEPT
from proxyci.frames.columns import Column, code_type
from proxyci.frames.limits import MAX_CLASSES, MAX_LEVELS
from proxyci.frames.selection import Selection
from proxyci.frames.words import locate
from proxyci.numerics.arrays import Array
from proxyci.study import Anchor, ClassStudy, Support, Trait
from proxyci.study.levels import Level, listing, plain, rows_text

_HUGE = 1e100  # its square must be finite too
CONTINUUM = Support((), np.ones(1))
_FEWEST_VERIFIED = 10


def class_support(n_classes: Any) -> Support:
    """Number the classes of a latent class model from 0."""
    return _support(range(whole_number("n_classes", n_classes, 1, MAX_CLASSES)))


def _values(support: Any, labelling: str, fewest: int) -> list[Level]:
    if isinstance(support, Mapping):
        raise ProxyCIError("support is a dict, so name the column that its keys refer to with support_by=.")
    if isinstance(support, str | set | frozenset) or not np.iterable(support):
        raise ProxyCIError(
            f"support must list the hidden outcome's values, such as (0, 1), or be 'continuous', not {support!r}."
        )
    given = list(islice(support, MAX_CLASSES + 1))
    if not fewest <= len(given) <= MAX_CLASSES:
        raise ProxyCIError(f"support must have from {fewest} to {MAX_CLASSES} values, not {listing(given) or 0}.")
    if all(isinstance(value, str) for value in given):
        if labelling != "value":
            raise ProxyCIError(
                f"support holds words ({listing(given)}), which have no order. Give ascending numbers, "
                "or pass labelling='value' for an unordered outcome."
            )
        if len(set(given)) == len(given):
            return [str(value) for value in given]
    real = all(isinstance(value, numbers.Real | np.bool_) for value in given)
    finite = real and all(-_HUGE < value < _HUGE for value in given)
    if finite and all(low < high for low, high in pairwise(given)):
        return [plain(float(value)) for value in given]
    raise ProxyCIError(f"support must be distinct finite numbers in ascending order, not {listing(given)}.")


def _support(values: Sequence[Level]) -> Support:
    scores = None if isinstance(values[0], str) else np.array(values, dtype=float)
    return Support(tuple(map(str, values)), scores)


def support_columns(support_by: Any) -> list[str]:
    """List the ``support_by`` columns."""
    names = [] if support_by is None else [support_by] if isinstance(support_by, str) else support_by
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ProxyCIError("support_by must be a column's name or a list of names.")
    return list(names)


def find_strata(
    names: Sequence[str], keys: Sequence[tuple[Level, ...]], selection: Selection, arms: Arms | None
) -> Array:
    """Find each row's entry in the dict of supports, were the row set to each arm."""
    columns = []
    for name in names:
        is_arm = arms is not None and name == arms.name
        column = Column(name, arms.arm, arms.levels) if arms and is_arm else selection.single(name)
        if (coded := column.discrete(MAX_LEVELS)) is None:
            raise ProxyCIError(f"support_by={name!r} has over {MAX_LEVELS} values. Name a discrete column.")
        columns.append(coded)
    cells = list(zip(*(locate([k[i] for k in keys], c.levels or ()) for i, c in enumerate(columns)), strict=True))
    found = [cell for cell in cells if -1 not in cell]
    if len(set(found)) < len(found):
        raise ProxyCIError("support has two keys for one stratum. Keep one of them.")
    stratum: Array = np.full((1 if arms is None else len(arms.levels), selection.n), -1, dtype=code_type(len(keys)))
    for arm, line in enumerate(stratum):
        codes = [arms.codes(arm) if arms and c.name == arms.name else c.values for c in columns]
        for position, cell in enumerate(cells):
            line[np.logical_and.reduce([c == level for c, level in zip(codes, cell, strict=True)])] = position
        if line[row := int(line.argmin())] < 0:
            values = [(column.levels or ())[c[row]] for column, c in zip(columns, codes, strict=True)]
            where = ", ".join(f"{name}={value!r}" for name, value in zip(names, values, strict=True))
            raise ProxyCIError(f"support has no entry for {where}. Give the support of every stratum.")
    return stratum


def build_support(support: Any, names: list[str], labelling: str, selection: Selection, arms: Arms | None) -> Support:
    """Check the support, and find the stratum of each row if it differs by stratum."""
    if not names:
        return _support(_values(support, labelling, 2))
    if not isinstance(support, Mapping) or not support:
        raise ProxyCIError(
            f"With support_by, support must be a dict from each value of {listing(names)} to that "
            "stratum's support, such as {0: (0, 1), 1: (0, 1, 2)}."
        )
    keys = [tuple(map(plain, key if isinstance(key, tuple) else (key,))) for key in support]
    if any(len(key) != len(names) for key in keys):
        raise ProxyCIError(f"Each key of support needs one value for each of {listing(names)}.")
    lists = [_values(values, labelling, 1) for values in support.values()]
    stratum = find_strata(names, keys, selection, arms)
    # A stratum without rows must not add a class that no row can have.
    used = np.flatnonzero(np.bincount(stratum.ravel(), minlength=len(keys)))
    if len(used) < len(keys):
        keys, lists = [keys[i] for i in used], [lists[i] for i in used]
        stratum = np.searchsorted(used, stratum).astype(stratum.dtype)
    union = list(dict.fromkeys(value for values in lists for value in values))
    words = [isinstance(value, str) for value in union]
    union = _values(union if any(words) else sorted(union), labelling, 2)
    allowed = np.array([[value in values for value in union] for values in lists])
    return replace(_support(union), allowed=allowed, stratum=stratum, by=tuple(names), keys=tuple(keys))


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
    if not (own := models[leading.proxy]).factors:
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
        involves = re.compile(rf"(?<!\w){re.escape(formulas.treatment_code or '~')}(?!\w)").search
        common = set.intersection(*(set(map(frozenset, model.terms)) for model in models))
        kept = [term for term in own.terms if frozenset(term) not in common or any(map(involves, term))]
        if dropped := [":".join(term) for term in own.terms if term and term not in kept]:
            text = (
                f"A shift of every proxy by {listing(dropped)} cannot be told from a change in the outcome, so "
                f"{name!r} is taken as unshifted."
            )
            notes.append(Note(text))
    models[leading.proxy] = INTERCEPT.plus(kept)
    return replace(formulas, measurement=models)


def check_trait(study: ClassStudy) -> None:
    """Refuse a continuous outcome that nothing gives a scale."""
    if study.trait is None:
        return
    part = study.anchor_part
    if study.trait.anchored and not study.proxies[study.anchor.proxy].family.continuous:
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
