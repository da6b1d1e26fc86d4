"""Rows in which a stated accuracy leaves no room for one of the two classes."""

from __future__ import annotations

import numpy as np

from proxyci.exceptions import AssumptionWarning, Note
from proxyci.laws.classes.law import Law, allowed_classes
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.numerics.types import Array
from proxyci.study import Accuracy, ClassStudy

NO_CHANCE = 1e-5
"""A fitted logit never reaches zero. Under this it is on its way there."""
_TAIL = 0.05
"""The share of the rows that may be under it merely because they lie far out on a covariate."""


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
            f"The fitted share of Y = {study.support.labels[j]} is at or near zero in {where}: {facts}. Report the "
            "interval, and not the estimate alone. If the stated errors exceed these results by more than chance, "
            "that accuracy does not hold here: check accuracy=."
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
