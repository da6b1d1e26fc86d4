"""Score intervals for the means of a discrete outcome in cells, and for their sums.

A cell is an arm in a subgroup. Wald's interval takes a mean's variance V at the estimate, so it is narrowest
just when cases happen to be few. Here, as in Wilson's, each end takes the variance that would hold there:

    δ² = z² (V + k γ δ − k δ²),

with δ the distance from the estimate, k one over the effective number of rows, and γ = 1 − 2 × the risk.
A mean of over two values has its third central moment over its second for γ, and no last term. The cells'
distances are then combined as standard errors would be (MOVER: Newcombe, 1998; Zou and Donner, 2008).

Under a validation subsample k is about the weight of one verified row, however much of the outcome the proxies
explain. That lets a risk's interval allow for cases that both they and the checks missed. Such cases raise the risks of
all cells, and largely cancel from a comparison, where MOVER would put all of them in one cell. So there k is only that
of the binomial whose variance is V, and V is raised for the errors of prediction that the checks did not meet.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from proxyci.core import wald
from proxyci.estimands.arm_means.small_sample import Correction
from proxyci.numerics.arrays import Array

_NO_CASE = 1e-5
"""A fitted logit never reaches zero. Under this many cases there are none."""
_UNMET, _RISE = 0.45, 0.25
"""In a comparison V is at least that of so many wrongly predicted rows. It also rises by this share, up to as much.

Both are set by simulation, for coverage where the verified rows meet from no error to a handful.
"""


@dataclass(frozen=True, eq=False)
class CellMeans:
    """Means of m different cells, each of a variable that runs from 0 to 1. All are (m,) unless stated.

    Attributes
    ----------
    value, inverse_size, skew : arrays
        The estimates, k and γ.
    risk : boolean array
        Whether the variable takes two values.
    known : array
        The part of the variance that follows from a risk alone, and so needs no Student's t.
    estimated : array
        The rest, corrected for leverage.
    correlation : (m, m) array
    """

    value: Array
    inverse_size: Array
    skew: Array
    risk: Array
    known: Array
    estimated: Array
    correlation: Array

    def _binomial(self, variance: Array, k: Array) -> Array:
        """Return k, or less if the variance would otherwise reach zero before the risk reaches 0 or 1."""
        bernoulli = self.value * (1 - self.value)
        return np.minimum(k, np.divide(variance, bernoulli, out=k.copy(), where=bernoulli > 0))

    def distances(self, critical: float, df: float, sides: Array) -> Array:
        """Return how far each interval extends, upward where ``sides`` is 1 and downward where it is −1."""
        z = critical if np.isinf(df) else min(critical, -ndtri(wald.two_sided(np.array(critical), df) / 2))
        level, most = z**2 * self.known + critical**2 * self.estimated, z**2 * self.inverse_size
        least, skew = self._binomial(level, most), sides * self.skew
        slope = np.where(skew > 0, most, least) * skew
        curve = 1 + self.risk * (least + (most - least) * skew.clip(0, 1) ** 2)
        distance = (slope + np.sqrt(slope**2 + 4 * curve * level)) / (2 * curve)
        room = np.where(sides > 0, 1 - self.value, self.value)
        return np.where(room < _NO_CASE * self.inverse_size, np.maximum(distance, room * (1 + 1e-6)), distance)

    def margin(self, weights: Array, critical: float, df: float) -> float:
        """Return how far above its estimate the interval of ``weights @ value`` ends."""
        parts = weights * self.distances(critical, df, np.sign(weights))
        return float(np.sqrt(max(parts @ self.correlation @ parts, 0.0)))

    def pvalue(self, weights: Array, gap: float, df: float) -> float:
        """Return the level at which the interval of ``weights @ value`` ends ``gap`` above its estimate."""
        from scipy.optimize import brentq

        def beyond(critical: float) -> float:
            return self.margin(weights if gap > 0 else -weights, critical, df) - abs(gap)

        if not (self.inverse_size + self.known + self.estimated).any():
            return float("nan")
        if beyond(0.0) >= 0:
            return 1.0
        low, high = 0.0, 4.0
        while beyond(high) < 0:
            if wald.two_sided(np.array(high), df) == 0 or high > 1e50:
                return 0.0
            low, high = high, 4 * high
        return float(wald.two_sided(np.array(brentq(beyond, low, high, maxiter=500)), df))

    def variance_at(self, values: Array) -> Array:
        """Return the variances, were the means ``values``."""
        variance, step = self.known + self.estimated, values.clip(0, 1) - self.value
        change = self.skew * step - self.risk * step**2
        k = self.inverse_size
        moved = variance + np.where(change > 0, k, self._binomial(variance, k)) * change
        # No cell is taken as known exactly: a tenth of one case's variance is always left.
        return np.maximum(moved, k**2 / 10)

    def null_covariance(self, weights: Array, gaps: Array) -> Array:
        """Return the means' covariance where (q, m) ``weights @ value`` is less by ``gaps``, as a score test does."""
        values, size = self.value, np.abs(weights).max(axis=1)
        weights, gaps = weights / size[:, None], gaps / size
        for _ in range(100):
            sd = np.sqrt(self.variance_at(values))
            covariance = self.correlation * sd * sd[:, None]
            cross = covariance @ weights.T
            step = self.value - cross @ np.linalg.lstsq(weights @ cross, gaps, rcond=1e-12)[0] - values
            if (np.abs(step) <= 1e-7 * sd).all():
                break
            values = values + step / 2
        return covariance


def cell_means(
    correction: Correction,
    inverse_size: Array,
    beta: Array,
    cells: Array,
    scores: Array,
    *,
    clustered: bool,
    compared: bool,
) -> CellMeans:
    """Gather the means of (m, T) ``scores``, each from 0 to 1, in ``cells`` numbered by arm and then subgroup.

    They are ``compared`` if what is wanted of them would not move were they all to rise alike.
    """
    arm, subgroup = np.divmod(cells, len(correction.basis))
    lines = np.zeros((len(cells), *beta.shape))
    lines[np.arange(len(cells)), arm] = scores[:, :, None] * correction.basis[subgroup, None]
    lines = lines.reshape(len(cells), beta.size)
    value, covariance = lines @ beta.ravel(), lines @ correction.covariance @ lines.T
    variance, free = np.maximum(covariance.diagonal(), 0.0), inverse_size[arm, :, subgroup] > 0
    varies = np.where(free, scores, 0).max(axis=1) > np.where(free, scores, 1).min(axis=1)
    k, risk = inverse_size[arm, :, subgroup].max(axis=1) * varies, (scores * (1 - scores) < 1e-9).all(axis=1)

    # Half a case, spread over the classes, keeps γ defined when one class has every row.
    shares = np.maximum((beta @ correction.basis.T)[arm, :, subgroup], 0) + k[:, None] / (2 * beta.shape[1]) + 1e-12
    shares /= shares.sum(axis=1, keepdims=True)
    centred = scores - (shares * scores).sum(axis=1, keepdims=True)
    spread = (shares * centred**2).sum(axis=1)
    skew = np.where(risk, 1 - 2 * value, (shares * centred**3).sum(axis=1) / spread)
    spread = np.where(risk, np.maximum(value * (1 - value), 0.0), spread)
    if compared and correction.imputed is not None:
        imputed = k * correction.imputed[arm, subgroup]
        unmet = _UNMET * (imputed / np.where(risk, 1, beta.shape[1] - 1)) ** 2
        raised = np.maximum(unmet, variance + np.minimum(_RISE * variance, unmet))
        variance = np.maximum(variance, np.minimum(raised, k * spread))
        k = np.divide(variance, spread, out=k.copy(), where=spread > 0).clip(k - imputed, k)

    binomial = k * risk * spread
    # Clusters with equal shares of cases give a variance of zero, where the binomial one is the least credible.
    known, estimated = np.where(variance < 1e-12 * binomial, binomial, 0.0), variance
    if not clustered:
        # The corrected variance of a plain proportion is k p (1 − p) / (1 − k), and Wilson's needs no such factor.
        known = np.minimum(binomial, variance * (1 - k))
        estimated = np.maximum(variance - binomial / np.maximum(1 - k, 1e-9), 0.0)
    sd = np.where(variance > 1e-10 * k**2, np.sqrt(variance), np.inf)
    correlation = (covariance / sd / sd[:, None]).clip(-1, 1)
    np.fill_diagonal(correlation, 1.0)
    return CellMeans(value, k, skew, risk, known, estimated, correlation)
