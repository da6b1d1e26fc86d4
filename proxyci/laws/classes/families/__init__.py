"""A proxy's possible laws given the class. A new one is a file here, with its ``Kind``, and an entry in FAMILIES."""

from __future__ import annotations

from proxyci.laws.classes.families.base import Density, Family, Kind
from proxyci.laws.classes.families.discrete import BINNED, CATEGORICAL
from proxyci.laws.classes.families.gaussian import GAUSSIAN, UNCENSORED
from proxyci.laws.classes.families.logistic import Logistic
from proxyci.laws.classes.families.partial import Partial, with_gaps
from proxyci.laws.classes.families.tabular import Tabular
from proxyci.study import Proxy

__all__ = ["FAMILIES", "Density", "Family", "Kind", "Logistic", "Partial", "Tabular", "kind_of", "with_gaps"]

FAMILIES = {kind.name: kind for kind in (CATEGORICAL, BINNED, GAUSSIAN, UNCENSORED)}


def kind_of(proxy: Proxy) -> Kind:
    """Return the whole record of a proxy's family."""
    return FAMILIES[proxy.family.name]
