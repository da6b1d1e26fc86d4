"""Residuals whose mean given X is the error in one proxy's law, though no row shows its class.

Split the other proxies in two halves, each with its own unbiased indicator h of class j. Their product is unbiased too,
and an error in their laws gives it a mean in another class only of the second order. With e the proxy's indicators and
M its law in class j, the mean of h h′ (e − M) is then the share of class j, times the error in M.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxyci.numerics.arrays import Array

_RIDGE = 1e-9


def solve_rows(matrices: Array, sides: Array) -> Array:
    """Solve (R, R, n or 1) systems, one for each row, for (..., R, n) sides."""
    if len(matrices) == 2:  # LAPACK is slow for so many small ones
        (a, b), (c, d), first, second = *matrices, sides[..., 0, :], sides[..., 1, :]
        return np.stack([d * first - b * second, a * second - c * first], axis=-2) / (a * d - b * c)
    return np.einsum("nij,...jn->...in", np.linalg.inv(np.moveaxis(matrices, 2, 0)), sides)


@dataclass(frozen=True, eq=False)
class PseudoOutcomes:
    """Some rows under working laws.

    Attributes
    ----------
    tables : sequence of arrays
    completed : sequence of (R or 1, L, n) arrays
        Each proxy's indicators, or where it is missing their mean in each class.
    prior, posterior : (R, n) arrays
    counts : (n,) array or None
        The observations that each row stands for.
    """

    tables: Sequence[Array]
    completed: Sequence[Array]
    prior: Array
    posterior: Array
    counts: Array | None = None

    def _mean(self, values: Array) -> Array:
        """Average (..., n or 1) values over the observations."""
        return np.average(values, -1, self.counts if values.shape[-1] > 1 else None)

    @cached_property
    def _normal_equations(self) -> list[tuple[Array, Array]]:
        """Each proxy's part in the weighted least squares of its indicators on its table."""
        shares, parts = self._mean(self.prior), []
        for table, shown in zip(self.tables, self.completed, strict=True):
            weighted = table / np.tensordot(shares, table, 1).clip(1e-12)
            parts.append((np.einsum("iln,jln->ijn", weighted, table), np.einsum("iln,cln->cin", weighted, shown)))
        return parts

    def _unbiased(self, proxies: Sequence[int]) -> Array:
        """Return h from some proxies, with any gaps filled as each class would: (R or 1, R, n)."""
        gram, side = (sum(self._normal_equations[k][part] for k in proxies) for part in (0, 1))
        return solve_rows(gram + _RIDGE * np.eye(len(self.prior))[..., None], np.asarray(side))

    def indicator(self, without: Sequence[int]) -> Array:
        """Return h h′ from all the proxies but some. They are dealt to the halves by their strength, in turn."""
        others = [k for k in range(len(self.tables)) if k not in without]
        others.sort(key=lambda k: -float(self._mean(np.trace(self._normal_equations[k][0]))))
        return self._unbiased(others[::2]) * self._unbiased(others[1::2])

    def _given_row(self, values: Array) -> Array:
        """Average (R or 1, ..., n) values over the class that fills the gaps. They keep their mean if those are MAR."""
        return values[0] if len(values) == 1 else np.einsum("c...n,cn->...n", values, self.posterior)

    def residuals(self, k: int) -> Array:
        """Return a proxy's, (R, L, n)."""
        return self._given_row(self.indicator([k])[:, :, None] * (self.completed[k][:, None] - self.tables[k]))

    def covariance(self, pair: tuple[int, int], scores: Sequence[Array]) -> Array:
        """Return (n,) values whose mean is the covariance within classes of two proxies, given their levels' scores."""
        first, second = ((scores[k] @ self.completed[k])[:, None] - scores[k] @ self.tables[k] for k in pair)
        return self._given_row((self.indicator(pair) * first * second).sum(axis=1))
