"""Continuous proxies that a normal law does not describe: those with limits of detection, or with extreme values.

The rows beyond a limit share one recorded value, and so form a pile: the limit itself, or a substitute such as half of
it or zero. A substitute lies apart from the other values, and the limit is then taken to be where these begin.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import gammainc, ndtr, ndtri

from proxyci.exceptions import InputWarning, Note, ProxyCIError
from proxyci.frames.columns import Column
from proxyci.frames.limits import FEW_VALUES
from proxyci.frames.missing_codes import check_numbers
from proxyci.numerics.arrays import Array, midranks, normal_scores, quantiles, unit_scaled
from proxyci.study import ClassStudy, FamilySpec, Limit, Proxy, Variable
from proxyci.study.counts import correlation, count, counts_of, moments, value_counts
from proxyci.study.levels import listing, rows_text
from proxyci.study.studies import C

_NEIGHBOURS = 10
_LEAST_SHARE, _SAMPLE = 0.005, 10_000
_EXCESS, _LEVEL = 1.5, 1e-3
"""A pile has clearly more than so many times the rows that its neighbours lead one to expect, at this level."""
_APART = 12
"""A substituted value lies farther from the other values than so many times the distance between two of their rows."""
_CRITICAL_Z = 3.5
_ISOLATED = 10
"""A pile amid other values has so many times the rows of any of them, which no preferred digit has."""
_THINNING = {10: 3.0, 40: 2.0}
"""How much farther apart than the next ones so many end values may lie by chance, about once in 100,000 columns."""
_SKEWED = 0.02
"""The share of a marker's variance that its normal scores must leave, for its logarithm to be tried."""
_FEWEST_PAIRED = 30
_KURTOSIS, _CORRELATION = 10.0, 0.6
"""A column is extreme above this kurtosis, if its values have under this correlation with their normal scores."""


def _may_pile(values: Array) -> bool:
    """Spare a long column its sorting if no two of some thousands of rows, in which any pile would show, are equal."""
    if len(values) <= _SAMPLE:
        return True
    some = values[:_SAMPLE]
    return len(np.unique(known := some[~np.isnan(some)])) < max(len(known), _SAMPLE / 2)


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


def _order_statistics(points: Array, counts: Array, ranks: list[int]) -> tuple[Array, Array]:
    """Return the values and the normal scores at some ranks, from 0, among the observations past the first point."""
    positions = counts[0] + np.array(ranks)
    return points[np.searchsorted(np.cumsum(counts), positions, "right")], ndtri((positions + 0.5) / counts.sum())


def _thins_out(points: Array, counts: Array, step: float) -> bool:
    """Tell whether the values past the first grow sparse toward it, as a tail does. At a limit they break off."""
    for k, most in _THINNING.items():
        if (end := min(11 * k, counts[1:].sum() // 2)) > 3 * k:
            (outer, inner), (outer_z, inner_z) = np.diff(_order_statistics(points, counts, [0, k, end]))
            if (outer - step) / outer_z > most * (inner + step) / inner_z:
                return True
    return False


def _lies_within(values: Array, others: Sequence[Variable], counts: Array | None) -> bool:
    """Tell whether the other proxies put the rows at the least of some values clearly above those just beyond it."""
    pile, score = values == np.nanmin(values), np.zeros(len(values))
    rest = ~np.isnan(values) & ~pile
    ranks = normal_scores(values[rest], weights := counts_of(counts, rest))
    for other in others:
        own = np.nan_to_num(normal_scores(other.numbers(), counts))
        score += own * np.average(own[rest] * ranks, weights=weights)
    rest[rest] = ranks <= quantiles(ranks, np.array([0.2]), weights)
    means, variances = np.transpose([moments(score[side], counts_of(counts, side)) for side in (pile, rest)])
    error = np.sqrt(np.sum(variances / [count(pile, counts), count(rest, counts)]))
    return bool(means[0] - means[1] > _CRITICAL_Z * error)


def _floor(points: Array, counts: Array) -> Limit | None:
    """Describe the pile at the first of some rising values, unless the others are a whole law by themselves."""
    share, steps = counts[0] / counts.sum(), np.diff(points[1:])[:_NEIGHBOURS]
    gap, step = points[1] - points[0], steps.min()
    apart = gap > max(1.5 * steps.max(), _APART * steps.sum() / counts[1 : 1 + len(steps)].sum())
    if (apart or points[0] == 0) and _thins_out(points, counts, step):
        return None
    limit = points[1] - step / 2 if apart else points[0] + min(gap, step) / 2  # half a step allows for rounding
    ((median,), (score,)), z = _order_statistics(points, counts, [counts[1:].sum() // 2]), ndtri(share)
    sd = (median - limit) / (score - z)
    return float(points[0]), float(limit), float(limit - sd * (z + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / share))


def _rows_at(value: float, rows: float | np.integer, total: float | np.integer) -> str:
    return f"{rows_text(int(rows))} ({rows / total:.0%}) at {value + 0.0:.4g}"


def _inner_pile(name: str, points: Array, counts: Array, censored: bool) -> list[Note]:
    """Name a pile that is at neither end, as a second limit or one arm's own limit leaves."""
    inner = counts[1:-1]
    ranked = np.sort(inner)[::-1]
    piles = np.flatnonzero(inner >= max(_ISOLATED * ranked[3], 0.02 * counts.sum(), 2 * _ISOLATED)) + 1
    if not len(piles) or not (censored or 2 * len(points) > counts.sum() - counts[piles].sum()):
        return []
    text = (
        f"The proxy {name!r} has a pile of {_rows_at(points[piles[-1]], counts[piles[-1]], counts.sum())}, amid its "
        "other values, and it is used as a number. If it stands for a limit of detection, record every value beyond "
        "the strictest limit as that limit, so that they are modelled as censored. If it fills gaps, set it to NaN."
    )
    return [Note.warning(InputWarning, text)]


def _find_limits(
    part: Variable, others: Sequence[Variable], counts: Array | None
) -> tuple[Variable, list[str], list[Note]]:
    """Give a column its limits and a phrase for each, and name any other pile."""
    if counts is None and not _may_pile(part.values):
        return part, [], []
    points, frequencies = value_counts(part.values, counts)
    if len(points) <= FEW_VALUES:
        return part, [], []
    found: dict[int, Limit] = {}
    phrases, notes = [], []
    for sign, end, beyond in ((1, "lowest", "below"), (-1, "highest", "above")):
        own, rows = sign * points[::sign], frequencies[::sign]
        if not _is_pile(rows):
            continue
        pile = f"a pile of {_rows_at(sign * own[0], rows[0], rows.sum())}, its {end} value"
        if (limit := _floor(own, rows)) is None or _lies_within(sign * part.values, others, counts):
            why = "the other proxies are not extreme in those rows" if limit else "its other values thin out toward it"
            text = (
                f"The proxy {part.name!r} has {pile}. That is used as a number, since {why}. If it is a code for a "
                "missing answer, set it to NaN. If it is real, families='binned' describes it better."
            )
            notes.append(Note.warning(InputWarning, text))
            continue
        found[sign] = sign * limit[0], sign * limit[1], sign * limit[2]
        phrases.append(f"{pile}, as a limit of detection leaves of values {beyond} {found[sign][1] + 0.0:.3g}")
    notes += _inner_pile(part.name, points, frequencies, bool(found))
    return replace(part, floor=found.get(1), ceiling=found.get(-1)), phrases, notes


def _lognormal(part: Variable, others: Sequence[Variable], counts: Array | None) -> Variable | None:
    """Give a marker the means that a log-normal law has beyond its limits, if its logarithm is what is linear.

    A normal law would put such a concentration's censored values far below zero.
    """
    rows = part.observed & (part.sides() == 0)
    if (values := part.values[rows]).min() <= 0 or (part.floor and part.floor[0] < 0):
        return None
    weights = counts_of(counts, rows)
    scores = ndtri((count(part.sides() < 0, counts) + midranks(values, weights)) / count(part.observed, counts))
    plain, logged = (1 - correlation(own, scores, weights) ** 2 for own in (values, np.log(values)))
    theirs = [other.numbers()[rows] for other in others]
    as_it_is = _greatest_correlation(values, theirs, weights, _NEIGHBOURS)
    as_log = _greatest_correlation(
        np.log(values), [normal_scores(own, weights) for own in theirs], weights, _NEIGHBOURS
    )
    if plain < max(_SKEWED, 2 * logged) or as_it_is > as_log:
        return None
    sd, centre = np.polyfit(scores, np.log(values), 1, w=None if weights is None else np.sqrt(weights))

    def filled(limit: Limit | None, side: int) -> Limit | None:
        z = -side * (np.log(limit[1]) - centre) / sd if limit else 0.0
        return limit and (*limit[:2], float(np.exp(centre + sd**2 / 2) * ndtr(z + side * sd) / ndtr(z)))

    return replace(part, floor=filled(part.floor, -1), ceiling=filled(part.ceiling, 1))


def _law_for(
    study: ClassStudy, proxy: Proxy, others: Sequence[Variable], known: Mapping[str, FamilySpec], anchor: bool
) -> tuple[Proxy, str]:
    """Choose the law of a measurement with limits, and say which it is. In bins, a pile is a level of its own."""
    parts, binned = proxy.parts, replace(proxy, family=known["binned"])
    in_bins = f"so {proxy.name!r} is binned, with the censored values in the end bin."
    if study.trait is None:
        return binned, f"No normal law within classes gives that, {in_bins}"
    if len(parts) == 1 and (skewed := _lognormal(parts[0], others, study.survey.counts)):
        if not anchor:
            return binned, f"It is too skewed for a censored normal law, {in_bins}"
        means = " or ".join(f"{limit[2]:.3g}" for limit in (skewed.floor, skewed.ceiling) if limit)
        return replace(proxy, parts=(skewed,), family=known["uncensored"]), (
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


def allow_for_limits(study: C, known: Mapping[str, FamilySpec], notes: list[Note]) -> C:
    """Find the proxies' limits, and give each a law that allows for them.

    ``notes`` receives what is found, and the warnings of codes among the other values. With verified rows a limit is
    only remarked on, since their estimate rests on no proxy's law.
    """
    proxies, warn = list(study.proxies), study.validation is None
    for k, proxy in enumerate(study.proxies):
        family, parts, findings = proxy.family, [], []
        others = [part for other in study.proxies if other is not proxy for part in other.parts if part.directed]
        for part in proxy.parts:
            if part.levels is None and family.censors:
                part, phrases, piles = _find_limits(part, others, study.survey.counts)
                findings += [f"The proxy {part.name!r} has {', and '.join(phrases)}."] * bool(phrases)
                notes += piles * (family.continuous and warn)
            if part.levels is None:
                plain = np.where(part.sides() == 0, part.values, np.nan) if part.censored else part.values
                check_numbers(Column(part.name, plain, counts=study.survey.counts), "The proxy", notes)
            parts.append(part)
        if findings and not family.continuous:
            notes.append(Note(" ".join([*findings, "Its bins allow for that."])))
        elif findings:
            anchor = study.anchored and study.anchor.proxy == k and warn
            proxies[k], law = _law_for(study, replace(proxy, parts=tuple(parts)), others, known, anchor)
            literal = f"If the piled values are real, pass families={{{parts[0].name!r}: 'uncensored'}}."
            text = " ".join([*findings, law, literal])
            notes.append(Note.warning(InputWarning, text) if warn else Note(text))
    return replace(study, proxies=tuple(proxies))


def _greatest_correlation(own: Array, others: list[Array], counts: Array | None, few: int = _FEWEST_PAIRED) -> float:
    """Return a column's greatest correlation with any other, each in the rows that have both."""
    return max((abs(correlation(own, other, counts, few)) for other in others), default=0.0)


def _is_extreme(values: Array, parts: list[Variable], counts: Array | None) -> bool:
    """Tell whether a few extreme values hide what a column's ranks share with other columns."""
    values = unit_scaled(values)
    rows = ~np.isnan(values) if np.isnan(values.sum()) else slice(None)
    known, weights = values[rows], counts_of(counts, rows)
    standard = (values - np.average(known, weights=weights)) / np.ptp(known)
    squares = np.square(standard[rows])
    if np.average(np.square(squares), weights=weights) < _KURTOSIS * np.average(squares, weights=weights) ** 2:
        return False
    ranks, others = normal_scores(values, counts), [part.numbers() for part in parts]
    if _greatest_correlation(standard, [ranks], counts) >= _CORRELATION:
        return False
    by_ranks = _greatest_correlation(ranks, [normal_scores(other, counts) for other in others], counts)
    return _greatest_correlation(standard, others, counts) < by_ranks


def bin_extremes(study: C, known: Mapping[str, FamilySpec], notes: list[Note]) -> C:
    """Bin each such measurement, but for the anchor. With validation, which needs no proxy's law, none is binned."""
    proxies = list(study.proxies)
    for k, proxy in enumerate(study.proxies if study.validation is None else ()):
        free = proxy.family.continuous and proxy.family.censors and not (study.anchored and study.anchor.proxy == k)
        if not free or len(proxy.parts) > 1:
            continue
        others = [part for part in study.measures if part is not proxy.parts[0]]
        if _is_extreme(proxy.parts[0].values, others, study.survey.counts):
            proxies[k] = replace(proxy, family=known["binned"])
            text = (
                f"The proxy {proxy.name!r} is so skewed or heavy-tailed that a few values hide how it goes with the "
                "others, so it is binned. To keep it as a measurement, transform it (a log often serves)."
            )
            notes.append(Note.warning(InputWarning, text))
    return replace(study, proxies=tuple(proxies))
