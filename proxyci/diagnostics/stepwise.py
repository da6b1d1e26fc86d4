"""Stepwise modification: allow for the clearest fault, and test again. One fault shows in many tests."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from proxyci.design.identification import check_enough
from proxyci.diagnostics import respecify
from proxyci.diagnostics.check import FAILURES, LEVEL
from proxyci.diagnostics.respecify import Respecification
from proxyci.exceptions import Note
from proxyci.laws.classes import LatentFit, Likelihood, Rule, Settings, fit_law
from proxyci.laws.classes.checks.modification_indices import Indices, modification_indices
from proxyci.laws.classes.checks.score_tests import MomentTests
from proxyci.laws.classes.orthogonal.rank import check_rank
from proxyci.laws.classes.search import climb
from proxyci.nuisance.missingness import fit_patterns
from proxyci.numerics.arrays import Array
from proxyci.study import ClassStudy, EquationStudy, Sample

FEW = 5
"""Up to this many proxies, one fault can pass for another, and refits are cheap."""
_BLOCKS = 2


def is_narrow(study: ClassStudy) -> bool:
    """Tell whether the proxies are few and have levels of their own, so that likelihoods are cheap and comparable."""
    return len(study.proxies) <= FEW and not any(proxy.family.numeric for proxy in study.proxies)


def rank_condition(study: ClassStudy, likelihood: Likelihood, theta: Array) -> tuple[float, list[Note]]:
    """Return how many rows of known class a law's equations are worth, and a warning if that is too few."""
    sample = Sample.of(study)
    given = study.grouping.index, fit_patterns(study, likelihood, sample.counts), sample.size
    return check_rank(likelihood, theta, *given, projected=type(study) is not ClassStudy)


def _omitted(study: ClassStudy) -> dict[str, Array] | None:
    """Return the covariates of the treatment model that the outcome model lacks, or None for a law alone."""
    if (treatment := study.treatment) is None:
        return {} if isinstance(study, EquationStudy) else None
    design, present = treatment.design, set(study.outcome.names)
    columns = {design.names[i]: column for i, column in design.plain.items() if design.names[i] not in present}
    if (sites := design.sites) is not None and not present.issuperset(design.names[i] for i in sites.run):
        # Sites confound as far as their risk goes with their share of an arm.
        counts = np.ones(study.n) if study.survey.counts is None else study.survey.counts
        columns[sites.name] = sites.means(counts * (treatment.arm == 0))[sites.site] / sites.means(counts)[sites.site]
    return columns


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate(Respecification[ClassStudy]):
    """A latent class model with its fit, and how to fit another in the same way.

    ``influence`` is that of the estimates whose shifts its tests are to give.
    """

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
        likelihood = self.fit.law.bind(self.study, self.study.survey.row_weights(self.study.n)).merged()[0]
        found = climb(likelihood, likelihood.off_boundary(self.fit.law.theta), tol=1e-7)
        return replace(self.fit, law=replace(self.fit.law, theta=found.theta), converged=found.converged, notes=())

    @cached_property
    def tests(self) -> MomentTests:
        """The score tests of that fit."""
        return MomentTests(self.study.without_truth(), self.alone.law, self.seed, self.influence)

    @cached_property
    def indices(self) -> dict[str, Indices]:
        """Their results, by the name of the check."""
        found = modification_indices(self.tests, _omitted(self.study), LEVEL)
        return dict(zip(("dependence", "arms", "outcome"), found, strict=True))

    @property
    def aic(self) -> float:
        """Half of Akaike's criterion."""
        return self.fit.n_parameters - self.fit.llf

    def refit(self, study: ClassStudy | None, *, one_start: bool = False, **options: Any) -> Candidate | None:
        """Fit a changed study, with some changed keywords of ``fit``, unless that is refused or warned of anew."""
        if study is None:
            return None
        new, sample = replace(self, study=study, options=options), Sample.of(study)
        settings = replace(new.applied(self.settings), procedure="joint")
        settings = replace(settings, n_starts=1) if one_start else settings
        known = {note.category for note in self.fit.notes}
        try:
            check_enough(study)
            fit, likelihood = fit_law(study, sample.weights, self.rule, settings, self.seed, sample.counts)
            notes = [note for note in fit.notes if note.category not in known]
            if study.dependent and len(study.proxies) <= FEW:
                notes += rank_condition(study, likelihood, fit.law.theta)[1]
        except FAILURES:
            return None
        return None if any(note.category for note in notes) else replace(new, fit=fit)


@dataclass(frozen=True, eq=False)
class Modification:
    """One kind of fault. It was the clearest in the model ``before``, and the model ``after`` allows for it too.

    Attributes
    ----------
    freed : list of str
        What was allowed for: pairs of proxies, or proxies. Empty for a random effect or an outcome model.
    after : Candidate or None
        None if no change could be fitted.
    rival : str
        Another pair whose block fits nearly as well.
    """

    before: Candidate
    freed: list[str]
    after: Candidate | None
    rival: str = ""


def clearest_pair(model: Candidate) -> tuple[str, str]:
    """Name the two proxies whose errors are most clearly positively correlated."""
    indices = model.indices["dependence"]
    return indices.labels[int(np.nanargmax(indices.z))]


def _blocks(model: Candidate, count: int) -> Iterator[tuple[str, Candidate]]:
    """Join each of the clearest pairs in turn."""
    proxies = model.study.proxies
    pairs = list(combinations(range(len(proxies)), 2))
    for first, second in (pairs[i] for i in model.indices["dependence"].order[:count] if len(proxies) > 3):
        if (new := model.refit(respecify.joined(model.study, first, second))) is not None:
            yield f"{proxies[first].name} and {proxies[second].name}", new


def _random_effect(start: Candidate) -> Candidate | None:
    """Fit a random effect. Three proxies allow no block, so there it may be the clearest pair's alone."""
    study = start.study
    studies = [respecify.sharing(study)]
    if len(study.proxies) == 3:
        studies.append(respecify.sharing(study, clearest_pair(start)))
    fits = filter(None, (start.refit(changed, one_start=not is_narrow(study)) for changed in studies))
    return min(fits, key=lambda model: model.aic, default=None)


def _is_widespread(model: Candidate) -> bool:
    """Tell whether so many pairs fail, and so evenly, that no few of them can be the cause."""
    indices = model.indices["dependence"]
    sizes = np.abs(indices.z)[indices.order]
    return len(indices.failed) > 2 * len(model.study.proxies) and bool(sizes[2 * _BLOCKS] > sizes[0] / 2)


def _allow_dependence(start: Candidate) -> Modification:
    """Join one or two pairs if that is enough, and otherwise let all the proxies share a random effect."""
    model, freed, rivals = start, list[str](), list[str]()
    for _ in range(0 if _is_widespread(start) else _BLOCKS):
        # Among four proxies, a dependent pair makes the other two look dependent, and only a refit tells which is.
        found = sorted(_blocks(model, 3 if is_narrow(model.study) else 1), key=lambda pair: pair[1].aic)
        if not found:
            break
        model, freed = found[0][1], [*freed, found[0][0]]
        rivals += [pair for pair, other in found[1:] if other.aic < model.aic + 1]
        if not 0 < len(model.indices["dependence"].failed) < 2 * len(model.study.proxies):
            break
    left = model.indices["dependence"]
    # What is left may be the work of another fault, which is then the clearer.
    enough = bool(freed) and (not left.failed or model.indices["arms"].evidence > left.evidence)
    blocked = Modification(start, freed, model, next((pair for pair in rivals if pair not in freed), ""))
    if enough and not is_narrow(start.study):
        return blocked
    shared = _random_effect(start)
    return blocked if enough and (shared is None or model.aic < shared.aic + 1) else Modification(start, [], shared)


def _allow_differential(start: Candidate) -> Modification:
    """Free the clearest proxy, and then any that still differ."""
    model, freed = start, list[str]()
    for count in (1, None) if len(start.study.proxies) <= FEW else (None,):
        indices = model.indices["arms"]
        names = indices.labels[indices.failed[:count]].tolist()
        if not names or (freed and indices.evidence < model.indices["dependence"].evidence):
            break
        if (new := model.refit(respecify.differential(model.study, names))) is None:
            break
        model, freed = new, freed + names
    return Modification(start, freed, model if freed else None)


_MODIFY: dict[str, Callable[[Candidate], Modification]] = {
    "outcome": lambda start: Modification(start, [], start.refit(respecify.richer_outcome(start.study))),
    "arms": _allow_differential,
    "dependence": _allow_dependence,
}


def _clearest(model: Candidate, kinds: list[str]) -> str:
    kind = max(kinds, key=lambda kind: model.indices[kind].evidence)
    # The test of the outcome model sees only part of its misfit, so it goes first unless it is far behind.
    close = "outcome" in kinds and 4 * model.indices["outcome"].evidence > model.indices[kind].evidence
    return "outcome" if close else kind


def modify_stepwise(model: Candidate) -> tuple[dict[str, Modification], Candidate]:
    """Return the faults in the order in which they were allowed for, and the last model that was tested.

    A random effect can absorb anything and find other classes, so it is believed only if it leaves no fault behind.
    Otherwise the other faults are allowed for first.
    """
    steps: dict[str, Modification] = {}
    deferred = False
    while failing := [kind for kind, indices in model.indices.items() if indices.failed and kind not in steps]:
        others = [kind for kind in failing if kind != "dependence"]
        kind = _clearest(model, others if deferred and others else failing)
        step = _MODIFY[kind](model)
        new = step.after
        if kind == "dependence" and not step.freed:
            narrow = is_narrow(model.study)
            if new is None or not narrow or any(indices.failed for indices in new.indices.values()):
                new, deferred = None, narrow
                if deferred and others:
                    continue
        steps[kind], model = step, new or model
    return steps, model
