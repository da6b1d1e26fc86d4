"""The parameters θ: the hazard's coefficients on orthonormal columns, and then those of each test's rates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxyci.numerics.arrays import Array, spans, whitening
from proxyci.study import Accuracy, project, whitener
from proxyci.study.visits import VisitStudy

_ENTRY_SD = 2.5
"""That of a normal prior on the prevalence's slopes, for each SD of a covariate. Prevalent cases may be very few."""


@dataclass(frozen=True)
class Rate:
    """The logit of one test's chance of a positive result, in one state: 0 before the event, and 1 after.

    Attributes
    ----------
    exact : (groups,) array
        The chance in each group where it is stated as exact, and otherwise NaN.
    counted : tuple of integer arrays
        For each statement from another study's counts, its position in the study's ``accuracy`` and then its groups.
        Each has one coefficient.
    free : (groups,) boolean array
        The groups of which nothing is stated.
    whitener : (r, p) array
        Makes those groups' columns of the test's measurement model, or of the constant.
    """

    test: int
    state: int
    exact: Array
    counted: tuple[Array, ...]
    free: Array
    whitener: Array

    @staticmethod
    def of(study: VisitStudy, test: int, state: int) -> Rate:
        """Set one up. The true state of a checked visit is a test that never errs."""
        groups, counted = np.arange(len(study.grouping)), []
        exact, free = np.full(len(groups), np.nan), np.ones(len(groups), dtype=bool)
        if test == len(study.proxies):
            return Rate(test, state, np.full(len(groups), float(state)), (), ~free, np.empty((0, 1)))
        for i, stated in enumerate(study.accuracy):
            if (stated.proxy, stated.of_class) == (test, state):
                free[own := groups if stated.group is None else groups[[stated.group]]] = False
                if stated.tested is None:
                    exact[own] = chance_positive(stated)
                else:
                    counted.append(np.append(i, own))
        if (design := study.proxies[test].measurement) is None:
            return Rate(test, state, exact, tuple(counted), free, np.ones((int(free.any()), 1)))
        x = project(white := whitener(design), design) * free[study.grouping.index]
        return Rate(test, state, exact, tuple(counted), free, whitening(x @ x.T / study.n, floor=1e-9).T @ white)

    def __len__(self) -> int:
        return len(self.counted) + len(self.whitener)

    def columns(self, study: VisitStudy) -> Array:
        """Return those of its coefficients, (size, n)."""
        if not len(self):
            return np.empty((0, study.n))
        group, design = study.grouping.index, study.proxies[self.test].measurement
        x = self.whitener if design is None else project(self.whitener, design)
        return np.vstack([*(np.isin(group, own[1:]) for own in self.counted), x * self.free[group]])

    def stated(self, study: VisitStudy) -> Array:
        """Return each row's exact chance, or one for all rows."""
        return self.exact[:1] if len(np.unique(self.exact)) == 1 else self.exact[study.grouping.index]


def chance_positive(stated: Accuracy) -> float:
    """Turn a sensitivity or a specificity into the chance of a positive result."""
    return stated.share if stated.of_class else 1 - stated.share


@dataclass(frozen=True)
class OnsetLayout:
    """What turns θ into hazards and rates.

    Attributes
    ----------
    whitener : (q, q) array
        That of the study's ``outcome`` design.
    basis : (J, q, H) array
        Takes θ's first H entries to each time's coefficients on the whitened columns.
    coefficients : (H, H) array
        Takes them to those of the user's formula.
    penalty : (H, H) array
    constant : (H,) array
        The entries that make the linear predictor one throughout.
    """

    link: str
    whitener: Array
    basis: Array
    coefficients: Array
    penalty: Array
    constant: Array
    rates: tuple[Rate, ...]

    @staticmethod
    def of(study: VisitStudy, counts: Array | None) -> OnsetLayout:
        """Lay out the parameters of a study whose rows stand for so many people each."""
        hazard, white = study.hazard, whitener(study.outcome)
        columns = hazard.by_time[:, None] * np.linalg.solve(white.T, hazard.by_person)
        flat, triangle = np.linalg.qr(columns.reshape(-1, len(hazard.names)) / np.sqrt(len(columns)))
        basis = flat.reshape(columns.shape) * np.sqrt(len(columns))
        x = project(white, study.outcome)
        one, centre = x.mean(axis=1), np.average(x, axis=1, weights=counts)
        spread = np.eye(len(x)) if counts is None else (x * counts) @ x.T / counts.sum()
        penalty = study.schedule.first * basis[0].T @ (spread - np.outer(centre, centre)) @ basis[0] / _ENTRY_SD**2
        rates = tuple(Rate.of(study, test, state) for test in range(len(study.visits.tested)) for state in (0, 1))
        return OnsetLayout(hazard.link, white, basis, np.linalg.inv(triangle), penalty, one @ basis.mean(axis=0), rates)

    @property
    def n_hazard(self) -> int:
        """The number of the hazard's coefficients."""
        return self.basis.shape[2]

    @property
    def size(self) -> int:
        """The number of all."""
        return self.n_hazard + sum(map(len, self.rates))

    @cached_property
    def free_rates(self) -> list[tuple[int, slice]]:
        """The position of each rate that has coefficients, and theirs in θ."""
        return [(r, own) for r, own in enumerate(spans(map(len, self.rates), self.n_hazard)) if len(self.rates[r])]
