"""The checks that every fit runs: each proxy separates the classes, and a density has the right shape."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from proxyci.exceptions import AssumptionWarning, Note, ProxyCIError, WeakProxyWarning
from proxyci.laws.classes.families import Density, Family, Partial
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.numerics.arrays import PILOT_ROWS, Array, chunks, inner, inverse_on_range, normalise, one_hot, whitening
from proxyci.study.levels import listing, rows_text

LEVEL = 0.001
MIN_UNCOMMON = 50
"""The rows under which a real relation may well not show."""


def too_rare(uncommon: Array | float, rows: Array | float) -> Array:
    """Tell whether so few rows lie off a proxy's commonest value that a real relation may well not show."""
    return np.asarray(uncommon < np.minimum(MIN_UNCOMMON, rows / 10))


@dataclass(frozen=True)
class Strength:
    """For each proxy, the canonical correlation that it needs to be positive, and the test that it is zero.

    ``uncommon`` is the share of its ``rows`` that are not at its commonest level.
    """

    correlation: Array
    pvalue: Array
    rows: Array
    uncommon: Array

    @property
    def weak(self) -> Array:
        """The mask of proxies too weak to trust."""
        return self.pvalue > LEVEL

    @property
    def rare(self) -> Array:
        """The mask of those that are so nearly constant that even a good proxy might not show its strength."""
        return self.weak & too_rare(self.uncommon * self.rows, self.rows)


def _controls(family: Family, piece: Likelihood) -> Array:
    """Return the columns to adjust for: a constant, the support, and the measurement covariates."""
    strata = family.coding.strata
    context = [c if strata is None or c.dtype.kind == "f" else one_hot(c, strata.shape[1]) for c in family.context]
    return np.vstack([np.ones(piece.n), *piece.supports, *context])


def _gram(family: Family, controls: Array, posterior: Array, weights: Array) -> Array:
    """Return the weighted products of the controls, the indicators of the proxy's levels, and the posterior."""
    weights, levels, others = weights * family.seen, family.coding.n_levels, np.vstack([controls, posterior])
    weighted = others * weights
    if isinstance(family, Partial):  # a row with some parts counts evenly for each level that it may be at
        indicators = family.completed(np.zeros((1, family.size)))[0]
        own, cross = (indicators * weights) @ indicators.T, weighted @ indicators.T
    else:
        kept = levels if family.discrete else min(levels, 2 * len(posterior) + 1)
        codes = family.codes.astype(np.intp) * kept // levels
        cross = np.array([np.bincount(codes, line, kept + 1)[:kept] for line in weighted])
        own = np.diag(cross[0])
    order = np.r_[: len(controls), len(others) : len(others) + len(own), len(controls) : len(others)]
    return np.block([[inner(weighted, others), cross], [cross.T, own]])[np.ix_(order, order)]


def _measure(likelihood: Likelihood, theta: Array, size: float) -> Strength:
    classes, count = likelihood.n_classes, len(likelihood.families)
    grams: list[Array] = [np.zeros(1)] * count
    widths = [0] * count
    for rows in chunks(likelihood.n):
        piece = likelihood.take(rows)
        densities = piece.log_densities(theta)
        total = piece.logits(theta) + sum(densities)
        for k, family in enumerate(piece.families):
            controls = _controls(family, piece)
            grams[k] = grams[k] + _gram(family, controls, normalise(total - densities[k])[0], piece.weights)
            widths[k] = len(controls)
    needed = classes - 1 if likelihood.allowed is None else int(likelihood.allowed.sum(axis=0).max()) - 1
    results = []
    for gram, c in zip(grams, widths, strict=True):
        seen, gram = size * gram[0, 0] / likelihood.weights.sum(), gram / (gram[0, 0] or 1.0)
        partial = gram[c:, c:] - gram[c:, :c] @ inverse_on_range(gram[:c, :c], 1e-10)[0] @ gram[:c, c:]
        x, y = (whitening(own, floor=1e-10) for own in (partial[:-classes, :-classes], partial[-classes:, -classes:]))
        rank = min(x.shape[1], needed)
        uncommon = 1 - gram[0, c:-classes].max()
        if not 0 < rank <= y.shape[1]:
            results.append((0.0, 1.0, seen, uncommon))
            continue
        tail = np.linalg.svd(x.T @ partial[:-classes, -classes:] @ y, compute_uv=False)[rank - 1 :]
        freedom = (x.shape[1] - rank + 1) * (y.shape[1] - rank + 1)
        results.append((tail[0], chdtrc(freedom, seen * tail @ tail), seen, uncommon))
    return Strength(*np.array(results).T)


def measure_strength(likelihood: Likelihood, theta: Array, size: float, *, quick: bool = False) -> Strength:
    """Correlate each proxy with the class probabilities that the rest of its row gives.

    A proxy separates R classes if R − 1 canonical correlations are positive, or one fewer than its
    levels. Leaving it out of the probabilities keeps it from being correlated with itself. ``size`` is the
    effective number of rows, and ``quick`` accepts a sample of the rows in which every proxy is clearly strong.
    """
    if quick and likelihood.n >= 2 * PILOT_ROWS:
        some = likelihood.thinned(PILOT_ROWS)
        first = _measure(some, theta, min(size * some.n / likelihood.n, PILOT_ROWS))
        if (first.pvalue < 1e-12).all():
            return first
    return _measure(likelihood, theta, size)


def strength_notes(strength: Strength, names: list[str], n_classes: int) -> list[Note]:
    """Warn of each weak proxy, and refuse proxies that cannot identify the support at all."""
    # With enough rows, a correlation is not merely unproven but known to be negligible.
    useless = strength.weak & (strength.correlation + 2 / np.sqrt(np.maximum(strength.rows, 1)) < 0.15)
    if (strength.pvalue > 0.05).all() or (~useless).sum() < 2:
        weak = ", ".join(repr(name) for name, flag in zip(names, strength.weak, strict=True) if flag)
        rare = [name for name, flag in zip(names, strength.rare, strict=True) if flag]
        raise ProxyCIError(
            f"Too few proxies are informative to identify {n_classes} classes: {weak} do not separate them beyond "
            "sampling error. Use proxies that are related to the outcome, more rows, or a shorter support=."
            + f" Nearly all rows have one value of {listing(rare)}."
            * bool(rare)
        )
    advice, notes = "Leave it out or replace it" if len(names) > 3 else "Add or substitute a better proxy", []
    for k in np.flatnonzero(strength.weak):
        uncommon = rows_text(round(strength.uncommon[k] * strength.rows[k]))
        cause = f"rare to trust: all but about {uncommon} have one value, so" if strength.rare[k] else "weak to trust:"
        text = (
            f"The proxy {names[k]!r} is too {cause} it does not clearly separate the {n_classes} classes (correlation "
            f"{strength.correlation[k]:.2f} with what the rest of its row says of the class, p = "
            f"{strength.pvalue[k]:.2g}). The estimate and its interval may be unreliable. "
            f"{advice}{', shorten support=' * (n_classes > 2)}, or use method='pooled', which assumes more."
        )
        notes.append(Note.warning(WeakProxyWarning, text))
    return notes


def shape_notes(likelihood: Likelihood, theta: Array, size: float, names: list[str]) -> list[Note]:
    """Compare each continuous proxy's counts by bin with those that its fitted mixture expects."""
    notes = []
    for k, name in enumerate(names):
        if not isinstance(density := likelihood.families[k], Density):
            continue
        counts = np.zeros((2, density.coding.n_levels))
        for _, piece in likelihood.pieces():
            family, own = piece.split(theta)[k]
            # Who has the proxy may depend on the others, and so on the class.
            classes = piece.prior(theta) if piece.complete else piece.expect(theta).posterior
            mass, tables = classes * (piece.weights * family.observed), family.tables(own)
            counts[0] += family.totals(piece.weights[None])[0]
            counts[1] += np.einsum("jln,jn->l", tables, mass if family.context else mass.sum(axis=1, keepdims=True))
        counts *= size / likelihood.weights.sum()
        # Neighbouring bins are joined until each holds about ten rows.
        joined = np.unique(np.cumsum(counts.mean(axis=0)) // 10, return_inverse=True)[1]
        seen, expected = (np.bincount(joined, line) for line in counts)
        statistic = 2 * (seen * np.log(np.maximum(seen, 1e-300) / np.maximum(expected, 1e-300))).sum()
        if len(seen) > 1 and (p := chdtrc(len(seen) - 1, max(statistic, 0.0))) < LEVEL:
            text = (
                f"The data reject a {density.shape_name} law for {name!r} within classes (p = {p:.1g}), and a wrong "
                "shape can bias the estimate badly. Use families='binned' for it."
            )
            notes.append(Note.warning(AssumptionWarning, text))
    return notes
