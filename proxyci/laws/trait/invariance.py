"""Measurement invariance: which proxies set the scale, and how their effects become the one that is reported.

The others are noninvariant: the grouping variable and the covariates have direct effects on them.
"""

from __future__ import annotations

from dataclasses import replace
from enum import Enum

import numpy as np

from proxyci.core.delta import Transformation
from proxyci.exceptions import ProxyCIError
from proxyci.laws.trait.fit import Specification, fit_linear
from proxyci.laws.trait.misfit import ADDS_NOTHING
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, Variable, project, whitener
from proxyci.study.links import extrapolated_share

_FEW = 0.05


def in_every_group(study: ClassStudy, variable: Variable) -> bool:
    """Tell whether each group has some row with a value."""
    observed, grouping = variable.observed, study.grouping
    return bool(observed.all() or np.bincount(grouping.index, observed, len(grouping)).all())


def at_every_level(study: ClassStudy, variable: Variable, counts: Array | None) -> bool:
    """Tell whether its rows can estimate the outcome model, but for a few rows, such as those of a small site."""
    return extrapolated_share(study.outcome, variable.observed, counts) <= _FEW


def censored_anchor(study: ClassStudy) -> bool:
    """Tell whether some of the anchor's values lie beyond a limit, where only the law can say what they are."""
    return study.proxies[study.anchor.proxy].censored and study.anchor_part.censored


def complete_anchor(study: ClassStudy) -> bool:
    """Tell whether the anchor gives the units and is never missing or censored, so that it is its own ω."""
    return study.validation is None and bool(study.anchor_part.observed.all()) and not censored_anchor(study)


def candidates(study: ClassStudy, counts: Array | None) -> list[int]:
    """List the proxies that may be invariant: all kinds of row have them, and no group is said to shift them."""
    return [
        k
        for k, proxy in enumerate(study.proxies)
        if not (proxy.measurement and proxy.measurement.grouped)
        and all(in_every_group(study, part) and at_every_level(study, part, counts) for part in proxy.parts)
    ]


def _only_invariant(spec: Specification, k: int) -> Specification:
    return replace(spec, noninvariant=[other for other in range(len(spec.sample.study.proxies)) if other != k])


def _typical_invariant(spec: Specification) -> Specification:
    """Take as invariant the medoid, by all its slopes, of the half of the proxies whose effects are nearest the median.

    An anchor is taken if it is in that half.
    """
    study, counts = spec.sample.study, spec.sample.counts
    anchor, among = study.anchor.proxy, candidates(study, counts)
    fit, linear = fit_linear(_only_invariant(spec, anchor if anchor in among else among[0]))
    if len(among := [k for k in among if k not in fit.uncorrelated]) < 3:
        found = " ".join(note.text for note in fit.notes if ADDS_NOTHING in note.text)
        raise ProxyCIError(f"The majority method needs three unshifted proxies that go with the others. {found}")
    named, blocks = linear.unpack(fit.law.theta), [linear.standardiser.blocks[k] for k in among]
    slopes = np.array(
        [named.loadings[b] @ named.means[b, 1:] / (named.loadings[b] @ named.loadings[b]) for b in blocks]
    )
    designs = (linear.columns(study.at(g))[1:] for g in range(len(study.grouping)))
    centres = np.array([np.average(design, 1, counts) for design in designs])
    effects = slopes @ (centres - centres[0]).T
    from_median = ((effects - np.median(effects, axis=0)) ** 2).sum(axis=1)
    from_others = np.linalg.norm(slopes[:, None] - slopes, axis=2).sum(axis=1)
    near = np.argsort(from_median, kind="stable")[: len(among) // 2 + 1]
    if study.anchored and anchor in np.take(among, near):
        return _only_invariant(spec, anchor)
    return _only_invariant(spec, among[near[from_others[near].argmin()]])


class Invariance(Enum):
    """Which proxies are taken as invariant."""

    ALL = "all of them"
    ANCHOR = "the anchor, whose own mean is the outcome's"
    MOST = "over half, so that the effect is the median of the proxies' own"

    def specify(self, spec: Specification) -> Specification:
        """Name the noninvariant proxies in a specification."""
        if self is ANCHOR:
            return _only_invariant(spec, spec.sample.study.anchor.proxy)
        return _typical_invariant(spec) if self is MOST else spec


ALL, ANCHOR, MOST = Invariance


def standard(study: ClassStudy, marginal: Array) -> tuple[float, float]:
    """Return u's mean and SD in the reference group, from the means of u and u², if they are to standardise it."""
    if study.has_units:
        return 0.0, 1.0
    if not (variance := marginal[0, 1] - marginal[0, 0] ** 2) > 0:
        raise ProxyCIError(
            "The outcome's variance in the reference arm is estimated as negative, so it cannot be standardised. The "
            "proxies are too weak for so few rows. Give it units with anchor=."
        )
    return float(marginal[0, 0]), float(np.sqrt(variance))


def _constant(study: ClassStudy) -> Array:
    """Return the coefficients with which the modifiers' columns sum to one."""
    if study.modifiers is None:
        return np.ones(1)
    white = whitener(study.modifiers.design)
    return project(white, study.modifiers.design).mean(axis=1) @ white


def mean_transformation(study: ClassStudy, count: int, *, each: bool = False) -> Transformation | None:
    """Standardise the mean if it has no units, and take the median of any proxies' own effects.

    The targets are u, u² if the outcome has no units, and then ``count`` proxies' own. With ``each``, every proxy's own
    effect is reported, and not their median.
    """
    if study.has_units and not count:
        return None
    constant = _constant(study)

    def apply(beta: Array, marginal: Array) -> Array:
        (centre, scale), chosen = standard(study, marginal), beta[:, :1]
        if count:
            effects = beta[:, -count:] - beta[:1, -count:]
            order = np.argsort(marginal[:, -count:] - marginal[:1, -count:], axis=1)[:, [(count - 1) // 2, count // 2]]
            median = np.take_along_axis(effects, order[..., None], axis=1).mean(axis=1, keepdims=True)
            chosen = beta[:1, :1] + (effects if each else median)
        return (chosen - centre * constant) / scale

    def of_omega(omega: Array, marginal: Array) -> Array | None:
        centre, scale = standard(study, marginal)
        return None if count else (omega[:1] - centre) / scale

    return Transformation(apply, omega=of_omega)
