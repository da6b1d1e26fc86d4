"""Intervals and tests of functions of β, corrected for small samples. Every table of effects comes through here."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, stdtr, stdtrit

from proxyci.core import wald
from proxyci.core.bias_reduction import Adjustment
from proxyci.estimands.arm_means.estimand import ArmEstimate
from proxyci.estimands.arm_means.score_intervals import CellMeans, cell_means
from proxyci.estimands.arm_means.small_sample import Correction
from proxyci.numerics.arrays import Array


def degrees_of_freedom(estimate: ArmEstimate, matrix: Array) -> Array:
    """Return those of each line of ``matrix @ β``."""
    if estimate.correction is not None:
        return estimate.correction.degrees_of_freedom(matrix, estimate.df)
    if estimate.subgroups is not None and len(matrix):
        return estimate.subgroups.degrees_of_freedom(matrix, estimate.covariance, estimate.df)
    return np.full(len(matrix), estimate.df)


def adjustment(estimate: ArmEstimate, matrix: Array) -> Adjustment:
    """Return the correction of ``matrix @ β`` for leverage and degrees of freedom, without that for few cases."""
    wide, plain = (wald.standard_errors(matrix, own.covariance) for own in (estimate.correction or estimate, estimate))
    scale = np.divide(wide, plain, out=np.ones(len(matrix)), where=plain > 0)
    return Adjustment(scale, degrees_of_freedom(estimate, matrix))


def _in_cells(estimate: ArmEstimate, matrix: Array, *, ratio: bool = False) -> tuple[CellMeans, Array, Array] | None:
    """Write (q, P) lines as (q, m) weights on one mean in each of m cells, if they can be, and give the cells.

    The lines may be the two terms of a ``ratio``.
    """
    correction = estimate.correction
    if correction is None or correction.inverse_size is None:
        return None
    lines = correction.coordinates(matrix).swapaxes(2, 3).reshape(len(matrix), -1, estimate.beta.shape[1])
    sizes = np.ptp(lines, axis=2)
    sizes[sizes < 1e-9 * np.abs(lines).max(axis=(1, 2))[:, None]] = 0.0
    cells = np.flatnonzero(sizes.any(axis=0))
    lines, sizes = lines[:, cells], sizes[:, cells]
    widest = sizes.argmax(axis=0), np.arange(len(cells))
    scores = (lines[widest] - lines[widest].min(axis=1, keepdims=True)) / sizes[widest][:, None]
    centred, lines = scores - scores.mean(axis=1, keepdims=True), lines - lines.mean(axis=2, keepdims=True)
    weights = (lines * centred).sum(axis=2) / (centred**2).sum(axis=1) * (sizes > 0)
    if not sizes.any(axis=1).all() or np.abs(weights[..., None] * centred - lines).max() > 1e-7 * sizes.max():
        return None
    clustered, compared = bool(np.isfinite(estimate.df)), ratio or np.abs(lines.sum(axis=1)).max() < 1e-7 * sizes.max()
    given = correction, correction.inverse_size, estimate.beta, cells, scores
    return cell_means(*given, clustered=clustered, compared=compared), weights, cells


def scored(estimate: ArmEstimate, matrix: Array) -> Array:
    """Return the mask of lines that have a score interval, which needs no standard error."""
    each = [_in_cells(estimate, line[None]) for line in matrix]
    return np.array([found is not None and found[0].inverse_size.any() for found in each])


def rows(estimate: ArmEstimate, matrix: Array, alpha: float, null: Array | float = 0.0, scale: float = 1.0) -> Array:
    """Return a table with ``wald.COLUMNS`` for ``matrix @ β``.

    The tests are against ``null``. Standard errors, and the distances to the ends, are multiplied by ``scale``.
    """
    values, se = matrix @ estimate.beta.ravel(), scale * wald.standard_errors(matrix, estimate.covariance)
    correction, gaps = estimate.correction, null - values
    if correction is None or not len(matrix):
        df = estimate.df if estimate.subgroups is None else degrees_of_freedom(estimate, matrix)
        table = wald.rows(values, se, df, alpha)
        table[:, 4] = wald.two_sided(wald.ratio(gaps, se), df)
        return table
    table = wald.rows(values, se, estimate.df, alpha)
    df = np.minimum(degrees_of_freedom(estimate, matrix), wald.NORMAL_DF)
    critical, se = -stdtrit(df, alpha / 2), scale * wald.standard_errors(matrix, correction.covariance)
    # On the side where a projected risk's variance grows, an end δ away takes the variance halfway there,
    # as on a scale that makes the variance constant: δ² = t² (se² + slope δ).
    slope = scale / 2 * correction.variance_slopes(matrix)
    shift = np.maximum(np.outer(critical**2 * slope / 2, [-1, 1]), 0.0)
    table[:, 2:4] = values[:, None] + (shift + np.hypot(shift, (critical * se)[:, None])) * [-1, 1]
    table[:, 4] = 2 * stdtr(df, -np.abs(wald.ratio(gaps, np.sqrt(se**2 + np.maximum(slope * gaps, 0.0)))))
    if correction.inverse_size is not None:
        for i, value in enumerate(values):
            if (found := _in_cells(estimate, matrix[i : i + 1])) is not None:
                means, weights = found[0], scale * found[1][0]
                below, above = (means.margin(side * weights, critical[i], df[i]) for side in (-1, 1))
                table[i, 2:] = value - below, value + above, means.pvalue(weights, gaps[i], df[i])
        # A risk with no cases ends at zero, and not at a rounding error from it.
        table[np.abs(table[:, 2]) < 1e-12, 2] = 0.0
    return table


def ratio_limits(estimate: ArmEstimate, pair: Array, alpha: float) -> Array:
    """Return the intervals of the risk ratio and the odds ratio, (2, 2), for ``pair @ β`` with the reference first.

    MOVER's limit for the difference is its extreme on an ellipse about the two risks. A ratio's limit is its own
    extreme on that ellipse, as in Fieller's interval, so all three exclude no effect together.
    """
    difference = pair[1:] - pair[:1]
    df = min(degrees_of_freedom(estimate, difference)[0], wald.NORMAL_DF)
    found = _in_cells(estimate, pair, ratio=True)
    critical, risks, limits = wald.critical_value(alpha, df), pair @ estimate.beta.ravel(), np.empty((2, 2))
    for column, side in enumerate((-1, 1)):
        if found is None:
            covariance = pair @ (estimate.correction or estimate).covariance @ pair.T
            sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
            radii, correlation = critical * sd, covariance[0, 1] / sd.prod()
        else:
            radii, correlation = found[0].distances(critical, df, np.array([-side, side])), found[0].correlation[0, 1]
        for row, odds in enumerate((False, True)):
            limits[row, column] = _extreme(risks, radii, float(np.clip(correlation, -1, 1)), side, odds)
    return limits


def _extreme(risks: Array, radii: Array, correlation: float, side: int, odds: bool) -> float:
    """Return the least (``side`` −1) or greatest ratio on an ellipse, by finer and finer grids."""
    angle, width, lag = 0.0, np.pi, np.array([[0.0], [np.arccos(correlation)]])
    for _ in range(4):
        angles = angle + np.linspace(-width, width, 257)
        points = risks[:, None] + radii[:, None] * np.cos(angles - lag)
        points = np.where(points > 1e-12, points, 0.0)
        with np.errstate(all="ignore"):
            points = points / np.maximum(1 - points, 0.0) if odds else points
            ratios = points[1] / points[0]
        best = np.argmax(np.where(np.isnan(ratios), -np.inf, side * ratios))
        angle, width = angles[best], width / 128
    return float(ratios[best])


def as_chi2(statistic: float, rank: int, df: float) -> tuple[float, int, float]:
    """Restate Hotelling's test as the χ² that has its p-value, which is how it is reported without clusters."""
    pvalue = wald.joint_pvalue(statistic, rank, min(df, wald.NORMAL_DF))
    return float(chdtri(rank, pvalue)) if pvalue > 0 else statistic, rank, np.inf


def joint(estimate: ArmEstimate, correction: Correction, matrix: Array, null: Array) -> tuple[float, int, float]:
    """Return the statistic for ``matrix @ β = null``, its rank, and its covariance's degrees of freedom."""
    gaps, covariance = matrix @ estimate.beta.ravel() - null, matrix @ correction.covariance @ matrix.T
    estimated: Array | float = 1.0
    if (found := _in_cells(estimate, matrix)) is not None:
        means, weights, cells = found
        under_null = means.null_covariance(weights, gaps)
        covariance = weights @ under_null @ weights.T
        estimated = np.ones(len(correction.satterthwaite))
        estimated[cells] = np.minimum(means.estimated / np.maximum(under_null.diagonal(), 1e-300), 1.0)
    statistic, rank = wald.quadratic_form(gaps, covariance)
    if rank != 1:
        df = correction.joint_degrees_of_freedom(matrix, estimate.df, estimated)
        return (statistic, rank, df) if np.isfinite(estimate.df) or rank > df else as_chi2(statistic, rank, df)
    # One hypothesis has an interval, and must have that interval's p-value.
    line = [covariance.diagonal().argmax()]
    pvalue = rows(estimate, matrix[line], 0.05, null[line])[:, 4]
    df = degrees_of_freedom(estimate, matrix[line])[0] if np.isfinite(estimate.df) else np.inf
    return float(wald.statistics(gaps[line], np.sqrt(covariance.diagonal()[line]), pvalue, df)[0] ** 2), 1, df


def remarks(estimate: ArmEstimate, names: list[str], matrix: Array) -> list[str]:
    """Tell the summary's reader why an interval is not the estimate ± 1.96 standard errors."""
    if estimate.subgroups is not None and estimate.subgroups.df.min() < estimate.df:
        return [f"Each subgroup has its own degrees of freedom, as few as {estimate.subgroups.df.min():.0f}."]
    if estimate.correction is None:
        return []
    kind = "corrected for leverage" if estimate.correction.inverse_size is None else "of the score type"
    text = f"Intervals and p-values are {kind}"
    if np.isfinite(estimate.df):
        df = degrees_of_freedom(estimate, matrix)
        text += f", with Bell and McCaffrey's degrees of freedom ({df[0]:.1f} for {names[0]})"
    return [f"{text}, so they do not follow from the standard errors alone."]
