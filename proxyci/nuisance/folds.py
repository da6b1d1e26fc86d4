"""Folds for cross-fitting."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array, members
from proxyci.study import Study
from proxyci.study.order import split_rows
from proxyci.study.studies import S, confined

_BLOCKS = 8
"""The blocks of observations in each fold of a table, if the cross-fitting is repeated. Each repeat deals them anew."""


def whole_clusters(study: Study) -> Array | None:
    """Return the clusters that folds keep whole. A model with a term for each must see some rows of each."""
    survey = study.survey
    if survey.cluster is None or survey.copies is not None:
        return None
    return None if confined(study, survey.cluster, survey.counts)[0] > 0.5 else survey.cluster


def _units(cluster: Array | None, n: int) -> Array:
    """Number what is dealt whole: the clusters, or else the rows."""
    return np.arange(n) if cluster is None else np.unique(cluster, return_inverse=True)[1]


def _turns(key: Array, rng: np.random.Generator) -> Array:
    """Return each unit's turn to be dealt: in the order of a key, and otherwise at random."""
    return np.lexsort((rng.random(len(key)), key)).argsort()


def make_folds(study: S, n_folds: int, n_repeats: int, seed: int) -> tuple[S, Array]:
    """Draw folds that keep clusters whole and spread each group evenly.

    Returns
    -------
    study : Study
        Where a row's count is shared among folds, it has a row for each share.
    folds : (repeats, n) integer array
    """
    cluster, counts, rng = whole_clusters(study), study.survey.counts, np.random.default_rng([seed, 1])
    sizes = np.bincount(unit := _units(cluster, study.n), counts)
    if (units := study.nobs if cluster is None else len(sizes)) < n_folds:
        what = "rows" if cluster is None else "clusters"
        raise ProxyCIError(f"n_folds={n_folds} is more than the {units} {what}. Use fewer folds.")
    if cluster is None and counts is not None:
        return _split_counts(study, counts, n_folds, n_repeats, rng)
    mix = np.bincount(unit, study.grouping.index * (1 if counts is None else counts)) / sizes
    folds = np.empty((n_repeats, study.n), dtype=np.min_scalar_type(n_folds))
    for line in folds:
        # Units in order of their mix of groups are dealt in rounds, each round in a new order.
        turns = _turns(mix, rng)
        rounds = rng.permuted(np.tile(np.arange(n_folds), (-(-len(sizes) // n_folds), 1)), axis=1)
        line[:] = rounds.ravel()[turns[unit]]
    return study, folds


def fold_counts(counts: Array, cluster: Array | None, marked: Array, n_folds: int, seed: int) -> Array:
    """Deal the observations, or whole clusters, to folds. Return how many of each row's are in each: (folds, n).

    The rows stay as they are. Units with a ``marked`` row are dealt first, so that every fold has its share of them.
    """
    unit, folds = _units(cluster, len(counts)), np.arange(n_folds)[:, None]
    turns = _turns(np.bincount(unit, marked) == 0, np.random.default_rng([seed, 3]))
    if cluster is not None:
        return counts * (turns[unit] % n_folds == folds)
    first = np.cumsum(counts[turns.argsort()])[turns] - counts
    return counts // n_folds + ((folds - first) % n_folds < counts % n_folds)


def _partition(counts: Array, blocks: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    """Part some rows' observations at random into blocks of equal size. Give each block's rows and their counts."""
    left = counts.copy()
    for remaining in range(blocks, 0, -1):
        drawn = rng.multivariate_hypergeometric(left, left.sum() // remaining)
        left -= drawn
        yield np.flatnonzero(drawn), drawn[drawn > 0]


def _split_counts(study: S, counts: Array, n_folds: int, n_repeats: int, rng: np.random.Generator) -> tuple[S, Array]:
    """Split a table's observations as its expanded rows would be split, at a cost that does not grow with them."""
    rows, shares, folds = [], [], []
    for own in members(study.grouping.index, len(study.grouping)):
        blocks = min(n_folds * (1 if n_repeats == 1 else _BLOCKS), int(counts[own].sum()))
        dealt = np.array([rng.permutation(n_folds)[rng.permutation(blocks) % n_folds] for _ in range(n_repeats)])
        for fold, (chosen, drawn) in zip(dealt.T, _partition(counts[own], blocks, rng), strict=True):
            rows.append(own[chosen])
            shares.append(drawn)
            folds.append(np.repeat(fold[:, None].astype(np.min_scalar_type(n_folds)), len(chosen), axis=1))
    order = rng.permutation(sum(map(len, rows)))
    return split_rows(study, np.concatenate(rows)[order], np.concatenate(shares)[order]), np.hstack(folds)[:, order]


def check_folds(study: Study, folds: Array) -> None:
    """Refuse folds that split a cluster, or that leave a group with nothing to train on."""
    grouping, cluster = study.grouping, whole_clusters(study)
    for line in folds:
        for a, level in enumerate(grouping.levels):
            if len(np.unique(line[grouping.index == a])) < 2:
                raise ProxyCIError(
                    f"All rows with {grouping.name} = {level} are in one fold, so no other fold can fit a model "
                    "for them. That arm has too few rows or clusters for cross-fitting."
                )
        if cluster is not None:
            of_cluster = np.zeros(cluster.max() + 1, dtype=line.dtype)
            of_cluster[cluster] = line
            if np.any(of_cluster[cluster] != line):
                raise ProxyCIError("folds= splits a cluster of groups= between folds. Keep each cluster whole.")
