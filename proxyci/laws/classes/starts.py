"""Starting points, each given as class probabilities by row, (R, n)."""

from __future__ import annotations

import numpy as np

from proxyci.laws.classes.families.base import BARRED
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.numerics.arrays import normalise
from proxyci.numerics.types import Array
from proxyci.study import Anchor


def starts(likelihood: Likelihood, anchor: Anchor, count: int, rng: np.random.Generator) -> list[Array]:
    """Return ``count`` starts: the eigendecomposition if it works, an ordered split, and random ones."""
    weights = spectral_weights(likelihood) if likelihood.allowed is None and len(likelihood.families) > 2 else None
    found = []
    if weights is not None:
        tables = []
        for family, unbiased in zip(likelihood.families, weights, strict=True):
            levels = family.coding.n_levels
            counts = [np.bincount(family.codes, row * likelihood.weights, levels + 1)[:-1] for row in unbiased]
            tables.append(np.maximum(counts, 0.0) + 0.5)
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
        padded = np.zeros((len(table), table.shape[1] + 1))
        padded[:, :-1] = np.log(table / table.sum(axis=1, keepdims=True))
        logs += padded[:, family.codes]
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


def leading_score(likelihood: Likelihood) -> Array:
    """Return each row's place on the first principal component of the proxies' levels, of either sign."""
    ranks = _ranks(likelihood)
    return _leading_axis(ranks, likelihood.weights) @ ranks


def ordered_start(likelihood: Likelihood, anchor: Anchor) -> Array:
    """Cut the proxies' first principal component into R runs, by k-means."""
    ranks, weights, classes = _ranks(likelihood), likelihood.weights, likelihood.n_classes
    axis = _leading_axis(ranks, weights)
    score = (axis if axis[anchor.proxy] * anchor.sign >= 0 else -axis) @ ranks
    width = (score.max() - score.min()) / classes or 1.0
    centres = score.min() + width * (np.arange(classes) + 0.5)
    for _ in range(4):
        run = np.searchsorted((centres[1:] + centres[:-1]) / 2, score)
        centres = (np.bincount(run, weights * score, classes) + 1e-9 * centres) / (
            np.bincount(run, weights, classes) + 1e-9
        )
    return _soften(likelihood, -4 * ((score - centres[:, None]) / width) ** 2)
