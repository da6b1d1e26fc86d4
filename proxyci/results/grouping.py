"""The groups within which the proxies' laws are shown."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from proxyci.exceptions import ProxyCIError
from proxyci.formulas.expression import compile_factor
from proxyci.frames.index import align
from proxyci.frames.limits import MAX_SUBGROUPS
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Design
from proxyci.study.levels import plain


def _column(design: Design, name: str) -> tuple[Array, Any] | None:
    """Recover a column's positions and values from a design in which it is a term of its own."""
    for code, factor in design.recipe["factors"].items():
        expression = compile_factor(code, tuple(factor["odd_names"]))
        terms = zip(design.recipe["columns"], design.columns, strict=True)
        own = [(pieces[0], column) for pieces, column in terms if len(pieces) == 1 and pieces[0][0] == code]
        whole = expression.program is None or code.replace(" ", "").startswith(f"C({name},")
        if not own or not (code == name or (whole and factor["variables"] == [name])):
            continue
        if (levels := factor["levels"]) is None:
            return pd.factorize(own[0][1], sort=True)
        unit = np.eye(len(levels))
        coded = np.array([factor["matrices"].get(full, unit[:, 1 - full :])[:, j] for (_, full, j), _ in own])
        if np.unique(coded, axis=1).shape[1] == len(levels):
            nearness = coded.T @ np.array([column for _, column in own]) - (coded**2).sum(axis=0)[:, None] / 2
            return nearness.argmax(axis=0), levels
    return None


def _named(study: ClassStudy, name: str) -> tuple[Array, Any]:
    designs, treatment = [p.measurement for p in study.proxies if p.measurement is not None], study.treatment
    if treatment is not None and name == treatment.name and any(design.by_arm for design in designs):
        return treatment.arm, treatment.levels
    if found := next(filter(None, (_column(design, name) for design in designs)), None):
        return found
    if any(name in factor["variables"] for design in designs for factor in design.recipe["factors"].values()):
        raise ProxyCIError(f"{name!r} is no term of its own in measurement=. Pass the column, as by=data[{name!r}].")
    raise ProxyCIError(
        f"No proxy's law depends on {name!r} in this model, so it would be the same in every group by assumption. "
        f"Fit again with measurement='~ C({name})'."
    )


def read_groups(study: ClassStudy, by: Any) -> tuple[str, tuple[str, ...], Array]:
    """Return the grouping's name, its labels, and each row's group. A row in none has −1."""
    if isinstance(by, str):
        name, (group, values) = by, _named(study, by)
    elif all(proxy.measurement is None for proxy in study.proxies):
        raise ProxyCIError("Without measurement=, each proxy's law is the same in every group by assumption.")
    elif (labels := align(study.origin, by, "by", labels=True)).ndim > 1:
        raise ProxyCIError("by must give one group for each row.")
    else:
        name, (group, values) = str(getattr(by, "name", None) or "group"), pd.factorize(labels, sort=True)
    if len(values) > MAX_SUBGROUPS:
        raise ProxyCIError(f"{name!r} has over {MAX_SUBGROUPS} values. Cut it into groups, and pass those as by=.")
    return name, tuple(str(plain(value)) for value in values), group
