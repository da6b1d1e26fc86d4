"""Fits in which outside truth says which class is which: their search, and the classes that an accuracy rules out."""

from __future__ import annotations

import numpy as np

from proxyci.exceptions import AssumptionWarning, Note, ProxyCIError
from proxyci.laws.classes.law import Law, allowed_classes
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.search import Search, climb, ordered_start, posterior_of, rank_maxima, search, start_at
from proxyci.numerics.arrays import Array, one_hot
from proxyci.study import Accuracy, Anchor, ClassStudy

NO_CHANCE = 1e-5
"""A fitted logit never reaches zero. Under this it is on its way there."""
_TAIL = 0.05
"""The share of the rows that may be under it merely because they lie far out on a covariate."""


def _oriented(likelihood: Likelihood, posterior: Array) -> Array:
    """Put (R, n) class probabilities in the order that agrees best with the outside truth."""
    if likelihood.verified is not None:
        known = one_hot(likelihood.verified.codes, len(posterior))
    else:
        known = np.zeros(posterior.shape)
        for accuracy in (statement.accuracy for statement in likelihood.external):
            codes = likelihood.families[accuracy.proxy].codes
            known += [codes == level for level in (accuracy.level, 1 - accuracy.level)][:: 1 - 2 * accuracy.of_class]
    from scipy.optimize import linear_sum_assignment

    together = (known * likelihood.weights) @ posterior.T
    return posterior[linear_sum_assignment(np.log(together + 1e-9), maximize=True)[1]]


def _from_verified(likelihood: Likelihood) -> list[Array]:
    """Start from each proxy's table in the verified rows, if there are any."""
    if likelihood.verified is None:
        return []
    known = one_hot(likelihood.verified.codes, likelihood.n_classes) * likelihood.weights
    if np.count_nonzero(~known.any(axis=1)) > 1:
        raise ProxyCIError("Several classes occur in no checked row, so the checks cannot tell which is which.")
    return [posterior_of(likelihood.bare, [family.totals(known) + 0.5 for family in likelihood.bare.families])]


def supervised_search(
    likelihood: Likelihood, anchor: Anchor, n_starts: int, rng: np.random.Generator, lead: Array | None, max_iter: int
) -> Search:
    """Climb from what the verified rows say, and from the best that the proxies alone find."""
    bare, starts = likelihood.bare, _from_verified(likelihood)
    if len(bare.families) > 2:
        optima = search(bare, anchor, n_starts, rng, lead=lead, max_iter=max_iter, coarse=True).optima[:2]
        found = [0.98 * bare.posterior(optimum.theta)[0] + 0.02 / bare.n_classes for optimum in optima]
    else:
        found = [ordered_start(bare, anchor)]
    starts += [_oriented(likelihood, posterior) for posterior in found]
    if likelihood.verified is not None:
        known = one_hot(likelihood.verified.codes, likelihood.n_classes)
        starts = [np.where(likelihood.verified.observed, known, posterior) for posterior in starts]
    thetas = (likelihood.off_boundary(start_at(likelihood, posterior)) for posterior in starts)
    maxima = [climb(likelihood, theta, max_iter=max_iter) for theta in thetas]
    return rank_maxima(likelihood, maxima, [1] * len(maxima), len(starts))


def ruled_out(study: ClassStudy, prior: Array, weights: Array) -> Array:
    """Mark the (R, n) class probabilities that have run off to zero, though the support allows them."""
    allowed = allowed_classes(study)
    none = (prior < NO_CHANCE) & (True if allowed is None else allowed)
    return none & (none @ weights > _TAIL * weights.sum())[:, None]


def _errors(study: ClassStudy, accuracy: Accuracy, weights: Array) -> str:
    """Set a test's results beside the errors that one statement alone would give."""
    proxy, result = study.proxies[accuracy.proxy], "negative" if accuracy.of_class else "positive"
    weights = weights * proxy.parts[0].observed
    if accuracy.group is not None:
        weights = weights * (study.grouping.index == accuracy.group)
    if not weights.any():
        return ""
    seen = weights @ (proxy.parts[0].values != accuracy.level) / weights.sum()
    return (
        f"{proxy.name!r} is {result} in {seen:.1%} of them, and by its stated {accuracy.measure} "
        f"{1 - accuracy.share:.1%} would be false {result}s"
    )


def boundary_notes(study: ClassStudy, law: Law, weights: Array, scarce: Array) -> list[Note]:
    """Name the stated accuracies that explain a class away: in some rows, or in all if it is ``scarce``, (R,)."""
    if not study.accuracy:
        return []
    notes, grouping = [], study.grouping
    for j, rows in enumerate(ruled_out(study, law.class_probabilities(study), weights) | scarce[:, None]):
        found = (_errors(study, own, weights * rows) for own in study.accuracy if own.of_class != j)
        if not (facts := "; ".join(sorted(filter(None, found)))):
            continue
        where, reported = f"{weights @ rows / weights.sum():.0%} of the rows", len(grouping) == 1
        if rows.all():
            where, reported = "the rows used", True
        elif (whole := np.setdiff1d(grouping.index, grouping.index[~rows])).size:
            levels = " or ".join(str(grouping.levels[g]) for g in whole)
            where, reported = f"the rows with {grouping.name} = {levels}", True
            where = where if np.isin(grouping.index[rows], whole).all() else f"{where}, and some others"
        text = (
            f"The fitted share of {study.scale.name} = {study.support.labels[j]} is at or near zero in {where}: "
            f"{facts}. Report the interval, and not the estimate alone. If the stated errors exceed these results by "
            "more than chance, that accuracy does not hold here: check accuracy=."
        )
        notes.append(Note.warning(AssumptionWarning, text) if reported else Note(text))
    return notes


def stated_tests(study: ClassStudy) -> list[int]:
    """List the proxies whose sensitivity and specificity are both stated."""
    measures = [{own.of_class for own in study.accuracy if own.proxy == k} for k in range(len(study.proxies))]
    return [k for k, stated in enumerate(measures) if len(stated) == 2]


def rogan_gladen(likelihood: Likelihood, tests: list[int], theta: Array) -> Array:
    """Return each row's unbiased indicator of the higher class, from those tests that it has. NaN if it has none."""
    total, count = np.zeros((2, likelihood.n))
    for k in tests:
        family, own = likelihood.split(theta)[k]
        low, high = family.described(own)[:, 1]
        total += family.observed * ((family.codes == 1) - low) / (high - low)
        count += family.observed
    return total / np.where(count > 0, count, np.nan)
