"""Proxies that one trait cannot describe: uncorrelated ones, a reversed sign, unidentified loadings, Heywood cases.

With ``refuse``, a misfit that leaves no valid estimate is an error. Otherwise it is a warning.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from proxyci.exceptions import AssumptionWarning, LabelWarning, Note, ProxyCIError, WeakProxyWarning
from proxyci.laws.classes.strength import MIN_UNCOMMON, too_rare
from proxyci.laws.trait.linear import LinearLikelihood
from proxyci.laws.trait.standardiser import anchor_position, indicators_of
from proxyci.laws.trait.start import MomentStarts
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy
from proxyci.study.levels import listing, rows_text
from proxyci.study.variables import contradicting

_LEVEL, _CRITICAL = 0.01, 2.58
_SINGULAR = 1e-7
"""The eigenvalue of one observation's information under which a direction is not identified."""
_SLIGHT = -0.05
"""A negative variance, as a share of the indicator's own, that a very precise measurement gives by chance."""
_UNRELATED, ADDS_NOTHING = "is unrelated to the other proxies, given the covariates", "adds nothing"


def _why_uncorrelated(starts: MomentStarts, j: int, by_ranks: Array) -> tuple[str, str]:
    """Say why an indicator shows no correlation with the others, and what to do. ``by_ranks`` are p-values."""
    if by_ranks[j] <= _LEVEL / 10:
        cause = "goes with the other proxies in its ranks, but extreme values, in it or in them, hide that"
        return cause, "Transform a skewed or heavy-tailed proxy (a log often serves), or bin it with families=."
    size, weights = starts.sample.size, starts.weights
    if size < min(MIN_UNCOMMON, starts.sample.count(weights > 0) / 2):
        cause = f"shows no relation to the others, since the unequal weights leave only about {rows_text(round(size))}"
        return cause, "Trim the greatest weights."
    paired = starts.observed[j] & (starts.between[j] @ starts.observed)
    level = np.unique(starts.study.measures[j].numbers()[paired], return_inverse=True)[1]
    by_level = np.bincount(level, weights[paired]) * size / weights.sum()
    if (common := by_level.sum()) < min(MIN_UNCOMMON, size / 4):
        cause = f"is seen with another proxy in only about {rows_text(round(common))}, too few to show their relation"
        return cause, "Give it to more rows that have the others, or leave it out."
    if too_rare(rare := common - by_level.max(), common):
        others = rows_text(round(rare))
        cause = f"is too rare to show how it goes with the others: all but about {others} have one value"
        return cause, "Combine it with another item, or leave it out."
    return _UNRELATED, "Check its coding, or leave it out."


def uncorrelated_proxies(starts: MomentStarts, *, refuse: bool) -> tuple[tuple[int, ...], list[Note]]:
    """Find the proxies that have no partial correlation with the others. ``refuse`` applies if too few are left.

    A screening item is not among them, since it hardly varies in the rows that have the others.
    """
    study, blocks, null = starts.study, starts.standardiser.blocks, starts.pvalues() > _LEVEL
    if not null[: len(study.measures)].any():
        return (), []
    null, by_ranks = null & ~starts.screening(), starts.pvalues(by_ranks=True)
    found = tuple(k for k in range(len(study.proxies)) if null[blocks[k]].all())
    causes: dict[tuple[str, str], list[str]] = {}
    for k in found:
        strongest = blocks[k].start + int(by_ranks[blocks[k]].argmin())
        causes.setdefault(_why_uncorrelated(starts, strongest, by_ranks), []).append(study.proxies[k].name)
    if len(found) == len(study.proxies) and study.validation is None and {c for c, _ in causes} == {_UNRELATED}:
        raise ProxyCIError(
            f"The proxies {listing(proxy.name for proxy in study.proxies)} are unrelated to each other, given the "
            "covariates, so they measure no common outcome."
        )
    if study.validation is None and null[lead := anchor_position(study)]:
        role, sets, keyword = ("anchor", "units", "anchor") if study.anchored else ("proxy", "sign", "order_by")
        cause, remedy = _why_uncorrelated(starts, lead, by_ranks)
        remedy = remedy.removesuffix(".").removesuffix(", or leave it out")
        raise ProxyCIError(
            f"The {role} {study.measures[lead].name!r} {cause}, so it cannot set the outcome's {sets}. {remedy}, or "
            f"name another with {keyword}=."
        )
    texts = [
        (f"{'Each of ' * (len(own) > 1)}{listing(own)} {cause}", remedy) for (cause, remedy), own in causes.items()
    ]
    if found and refuse and study.validation is None and len(study.proxies) - len(found) < 3:
        text, remedy = texts[0]
        remedy = remedy.replace("leave it out", "use another proxy in its place")
        raise ProxyCIError(f"{text}, and the rest are too few to identify the outcome. {remedy}")
    return found, [Note.warning(WeakProxyWarning, f"{text}, and so {ADDS_NOTHING}. {remedy}") for text, remedy in texts]


def sign_notes(study: ClassStudy, loadings: Array) -> list[Note]:
    """Warn if the proxies' labels contradict the trait's sign, or if the first proxy seems to be reverse-scored."""
    if study.has_units or study.trait is None:
        return []
    parts, lead = study.measures, anchor_position(study)
    signs = np.sign(loadings[: len(parts)]) * np.sign(loadings[lead]) * study.anchor.sign
    if found := contradicting(parts, signs * (np.arange(len(parts)) != (lead if study.anchor.sign < 0 else -1))):
        other = ("-" if study.anchor.sign > 0 else "") + parts[lead].name
        text = (
            f"The outcome is taken as highest where {found} is rarest. If that means ill, the outcome is reversed, and "
            f"an effect's sign with it: pass order_by={other!r}. If it means well, recode it."
        )
        return [Note.warning(LabelWarning, text)]
    ordered = np.array([part.directed for part in parts])
    against = int((signs[ordered] < 0).sum())
    if study.trait.oriented or 2 * against <= ordered.sum():
        return []
    name = study.measures[0].name
    text = (
        f"The outcome is taken to rise with the first proxy, {name!r}, but {against} of the other {ordered.sum() - 1} "
        f"fall as it rises. If it is reverse-scored, so is the effect: pass order_by={'-' + name!r}. If not, pass "
        f"order_by={name!r}."
    )
    return [Note.warning(LabelWarning, text)]


def unidentified_notes(linear: LinearLikelihood, theta: Array, starts: MomentStarts, *, refuse: bool) -> list[Note]:
    """Say if missing values or direct effects leave the trait's variance unidentified, and with it the loadings."""
    study, (values, vectors) = linear.study, np.linalg.eigh(linear.block(theta).information)
    place = int(linear.free[: linear.loading_place.stop].sum())
    if np.abs(vectors[place, np.abs(values) < _SINGULAR * linear.weights.sum()]).max(initial=0.0) < 0.01:
        return []
    apart = np.argwhere(np.triu(1.0 * linear.patterns.observed.T @ linear.patterns.observed == 0))
    screens = np.flatnonzero(starts.screening())
    names, cause = [column.name for column in indicators_of(study)], "measurement= leaves too few proxies unshifted"
    if len(screens) and not study.has_truth:
        cause = f"some are seen only at certain values of {listing(names[j] for j in screens)}, as under a skip pattern"
    elif len(apart):
        cause = f"no row has both {names[apart[0, 0]]!r} and {names[apart[0, 1]]!r}"
    text = (
        f"The proxies' loadings are not identified: {cause}. Add a proxy, or trust more of them with method='pooled'."
    )
    if refuse:
        raise ProxyCIError(text)
    return [Note.warning(AssumptionWarning, text)]


def _standard_error(linear: LinearLikelihood, theta: Array, slope: Array) -> float:
    """Return that of one function of θ, were the observations independent."""
    influence, weights = linear.block(theta).influence(slope[None], linear.weights.sum())[0], linear.weights
    return float(np.sqrt(influence**2 @ (weights**2 / (1 if linear.counts is None else linear.counts))) / weights.sum())


def heywood_notes(linear: LinearLikelihood, theta: Array, among: Iterable[int], *, refuse: bool) -> list[Note]:
    """Name the Heywood cases among some measurements: those whose errors have a negative variance."""
    errors, (first, second), notes = linear.unpack(theta).errors, linear.pairs, []
    for k in among:
        block, name, line = linear.standardiser.blocks[k], linear.study.proxies[k].name, np.zeros(len(errors))
        values, vectors = np.linalg.eigh(errors[block, block])
        if (value := values[0]) >= 0:
            continue
        line[block] = vectors[:, 0]
        slope = np.append(np.zeros(len(theta) - len(first)), line[first] * line[second] * (2 - (first == second)))
        error = _standard_error(linear, theta, slope)
        text = (
            f"The residual variance of {name!r} is negative ({value:.2g} of its whole variance, standard error "
            f"{error:.2g}): it agrees with the other proxies more than one trait with independent errors allows. It "
            "may be computed from another proxy, or share errors with one. Put such proxies in a block."
        )
        if value < -_CRITICAL * error and refuse:
            raise ProxyCIError(text)
        slight = Note(f"The residual variance of {name!r} is negative, within sampling error: it is nearly exact.")
        notes.append(slight if value > max(_SLIGHT, -_CRITICAL * error) else Note.warning(AssumptionWarning, text))
    return notes


def variance_notes(linear: LinearLikelihood, theta: Array, *, refuse: bool) -> list[Note]:
    """Say if the trait's variance is not positive, or with two proxies, which only covariates identify, not clearly."""
    study, variance = linear.study, linear.unpack(theta).variance
    two = len(study.proxies) == 2 and study.validation is None
    slope = 1.0 * (np.arange(len(theta)) == linear.loading_place.stop)
    if variance > (_CRITICAL * _standard_error(linear, theta, slope) if two else 0.0):
        return []
    text = (
        "The outcome's own variance is estimated as negative: no one trait gives the signs of the correlations between "
        f"{listing(proxy.name for proxy in study.proxies)}. Some of them share errors, or measure something else."
    )
    if two:
        text = (
            "Two proxies identify the outcome only as far as the treatment and covariates move it, and here they "
            "hardly do. No estimate can be trusted. Add a proxy, or checked rows in validation=."
        )
    if refuse and variance <= 0:
        raise ProxyCIError(text)
    return [Note.warning(WeakProxyWarning if two else AssumptionWarning, text)]
