"""Taking a marker's trend in the measurement covariates out of it before it is binned.

A logit for the bin follows a shift of a skewed marker only roughly, and the error grows fast with
the shift. Any function of one proxy and the covariates is still a proxy, so the shift that the
classes share is removed first, and the logit is left with what differs between them.
"""

from __future__ import annotations

import numpy as np

from proxyci.laws.classes.coding import Coder, Coding, Trend, pilot_bins
from proxyci.laws.classes.families import Tabular
from proxyci.laws.classes.law import allowed_classes
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.search import climb, pooled
from proxyci.numerics.arrays import PILOT_ROWS, effective_size, inverse_on_range, one_hot
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy, Proxy, project, whitened, whitener

_ROUNDS = 8
_CRITICAL = 25
"""The fall in a score statistic that shows a trend to be real. A trend of noise would only break a marker's ties."""


def find_trends(
    study: ClassStudy, weights: Array, counts: Array | None, codings: list[Coding], lead: Array
) -> list[Trend | None]:
    """Alternate between fitting plain tables and fitting each trend within the classes that they give."""
    trends: list[Trend | None] = [None] * len(codings)
    wanted = [k for k, coding in enumerate(codings) if coding.stiffness is not None]
    if not wanted:
        return trends
    counts = np.ones(study.n, dtype=int) if counts is None else counts
    rows = _observations(counts * np.any([study.proxies[k].parts[0].observed for k in wanted], axis=0))
    weights = weights / counts
    study, weights, posterior = study.take(rows), weights[rows] / weights[rows].mean(), lead[:, rows]
    x, size = whitened(whitener(study.outcome), study.outcome), effective_size(weights)
    wanted = [k for k in wanted if study.proxies[k].parts[0].observed.sum() >= 50]
    tables = [Tabular(coding, coding.codes(proxy), None) for coding, proxy in zip(codings, study.proxies, strict=True)]
    for _ in range(_ROUNDS):
        for k in wanted:
            proxy = study.proxies[k]
            coding = Coder(proxy, trends[k]).even(weights, size, pilot_bins(proxy, size, len(lead)))
            tables[k] = Tabular(coding, coding.codes(proxy), None)
        likelihood = Likelihood(x, tuple(tables), weights, len(lead), allowed_classes(study))
        likelihood = pooled(likelihood).take(slice(None), penalty=1.0)
        before, posterior = (
            posterior,
            likelihood.posterior(climb(likelihood, likelihood.from_posterior(posterior), tol=0.01).theta)[0],
        )
        for k in wanted:
            trends[k] = _best(study.proxies[k], posterior * weights * (size / study.n))
        if not any(trends) or np.abs(posterior - before).mean() < 0.01:
            break
    return trends


def _observations(counts: Array) -> Array:
    """Return the row of each observation, or of a simple random sample of them."""
    ends = np.cumsum(counts)
    total = int(ends[-1])
    drawn = np.arange(total) if total <= PILOT_ROWS else np.random.default_rng(0).choice(total, PILOT_ROWS, False)
    return np.searchsorted(ends, drawn, side="right")


def _best(proxy: Proxy, mass: Array) -> Trend | None:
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
