"""The search for the highest maximum: EM on all starts at once, then Newton steps on the best.

A start is given as class probabilities by row, (R, n).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.laws.classes.families.base import BARRED
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.louis import are_wide_tables
from proxyci.numerics.arrays import Array, normalise, rows_at
from proxyci.numerics.arrow import Matrix
from proxyci.numerics.optimise import Optimum, maximise
from proxyci.numerics.sites import SiteLines
from proxyci.study import Anchor

START_ROWS = 3000
_SAME = 0.03
"""Two fits whose class probabilities differ by less than this on average lead to the same mode."""


@dataclass(frozen=True)
class Search:
    """The distinct maxima, best first, and how many of the starts were led to each."""

    optima: tuple[Optimum, ...]
    reached: tuple[int, ...]
    n_starts: int


def default_starts(n_classes: int) -> int:
    """Return the number of starts. Local maxima multiply with the classes."""
    return {1: 1, 2: 8, 3: 24}.get(n_classes, 48)


def climb(
    likelihood: Likelihood,
    theta: Array,
    *,
    tol: float = 1e-10,
    max_iter: int = 500,
    movable: Array | None = None,
) -> Optimum:
    """Go from ``theta`` to the nearest maximum, changing only the ``movable`` columns."""
    n, size = likelihood.n, likelihood.common(theta).size
    # Rent or buy: take as many gradient steps between Hessians as one Hessian costs.
    work = len(likelihood.core.x) / 2 + 4 + likelihood.cost
    gradient_cost = 1e5 * len(likelihood.families) + 3 * n * len(theta) * work
    counted = are_wide_tables(likelihood.families)
    by_row = 3 * len(theta) * work if counted else size * (size + 100) * len(theta) / 80
    # A Hessian from 150 rows a parameter gains a digit with each step, unless a rare level has few of them.
    sparse = counted or any(not family.batched and family.coding.n_levels > 3 for family in likelihood.families)
    stride = max(n // max(100_000 if sparse else 15_000, 150 * size, n // 25), 1)
    stride = stride if likelihood.places is None else 1  # each site's own curvature needs all its rows
    hessian_cost = 3e5 + n / stride * by_row + size**2 * (size + 300) / 3
    least, most = (1 if stride == 1 else 5 if sparse else 6), (5 if sparse else 15)
    patience = int(np.clip(hessian_cost / gradient_cost, least, most))
    if differenced := likelihood.n_shared and size > 24:
        patience = 6

    def curvature(point: Array, calls: int) -> tuple[Matrix, Array]:
        free = likelihood.free(point) if movable is None else likelihood.free(point) & movable
        if differenced and calls < 8:
            return likelihood.score_products(point), free.ravel()
        if stride > 1 and calls < 3:
            thinned = replace(likelihood.thinned(n // stride), external=()).information(point)
            return thinned + likelihood.external_information(point), free.ravel()
        # Where the Hessian is costly, first try EM's own metric, which is enough for sharp proxies.
        if calls == 0 and patience > 5 and n > 2 * START_ROWS and not sparse:
            return likelihood.information(point, observed=False), free.ravel()
        return likelihood.information(point), free.ravel()

    return maximise(
        likelihood.evaluate,
        curvature,
        np.ascontiguousarray(theta),
        patience=patience,
        # With ten million rows, 0.003 standard errors. A site must get near enough to the boundary to be seen there.
        tol=max(tol, 1e-12 * n) if likelihood.places is None and n > 10 * START_ROWS else tol,
        max_iter=max_iter,
        move=likelihood.move,
        abandon=lambda point: bool(likelihood.collapsed(point)),
    )


def draw_rows(likelihood: Likelihood, size: int, rng: np.random.Generator) -> tuple[Likelihood, Array | slice]:
    """Draw about ``size`` rows in proportion to their weights. A penalty covers the levels left out.

    Any sites are pooled.
    """
    if likelihood.n <= 1.5 * size:
        return pooled(likelihood), slice(None)
    rows, counts = np.unique(rows_at(likelihood.weights, np.sort(rng.random(size))), return_counts=True)
    return pooled(likelihood.take(rows, counts.astype(float), max(likelihood.penalty, 0.5))), rows


def search(
    likelihood: Likelihood,
    anchor: Anchor,
    n_starts: int,
    rng: np.random.Generator,
    *,
    lead: Array | None = None,
    max_iter: int = 500,
    coarse: bool = False,
) -> Search:
    """Maximise from many starts. ``lead``, (R, n), is a start that wins any tie. ``coarse`` needs only the height."""
    if lead is not None and (n_starts == 1 or not all(family.batched for family in likelihood.families)):
        return Search((_follow(likelihood, lead, rng, max_iter),), (1,), 1)

    small, rows = draw_rows(likelihood, START_ROWS, rng)
    posteriors = ([] if lead is None else [lead[:, rows]]) + starts(small, anchor, n_starts, rng)
    final = small is likelihood and not coarse
    found = _refine(small, np.array(posteriors[:n_starts]), lead is not None, max_iter, final)
    if small is likelihood:
        return found
    # A subsample cannot rank close rivals, so each of them goes on to all the rows.
    optima = found.optima
    best = max(optimum.value for optimum in optima if _proper(small, optimum) >= _proper(small, optima[0]))
    rivals = [i for i, optimum in enumerate(optima) if optimum.value > best - 15][:3]
    thetas = [likelihood.off_boundary(converted(optima[i].theta, small, likelihood)) for i in rivals]
    maxima = [climb(likelihood, theta, max_iter=max_iter) for theta in thetas]
    return rank_maxima(likelihood, maxima, [found.reached[i] for i in rivals], n_starts)


def by_cell(posterior: Array, weights: Array, place: Array | slice) -> Array:
    """Average (R, n) class probabilities over the rows that `Likelihood.merged` puts in each place."""
    if isinstance(place, slice):
        return posterior
    return np.array([np.bincount(place, line * weights) for line in posterior]) / np.bincount(place, weights)


def start_at(likelihood: Likelihood, posterior: Array) -> Array:
    """Return parameters that fit class probabilities, (R, n), however small a class is."""
    sizes = posterior @ likelihood.weights
    # From equal shares, a step of the class model gains about 1 in the logit of a small class.
    steps = np.clip(np.log(sizes.max() / max(sizes.min(), 1e-9)) + 1, 3, 15)
    return likelihood.from_posterior(posterior, steps=int(steps))


def _follow(likelihood: Likelihood, lead: Array, rng: np.random.Generator, max_iter: int) -> Optimum:
    """Climb from one start."""
    batched = all(family.batched for family in likelihood.families)
    small, rows = draw_rows(likelihood, (3 if batched else 10) * START_ROWS, rng)
    theta = small.off_boundary(start_at(small, lead[:, rows]))
    if batched and not isinstance(rows, slice):  # a subsample's rare levels are mere noise, and counting all is cheap
        resp = lead * likelihood.weights
        theta[:, len(small.x) :] = np.hstack([family.update(resp) for family in likelihood.families])
    if batched or isinstance(rows, slice):
        return climb(likelihood, converted(small.off_boundary(theta), small, likelihood), max_iter=max_iter)
    # The start has no slopes. A subsample finds large ones cheaply, but gives small ones only noise.
    few = draw_rows(small, 2 * START_ROWS, rng)[0].take(slice(None), penalty=10.0)
    coarse = small.off_boundary(climb(few, theta, tol=3.0).theta)
    theta = max(theta, coarse, key=lambda point: small.evaluate(point)[0])
    # The last digits are costly here, and move no parameter by a hundredth of its standard error.
    return climb(likelihood, converted(theta, small, likelihood), tol=1e-4, max_iter=max_iter)


def _short_runs(likelihood: Likelihood, posteriors: Array) -> tuple[Array, Array, Array]:
    """Run EM on every start together. Returns their parameters, objectives and class probabilities."""
    theta = likelihood.from_posterior(posteriors, steps=2)
    step = likelihood.expect(theta)
    values, posteriors, prior, active = step.value, step.posterior, step.prior, np.arange(len(theta))
    work = posteriors.size * (len(likelihood.families) + len(likelihood.x))
    rounds = 12 if likelihood.n_classes <= 2 else int(np.clip(1e8 / work, 25, 150))
    # Merged rows may stand for very many, and a row's share of the tolerance is that among a thousand.
    gains, close = np.zeros(len(theta)), 0.01 * max(likelihood.weights.sum() / 1000, 1.0)
    for done in range(rounds):
        theta[active] = likelihood.update(theta[active], posteriors[active], prior)
        step = likelihood.expect(theta[active])
        gains[active] = np.abs(step.value - values[active])
        values[active], posteriors[active] = np.where(np.isfinite(step.value), step.value, -np.inf), step.posterior
        # Once the leaders agree and have settled, the laggards could only join them or lose.
        leaders = np.argsort(-values)[: max(len(theta) // 2, 2)]
        if np.ptp(values[leaders]) < close and gains[leaders].max() < close:
            break
        # A start stops when it has settled, or could not catch up at its present pace.
        reach = values[active] + gains[active] * (rounds - done) + _margin(likelihood)
        going = (gains[active] > 1e-3) & ((reach > values.max()) | (done < 8))
        if not going.any():
            break
        active, prior = active[going], step.prior[going]
    return theta, values, posteriors


def _margin(likelihood: Likelihood) -> float:
    """Return how far a start may trail the best and still be worth following."""
    return 8 + likelihood.width / 4


def _refine(likelihood: Likelihood, posteriors: Array, has_lead: bool, max_iter: int, final: bool) -> Search:
    theta, values, posteriors = _short_runs(likelihood, posteriors)
    order = sorted(np.flatnonzero(np.isfinite(values)), key=lambda s: (not (has_lead and s == 0), -values[s]))
    optima: list[Optimum] = []
    reached: list[int] = []
    modes: list[tuple[Array, int]] = []
    climbs, best = 0, -np.inf
    for s in order:
        mode = next((i for seen, i in modes if _distance(likelihood, seen, posteriors[s]) < _SAME), None)
        if mode is None:
            hopeless = values[s] < best - _margin(likelihood)
            if hopeless or (best > -np.inf and climbs >= (2 if likelihood.n_classes == 2 else 8)):
                continue
            start, climbs = likelihood.off_boundary(theta[s]), climbs + 1
            try:
                optimum = climb(likelihood, start, tol=1e-10 if final else 1e-3, max_iter=max_iter)
            except np.linalg.LinAlgError:
                continue
            gap = 1e-5 if final else 1e-2
            mode = next((i for i, other in enumerate(optima) if abs(other.value - optimum.value) < gap), len(optima))
            if mode == len(optima):
                optima.append(optimum)
                reached.append(0)
                modes.append((likelihood.expect(optimum.theta).posterior, mode))
                best = max(best, optimum.value) if _proper(likelihood, optimum) else best
            modes.append((posteriors[s], mode))
        reached[mode] += 1
    if not optima:
        raise ProxyCIError(
            "No start gave a finite likelihood. Look for extreme values in the proxies, or use families='binned'."
        )
    return rank_maxima(likelihood, optima, reached, len(theta))


def rank_maxima(likelihood: Likelihood, optima: list[Optimum], reached: list[int], n_starts: int) -> Search:
    """Sort the maxima, proper ones first, and merge those of equal height into the earliest."""
    counts: dict[int, int] = {}
    for i, optimum in enumerate(optima):
        twin = next((k for k in counts if abs(optima[k].value - optimum.value) < 1e-5), i)
        counts[twin] = counts.get(twin, 0) + reached[i]
    order = sorted(counts, key=lambda i: (not _proper(likelihood, optima[i]), -optima[i].value))
    return Search(tuple(optima[i] for i in order), tuple(counts[i] for i in order), n_starts)


def _proper(likelihood: Likelihood, optimum: Optimum) -> bool:
    """Tell a real maximum from a spurious one, where a density fits a handful of rows."""
    sizes = [family.size for family in likelihood.families if not family.discrete]
    if not sizes:
        return True
    if likelihood.collapsed(optimum.theta):
        return False
    return bool((likelihood.posterior(optimum.theta)[0] @ likelihood.weights).min() > 2 * sum(sizes))


def _distance(likelihood: Likelihood, first: Array, second: Array) -> float:
    """Return how far two sets of class probabilities differ, whatever their labels."""
    if likelihood.allowed is not None:
        return float((np.abs(first - second) @ likelihood.weights).max() / likelihood.weights.sum())
    gaps = np.abs(first[:, None] - second) @ likelihood.weights / likelihood.weights.sum()
    return float(max(gaps.min(axis=0).max(), gaps.min(axis=1).max()))


def pooled(likelihood: Likelihood) -> Likelihood:
    """Make one site of all."""
    if not isinstance(x := likelihood.x, SiteLines):
        return likelihood
    return replace(likelihood, x=np.vstack([x.common, np.ones(likelihood.n)]))


def converted(theta: Array, source: Likelihood, target: Likelihood) -> Array:
    """Convert parameters between a likelihood and its pooled form, in either direction."""
    if len(source.x) == len(target.x):
        return theta
    common = min(len(source.x), len(target.x)) - 1
    intercepts = np.median(theta[:, common : len(source.x)] - theta[0, common : len(source.x)], axis=1, keepdims=True)
    return np.hstack([theta[:, :common], intercepts.repeat(len(target.x) - common, axis=1), theta[:, len(source.x) :]])


def starts(likelihood: Likelihood, anchor: Anchor, count: int, rng: np.random.Generator) -> list[Array]:
    """Return ``count`` starts: the eigendecomposition if it works, an ordered split, and random ones."""
    weights = spectral_weights(likelihood) if likelihood.allowed is None and len(likelihood.families) > 2 else None
    found = []
    if weights is not None:
        pairs = zip(likelihood.families, weights, strict=True)
        tables = [np.maximum(family.totals(own * likelihood.weights), 0.0) + 0.5 for family, own in pairs]
        found.append(posterior_of(likelihood, tables))
    found.append(ordered_start(likelihood, anchor))
    while len(found) < count:
        shapes = [(likelihood.n_classes, family.coding.n_levels) for family in likelihood.families]
        found.append(posterior_of(likelihood, [rng.standard_exponential(shape) for shape in shapes]))
    return found[:count]


def spectral_weights(likelihood: Likelihood) -> list[Array] | None:
    """Recover the classes from the three-way table of three proxies, by eigendecomposition.

    With P the table of W by Z, and P_f the same table weighted by f(V), the eigenvectors of
    P_f P⁻¹ are the columns of M_W. Returns for each proxy (R, n) weights, built from another
    proxy, whose mean given Y is the indicator of the class. Returns None if the sample admits no
    real decomposition.
    """
    classes, families = likelihood.n_classes, likelihood.families
    ranks = _ranks(likelihood)
    order = np.argsort(-np.abs(_leading_axis(ranks, likelihood.weights)), kind="stable").tolist()
    pair = [k for k in order if families[k].coding.n_levels >= classes][:2]
    if len(pair) < 2:
        return None
    third = next(k for k in order if k not in pair)
    w, z = (families[k] for k in pair)
    shape = (w.coding.n_levels + 1, z.coding.n_levels + 1)
    cell = w.codes.astype(np.intp) * shape[1] + z.codes
    mass = likelihood.weights * families[third].observed
    plain, tilted = (
        np.bincount(cell, m, shape[0] * shape[1]).reshape(shape)[:-1, :-1] for m in (mass, mass * ranks[third])
    )
    try:
        left, sizes, right = np.linalg.svd(plain, full_matrices=False)
        if not sizes[classes - 1] > 1e-10 * sizes[0]:
            return None
        left, right = left[:, :classes], right[:classes].T / sizes[:classes]
        values, vectors = np.linalg.eig(left.T @ tilted @ right)
        if np.abs(values.imag).max() > 0:
            return None
        m_w = left @ vectors.real
        h_w = np.linalg.pinv(m_w / m_w.sum(axis=0))
        m_z = (h_w @ plain).T
        h_z = np.linalg.pinv(m_z / m_z.sum(axis=0))
    except np.linalg.LinAlgError:
        return None
    by_w, by_z = (np.column_stack([h, np.zeros(classes)])[:, f.codes] for h, f in ((h_w, w), (h_z, z)))
    if not (np.isfinite(by_w).all() and np.isfinite(by_z).all()):
        return None
    return [by_z if k == pair[0] else by_w for k in range(len(families))]


def posterior_of(likelihood: Likelihood, tables: list[Array]) -> Array:
    """Return soft class probabilities, given each proxy's (R, L) counts."""
    logs = np.zeros((likelihood.n_classes, likelihood.n))
    for family, table in zip(likelihood.families, tables, strict=True):
        by_level = np.log(table / table.sum(axis=1, keepdims=True))
        logs += by_level.take(family.codes, axis=1, mode="clip") * family.observed
    return _soften(likelihood, logs)


def _soften(likelihood: Likelihood, logs: Array) -> Array:
    """Turn logits into probabilities that leave every possible class a little of every row."""
    allowed = np.ones((len(logs), 1), dtype=bool) if likelihood.allowed is None else likelihood.allowed
    return 0.98 * normalise(np.where(allowed, logs, BARRED))[0] + 0.02 * allowed / allowed.sum(axis=0)


def _ranks(likelihood: Likelihood) -> Array:
    """Return each proxy's standardised level, (K, n), and zero where it is missing."""
    rows = []
    for family in likelihood.families:
        mass = likelihood.weights * family.observed
        centred = (family.codes - family.codes @ mass / (mass.sum() or 1.0)) * family.observed
        rows.append(centred / (np.sqrt(centred**2 @ mass / (mass.sum() or 1.0)) or 1.0))
    return np.array(rows)


def _leading_axis(ranks: Array, weights: Array) -> Array:
    return np.linalg.eigh((ranks * weights) @ ranks.T)[1][:, -1]


def directions(likelihood: Likelihood, proxies: list[int]) -> Array:
    """Return 1 for each of some proxies that rises with the first on their principal component, and −1 otherwise."""
    axis = _leading_axis(_ranks(likelihood)[proxies], likelihood.weights)
    return np.where(axis * axis[0] < 0, -1, 1)


def leading_score(likelihood: Likelihood, anchor: Anchor | None = None) -> Array:
    """Return each row's place on the first principal component of the proxies' levels, which rises with any anchor."""
    ranks = _ranks(likelihood)
    axis = _leading_axis(ranks, likelihood.weights)
    return (axis if anchor is None or axis[anchor.proxy] * anchor.sign >= 0 else -axis) @ ranks


def ordered_start(likelihood: Likelihood, anchor: Anchor) -> Array:
    """Cut the proxies' first principal component into R runs, by k-means."""
    score, weights, classes = leading_score(likelihood, anchor), likelihood.weights, likelihood.n_classes
    width = (score.max() - score.min()) / classes or 1.0
    centres = score.min() + width * (np.arange(classes) + 0.5)
    for _ in range(4):
        run = np.searchsorted((centres[1:] + centres[:-1]) / 2, score)
        totals, sizes = np.bincount(run, weights * score, classes), np.bincount(run, weights, classes)
        centres = (totals + 1e-9 * centres) / (sizes + 1e-9)
    return _soften(likelihood, -4 * ((score - centres[:, None]) / width) ** 2)
