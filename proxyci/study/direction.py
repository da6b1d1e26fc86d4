"""Whether the proxies' own words or values contradict the direction that the outcome was given."""

from __future__ import annotations

from collections.abc import Sequence

from proxyci.study.levels import listing
from proxyci.study.variables import Variable


def dissent(parts: Sequence[Variable], signs: Sequence[float], support: int = 0) -> str:
    """Name the proxies that outvote the rest, with the level that then marks the lowest outcome. Empty if none do.

    ``signs`` has 1 for each part that rises with the outcome, −1 if it falls, and 0 if it has no say. Words such as
    "positive" decide, and only if they tie do yes and no, or 1 and 0. ``support`` is one more vote of the latter.
    """
    for says, total in ((2, 0.0), (1, float(support))):
        voters = [(part, sign) for part, sign in zip(parts, signs, strict=True) if part.says == says]
        if total := total + sum(sign for _, sign in voters):
            against = [f"{part.name} = {(part.levels or ())[-1]}" for part, sign in voters if sign < 0]
            return listing(against) if total < 0 else ""
    return ""
