"""Which proxies a method trusts for the scale. The others get intercepts in the treatment and the covariates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.trait import Task, fit_linear
from proxyci.laws.trait.misfit import ADDS_NOTHING
from proxyci.laws.trait.standardiser import leading_column
from proxyci.study import ClassStudy, Variable
from proxyci.study.links import out_of_reach

_FEW = 0.05


def in_every_arm(study: ClassStudy, variable: Variable) -> bool:
    """Tell whether each arm has some row with a value."""
    seen, grouping = variable.observed, study.grouping
    return bool(seen.all() or np.bincount(grouping.index, seen, len(grouping)).all())


def at_every_level(study: ClassStudy, variable: Variable) -> bool:
    """Tell whether its rows can estimate the outcome model, but for a few rows, such as those of a small site."""
    return out_of_reach(study.outcome, variable.observed) <= _FEW


def censored_anchor(study: ClassStudy) -> bool:
    """Tell whether some of the anchor's values lie beyond a limit, where only the law can say what they are."""
    return study.proxies[study.anchor.proxy].censored and study.measures[leading_column(study)].censored


def whole_anchor(study: ClassStudy) -> bool:
    """Tell whether the anchor gives the units and has no gaps or limits, so that it stands for the outcome as it is."""
    whole = bool(study.measures[leading_column(study)].observed.all())
    return study.validation is None and whole and not censored_anchor(study)


def eligible(study: ClassStudy) -> list[int]:
    """List the proxies that have an effect of their own to show: the unshifted ones that all kinds of row have."""
    return [
        k
        for k, proxy in enumerate(study.proxies)
        if not (proxy.measurement and proxy.measurement.by_arm)
        and all(in_every_arm(study, part) and at_every_level(study, part) for part in proxy.parts)
    ]


def trusting(task: Task, k: int) -> Task:
    """Free every proxy but one."""
    return replace(task, freed=[other for other in range(len(task.study.proxies)) if other != k])


def _central(study: ClassStudy, task: Task) -> Task:
    """Trust a proxy that is typical: in the half whose effects lie nearest the median, and then in all its slopes."""
    voters = eligible(study)
    fit, linear = fit_linear(trusting(task, study.anchor.proxy if study.anchor.proxy in voters else voters[0]))
    if len(voters := [k for k in voters if k not in fit.unrelated]) < 3:
        found = " ".join(note.text for note in fit.notes if ADDS_NOTHING in note.text)
        raise ProxyCIError(f"The majority method needs three unshifted proxies that go with the others. {found}")
    named, blocks = linear.unpack(fit.law.theta), [linear.standardiser.blocks[k] for k in voters]
    slopes = np.array(
        [named.loadings[b] @ named.means[b, 1:] / (named.loadings[b] @ named.loadings[b]) for b in blocks]
    )
    arms = np.array([design[1:].mean(axis=1) for design in linear.by_arm])
    effects = slopes @ (arms - arms[0]).T
    off = ((effects - np.median(effects, axis=0)) ** 2).sum(axis=1)
    apart = np.linalg.norm(slopes[:, None] - slopes, axis=2).sum(axis=1)
    near = np.argsort(off, kind="stable")[: len(voters) // 2 + 1]
    if study.anchored and study.anchor.proxy in np.take(voters, near):
        return trusting(task, study.anchor.proxy)
    return trusting(task, voters[near[apart[near].argmin()]])


@dataclass(frozen=True)
class Invariance:
    """One way to fix the scale.

    Attributes
    ----------
    task : callable
        Takes the plain task of the law's fit to this method's.
    own : bool
        Whether the mean is the anchor's own.
    votes : bool
        Whether the effect is the median of the proxies' own.
    """

    task: Callable[[ClassStudy, Task], Task]
    own: bool = False
    votes: bool = False


ALL = Invariance(lambda study, task: task)
ANCHOR = Invariance(lambda study, task: trusting(task, study.anchor.proxy), own=True)
MOST = Invariance(_central, votes=True)
