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
from proxyci.laws.classes.coding import Coder, Coding, Trend, pilot_bins
from proxyci.laws.classes.families import Tabular
from proxyci.laws.classes.labels import Labeller, Rule
from proxyci.laws.classes.law import allowed_classes
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.search import Search, by_cell, climb, leading_score, pooled, search, start_at
from proxyci.numerics.arrays import PILOT_ROWS, Array, effective_size, inverse_on_range, one_hot, select
from proxyci.numerics.arrow import invert, on_range, restrict
from proxyci.numerics.logit import mean_gradient
from proxyci.study import Proxy, project, whitened, whitener

_FIRST_SHARE = 0.02
_ROUNDS = 3
_CLOSE = 2.0
"""A difference in log-likelihood that decides nothing."""
_RIVAL = 5.0
"""One that chance often gives between two places for a class, as each fits the noise in its own bins."""
_TREND_ROUNDS = 8
_CRITICAL = 25
"""The fall in a score statistic that shows a trend to be real. A trend of noise would only break a marker's ties."""


@dataclass(frozen=True)
class Pilot:
    """The record of a search, and the class probabilities that the fit starts from, (R, n)."""

    search: Search
    posterior: Array
    notes: tuple[Note, ...] = ()


def run_pilot(bins: Bins, n_starts: int, rng: np.random.Generator, *, rebin: bool) -> Pilot:
    """Find the classes. With ``rebin``, also take out trends and leave the final codings in ``bins``."""
    found, coarse, posterior = _coarse(bins, n_starts, rng)
    if not rebin:
        return Pilot(found, posterior)
    if notes := _detrend(bins, posterior):
        found, coarse, posterior = _coarse(bins, n_starts, rng)
    cells = coarse.cells
    # Where supports differ, no class can be dropped or added freely.
    if bins.n_classes == 1 or cells.allowed is not None or clearly_separated(cells, found.optima[0].theta, bins.size):
        bins.balance(posterior, binned=True)
        return Pilot(found, posterior, tuple(notes))
    classes = best_classes(bins, coarse, posterior)
    bins.balance(classes.posterior, binned=True)
    if classes.rare:
        bins.follow_rare(classes.posterior, prior_weight(classes.gain, cells))
    return Pilot(found, classes.posterior, (*notes, *_class_notes(classes, chance_gain(cells))))


def _coarse(bins: Bins, n_starts: int, rng: np.random.Generator) -> tuple[Search, _Cells, Array]:
    coarse = _Cells(bins, bins.codings)
    found = search(cells := coarse.cells, bins.study.anchor, n_starts, rng)
    best = found.optima[0] if cells.allowed is None else Labeller(bins.study, cells, Rule()).choose(found.optima)[1]
    return found, coarse, select(cells.posterior(best.theta)[0], coarse.place)


def _detrend(bins: Bins, posterior: Array) -> list[Note]:
    """Take any trends out of the markers, and say so."""
    names = []
    for k, trend in enumerate(find_trends(bins, posterior)):
        # A threshold lies on the marker's own scale, and would differ by row once a trend is taken out.
        if trend is not None and not len(bins.coders[k].thresholds[0]):
            bins.detrend(k, trend)
            names.append(bins.study.proxies[k].name)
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
    elif classes.contested:
        text = (
            f"The data do not clearly show which {count} classes there are: a fit with one rare class does nearly as "
            "well as this one, in which all are common. The shares and the effects may be far off. Use more rows, or "
            "add a proxy."
        )
        notes.append(Note.warning(WeakProxyWarning, text))
    return notes


@dataclass(frozen=True)
class Classes:
    """A fit's class probabilities, (R, n), and the log-likelihood that it gains over one class fewer on its bins.

    Fits on different bins have no common likelihood, but their gains can be compared. Common classes are ``contested``
    if a rare one gains nearly as much.
    """

    posterior: Array
    gain: float
    rare: bool
    contested: bool = False


def chance_gain(cells: Likelihood) -> float:
    """Return about the most that a needless class gains from noise: its number of parameters."""
    return cells.width - len(cells.families)


def prior_weight(gain: float, cells: Likelihood) -> float:
    """Return 1 for a gain of up to three times chance's, and fade as its square beyond that.

    The pseudo-observations offset the admixture that chance gives a class, and that goes as the data grow clear. What
    is left of them then only shrinks a class whose markers do overlap the rest.
    """
    clear = 3 * chance_gain(cells)
    return (clear / max(gain, clear)) ** 2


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
    # A rare class with an admixture can pass for a common one, but its share is then far from certain.
    common = (shares - 2 * _share_errors(cells, theta, size)).min() >= RARE
    return bool(common and prior_weight(size * np.square(least).sum() / 2, cells) < 1)


def _share_errors(cells: Likelihood, theta: Array, size: float) -> Array:
    """Return the standard errors of the classes' shares, by the information in ``size`` independent rows."""
    slope, total, free = np.zeros((len(theta), *theta.shape)), cells.weights.sum(), cells.free(theta)
    slope[..., : len(cells.x)] = mean_gradient(cells.x, cells.prior(theta), cells.weights[None] / total)[0]
    inverse = invert(restrict(cells.information(theta), free.ravel()), on_range(1e-9))
    return np.sqrt(np.abs((slope[:, free] @ inverse * slope[:, free]).sum(axis=1)) * total / size)


def best_classes(bins: Bins, coarse: _Cells, pilot: Array) -> Classes:
    """Return the best fit with a rare class, or the pilot's classes if they are common and gain more."""
    fewer, floor = coarse.fit(max(_merges(pilot), key=coarse.height))
    own = Classes(pilot, coarse.fit(pilot)[1] - floor, rare=False)
    added = [_grow(bins, start, fewer) for start in _rare_starts(bins, fewer)]
    if _has_rare(bins, pilot) and (grown := _grow(bins, pilot, fewer)).rare:
        own = grown
    best = max(added, key=lambda found: found.gain)
    if len(rivals := [found for found in added if found.gain > best.gain - _RIVAL]) > 1:
        # With fewer bins a real class keeps most of its gain, and one of noise does not.
        best = max(rivals, key=lambda found: found.gain + _coarser_gain(bins, found.posterior, fewer))
    # The pilot's starts are random, so a tie goes to an added class, which no seed can change.
    favoured = own.rare or best.gain > chance_gain(coarse.cells)
    if best.gain > own.gain - _CLOSE * favoured:
        return best
    return replace(own, contested=not own.rare and best.gain > own.gain - _RIVAL)


def _coarser_gain(bins: Bins, posterior: Array, fewer: Array) -> float:
    cells = _Cells(bins, bins.trial(posterior, fewer=2))
    return cells.fit(posterior)[1] - cells.fit(fewer)[1]


class _Cells:
    """Plain tables on merged rows, for any number of classes. Heights are on the scale of the effective size."""

    def __init__(self, bins: Bins, codings: list[Coding]) -> None:
        cells, self.place = bins.plain(codings).merged()
        self.cells, self.weights = cells.take(slice(None), penalty=1.0), bins.weights
        self.scale = bins.size / bins.weights.sum()

    def _start(self, posterior: Array) -> tuple[Likelihood, Array]:
        likelihood = replace(self.cells, n_classes=len(posterior))
        return likelihood, start_at(likelihood, by_cell(posterior, self.weights, self.place))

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
        cells = _Cells(bins, bins.trial(posterior))
        posterior, llf = cells.fit(posterior)
        if not _has_rare(bins, posterior):
            return Classes(posterior, -np.inf, rare=False)
    return Classes(posterior, llf - cells.fit(fewer)[1], rare=True)


def find_trends(bins: Bins, lead: Array) -> list[Trend | None]:
    """Alternate between fitting plain tables and fitting each trend within the classes that they give.

    A logit for the bin follows a shift of a skewed marker only roughly, and the error grows fast with
    the shift. Any function of one proxy and the covariates is still a proxy, so the shift that the
    classes share is removed first, and the logit is left with what differs between them.
    """
    study, codings = bins.study, bins.codings
    trends: list[Trend | None] = [None] * len(codings)
    wanted = [k for k, coding in enumerate(codings) if coding.stiffness is not None]
    if not wanted:
        return trends
    counts = np.ones(study.n, dtype=int) if bins.counts is None else bins.counts
    rows = _observations(counts * np.any([study.proxies[k].parts[0].observed for k in wanted], axis=0))
    weights = bins.weights / counts
    study, weights, posterior = study.take(rows), weights[rows] / weights[rows].mean(), lead[:, rows]
    x, size = whitened(whitener(study.outcome), study.outcome), effective_size(weights)
    wanted = [k for k in wanted if study.proxies[k].parts[0].observed.sum() >= 50]
    tables = [Tabular(coding, coding.codes(proxy), None) for coding, proxy in zip(codings, study.proxies, strict=True)]
    for _ in range(_TREND_ROUNDS):
        for k in wanted:
            proxy = study.proxies[k]
            coding = Coder(proxy, trends[k]).even(weights, size, pilot_bins(proxy, size, len(lead)))
            tables[k] = Tabular(coding, coding.codes(proxy), None)
        likelihood = Likelihood(x, tuple(tables), weights, len(lead), allowed_classes(study))
        likelihood = pooled(likelihood).take(slice(None), penalty=1.0)
        theta = climb(likelihood, likelihood.from_posterior(posterior), tol=0.01).theta
        before, posterior = posterior, likelihood.posterior(theta)[0]
        for k in wanted:
            trends[k] = _best_trend(study.proxies[k], posterior * weights * (size / study.n))
        if not any(trends) or np.abs(posterior - before).mean() < 0.01:
            break
    return trends


def _observations(counts: Array) -> Array:
    """Return the row of each observation, or of a simple random sample of them."""
    ends = np.cumsum(counts)
    total = int(ends[-1])
    drawn = np.arange(total) if total <= PILOT_ROWS else np.random.default_rng(0).choice(total, PILOT_ROWS, False)
    return np.searchsorted(ends, drawn, side="right")


def _best_trend(proxy: Proxy, mass: Array) -> Trend | None:
    """Return the additive or proportional trend that leaves the least dependence, if either clearly helps."""
    seen = proxy.parts[0].observed
    proxy, mass = proxy.take(seen), mass[:, seen] + 1e-12
    if proxy.measurement is None:
        return None
    values, white = proxy.parts[0].values, whitener(proxy.measurement)
    z = project(white, proxy.measurement)
    options = []
    for proportional in (False, True)[: 1 + bool(values.min() > 0)]:
        slopes = _slopes(np.log(values) if proportional else values, z, mass)
        trend = Trend(slopes @ white, float(slopes @ z.mean(axis=1)), proportional)
        options.append((_dependence(trend.removed(proxy).parts[0].values, z, mass), trend))
    left, trend = min(options, key=lambda option: option[0])
    plain = _dependence(values, z, mass)
    return trend if left < min(plain - _CRITICAL, 0.7 * plain) else None


def _within(z: Array, mass: Array) -> Array:
    """Centre (d, n) columns in each class: (R, d, n)."""
    return z - (mass @ z.T / mass.sum(axis=1, keepdims=True))[..., None]


def _slopes(values: Array, z: Array, mass: Array) -> Array:
    """Fit slopes that the classes share, by Huber's regression, which an outlier cannot move."""
    order = np.argsort(values)
    below = np.cumsum(mass[:, order], axis=1)
    residuals = values - values[order][(below < below[:, -1:] / 2).sum(axis=1)][:, None]
    for _ in range(6):
        sizes = np.abs(residuals)
        bound = 2 * np.median(np.take_along_axis(sizes, mass.argmax(axis=0)[None], axis=0)) + 1e-300
        weights = mass * bound / np.maximum(sizes, bound)
        centred = _within(np.vstack([z, values]), weights)
        gram = ((centred * weights[:, None]) @ centred.transpose(0, 2, 1)).sum(axis=0) / weights.sum()
        slopes = inverse_on_range(gram[:-1, :-1], 1e-8)[0] @ gram[:-1, -1]
        residuals = centred[:, -1] - slopes @ centred[:, :-1]
    return slopes


def _dependence(values: Array, z: Array, mass: Array) -> float:
    """Return the score statistic for the covariates' effect on the bin, summed over the classes."""
    edges = np.quantile(values, [0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95])
    bins, total = one_hot(np.searchsorted(edges, values), len(edges) + 1), 0.0
    for centred, weights in zip(_within(z, mass), mass, strict=True):
        weighted = centred * weights
        cross, inverse = weighted @ bins.T, inverse_on_range(weighted @ centred.T / weights.sum(), 1e-8)[0]
        total += float(((inverse @ cross * cross).sum(axis=0) / (bins @ weights + 1)).sum())
    return total
