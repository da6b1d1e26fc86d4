"""The proxies' codings while they are being chosen."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from proxyci.laws.classes.coding import MAX_BINS, Coder, Coding, Trend, number_of_bins, pilot_bins, with_measurement
from proxyci.laws.classes.families import Tabular
from proxyci.laws.classes.law import allowed_classes
from proxyci.laws.classes.likelihood import Likelihood
from proxyci.laws.classes.thresholds import find_thresholds
from proxyci.numerics.types import Array
from proxyci.study import ClassStudy

RARE = 0.1
"""The share under which a class is rare."""
_OWN, _EVEN = 3.0, 0.1
"""With a rare class, the most pseudo-observations that follow it, and those that keep every level off zero."""


class Bins:
    """Holds each proxy's coder and present coding.

    ``size`` is the effective number of rows, and ``asked`` the user's number of bins. If ``adaptive``,
    the first codings are the pilot's. If not, they are final, and do not depend on the classes.
    """

    def __init__(
        self,
        study: ClassStudy,
        weights: Array,
        size: float,
        asked: int | None,
        *,
        adaptive: bool,
        counts: Array | None = None,
    ) -> None:
        self.study, self.weights, self.counts, self.size, self.asked = study, weights, counts, size, asked
        self.n_classes = len(study.support.labels)
        thresholds = find_thresholds(study, weights * (size / weights.sum()), counts)
        self.coders = [Coder(proxy, None, own, counts) for proxy, own in zip(study.proxies, thresholds, strict=True)]
        self.codings: list[Coding] = []
        for coder, proxy in zip(self.coders, study.proxies, strict=True):
            count = pilot_bins(proxy, size, self.n_classes) if adaptive else asked or number_of_bins(proxy, size, 3)
            self.codings.append(with_measurement(coder.even(weights, size, count), proxy, size, counts))

    def detrend(self, k: int, trend: Trend) -> None:
        """Take a trend out of proxy k, and give it the pilot's bins again."""
        proxy = self.study.proxies[k]
        self.coders[k] = Coder(proxy, trend, counts=self.counts)
        self._recode(k, self.coders[k].even(self.weights, self.size, pilot_bins(proxy, self.size, self.n_classes)))

    def balance(self, posterior: Array, *, binned: bool) -> None:
        """Give the binned proxies, or else the continuous ones, final bins in which every class has the same say."""
        mass = self._mass(posterior)
        for k, proxy in enumerate(self.study.proxies):
            if proxy.family.numeric and proxy.family.binned == binned:
                count = self.asked or number_of_bins(proxy, self.size, self.n_classes)
                self._recode(k, self.coders[k].fine(mass, count))

    def trial(self, posterior: Array) -> list[Coding]:
        """Return codings with as many bins as the pilot's, and pseudo-observations, that suit a rare class."""
        mass = self._mass(posterior)
        codings = [coder.fine(mass, pilot_bins(coder.proxy, self.size, self.n_classes)) for coder in self.coders]
        return [self._following(k, coding, posterior, _OWN) for k, coding in enumerate(codings)]

    def follow_rare(self, posterior: Array, doubt: float) -> None:
        """Move the pseudo-observations of the present codings to the bins that mark a rare class.

        They also shrink a class whose markers really do overlap the rest, so they go with ``doubt``, from 0 to 1.
        """
        self.codings = [self._following(k, coding, posterior, _OWN * doubt) for k, coding in enumerate(self.codings)]

    def ranks(self) -> list[Coding]:
        """Return codings whose levels stand for each single marker's normal scores."""
        return [
            coder.even(self.weights, self.size, MAX_BINS) if len(coder.proxy.parts) == 1 else coding
            for coder, coding in zip(self.coders, self.codings, strict=True)
        ]

    def plain(self, codings: list[Coding]) -> Likelihood:
        """Return the likelihood of plain tables given the group alone, under which rows merge into a few cells."""
        study, x = self.study, self.study.grouping.indicators()
        tables = tuple(Tabular(c, c.codes(proxy), None) for c, proxy in zip(codings, study.proxies, strict=True))
        return Likelihood(x, tables, self.weights, self.n_classes, allowed_classes(study))

    def _mass(self, posterior: Array) -> Array:
        return self.weights * ((1 / np.maximum(posterior @ self.weights, 1e-9)) @ posterior)

    def _following(self, k: int, coding: Coding, posterior: Array, count: float) -> Coding:
        """Spread pseudo-observations as a rare class's excess over all rows, whose shape no admixture changes."""
        proxy, levels, mass = self.study.proxies[k], coding.n_levels, posterior * self.weights
        if not proxy.family.binned:
            return coding
        codes = coding.codes(proxy).astype(np.intp)
        counts = np.array([np.bincount(codes, row, levels + 1)[:-1] for row in mass]) + 1e-12
        rare = counts[mass.sum(axis=1) < RARE * mass.sum()]
        excess = np.maximum(rare / rare.sum(axis=1, keepdims=True) - counts.sum(axis=0) / counts.sum(), 0.0).sum(axis=0)
        if not excess.sum() > 1e-9:
            return coding
        return replace(coding, spread=count * excess / excess.sum() + _EVEN / levels)

    def _recode(self, k: int, coding: Coding) -> None:
        old = self.codings[k]
        self.codings[k] = replace(coding, whitener=old.whitener, strata=old.strata, stiffness=old.stiffness)
