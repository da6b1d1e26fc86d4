"""A score test of lack of fit: whether the residuals of a projection have mean zero in every cell of some partition.

The residuals are those of the projection, and are not centred in the cells. A cell's sum is thus measured against its
own squares, and a few rows or clusters cannot make it significant however alike they happen to be.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxyci.core import wald
from proxyci.core.variance import covariance, degrees_of_freedom, domain_freedom
from proxyci.numerics.arrays import Array, members, whitening
from proxyci.numerics.sites import SiteLines
from proxyci.study import Design, Survey, project, whitener

_PRIOR_CASES = 20
"""The weight of the pooled variance in a cell's own, in cases."""
_MOST_LEVERAGE = 0.5


def _unstratified(survey: Survey) -> Survey:
    """Leave out the strata. A cell may lie in only a few, whose variance would have hardly any degrees of freedom."""
    if survey.stratum is None:
        return survey
    if "groups" not in survey.names:
        return replace(survey, cluster=None, stratum=None, copies=None, fraction=None)
    return replace(survey, stratum=np.zeros_like(survey.stratum), fraction=None)


class LeastSquares:
    """Weighted least squares on a design, under a sampling design.

    Attributes
    ----------
    shares, squares : (n,) arrays
        Each row's share of the weight, and the sum of the squared shares of the observations that it stands for.
    basis : (d, n) array
        The design's columns, made orthonormal under those shares.
    inflation : (n,) array
        What gives a residual back the variance that its sampling unit's leverage took from it.
    """

    def __init__(self, design: Design, survey: Survey) -> None:
        weights, white = survey.row_weights(len(design.columns[0])), whitener(design)
        self.survey, self.shares = _unstratified(survey), weights / weights.sum()
        self.counts = np.ones(len(weights)) if survey.counts is None else survey.counts
        self.squares, basis = self.shares**2 / self.counts, project(white, design)
        self.basis = whitening((basis * self.shares) @ basis.T).T @ basis
        leverage, cluster = np.einsum("jn,jn->n", self.basis, self.basis) * self.shares, self.survey.cluster
        leverage = leverage / self.counts if cluster is None else np.bincount(cluster, leverage)[cluster]
        self.inflation = (1 - np.minimum(leverage, _MOST_LEVERAGE)) ** -0.5

    def residuals(self, values: Array) -> Array:
        """Take from (m, n) values their projections."""
        return values - (values * self.shares) @ self.basis.T @ self.basis


@dataclass(frozen=True, eq=False)
class Partition:
    """A projection's rows in ``count`` cells, none of them empty. ``cell`` is (n,)."""

    projection: LeastSquares
    cell: Array
    count: int

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.cell, values, self.count)

    @cached_property
    def _sizes(self) -> Array:
        return self._sums(self.projection.shares)

    def means(self, values: Array) -> Array:
        """Return the cells' weighted means of (m, n) values: (cells, m)."""
        return np.column_stack([self._sums(line * self.projection.shares) / self._sizes for line in values])

    @cached_property
    def _centres(self) -> Array:
        return self.means(self.projection.basis)

    @cached_property
    def _unfitted(self) -> Array:
        """The Gram matrix of what the design leaves of the cells' indicators, each of length one."""
        fitted = self._centres * np.sqrt(self._sizes)[:, None]
        return np.eye(self.count) - fitted @ fitted.T

    @cached_property
    def free(self) -> Array:
        """The mask of the cells that the design does not fit exactly."""
        return self._unfitted.diagonal() > 1e-8

    @cached_property
    def _contrasts(self) -> Array:
        """A basis of the combinations of the cells' sums that can show a misfit, (rank, cells)."""
        return whitening(self._unfitted, floor=1e-8).T / np.sqrt(self._sizes)

    @cached_property
    def freedom(self) -> Array:
        """The design's degrees of freedom in each cell. They are zero in one that lies in a single cluster."""
        survey = self.projection.survey
        if survey.replicates is not None:
            return np.array([domain_freedom(survey, rows) for rows in members(self.cell, self.count)])
        if survey.cluster is None:
            return np.full(self.count, np.inf)
        return np.bincount(np.unique(survey.cluster * np.int64(self.count) + self.cell) % self.count) - 1.0

    def _shortfall(self, residual: Array, variances: Array) -> Array:
        """Return what moderating the variances of the cells' sums adds to each. None is lowered.

        A small cell that happens to have no case shows too little variance, just when its mean is furthest off. So its
        variance is drawn to the pooled one, by the number of cases to expect: of residuals as large as those that bear
        the variance.
        """
        squares, counts = self.projection.squares, self.projection.counts
        part, terms = self._sums(squares) / squares.sum(), squares * residual**2
        terms /= max(terms.sum(), 1e-300)
        cases = part / max((terms**2 / counts).sum(), 1e-300)
        return np.maximum(part * variances.sum() - variances, 0.0) * _PRIOR_CASES / (_PRIOR_CASES + cases)

    def test(self, residual: Array) -> tuple[float, Array]:
        """Return the p-value of (n,) residuals, and each cell's z. The former is NaN if there is nothing to test.

        It joins the test of all cells at once with that of the worst, by Bonferroni's adjustment.
        """
        projection, d, sums = self.projection, len(self.projection.basis), self._sums(residual * self.projection.shares)
        residual = residual * projection.inflation
        whole = covariance(SiteLines.of(projection.basis, self.cell, self.count) * residual, projection.survey)
        # Fitting the projection takes from each cell's sum its part in the normal equations.
        fitted, short = self._centres * self._sizes[:, None], self._shortfall(residual, whole.diagonal()[d:])
        moved = self._centres.T * short
        whole += np.block([[moved @ self._centres, moved], [moved.T, np.diag(short)]])
        left = whole[d:] - fitted @ whole[:d]
        spread = left[:, d:] - left[:, :d] @ fitted.T
        z = wald.ratio(sums, np.sqrt(np.maximum(spread.diagonal(), 0.0)) * self.free * (self.freedom > 0))
        # Replicates keep their strata, so they have no more degrees of freedom than the cell with fewest.
        df = degrees_of_freedom(projection.survey) if projection.survey.replicates is None else self.freedom.min()
        if np.isnan(z).all():
            return np.nan, z
        contrasts = self._contrasts
        joint = wald.joint_pvalue(*wald.quadratic_form(contrasts @ sums, contrasts @ spread @ contrasts.T), df)
        worst = float(np.nanmin(wald.two_sided(z, df))) * self.free.sum()
        return joint if len(contrasts) == 1 else float(np.nanmin(wald.holm(np.array([joint, worst])))), z

    def variances(self, values: Array) -> Array:
        """Return those of the cells' own means of (n,) values, moderated as in the test."""
        projection = self.projection
        centred = values - self.means(values[None])[self.cell, 0]
        lines = SiteLines.of(np.empty((0, len(values))), self.cell, self.count, centred)
        own = np.maximum(covariance(lines, projection.survey).diagonal(), 0.0)
        if projection.survey.cluster is not None:
            own *= 1 + 1 / np.maximum(self.freedom, 1)
        return (own + self._shortfall(centred, own)) / self._sizes**2
