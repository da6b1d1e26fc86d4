"""The pilot: a quick fit on coarse bins, which finds the classes, and so the final bins and the start.

Coarse bins hide a rare class, so it may spend a class on splitting a common one. And a rare
class mixed with a share ε of the rest, in every proxy, fits all two-way tables as well if it is
1 / (1 − ε)² times as large. Few rows tell the two apart, and even pseudo-observations favour ε > 0.
So a small class is started at each likely place, with bins and pseudo-observations that follow it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from proxyci.exceptions import Note, WeakProxyWarning
from proxyci.laws.classes.bins import RARE, Bins
from proxyci.laws.classes.labels import Labeller, Rule
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.search import Search, climb, search, start_at
from proxyci.laws.classes.starts import leading_score
from proxyci.laws.classes.trends import find_trends
from proxyci.numerics.arrays import select
from proxyci.numerics.types import Array

_FIRST_SHARE = 0.02
_ROUNDS = 3
_CLOSE = 2.0
"""A difference in log-likelihood that decides nothing."""


@dataclass(frozen=True)
class Pilot:
    """The record of a search, and the class probabilities that the fit starts from, (R, n)."""

    search: Search
    posterior: Array
    notes: tuple[Note, ...] = ()


def run_pilot(bins: Bins, n_starts: int, rng: np.random.Generator, *, rebin: bool) -> Pilot:
    """Find the classes. With ``rebin``, also take out trends and leave the final codings in ``bins``."""
    found, cells, posterior = _coarse(bins, n_starts, rng)
    if not rebin:
        return Pilot(found, posterior)
    trends = find_trends(bins.study, bins.weights, bins.counts, bins.codings, posterior)
    # A threshold lies on the marker's own scale, and would differ by row once a trend is taken out.
    trends = [None if len(coder.thresholds[0]) else trend for coder, trend in zip(bins.coders, trends, strict=True)]
    for k, trend in enumerate(trends):
        if trend is not None:
            bins.detrend(k, trend)
    if any(trends):
        found, cells, posterior = _coarse(bins, n_starts, rng)
    notes = _trend_notes(bins)
    # Where supports differ, no class can be dropped or added freely.
    if bins.n_classes == 1 or cells.allowed is not None or clearly_separated(cells, found.optima[0].theta, bins.size):
        bins.balance(posterior, binned=True)
        return Pilot(found, posterior, tuple(notes))
    classes = best_classes(bins, posterior)
    bins.balance(classes.posterior, binned=True)
    if classes.rare:
        bins.follow_rare(classes.posterior, prior_weight(classes.gain, cells))
    return Pilot(found, classes.posterior, (*notes, *_class_notes(classes, chance_gain(cells))))


def _coarse(bins: Bins, n_starts: int, rng: np.random.Generator) -> tuple[Search, Likelihood, Array]:
    cells, place = bins.plain(bins.codings).merged()
    cells = cells.take(slice(None), penalty=1.0)
    found = search(cells, bins.study.anchor, n_starts, rng)
    best = found.optima[0]
    if cells.allowed is not None:
        best = Labeller(bins.study, cells, Rule()).choose(found.optima)[1]
    return found, cells, select(cells.posterior(best.theta)[0], place)


def _trend_notes(bins: Bins) -> list[Note]:
    names = [coder.proxy.name for coder in bins.coders if coder.trend is not None]
    text = (
        f"The trend in the measurement covariates that all classes share was taken out of {', '.join(names)} before "
        "binning. Their bins are of values carried to the mean of those covariates."
    )
    return [Note(text)] if names else []


def _class_notes(classes: Classes, chance: float) -> list[Note]:
    count, notes = len(classes.posterior), []
    if classes.rare:
        text = (
            "A class is rare, so a second search placed the bins and pseudo-observations to suit it. The count of "
            "starts that agree is the first search's."
        )
        notes.append(Note(text))
    if classes.gain < chance:
        text = (
            f"The data do not clearly show {count} classes: the last of them adds {max(classes.gain, 0):.1f} to the "
            f"log-likelihood, and chance can add {chance:.0f}. A class may be too rare or too like another to be "
            "found, so its share and the effects may be far off. Use more rows, or add a proxy."
        )
        notes.append(Note.warning(WeakProxyWarning, text))
    return notes


@dataclass(frozen=True)
class Classes:
    """A fit's class probabilities, (R, n), and the log-likelihood that it gains over one class fewer on its bins.

    Fits on different bins have no common likelihood, but their gains can be compared.
    """

    posterior: Array
    gain: float
    rare: bool


def chance_gain(cells: Likelihood) -> float:
    """Return about the most that a needless class gains from noise: its number of parameters."""
    return cells.width - len(cells.families)


def prior_weight(gain: float, cells: Likelihood) -> float:
    """Return 1 for a gain of up to three times chance's, and less in proportion beyond that."""
    clear = 3 * chance_gain(cells)
    return clear / max(gain, clear)


def clearly_separated(cells: Likelihood, theta: Array, size: float) -> bool:
    """Tell, without another fit, that every class is common and is far from being a split of another.

    The last class gains about n ρ² / 2 in each two-way table, where ρ is the least canonical correlation.
    """
    shares = cells.posterior(theta)[0] @ cells.weights / cells.weights.sum()
    factors = []
    for family, own in cells.split(theta):
        table, seen = family.tables(own)[..., 0], family.observed @ cells.weights / cells.weights.sum()
        if table.shape[1] >= len(shares):
            factors.append(table * np.sqrt(seen * shares[:, None] / (shares @ table)))
    least = [np.linalg.svd(a.T @ b, compute_uv=False)[len(shares) - 1] for a, b in combinations(factors, 2)]
    return bool(shares.min() >= RARE and prior_weight(size * np.square(least).sum() / 2, cells) < 1)


def best_classes(bins: Bins, pilot: Array) -> Classes:
    """Return the best fit with a rare class, or the pilot's classes if they are common and gain more."""
    coarse = _Cells(bins, bins.plain(bins.codings))
    fewer, floor = coarse.fit(max(_merges(pilot), key=coarse.height))
    own = Classes(pilot, coarse.fit(pilot)[1] - floor, rare=False)
    added = [_grow(bins, start, fewer) for start in _rare_starts(bins, fewer)]
    if _has_rare(bins, pilot) and (grown := _grow(bins, pilot, fewer)).rare:
        own = grown
    best = max(added, key=lambda found: found.gain)
    # The pilot's starts are random, so a tie goes to an added class, which no seed can change.
    favoured = own.rare or best.gain > chance_gain(coarse.cells)
    return best if best.gain > own.gain - _CLOSE * favoured else own


class _Cells:
    """Plain tables on merged rows, for any number of classes. Heights are on the scale of the effective size."""

    def __init__(self, bins: Bins, whole: Likelihood) -> None:
        cells, self.place = whole.merged()
        self.cells, self.weights = cells.take(slice(None), penalty=1.0), whole.weights
        self.scale = bins.size / whole.weights.sum()

    def _start(self, posterior: Array) -> tuple[Likelihood, Array]:
        if not isinstance(self.place, slice):
            posterior = np.array([np.bincount(self.place, row * self.weights) for row in posterior])
            posterior /= self.cells.weights
        likelihood = replace(self.cells, n_classes=len(posterior))
        return likelihood, start_at(likelihood, posterior)

    def height(self, posterior: Array) -> float:
        """Return the log-likelihood of the law that fits given class probabilities."""
        likelihood, theta = self._start(posterior)
        return self.scale * likelihood.posterior(theta)[1]

    def fit(self, posterior: Array) -> tuple[Array, float]:
        """Climb from class probabilities, and return those at the top with the log-likelihood."""
        likelihood, theta = self._start(posterior)
        if len(posterior) > 1:
            theta = climb(likelihood, likelihood.off_boundary(theta), tol=1e-6).theta
        posterior, llf = likelihood.posterior(theta)
        return select(posterior, self.place), self.scale * llf


def _has_rare(bins: Bins, posterior: Array) -> bool:
    return bool((posterior @ bins.weights).min() < RARE * bins.weights.sum())


def _merges(posterior: Array) -> list[Array]:
    """Return the class probabilities with each pair of classes made one."""
    pairs = combinations(range(len(posterior)), 2)
    return [np.vstack([np.delete(posterior, [i, j], axis=0), posterior[i] + posterior[j]]) for i, j in pairs]


def _rare_starts(bins: Bins, fewer: Array) -> list[Array]:
    """Return starts with a new class at each end of the proxies' common axis, and between each two neighbours."""
    weights, score = bins.weights, leading_score(bins.plain(bins.ranks()))
    order = np.argsort(fewer @ (weights * score) / (fewer @ weights))
    starts = []
    for fitness in (score, -score, *(fewer[i] * fewer[j] for i, j in pairwise(order))):
        ranked = np.argsort(-fitness)
        last = np.searchsorted(np.cumsum(weights[ranked]), _FIRST_SHARE * weights.sum())
        # Rows that tie but for rounding go together, or the order of the rows would matter.
        edge = fitness[ranked[last]]
        new = 0.99 * (fitness >= edge - 1e-9 * abs(edge))
        starts.append(np.vstack([fewer * (1 - new), new]))
    return starts


def _grow(bins: Bins, posterior: Array, fewer: Array) -> Classes:
    """Alternate between bins that suit the classes and classes that fit the bins."""
    for _ in range(_ROUNDS):
        cells = _Cells(bins, bins.plain(bins.trial(posterior)))
        posterior, llf = cells.fit(posterior)
        if not _has_rare(bins, posterior):
            return Classes(posterior, -np.inf, rare=False)
    return Classes(posterior, llf - cells.fit(fewer)[1], rare=True)
