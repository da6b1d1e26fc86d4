"""Design-based variances, degrees of freedom and bootstrap weights.

Clusters are taken as drawn with replacement within strata, as in R's ``survey`` package. Rows
that were dropped, or had zero weight, lie outside the domain, as after its ``subset()``. A row with a count
gives what that many equal rows would.
"""

from __future__ import annotations

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.numerics.arrays import Array, chunks, count_independent, whitening
from proxyci.numerics.arrow import dense, summed
from proxyci.numerics.sites import Lines, SiteLines, gram, stack
from proxyci.study import Replicates, Survey
from proxyci.study.rows import CENSUS


def covariance(influence: Lines, survey: Survey, *, finite: bool = False) -> Array:
    """Estimate the covariance of the weighted mean of the influence values.

    Parameters
    ----------
    influence : (p, n) float array or SiteLines
        Those of one observation, not multiplied by its weight or count, and with a weighted mean of zero.
    survey : Survey
    finite : bool
        Whether to correct for a finite population. A check of a model is not about that population, and does not.

    Returns
    -------
    (p, p) float array
        Without clusters, ``Σ w² φ φ' / (Σ w)²``. With them or with replicates, that of R's ``svymean``.

    Raises
    ------
    ProxyCIError
        If strata with one cluster leave the variance undefined.
    """
    p, n = influence.shape
    weights = survey.weights if survey.counts is None else survey.row_weights(n)
    total = n if weights is None else weights.sum()
    if survey.replicates is not None:
        full, factors = survey.row_weights(n), survey.replicates.factors
        sizes = factors @ full
        means = (factors @ (influence * full).T) / np.where(sizes > 0, sizes, np.nan)[:, None]
        return replicate_covariance(means, influence @ full / total, survey.replicates)
    if survey.cluster is None or survey.stratum is None:
        scale = weights if survey.counts is None else weights / np.sqrt(survey.counts)
        return _sum_of_squares(influence, scale) / total**2

    cluster, stratum, copies = survey.cluster, survey.stratum, _copies(survey.stratum, survey)
    to_mean, inflation = _stratum_factors(cluster, stratum, survey, finite)
    if isinstance(influence, SiteLines):
        from scipy.sparse import csr_array

        # Centred totals would be dense, so the centres' squares are subtracted instead.
        membership = csr_array((survey.row_weights(n) * np.sqrt(inflation)[stratum[cluster]], (np.arange(n), cluster)))
        sums, own = influence.sparse() @ membership, stratum[: membership.shape[1]]
        centres = sums @ csr_array((np.sqrt(to_mean)[own], (np.arange(len(own)), own)))
        sums = sums.multiply(copies[: len(own)] ** -0.5).tocsr()
        return ((sums @ sums.T).toarray() - (centres @ centres.T).toarray()) / total**2
    totals = np.empty((p, len(stratum)))
    for values, out in zip(influence, totals, strict=True):
        out[:] = np.bincount(cluster, values if weights is None else values * weights, len(stratum))
        out -= (np.bincount(stratum, out) * to_mean)[stratum] * copies
    return _sum_of_squares(totals, np.sqrt(inflation[stratum] / copies)) / total**2


def _copies(stratum: Array, survey: Survey) -> Array:
    """Return the number of equal clusters that each one stands for."""
    return np.broadcast_to(1, len(stratum)) if survey.copies is None else survey.copies


def _stratum_factors(cluster: Array, stratum: Array, survey: Survey, finite: bool) -> tuple[Array, Array]:
    """Return what takes each stratum's total to its clusters' centre, and what multiplies their squares about it."""
    sizes, occupied, lonely = _strata(cluster, stratum, survey)
    # "adjust" centres a lonely cluster at the grand mean, which is zero. The other options centre
    # it at itself, so that it adds nothing.
    centred = sizes > 1 if survey.lonely == "adjust" else sizes > 0
    inflation = sizes / np.maximum(sizes - 1, 1)
    if finite and survey.fraction is not None:
        inflation *= 1 - survey.fraction
    if survey.lonely == "average":
        inflation *= occupied.sum() / (occupied & ~lonely).sum()
    return centred / np.maximum(sizes, 1), inflation


def centred_covariance(lines: Lines, survey: Survey, *, finite: bool = False) -> Array:
    """Estimate the covariance of the weighted mean of any lines, as `covariance` does for those of mean zero."""
    weights = survey.row_weights(lines.shape[1])
    mean = lines @ weights / weights.sum()
    if not isinstance(lines, SiteLines):
        return covariance(lines - mean[:, None], survey, finite=finite)
    total = covariance(stack([lines, np.ones((1, len(weights)))]), survey, finite=finite)
    cross = np.outer(total[:-1, -1] - total[-1, -1] * mean / 2, mean)
    return total[:-1, :-1] - cross - cross.T


def squared_shares(survey: Survey, n: int) -> Array:
    """Return what multiplies each row's variance in that of a weighted mean of independent observations."""
    weights = survey.row_weights(n)
    return (weights / weights.sum()) ** 2 / (1 if survey.counts is None else survey.counts)


def design_effect(scores: Lines, survey: Survey) -> float:
    """Return the mean eigenvalue of the design's covariance of some scores, over that of a simple random sample."""
    weights = survey.row_weights(scores.shape[1])
    mean = scores @ weights / weights.sum()
    white = whitening(dense(gram(scores, weights)) / weights.sum() - np.outer(mean, mean), relative=1e-8)
    if not white.size:
        return 1.0
    nobs = len(weights) if survey.counts is None else survey.counts.sum()
    return float((white * (centred_covariance(scores, survey) @ white)).sum() * nobs / white.shape[1])


def replicate_covariance(estimates: Array, full: Array, replicates: Replicates) -> Array:
    """Return the covariance from (R, p) estimates. A replicate that gave none is left out, as in R."""
    good = ~np.isnan(estimates).any(axis=1) & (replicates.scales > 0)
    if not good.any():
        return np.full((len(full), len(full)), np.nan)
    gaps = estimates[good] - (full if replicates.mse else estimates[good].mean(axis=0))
    return (gaps.T * replicates.scales[good]) @ gaps


def domain_freedom(survey: Survey, rows: Array) -> float:
    """Count the degrees of freedom of some rows, as R's ``degf`` does after ``subset``."""
    domain = survey.take(rows)
    if domain.replicates is None or domain.replicates.df_given:
        return degrees_of_freedom(domain)
    weights = domain.replicates.factors * (1.0 if domain.weights is None else domain.weights)
    return float(max(count_independent(weights if domain.counts is None else weights * domain.counts**0.5) - 1, 1))


def degrees_of_freedom(survey: Survey) -> float:
    """Count the design's degrees of freedom, as R's ``degf`` does.

    Parameters
    ----------
    survey : Survey

    Returns
    -------
    float
        The clusters that have rows less the strata that have rows, and at least 1. Infinite
        without clusters. Replicates have their own.
    """
    if survey.replicates is not None:
        return float(survey.replicates.df)
    if survey.cluster is None or survey.stratum is None:
        return float("inf")
    filled = _filled(survey.cluster, survey.stratum, survey)
    return float(max(filled.sum() - np.count_nonzero(filled), 1))


def resample(survey: Survey, n: int, rng: np.random.Generator) -> Array:
    """Draw the weights of one bootstrap replicate.

    Without clusters, observations are drawn with replacement. With them, ``m - 1`` of each stratum's
    ``m`` clusters are, and their counts are multiplied by ``m / (m - 1)`` (Rao and Wu's rescaled
    bootstrap), so that a total's variance over draws is that of the linearisation.

    Parameters
    ----------
    survey : Survey
    n : int
        The number of rows.
    rng : numpy.random.Generator

    Returns
    -------
    (n,) float array
        The sampling weights times the summed multipliers of each row's observations. Rows that were not drawn
        get zero.

    Raises
    ------
    ProxyCIError
        If a stratum has one cluster and the draws cannot follow ``survey.lonely``.
    """
    counts = survey.counts
    if survey.cluster is not None and survey.stratum is not None:
        factor = _rao_wu(survey.cluster, survey.stratum, survey, rng)[survey.cluster]
        factor *= 1 if counts is None else counts
    elif counts is None:
        factor = np.bincount(rng.integers(n, size=n), minlength=n).astype(float)
    else:
        factor = rng.multinomial(counts.sum(), counts / counts.sum()).astype(float)
    return factor if survey.weights is None else factor * survey.weights


def _rao_wu(cluster: Array, stratum: Array, survey: Survey, rng: np.random.Generator) -> Array:
    """Draw each cluster's multiplier, or the mean of those of its copies."""
    (sizes, _, lonely), option = _strata(cluster, stratum, survey), survey.lonely
    if option == "average" and lonely.any():
        # Inflating the other strata's multipliers would make some weights negative.
        raise ProxyCIError(
            "The bootstrap cannot give a stratum with one cluster the average variance of the others. "
            "Use lonely_psu='adjust', merge that stratum with a similar one, or choose another cov_type."
        )
    draws, order = np.maximum(sizes - 1, 0), np.argsort(stratum, kind="stable")
    if survey.copies is None:
        home = np.repeat(np.arange(len(sizes)), draws)
        picks = (np.cumsum(sizes) - sizes)[home] + rng.integers(sizes[home])
        counts = np.bincount(order[picks], minlength=len(stratum)).astype(float)
    else:
        counts = np.empty(len(stratum))
        counts[order] = _multinomials(draws, np.bincount(stratum), survey.copies[order], rng) / survey.copies[order]
    factor = counts * (sizes / np.maximum(sizes - 1, 1))[stratum]
    alone = lonely[stratum]
    # A multiplier of 0 or 2 has mean and variance one, so it adds the cluster's squared total.
    factor[alone] = 2.0 * rng.integers(2, size=alone.sum()) if option == "adjust" else 1.0
    return factor if survey.fraction is None else 1 + np.sqrt(1 - survey.fraction)[stratum] * (factor - 1)


def _multinomials(draws: Array, lengths: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """Share each number of ``draws`` among its run of cells, with probabilities in proportion to their ``sizes``.

    The runs have the given ``lengths``. All are halved at once, and a binomial draw divides each one's number.
    """
    cumulative, drawn = np.append(0, np.cumsum(sizes)), np.zeros(len(sizes))
    start, stop = np.cumsum(lengths) - lengths, np.cumsum(lengths)
    while len(draws):
        single, longer = stop - start == 1, stop - start > 1
        drawn[start[single]] = draws[single]
        start, stop, draws = start[longer], stop[longer], draws[longer]
        middle = (start + stop) // 2
        left = rng.binomial(draws, (cumulative[middle] - cumulative[start]) / (cumulative[stop] - cumulative[start]))
        start, stop, draws = np.append(start, middle), np.append(middle, stop), np.append(left, draws - left)
    return drawn


def _filled(cluster: Array, stratum: Array, survey: Survey) -> Array:
    """Count each stratum's clusters that have rows."""
    return np.bincount(stratum, (np.bincount(cluster, minlength=len(stratum)) > 0) * _copies(stratum, survey))


def _strata(cluster: Array, stratum: Array, survey: Survey) -> tuple[Array, Array, Array]:
    """Give each stratum's number of clusters, whether it has rows, and whether it is lonely."""
    sizes = np.bincount(stratum, survey.copies).astype(np.int64)
    occupied = _filled(cluster, stratum, survey) > 0
    lonely, option = occupied & (sizes == 1), survey.lonely
    if survey.fraction is not None:  # a stratum that was sampled whole has no variance to miss
        lonely &= survey.fraction < CENSUS
    if option == "fail" and lonely.any():
        raise ProxyCIError(
            f"{lonely.sum()} of the strata have only one cluster, which gives no variance. Merge each with "
            "a similar stratum, or set lonely_psu= to 'adjust', 'average', 'remove' or 'certainty'."
        )
    if option != "adjust" and np.array_equal(lonely, occupied):
        raise ProxyCIError(
            f"Every stratum has only one cluster, so lonely_psu={option!r} leaves nothing to estimate a "
            "variance from. Check that groups= and strata= are not swapped, or merge strata."
        )
    return sizes, occupied, lonely


def _sum_of_squares(values: Lines, scale: Array | None) -> Array:
    """Return ``Σ scale² v v'`` over the columns ``v``, in chunks, so that no scaled copy of them all is made."""
    pieces = (values[:, rows] if scale is None else values[:, rows] * scale[rows] for rows in chunks(values.shape[1]))
    return dense(summed(map(gram, pieces)))
