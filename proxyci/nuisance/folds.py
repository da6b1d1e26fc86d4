"""Folds for cross-fitting."""

from __future__ import annotations

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.types import Array
from proxyci.study import Study
from proxyci.study.factors import confined


def whole_clusters(study: Study) -> Array | None:
    """Return the clusters that folds keep whole. A model with a term for each must see some rows of each."""
    cluster = study.survey.cluster
    return None if cluster is None or confined(study, cluster)[0] > 0.5 else cluster


def make_folds(study: Study, n_folds: int, n_repeats: int, seed: int) -> Array:
    """Return (repeats, n) fold numbers that keep clusters whole and spread each group evenly."""
    group, cluster = study.grouping.index, whole_clusters(study)
    unit = np.arange(study.n) if cluster is None else np.unique(cluster, return_inverse=True)[1]
    sizes = np.bincount(unit)
    if len(sizes) < n_folds:
        what = "rows" if cluster is None else "clusters"
        raise ProxyCIError(f"n_folds={n_folds} is more than the {len(sizes)} {what}. Use fewer folds.")
    mix = np.bincount(unit, group) / sizes
    rng = np.random.default_rng([seed, 1])
    folds = np.empty((n_repeats, study.n), dtype=np.min_scalar_type(n_folds))
    for line in folds:
        # Units in order of their mix of groups are dealt in rounds, each round in a new order.
        order = np.lexsort((rng.random(len(sizes)), mix))
        rounds = rng.permuted(np.tile(np.arange(n_folds), (-(-len(sizes) // n_folds), 1)), axis=1)
        fold = np.empty(len(sizes), dtype=int)
        fold[order] = rounds.ravel()[: len(sizes)]
        line[:] = fold[unit]
    return folds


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
