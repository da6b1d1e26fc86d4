"""The record by which a family is known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from proxyci.laws.classes.coding import Coding
from proxyci.laws.classes.families.base import Family
from proxyci.numerics.types import Array
from proxyci.study import Proxy, Reading, project


@dataclass(frozen=True, kw_only=True)
class Kind(Reading):
    """One value of ``families=``.

    Attributes
    ----------
    build : callable
        Sets up the family in a proxy's rows.
    by_level : callable or None
        Takes what the family's ``described`` gives, (R, rows), to the chance of each level. None if it is that already.
    """

    build: Callable[[Proxy, Coding], Family]
    by_level: Callable[[Array, Coding], Array] | None = None


def whitened(proxy: Proxy, coding: Coding) -> Array | None:
    """Return the measurement design in orthonormal columns, (d, n), if there is one."""
    if proxy.measurement is None or coding.whitener is None:
        return None
    return project(coding.whitener, proxy.measurement)
