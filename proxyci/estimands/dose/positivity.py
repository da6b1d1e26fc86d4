"""Which doses the data support: those that are seen, and seen among rows with like confounders.

Rows are put in strata by the dose that their confounders predict, and again by its spread (Hirano and Imbens, 2004).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from proxyci.exceptions import ProxyCIError
from proxyci.nuisance.regression import fit_linear
from proxyci.numerics.arrays import PILOT_ROWS, Array, midranks, normal_scores, quantiles, subsample
from proxyci.study import Design, EquationStudy, whitener

_STRATUM, _MOST_STRATA = 150, 20
_OUTER = 0.2
"""A stratum reaches as far beyond its last dose as this share of its doses lies within it. A long tail reaches far."""
_GAP = 1 / 8
"""The furthest that a dose may be from any observed one, as a share of the span of the middle nine tenths."""


def _predicted(design: Design, values: Array, weights: Array) -> Array:
    return fit_linear(design, whitener(design), values[None], weights).predict(design)[0]


def check_varies(study: EquationStudy) -> None:
    """Refuse a dose that the confounders determine."""
    (design,), (terms,) = study.models["adjusted"], study.models["dose"]
    dose = terms.columns[0] - np.median(terms.columns[0])
    if np.abs(dose - _predicted(design, dose, np.ones(study.n))).max() < 1e-6 * np.abs(dose).max():
        raise ProxyCIError(
            f"The confounders determine the dose {terms.names[0]!r}, so its effect cannot be told "
            "from theirs. Take out the term that defines it, or the factor within whose levels it is constant."
        )


@dataclass(frozen=True, eq=False)
class DoseSupport:
    """The doses that each row of a subsample could have had.

    Attributes
    ----------
    points : array
        All the distinct doses, ascending.
    gap : float
    dose, share : (m,) arrays
        Each row's own dose, and its share of the observations.
    low, high : (m,) arrays
        The reach of its strata.
    """

    points: Array
    gap: float
    dose: Array
    share: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, study: EquationStudy) -> DoseSupport:
        """Find it from the observations. Sampling weights add none."""
        (design,), every = study.models["adjusted"], study.models["dose"][0].columns[0]
        counts = np.ones(study.n, dtype=int) if study.survey.counts is None else study.survey.counts
        rows, weights = subsample(counts.astype(float), max(PILOT_ROWS, 20 * len(design.names)))
        design, dose, own = design.take(rows), every[rows], np.ceil(weights / weights.min() * counts[rows].min())
        own = own.astype(int)
        scores = normal_scores(dose, own)
        centre = _predicted(design, scores, weights)
        low, high = np.full((2, len(dose)), [[-np.inf], [np.inf]])
        size = np.clip(own.sum() // _STRATUM, 2, _MOST_STRATA)
        for index in (centre, _predicted(design, np.abs(scores - centre), weights)):
            stratum = (midranks(index.round(9), own) / own.sum() * size).astype(int)
            for inside in (stratum == number for number in np.unique(stratum)):
                ends = quantiles(dose[inside], [0, _OUTER, 1 - _OUTER, 1], own[inside])
                low[inside] = np.maximum(low[inside], 2 * ends[0] - ends[1])
                high[inside] = np.minimum(high[inside], 2 * ends[3] - ends[2])
        points = np.unique(every)
        gap = _GAP * max(np.ptp(quantiles(dose, [0.05, 0.95], own)), np.ptp(quantiles(points, [0.05, 0.95])))
        return cls(points, gap, dose, weights / weights.sum(), low, high)

    def lacking(self, doses: Array) -> Array:
        """Return the share of the rows that could not have had some doses, which are (..., 1) or (..., m)."""
        after = np.searchsorted(self.points, doses).clip(1, len(self.points) - 1)
        below, above = doses - self.points[after - 1], self.points[after] - doses
        unseen = (np.minimum(below, above) < 0) | (np.minimum(below, above) > self.gap)
        return (unseen | (doses < self.low) | (doses > self.high)) @ self.share
