"""A proxy's possible laws given the class. A new one is a file here, a line of FAMILIES, and its name in ``design``."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.latent.coding import Coding
from proxyci.latent.families.base import Family
from proxyci.latent.families.gaussian import Gaussian
from proxyci.latent.families.logistic import Logistic
from proxyci.latent.families.partial import Partial, with_gaps
from proxyci.latent.families.tabular import Tabular
from proxyci.numerics.types import Array
from proxyci.study import Proxy, project

__all__ = ["FAMILIES", "Family", "Gaussian", "Logistic", "Partial", "Tabular", "with_gaps"]


def _whitened(proxy: Proxy, coding: Coding) -> Array | None:
    if proxy.measurement is None or coding.whitener is None:
        return None
    return project(coding.whitener, proxy.measurement)


def _discrete(proxy: Proxy, coding: Coding) -> Family:
    family = _levels(proxy, coding)
    return family if len(proxy.parts) == 1 else with_gaps(family, coding.read(proxy))


def _levels(proxy: Proxy, coding: Coding) -> Family:
    codes, x = coding.codes(proxy), _whitened(proxy, coding)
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


def _gaussian(proxy: Proxy, coding: Coding) -> Family:
    values = np.nan_to_num((proxy.parts[0].values - coding.location) / coding.scale, copy=False)
    return Gaussian(coding, coding.codes(proxy), None, values, _whitened(proxy, coding))


FAMILIES: dict[str, Callable[[Proxy, Coding], Family]] = {
    "categorical": _discrete,
    "binned": _discrete,
    "gaussian": _gaussian,
}
