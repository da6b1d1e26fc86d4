"""The ``proxies``, ``families``, ``order_by``, ``dependence`` and ``equal_loadings`` keywords."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from proxyci.design.variables import categorical, check_varies
from proxyci.exceptions import Note, ProxyCIError, check_choice, suggest
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES, MAX_LEVELS, MAX_PROXIES
from proxyci.study import Anchor, Design, FamilySpec, Proxy, Variable
from proxyci.study.levels import listing
from proxyci.study.studies import C

Names = list[tuple[str, ...]]
"""For each proxy, the names of its parts."""


def proxy_names(proxies: Any) -> Names:
    """Check the list of proxies."""
    if isinstance(proxies, str | Mapping | set | frozenset) or not np.iterable(proxies):
        raise ProxyCIError("proxies must be a list of column names, such as ['W', 'Z', 'V'].")
    blocks = [tuple(item) if isinstance(item, tuple | list) else (item,) for item in proxies]
    if not all(block and all(isinstance(part, str | int | np.integer) for part in block) for block in blocks):
        raise ProxyCIError("Each proxy must be a column's name, or a tuple of names for a block.")
    if not blocks:
        raise ProxyCIError("proxies is empty. Name at least one column.")
    names = [tuple(map(str, block)) for block in blocks]
    parts = [part for block in names for part in block]
    if len(parts) > MAX_PROXIES:
        raise ProxyCIError(
            f"{len(parts):,} proxy columns were given, and the limit is {MAX_PROXIES}. Combine some into scores."
        )
    if len(set(parts)) < len(parts):
        repeated = dict.fromkeys(part for part in parts if parts.count(part) > 1)
        raise ProxyCIError(f"proxies names {listing(repeated)} more than once. Name each column once.")
    return names


def by_proxy(value: Any, names: Names, keyword: str) -> list[Any]:
    """Spread a keyword that is one value for all proxies, or a dict by proxy."""
    if not isinstance(value, Mapping):
        return [value] * len(names)
    position: dict[Any, int] = {}
    for i, block in enumerate(names):
        position.update(dict.fromkeys([frozenset(block), " + ".join(block), *block], i))
    spread: dict[int, Any] = {}
    for key, item in value.items():
        found = position.get(frozenset(map(str, key)) if isinstance(key, tuple) else str(key))
        if found is None:
            parts = [part for block in names for part in block]
            raise ProxyCIError(f"{keyword} names {key!r}, which is not a proxy." + suggest(key, parts))
        if spread.setdefault(found, item) != item:
            raise ProxyCIError(f"{keyword} has two entries for the block {names[found]}. Give one.")
    return [spread.get(i) for i in range(len(names))]


def find_anchor(order_by: Any, names: Names) -> Anchor:
    """Locate the ``order_by`` column."""
    if order_by is None:
        return Anchor()
    position = {part: (i, j) for i, block in enumerate(names) for j, part in enumerate(block)}
    name = str(order_by).strip() if str(order_by) not in position else str(order_by)
    if name in position:
        return Anchor(*position[name])
    if name[:1] in ("-", "+") and name[1:].strip() in position:
        return Anchor(*position[name[1:].strip()], sign=-1 if name[0] == "-" else 1)
    raise ProxyCIError(
        f"order_by={order_by!r} is not one of the proxies ({listing(position)})." + suggest(name, position)
    )


def _code_part(raw: Column, family: FamilySpec | None, is_anchor: bool, notes: list[Note]) -> Variable:
    role = "The order_by proxy" if is_anchor else "The proxy"
    by_levels = not raw.numeric or (raw.kind == "ordered" if family is None else not family.numeric)
    column = raw.unambiguous().discrete(MAX_LEVELS if by_levels else FEW_VALUES)
    check_varies(column or raw, "The proxy")
    if by_levels and column is None:
        remedy = "Use families='binned'" if raw.numeric else "Merge levels, or code it as numbers"
        raise ProxyCIError(
            f"The proxy {raw.name!r} has over {MAX_LEVELS} levels, the limit for a categorical proxy. {remedy}."
        )
    if column is None:
        return Variable(raw.name, raw.floats())
    if family is not None and len(column.labels) < family.fewest:
        raise ProxyCIError(
            f"The proxy {raw.name!r} has only the values {listing(column.levels or ())}, too few for "
            f"the {family.name} family. Use 'categorical' for it."
        )
    # Even where floats are wanted, the levels are checked, and an ordered category sets the scores.
    variable = categorical(column, role, is_anchor, notes)
    return variable if by_levels or family is None else Variable(raw.name, variable.numbers())


def code_proxy(
    columns: list[Column],
    asked: Any,
    known: Mapping[str, FamilySpec],
    anchor: int | None,
    measurement: Design | None,
    notes: list[Note],
) -> Proxy:
    """Code one proxy or block.

    Parameters
    ----------
    columns : list of Column
        Its parts, on the rows used.
    asked : str or None
        The family's name.
    known : dict
        The families. By default a proxy is categorical, or binned if some part has no levels.
    anchor : int or None
        The part whose direction sets the sign of the effect, if it is one of these.
    measurement : Design or None
    notes : list of Note
        Receives the warnings.
    """
    name = " + ".join(column.name for column in columns)
    if asked is not None:
        check_choice("families", asked, known)
    family = known.get(asked)
    if family is not None and len(columns) > 1 and not family.blocks:
        raise ProxyCIError(f"The block {name!r} cannot be {asked}. Use 'binned' or 'categorical' for it.")
    if family is not None and family.numeric and not any(column.unambiguous().numeric for column in columns):
        raise ProxyCIError(
            f"The proxy {name!r} holds words ({listing(columns[0].levels or ())}), so it cannot be {asked}. "
            "Use 'categorical' for it: families may be a dict by proxy."
        )
    parts = tuple(_code_part(column, family, j == anchor, notes) for j, column in enumerate(columns))
    default = known["binned" if any(part.levels is None for part in parts) else "categorical"]
    return Proxy(name, parts, family or default, measurement)


def random_effect_refusal(proxy: Proxy) -> str:
    """Say why a proxy cannot share a random effect, or return nothing."""
    part = proxy.parts[0]
    if len(proxy.parts) > 1:
        return "is a block. Give its parts as proxies of their own"
    if proxy.family.continuous:
        return f"is {proxy.family.name}. Use families='binned' for it"
    if not part.directed and len(part.levels or ()) > 2:
        return "has levels with no order. Code them as numbers or as an ordered category"
    return ""


def _named(study: C, dependence: Any) -> list[str]:
    owners = {part.name: proxy.name for proxy in study.proxies for part in proxy.parts}
    if isinstance(dependence, bool | np.bool_) or dependence is None:
        return [proxy.name for proxy in study.proxies] if dependence else []
    if isinstance(dependence, str | Mapping) or not np.iterable(dependence):
        raise ProxyCIError(f"dependence must be True, or a list of the proxies that share errors, not {dependence!r}.")
    given = list(dependence)
    for name in given:
        if str(name) not in owners:
            raise ProxyCIError(f"dependence names {name!r}, which is not a proxy.{suggest(name, owners)}")
    return list(dict.fromkeys(owners[str(name)] for name in given))


def read_dependence(study: C, dependence: Any, equal_loadings: Any) -> C:
    """Mark the proxies that share a random effect."""
    names = _named(study, dependence)
    if not isinstance(equal_loadings, bool | np.bool_):
        raise ProxyCIError(f"equal_loadings must be True or False, not {equal_loadings!r}.")
    if equal_loadings and not names:
        raise ProxyCIError("equal_loadings is about the random effect, so it needs dependence= too.")
    for proxy in study.proxies:
        if proxy.name in names and (why := random_effect_refusal(proxy)):
            raise ProxyCIError(
                f"dependence= needs binary, ordered or binned proxies, and {proxy.name!r} {why}, or list the others."
            )
    if len(names) == 1:
        raise ProxyCIError(f"dependence= needs at least two proxies to share an error, and has only {names[0]!r}.")
    proxies = tuple(replace(proxy, random_effect=proxy.name in names) for proxy in study.proxies)
    return replace(study, proxies=proxies, equal_loadings=bool(equal_loadings))
