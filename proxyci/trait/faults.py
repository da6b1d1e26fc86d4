"""Proxies that one trait cannot describe, each named by its cause."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from proxyci.exceptions import AssumptionWarning, LabelWarning, Note, ProxyCIError, WeakProxyWarning
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy
from proxyci.study.direction import dissent
from proxyci.study.levels import listing
from proxyci.trait.blueprint import columns_of, leading_column
from proxyci.trait.linear import Linear
from proxyci.trait.start import Look

_LEVEL, _CLEAR = 0.01, 2.58
_FLAT = 1e-7
"""The information a row under which a direction is not determined."""
_SLIGHT = -0.05
"""A negative variance, as a share of the column's own, that a very precise measurement gives by chance."""


def unrelated_proxies(look: Look, *, strict: bool) -> tuple[tuple[int, ...], list[Note]]:
    """Find the proxies that say nothing of the others. Unless ``strict``, too few others are no refusal."""
    study, pvalues = look.study, look.unrelatedness()
    found = tuple(
        k for k, block in enumerate(look.blueprint.blocks[: len(study.proxies)]) if pvalues[block].min() > _LEVEL
    )
    names = listing(study.proxies[k].name for k in found)
    if len(found) == len(study.proxies) and study.validation is None:
        raise ProxyCIError(
            f"The proxies {names} are unrelated to each other, given the covariates, so they measure no common outcome."
        )
    if study.validation is None and pvalues[lead := leading_column(study)] > _LEVEL:
        role, sets, keyword = ("anchor", "units", "anchor") if study.anchored else ("proxy", "sign", "order_by")
        raise ProxyCIError(
            f"The {role} {study.measures[lead].name!r} is unrelated to the other proxies, given the covariates, so it "
            f"cannot set the outcome's {sets}. Check its coding, or name another with {keyword}=."
        )
    if not found:
        return (), []
    text = f"{names} {'is' if len(found) == 1 else 'are'} unrelated to the other proxies, given the covariates"
    if strict and study.validation is None and len(study.proxies) - len(found) < 3:
        raise ProxyCIError(f"{text}, and the rest are too few to identify the outcome. Use another proxy in its place.")
    return found, [Note.warning(WeakProxyWarning, f"{text}, and so adds nothing. Check its coding, or leave it out.")]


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
    if len(apart):
        cause = f"no row has both {names[apart[0, 0]]!r} and {names[apart[0, 1]]!r}"
    text = (
        f"The proxies' loadings are not identified: {cause}. Add a proxy, or trust more of them with method='pooled'."
    )
    if strict:
        raise ProxyCIError(text)
    return [Note.warning(AssumptionWarning, text)]


def _error(linear: Linear, theta: Array, slope: Array, counts: Array | None) -> float:
    """Return the standard error of one function of θ, were the rows independent."""
    influence, weights = linear.carry(theta, slope[None])[0], linear.weights
    return float(np.sqrt(influence**2 @ (weights**2 / (1 if counts is None else counts))) / weights.sum())


def residual_notes(
    linear: Linear, theta: Array, counts: Array | None, among: Iterable[int], *, strict: bool
) -> list[Note]:
    """Name each of some measurements whose errors have a negative variance."""
    errors, (first, second), notes = linear.unpack(theta).errors, linear.pairs, []
    for k in among:
        block, name, line = linear.blueprint.blocks[k], linear.study.proxies[k].name, np.zeros(len(errors))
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
