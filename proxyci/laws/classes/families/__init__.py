"""A proxy's possible laws given the class. A new one is a file here, with its ``Kind``, and an entry in FAMILIES."""

from __future__ import annotations

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.coding import Coding
from proxyci.laws.classes.families.base import Density, Family, Kind, whitened
from proxyci.laws.classes.families.gaussian import GAUSSIAN, UNCENSORED
from proxyci.laws.classes.families.logistic import Logistic
from proxyci.laws.classes.families.partial import Partial, with_gaps
from proxyci.laws.classes.families.tabular import Tabular
from proxyci.study import Proxy

__all__ = ["BINNED", "FAMILIES", "Density", "Family", "Kind", "Logistic", "Partial", "Tabular", "kind_of", "with_gaps"]


def _discrete(proxy: Proxy, coding: Coding) -> Family:
    """Set up a law of levels: a proxy's own, or its bins."""
    family = _levels(proxy, coding)
    return family if len(proxy.parts) == 1 else with_gaps(family, coding.read(proxy))


def _levels(proxy: Proxy, coding: Coding) -> Family:
    codes, x = coding.codes(proxy), whitened(proxy, coding)
    if x is None or coding.whitener is None:
        return Tabular(coding, codes, None)
    if coding.strata is None:
        return Logistic(coding, codes, None, x)
    # In the basis of its own distinct rows, a saturated design is a set of indicators.
    indicators = np.linalg.solve(coding.whitener @ coding.strata, x)
    if np.abs(indicators - (indicators > 0.5)).max(initial=0.0) > 1e-6:
        raise ProxyCIError(
            f"The measurement model of {proxy.name!r} has one table for each combination of its "
            "covariates, and some rows have a combination that the fit never saw. Leave them out."
        )
    return Tabular(coding, codes, None, indicators.argmax(axis=0).astype(np.int16))


CATEGORICAL = Kind(name="categorical", blocks=True, build=_discrete)
BINNED = Kind(name="binned", numeric=True, binned=True, blocks=True, build=_discrete)
FAMILIES = {kind.name: kind for kind in (CATEGORICAL, BINNED, GAUSSIAN, UNCENSORED)}


def kind_of(proxy: Proxy) -> Kind:
    """Return the whole record of a proxy's family."""
    return FAMILIES[proxy.family.name]
