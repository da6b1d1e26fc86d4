"""Measurements whose values pile up at a limit of detection.

The rows beyond a limit share one recorded value: the limit itself, or a stand-in such as half of it or zero. A stand-in
lies apart from the other values, and the limit is then taken to be where these begin.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammainc, ndtr, ndtri

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.limits import FEW_VALUES
from proxyci.frames.missing_codes import check_numbers
from proxyci.numerics.ranks import midranks, normal_scores, unit_scaled
from proxyci.numerics.types import Array
from proxyci.study import Limit, Proxy, Reading, Variable
from proxyci.study.levels import listing, rows_text
from proxyci.study.studies import C

_NEIGHBOURS = 10
_LEAST_SHARE, _DRAWN = 0.005, 10_000
_EXCESS, _LEVEL = 1.5, 1e-3
"""A pile has clearly more than so many times the rows that its neighbours lead one to expect, at this level."""
_APART = 12
"""A stand-in lies farther from the other values than so many times the distance between two of their rows."""
_CLEAR = 3.5
_ALONE = 10
"""A pile amid other values has so many times the rows of any of them, which no preferred digit has."""
_THINNING = {10: 3.0, 40: 2.0}
"""How much farther apart than the next ones so many end values may lie by chance, about once in 100,000 columns."""
_SKEWED = 0.02
"""The share of a marker's variance that its normal scores must leave, for its logarithm to be tried."""


def _may_pile(values: Array) -> bool:
    """Spare a long column its sorting if no two of some thousands of rows, in which any pile would show, are equal."""
    if len(values) <= _DRAWN:
        return True
    some = values[:_DRAWN]
    return len(np.unique(known := some[~np.isnan(some)])) < max(len(known), _DRAWN / 2)


def _is_pile(counts: Array) -> bool:
    """Tell whether the first of some distinct values has more rows than rounding or skewness would give it."""
    near = np.log(counts[1 : 1 + int(np.clip(len(counts) // 4, 3, _NEIGHBOURS))])
    places = np.arange(1, len(near) + 1)
    # The line is laid over the highest of the counts, since digit preference heaps every fifth or tenth value.
    line = np.max(near - np.polyfit(places, near, 1)[0] * places)
    steep = counts[1] * ((counts[1] + 5) / (counts[2] + 5)) ** 3
    expected = _EXCESS * max(np.exp(line), steep if counts[1] > counts[2] else 0.0)
    error = np.sqrt(1 + _EXCESS)  # the neighbours' counts are uncertain too
    unlikely = gammainc(counts[0] / error**2, expected / error**2) < _LEVEL
    return bool(unlikely and counts[0] >= _LEAST_SHARE * counts.sum())


def _thins_out(rest: Array, scores: Array, step: float) -> bool:
    """Tell whether sorted values grow sparse toward the first, as a tail does. At a limit they break off."""
    return any(
        (rest[k] - rest[0] - step) / (scores[k] - scores[0])
        > most * (rest[end] - rest[k] + step) / (scores[end] - scores[k])
        for k, most in _THINNING.items()
        if (end := min(11 * k, len(rest) // 2)) > 3 * k
    )


def _lies_within(values: Array, others: Sequence[Variable]) -> bool:
    """Tell whether the other proxies put the rows at the least of some values clearly above those just beyond it."""
    pile, score = values == np.nanmin(values), np.zeros(len(values))
    rest = ~np.isnan(values) & ~pile
    ranks = normal_scores(values[rest])
    for other in others:
        own = np.nan_to_num(normal_scores(other.numbers()))
        score += own * (own[rest] @ ranks)
    sides = score[pile], score[rest][ranks <= np.quantile(ranks, 0.2)]
    return bool(sides[0].mean() - sides[1].mean() > _CLEAR * np.sqrt(sum(side.var() / len(side) for side in sides)))


def _floor(points: Array, counts: Array) -> Limit | None:
    """Describe the pile at the first of some rising values, unless the others are a whole law by themselves."""
    rest, share, steps = np.repeat(points[1:], counts[1:]), counts[0] / counts.sum(), np.diff(points[1:])[:_NEIGHBOURS]
    scores = ndtri((counts[0] + np.arange(len(rest)) + 0.5) / counts.sum())
    gap, step = points[1] - points[0], steps.min()
    apart = gap > max(1.5 * steps.max(), _APART * steps.sum() / counts[1 : 1 + len(steps)].sum())
    if (apart or points[0] == 0) and _thins_out(rest, scores, step):
        return None
    limit = points[1] - step / 2 if apart else points[0] + min(gap, step) / 2  # half a step allows for rounding
    half, z = len(rest) // 2, ndtri(share)
    sd = (rest[half] - limit) / (scores[half] - z)
    return float(points[0]), float(limit), float(limit - sd * (z + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / share))


def _rows_at(value: float, rows: float | np.integer, total: float | np.integer) -> str:
    return f"{rows_text(int(rows))} ({rows / total:.0%}) at {value + 0.0:.4g}"


def _inner_pile(name: str, points: Array, counts: Array, censored: bool) -> list[Note]:
    """Name a pile that is at neither end, as a second limit or one arm's own limit leaves."""
    inner = counts[1:-1]
    ranked = np.sort(inner)[::-1]
    piles = np.flatnonzero(inner >= max(_ALONE * ranked[3], 0.02 * counts.sum(), 2 * _ALONE)) + 1
    if not len(piles) or not (censored or 2 * len(points) > counts.sum() - counts[piles].sum()):
        return []
    text = (
        f"The proxy {name!r} has a pile of {_rows_at(points[piles[-1]], counts[piles[-1]], counts.sum())}, amid its "
        "other values, and it is used as a number. If it stands for a limit of detection, record every value beyond "
        "the strictest limit as that limit, so that they are modelled as censored. If it fills gaps, set it to NaN."
    )
    return [Note.warning(InputWarning, text)]


def _find_limits(part: Variable, others: Sequence[Variable]) -> tuple[Variable, list[str], list[Note]]:
    """Give a column its limits and a phrase for each, and name any other pile."""
    if not _may_pile(part.values):
        return part, [], []
    points, counts = np.unique(part.values[part.observed], return_counts=True)
    if len(points) <= FEW_VALUES:
        return part, [], []
    found: dict[int, Limit] = {}
    phrases, notes = [], []
    for sign, end, beyond in ((1, "lowest", "below"), (-1, "highest", "above")):
        own, rows = sign * points[::sign], counts[::sign]
        if not _is_pile(rows):
            continue
        pile = f"a pile of {_rows_at(sign * own[0], rows[0], int(counts.sum()))}, its {end} value"
        if (limit := _floor(own, rows)) is None or _lies_within(sign * part.values, others):
            why = "the other proxies are not extreme in those rows" if limit else "its other values thin out toward it"
            text = (
                f"The proxy {part.name!r} has {pile}. That is used as a number, since {why}. If it is a code for a "
                "missing answer, set it to NaN. If it is real, families='binned' describes it better."
            )
            notes.append(Note.warning(InputWarning, text))
            continue
        found[sign] = sign * limit[0], sign * limit[1], sign * limit[2]
        phrases.append(f"{pile}, as a limit of detection leaves of values {beyond} {found[sign][1] + 0.0:.3g}")
    notes += _inner_pile(part.name, points, counts, bool(found))
    return replace(part, floor=found.get(1), ceiling=found.get(-1)), phrases, notes


def _lognormal(part: Variable, others: Sequence[Variable]) -> Variable | None:
    """Give a marker the means that a log-normal law has beyond its limits, if its logarithm is what is linear.

    A normal law would put such a concentration's censored values far below zero.
    """
    rows, sides = np.flatnonzero(part.observed & (part.sides() == 0)), part.sides()[part.observed]
    if (values := part.values[rows]).min() <= 0 or (part.floor and part.floor[0] < 0):
        return None
    scores = ndtri((np.sum(sides < 0) + midranks(values)) / len(sides))
    plain, logged = (1 - np.corrcoef(own, scores)[0, 1] ** 2 for own in (unit_scaled(values), np.log(values)))
    links = [(0.0, 0.0)]
    for other in others:
        if (both := other.observed[rows]).sum() > _NEIGHBOURS and np.ptp(theirs := other.numbers()[rows][both]):
            pairs = unit_scaled(np.array([values[both], theirs])), (np.log(values[both]), normal_scores(theirs))
            links.append((abs(np.corrcoef(*pairs[0])[0, 1]), abs(np.corrcoef(*pairs[1])[0, 1])))
    if plain < max(_SKEWED, 2 * logged) or np.subtract(*np.max(links, axis=0)) > 0:
        return None
    sd, centre = np.polyfit(scores, np.log(values), 1)

    def filled(limit: Limit | None, side: int) -> Limit | None:
        z = -side * (np.log(limit[1]) - centre) / sd if limit else 0.0
        return limit and (*limit[:2], float(np.exp(centre + sd**2 / 2) * ndtr(z + side * sd) / ndtr(z)))

    return replace(part, floor=filled(part.floor, -1), ceiling=filled(part.ceiling, 1))


def _law_for(
    proxy: Proxy, others: Sequence[Variable], known: Mapping[str, Reading], trait: bool, anchor: bool
) -> tuple[Proxy, str]:
    """Choose the law of a measurement with limits, and say which it is. In bins, a pile is a level of its own."""
    parts, readings = proxy.parts, known.values()
    binned = replace(proxy, family=next(family for family in readings if family.binned))
    in_bins = f"so {proxy.name!r} is binned, with the censored values in the end bin."
    if not trait:
        return binned, f"No normal law within classes gives that, {in_bins}"
    if len(parts) == 1 and (skewed := _lognormal(parts[0], others)):
        if not anchor:
            return binned, f"It is too skewed for a censored normal law, {in_bins}"
        means = " or ".join(f"{limit[2]:.3g}" for limit in (skewed.floor, skewed.ceiling) if limit)
        return replace(proxy, parts=(skewed,), family=next(family for family in readings if not family.censors)), (
            f"It is too skewed for a censored normal law, so those rows count as {means}, the mean beyond the limit "
            "of a log-normal one. That is approximate, and no interval allows for it. Its logarithm would be "
            "modelled as censored."
        )
    if np.abs([part.sides() for part in parts]).sum(axis=0).max() == 1:
        mean = " The outcome is the mean that it would have without the limit." * anchor
        return proxy, f"It is modelled as censored (Tobit), with normal errors.{mean}"
    if anchor:
        raise ProxyCIError(
            f"{listing(part.name for part in parts if part.censored)} have piles of values at limits of detection. No "
            "row may be censored in two parts of the anchor's block. Take one of them out, or if the piled values "
            f"are real, pass families={{{parts[0].name!r}: 'uncensored'}}."
        )
    return binned, f"Some rows are censored in two parts of one block, {in_bins}"


def allow_for_limits(study: C, known: Mapping[str, Reading], notes: list[Note]) -> C:
    """Find the proxies' limits, and give each a law that allows for them.

    ``notes`` receives what is found, and the warnings of codes among the other values. With checked rows a limit is
    only remarked on, since their estimate rests on no proxy's law.
    """
    proxies, warn = list(study.proxies), study.validation is None
    for k, proxy in enumerate(study.proxies):
        family, parts, findings = proxy.family, [], []
        others = [part for other in study.proxies if other is not proxy for part in other.parts if part.directed]
        for part in proxy.parts:
            if part.levels is None and family.censors:
                part, phrases, piles = _find_limits(part, others)
                findings += [f"The proxy {part.name!r} has {', and '.join(phrases)}."] * bool(phrases)
                notes += piles * (family.continuous and warn)
            if part.levels is None:
                plain = np.where(part.sides() == 0, part.values, np.nan) if part.censored else part.values
                check_numbers(part.name, plain, "The proxy", notes)
            parts.append(part)
        if findings and not family.continuous:
            notes.append(Note(" ".join([*findings, "Its bins allow for that."])))
        elif findings:
            anchor = study.anchored and study.anchor.proxy == k and warn
            proxies[k], law = _law_for(replace(proxy, parts=tuple(parts)), others, known, bool(study.trait), anchor)
            literal = f"If the piled values are real, pass families={{{parts[0].name!r}: 'uncensored'}}."
            text = " ".join([*findings, law, literal])
            notes.append(Note.warning(InputWarning, text) if warn else Note(text))
    return replace(study, proxies=tuple(proxies))
