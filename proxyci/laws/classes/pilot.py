"""The pilot: a quick fit on coarse bins, which finds the classes, and so the final bins and the start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.exceptions import Note, WeakProxyWarning
from proxyci.laws.classes.bins import Bins
from proxyci.laws.classes.labels import Labeller, Rule
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.rare import Classes, best_classes, beyond_doubt, chance_gain, doubt
from proxyci.laws.classes.search import Search, search
from proxyci.laws.classes.trends import find_trends
from proxyci.numerics.types import Array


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
    # A threshold lies on the marker's own scale, and would be blurred by taking out a trend.
    trends = [None if len(coder.thresholds[0]) else trend for coder, trend in zip(bins.coders, trends, strict=True)]
    for k, trend in enumerate(trends):
        if trend is not None:
            bins.detrend(k, trend)
    if any(trends):
        found, cells, posterior = _coarse(bins, n_starts, rng)
    notes = _trend_notes(bins)
    # Where supports differ, no class can be dropped or planted freely.
    if bins.n_classes == 1 or cells.allowed is not None or beyond_doubt(cells, found.optima[0].theta, bins.size):
        bins.balance(posterior, binned=True)
        return Pilot(found, posterior, tuple(notes))
    classes = best_classes(bins, posterior)
    bins.balance(classes.posterior, binned=True)
    if classes.rare:
        bins.follow_rare(classes.posterior, doubt(classes.gain, cells))
    return Pilot(found, classes.posterior, (*notes, *_class_notes(classes, chance_gain(cells))))


def _coarse(bins: Bins, n_starts: int, rng: np.random.Generator) -> tuple[Search, Likelihood, Array]:
    cells, place = bins.plain(bins.codings).merged()
    cells = cells.take(slice(None), penalty=1.0)
    found = search(cells, bins.study.anchor, n_starts, rng)
    best = found.optima[0]
    if cells.allowed is not None:
        best = Labeller(bins.study, cells, Rule()).choose(found.optima)[1]
    return found, cells, cells.posterior(best.theta)[0][:, place]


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
