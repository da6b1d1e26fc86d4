"""The factors that have a coefficient for each level, recovered from a design's columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from proxyci.numerics.types import Array
from proxyci.study.design import Design
from proxyci.study.studies import Study


def factors(design: Design) -> Iterator[tuple[str, list[str], Array]]:
    """Give the code, the levels and each row's level, for every factor that has a coefficient for each level."""
    if (sites := design.sites) is not None:
        yield sites.name, list(sites.labels), sites.site
    plan, plain = design.recipe.get("columns", ()), design.plain
    for code, factor in design.recipe.get("factors", {}).items():
        own = [i for i in plain if i < len(plan) and len(plan[i]) == 1 and plan[i][0][0] == code]
        levels = factor.get("levels") or []
        if 0 < len(levels) - 1 <= len(own) and own[0] not in design.by_arm and (sites is None or code != sites.name):
            full = plan[own[0]][0][1]
            coded = factor["matrices"].get(full, np.eye(len(levels))[:, 1 - full :])[:, [plan[i][0][2] for i in own]]
            # Any coding of full rank gives back the level's number as a linear function of its columns.
            coded = np.column_stack([coded, np.ones(len(levels))])
            line = np.linalg.lstsq(coded, np.arange(len(levels)), rcond=None)[0]
            number = sum((weight * plain[i] for weight, i in zip(line, own, strict=False)), line[-1])
            yield code, [str(level) for level in levels], np.rint(number).astype(np.intp)


def confined(study: Study, unit: Array, counts: Array | None = None) -> tuple[float, str]:
    """Find the factor with most rows at levels that lie in one unit. Return the share of those rows, and its code."""
    found = [(0.0, "")]
    designs = [*([] if study.treatment is None else [study.treatment.design]), study.outcome]
    for code, levels, level in (factor for design in designs for factor in factors(design)):
        home = np.zeros(len(levels), dtype=unit.dtype)
        home[level] = unit
        found.append((float(np.average(np.bincount(level, home[level] != unit)[level] == 0, weights=counts)), code))
    return max(found)
