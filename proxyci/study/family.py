"""A regression's family, which is one of statsmodels': what it allows, and its recipe of plain values."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, TypedDict

import numpy as np

from proxyci.exceptions import ProxyCIError

_PARAMETERS = {"NegativeBinomial": ("alpha",), "Tweedie": ("var_power",), "Power": ("power",)}
"""Those of the families and links that have any."""
_MEANS = np.array([0.2, 0.7])
"""Means that every family allows."""


class FamilyRecipe(TypedDict):
    """The classes' names in statsmodels, and their keywords. ``own`` is a family that these do not describe."""

    name: str
    keywords: dict[str, float]
    link: str
    link_keywords: dict[str, float]
    own: Any


def _name(part: Any) -> str:
    """Name the nearest of statsmodels' classes. Those in lower case are deprecated aliases."""
    names = (kind.__name__ for kind in type(part).__mro__ if kind.__module__.startswith("statsmodels."))
    return next(name for name in names if not name.islower())


def _describe(part: Any) -> tuple[str, dict[str, float]]:
    name = _name(part)
    return name, {keyword: float(getattr(part, keyword)) for keyword in _PARAMETERS.get(name, ())}


def _same(first: Any, second: Any) -> bool:
    one, other = ([own.link(_MEANS), own.variance(_MEANS)] for own in (first, second))
    return np.array_equal(one, other)


def family_recipe(family: Any) -> FamilyRecipe:
    """Check the user's family, or its class, and describe it so that any version of statsmodels can build it."""
    from statsmodels.genmod.families import Family

    if isinstance(family, type) and issubclass(family, Family) and family is not Family:
        family = family()
    if not isinstance(family, Family):
        raise ProxyCIError(
            "family must be one of statsmodels' families, such as sm.families.Poisson() or "
            f"sm.families.Binomial(sm.families.links.Log()), not {family!r}. The proxies' own go in families=."
        )
    (name, keywords), (link, link_keywords) = _describe(family), _describe(family.link)
    recipe = FamilyRecipe(name=name, keywords=keywords, link=link, link_keywords=link_keywords, own=None)
    with suppress(TypeError):  # as from the base classes
        if _same(build_family(recipe), family):
            return recipe
    own_link = not type(family.link).__module__.startswith("statsmodels.")
    return {**recipe, "link": type(family.link).__name__ if own_link else link, "own": family}


def build_family(recipe: FamilyRecipe) -> Any:
    """Undo `family_recipe`."""
    from statsmodels.genmod import families

    if (own := recipe["own"]) is not None:
        return own() if callable(own) else own  # one that did not survive saving says so when it is called
    link = getattr(families.links, recipe["link"])(**recipe["link_keywords"])
    return getattr(families, recipe["name"])(link, **recipe["keywords"], check_link=False)


def is_canonical(family: Any) -> bool:
    """Tell whether the mean's slope in the linear predictor is the variance."""
    return bool(np.abs(family.link.deriv(_MEANS) * family.variance(_MEANS) - 1).max() < 1e-12)


def mean_range(family: Any) -> tuple[float, float]:
    """Return the ends of the means at which a family has a variance."""
    if (name := _name(family)) in ("Gaussian", "Family") or getattr(family, "var_power", 1) == 0:
        return -np.inf, np.inf
    return 0.0, 1.0 if name == "Binomial" else np.inf


def allows_zero(family: Any) -> bool:
    """Tell whether a response can lie at the lower of those ends."""
    return _name(family) not in ("Gamma", "InverseGaussian") and getattr(family, "var_power", 1) < 2
