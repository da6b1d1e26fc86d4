"""Proxies that one trait cannot describe, each named by its cause."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from proxyci.exceptions import AssumptionWarning, LabelWarning, Note, ProxyCIError, WeakProxyWarning
from proxyci.laws.classes.strength import MIN_UNCOMMON, too_rare
from proxyci.laws.trait.linear import Linear
from proxyci.laws.trait.standardiser import columns_of, leading_column
from proxyci.laws.trait.start import MomentStarts
from proxyci.numerics.arrays import effective_size
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy
from proxyci.study.direction import dissent
from proxyci.study.levels import listing, rows_text

_LEVEL, _CLEAR = 0.01, 2.58
_FLAT = 1e-7
"""The information a row under which a direction is not determined."""
_SLIGHT = -0.05
"""A negative variance, as a share of the column's own, that a very precise measurement gives by chance."""
_UNRELATED, ADDS_NOTHING = "is unrelated to the other proxies, given the covariates", "adds nothing"


def _why_silent(look: MomentStarts, j: int, by_ranks: Array) -> tuple[str, str]:
    """Say why a column shows no correlation with the others, and what to do."""
    column, paired = look.study.measures[j], look.paired()[j]
    if by_ranks[j] <= _LEVEL / 10:
        cause = "goes with the other proxies in its ranks, but extreme values, in it or in them, hide that"
        return cause, "Transform a skewed or heavy-tailed proxy (a log often serves), or bin it with families=."
    values, size = column.numbers()[paired], look.size or effective_size(look.weights)
    rows = np.bincount(np.unique(values, return_inverse=True)[1], look.weights[paired]) * size / look.weights.sum()
    if size < min(MIN_UNCOMMON, look.study.n / 2):
        cause = f"shows no relation to the others, since the unequal weights leave only about {rows_text(round(size))}"
        return cause, "Trim the greatest weights."
    if (common := rows.sum()) < min(MIN_UNCOMMON, size / 4):
        cause = f"is seen with another proxy in only about {rows_text(round(common))}, too few to show their relation"
        return cause, "Give it to more rows that have the others, or leave it out."
    if too_rare(rare := common - rows.max(), common):
        cause = (
            f"is too rare to show how it goes with the others: all but about {rows_text(round(rare))} have one value"
        )
        return cause, "Combine it with another item, or leave it out."
    return _UNRELATED, "Check its coding, or leave it out."


def unrelated_proxies(look: MomentStarts, *, strict: bool) -> tuple[tuple[int, ...], list[Note]]:
    """Find the proxies that say nothing of the others. Unless ``strict``, too few others are no refusal.

    One that decides which rows have the others is not among them: in those rows it hardly varies.
    """
    study, silent = look.study, look.unrelatedness() > _LEVEL
    if not silent[: len(study.measures)].any():
        return (), []
    silent, by_ranks, blocks = silent & ~look.screening(), look.unrelatedness(by_ranks=True), look.standardiser.blocks
    found = tuple(k for k in range(len(study.proxies)) if silent[blocks[k]].all())
    causes: dict[tuple[str, str], list[str]] = {}
    for k in found:
        telling = blocks[k].start + int(by_ranks[blocks[k]].argmin())
        causes.setdefault(_why_silent(look, telling, by_ranks), []).append(study.proxies[k].name)
    if len(found) == len(study.proxies) and study.validation is None and {c for c, _ in causes} == {_UNRELATED}:
        raise ProxyCIError(
            f"The proxies {listing(proxy.name for proxy in study.proxies)} are unrelated to each other, given the "
            "covariates, so they measure no common outcome."
        )
    if study.validation is None and silent[lead := leading_column(study)]:
        role, sets, keyword = ("anchor", "units", "anchor") if study.anchored else ("proxy", "sign", "order_by")
        cause, remedy = _why_silent(look, lead, by_ranks)
        remedy = remedy.removesuffix(".").removesuffix(", or leave it out")
        raise ProxyCIError(
            f"The {role} {study.measures[lead].name!r} {cause}, so it cannot set the outcome's {sets}. {remedy}, or "
            f"name another with {keyword}=."
        )
    texts = [
        (f"{'Each of ' * (len(own) > 1)}{listing(own)} {cause}", remedy) for (cause, remedy), own in causes.items()
    ]
    if found and strict and study.validation is None and len(study.proxies) - len(found) < 3:
        text, remedy = texts[0]
        remedy = remedy.replace("leave it out", "use another proxy in its place")
        raise ProxyCIError(f"{text}, and the rest are too few to identify the outcome. {remedy}")
    return found, [Note.warning(WeakProxyWarning, f"{text}, and so {ADDS_NOTHING}. {remedy}") for text, remedy in texts]


def sign_notes(study: ClassStudy, loadings: Array) -> list[Note]:
    """Warn if the proxies' words or values contradict the sign, or if most run against one that set it by default."""
    if study.has_units or study.trait is None:
        return []
    parts, lead = study.measures, leading_column(study)
    signs = np.sign(loadings[: len(parts)]) * np.sign(loadings[lead]) * study.anchor.sign
    if found := dissent(parts, signs * (np.arange(len(parts)) != (lead if study.anchor.sign < 0 else -1))):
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


def unidentified_notes(linear: Linear, theta: Array, *, strict: bool) -> list[Note]:
    """Say if the gaps or the shifts leave the trait's variance open, and with it the loadings."""
    free, study = linear.free, linear.study
    values, vectors = np.linalg.eigh(linear.information(theta)[np.ix_(free, free)])
    place = int(free[: linear.n_means + len(linear.values)].sum())
    if np.abs(vectors[place, np.abs(values) < _FLAT * linear.weights.sum()]).max(initial=0.0) < 0.01:
        return []
    apart = np.argwhere(np.triu(1.0 * linear.gaps.seen.T @ linear.gaps.seen == 0))
    names = [column.name for column in columns_of(study)]
    cause = "measurement= leaves too few proxies unshifted"
    if not study.has_truth and len(
        screens := np.flatnonzero(MomentStarts(linear.standardiser, study, linear.weights, None).screening())
    ):
        cause = f"some are seen only at certain values of {listing(names[j] for j in screens)}, as under a skip pattern"
    elif len(apart):
        cause = f"no row has both {names[apart[0, 0]]!r} and {names[apart[0, 1]]!r}"
    text = (
        f"The proxies' loadings are not identified: {cause}. Add a proxy, or trust more of them with method='pooled'."
    )
    if strict:
        raise ProxyCIError(text)
    return [Note.warning(AssumptionWarning, text)]


def _error(linear: Linear, theta: Array, slope: Array, counts: Array | None) -> float:
    """Return the standard error of one function of θ, were the rows independent."""
    influence, weights = linear.block(theta).influence(slope[None], linear.weights.sum())[0], linear.weights
    return float(np.sqrt(influence**2 @ (weights**2 / (1 if counts is None else counts))) / weights.sum())


def residual_notes(
    linear: Linear, theta: Array, counts: Array | None, among: Iterable[int], *, strict: bool
) -> list[Note]:
    """Name each of some measurements whose errors have a negative variance."""
    errors, (first, second), notes = linear.unpack(theta).errors, linear.pairs, []
    for k in among:
        block, name, line = linear.standardiser.blocks[k], linear.study.proxies[k].name, np.zeros(len(errors))
        sizes, vectors = np.linalg.eigh(errors[block, block])
        if (value := sizes[0]) >= 0:
            continue
        line[block] = vectors[:, 0]
        slope = np.append(np.zeros(len(theta) - len(first)), line[first] * line[second] * (2 - (first == second)))
        error = _error(linear, theta, slope, counts)
        text = (
            f"The residual variance of {name!r} is negative ({value:.2g} of its whole variance, standard error "
            f"{error:.2g}): it agrees with the other proxies more than one trait with independent errors allows. It "
            "may be computed from another proxy, or share errors with one. Put such proxies in a block."
        )
        if value < -_CLEAR * error and strict:
            raise ProxyCIError(text)
        slight = Note(f"The residual variance of {name!r} is negative, within sampling error: it is nearly exact.")
        notes.append(slight if value > max(_SLIGHT, -_CLEAR * error) else Note.warning(AssumptionWarning, text))
    return notes


def variance_notes(linear: Linear, theta: Array, counts: Array | None, *, strict: bool) -> list[Note]:
    """Say if the trait's variance is not clearly positive, as when two proxies have too little else to identify it."""
    study, variance = linear.study, linear.unpack(theta).variance
    two = len(study.proxies) == 2 and study.validation is None
    slope = np.eye(len(theta))[linear.n_means + len(linear.values)]
    if variance > (_CLEAR * _error(linear, theta, slope, counts) if two else 0.0):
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
    if strict and variance <= 0:
        raise ProxyCIError(text)
    return [Note.warning(WeakProxyWarning if two else AssumptionWarning, text)]
