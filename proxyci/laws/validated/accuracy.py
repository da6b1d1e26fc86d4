"""The proxies' accuracy in the verified rows, each weighted by one over its probability of verification.

With probabilities that are estimated within a test's results, this is Begg and Greenes's (1983) correction.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from proxyci.core import wald
from proxyci.core.sandwich import sandwich
from proxyci.core.variance import centred_covariance, domain_freedom
from proxyci.laws.delta import as_counts
from proxyci.laws.validated.hidden import through_verification
from proxyci.laws.validated.unverified import screened_classes
from proxyci.laws.validated.verification import fit_verification, verified_outcome
from proxyci.numerics.arrays import Array, rows_at
from proxyci.study import ClassStudy, Sample, Survey, Variable

MEASURES = ("sensitivity", "specificity", "PPV", "NPV")
_RIGHT, _WRONG = np.array([0, 3, 0, 3]), np.array([1, 2, 2, 1])
"""Each measure's two cells, among the true positives, false negatives, false positives and true negatives."""
_FEW_LEVELS = 5
_QUANTILES = np.array([0.5, 0.75, 0.9])
_UNIDENTIFIED = 0.05
"""The share of a denominator that may lie in the unverified stratum. The limits allow for any outcome there."""


@dataclass(frozen=True, eq=False)
class _Test:
    """One reading of a proxy as positive or negative. ``positive`` says which in words, and ``rows`` marks them."""

    name: str
    positive: str
    rows: Array


def _events(study: ClassStudy, part: Variable, *, cut: bool) -> Iterator[tuple[str, Array, int | None]]:
    """Give what a proxy is to detect: its name, a mask of the classes, and any level that stands for it."""
    labels, levels, classes = study.support.labels, part.levels or (), np.arange(len(study.support.labels))
    if len(labels) == 2:
        yield f"Y = {labels[1]}", classes == 1, None
    elif (set(levels) == set(labels) and not cut) or study.support.values is None:
        for j, label in enumerate(labels):
            yield f"Y = {label}", classes == j, levels.index(label) if label in levels else None
    else:
        yield from ((f"Y >= {labels[j]}", classes >= j, None) for j in classes[1:])


def _usual_cutoffs(values: Array, weights: Array, steps: list[float]) -> Array:
    """Return every value but the least if they are few, and else those just over some quantiles, with any ``steps``."""
    if len(points := np.unique(values)) <= _FEW_LEVELS:
        return points[1:]
    order = np.argsort(values)
    places = np.searchsorted(points, values[order[rows_at(weights[order], _QUANTILES - 1e-9)]], "right")
    cutoffs = points[np.minimum(places, len(points) - 1)]
    if (spread := np.ptp(cutoffs)) > 0:  # they are rounded up, by under a tenth of their range
        scale = 10.0 ** max(1 - np.floor(np.log10(spread)), 0)
        cutoffs = np.ceil((cutoffs * scale).round(6)) / scale
    return np.union1d(cutoffs, steps)


class _VerifiedRows:
    """A study's rows, with their probabilities of verification."""

    def __init__(self, study: ClassStudy) -> None:
        self.study, self.sample = study, Sample.of(study)
        self.model, self.verification = fit_verification(self.sample)
        self.counts = np.ones(study.n) if self.sample.counts is None else self.sample.counts
        self.weights, self.outcome = self.sample.weights * self.verification.weight, verified_outcome(study)
        # Among those whom a screen picks, a good proxy can seem to fall with the outcome. So to find its direction,
        # the rest are taken to be what the screen says.
        self.assumed = self.outcome * self.weights
        if len(rows := np.flatnonzero(self.verification.unverified)):
            self.assumed[:, rows] = screened_classes(study.take(rows), self.model) * self.sample.weights[rows]

    def _rises(self, part: Variable, line: Array, classes: Array) -> bool:
        """Tell whether a function of a proxy is no lower in some classes than in the others."""
        own, rest = (self.assumed[mask].sum(axis=0) * part.observed for mask in (classes, ~classes))
        return bool(own @ line * rest.sum() - rest @ line * own.sum() >= -1e-9 * own.sum() * rest.sum())

    def tests(self, k: int, classes: Array, level: int | None, given: Array | None) -> Iterator[_Test]:
        """Read the k-th column as a test of some classes: by one ``level``, by each that fits, or at cut-offs."""
        part = self.study.measures[k]
        levels, seen = part.levels or (), part.observed
        if given is None and (level is not None or len(levels) == 2 or not part.directed):
            rising = [i for i in range(len(levels)) if self._rises(part, part.values == i, classes)]
            binary = len(levels) == len(classes) == 2
            for i in [level] if level is not None else rising[-1:] if binary else rising:
                positive = f"{part.name} = {levels[i]}"
                yield _Test(part.name if binary or level is not None else positive, positive, part.values == i)
            return
        basis = self.model.predictors.parts[k]
        sign = 1 if self._rises(part, basis.score(part), classes) else -1
        values = sign * part.numbers()
        if given is None:
            # Where a screen decides who is verified, its own cut-off is the one that matters.
            codes, screened = sign * basis.codes(part)[seen], basis.cuts is not None and self.model.structural_zeros
            steps = [values[seen][codes == code].min() for code in np.unique(codes)[1:] if screened]
            cutoffs = _usual_cutoffs(values[seen], self.sample.weights[seen], steps)
        else:
            cutoffs = np.unique(sign * given)
        words = {} if part.scores is None else dict(zip(part.scores.tolist(), levels, strict=True))
        for cutoff in cutoffs:
            shown = words.get(sign * cutoff, f"{sign * cutoff + 0.0:.6g}")
            positive = f"{part.name} {'>=' if sign > 0 else '<='} {shown}"
            yield _Test(positive, positive, values >= cutoff)

    def _variances(self, right: Array, among: Array) -> tuple[Array, Array]:
        """Return those of (m, n) weighted shares, for independent rows and under the sampling design."""
        survey, total = self.study.survey, self.sample.weights.sum()
        sizes = np.maximum(among @ self.weights, 1e-300)[:, None]
        terms = (right - among * (right @ self.weights)[:, None] / sizes) / sizes
        influence = terms * self.verification.weight * total
        weighted = (terms * self.weights)[:, self.verification.verified]
        sandwich(through_verification(self.model, self.verification, weighted), total, influence)
        plain = centred_covariance(influence, Survey(survey.weights, counts=survey.counts)).diagonal()
        return plain, plain if survey.independent else centred_covariance(influence, survey).diagonal()

    def _next_weight(self, rows: Array) -> float:
        """Return the weight to expect of one more verified observation among some rows."""
        own, expected = self.weights[rows], self.verification.probability[rows] @ self.counts[rows]
        found = own**2 @ (1 / self.counts[rows]) / own.sum() if own.any() else 0.0
        eligible = self.sample.weights[rows] @ (self.verification.probability[rows] > 0)
        return max(found, eligible / expected if expected > 0 else 0.0)

    def measure(self, positive: Array, classes: Array, rows: Array) -> dict[str, Array]:
        """Estimate the four measures of one test in some rows, with what `limits` needs."""
        results, event = np.array([positive, ~positive]) & rows, classes @ self.outcome > 0
        cells = np.vstack([results & event, results & ~event]) & self.verification.verified
        totals, squares = cells @ self.weights, cells @ (self.weights**2 / self.counts)
        among, size = cells[_RIGHT] | cells[_WRONG], totals[_RIGHT] + totals[_WRONG]
        missed = (results & self.verification.unverified) @ self.sample.weights
        missed = np.array([missed.sum(), missed.sum(), *missed])
        unknown = missed / np.maximum(missed + size, 1e-300)
        size[(size == 0) | (unknown > _UNIDENTIFIED)] = np.nan
        share = totals[_RIGHT] / size

        plain, variance = self._variances(cells[_RIGHT], among)
        simple = ((1 - share) ** 2 * squares[_RIGHT] + share**2 * squares[_WRONG]) / size**2
        inner = (totals[_RIGHT] > 0) & (totals[_WRONG] > 0)
        effect = np.divide(np.maximum(plain, variance), simple, out=np.ones(4), where=inner)
        if not (inner.all() or self.study.survey.independent):
            # A share of 0 or 1 shows no design effect. That of its denominator's share of the rows stands in.
            before, after = self._variances(among, np.broadcast_to(rows, among.shape))
            np.divide(after, before, out=effect, where=~inner & (after > before) & (before > 1e-20))

        # Each cell is a count of observations of one typical weight. Half of one more gives an empty cell its own.
        following = np.tile([self._next_weight(own) for own in results], 2)
        following[following == 0] = following.max() or 1.0
        unit = (squares + following**2 / 2) / (totals + following / 2)
        return {
            "estimate": share,
            "se": np.sqrt(variance) + 0 * share,
            "n": (among @ self.counts).astype(np.int64),
            "right": (totals / unit)[_RIGHT] / effect,
            "wrong": (totals / unit)[_WRONG] / effect,
            "odds": unit[_RIGHT] / unit[_WRONG],
            "unknown": unknown,
        }


def checked_accuracy(
    study: ClassStudy, cutoffs: Mapping[str, Array], labels: Sequence[object], group: Array
) -> pd.DataFrame:
    """Tabulate each measure of each reading of each proxy, in each group of rows that has one of the ``labels``.

    Its columns are those that name a line, and those that `limits` reads. It has nothing by row.
    """
    study, kept = as_counts(study, group)
    rows, group, lines = _VerifiedRows(study), group[kept], []
    for k, part in enumerate(study.measures):
        for event, classes, level in _events(study, part, cut=part.name in cutoffs):
            for test in rows.tests(k, classes, level, cutoffs.get(part.name)):
                for g, label in enumerate(labels):
                    names = {"proxy": test.name, "positive": test.positive, "event": event, "group": label}
                    found = rows.measure(test.rows, classes, part.observed & (group == g))
                    lines.append(pd.DataFrame({**names, "measure": MEASURES, **found}))
    verification = rows.verification
    df = domain_freedom(study.survey, np.flatnonzero(verification.verified))
    left_out = rows.sample.count((verification.probability == 0) & verification.eligible)
    return pd.concat(lines, ignore_index=True).assign(df=df, left_out=left_out)


def limits(table: pd.DataFrame, alpha: float) -> Array:
    """Return the (2, m) intervals of such a table.

    They are Wilson's for the two cells' effective counts, whose odds are then multiplied by the ratio of the cells'
    weights. So a sensitivity of 1 allows for missed cases at the weight that the negatives have.
    """
    right, wrong, odds, unknown = (table[name].to_numpy(float) for name in ("right", "wrong", "odds", "unknown"))
    size = right + wrong + 0 * table["estimate"].to_numpy()
    ends = wald.wilson(right / size, size, wald.critical_value(alpha, table["df"].min()))
    ends = odds * ends / (odds * ends + 1 - ends) * (1 - unknown) + np.outer([0, 1], unknown)
    return np.where([right == 0, wrong == 0], [[0.0], [1.0]], ends) + 0 * size
