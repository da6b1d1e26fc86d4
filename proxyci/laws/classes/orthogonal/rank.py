"""Whether the results that the rows could show determine the class shares: the rank of the equations solved."""

from __future__ import annotations

import numpy as np

from proxyci.exceptions import AssumptionWarning, Note
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.orthogonal.points import resolution_for_gaps
from proxyci.laws.classes.orthogonal.projected import Projection
from proxyci.nuisance.missingness import Patterns
from proxyci.numerics.arrays import Array, one_hot
from proxyci.numerics.arrow import Matrix, invert, restrict
from proxyci.numerics.logit import mean_gradient
from proxyci.study.levels import rows_text

NO_ROWS = 0.01
"""The effective sample size under which the equations are singular."""
_FEW_ROWS, _SMALL_SHARE = 30.0, 0.05


def _scaled_inverse(matrix: Array, _: Array) -> Array:
    """Each parameter is in units of its own information, so one on the boundary counts too."""
    scale = 1 / np.sqrt(np.abs(matrix.diagonal(axis1=-2, axis2=-1)) + 1e-24)[..., None]
    values, vectors = np.linalg.eigh(matrix * scale * scale.swapaxes(-1, -2))
    return (scale * vectors / np.maximum(values, 1e-13)[..., None, :]) @ (scale * vectors).swapaxes(-1, -2)


def _spread(matrix: Matrix, slopes: Array) -> Array:
    """Return M⁻¹ slopesᵀ."""
    return invert(matrix, _scaled_inverse) @ slopes.T


def _shares(likelihood: Likelihood, theta: Array, group: Array) -> tuple[Array, Array]:
    """Return each group's class shares, (groups * R,), and their slopes in the outcome model, (groups * R, R * q)."""
    loadings = one_hot(group, int(group.max()) + 1) * likelihood.weights
    loadings /= loadings.sum(axis=1, keepdims=True)
    shares, slopes = np.zeros(1), np.zeros(1)
    for rows, piece in likelihood.pieces():
        prior = piece.prior(theta)
        shares, slopes = shares + loadings[:, rows] @ prior.T, slopes + mean_gradient(piece.x, prior, loadings[:, rows])
    return shares.ravel(), slopes.reshape(shares.size, -1)


def effective_rows(projection: Projection, *, projected: bool) -> Array:
    """Return, for each group's share of each class, how many rows of known class would give it as precisely."""
    likelihood, theta, size = projection.likelihood, projection.centre, projection.size
    free = likelihood.free(theta)
    scores, orthogonal, _ = projection.moments(theta)
    logit = np.zeros(theta.shape, dtype=bool)
    logit[:, : len(likelihood.x)] = True
    own, rest = (free & logit).ravel(), (free & ~logit).ravel()
    scale, stated = size / likelihood.weights.sum(), likelihood.without_prior().external_information(theta)
    information = projection.nodes.lift(scores) * scale + stated
    chosen = one_hot(np.where(rest, np.cumsum(rest) - 1, -1), rest.sum())
    others = chosen @ information
    inner, cross = restrict(information, own), others[:, own]
    if projected:
        outer = (chosen @ (projection.nodes.lift(orthogonal) * scale + stated))[:, rest]
    else:
        outer = others[:, rest] - cross @ _spread(inner, cross)
    shares, slopes = _shares(likelihood, theta, projection.group)
    slopes = slopes[:, free[logit]]
    direct = _spread(inner, slopes)
    passed = (cross @ direct).T
    variance = (slopes.T * direct).sum(axis=0) + (passed.T * _spread(outer, passed)).sum(axis=0)
    return np.where(variance > 0, shares * (1 - shares) / variance, np.inf)


def check_rank(
    likelihood: Likelihood, theta: Array, group: Array, patterns: Patterns | None, size: float, *, projected: bool
) -> tuple[float, list[Note]]:
    """Return the least effective size, if gaps, too few proxies or their dependence make it small, and any warning.

    Noise in a fit always adds a little rank, but no more than a few dozen rows would, however many rows there are.
    """
    few = len(likelihood.bare.families) < 3 or bool(likelihood.n_shared)
    stated = len(likelihood.families) == 1  # a lone proxy's whole law
    if stated or (not few and (patterns is None or likelihood.bare.complete)):
        return np.inf, []

    def rows_with(gaps: Patterns | None, resolution: float = 1.0) -> Array:
        return effective_rows(Projection(likelihood, theta, group, gaps, size, resolution), projected=projected)

    # Fewer nodes can only lose rank, so a coarse pass that finds enough settles the matter.
    resolution = 1.0 if few else resolution_for_gaps(likelihood, theta, patterns)
    left = rows_with(patterns, resolution)
    if resolution < 1 and left.min() < _FEW_ROWS:
        left = rows_with(patterns)
    if left.min() < _FEW_ROWS:
        # A small study is not to blame for being small.
        whole = size / (group.max() + 1) if few else rows_with(None)
        left = np.where(left < _SMALL_SHARE * whole, left, np.inf)
    if (least := float(left.min())) >= _FEW_ROWS:
        return least, []
    amount = "nothing" if least < NO_ROWS else f"no more than {rows_text(max(round(least), 1))} of known class would"
    cause, remedy = "The pattern of missing proxies does", "Give all the tests to a random part of the rows"
    if likelihood.n_shared:
        cause = "With a shared random effect, these proxies do"
        remedy = "Add a proxy, set equal_loadings=True, check some rows (validation=)"
    elif few:
        cause = "So few proxies, with what is known from outside, do"
        remedy = "Check the outcome in more rows of every kind (validation=), state more in accuracy="
    text = (
        f"{cause} not identify the law: the data say {amount} about how common a class is, so other error rates and "
        f"another estimate would fit as well. {remedy}, simplify measurement=, or add a covariate with which the risk "
        "varies."
    )
    return least, [Note.warning(AssumptionWarning, text)]
