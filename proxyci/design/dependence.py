"""The ``dependence`` and ``equal_loadings`` keywords."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from proxyci.exceptions import ProxyCIError, suggest
from proxyci.study import Proxy
from proxyci.study.studies import C


def unfit_to_share(proxy: Proxy) -> str:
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
        if proxy.name in names and (why := unfit_to_share(proxy)):
            raise ProxyCIError(
                f"dependence= needs binary, ordered or binned proxies, and {proxy.name!r} {why}, or list the others."
            )
    if len(names) == 1:
        raise ProxyCIError(f"dependence= needs at least two proxies to share an error, and has only {names[0]!r}.")
    proxies = tuple(replace(proxy, shared=proxy.name in names) for proxy in study.proxies)
    return replace(study, proxies=proxies, equal_loadings=bool(equal_loadings))
