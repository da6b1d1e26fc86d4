"""Allow for the clearest fault, and test again. One fault shows in many tests, and this finds which is to blame."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from proxyci.design.identify import check_enough
from proxyci.diagnostics import respecify as amend
from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes import LatentFit, Rule, Settings, fit_law
from proxyci.laws.classes.checks.modification_indices import Scan, scan_law
from proxyci.laws.classes.checks.moments import MomentTests
from proxyci.laws.classes.orthogonal.rank import check_rank
from proxyci.laws.classes.search import climb
from proxyci.nuisance.missingness import fit_patterns
from proxyci.numerics.arrays import effective_size
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

FEW = 5
"""Up to this many proxies, one fault can pass for another, and refits are cheap."""
_BLOCKS = 2


def is_narrow(study: ClassStudy) -> bool:
    """Tell whether the proxies are few and have levels of their own, so that likelihoods are cheap and comparable."""
    return len(study.proxies) <= FEW and not any(proxy.family.numeric for proxy in study.proxies)


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """A study, the law fitted to it, and how to fit another in the same way."""

    study: ClassStudy
    fit: LatentFit
    rule: Rule
    settings: Settings
    seed: int
    influence: Array | None = None

    @cached_property
    def alone(self) -> LatentFit:
        """The fit of the proxies alone. The tests of their law allow for no other source."""
        if not self.study.has_truth:
            return self.fit
        likelihood = self.fit.law.bind(self.study, self.study.survey.weights).merged()[0]
        found = climb(likelihood, likelihood.off_boundary(self.fit.law.theta), tol=1e-7)
        return replace(self.fit, law=replace(self.fit.law, theta=found.theta), converged=found.converged, notes=())

    @cached_property
    def tests(self) -> MomentTests:
        """The tests of that fit."""
        return MomentTests(self.study.without_truth(), self.alone.law, self.seed, self.influence)

    @cached_property
    def scans(self) -> dict[str, Scan]:
        """Their results."""
        return scan_law(self.tests)

    def refit(self, study: ClassStudy | None, n_starts: int | None = None) -> State | None:
        """Fit a changed study, unless that is refused or warned of."""
        if study is None:
            return None
        weights = np.ones(study.n) if study.survey.weights is None else study.survey.weights
        settings = replace(self.settings, procedure="joint", n_starts=n_starts or self.settings.n_starts)
        known = {note.category for note in self.fit.notes}
        try:
            check_enough(study)
            fit, likelihood = fit_law(study, weights, self.rule, settings, self.seed)
            notes = [note for note in fit.notes if note.category not in known]
            if study.dependent and len(study.proxies) <= FEW:
                arm = np.zeros(study.n, dtype=int) if study.treatment is None else study.treatment.arm
                given = likelihood, fit.law.theta, arm, fit_patterns(study, likelihood), effective_size(weights)
                notes += check_rank(*given, projected=study.treatment is not None)[1]
        except (ProxyCIError, np.linalg.LinAlgError):
            return None
        return None if any(note.category for note in notes) else replace(self, study=study, fit=fit)


@dataclass(frozen=True, eq=False)
class Step:
    """One kind of fault. ``seen`` is where it first was the clearest, and ``state`` allows for it and those before.

    Attributes
    ----------
    guilty : list of str
        What was allowed for: pairs of proxies, or proxies. Empty for a random effect or an outcome model.
    state : State or None
        None if no change could be fitted.
    rival : str
        Another pair whose block fits nearly as well.
    """

    seen: State
    guilty: list[str]
    state: State | None
    rival: str = ""


def _blocks(state: State, count: int) -> Iterator[tuple[str, State]]:
    """Join each of the clearest pairs in turn."""
    proxies, scan = state.study.proxies, state.scans["dependence"]
    pairs = list(combinations(range(len(proxies)), 2))
    for first, second in (pairs[i] for i in scan.order[:count] if len(proxies) > 3):
        if (new := state.refit(amend.joined(state.study, first, second))) is not None:
            yield f"{proxies[first].name} and {proxies[second].name}", new


def _aic(state: State | None) -> float:
    return np.inf if state is None else state.fit.n_parameters - state.fit.llf


def _shared(start: State) -> State | None:
    """Fit a random effect. Three proxies allow no block, so there it may be the clearest pair's alone."""
    study, scan = start.study, start.scans["dependence"]
    studies = [amend.sharing(study)]
    if len(study.proxies) == 3:
        studies.append(amend.sharing(study, scan.table["z"].idxmax()))
    return min((start.refit(changed, None if is_narrow(study) else 1) for changed in studies), key=_aic)


def _is_widespread(state: State) -> bool:
    """Tell whether so many pairs fail, and so evenly, that no few of them can be the cause."""
    scan = state.scans["dependence"]
    sizes = scan.table["z"].abs().to_numpy()[scan.order]
    return len(scan.failed) > 2 * len(state.study.proxies) and bool(sizes[2 * _BLOCKS] > sizes[0] / 2)


def _mend_dependence(start: State) -> Step:
    """Join one or two pairs if that is enough, and otherwise let all the proxies share a random effect."""
    state, guilty, rivals = start, list[str](), list[str]()
    for _ in range(0 if _is_widespread(start) else _BLOCKS):
        # Among four proxies, a dependent pair makes the other two look dependent, and only a refit tells which is.
        found = sorted(_blocks(state, 3 if is_narrow(state.study) else 1), key=lambda pair: _aic(pair[1]))
        if not found:
            break
        state, guilty = found[0][1], [*guilty, found[0][0]]
        rivals += [pair for pair, other in found[1:] if _aic(other) < _aic(state) + 1]
        if not 0 < len(state.scans["dependence"].failed) < 2 * len(state.study.proxies):
            break
    cured = bool(guilty) and not state.scans["dependence"].failed
    # What is left may be the work of another fault, which is then the clearer.
    cured |= bool(guilty) and state.scans["arms"].evidence > state.scans["dependence"].evidence
    blocked = Step(start, guilty, state, next((pair for pair in rivals if pair not in guilty), ""))
    if cured and not is_narrow(start.study):
        return blocked
    shared = _shared(start)
    return blocked if cured and _aic(state) < _aic(shared) + 1 else Step(start, [], shared)


def _mend_arms(start: State) -> Step:
    """Free the clearest proxy, and then any that still differ."""
    state, guilty = start, list[str]()
    for count in (1, None) if len(start.study.proxies) <= FEW else (None,):
        scan = state.scans["arms"]
        names = scan.table.index[scan.failed[:count]].tolist()
        if not names or (guilty and scan.evidence < state.scans["dependence"].evidence):
            break
        if (new := state.refit(amend.by_arm(state.study, names))) is None:
            break
        state, guilty = new, guilty + names
    return Step(start, guilty, state if guilty else None)


def _mend_outcome(start: State) -> Step:
    return Step(start, [], start.refit(amend.richer_outcome(start.study)))


_MENDS: dict[str, Callable[[State], Step]] = {
    "outcome": _mend_outcome,
    "arms": _mend_arms,
    "dependence": _mend_dependence,
}


def _clearest(state: State, kinds: list[str]) -> str:
    kind = max(kinds, key=lambda kind: state.scans[kind].evidence)
    # The test of the outcome model sees only part of its misfit, so it is given the benefit of the doubt.
    close = "outcome" in kinds and 4 * state.scans["outcome"].evidence > state.scans[kind].evidence
    return "outcome" if close else kind


def repair(state: State) -> tuple[dict[str, Step], State]:
    """Return the faults in the order in which they were allowed for, and the last state that was tested.

    A random effect can absorb anything and find other classes, so it is believed only if it leaves no fault behind.
    Otherwise the other faults are allowed for first.
    """
    steps: dict[str, Step] = {}
    deferred = False
    while failing := [kind for kind, scan in state.scans.items() if scan.failed and kind not in steps]:
        others = [kind for kind in failing if kind != "dependence"]
        kind = _clearest(state, others if deferred and others else failing)
        step = _MENDS[kind](state)
        new = step.state
        if kind == "dependence" and not step.guilty:
            narrow = is_narrow(state.study)
            if new is None or not narrow or any(scan.failed for scan in new.scans.values()):
                new, deferred = None, narrow
                if deferred and others:
                    continue
        steps[kind], state = step, new or state
    return steps, state
